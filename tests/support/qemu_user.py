"""Run a script on an emulated Xtensa or RISC-V core, under MicroPython 1.23 (the port is tests/qemu_user).

These run the native code of an ESP32's and an ESP32-C3's bundle, but not their firmware. See cortex_m for
`data` and `report`; there is no `count` here, and there are no floats.
"""

from . import CACHE, cortex_m, missing, program

# For each runtime: its name for qemu, and for mpy-cross.
CORES = {"xtensa": ("xtensa", "xtensawin"), "riscv": ("riscv32", "rv32imc")}
XTENSAWIN = 10  # in the header of an .mpy file; this interpreter accepts RISC-V code only under that label


def run_in(folder, runtime, script, data=None, heap=cortex_m.HEAP):
    """The values that the script reports, with the compiled modules that are in `folder`."""
    core = CORES[runtime][0]
    interpreter = CACHE / "qemu-user" / f"micropython-{core}"
    if not interpreter.exists():
        missing(f"MicroPython for {core} (make components)")
    cortex_m.compile_script(folder, cortex_m.with_data(script, data), CORES[runtime][1])
    cortex_m.relabel(folder, XTENSAWIN)
    return cortex_m.reported([program(f"qemu-{core}"), interpreter, str(heap)], folder)
