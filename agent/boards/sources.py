"""The portable source files that a board needs, without the lines that only CPython needs."""

import ast
from collections.abc import Iterable, Iterator
from pathlib import Path

ROOT = Path(__file__).parents[2]
PACKAGES = ("agent", "firmware_shims", "hsm")

_NEVER_ON_A_BOARD = ("TYPE_CHECKING", "implementation.name != 'micropython'")


def path_of(module: str) -> Path | None:
    """Relative to ROOT; None for a module of the firmware, or a name inside a module."""
    base = Path(*module.split("."))
    if base.parts[0] not in PACKAGES:
        return None
    return next((p for p in (base / "__init__.py", base.with_suffix(".py")) if (ROOT / p).is_file()), None)


def _is_dead(node: ast.stmt) -> bool:
    match node:
        case ast.If(test=test, orelse=[]):
            return ast.unparse(test) in _NEVER_ON_A_BOARD
        case ast.Assign(targets=[ast.Name(id=name)]) | ast.AnnAssign(target=ast.Name(id=name)):
            return name in ("TYPE_CHECKING", "__all__")
    return False


def origin(node: ast.ImportFrom, package: tuple[str, ...]) -> str:
    """The full name of the module that it imports from."""
    parent = package[: len(package) + 1 - node.level] if node.level else ()
    return ".".join([*parent, *filter(None, [node.module])])


def _imported(node: ast.stmt, package: tuple[str, ...]) -> Iterator[str]:
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        base = origin(node, package)
        yield base
        # On a case-blind file system `Device` would be taken for device.py.
        yield from (f"{base}.{alias.name}" for alias in node.names if alias.name.islower())


def gather(modules: Iterable[str], thumb: bool = False) -> dict[Path, str]:
    """The text of these modules and of all that they import when loaded, with line numbers unchanged.

    An import inside a function or a `try` is optional: the caller names those that it wants. With `thumb`,
    NAME_thumb.py takes the place of NAME.py wherever there is one.
    """
    found: dict[Path, str] = {}
    wanted = list(modules)
    while wanted:
        module = wanted.pop()
        path = path_of(module)
        if path is None or path in found:
            continue
        variant = ROOT / path.with_stem(f"{path.stem}_thumb")
        text = (variant if thumb and variant.is_file() else ROOT / path).read_text("utf-8")
        lines = text.split("\n")
        for node in ast.parse(text).body:
            wanted += _imported(node, path.parent.parts)
            if _is_dead(node):
                for line in range(node.lineno - 1, node.end_lineno or 0):
                    lines[line] = ""
        found[path] = "\n".join(lines)
        if "." in module:
            wanted.append(module.rpartition(".")[0])
    return dict(sorted(found.items()))
