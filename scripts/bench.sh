#!/usr/bin/env bash
# Runs the benchmarks and leaves tables, JSON and plots in target/bench. Needs with-server.sh.
#
#   DATA     a folder of data sets, each with its .tsv workloads, and of folders with sqllogictest files
#   SCALE    TPC-H's scale factor [1]
#   SKEWED   millions of rows of the generated skewed data set [none]
#   ARGS     more options for `cardinal-bench run`
set -euo pipefail
shopt -s nullglob
: "${CARDINAL_SCRATCH:?run this through scripts/with-server.sh}"
target=${CARGO_TARGET_DIR:-$(dirname "$0")/../target}
output=$target/bench
read -ra extra <<<"${ARGS:-}"
status=0

# bench NAME ARGUMENT...: a failure shows in the exit status, and the other benchmarks still run.
bench() {
    echo "== $1"
    "$target/release/cardinal-bench" "${@:2}" --json "$output/$1.json" | tee "$output/$1.txt" || status=1
}

load() {
    "$target/release/cardinal-bench" load --db "$@"
    bench "$1-analyze" analyze --db "$1"
}

# run NAME DATABASE WORKLOAD [OPTION...]
run() {
    local options=(run "$3" --db "$2" "${@:4}" "${extra[@]}")
    bench "$1" "${options[@]}" --also-stock random_page_cost=1.1 \
        --svg "$output/$1.svg" --html "$output/$1.html"
    bench "$1-defaults" "${options[@]}" --profile defaults
}

if [ -n "${DATA:-}" ] && [ ! -d "$DATA" ]; then echo "bench.sh: DATA=$DATA is no folder" >&2 && exit 1; fi
mkdir -p "$output"
for schema in ${DATA:+"$DATA"/schema.sql "$DATA"/*/schema.sql}; do
    [ -f "$schema" ] || continue
    name=$(basename "$(dirname "$schema")")
    load "$name" "$(dirname "$schema")"
    for workload in "$(dirname "$schema")"/*.tsv; do
        label=$name-$(basename "$workload" .tsv)
        run "$label" "$name" "$workload" --min-tables 3
        bench "$label-planning" planning "$workload" --db "$name"
    done
done
for file in ${DATA:+"$DATA"/*/*.test}; do bench "$(basename "$file" .test)" sqllogictest "$file" --db postgres; done

load tpch tpch --scale "${SCALE:-1}"
run tpch tpch tpch
if [ -n "${SKEWED:-}" ]; then
    load skewed skewed --scale "$SKEWED" --workload "$output/skewed.tsv"
    run skewed skewed "$output/skewed.tsv"
fi
bench shapes shapes --db postgres
"$(dirname "$0")/pgbench.sh" | tee "$output/pgbench.txt"
exit $status
