-- an expression is indexed, and rows are added
CREATE INDEX ON t (look(id))
INSERT INTO t VALUES (512, 1, 'new')
UPDATE t SET id = 640 WHERE id = 512

-- an index has a predicate
CREATE INDEX ON t (code) WHERE look(id) > 100
INSERT INTO t VALUES (512, 1, 'new')

-- an index is built and rebuilt concurrently
CREATE INDEX CONCURRENTLY looked ON t (look(id))
REINDEX TABLE CONCURRENTLY t
DROP INDEX CONCURRENTLY looked

-- indexes are rebuilt
CREATE INDEX CONCURRENTLY looked ON t USING hash (look(id))
REINDEX INDEX looked
REINDEX TABLE t

-- a table is clustered
CREATE INDEX CONCURRENTLY looked ON t (look(id))
CLUSTER t USING looked
CLUSTER t USING t_pkey

-- a table is rewritten with its indexes
CREATE INDEX ON t USING hash (look(id))
VACUUM FULL t
ALTER TABLE t SET UNLOGGED
ALTER TABLE t ALTER code TYPE text

-- expressions are analyzed
CREATE INDEX ON t USING hash (look(id)) WHERE look(id) > 100
CREATE STATISTICS looked ON (look(id)), code FROM t
ANALYZE t
VACUUM ANALYZE t
SELECT cardinal.analyze('t')

-- a block range is summarized
CREATE INDEX looked ON t USING brin (look(id)) WITH (pages_per_range = 1)
INSERT INTO t SELECT i, 1, repeat('y', 200) FROM generate_series(401, 520) i
VACUUM t

-- an exclusion constraint and a conflict are checked
ALTER TABLE t ADD EXCLUDE USING hash (look(id) WITH =)
INSERT INTO t VALUES (128, 1, 'old'), (512, 1, 'new') ON CONFLICT DO NOTHING
