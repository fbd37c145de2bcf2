-- Upkeep of the extension's own tables. Stock never reads them, so a deadlock here is the extension's.
SELECT 'DROP INDEX ' || oid::regclass FROM pg_class WHERE relname ~ '^(pg_toast|.*synopsis_parts).*_cc(new|old)' \gexec
REINDEX TABLE CONCURRENTLY cardinal.synopsis_parts;
REINDEX TABLE cardinal.unlogged_synopsis_parts;
REINDEX TABLE cardinal.hints;
VACUUM cardinal.synopsis_parts;
REINDEX TABLE CONCURRENTLY cardinal.unlogged_synopsis_parts;
REINDEX TABLE cardinal.synopsis_parts;
VACUUM FULL cardinal.synopsis_parts;
