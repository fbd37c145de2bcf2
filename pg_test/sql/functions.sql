-- The functions that show plans, estimates and costs.
-- An error's detail would hold a backtrace if the server runs with RUST_BACKTRACE set.
\set VERBOSITY terse

-- x and y are always equal, so 100 rows pass. PostgreSQL expects 5.
CREATE TABLE a AS SELECT i AS id, i % 20 AS x, i % 20 AS y FROM generate_series(1, 2000) i;
CREATE TABLE b AS SELECT i AS id, i * 7919 % 20000 AS k, repeat('x', 50) AS note FROM generate_series(1, 20000) i;
CREATE INDEX b_k ON b (k);
CREATE INDEX b_hashed ON b USING hash (note) WHERE id < 10;
ANALYZE a, b;
\set filter 'SELECT * FROM a WHERE x = 1 AND y = 1'
\set join 'SELECT * FROM a JOIN b USING (id) WHERE x = 1 AND y = 1'

-- What the schema offers
SELECT proname, pg_get_function_arguments(oid) AS arguments, has_function_privilege('public', oid, 'EXECUTE') AS is_public
FROM pg_proc WHERE pronamespace = 'cardinal'::regnamespace ORDER BY proname;
SELECT relname, relkind, has_table_privilege('public', oid, 'SELECT') AS is_public,
       (SELECT string_agg(attname, ' ' ORDER BY attnum) FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0) AS columns
FROM pg_class c WHERE relnamespace = 'cardinal'::regnamespace AND relkind IN ('r', 'v') ORDER BY relname;

-- last_plan
SELECT count(*) FROM a JOIN b USING (id);
SELECT * FROM cardinal.last_plan();
SELECT count(*) FROM a;
SELECT 'reads no table' AS statement;
SELECT * FROM cardinal.last_plan();

-- estimates
SELECT * FROM cardinal.estimates(:'join') ORDER BY relations;
SELECT * FROM cardinal.estimates('SELECT x, y FROM a GROUP BY x, y');
SELECT * FROM cardinal.estimates('SELECT 1');
SELECT * FROM cardinal.estimates(NULL);

-- compare
SELECT planner, step, item, rows, cost > 0 AS has_cost, actual_rows, loops, note FROM cardinal.compare(:'filter');
SELECT planner, step, item, rows, actual_rows, loops, ms >= 0 AS has_time, note
FROM cardinal.compare(:'filter', "analyze" => true);
-- Our side shows while the extension is off.
SET cardinal.enabled = off;
SELECT planner, rows FROM cardinal.compare(:'join') WHERE step = 1;
RESET cardinal.enabled;
-- Each run is rolled back.
SELECT planner, actual_rows FROM cardinal.compare('DELETE FROM a RETURNING id', true) WHERE step = 1;
SELECT count(*) FROM a;

-- report
SELECT page ILIKE '<!doctype html>%' AS is_a_page, page LIKE '%Seq Scan on a%' AS has_the_plan,
       page LIKE '%first bad estimate%' AS marks_the_estimate, page LIKE '%<script%' AS has_a_script
FROM cardinal.report(:'filter', true) page;

-- plan_diagram: an index serves the small value and a sequential scan the large one, under both planners.
SELECT point[1] FROM regexp_matches(
    cardinal.plan_diagram('SELECT * FROM b WHERE k < $1', ARRAY[1, 20000]), '(\$1 = \d+: plan \d)', 'g') point;
SELECT count(*) AS points FROM regexp_matches(
    cardinal.plan_diagram('SELECT * FROM b WHERE k < $1 AND note > $2', ARRAY[1, 2, 3], ARRAY['a', 'z']), '\$2 = .: plan', 'g');
SELECT cardinal.plan_diagram('SELECT $1', '{}'::int[]);
SELECT cardinal.plan_diagram('SELECT $1', ARRAY(SELECT generate_series(1, 101)));

-- crossover: the index wins before the marked row and loses after it.
WITH curve AS (SELECT * FROM cardinal.crossover('b_k'))
SELECT sign(curve.selectivity - marked.selectivity) AS side,
       string_agg(DISTINCT sign(round((curve.index_cost / curve.seq_cost - 1)::numeric, 3))::text, ' ') AS index_against_seq
FROM curve, curve marked WHERE marked.crossover GROUP BY 1 ORDER BY 1;
SELECT page LIKE '%Crossover of b_k%' AS is_named FROM cardinal.crossover_diagram('b_k') page;
SELECT cardinal.crossover('b');
SELECT cardinal.crossover('b_hashed');
SELECT cardinal.crossover_diagram('b_hashed');

-- Anything but one query is refused.
SELECT cardinal.compare('DROP TABLE a');
\echo :LAST_ERROR_SQLSTATE
SELECT cardinal.estimates('SELECT 1 INTO c');
\echo :LAST_ERROR_SQLSTATE
SELECT cardinal.report('TABLE a; TABLE b');
\echo :LAST_ERROR_SQLSTATE
SELECT cardinal.compare('');
\echo :LAST_ERROR_SQLSTATE
-- The query's own errors keep their codes.
\set VERBOSITY sqlstate
SELECT cardinal.compare('TABLE missing');
SELECT cardinal.compare('SELECT 1 / (id - 5) FROM a', true);
\set VERBOSITY terse

-- The stored constants
INSERT INTO cardinal.calibration VALUES ('index_descent', 1e9);
SELECT item FROM cardinal.compare('SELECT * FROM b WHERE k = 1') WHERE planner = 'cardinal' AND step = 1;
DELETE FROM cardinal.calibration;
SELECT item FROM cardinal.compare('SELECT * FROM b WHERE k = 1') WHERE planner = 'cardinal' AND step = 1;
INSERT INTO cardinal.calibration VALUES ('index_descent', 0);

-- The caller's privileges apply.
CREATE ROLE regress_reader;
GRANT SELECT ON a TO regress_reader;
SET ROLE regress_reader;
SELECT * FROM cardinal.estimates(:'filter');
SELECT cardinal.estimates('TABLE b');
SELECT cardinal.compare('DELETE FROM a', true);
SELECT cardinal.report('TABLE b');
SELECT cardinal.plan_diagram('SELECT * FROM b WHERE k < $1', ARRAY[1]);
SELECT cardinal.crossover('b_k');
SELECT cardinal.crossover_diagram('b_k');
SELECT cardinal.calibrate();
DELETE FROM cardinal.calibration;
RESET ROLE;
DROP OWNED BY regress_reader;
DROP ROLE regress_reader;
