#!/usr/bin/env bash
# Type stubs of the boards' firmware. They replace the standard library's, so each gets a folder of its own.
set -euo pipefail
version=1.29.0.post1
stdlib_version=1.29.0.post2
recipe=$(cksum <"$0")
for port in rp2 esp32; do
    folder=.cache/stubs/$port
    [ "$(cat "$folder/version" 2>/dev/null)" = "$recipe" ] && continue
    rm -rf "$folder"
    .venv/bin/python -m pip install --quiet --disable-pip-version-check --target "$folder" \
        "micropython-$port-stubs==$version" "micropython-stdlib-stubs==$stdlib_version"
    # The stubs leave these results without a type, which would hide mistakes in whatever uses them.
    sed -i.original '/def digest(/s/-> Incomplete/-> bytes/' "$folder/hashlib.pyi"
    sed -i.original '/def crc32(/s/-> Incomplete/-> int/' "$folder/binascii.pyi"
    sed -i.original '/def wait_for(/s/_FutureLike/Awaitable/' "$folder/stdlib/asyncio/tasks.pyi"
    echo "$recipe" >"$folder/version"
done
