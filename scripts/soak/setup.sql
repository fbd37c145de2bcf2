-- The load keeps these facts true: each kind has 1,000 items, whose balances add up to 0; and `stale`, `unanalyzed` and
-- `parts` each have one row for each of the first 4,000 items.
CREATE EXTENSION pg_cardinal;

CREATE TABLE kinds AS SELECT i AS kind, 'kind ' || i AS name FROM generate_series(0, 19) i;
ALTER TABLE kinds ADD PRIMARY KEY (kind);

CREATE TABLE items (id int PRIMARY KEY, kind int, same_kind int, balance int, note text);
INSERT INTO items SELECT i, i % 20, i % 20, 0, md5(i::text) FROM generate_series(0, 19999) i;
CREATE INDEX items_kind ON items (kind);

CREATE TABLE stale (serial bigserial PRIMARY KEY, id int) WITH (autovacuum_enabled = off);
INSERT INTO stale (id) SELECT generate_series(0, 3999);
CREATE INDEX stale_id ON stale (id);

CREATE TABLE unanalyzed WITH (autovacuum_enabled = off) AS SELECT id, kind FROM items WHERE id < 4000;

CREATE TABLE parts (id int, kind int, slot int) PARTITION BY LIST (slot);
SELECT format('CREATE TABLE parts_%s PARTITION OF parts FOR VALUES IN (%1$s)', i) FROM generate_series(0, 3) i \gexec
INSERT INTO parts SELECT id, kind, id % 4 FROM unanalyzed;
CREATE INDEX ON parts (id);

CREATE UNLOGGED TABLE unlogged AS TABLE unanalyzed;
CREATE TABLE killed WITH (autovacuum_enabled = off) AS TABLE items;

-- More customers than a sample holds, so that a synopsis of `orders` has a reason to read them.
CREATE TABLE customers AS SELECT generate_series(1, 40000) AS id;
ALTER TABLE customers ADD PRIMARY KEY (id);
CREATE TABLE orders (customer int REFERENCES customers);
INSERT INTO orders SELECT 1 + i % 10 FROM generate_series(1, 1000) i;

ANALYZE kinds, items, stale, parts, unlogged, customers, orders;

CREATE FUNCTION expect(actual numeric, expected numeric) RETURNS text LANGUAGE plpgsql AS $$
BEGIN
    IF actual IS DISTINCT FROM expected THEN
        RAISE EXCEPTION 'wrong result: % for %', actual, expected;
    END IF;
    RETURN 'checked';
END $$;

-- For a query that is planned while its table is rewritten. It reads only a column whose place does not change.
CREATE FUNCTION rank_in_retyped(wanted int) RETURNS bigint LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (SELECT count(*) FROM retyped WHERE id <= wanted);
END $$;

-- Its plan is cached. Unlike EXECUTE, it takes its snapshot after its locks, so a rewritten table never looks empty.
CREATE FUNCTION count_parts(wanted int) RETURNS bigint LANGUAGE plpgsql AS $$
BEGIN
    RETURN (SELECT count(*) FROM items JOIN parts USING (id) WHERE items.kind = wanted AND same_kind = wanted);
END $$;
