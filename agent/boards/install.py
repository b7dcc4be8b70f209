"""Putting files on a board. Each step can be cut short and done again, and none loses a user's file."""

from collections.abc import Callable
from itertools import count
from pathlib import PurePosixPath

from agent.core.errors import ConfigError

from . import launchers, sources
from .bundle import PARTS, Bundle, compiled_name, sign_of
from .repl import Repl

STATE = "pkenroll"

_OUR_SIGN = "lib/agent/has_device.mpy"


def installed_files(repl: Repl) -> set[str]:
    """Our modules on the board. Refuses a board on which the user's own modules have our names."""
    found = {path for package in sources.PACKAGES for path in repl.walk(f"lib/{package}")}
    top = repl.entries(".")
    rivals = [name for name in top if name.removesuffix(".py").removesuffix(".mpy") in sources.PACKAGES]
    rivals += [f"lib/{name}" for name in repl.entries("lib") if name.rpartition(".")[0] in sources.PACKAGES]
    ours = STATE in top or _OUR_SIGN in found
    rivals += sorted(path for path in found if not ours or path.endswith(".py"))
    if rivals:
        raise ConfigError(f"{rivals[0]} on the board clashes with a module of pkenroll.\nRename or remove it")
    return {path for path in found if path.endswith(".mpy")}


def installed_parts(files: set[str]) -> frozenset[str]:
    return frozenset(part for part in PARTS if f"lib/{compiled_name(sign_of(part))}" in files)


def write_code(repl: Repl, bundle: Bundle, present: set[str]) -> int:
    """The number of files that had to be written."""
    repl.make_folder(STATE)  # first, to mark what follows as ours
    files = {f"lib/{name}": content for name, content in bundle.files.items()}
    for folder in sorted({folder for path in files for folder in PurePosixPath(path).parents[:-1]}):
        repl.make_folder(str(folder))
    changed = [path for path in files if path not in present or not repl.holds(path, files[path])]
    for path in changed:
        repl.write(path, files[path])
    return len(changed)


def remove_stale_code(repl: Repl, bundle: Bundle, present: set[str]) -> None:
    for path in sorted(present - {f"lib/{name}" for name in bundle.files}):
        repl.remove(path)


def write_launchers(repl: Repl, locked: bool, starts_radio: bool, report: Callable[[str], None]) -> None:
    """main.py comes last: once a locked one is there, nothing more can be written."""
    if locked:
        _take_over(repl, "boot.py", launchers.LOCKED_BOOT, report)
    _take_over(repl, "main.py", launchers.main(locked, starts_radio), report)


def _take_over(repl: Repl, name: str, launcher: bytes, report: Callable[[str], None]) -> None:
    """Copies and never renames, because a rename on FAT that is cut short can lose the file."""
    content = repl.read(name) if repl.exists(name) else b""
    if content == launcher:
        return
    if not launchers.is_ours(content):
        if launchers.was_ours(content):
            _set_aside(repl, name, content, report)
        else:
            _adopt(repl, name, content, report)
    repl.write(name, launcher)


def _adopt(repl: Repl, name: str, content: bytes, report: Callable[[str], None]) -> None:
    target = launchers.USER_FILES[name]
    earlier = repl.read(target) if repl.exists(target) else b""
    if not content.startswith(earlier):
        _set_aside(repl, target, earlier, report)
    repl.write(target, content)
    report(f"your {name} is now {target}, and still runs at start-up")
    if name == "main.py" and b"asyncio" not in content:
        report(f"warning: unless {target} runs an asyncio loop or ends, the board cannot enroll or renew")
    elif name == "main.py" and b"new_event_loop" in content and b"agent.device" not in content:
        report(f"warning: a new event loop stops renewals, until {target} calls agent.device.start()")


def _set_aside(repl: Repl, name: str, content: bytes, report: Callable[[str], None]) -> None:
    spare = next(f"{name}.{number}" for number in count(1) if not repl.exists(f"{name}.{number}"))
    repl.write(spare, content)
    report(f"kept the earlier {name} as {spare}")
