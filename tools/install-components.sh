#!/usr/bin/env bash
# Installs the third-party programs that the tests run against. A component that cannot be installed is
# reported, and its tests skip; with CI=true it is an error.
set -u
cd "$(dirname "$0")/.."
failed=()

install_debian_packages() {
    command -v dpkg-query >/dev/null || return 1
    local missing=() root=() name
    for name in $(sed 's/#.*//' tools/debian-packages.txt); do
        [ "$(dpkg-query -W -f '${db:Status-Status}' "$name" 2>/dev/null)" = installed ] || missing+=("$name")
    done
    [ ${#missing[@]} -eq 0 ] && return 0
    echo "Installing Debian packages: ${missing[*]}"
    [ "$(id -u)" -eq 0 ] || root=(sudo -n)
    "${root[@]}" apt-get update -qq || return 1
    local install=("${root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends)
    "${install[@]}" "${missing[@]}" >/dev/null && return 0
    # One package that this release lacks must not cost the others.
    for name in "${missing[@]}"; do
        "${install[@]}" "$name" >/dev/null 2>&1 || failed+=("$name")
    done
}

install_debian_packages || failed+=("the packages in tools/debian-packages.txt")
shopt -s nullglob
for script in tools/components/*.sh; do
    bash "$script" || failed+=("$(basename "$script" .sh)")
done

[ ${#failed[@]} -eq 0 ] && exit 0
printf 'Could not install: %s\n' "${failed[@]}" >&2
[ "${CI:-}" != true ] || exit 1
echo "The tests that need them will be skipped." >&2
