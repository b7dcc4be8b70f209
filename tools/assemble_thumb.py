"""Turns each firmware_shims/**/X_thumb.S into X_thumb.py. Run: python tools/assemble_thumb.py

A bundle for an Arm board takes X_thumb.py in place of X.py, so both must offer the same names. MicroPython's
own assembler knows few instructions, so GNU as assembles the source for a Cortex-M0, and the module holds
the result as data. The source starts with a /* comment */, whose first paragraph becomes the docstring.

    routine name, first, second     A function of up to four arguments, which arrive in r0 to r3: an integer
    ...                             as itself, and a buffer as its address. It returns with `bx lr` or
    end                             `pop {pc}`, and r0 is its result. It may change r0 to r7 and r12, and must
                                    restore r8 to r11. It may call only subroutines that are inside it.
    table NAME                      A bytearray, which is aligned for words, with the data that follows.
    constant NAME, value            An integer, for the assembler and in the module.

Frozen code is aligned only to two bytes, so `adr` and `ldr` from a literal pool are refused. Pass a table as
an argument, or build a number with `load_constant register, value`.
"""

import re
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

# MicroPython saves r4 to r7 and lr before the first instruction, and restores them after the last.
MACROS = r"""
.syntax unified
.cpu cortex-m0
.thumb

.macro routine name, arguments:vararg
    .section .text.\name, "ax"
    bl 9998f
    bl 9999f
9998:
.endm

.macro end
    .p2align 1
9999:
.endm

.macro table name
    .section .rodata.\name, "a"
.endm

.macro constant name, value
    .global \name
    .equ \name, \value
.endm

.macro load_constant register, value
    .set .Lstarted, 0
    .irp shift, 24, 16, 8, 0
        .set .Lbyte, ((\value) >> \shift) & 255
        .if .Lstarted
            lsls \register, #8
            .if .Lbyte
                adds \register, #.Lbyte
            .endif
        .elseif .Lbyte || \shift == 0
            movs \register, #.Lbyte
            .set .Lstarted, 1
        .endif
    .endr
.endm
"""

HEADER = '''\
"""{summary}

Generated from {source} by tools/assemble_thumb.py: read and change that source, not this file.
"""

# fmt: off
TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    micropython: Any = None
    data: Any = None
'''


def binutils(tool: str, *arguments: str | Path) -> str:
    result = subprocess.run([f"arm-none-eabi-{tool}", *arguments], capture_output=True, text=True)
    if result.returncode:
        raise ValueError(result.stderr)
    return result.stdout


def section(elf: Path, name: str) -> bytes:
    binutils("objcopy", "-O", "binary", "-j", name, elf, elf.with_suffix(".bin"))
    return elf.with_suffix(".bin").read_bytes()


def check_position_independent(source: Path, elf: Path) -> None:
    if outside := re.search(r"R_ARM_\w+\s+(\S+)", binutils("objdump", "-r", elf)):
        raise ValueError(f"{source.name} needs the address of {outside[1]}, which is outside the routine")
    if aligned := re.search(r"\t(ldr\t\w+, \[pc|add\t\w+, pc, ).*", binutils("objdump", "-d", elf)):
        raise ValueError(f"{source.name} depends on its alignment, in: {' '.join(aligned[0].split())}")


def routine(name: str, arguments: list[str], code: bytes) -> Iterator[str]:
    registers = ", ".join(f"r{i}" for i in range(len(arguments)))
    words = [f"0x{int.from_bytes(code[at : at + 2], 'little'):04X}" for at in range(0, len(code), 2)]
    yield f"\n\n# {name}({', '.join(arguments)})"
    yield "@micropython.asm_thumb"
    yield f"def {name}({registers}):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN201"
    yield from (f"    data(2, {', '.join(words[at : at + 12])})" for at in range(0, len(words), 12))


def table(name: str, content: bytes) -> Iterator[str]:
    yield f"\n{name} = bytearray("
    for at in range(0, len(content), 24):
        yield '    b"' + "".join(f"\\x{byte:02x}" for byte in content[at : at + 24]) + '"'
    yield ")"


def module(source: Path) -> str:
    """The text of the module for this source."""
    text = source.read_text()
    comment = re.match(r"/\*\s*(.*?)\s*(\n[ *]*\n|\*/)", text, re.DOTALL)
    if not comment:
        raise ValueError(f"{source.name} must start with a /* comment */ that says what it is")
    lines = [HEADER.format(summary=re.sub(r"\n[ *]*", "\n", comment[1]), source=source.name).rstrip()]
    with tempfile.TemporaryDirectory() as folder:
        macros, elf = Path(folder, "macros.S"), Path(folder, "module.o")
        macros.write_text(MACROS)
        binutils("as", "--fatal-warnings", "-I", source.parent, "-o", elf, macros, source)
        check_position_independent(source, elf)
        for value, name in re.findall(r"(\w+) A (\w+)", binutils("nm", elf)):
            lines.append(f"\n{name} = {int(value, 16)}")
        for name in re.findall(r"^\s*table +(\w+)", text, re.MULTILINE):
            lines += table(name, section(elf, f".rodata.{name}"))
        for signature in re.findall(r"^\s*routine +([\w, ]+)", text, re.MULTILINE):
            name, *arguments = re.findall(r"\w+", signature)
            lines += routine(name, arguments, section(elf, f".text.{name}"))
    return "\n".join([*lines, ""])


def modules() -> dict[Path, str]:
    return {
        path.with_suffix(".py"): module(path) for path in sorted(ROOT.glob("firmware_shims/**/*_thumb.S"))
    }


if __name__ == "__main__":
    for target, generated in modules().items():
        target.write_text(generated, newline="\n")
