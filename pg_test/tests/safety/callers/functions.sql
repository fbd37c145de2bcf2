-- What the cases need to have `look` called by a trigger or an operator class.
CREATE FUNCTION on_row() RETURNS trigger LANGUAGE plpgsql
    AS 'BEGIN PERFORM work.look(coalesce(NEW.id, OLD.id)); RETURN coalesce(NEW, OLD); END';
CREATE FUNCTION on_statement() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM work.look(0); RETURN NULL; END';
CREATE FUNCTION compare(int, int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT btint4cmp(work.look($1), $2)';
CREATE FUNCTION hash(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT hashint4(work.look($1))';
