#!/usr/bin/env bash
# Copies the built extension to where the server of PG_CONFIG looks for it, under DESTDIR if that is set.
set -euo pipefail
top=$(cd "$(dirname "$0")/.." && pwd)
pg_config=${PG_CONFIG:-/usr/lib/postgresql/15/bin/pg_config}
library=${LIBRARY:-${CARGO_TARGET_DIR:-$top/target}/release/libpg_cardinal.so}
extension=${DESTDIR:-}$("$pg_config" --sharedir)/extension
version=$(sed -n "s/^default_version = '\(.*\)'/\1/p" "$top/pg_cardinal.control")

install -D -m 755 "$library" "${DESTDIR:-}$("$pg_config" --pkglibdir)/pg_cardinal.so"
install -D -m 644 "$top/pg_cardinal.control" "$extension/pg_cardinal.control"
cat "$top"/sql/install/*.sql | install -m 644 /dev/stdin "$extension/pg_cardinal--$version.sql"
find "$top/sql" -maxdepth 1 -name 'pg_cardinal--*--*.sql' -exec install -m 644 -t "$extension" {} +
