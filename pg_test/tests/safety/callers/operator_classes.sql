-- a B-tree compares
CREATE OPERATOR CLASS ops FOR TYPE int USING btree
    AS OPERATOR 1 <, OPERATOR 2 <=, OPERATOR 3 =, OPERATOR 4 >=, OPERATOR 5 >, FUNCTION 1 compare(int, int)
CREATE TABLE keys (id int)
CREATE UNIQUE INDEX ON keys (id ops)
INSERT INTO keys SELECT generate_series(120, 135)
INSERT INTO keys VALUES (128) ON CONFLICT DO NOTHING
REINDEX TABLE keys

-- a B-tree on the table itself compares
CREATE OPERATOR CLASS ops FOR TYPE int USING btree AS OPERATOR 3 =, FUNCTION 1 compare(int, int)
CREATE INDEX ON t ((id + 0) ops) WHERE id % 32 = 0
INSERT INTO t VALUES (512, 1, 'new')

-- a hash index hashes
CREATE OPERATOR CLASS ops FOR TYPE int USING hash AS OPERATOR 1 =, FUNCTION 1 hash(int)
CREATE INDEX ON t USING hash ((id + 0) ops)
INSERT INTO t VALUES (512, 1, 'new')

-- GiST and SP-GiST compare and subtract the bounds of ranges
CREATE OPERATOR CLASS ops FOR TYPE int USING btree AS OPERATOR 3 =, FUNCTION 1 compare(int, int)
CREATE FUNCTION distance(int, int) RETURNS float8 IMMUTABLE LANGUAGE sql AS 'SELECT work.look($1) - $2'
CREATE TYPE span AS RANGE (SUBTYPE = int, SUBTYPE_OPCLASS = ops, SUBTYPE_DIFF = distance)
CREATE TABLE spans (span span)
CREATE INDEX ON spans USING spgist (span)
ALTER TABLE spans ADD EXCLUDE USING gist (span WITH &&)
INSERT INTO spans SELECT span(i * 2 + 1, i * 2 + 1, '[]') FROM generate_series(1, 350) i
INSERT INTO spans VALUES (span(1024, 1024, '[]'))

-- GIN compares, on insertion and when it merges its pending list
CREATE OPERATOR CLASS ops FOR TYPE int[] USING gin
    AS OPERATOR 1 && (anyarray, anyarray), FUNCTION 1 compare(int, int),
    FUNCTION 2 ginarrayextract(anyarray, internal, internal),
    FUNCTION 3 ginqueryarrayextract(anyarray, internal, int2, internal, internal, internal, internal),
    FUNCTION 4 ginarrayconsistent(internal, int2, anyarray, int, internal, internal, internal, internal), STORAGE int
CREATE INDEX direct ON t USING gin ((ARRAY[id]) ops) WITH (fastupdate = off) WHERE id % 32 = 0
CREATE INDEX pending ON t USING gin ((ARRAY[id]) ops) WHERE id % 32 = 0
INSERT INTO t VALUES (512, 1, 'new')
SELECT gin_clean_pending_list('pending')

-- BRIN compares with the bounds of a block range
CREATE FUNCTION less(int, int) RETURNS bool IMMUTABLE LANGUAGE sql AS 'SELECT work.compare($1, $2) < 0'
CREATE OPERATOR <<< (FUNCTION = less, LEFTARG = int, RIGHTARG = int)
CREATE OPERATOR CLASS ops FOR TYPE int USING brin
    AS OPERATOR 1 <<<, OPERATOR 2 <=, OPERATOR 3 =, OPERATOR 4 >=, OPERATOR 5 >,
    FUNCTION 1 brin_minmax_opcinfo(internal), FUNCTION 2 brin_minmax_add_value(internal, internal, internal, internal),
    FUNCTION 3 brin_minmax_consistent(internal, internal, internal),
    FUNCTION 4 brin_minmax_union(internal, internal, internal)
CREATE INDEX ON t USING brin ((id + 0) ops)
INSERT INTO t VALUES (512, 1, 'new')

-- partition bounds are compared
CREATE OPERATOR CLASS ops FOR TYPE int USING btree
    AS OPERATOR 1 <, OPERATOR 2 <=, OPERATOR 3 =, OPERATOR 4 >=, OPERATOR 5 >, FUNCTION 1 compare(int, int)
CREATE TABLE whole (id int) PARTITION BY RANGE (id ops)
CREATE TABLE low PARTITION OF whole FOR VALUES FROM (1) TO (128)
CREATE TABLE high PARTITION OF whole FOR VALUES FROM (128) TO (999)
INSERT INTO whole VALUES (5), (128), (200)
SELECT * FROM whole WHERE id >= 128

-- a partition key is hashed
CREATE FUNCTION seeded_hash(int, bigint) RETURNS bigint IMMUTABLE LANGUAGE sql AS 'SELECT work.hash($1)'
CREATE OPERATOR CLASS ops FOR TYPE int USING hash AS OPERATOR 1 =, FUNCTION 2 seeded_hash(int, bigint)
CREATE TABLE whole (LIKE t) PARTITION BY HASH (id ops)
ALTER TABLE whole ATTACH PARTITION t FOR VALUES WITH (MODULUS 1, REMAINDER 0)
INSERT INTO whole VALUES (512, 1, 'new')
