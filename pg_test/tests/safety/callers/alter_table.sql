-- a column becomes a text
ALTER TABLE t ALTER code TYPE text USING look(id)

-- a column becomes wider, and the next one an array
ALTER TABLE t ALTER code TYPE bigint USING look(id), ALTER note TYPE int[] USING ARRAY[look(id)]

-- a type changes inside a function, after a query has loaded the sample
SELECT look(0)
DO 'BEGIN ALTER TABLE t ALTER code TYPE numeric USING look(id); PERFORM look(0); END'

-- a change of type is rolled back
BEGIN
ALTER TABLE t ALTER code TYPE text USING look(id)
SELECT look(0)
ROLLBACK
SELECT look(0)

-- a check is validated during a rewrite that drops a column
ALTER TABLE t DROP note, ALTER code TYPE text, ADD CHECK (look(id) > 0)

-- columns with a constant default, a volatile one and a generated value
ALTER TABLE t ADD once int DEFAULT look(0), ADD volatile int DEFAULT look(1 + (random() * 0)::int),
    ADD generated text GENERATED ALWAYS AS (look(id)::text) STORED

-- a check is validated later
ALTER TABLE t ADD CONSTRAINT positive CHECK (look(id) > 0) NOT VALID
ALTER TABLE t VALIDATE CONSTRAINT positive

-- a domain is checked for a new column and a new constraint
CREATE DOMAIN checked AS int CHECK (look(VALUE) >= 0)
ALTER TABLE t ALTER code TYPE checked USING id
ALTER DOMAIN checked ADD CHECK (look(VALUE) < 1000)

-- an assignment cast converts the column
CREATE TYPE boxed AS (value int)
CREATE FUNCTION to_boxed(int) RETURNS boxed LANGUAGE sql AS 'SELECT ROW(work.look($1 - $1 + 1))::work.boxed'
CREATE CAST (int AS boxed) WITH FUNCTION to_boxed AS ASSIGNMENT
ALTER TABLE t ALTER code TYPE boxed, ALTER note TYPE boxed USING look(id)

-- an event trigger runs just before the rewrite
CREATE FUNCTION on_event() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN PERFORM work.look(0); END'
CREATE EVENT TRIGGER on_rewrite ON table_rewrite EXECUTE FUNCTION on_event()
ALTER TABLE t ALTER code TYPE text
