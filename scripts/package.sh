#!/usr/bin/env bash
# Packs the built extension for the major of PG_CONFIG as a tarball and, where dpkg is, as a .deb, in target/package.
set -euo pipefail
umask 022
top=$(cd "$(dirname "$0")/.." && pwd)
pg_config=${PG_CONFIG:-/usr/lib/postgresql/15/bin/pg_config}
major=$("$pg_config" --version | sed -E 's/[^0-9]*([0-9]+).*/\1/')
version=$(sed -n "s/^default_version = '\(.*\)'/\1/p" "$top/pg_cardinal.control")
output=$top/target/package
stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT
mkdir -p "$output"

name=pg_cardinal-$version-pg$major-$(uname -m)
files=$stage/$name
DESTDIR=$stage/installed "$top/scripts/install.sh"
install -Ds -t "$files/lib" "$stage/installed$("$pg_config" --pkglibdir)/pg_cardinal.so"
install -Ds -t "$files/bin" "${CARGO_TARGET_DIR:-$top/target}/release/cardinal-bench"
cp -R "$stage/installed$("$pg_config" --sharedir)/extension" "$top"/{LICENSE,README.md,docs} "$files"
tar -czf "$output/$name.tar.gz" --owner=0 --group=0 -C "$stage" "$name"
echo "$output/$name.tar.gz"

command -v dpkg-deb >/dev/null || exit 0
# Debian's layout, whichever server the library was built against.
package=postgresql-$major-cardinal root=$stage/deb
install -D -m 644 -t "$root/usr/lib/postgresql/$major/lib" "$files"/lib/*
install -D -m 755 -t "$root/usr/lib/postgresql/$major/bin" "$files"/bin/*
install -D -m 644 -t "$root/usr/share/postgresql/$major/extension" "$files"/extension/*
install -D -m 644 "$top/LICENSE" "$root/usr/share/doc/$package/copyright"
glibc=$(objdump -T "$files"/lib/* "$files"/bin/* | grep -o 'GLIBC_[0-9.]\+' | sort -V | tail -n 1)
install -D -m 644 /dev/stdin "$root/DEBIAN/control" <<CONTROL
Package: $package
Version: $version
Architecture: $(dpkg --print-architecture)
Maintainer: The pg_cardinal authors
Section: database
Priority: optional
Installed-Size: $(du -sk "$root" | cut -f1)
Depends: postgresql-$major (>= $("$pg_config" --version | grep -oE '[0-9]+(\.[0-9]+)?' | head -n 1)), libc6 (>= ${glibc#GLIBC_}), libgcc-s1, libssl3
Description: row estimates, plan costs and join orders for PostgreSQL $major
 pg_cardinal plans queries from samples of the data that ANALYZE keeps.
CONTROL
deb=$output/${package}_${version}_$(dpkg --print-architecture).deb
dpkg-deb --root-owner-group --build "$root" "$deb" >/dev/null
echo "$deb"
