#!/usr/bin/env bash
# Takes a database with the extension through pg_upgrade, and checks what arrives. Needs with-server.sh.
#
#   test-upgrade.sh NEW_PG_CONFIG NEW_LIBRARY
set -euo pipefail
cluster=$(dirname "$0")/cluster.sh
old=${CARDINAL_SCRATCH:?run this through scripts/with-server.sh}/main new=$CARDINAL_SCRATCH/new
new_config=$1 new_library=$2

on_new() { PG_CONFIG=$new_config LIBRARY=$new_library "$cluster" "$1" "$new" "${@:2}"; }
expect() {
    local found
    found=$(on_new run psql -qXAt -v ON_ERROR_STOP=1 -d postgres -c "$2")
    [[ $found == *"$1"* ]] || { echo "test-upgrade.sh: expected $1 from $2, found $found" >&2; exit 1; }
}

"$cluster" run "$old" psql -qX -v ON_ERROR_STOP=1 -d postgres <<'SQL'
CREATE EXTENSION pg_cardinal;
CREATE TABLE t AS SELECT i AS id, i % 20 AS a, i % 20 AS b FROM generate_series(1, 4000) i;
CREATE TABLE hidden AS TABLE t;
SECURITY LABEL FOR cardinal ON TABLE hidden IS 'exclude';
INSERT INTO cardinal.hints VALUES (1, '', 'SeqScan(t)');
ANALYZE;
-- Debian's 15.20 gives every column an option that conda-forge's builds refuse.
UPDATE pg_attribute SET attoptions = NULL WHERE attoptions::text LIKE '{pg_attver=%';
SQL
"$cluster" stop "$old"
trap 'on_new stop immediate' EXIT
on_new init
# From 18 on a new cluster has checksums, which pg_upgrade wants on both sides or on neither.
if [[ $(on_new run pg_controldata "$new/data") =~ "checksum version:"\ +1 ]]; then
    on_new run pg_checksums --disable "$new/data" >/dev/null
fi
on_new run pg_upgrade --old-bindir "$(dirname "$(find "$old/server" -name pg_ctl)")" \
    --old-datadir "$old/data" --new-datadir "$new/data" --socketdir "$new" >"$new/upgrade" ||
    { cat "$new/upgrade" >&2; exit 1; }
on_new start -c autovacuum=off

listed="SELECT '[' || coalesce(string_agg(relation::text, ' '), '') || ']' FROM cardinal.synopses"
expect '[]' "$listed"
expect '(200)' "SELECT '(' || count(*) || ')' FROM t x JOIN t y USING (id) WHERE x.a = 3 AND x.b = 3"
expect 'SeqScan(t)' 'SELECT hints FROM cardinal.hints'
[[ $(on_new run pg_dump postgres) == *'SeqScan(t)'* ]] || { echo 'test-upgrade.sh: a dump has no hints' >&2; exit 1; }
expect '[t]' "ANALYZE; $listed"
expect 'rows=200 ' 'EXPLAIN SELECT * FROM t WHERE a = 3 AND b = 3'
echo 'pg_upgrade ... ok'
