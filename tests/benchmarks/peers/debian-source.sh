#!/usr/bin/env bash
# debian-source.sh PACKAGE FOLDER: unpacks a Debian source package's upstream archive into FOLDER, once.
# It comes from the archives that this machine already uses, and apt checks their signatures.
set -euo pipefail
package=$1 folder=$2
[ -d "$folder" ] && exit 0

mkdir -p "$(dirname "$folder")"
work=$(realpath "$(mktemp -d "$folder.XXXXXX")")
trap 'rm -rf "$work"' EXIT
mkdir -p "$work"/{parts,lists/partial,cache,tree}
shopt -s nullglob
for list in /etc/apt/sources.list /etc/apt/sources.list.d/*.{list,sources}; do
    [ -f "$list" ] || continue
    sed -E '/^deb-src /d; s/^deb /deb-src /; s/^Types:.*/Types: deb-src/' "$list" >"$work/parts/${list##*/}"
done
apt=(apt-get -qq -o Dir::Etc::SourceList=/dev/null -o Dir::Etc::SourceParts="$work/parts"
    -o Dir::State::Lists="$work/lists" -o Dir::Cache="$work/cache" -o APT::Sandbox::User="$(id -un)")
"${apt[@]}" update || true # A third party's archive may have no sources.
(cd "$work" && "${apt[@]}" source --download-only "$package")
tar -xf "$work/$package"_*.orig.tar.*[!c] -C "$work/tree" --strip-components=1
mv "$work/tree" "$folder"
