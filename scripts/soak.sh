#!/usr/bin/env bash
# Runs the files of scripts/soak side by side at full speed for DURATION [600] seconds, and then amcheck. Halfway, it
# kills a backend in the middle of a build. Needs with-server.sh.
#
# Stock has no deadlock under this load, so any message in the log fails the test, except the few named at the end.
set -euo pipefail
scripts=$(dirname "$0")
dir=${CARDINAL_SCRATCH:?run this through scripts/with-server.sh}/main duration=${DURATION:-600}
run() { "$scripts/cluster.sh" run "$dir" "$@"; }
sql() { run psql -qXAt -v ON_ERROR_STOP=1 -d postgres "$@"; }
status=0
fail() { echo "soak.sh: $*" >&2; status=1; }

# A deadlock must be found before a cancel ends it.
"$scripts/cluster.sh" start "$dir" -c autovacuum=on -c autovacuum_naptime=5 -c deadlock_timeout=50ms \
    -c statement_timeout=2min
sql <"$scripts/soak/setup.sql"
end=$((EPOCHSECONDS + duration))

# client NAME FILE: repeats the file with a new :id and :kind, and connects again when its connection ends.
client() {
    local round
    round="SELECT now() > to_timestamp($end) AS done, floor(random() * 4000)::int AS id,
                  floor(random() * 20)::int AS kind \\gset
           \\if :done \\q \\endif
           $(<"$scripts/soak/$2.sql")"
    while [ "$EPOCHSECONDS" -lt "$end" ] && [ -d "$dir" ]; do
        yes "$round" | PGAPPNAME="soak $1" run psql -XAt -d postgres -v done=f -v id=0 -v kind=0 || sleep 0.1
    done >"$dir/$1.out" 2>/dev/null
}
for load in queries writes analyze ddl store signals; do client $load $load & done
client long-lived queries &
client analyze-too analyze &

# watch_memory UNTIL
watch_memory() {
    local pid
    while [ "$EPOCHSECONDS" -lt "$1" ]; do
        sleep $((duration / 10 + 1))
        pid=$(sql -c "SELECT min(pid) FROM pg_stat_activity WHERE application_name = 'soak long-lived'") || continue
        awk -v at=$SECONDS '/^RssAnon/ { print "after " at " s, a querying backend has " $2 " kB" }' \
            "/proc/$pid/status" 2>/dev/null || true
    done
}

watch_memory $((end - duration / 2))
sql -c "SET vacuum_cost_delay = 100; SET vacuum_cost_limit = 1; SELECT cardinal.analyze('killed')" 2>/dev/null &
building="SELECT pid FROM pg_stat_progress_analyze WHERE relid = 'killed'::regclass AND sample_blks_scanned > 0"
until builder=$(sql -c "$building") && [ -n "$builder" ] || ! kill -0 $! 2>/dev/null; do sleep 0.1; done
if [ -n "$builder" ]; then kill -9 "$builder"; else fail 'found no build to kill'; fi
watch_memory "$end"
wait
for _ in $(seq 120); do if sql -c '' 2>/dev/null; then break; else sleep 1; fi; done

for outcome in checked UPDATE ANALYZE 'ALTER TABLE' REINDEX 'cancelled true' 'terminated true'; do
    count=$(cat "$dir"/*.out | grep -c "^$outcome") || fail "the load never got as far as: $outcome"
    echo "${outcome% true}: $count"
done
planned=$(sql -c "SELECT sum(statements) FROM cardinal.activity WHERE outcome = 'planned'")
echo "planned by pg_cardinal since the kill: $planned"
[ "${planned:-0}" -gt 0 ] || fail 'pg_cardinal planned nothing'
sql -v id=0 -v kind=0 <"$scripts/soak/queries.sql" >/dev/null || fail 'the data is wrong at the end'
run pg_amcheck --install-missing --heapallindexed --parent-check postgres || fail 'amcheck found damage'

[ "$(grep -c 'terminated by signal' "$dir/log")" = 1 ] || fail "crashes: $(grep -A1 'terminated by signal' "$dir/log")"
expected='due to user request|canceling autovacuum task|due to administrator command|is not a PostgreSQL backend process'
expected+='|database system is (in recovery|not yet accepting|starting)|(cannot reindex|skipping reindex of) invalid index'
# While REINDEX or VACUUM FULL holds the extension's table, ANALYZE warns instead of waiting for long.
sed '/WARNING:  could not build the synopsis/ { N; /another command has locked the table of synopses/ d }' \
    "$dir/log" >"$dir/messages"
if unexpected=$(grep -E '\] (ERROR|FATAL|PANIC|WARNING): |internal error|exited with exit code [2-9]' "$dir/messages" |
    grep -vE "$expected"); then
    fail "unexpected messages:"
    cut -d ' ' -f 5- <<<"$unexpected" | sort | uniq -c | sort -rn | head -n 20 >&2
    grep -F -m 1 -A 12 "${unexpected%%$'\n'*}" "$dir/messages" >&2
fi
[ $status = 0 ] && echo 'soak ... ok'
