#!/usr/bin/env bash
# Compares the throughput of `pgbench -S` with that of a server without the library. Needs with-server.sh.
#
# The servers take turns, in random order, for ROUNDS [10] runs of DURATION [3] seconds. Their medians are compared.
set -euo pipefail
cluster=$(dirname "$0")/cluster.sh
ours=${CARDINAL_SCRATCH:?run this through scripts/with-server.sh}/ours stock=$CARDINAL_SCRATCH/stock

"$cluster" start "$ours" -c autovacuum=off
"$cluster" start "$stock" -c autovacuum=off -c shared_preload_libraries=
"$cluster" run "$ours" psql -qX -d postgres -c 'CREATE EXTENSION pg_cardinal'
for server in "$ours" "$stock"; do
    "$cluster" run "$server" pgbench -iq -s 5 postgres 2>"$server/init" || { cat "$server/init" >&2; exit 1; }
    "$cluster" run "$server" psql -qX -d postgres -c 'VACUUM ANALYZE' -c CHECKPOINT
done

median() { sort -n "$1" | awk '{ v[NR] = $1 } END { print (v[int((NR + 1) / 2)] + v[int(NR / 2) + 1]) / 2 }'; }
echo '| pgbench -S | cardinal tps | stock | ratio |'
echo '| ---------- | -----------: | ----: | ----: |'
for mode in simple prepared; do
    for _ in $(seq "${ROUNDS:-10}"); do
        for server in $(shuf -e "$ours" "$stock"); do
            "$cluster" run "$server" pgbench -nS -M $mode -T "${DURATION:-3}" postgres |
                awk '/^tps/ { print $3 }' >>"$server/$mode"
        done
    done
    echo "$mode $(median "$ours/$mode") $(median "$stock/$mode")" |
        awk '{ printf "| %-10s | %12.0f | %5.0f | %5.3f |\n", $1, $2, $3, $2 / $3 }'
done
