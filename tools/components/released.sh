#!/usr/bin/env bash
# The source of the first release, out of the repository's history, to test this code against.
set -euo pipefail
target=.cache/released
[ -d "$target" ] && exit 0
mkdir -p .cache
work=$(mktemp -d .cache/released.XXXXXX)
trap 'rm -rf "$work"' EXIT
git archive a6911d9 agent authority board_configs firmware_shims hsm | tar -x -C "$work"
mv "$work" "$target"
