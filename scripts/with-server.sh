#!/usr/bin/env bash
# Runs a command beside a throwaway server that has the extension, and removes the server whatever happens.
#
# The command finds the server through PGHOST. It may start more clusters in CARDINAL_SCRATCH; they are removed too.
set -euo pipefail
cluster=$(cd "$(dirname "$0")" && pwd)/cluster.sh
# Not under TMPDIR: a socket's path is limited to about 100 bytes, and the cluster's owner must be able to reach it.
scratch=$(mktemp -d /tmp/cardinal.XXXXXX)
chmod 755 "$scratch"

clean_up() {
    local status=$? dir
    if [ "$status" != 0 ]; then grep -sE -A2 'PANIC|terminated by signal' "$scratch/main/log" >&2 || true; fi
    for dir in "$scratch"/*/data; do "$cluster" stop "${dir%/data}" immediate; done
    rm -rf "$scratch"
}
trap clean_up EXIT
trap 'exit 130' INT TERM HUP

# Nothing in the caller's environment may lead to another server.
unset PGHOSTADDR PGSERVICE PGOPTIONS PGDATA PGSSLMODE
export CARDINAL_SCRATCH=$scratch PGHOST=$scratch/main PGPORT=5432 PGUSER=postgres PGDATABASE=postgres
"$cluster" start "$PGHOST" -c autovacuum=off "${SERVER_OPTIONS:-}"
"$@"
