-- One connection takes strong locks, on one table at a time. Any statement may be cancelled, so none needs the last.
CREATE INDEX IF NOT EXISTS items_expression ON items ((same_kind + 1));
ALTER TABLE kinds ADD IF NOT EXISTS extra int DEFAULT 1;
ALTER TABLE items ALTER same_kind TYPE bigint;
REINDEX INDEX items_kind;
-- The exception: in stock, nobody else holds one of these two and wants the other.
LOCK customers \; SELECT pg_sleep(0.05) \; LOCK orders;
CREATE TABLE retyped AS SELECT i AS id, 2000000000 AS code, 'x' AS note FROM generate_series(1, 100) i \;
ALTER TABLE retyped ALTER code TYPE text USING rank_in_retyped(id) \;
SELECT expect(sum(code::int), 5050) FROM retyped \; DROP TABLE retyped;
TRUNCATE unanalyzed \; INSERT INTO unanalyzed SELECT i, i % 20 FROM generate_series(0, 3999) i;
TRUNCATE unlogged \; INSERT INTO unlogged TABLE unanalyzed;
CREATE TABLE IF NOT EXISTS parts_4 PARTITION OF parts FOR VALUES IN (4);
-- In stock too, a concurrent build can deadlock with ANALYZE of its table. Nobody analyzes this one.
REINDEX INDEX CONCURRENTLY stale_id;
SELECT 'DROP INDEX ' || oid::regclass FROM pg_class WHERE relname ~ '^stale_id_cc' \gexec
VACUUM stale;
ALTER TABLE items ALTER same_kind TYPE int;
ALTER TABLE kinds DROP IF EXISTS extra;
DROP INDEX IF EXISTS items_expression;
DROP TABLE IF EXISTS parts_4;
VACUUM (FULL, ANALYZE) parts_2;
