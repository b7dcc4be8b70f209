#!/usr/bin/env bash
# The wheels of what pkenroll depends on, so that the test of installing it needs no network.
set -euo pipefail
[ .cache/wheels/done -nt pyproject.toml ] && exit 0
rm -rf .cache/wheels
.venv/bin/python -m pip download --quiet --disable-pip-version-check --dest .cache/wheels \
    '.[authority,board,micropython]' hatchling pip
touch .cache/wheels/done
