#!/usr/bin/env bash
# pkilint, which checks certificates and CRLs against RFC 5280. It pins its libraries, so it gets an environment.
set -euo pipefail
version=0.13.3
target=.cache/pkilint
[ -f "$target/done-$version" ] && exit 0
rm -rf "$target"
.venv/bin/python -m venv --without-pip "$target"
.venv/bin/python -m pip --python "$target/bin/python" install --quiet --disable-pip-version-check "pkilint==$version"
touch "$target/done-$version"
