"""Run one script on each runtime of portable code. See cortex_m for `data` and `report`."""

import sys
import tempfile
from pathlib import Path

from . import ROOT, cortex_m, program, qemu_user

RUNTIMES = ("cpython", "unix", "cortex-m")
# Every form in which a kernel runs on MicroPython. "cortex-m" is viper alone, and "cortex-m-thumb" takes
# each X_thumb.py for X.py.
KERNEL_RUNTIMES = ("unix", "cortex-m", "cortex-m-thumb", "xtensa", "riscv")


def run_on(runtime, script, modules=(), data=None, heap=cortex_m.HEAP):
    """The values that the script reports. MicroPython gets only `modules`, compiled."""
    if runtime in ("cortex-m", "cortex-m-thumb"):
        return cortex_m.run(script, modules, data, heap, thumb=runtime == "cortex-m-thumb")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if runtime in qemu_user.CORES:
            cortex_m.install(folder, modules, qemu_user.CORES[runtime][1])
            return qemu_user.run_in(folder, runtime, script, data, heap)
        (folder / "script.py").write_text(cortex_m.with_data(script, data))
        if runtime == "cpython":
            return cortex_m.reported([sys.executable, folder / "script.py"], ROOT)
        cortex_m.install(folder, modules, "x64")
        return cortex_m.reported([program("micropython"), "-X", f"heapsize={heap}", "script.py"], folder)
