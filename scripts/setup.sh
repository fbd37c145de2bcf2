#!/usr/bin/env bash
# Installs what is missing to build and test on Debian, as root or through sudo. Rust must be there already.
#
#   setup.sh               the system's packages
#   setup.sh --build-only  only those that build and run the extension: no browser, linters or PostGIS
#   setup.sh 16 17 18      also servers of those majors for tests, in target/servers/MAJOR; needs micromamba
#   setup.sh cargo-pgrx    also cargo-pgrx, which the build itself does not use
set -euo pipefail
top=$(cd "$(dirname "$0")/.." && pwd)
pgrx_version=$(sed -n 's/^version = "\(.*\)"/\1/p' "$top/cargo-pgrx.toml")
read -ra majors < <(sed -n 's/^majors = \[\(.*\)\]/\1/p' "$top/cargo-pgrx.toml" | tr -d ,)
pg_config=${PG_CONFIG:-/usr/lib/postgresql/${majors[0]}/bin/pg_config}

fail() { echo "setup.sh: $*" >&2; exit 1; }
as_root() { if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi; }
apt_install() { as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -q --no-install-recommends "$@"; }

need_packages() {
    local missing=() package
    if ! command -v dpkg-query >/dev/null; then
        echo "setup.sh: this is not Debian; assuming that the equivalents of these are installed: $*" >&2
        return
    fi
    for package; do
        [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || missing+=("$package")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    echo "setup.sh: installing ${missing[*]}"
    as_root apt-get update -q
    if [[ " ${missing[*]} " =~ \ postgresql-[0-9]+\  ]]; then
        # Debian's server package would create and start a cluster. Ask it not to, for this installation only.
        apt_install postgresql-common
        as_root mkdir -p "${no_cluster%/*}"
        trap 'as_root rm -f "$no_cluster"' EXIT
        echo 'create_main_cluster = false' | as_root tee "$no_cluster" >/dev/null
    fi
    apt_install "${missing[@]}"
}
no_cluster=/etc/postgresql-common/createcluster.d/pg_cardinal-setup.conf

# Debian has one major per release. conda-forge has the others, with their headers, and pgvector for the newest.
fetch_server() {
    local dir=$top/target/servers/$1 extensions=()
    if [ "$1" = 18 ]; then extensions=(pgvector); fi
    if [ ! -x "$dir/bin/pg_config" ]; then
        command -v micromamba >/dev/null || fail "micromamba not found; it is needed to fetch PostgreSQL $1"
        rm -rf "$dir"
        micromamba create -q -y -p "$dir" --override-channels -c conda-forge "postgresql=$1" "${extensions[@]}"
        # It was configured against an old glibc, and today's has no such header.
        sed -i '/define HAVE_XLOCALE_H/d' "$dir/include/server/pg_config.h"
    fi
    echo "make test PG_CONFIG=$dir/bin/pg_config"
}

command -v cargo >/dev/null || fail "cargo not found; install Rust 1.95 or later"
# pgrx runs rustfmt on the bindings that it generates.
packages=(binutils gcc libc6-dev make clang libclang-dev libssl-dev pkg-config) components=(rustfmt)
if [ "${1:-}" = --build-only ]; then
    shift
else
    packages+=(shellcheck flake8 mypy chromium openssl) components+=(clippy) for_tests=yes
fi
if [[ $pg_config =~ ^/usr/lib/postgresql/([0-9]+)/ ]]; then
    packages+=("postgresql-${BASH_REMATCH[1]}" "postgresql-server-dev-${BASH_REMATCH[1]}")
    if [ -n "${for_tests:-}" ]; then packages+=("postgresql-${BASH_REMATCH[1]}-postgis-3"{,-scripts}); fi
fi
need_packages "${packages[@]}"
if command -v rustup >/dev/null; then
    for component in "${components[@]}"; do
        cargo "${component#rust}" --version >/dev/null 2>&1 || rustup component add "$component"
    done
fi

for extra; do
    if [ "$extra" = cargo-pgrx ]; then
        cargo install --locked cargo-pgrx --version "$pgrx_version"
    elif [[ " ${majors[*]} " == *" $extra "* ]]; then
        fetch_server "$extra"
    else
        fail "unknown argument '$extra'; expected cargo-pgrx or one of ${majors[*]}"
    fi
done
