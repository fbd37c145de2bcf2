#!/usr/bin/env bash
# Runs the named scripts of pg_test/sql, or all, each in a new database with the extension. Needs with-server.sh.
set -euo pipefail
shopt -s nullglob
top=$(cd "$(dirname "$0")/.." && pwd)
pg_config=${PG_CONFIG:-/usr/lib/postgresql/15/bin/pg_config}
pg_regress=$(dirname "$("$pg_config" --pgxs)")/../test/regress/pg_regress
output=${CARGO_TARGET_DIR:-$top/target}/regress
: "${CARDINAL_SCRATCH:?run this through scripts/with-server.sh}"

cd "$top/pg_test"
[ $# -gt 0 ] || set -- sql/*.sql
rm -rf "$output" && mkdir -p "$output"
status=0
for script; do
    name=$(basename "$script" .sql)
    rm -f "$output/regression.diffs"
    if "$pg_regress" --bindir="$("$pg_config" --bindir)" --outputdir="$output" --load-extension=pg_cardinal \
        "$name" >"$output/log" 2>&1 && [ -f "expected/$name.out" ]; then
        echo "regress $name ... ok"
    else
        status=1
        echo "regress $name ... FAILED; its output is in $output/results/$name.out"
        if [ -s "$output/regression.diffs" ]; then cat "$output/regression.diffs"; else tail -n 5 "$output/log"; fi
    fi
done
exit $status
