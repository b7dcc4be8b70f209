#!/usr/bin/env bash
# MicroPython's MQTT client, for the examples. This is the newest version on PyPI.
set -euo pipefail
sha256=8555d2f654deb8eb0d724f79b0811a78cc94029d070f3d96bbd74288653d63a5
target=.cache/umqtt_simple.py
[ -f "$target" ] && exit 0
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
# The package has no setup.py, so pip unpacks it and then fails.
TMPDIR=$work .venv/bin/python -m pip download --no-clean --no-deps --dest "$work" \
    micropython-umqtt.simple==1.3.4 >/dev/null 2>&1 || true
found=$(find "$work" -path '*/umqtt/simple.py')
echo "$sha256  $found" | sha256sum --check --quiet
mkdir -p .cache
cp "$found" "$target"
