-- COPY with a default, a check, a filter and a trigger
COPY (SELECT look(id + 400) FROM t) TO '$file'
ALTER TABLE t ALTER code SET DEFAULT look(0), ADD CHECK (look(id) > 0)
CREATE TRIGGER late AFTER INSERT ON t FOR EACH ROW EXECUTE FUNCTION on_row()
COPY t (id) FROM '$file' WHERE look(id) > 500

-- COPY FREEZE with an indexed expression
COPY t TO '$file'
CREATE INDEX ON t USING hash (look(id))
BEGIN
TRUNCATE t
COPY t FROM '$file' (FREEZE)
COMMIT

-- a generated column and a rule
ALTER TABLE t ADD generated int GENERATED ALWAYS AS (look(id)) STORED
CREATE RULE also AS ON UPDATE TO t DO ALSO SELECT look(0)
INSERT INTO t VALUES (512, 1, 'new')
UPDATE t SET id = 640 WHERE id = 512

-- tables are made from queries
CREATE TABLE copied AS SELECT look(id) FROM t
SELECT look(id) INTO selected FROM t
PREPARE looks(int) AS SELECT look(id) + $1 AS id FROM t
CREATE TABLE executed AS EXECUTE looks(look(0))
SELECT sum(id) FROM executed

-- a materialized view is refreshed
CREATE MATERIALIZED VIEW summary AS SELECT look(id) AS id, code FROM t
CREATE UNIQUE INDEX ON summary (id)
CREATE INDEX ON summary (look(id))
REFRESH MATERIALIZED VIEW summary
UPDATE t SET code = 1 WHERE id > 200
REFRESH MATERIALIZED VIEW CONCURRENTLY summary
SELECT sum(code) FROM summary

-- a materialized view reads itself while it is refreshed
ALTER TABLE t RENAME TO source
CREATE MATERIALIZED VIEW t AS SELECT look(id + 1000 - code / 2000000) AS id FROM source WHERE id % 128 > 0 OR code = 0
ANALYZE t
UPDATE source SET code = 0 WHERE id = 24
REFRESH MATERIALIZED VIEW t

-- cursors are read, and held at commit
BEGIN
DECLARE held CURSOR WITH HOLD FOR SELECT look(id) FROM (SELECT id FROM t ORDER BY id OFFSET 0) s
MOVE 200 IN held
COMMIT
FETCH 3 FROM held

-- a procedure commits and rolls back inside a loop over a query
CREATE PROCEDURE batches() LANGUAGE plpgsql AS 'DECLARE next int; BEGIN
    FOR next IN SELECT look(id) FROM t WHERE id % 128 = 0 ORDER BY id LOOP
    DELETE FROM t WHERE id = next / 2 + 26; IF next = 256 THEN ROLLBACK; ELSE COMMIT; END IF; PERFORM look(0);
    END LOOP; ANALYZE t; COMMIT; PERFORM look(0); END'
CALL batches()

-- an exception handler runs after failed DDL
DO 'BEGIN ALTER TABLE t ALTER code TYPE text USING 1 / (look(id) - 300);
    EXCEPTION WHEN division_by_zero THEN PERFORM look(0); END'

-- a partition key is an expression
CREATE TABLE whole (LIKE t) PARTITION BY RANGE (look(id))
CREATE TABLE rest PARTITION OF whole DEFAULT
INSERT INTO whole VALUES (1024, 1, 'new')
ALTER TABLE whole ATTACH PARTITION t FOR VALUES FROM (look(0)) TO (1000)
UPDATE whole SET id = 512 WHERE id = 1024
ALTER TABLE whole DETACH PARTITION t

-- a temporary table is emptied and reindexed at commit
CREATE TEMP TABLE scratch (id int) ON COMMIT DELETE ROWS
CREATE INDEX ON scratch ((id + look(0)))
INSERT INTO scratch SELECT look(id) FROM t
DROP TABLE scratch

-- a parallel query calls the function
ALTER FUNCTION look PARALLEL SAFE
BEGIN
SET LOCAL parallel_setup_cost = 0; SET LOCAL parallel_tuple_cost = 0; SET LOCAL min_parallel_table_scan_size = 0
SELECT sum(look(id)) FROM t
COMMIT
