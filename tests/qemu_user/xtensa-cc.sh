#!/usr/bin/env bash
# A C compiler for the ESP32's windowed ABI. Debian has only the one for the ESP8266, which can emit that
# ABI but whose assembler lacks five of its instructions. They are written out here as bytes.
set -euo pipefail
compiler=(xtensa-lx106-elf-gcc -mabi=windowed)
[[ " $* " == *" -c "* ]] || exec "${compiler[@]}" "$@"

# MicroPython's makefiles end the command with: -o OBJECT SOURCE
object=${*: -2:1}
source=${*: -1}
if [[ $source == *.S ]]; then
    cp "$source" "$object.s"
else
    "${compiler[@]}" "${@:1:$#-3}" -S -o "$object.s" "$source"
fi
sed -E -i \
    -e 's/\bsp\b/a1/g' \
    -e 's/^\s*retw(\.n)?/ .byte 0x90, 0, 0/' \
    -e 's/^\s*entry\s+a1, ([0-9]+)/ .byte 0x36, 1 | ((\1 \/ 8 \& 15) << 4), \1 \/ 128/' \
    -e 's/^\s*call8\s+(\S+)/ movi a8, \1; .byte 0xe0, 8, 0/' \
    -e 's/^\s*callx8\s+a([0-9]+)/ .byte 0xe0, \1, 0/' \
    -e 's/^\s*movsp\s+a1, a([0-9]+)/ .byte 0x10, 0x10 | \1, 0/' \
    "$object.s"
exec xtensa-lx106-elf-as --no-target-align -o "$object" "$object.s"
