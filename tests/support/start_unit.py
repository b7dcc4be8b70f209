"""In place of systemd: become an enabled unit's command, with its directories, environment and umask.

    python start_unit.py ROOT UNIT

It keeps this user, and sets up no sandbox.
"""

import os
import re
import shlex
import string
import sys
from pathlib import Path

_DIRECTORIES = {"StateDirectory": "var/lib", "RuntimeDirectory": "run"}


def under(root, text):
    """With each of the system's paths moved under `root`. No other absolute path may be there."""
    moved = re.sub(r"(?<![\w/.])/(?=(etc|opt|run|usr/local|var/lib)/)", "\0", text)
    assert not re.search(r"(?<![\w/.:\0])/\w", moved), text
    return moved.replace("\0", f"{root}/")


def start(root, unit):
    system = root / "etc/systemd/system"
    assert (system / f"multi-user.target.wants/{unit}.service").is_symlink(), f"{unit} is not enabled"
    files = [system / f"{unit}.service", *sorted(system.glob(f"{unit}.service.d/*.conf"))]
    lines = re.findall(r"(?m)^(\w+)=(.*)", "".join(file.read_text() for file in files))
    settings = dict(lines)
    assert f"\n{settings['User']}:" in "\n" + (root / "etc/passwd").read_text()
    for kind in _DIRECTORIES.keys() & settings.keys():
        folder = root / _DIRECTORIES[kind] / settings[kind]
        folder.mkdir(exist_ok=True)
        folder.chmod(int(settings.get(f"{kind}Mode", "0755"), 8))
    environment = dict(value.split("=", 1) for name, value in lines if name == "Environment")
    program, *arguments = shlex.split(
        under(root, string.Template(settings["ExecStart"]).substitute(environment))
    )
    os.umask(int(settings["UMask"], 8))
    os.chdir(root)
    os.execve(root / "usr/local/bin" / program, [program, *arguments], environment)


if __name__ == "__main__":
    start(Path(sys.argv[1]), sys.argv[2])
