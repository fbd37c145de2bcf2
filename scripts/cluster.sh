#!/usr/bin/env bash
# A throwaway server with the extension, which touches neither the system's installation nor its clusters.
#
#   cluster.sh start DIR [POSTGRES OPTION...]   copy the server and the built extension to DIR; create and start it
#   cluster.sh init DIR                         the same without starting it
#   cluster.sh stop DIR [MODE]                  stop it; the data stays for the next start
#   cluster.sh run DIR PROGRAM [ARGUMENT...]    run one of the server's programs as the cluster's owner
#
# Connect with PGHOST=DIR PGUSER=postgres. The server listens on a socket in DIR only.
# If DIR/server is a link to another cluster's copy, that copy is used as it is.
set -euo pipefail
top=$(cd "$(dirname "$0")/.." && pwd)
pg_config=${PG_CONFIG:-/usr/lib/postgresql/15/bin/pg_config}
command=$1 dir=$2
shift 2
bin=$dir/server$("$pg_config" --bindir)

# PostgreSQL refuses to run as root.
as_owner() {
    if [ "$(id -u)" = 0 ]; then (cd "$dir" && runuser -u nobody -- "$@"); else "$@"; fi
}

stop() {
    if [ -f "$dir/data/postmaster.pid" ]; then as_owner "$bin/pg_ctl" stop -s -D "$dir/data" -m "${1:-fast}" || true; fi
}

# A server finds its files relative to its binary, so a copy with the same layout is a private installation.
# conda-forge's builds hold absolute paths instead, which a clone rewrites.
copy_server() {
    local prefix part from
    prefix=$(dirname "$("$pg_config" --bindir)")
    if [ -d "$prefix/conda-meta" ]; then
        MAMBA_REGISTER_ENVS=false micromamba create -q -y --offline --copy --clone "$prefix" -p "$dir/server$prefix"
        return
    fi
    for part in --bindir --libdir --pkglibdir --sharedir; do
        from=$("$pg_config" "$part")
        case $from in /usr/lib | /usr/lib64 | /usr/lib/*-linux-*) continue ;; esac
        mkdir -p "$dir/server$from" && cp -RL "$from/." "$dir/server$from"
    done
}

case $command in
init | start)
    stop
    [ -d "$bin" ] || copy_server
    if [ ! -L "$dir/server" ]; then
        PG_CONFIG=$pg_config DESTDIR=$dir/server "$top/scripts/install.sh"
        chmod -R a+rX "$dir/server"
    fi
    if [ "$(id -u)" = 0 ]; then chown nobody "$dir"; fi
    chmod 700 "$dir"
    if [ ! -d "$dir/data" ]; then
        as_owner "$bin/initdb" -D "$dir/data" -U postgres -A trust -E UTF8 --locale=C.UTF-8 --no-sync >/dev/null
        printf '%s\n' "listen_addresses = ''" "unix_socket_directories = '$dir'" \
            "shared_preload_libraries = 'pg_cardinal'" "fsync = off" >>"$dir/data/postgresql.conf"
    fi
    [ "$command" = start ] || exit 0
    as_owner "$bin/pg_ctl" start -s -w -D "$dir/data" -l "$dir/log" -o "-p 5432 -k '$dir' $*" ||
        { tail "$dir/log" >&2; exit 1; }
    ;;
stop) stop "$@" ;;
run) as_owner env PGHOST="$dir" PGPORT=5432 PGUSER=postgres "$bin/$1" "${@:2}" ;;
*) echo "cluster.sh: unknown command '$command'" >&2; exit 2 ;;
esac
