#!/usr/bin/env bash
# Type stubs of the boards' firmware. They replace the standard library's, so each gets a folder of its own.
set -euo pipefail
version=1.29.0.post1
stdlib_version=1.29.0.post2
for port in rp2 esp32; do
    folder=.cache/stubs/$port
    [ "$(cat "$folder/version" 2>/dev/null)" = "$version $stdlib_version" ] && continue
    rm -rf "$folder"
    .venv/bin/python -m pip install --quiet --disable-pip-version-check --target "$folder" \
        "micropython-$port-stubs==$version" "micropython-stdlib-stubs==$stdlib_version"
    # The stubs leave the type of a digest open, which would hide mistakes in whatever uses one.
    sed -i.original '/def digest(/s/-> Incomplete/-> bytes/' "$folder/hashlib.pyi"
    echo "$version $stdlib_version" >"$folder/version"
done
