-- Hints in comments and in the table cardinal.hints.
CREATE TABLE a AS SELECT i AS id, i % 100 AS x FROM generate_series(1, 2000) i;
CREATE TABLE b AS SELECT i AS id, 1 + i * 7 % 2000 AS a_id FROM generate_series(1, 6000) i;
ALTER TABLE a ADD PRIMARY KEY (id);
CREATE INDEX a_x ON a (x);
CREATE INDEX b_a ON b (a_id);
VACUUM ANALYZE a, b;

-- The steps of our plan, and what became of each hint. EXPLAIN's own text differs between major versions.
CREATE FUNCTION plan(query text) RETURNS SETOF text LANGUAGE sql AS $$
    SELECT item || CASE WHEN step IS NULL THEN ': ' || note ELSE '' END
    FROM cardinal.compare(query) WHERE planner = 'cardinal' AND item <> 'Planning'
$$;
\pset format unaligned
\pset tuples_only on

-- Scans
SELECT plan('SELECT * FROM a WHERE id < 5 AND x > 2');
SELECT plan('/*+ SeqScan(a) */ SELECT * FROM a WHERE id < 5 AND x > 2');
SELECT plan('/*+ IndexScan(a a_x) */ SELECT * FROM a WHERE id < 5 AND x > 2');
SELECT plan('/*+ IndexScanRegexp(a _x$) */ SELECT * FROM a WHERE id < 5 AND x > 2');
SELECT plan('/*+ BitmapScan(a a_pkey) */ SELECT * FROM a WHERE id < 5 AND x > 2');
SELECT plan('/*+ BitmapScanRegexp(a _x$) */ SELECT * FROM a WHERE id < 5 AND x > 2');
SELECT plan('/*+ DisableIndex(a a_pkey a_x) */ SELECT * FROM a WHERE id < 5 AND x > 2');
SELECT plan('/*+ IndexOnlyScan(a) */ SELECT x FROM a WHERE x >= 0');
SELECT plan('/*+ IndexOnlyScanRegexp(a _x$) */ SELECT x FROM a WHERE x >= 0');
SELECT plan('/*+ NoSeqScan(a) */ SELECT * FROM a WHERE id > 0');
SELECT plan('/*+ NoIndexScan(a) */ SELECT id FROM a WHERE id < 5');
SELECT plan('/*+ NoIndexOnlyScan(a) */ SELECT id FROM a WHERE id < 5');
SELECT plan('/*+ NoBitmapScan(a) */ SELECT * FROM a WHERE id = 5 OR x = 7');
SELECT plan($$/*+ TidScan(a) */ SELECT * FROM a WHERE ctid > '(0,1)' AND id = 5$$);
SELECT plan($$/*+ NoTidScan(a) */ SELECT * FROM a WHERE ctid = '(0,1)'$$);

-- Joins
\set join ' SELECT * FROM a JOIN b ON a_id = a.id'
SELECT plan('/*+ Leading((a b)) HashJoin(a b) */' || :'join');
SELECT plan('/*+ Leading((b a)) MergeJoin(a b) IndexScan(a) IndexScan(b) */' || :'join');
SELECT plan('/*+ Leading((b a)) NestLoop(a b) Memoize(a b) */' || :'join');
SELECT plan('/*+ Leading((b a)) NestLoop(a b) NoMemoize(a b) */' || :'join');
SELECT step FROM plan('/*+ NoHashJoin(a b) */' || :'join') step WHERE step ~ 'Hash';
SELECT step FROM plan('/*+ NoNestLoop(a b) */' || :'join' || ' WHERE a.id < 3') step WHERE step ~ 'Nest';
SELECT step FROM plan('/*+ NoMergeJoin(a b) */' || :'join' || ' ORDER BY a.id LIMIT 3000') step WHERE step ~ 'Merge';
SELECT relations FROM cardinal.estimates('/*+ Leading(c b a) */' || :'join' || ' JOIN b c ON c.id = b.id WHERE a.id < 3')
WHERE cardinality(relations) = 2;

-- Rows: the join has 6,000.
SELECT correction, rows
FROM unnest('{#10,+5,-1000,*2}'::text[]) correction, cardinal.estimates(format('/*+ Rows(a b %s) */', correction) || :'join')
WHERE relations = '{a,b}';

-- Workers
SELECT plan('/*+ Parallel(a 3 hard) */ SELECT * FROM a');

-- Set holds while the statement is planned, and not while it runs.
SELECT plan('/*+ Set(enable_indexscan off) Set(enable_bitmapscan off) */ SELECT * FROM a WHERE id < 5');
/*+ Set(cardinal.estimator catalog) */ SELECT current_setting('cardinal.estimator') FROM a LIMIT 1;
/*+ Set(cardinal.enabled off) */ SELECT count(*) FROM a;
SELECT reason FROM cardinal.last_plan();

-- Names: an alias hides its table's name, letter case counts, and quotes allow any name.
SELECT plan('/*+ SeqScan(a) */ SELECT * FROM a t WHERE id < 5');
SELECT plan('/*+ seqscan("T 1") */ SELECT * FROM a "T 1" WHERE id < 5');

-- A hint that is malformed, overridden or impossible gives a notice, and the query runs.
/*+ SeqScan(A) */ SELECT count(*) FROM a;
/*+ SeqScan(a */ SELECT count(*) FROM a;
/*+ Fast(a) */ SELECT count(*) FROM a;
/*+ IndexScan(a b_a) */ SELECT count(*) FROM a;
/*+ IndexScan(a) SeqScan(a) */ SELECT count(*) FROM a;
/*+ Rows(a b 7) */ SELECT count(*) FROM a JOIN b ON a_id = a.id;
/*+ HashJoin(a b) */ SELECT count(*) FROM a JOIN b ON b.id < a.id WHERE a.id < 3;
/*+ Set(cardinal.estimator guess) */ SELECT count(*) FROM a;

-- Where a comment may stand
/*+ SeqScan(a) */ EXPLAIN (COSTS OFF) SELECT * FROM a WHERE id = 5;
EXPLAIN (COSTS OFF) SELECT /*+ SeqScan(a) */ * FROM a WHERE id = 5;
PREPARE hinted AS /*+ SeqScan(a) */ SELECT * FROM a WHERE id = 5;
EXPLAIN (COSTS OFF) EXECUTE hinted;

-- Hints by query id replace the comment, and a row for the application comes first.
SET compute_query_id = on;
CREATE FUNCTION query_id(query text) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    plan json;
BEGIN
    EXECUTE 'EXPLAIN (VERBOSE, FORMAT JSON) ' || query INTO plan;
    RETURN plan -> 0 ->> 'Query Identifier';
END $$;
INSERT INTO cardinal.hints (query_id, hints) VALUES (query_id('SELECT * FROM a WHERE id = 5'), 'SeqScan(a)');
INSERT INTO cardinal.hints VALUES (query_id('SELECT * FROM a WHERE id = 5'), 'shop', 'BitmapScan(a)');
EXPLAIN (COSTS OFF) /*+ IndexScan(a) */ SELECT * FROM a WHERE id = 77;
SET application_name = 'shop';
EXPLAIN (COSTS OFF) SELECT * FROM a WHERE id = 77;
DELETE FROM cardinal.hints;
EXPLAIN (COSTS OFF) SELECT * FROM a WHERE id = 77;

-- A user may give hints, but not reach the table, or set what SET would refuse.
CREATE ROLE regress_reader;
GRANT SELECT ON a TO regress_reader;
SET ROLE regress_reader;
SELECT plan('/*+ SeqScan(a) */ SELECT * FROM a WHERE id = 5');
/*+ Set(log_statement all) */ SELECT count(*) FROM a;
/*+ Set(role none) */ SELECT count(*) FROM a;
TABLE cardinal.hints;
INSERT INTO cardinal.hints VALUES (1, '', 'SeqScan(a)');
RESET ROLE;
DROP OWNED BY regress_reader;
DROP ROLE regress_reader;
