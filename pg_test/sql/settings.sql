-- Every setting, with its default, its range and who may change it.
SELECT name, boot_val, unit, coalesce(enumvals::text, min_val || ' to ' || max_val) AS choices, context
FROM pg_settings WHERE name LIKE 'cardinal.%' ORDER BY name COLLATE "C";

-- x and y are always equal, so 100 rows pass. PostgreSQL expects 5.
CREATE TABLE a (id int, x int, y int);
INSERT INTO a SELECT i, i % 20, i % 20 FROM generate_series(1, 2000) i;
ANALYZE a;
CREATE FUNCTION top(query text, field text) RETURNS numeric LANGUAGE plpgsql AS $$
DECLARE
    plan json;
BEGIN
    EXECUTE 'EXPLAIN (FORMAT JSON) ' || query INTO plan;
    RETURN plan -> 0 -> 'Plan' ->> field;
END $$;
\set filter 'SELECT * FROM a WHERE x = 1 AND y = 1'

-- cardinal.enabled
SELECT top(:'filter', 'Plan Rows');
SELECT planned, reason FROM cardinal.last_plan();
SET cardinal.enabled = off;
SELECT top(:'filter', 'Plan Rows');
SELECT planned, reason FROM cardinal.last_plan();
RESET cardinal.enabled;

-- cardinal.estimator
SELECT rows, source FROM cardinal.estimates(:'filter');
SET cardinal.estimator = catalog;
SELECT rows, source FROM cardinal.estimates(:'filter');
SET cardinal.estimator = postgres;
SELECT rows, source FROM cardinal.estimates(:'filter');
RESET cardinal.estimator;

-- cardinal.plan_time_sampling, on a table that was never analyzed
CREATE TABLE unseen AS SELECT generate_series(1, 30) AS id;
SELECT rows, source FROM cardinal.estimates('SELECT * FROM unseen JOIN a USING (id)') WHERE relations = '{unseen}';
SET cardinal.plan_time_sampling = off;
SELECT rows = stock_rows AS as_stock, source
FROM cardinal.estimates('SELECT * FROM unseen JOIN a USING (id)') WHERE relations = '{unseen}';
RESET cardinal.plan_time_sampling;

-- cardinal.join_search: each search runs when it is named, and gives the same answer.
DO $$
DECLARE
    search text;
    answer bigint;
    ran text;
BEGIN
    FOREACH search IN ARRAY '{auto,bushy,left_deep,linearized,greedy,postgres}'::text[] LOOP
        PERFORM set_config('cardinal.join_search', search, true);
        PERFORM cardinal.reset_statements();
        EXECUTE 'SELECT count(*) FROM a JOIN a b USING (id) JOIN a c USING (id) WHERE a.x = 1' INTO answer;
        SELECT join_search INTO ran FROM cardinal.last_plan();
        RAISE NOTICE '%: % rows by %', search, answer, ran;
    END LOOP;
END $$;

-- cardinal.cost_model and the weights. The table has 11 pages and 2,000 rows, and a row costs 0.01.
SELECT relpages FROM pg_class WHERE relname = 'a';
SET cardinal.cost_model = system_r;
SELECT top('TABLE a', 'Total Cost');
SET cardinal.io_weight = 10;
SELECT top('TABLE a', 'Total Cost');
SET cardinal.cpu_weight = 0;
SELECT top('TABLE a', 'Total Cost');
RESET ALL;
-- Only the postgres model reads PostgreSQL's cost constants.
SET seq_page_cost = 100;
SET cardinal.cost_model = postgres;
SELECT top('TABLE a', 'Total Cost');
SET cardinal.cost_model = calibrated;
SELECT top('TABLE a', 'Total Cost') AS with_expensive_pages \gset
RESET ALL;
SELECT top('TABLE a', 'Total Cost') = :with_expensive_pages AS is_unchanged;

-- cardinal.net_weight multiplies what opening a foreign scan and shipping its first rows costs.
CREATE EXTENSION postgres_fdw;
CREATE SERVER here FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host :'HOST', dbname :'DBNAME');
CREATE FOREIGN TABLE far (id int) SERVER here;
SELECT top('TABLE far', 'Startup Cost') AS unweighted \gset
SET cardinal.net_weight = 3;
SELECT round(top('TABLE far', 'Startup Cost') / :unweighted, 2) AS factor;
RESET cardinal.net_weight;

-- Any user may change a setting, except the one that provokes faults.
CREATE ROLE regress_user;
SET ROLE regress_user;
SET cardinal.estimator = catalog;
SHOW cardinal.estimator;
SET cardinal.debug_fault = scan;
RESET ROLE;
DROP ROLE regress_user;
