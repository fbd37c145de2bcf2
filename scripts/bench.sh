#!/usr/bin/env bash
# Runs the benchmarks and leaves tables, JSON and plots in target/bench. Needs with-server.sh.
#
#   DATA     a folder of data sets, each with its .tsv workloads, and of folders with sqllogictest files
#   COPIES   pairs NAME=ORIGINAL: the setup.sql of NAME runs on a copy of ORIGINAL [explorer=travel]
#   SCALE    TPC-H's scale factor [1]
#   TPCDS    TPC-DS's scale factor [none]; it needs Python with venv, for DuckDB
#   SKEWED   millions of rows of the generated skewed data set [none]
#   ARGS     more options for `cardinal-bench run`
set -euo pipefail
shopt -s nullglob
: "${CARDINAL_SCRATCH:?run this through scripts/with-server.sh}"
target=${CARGO_TARGET_DIR:-$(dirname "$0")/../target}
output=$target/bench
read -ra extra <<<"${ARGS:-}"
declare -A loaded
status=0

# bench NAME ARGUMENT...: a failure shows in the exit status, and the other benchmarks still run.
bench() {
    echo "== $1"
    "$target/release/cardinal-bench" "${@:2}" --json "$output/$1.json" | tee "$output/$1.txt" || status=1
}

load() {
    "$target/release/cardinal-bench" load --db "$@"
    loaded[$1]=yes
    bench "$1-analyze" analyze --db "$1"
}

# run NAME DATABASE WORKLOAD [OPTION...]
run() {
    local options=(run "$3" --db "$2" "${@:4}" "${extra[@]}")
    bench "$1" "${options[@]}" --also-stock random_page_cost=1.1 \
        --svg "$output/$1.svg" --html "$output/$1.html"
    bench "$1-defaults" "${options[@]}" --profile defaults
}

# run_folder DATABASE FOLDER
run_folder() {
    local workload label
    for workload in "$2"/*.tsv; do
        label=$1-$(basename "$workload" .tsv)
        if head -n 1 "$workload" | grep -qiw rows; then
            run "$label" "$1" "$workload" --min-tables 3
        else
            run "$label" "$1" "$workload"
            bench "$label-guard" run "$workload" --db "$1" --profile defaults --guard "${extra[@]}"
            bench "$label-traffic" traffic "$workload" --db "$1" --profile defaults --guard --repeats 1
        fi
        bench "$label-planning" planning "$workload" --db "$1"
    done
}

if [ -n "${DATA:-}" ] && [ ! -d "$DATA" ]; then echo "bench.sh: DATA=$DATA is no folder" >&2 && exit 1; fi
mkdir -p "$output"
for schema in ${DATA:+"$DATA"/schema.sql "$DATA"/*/schema.sql}; do
    [ -f "$schema" ] || continue
    name=$(basename "$(dirname "$schema")")
    load "$name" "$(dirname "$schema")"
    run_folder "$name" "$(dirname "$schema")"
done
for setup in ${DATA:+"$DATA"/setup.sql "$DATA"/*/setup.sql}; do
    folder=$(dirname "$setup")
    if [ ! -f "$setup" ] || [ -f "$folder/schema.sql" ]; then continue; fi
    name=$(basename "$folder") copy=()
    for pair in ${COPIES:-explorer=travel}; do
        [ "${pair%=*}" = "$name" ] || continue
        original=${pair#*=} copy=(--copy-of "${pair#*=}")
        [ -n "${loaded[$original]:-}" ] || load "$original" "$folder/../$original"
    done
    load "$name" "$folder" "${copy[@]}"
    run_folder "$name" "$folder"
done
for file in ${DATA:+"$DATA"/*/*.test}; do bench "$(basename "$file" .test)" sqllogictest "$file" --db postgres; done

load tpch tpch --scale "${SCALE:-1}"
run tpch tpch tpch
if [ -n "${TPCDS:-}" ]; then
    python3 -m venv "$target/duckdb"
    "$target/duckdb/bin/pip" -q install duckdb==1.5.5 duckdb-extension-tpcds==1.5.5
    "$target/duckdb/bin/python" "$(dirname "$0")/tpcds.py" "$CARDINAL_SCRATCH/tpcds" "$TPCDS"
    cp "$CARDINAL_SCRATCH/tpcds/duckdb.json" "$output/tpcds-duckdb.json"
    load tpcds "$CARDINAL_SCRATCH/tpcds"
    bench tpcds run "$CARDINAL_SCRATCH/tpcds/queries" --db tpcds --set jit=on --timeout 10 --repeats 1 "${extra[@]}"
fi
if [ -n "${SKEWED:-}" ]; then
    load skewed skewed --scale "$SKEWED" --workload "$output/skewed.tsv"
    run skewed skewed "$output/skewed.tsv"
fi
bench shapes shapes --db postgres
bench adaptive adaptive --db postgres --svg "$output/adaptive.svg"
bench learning learning --db postgres
"$(dirname "$0")/pgbench.sh" | tee "$output/pgbench.txt"
exit $status
