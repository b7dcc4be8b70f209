"""Run a script on an emulated 32-bit Cortex-M core, under MicroPython 1.23 (the port is tests/cortex_m).

A script finds its input in the global `data`, and hands back values with `report(value)`. Both must be
Python literals. `count(function, *arguments)` gives the exact number of instructions and the result.
"""

import ast
import functools
import subprocess
import tempfile
import textwrap
from pathlib import Path

import mpy_cross

from . import CACHE, ROOT, missing, program

FIRMWARE = CACHE / "cortex-m" / "firmware.elf"
HEAP = 2 << 20  # The board has room for 4 MiB.
ARMV6M = 4  # in the header of an .mpy file
MARK = "reported: "


@functools.cache
def compiled(path, architecture="armv6m"):
    """The .mpy of a source file, named from the project's root or in full."""
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "out.mpy")
        command = [
            mpy_cross.mpy_cross,
            f"-march={architecture}",
            "-s",
            Path(path).name,
            "-o",
            out,
            ROOT / path,
        ]
        result = subprocess.run(command, capture_output=True, text=True)
        assert result.returncode == 0, result.stderr
        return out.read_bytes()


def _is_variant(path):
    return path.stem.endswith("_thumb") and path.with_stem(path.stem.removesuffix("_thumb")).exists()


def install(folder, modules, architecture="armv6m", thumb=False):
    """Compile into `folder` the project's files that match these globs, with their packages.

    With `thumb`, X_thumb.py stands in for X.py, as in a bundle for an Arm board.
    """
    for pattern in modules:
        sources = [path.relative_to(ROOT) for path in ROOT.glob(pattern) if not _is_variant(path)]
        assert sources, f"nothing matches {pattern}"
        packages = {parent / "__init__.py" for source in sources for parent in source.parents[:-1]}
        for source in {*sources, *(package for package in packages if (ROOT / package).exists())}:
            target = (folder / source).with_suffix(".mpy")
            target.parent.mkdir(parents=True, exist_ok=True)
            variant = source.with_stem(source.stem + "_thumb")
            chosen = variant if thumb and (ROOT / variant).exists() else source
            target.write_bytes(compiled(chosen, architecture))


def compile_script(folder, text, architecture="armv6m"):
    source = folder / "source.py"
    source.write_text(text)
    (folder / "script.mpy").write_bytes(compiled.__wrapped__(source, architecture))


def relabel(folder, architecture):
    """Give every file with native code this number for its architecture."""
    for path in folder.rglob("*.mpy"):
        code = bytearray(path.read_bytes())
        if code[2] >> 2:
            code[2] = architecture << 2 | code[2] & 3
            path.write_bytes(code)


def with_data(script, data):
    prelude = f"data = {data!r}\ndef report(value): print({MARK!r} + repr(value))\n"
    return prelude + textwrap.dedent(script)


def reported(command, folder):
    result = subprocess.run(
        command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=280
    )
    assert result.returncode == 0, result.stdout[-2000:] + result.stderr
    lines = result.stdout.splitlines()
    return [ast.literal_eval(line.removeprefix(MARK)) for line in lines if line.startswith(MARK)]


def emulator(kernel):
    """The command that runs this ELF file, with semihosting still to be configured."""
    command = [program("qemu-system-arm"), "-M", "mps2-an385", "-icount", "shift=7", "-kernel", kernel]
    return [*command, "-display", "none", "-monitor", "none", "-serial", "none", "-nic", "none"]


def run_in(folder, script, data=None, heap=HEAP):
    """The values that the script reports, with the compiled modules that are in `folder`."""
    if not FIRMWARE.exists():
        missing("the Cortex-M firmware (make components)")
    # The firmware accepts only armv6m, but the emulated M3 also runs the Thumb-2 of an armv7 file.
    relabel(folder, ARMV6M)
    compile_script(folder, "from emulator import count\n" + with_data(script, data))
    semihosting = f"enable=on,arg=firmware,arg={heap}"
    return reported([*emulator(FIRMWARE), "-semihosting-config", semihosting], folder)


def run(script, modules=(), data=None, heap=HEAP, architecture="armv6m", thumb=False):
    """The values that the script reports. `modules` are globs such as "firmware_shims/p256/*.py"."""
    with tempfile.TemporaryDirectory() as name:
        install(Path(name), modules, architecture, thumb)
        return run_in(Path(name), script, data, heap)
