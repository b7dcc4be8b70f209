"""Runs the demo on a pseudo-terminal, and saves what it shows as docs/demo.svg."""

import io
import os
import pty
import re
import subprocess
import sys
from pathlib import Path

from rich.console import Console
from rich.text import Text

COLUMNS = 94


def _shown() -> str:
    ours, theirs = pty.openpty()
    environment = {**os.environ, "COLUMNS": str(COLUMNS), "TERM": "xterm"}
    command = [str(Path(sys.executable).with_name("pkenroll")), "demo"]
    subprocess.run(command, stdout=theirs, stderr=theirs, env=environment, check=True)
    os.close(theirs)
    return os.read(ours, 65536).decode().replace("\r\n", "\n")


if __name__ == "__main__":
    console = Console(record=True, width=COLUMNS, file=io.StringIO())
    console.print(Text.from_ansi(_shown().rstrip()))
    # Without its web fonts, the picture fetches nothing.
    picture = re.sub(r"\s*@font-face \{[^}]*\}", "", console.export_svg(title="make demo"))
    (Path(__file__).resolve().parents[1] / "docs" / "demo.svg").write_text(picture)
