-- Learning from executions, prepared statements, and the activity counters.
CREATE TABLE t AS SELECT i AS id, CASE WHEN i % 10 = 0 THEN i ELSE 0 END AS state, md5(i::text) AS token
FROM generate_series(1, 20000) i;
ALTER TABLE t ADD PRIMARY KEY (id);
CREATE INDEX ON t (state);
ANALYZE t;
CREATE FUNCTION numbers(n int) RETURNS SETOF int LANGUAGE plpgsql AS 'BEGIN RETURN QUERY SELECT generate_series(1, n); END';
CREATE FUNCTION is_rare(n int) RETURNS bool VOLATILE LANGUAGE plpgsql AS 'BEGIN RETURN n % 1000 = 0; END';
CREATE ROLE regress_reader;
GRANT SELECT ON t TO regress_reader;

-- Nothing is learned by default.
SELECT count(*) FROM t WHERE is_rare(id);
SELECT count(*) FROM cardinal.feedback;

-- One execution corrects the estimate, under any alias but not for another constant.
SET cardinal.feedback = on;
SELECT rows, source FROM cardinal.estimates('SELECT * FROM numbers(7) n JOIN t ON id = n') WHERE relations = '{n}';
SELECT count(*) FROM numbers(7) n JOIN t ON id = n;
SELECT rows, source FROM cardinal.estimates('SELECT * FROM numbers(7) m JOIN t ON id = m') WHERE relations = '{m}';
SELECT rows, source FROM cardinal.estimates('SELECT * FROM numbers(8) n JOIN t ON id = n') WHERE relations = '{n}';

-- A scan that stops early teaches nothing.
SELECT id FROM t early WHERE is_rare(id) AND token <> '' LIMIT 1;
SELECT count(*) FROM t whole WHERE is_rare(id);
SELECT count(*) FROM t whole WHERE is_rare(id);
RESET cardinal.feedback;
SELECT role = current_user::regrole AS is_mine, relations, estimated_rows, actual_rows, executions, last_seen <= now() AS is_past
FROM cardinal.feedback WHERE relations IN ('early', 'whole', 'n') ORDER BY relations;
SELECT relations, estimated_rows, actual_rows, q_error FROM cardinal.misestimates WHERE relations IN ('whole', 'n');
SELECT relations, planner, runs, ms > 0 AS has_time, stock_runs, stock_ms FROM cardinal.recurring WHERE relations = 'whole';

-- Another role neither sees, uses nor resets these entries.
SET ROLE regress_reader;
SELECT (SELECT count(*) FROM cardinal.feedback) AS feedback, (SELECT count(*) FROM cardinal.misestimates) AS misestimates,
       (SELECT count(*) FROM cardinal.recurring) AS recurring, cardinal.reset_feedback();
SET cardinal.feedback = on;
SELECT rows, source FROM cardinal.estimates('SELECT * FROM t WHERE is_rare(id)');
RESET ROLE;
SELECT rows, source FROM cardinal.estimates('SELECT * FROM t WHERE is_rare(id)');
RESET cardinal.feedback;

-- reset_feedback returns the number of entries.
SELECT (SELECT count(*) FROM cardinal.feedback) + (SELECT count(*) FROM cardinal.recurring) AS entries \gset
SELECT cardinal.reset_feedback() = :entries AS counts_them;
SELECT count(*) FROM cardinal.feedback;

-- A skewed column keeps custom plans, and a key gets the generic plan after five.
PREPARE by_state(int) AS SELECT max(token) FROM t WHERE state = $1;
PREPARE by_id(int) AS SELECT token FROM t WHERE id = $1;
DO $$ BEGIN FOR i IN 1..8 LOOP EXECUTE 'EXECUTE by_state(10)'; EXECUTE 'EXECUTE by_id(10)'; END LOOP; END $$;
SELECT name, generic_plans, custom_plans FROM pg_prepared_statements ORDER BY name;

-- Each statement that reads a table is counted under its outcome. A fault of ours ends in PostgreSQL's plan.
SELECT cardinal.reset_activity();
SELECT count(*) FROM t WHERE state = 10;
SELECT state FROM t WHERE id = 10;
SET cardinal.enabled = off;
SELECT count(*) FROM t WHERE state = 10;
RESET cardinal.enabled;
SET cardinal.debug_fault = scan;
SELECT count(*) FROM t WHERE state = 10;
RESET cardinal.debug_fault;
SELECT outcome, statements, planning_ms > 0 AS has_time, reason FROM cardinal.activity_counts()
WHERE statements > 0 ORDER BY outcome COLLATE "C";

-- Anyone may read the counters, and only a superuser reset them.
SET ROLE regress_reader;
SELECT statements FROM cardinal.activity WHERE outcome = 'fault';
SELECT cardinal.reset_activity();
RESET ROLE;
DROP OWNED BY regress_reader;
DROP ROLE regress_reader;
