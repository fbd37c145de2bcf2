#!/usr/bin/env bash
# Runs pgbench, checked joins, ANALYZE and DDL together for DURATION [600] seconds. Halfway, it kills a backend in the
# middle of a build. Prints the joining backends' memory as it goes. Needs with-server.sh.
set -euo pipefail
cluster=$(dirname "$0")/cluster.sh
dir=${CARDINAL_SCRATCH:?run this through scripts/with-server.sh}/main half=$((${DURATION:-600} / 2))
sql() { "$cluster" run "$dir" psql -qXAt -v ON_ERROR_STOP=1 -d postgres "$@"; }
fail() { echo "soak.sh: $*" >&2; exit 1; }

"$cluster" start "$dir" -c autovacuum=on -c autovacuum_naptime=10
"$cluster" run "$dir" pgbench -iq postgres 2>/dev/null
sql -c "CREATE EXTENSION pg_cardinal" -c "CREATE TABLE tags (aid int, a int, b int)" \
    -c "INSERT INTO tags SELECT i, i % 20, i % 20 FROM generate_series(1, 4000) i" -c ANALYZE
cat >"$dir/joins" <<'SQL'
\set a random(0, 19)
SELECT 1 / (count(*) = 2000)::int FROM tags JOIN pgbench_accounts USING (aid) JOIN pgbench_tellers USING (bid)
WHERE a = :a AND b + 1 = :a + 1;
SQL
cat >"$dir/changes" <<'SQL'
CREATE INDEX tags_aid ON tags (aid);
ALTER TABLE tags ADD extra int DEFAULT 1;
ANALYZE tags, pgbench_tellers, pgbench_history;
ALTER TABLE tags ALTER b TYPE bigint;
SELECT cardinal.analyze('tags');
ALTER TABLE tags DROP extra, ALTER b TYPE int;
DROP INDEX tags_aid;
VACUUM (FULL, ANALYZE) tags;
SQL

load() { PGAPPNAME=$1 "$cluster" run "$dir" pgbench -n -T "$seconds" "${@:2}" postgres >>"$dir/$1.out" 2>&1; }
start_load() {
    seconds=$1
    load tpcb -c 2 -R 20 & loads=($!)
    load joins -c 2 -R 4 -f "$dir/joins" & loads+=($!)
    load changes -R 0.2 -f "$dir/changes" & loads+=($!)
    for _ in 1 2 3 4 5; do
        sleep $((half / 5))
        for pid in $(sql -c "SELECT pid FROM pg_stat_activity WHERE application_name = 'joins' ORDER BY 1"); do
            awk '/^RssAnon/ { printf "%s kB  ", $2 }' "/proc/$pid/status"
        done
        echo "after $SECONDS s"
    done
}

start_load $((half + 60))
sql -c "SET vacuum_cost_delay = 50; SET vacuum_cost_limit = 1; SELECT cardinal.analyze('pgbench_accounts')" 2>/dev/null &
building="SELECT pid FROM pg_stat_progress_analyze JOIN pg_stat_activity USING (pid)
          WHERE sample_blks_scanned > 0 AND query LIKE 'SET vacuum_cost_delay%'"
until builder=$(sql -c "$building") && [ -n "$builder" ]; do sleep 0.2; done
kill -9 "$builder"
wait
until sql -c '' 2>/dev/null; do sleep 1; done
sql -c 'DROP INDEX IF EXISTS tags_aid' -c 'ALTER TABLE tags DROP IF EXISTS extra' 2>/dev/null

start_load $((half + 5))
for pid in "${loads[@]}"; do wait "$pid" || fail "a client failed: $(tail -n 3 "$dir"/*.out)"; done
grep 'actually processed' "$dir"/*.out | sed 's|.*/||'
[ "$(sql -c 'SELECT (SELECT sum(abalance) FROM pgbench_accounts) = sum(delta) FROM pgbench_history')" = t ] ||
    fail 'the balances do not add up'
[ "$(grep -c 'terminated by signal' "$dir/log")" = 1 ] || fail "another process crashed"
! grep -E 'ERROR|PANIC|WARNING.*synopsis|internal error' "$dir/log" || fail 'the log has errors'
echo 'soak ... ok'
