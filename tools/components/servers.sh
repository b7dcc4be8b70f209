#!/usr/bin/env bash
# Unpacks Debian's mosquitto and nginx into .cache/servers. Installing them would start their services.
set -euo pipefail
target=.cache/servers
[ -x "$target/usr/sbin/mosquitto" ] && [ -x "$target/usr/sbin/nginx" ] && exit 0

mkdir -p .cache
work=$(mktemp -d .cache/servers.XXXXXX)
trap 'rm -rf "$work"' EXIT
packages=(nginx mosquitto libcjson1 libdlt2 libwrap0 libnsl2)
download() { (cd "$work" && apt-get download -qq -o APT::Sandbox::User="$(id -un)" "${packages[@]}"); }
[ "$(id -u)" -eq 0 ] && root=() || root=(sudo -n)
download || { "${root[@]}" apt-get update -qq && download; }

for package in "$work"/*.deb; do
    dpkg-deb --extract "$package" "$work/root"
done
mkdir "$work/root/libraries"
find "$work/root" -path "$work/root/libraries" -prune -o -name 'lib*.so.*' -exec cp -L -t "$work/root/libraries" {} +
LD_LIBRARY_PATH="$work/root/libraries" ldd "$work"/root/usr/sbin/{mosquitto,nginx} | { ! grep 'not found'; }
rm -rf "$target"
mv "$work/root" "$target"
