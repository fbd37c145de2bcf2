#!/usr/bin/env bash
# Shows a query that stock's planner gets wrong beside pg_cardinal's plan. Needs with-server.sh.
set -euo pipefail
scripts=$(dirname "$0")
"$scripts/cluster.sh" run "${CARDINAL_SCRATCH:?run this through scripts/with-server.sh}/main" \
    psql -qX -d postgres -v ON_ERROR_STOP=1 -P pager=off -P footer=off <"$scripts/demo.sql"
