-- The files of sql/install, joined in order, make the extension's install script.
\echo Use "CREATE EXTENSION pg_cardinal" to load this file. \quit

-- Whoever owns the schema could swap our objects for their own.
DO $$
BEGIN
    IF NOT (SELECT r.rolsuper FROM pg_catalog.pg_namespace n JOIN pg_catalog.pg_roles r ON r.oid = n.nspowner
            WHERE n.nspname = 'cardinal') THEN
        RAISE EXCEPTION 'schema "cardinal" is not owned by a superuser'
            USING ERRCODE = 'insufficient_privilege', HINT = 'Rename or drop that schema first.';
    END IF;
END $$;

GRANT USAGE ON SCHEMA cardinal TO PUBLIC;
