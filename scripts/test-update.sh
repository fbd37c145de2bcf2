#!/usr/bin/env bash
# Lets the library of 0.1.0 write a database, and checks it under this tree's, before and after ALTER EXTENSION UPDATE.
#
# That library is built from the git history, once, unless OLD_LIBRARY names a build of it for the server of PG_CONFIG.
set -euo pipefail
top=$(cd "$(dirname "$0")/.." && pwd)
release=639b25e
target=${CARGO_TARGET_DIR:-$top/target}
major=$("${PG_CONFIG:-/usr/lib/postgresql/15/bin/pg_config}" --version | sed -E 's/[^0-9]*([0-9]+).*/\1/')
built=$target/pg$major/libpg_cardinal-$release.so

if [ -z "${OLD_LIBRARY:-}" ] && [ ! -f "$built" ]; then
    make -C "$top" build
    # Under this tree's .cargo/config.toml and with its profiles, cargo reuses the dependencies that it has built.
    old=$top/target/$release
    rm -rf "$old" && mkdir -p "$old/target"
    git -C "$top" archive $release | tar -x -C "$old"
    sed -i '/^\[profile/,$d' "$old/Cargo.toml"
    sed -n '/^\[profile/,$p' "$top/Cargo.toml" >>"$old/Cargo.toml"
    # A copy, because both libraries have one file name, and cargo would take the old one for ours afterwards.
    cp -a "$target/release" "$old/target"
    make -C "$old" build CARGO_TARGET_DIR="$old/target" LIBRARY="$built"
    rm -rf "$old"
fi
OLD_LIBRARY=$(realpath "${OLD_LIBRARY:-$built}") make -C "$top" test-cluster ONLY=upgrade ARGS=--ignored
