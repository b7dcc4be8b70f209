#!/usr/bin/env bash
# The `tpm` extra builds from source against libtss2-dev, so it is installed after the Debian packages.
set -euo pipefail
.venv/bin/python -c 'import tpm2_pytss' 2>/dev/null && exit 0
requirements=$(.venv/bin/python -c 'import tomllib
print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["optional-dependencies"]["tpm"], sep="\n")')
.venv/bin/python -m pip install --quiet --disable-pip-version-check -r <(echo "$requirements")
.venv/bin/python -c 'import tpm2_pytss'
