#!/usr/bin/env bash
# Unpacks promtool, which tests the example alerts, into .cache/promtool. Installing Debian's package
# would also start a Prometheus server.
set -euo pipefail
[ -x .cache/promtool/promtool ] && exit 0

mkdir -p .cache/promtool
work=$(mktemp -d .cache/promtool.XXXXXX)
trap 'rm -rf "$work"' EXIT
download() { (cd "$work" && apt-get download -qq -o APT::Sandbox::User="$(id -un)" prometheus); }
[ "$(id -u)" -eq 0 ] && root=() || root=(sudo -n)
download || { "${root[@]}" apt-get update -qq && download; }

dpkg-deb --fsys-tarfile "$work"/prometheus_*.deb | tar -x -C "$work" ./usr/bin/promtool
mv "$work/usr/bin/promtool" .cache/promtool/
