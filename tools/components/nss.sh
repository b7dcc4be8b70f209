#!/usr/bin/env bash
# Unpacks the NSS software token from Debian's Firefox package into .cache/nss. It is the one packaged
# PKCS#11 module with ML-KEM: Debian's own libnss3 is too old.
set -euo pipefail
target=.cache/nss
[ -f "$target/libsoftokn3.so" ] && exit 0

mkdir -p .cache
work=$(mktemp -d .cache/nss.XXXXXX)
trap 'rm -rf "$work"' EXIT
download() { (cd "$work" && apt-get download -qq -o APT::Sandbox::User="$(id -un)" firefox-esr); }
[ "$(id -u)" -eq 0 ] && root=() || root=(sudo -n)
download || { "${root[@]}" apt-get update -qq && download; }

mkdir "$work/lib"
dpkg-deb --fsys-tarfile "$work"/firefox-esr_*.deb | tar -x -C "$work/lib" --transform 's|.*/||' --wildcards \
    '*/libsoftokn3.so' '*/libfreeblpriv3.so' '*/libnssutil3.so' '*/libmozsqlite3.so'
# The module then finds its neighbours without LD_LIBRARY_PATH, which a running process cannot change.
for library in "$work"/lib/*.so; do
    patchelf --set-rpath '$ORIGIN' "$library"
done
rm -rf "$target"
mv "$work/lib" "$target"
