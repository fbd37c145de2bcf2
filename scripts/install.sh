#!/usr/bin/env bash
# Copies the built extension to where the server of PG_CONFIG looks for it, under DESTDIR if that is set.
set -euo pipefail
top=$(cd "$(dirname "$0")/.." && pwd)
pg_config=${PG_CONFIG:-/usr/lib/postgresql/15/bin/pg_config}
library=${LIBRARY:-${CARGO_TARGET_DIR:-$top/target}/release/libpg_cardinal.so}
extension=${DESTDIR:-}$("$pg_config" --sharedir)/extension

install -D -m 755 "$library" "${DESTDIR:-}$("$pg_config" --pkglibdir)/pg_cardinal.so"
install -D -m 644 "$top/pg_cardinal.control" "$extension/pg_cardinal.control"
# CREATE EXTENSION runs the first release's script, and then the update scripts.
cat "$top"/sql/install/*.sql | install -m 644 /dev/stdin "$extension/pg_cardinal--0.1.0.sql"
install -m 644 -t "$extension" "$top"/sql/pg_cardinal--*--*.sql
