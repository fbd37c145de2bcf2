-- A new install runs the script of 0.1.0 and then this one, so it equals an update.
\echo Use "ALTER EXTENSION pg_cardinal UPDATE" to load this file. \quit

-- pg_dump copies this comment, and only the extension's owner could restore it.
COMMENT ON EXTENSION pg_cardinal IS NULL;

-- Synopses

-- The synopses of temporary and unlogged tables, whose rows must not reach the WAL.
CREATE UNLOGGED TABLE cardinal.unlogged_synopsis_parts (
    relid oid NOT NULL,
    part integer NOT NULL,
    cluster bigint NOT NULL,
    data bytea NOT NULL
) USING heap;
ALTER TABLE cardinal.unlogged_synopsis_parts ALTER data SET STATISTICS 0;
CREATE INDEX unlogged_synopsis_parts_index ON cardinal.unlogged_synopsis_parts (relid, part);

-- PostgreSQL's own type_sanity test expects a column to have its type's storage. That storage compresses, and pglz is
-- slow, so use lz4 where the server has it.
ALTER TABLE cardinal.synopsis_parts ALTER data SET STORAGE EXTENDED;
DO $$
BEGIN
    IF (SELECT 'lz4' = ANY (enumvals) FROM pg_catalog.pg_settings WHERE name = 'default_toast_compression') THEN
        ALTER TABLE cardinal.synopsis_parts ALTER data SET COMPRESSION lz4;
        ALTER TABLE cardinal.unlogged_synopsis_parts ALTER data SET COMPRESSION lz4;
    END IF;
END $$;

-- Hints in dumps
--
-- pg_dump fails on a configuration table that its user may not read, and hints are private. So the configuration table
-- is an empty stand-in that everyone may read. pg_dump appends its "condition" to a SELECT from it, which adds the
-- hints for those who may read them, and a trigger passes restored rows on. Both run with the caller's rights.

CREATE TABLE cardinal.hints_dump (
    query_id bigint NOT NULL,
    application_name text NOT NULL DEFAULT '',
    hints text NOT NULL,
    -- With the trigger disabled, a restored hint would stay here, for everyone to read.
    CONSTRAINT restore_with_triggers_enabled CHECK (false)
);
COMMENT ON TABLE cardinal.hints_dump IS 'always empty: stands in for cardinal.hints in dumps';

CREATE FUNCTION cardinal.dump_hints() RETURNS TABLE (query_id bigint, application_name text, hints text)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF has_column_privilege('cardinal.hints', 'query_id', 'SELECT')
        AND has_column_privilege('cardinal.hints', 'application_name', 'SELECT')
        AND has_column_privilege('cardinal.hints', 'hints', 'SELECT')
    THEN
        RETURN QUERY SELECT h.query_id, h.application_name, h.hints FROM cardinal.hints h;
    END IF;
END $$;
COMMENT ON FUNCTION cardinal.dump_hints IS 'the rows of cardinal.hints, or none if the caller may not read them';
GRANT EXECUTE ON FUNCTION cardinal.dump_hints TO PUBLIC;

CREATE FUNCTION cardinal.restore_hint() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    INSERT INTO cardinal.hints (query_id, application_name, hints)
    VALUES (NEW.query_id, NEW.application_name, NEW.hints);
    RETURN NULL;
END $$;
REVOKE ALL ON FUNCTION cardinal.restore_hint FROM PUBLIC;
CREATE TRIGGER restore_hint BEFORE INSERT ON cardinal.hints_dump FOR EACH ROW EXECUTE FUNCTION cardinal.restore_hint();
ALTER TABLE cardinal.hints_dump ENABLE ALWAYS TRIGGER restore_hint;

-- The only command that unmarks a configuration table is ALTER EXTENSION DROP. Adding the table again would record
-- the grants that users have made on it as the extension's own, and pg_dump would leave them out.
UPDATE pg_catalog.pg_extension SET extconfig = NULL, extcondition = NULL WHERE extname = 'pg_cardinal';
SELECT pg_catalog.pg_extension_config_dump('cardinal.hints_dump', 'UNION ALL SELECT * FROM cardinal.dump_hints()');

-- Privileges on the new tables

-- Default privileges may have granted something.
DO $$
DECLARE
    relation pg_catalog.regclass;
    grantee text;
BEGIN
    FOR relation, grantee IN
        SELECT DISTINCT c.oid, CASE a.grantee WHEN 0 THEN 'PUBLIC' ELSE a.grantee::pg_catalog.regrole::text END
        FROM pg_catalog.pg_class c, pg_catalog.aclexplode(c.relacl) a
        WHERE c.oid IN ('cardinal.unlogged_synopsis_parts'::pg_catalog.regclass,
                        'cardinal.hints_dump'::pg_catalog.regclass)
          AND a.grantee <> c.relowner
    LOOP
        EXECUTE pg_catalog.format('REVOKE ALL ON %s FROM %s', relation, grantee);
    END LOOP;
END $$;

-- A restore needs INSERT even when it copies no row.
GRANT SELECT, INSERT ON cardinal.hints_dump TO PUBLIC;

-- The shared cache of synopses

CREATE FUNCTION cardinal.shared_cache_use()
RETURNS TABLE (size_bytes bigint, used_bytes bigint, pinned_bytes bigint, entries bigint,
               hits bigint, additions bigint, evictions bigint, overflows bigint)
LANGUAGE c ROWS 1 AS 'MODULE_PATHNAME', 'shared_cache_use_wrapper';
CREATE VIEW cardinal.shared_cache AS SELECT * FROM cardinal.shared_cache_use();
COMMENT ON VIEW cardinal.shared_cache IS 'how much of cardinal.shared_cache_size is in use, and how well it serves';

-- The size of a part says something about its values, so this is not for everyone.
REVOKE ALL ON FUNCTION cardinal.shared_cache_use FROM PUBLIC;
GRANT EXECUTE ON FUNCTION cardinal.shared_cache_use TO pg_read_all_stats;
GRANT SELECT ON cardinal.shared_cache TO pg_read_all_stats;

-- The guard

-- Like cardinal.recurring, these see only the entries of roles whose privileges the caller has.
CREATE FUNCTION cardinal.statement_times()
RETURNS TABLE (query_id bigint, role regrole, calls bigint, planner text, reason text,
               runs bigint, planning_ms float8, running_ms float8,
               stock_runs bigint, stock_planning_ms float8, stock_running_ms float8,
               saved_ms float8, last_seen timestamptz)
LANGUAGE c AS 'MODULE_PATHNAME', 'statement_times_wrapper';
CREATE VIEW cardinal.statements AS SELECT * FROM cardinal.statement_times();
COMMENT ON VIEW cardinal.statements IS 'who plans each statement shape and why, and what that saves';
GRANT SELECT ON cardinal.statements TO PUBLIC;

CREATE FUNCTION cardinal.reset_statements() RETURNS bigint LANGUAGE c AS 'MODULE_PATHNAME', 'reset_statements_wrapper';
COMMENT ON FUNCTION cardinal.reset_statements IS 'makes the guard forget the statements of this database';

-- Rewrites

CREATE FUNCTION cardinal.last_rewrites() RETURNS text[] LANGUAGE c AS 'MODULE_PATHNAME', 'last_rewrites_wrapper';
COMMENT ON FUNCTION cardinal.last_rewrites IS 'the rules that the statement of cardinal.last_plan() was rewritten by';

-- The learned correction

CREATE FUNCTION cardinal.correction_shapes()
RETURNS TABLE (role regrole, relations text, executions bigint, is_training boolean, gain float8,
               last_seen timestamptz)
LANGUAGE c AS 'MODULE_PATHNAME', 'correction_shapes_wrapper';
CREATE VIEW cardinal.corrections AS SELECT * FROM cardinal.correction_shapes();
COMMENT ON VIEW cardinal.corrections IS 'the shapes of scans and joins that feedback learns a correction for';
GRANT SELECT ON cardinal.corrections TO PUBLIC;
