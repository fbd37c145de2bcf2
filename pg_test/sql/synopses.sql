-- Building, listing and deleting synopses.
-- An error's detail would hold a backtrace if the server runs with RUST_BACKTRACE set.
\set VERBOSITY terse

CREATE TABLE customer (id int PRIMARY KEY, name text);
CREATE TABLE orders (id int PRIMARY KEY, customer_id int REFERENCES customer, cents int);
INSERT INTO customer SELECT i, 'customer ' || i FROM generate_series(1, 50) i;
INSERT INTO orders SELECT i, 1 + i % 50, ceil(sqrt(i)) FROM generate_series(1, 20000) i;
CREATE VIEW listed AS SELECT relation, rows, sample_rows, keys FROM cardinal.synopses ORDER BY relation::text;

-- ANALYZE builds them.
TABLE listed;
ANALYZE customer, orders;
TABLE listed;
SELECT relation, bytes > 0 AS has_bytes, age >= '0' AS has_age, built_at <= clock_timestamp() AS is_past
FROM cardinal.synopses ORDER BY relation::text;

-- cardinal.purge and cardinal.analyze, for one table and for all
SELECT cardinal.purge('orders');
TABLE listed;
SELECT cardinal.purge();
TABLE listed;
SELECT cardinal.analyze('customer');
TABLE listed;
SELECT cardinal.analyze();
TABLE listed;

-- cardinal.analyze takes a parent's partitions, and leaves the server's statistics alone.
CREATE TABLE parted (id int) PARTITION BY RANGE (id);
CREATE TABLE parted_low PARTITION OF parted FOR VALUES FROM (0) TO (10);
CREATE TABLE parted_rest PARTITION OF parted DEFAULT;
INSERT INTO parted SELECT generate_series(0, 29);
SELECT cardinal.analyze('parted');
SELECT * FROM listed WHERE relation::text LIKE 'parted%';
SELECT count(*) FROM pg_stats WHERE tablename LIKE 'parted%';
DROP TABLE parted;

-- cardinal.sample_rows and cardinal.histogram. Nine orders are of 5 cents, and a sample of 100 misses them.
SET cardinal.sample_rows = 100;
SELECT cardinal.analyze('orders');
TABLE listed;
SELECT rows, source FROM cardinal.estimates('SELECT * FROM orders WHERE cents = 5');
SET cardinal.histogram = none;
SELECT cardinal.analyze('orders');
SELECT source FROM cardinal.estimates('SELECT * FROM orders WHERE cents = 5');
RESET ALL;

-- cardinal.scan_limit: 16 pages are read, and the count is scaled up from them.
SET cardinal.scan_limit = '128kB';
SELECT cardinal.analyze('orders');
SELECT round(rows, -3) AS rows, sample_rows <= 16 * 185 AS is_of_16_pages FROM listed WHERE relation = 'orders'::regclass;
RESET cardinal.scan_limit;

-- Planning needs no cache.
SET cardinal.cache_size = 0;
SELECT rows, source FROM cardinal.estimates('SELECT * FROM customer WHERE id % 2 = 0');
RESET cardinal.cache_size;

-- TRUNCATE and DROP delete a synopsis, a rollback brings it back, and VACUUM FULL builds it again.
BEGIN;
TRUNCATE orders;
TABLE listed;
ROLLBACK;
DELETE FROM orders WHERE id > 300;
VACUUM FULL orders;
TABLE listed;

-- An excluded table has none.
SECURITY LABEL FOR cardinal ON TABLE orders IS 'exclude';
ANALYZE orders;
TABLE listed;
SELECT cardinal.analyze('orders');
SECURITY LABEL FOR cardinal ON TABLE orders IS 'include';
SECURITY LABEL FOR cardinal ON TABLE orders IS NULL;
ANALYZE orders;

-- Nor has a view or a catalog.
SELECT cardinal.analyze('listed');
SELECT cardinal.analyze('pg_class');
SELECT cardinal.purge(1);

-- A user sees the tables that it may read in full, and builds and deletes only its own.
CREATE ROLE regress_user;
GRANT SELECT ON listed, customer TO regress_user;
GRANT SELECT (id) ON orders TO regress_user;
SET ROLE regress_user;
CREATE TEMP TABLE own AS SELECT 1 AS id;
SELECT cardinal.analyze();
TABLE listed;
SELECT cardinal.analyze('customer');
SELECT cardinal.purge('customer');
TABLE cardinal.synopsis_parts;
SELECT cardinal.purge();
RESET ROLE;
TABLE listed;
DROP OWNED BY regress_user;
DROP ROLE regress_user;

DROP TABLE orders, customer;
SELECT count(*) FROM cardinal.synopsis_parts;
