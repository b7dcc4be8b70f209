"""Run one script on each runtime of portable code. See cortex_m for `data` and `report`."""

import sys
import tempfile
from pathlib import Path

from . import ROOT, cortex_m, program

RUNTIMES = ("cpython", "unix", "cortex-m")


def run_on(runtime, script, modules=(), data=None, heap=cortex_m.HEAP):
    """The values that the script reports. MicroPython gets only `modules`, compiled."""
    if runtime == "cortex-m":
        return cortex_m.run(script, modules, data, heap)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "script.py").write_text(cortex_m.with_data(script, data))
        if runtime == "cpython":
            return cortex_m.reported([sys.executable, folder / "script.py"], ROOT)
        cortex_m.install(folder, modules, "x64")
        return cortex_m.reported([program("micropython"), "-X", f"heapsize={heap}", "script.py"], folder)
