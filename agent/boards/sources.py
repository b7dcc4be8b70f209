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


def _imported(node: ast.stmt, package: tuple[str, ...]) -> Iterator[str]:
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        parent = package[: len(package) + 1 - node.level] if node.level else ()
        base = ".".join([*parent, *filter(None, [node.module])])
        yield base
        # On a case-blind file system `Device` would be taken for device.py.
        yield from (f"{base}.{alias.name}" for alias in node.names if alias.name.islower())


def _names_thumb(statements: list[ast.stmt]) -> bool:
    imports = [node for node in statements if isinstance(node, ast.ImportFrom)]
    names = [name for node in imports for name in _imported(node, ())]
    return any(name.endswith("thumb") for name in names)


def _keep_variant(node: ast.Try, lines: list[str], thumb: bool) -> list[ast.stmt]:
    """Leave one branch of a `try` that chooses between a kernel and its Thumb variant, and return it."""
    handler, end = node.handlers[0], node.end_lineno or 0
    branches = [(node.body, node.lineno, handler.lineno - 1), (handler.body, handler.lineno, end)]
    kept, dropped = branches if _names_thumb(node.body) == thumb else branches[::-1]
    lines[kept[1] - 1] = "if True:"
    _blank(lines, *dropped[1:])
    return kept[0]


def _blank(lines: list[str], first: int, last: int) -> None:
    lines[first - 1 : last] = [""] * (last + 1 - first)


def gather(modules: Iterable[str], thumb: bool = False) -> dict[Path, str]:
    """The text of these modules and of all that they import when loaded, with line numbers unchanged.

    An import inside a function or a `try` is optional: the caller names those that it wants. The exception
    is a `try` at the top of a module, one of whose two branches imports from a module named `*thumb`. With
    `thumb` only that branch stays, and otherwise only the other.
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
            statements = [node]
            if (
                isinstance(node, ast.Try)
                and node.handlers
                and _names_thumb(node.body + node.handlers[0].body)
            ):
                statements = _keep_variant(node, lines, thumb)
            elif _is_dead(node):
                _blank(lines, node.lineno, node.end_lineno or 0)
            wanted += (name for each in statements for name in _imported(each, path.parent.parts))
        found[path] = "\n".join(lines)
        if "." in module:
            wanted.append(module.rpartition(".")[0])
    return dict(sorted(found.items()))
