
-- One row per part of a synopsis. It holds real rows of other tables, so nobody is granted anything on it.
-- `cluster` is the system identifier: rows that came from another cluster describe other tables, and are ignored.
CREATE TABLE cardinal.synopsis_parts (
    relid oid NOT NULL,
    part integer NOT NULL,
    cluster bigint NOT NULL,
    data bytea NOT NULL
) USING heap;
ALTER TABLE cardinal.synopsis_parts ALTER data SET STORAGE EXTERNAL, ALTER data SET STATISTICS 0;
CREATE INDEX synopsis_parts_index ON cardinal.synopsis_parts (relid, part);

-- Default privileges may have granted something.
DO $$
DECLARE
    grantee text;
BEGIN
    FOR grantee IN
        SELECT DISTINCT CASE a.grantee WHEN 0 THEN 'PUBLIC' ELSE a.grantee::pg_catalog.regrole::text END
        FROM pg_catalog.pg_class c, pg_catalog.aclexplode(c.relacl) a
        WHERE c.oid = 'cardinal.synopsis_parts'::pg_catalog.regclass AND a.grantee <> c.relowner
    LOOP
        EXECUTE 'REVOKE ALL ON cardinal.synopsis_parts FROM ' || grantee;
    END LOOP;
END $$;

CREATE FUNCTION cardinal.analyze("table" regclass DEFAULT NULL) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'analyze_wrapper';
COMMENT ON FUNCTION cardinal.analyze IS 'rebuilds one table''s synopsis, or all that the caller may analyze';

CREATE FUNCTION cardinal.purge("table" regclass DEFAULT NULL) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'purge_wrapper';
COMMENT ON FUNCTION cardinal.purge IS 'deletes one table''s synopsis, or all that the caller may analyze';

CREATE FUNCTION cardinal.list_synopses()
    RETURNS TABLE (relation regclass, built_at timestamptz, rows bigint, sample_rows integer, keys text[], bytes bigint)
    LANGUAGE c AS 'MODULE_PATHNAME', 'list_synopses_wrapper';
COMMENT ON FUNCTION cardinal.list_synopses IS 'the rows of the view cardinal.synopses';

CREATE VIEW cardinal.synopses AS
    SELECT relation, pg_catalog.clock_timestamp() - built_at AS age, rows, sample_rows, keys, bytes, built_at
    FROM cardinal.list_synopses();
COMMENT ON VIEW cardinal.synopses IS 'the synopses of the tables that the current user may read';
GRANT SELECT ON cardinal.synopses TO PUBLIC;
