#!/usr/bin/env bash
# django-ca, an ACME CA with habits of its own. It brings Django, so it gets an environment.
set -euo pipefail
pins=tools/components/django-ca.txt
target=.cache/django-ca
cmp -s "$pins" "$target/installed.txt" && exit 0
rm -rf "$target"
.venv/bin/python -m venv --without-pip "$target"
.venv/bin/python -m pip --python "$target/bin/python" install --quiet --disable-pip-version-check --no-deps \
    --requirement "$pins"
cp "$pins" "$target/installed.txt"
