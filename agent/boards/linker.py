"""Merging a bundle's modules into `agent.device`.

Each module costs about 250 bytes of heap, a block of flash, and C stack while it is imported. A Pico W
cannot spare that for fifty. Functions and classes keep their names, so errors and tracebacks have them too.
"""

import ast
import builtins
from collections.abc import Iterator
from pathlib import Path
from typing import cast

from . import sources
from .paging import page_out
from .pooling import pool_texts
from .scopes import Renamer, Symbol, bound_names
from .subset import check_module, reassigned

_MERGED = "agent.device"
# What it offers to the application, to main.py, and to `pkenroll board flash`.
_EXPORTS = (
    ("agent.device.device", "Device"),
    ("agent.device.startup", "start"),
    ("agent.device.startup", "main"),
    ("agent.device.store", "read_map"),
    ("firmware_shims.flash", "Record"),
)
# An application imports the errors that it catches from these, as on a host: where from, and their source.
_ERRORS = {
    Path("hsm/__init__.py"): Path("hsm/errors.py"),
    Path("agent/core/errors.py"): Path("agent/core/errors.py"),
}
# These stay modules: the kernels, which a board then runs as they are tested, and what is seldom loaded.
_KERNEL_PACKAGES = ("firmware_shims.mlkem", "firmware_shims.p256")
_APART = (
    "agent",
    "agent.device.provisioning",
    "agent.device.relayed_reserve",
    "agent.device.sleep",
    "agent.device.tls",
    "firmware_shims",
    "firmware_shims.chacha20poly1305",
    "firmware_shims.hmac",
    "firmware_shims.hpke",
)


def link(texts: dict[Path, str]) -> dict[Path, str]:
    """From the sources that `sources.gather` gives to those that are compiled."""
    apart = {
        path: text
        for path, text in texts.items()
        if _module(path) in _APART or _module(path).startswith(_KERNEL_PACKAGES)
    }
    merged = {path: text for path, text in texts.items() if path not in apart}
    apart |= {facade: _importing_classes(home, texts[home]) for facade, home in _ERRORS.items()}
    program = Program(merged)
    for symbol in _EXPORTS:
        program.offer(symbol)
    linked = {path: program.redirect_imports(path, text) for path, text in apart.items()}
    statements = program.merge()
    if any(module == "agent.core.acme.flow" for module, _ in statements):  # only this role needs more
        groups = page_out(statements, program.offered_names())
        groups["__init__"] = pool_texts(groups["__init__"])
    else:
        groups = {"__init__": [statement for _, statement in statements]}
    return linked | {
        Path(*_MERGED.split("."), f"{name}.py"): text_of(group) for name, group in groups.items()
    }


def _importing_classes(path: Path, text: str) -> str:
    names = [node.name for node in ast.parse(text).body if isinstance(node, ast.ClassDef)]
    return f"from {_module(path)} import {', '.join(names)}\n"


def text_of(statements: list[ast.stmt]) -> str:
    return ast.unparse(ast.fix_missing_locations(ast.Module(statements, []))) + "\n"


def _module(path: Path) -> str:
    return ".".join(path.with_suffix("").parts).removesuffix(".__init__")


class Program:
    """Modules that are to share one namespace. Their named integers are written out where they are used."""

    def __init__(self, texts: dict[Path, str]) -> None:
        self._trees = {_module(path): ast.parse(text) for path, text in texts.items()}
        self._aliases: dict[Symbol, Symbol] = {}
        self._needs: dict[str, list[str]] = {module: [] for module in self._trees}
        for path in texts:
            check_module(_module(path), self._trees[_module(path)])
            self._read_imports(_module(path), path.parent.parts)
        for (module, _), (home, name) in self._aliases.items():
            if home in self._trees and name in reassigned(self._trees[home]):
                raise ValueError(f"{module} cannot be linked: it imports {name}, which is assigned again")
        self._globals = {module: bound_names(tree) for module, tree in self._trees.items()}
        self._numbers = dict(self._find_numbers())
        self._names: dict[Symbol, str] = {}
        self._offered: dict[str, Symbol] = {}
        # No merged name may be one that some function uses for a local.
        scopes = [node for tree in self._trees.values() for top in tree.body for node in ast.walk(top)]
        self._taken = {*dir(builtins), *(name for scope in scopes for name in bound_names(scope))}

    def offer(self, symbol: Symbol) -> None:
        """Let other modules import it from the merged one, by its own name."""
        name, found = symbol[1], self._resolve(symbol)
        if not found or self._offered.setdefault(name, found) != found or name in dir(builtins):
            raise ValueError(f"{'.'.join(symbol)} cannot be offered: it is missing, or its name is taken")
        if name not in self._taken and found not in self._numbers:
            self._names.setdefault(found, name)
        self._taken.add(name)

    def redirect_imports(self, path: Path, text: str) -> str:
        """The text of a module that stays apart, importing from the merged module in place of its parts."""
        tree, lines = ast.parse(text), text.split("\n")
        for node in (node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)):
            targets = dict(self._targets(node, path.parent.parts))
            if any(module in self._trees for module, _ in targets.values()):
                imports = "; ".join(self._import(name, *target, tree) for name, target in targets.items())
                spanned = range(node.lineno - 1, node.end_lineno or 0)
                lines[spanned.start : spanned.stop] = [" " * node.col_offset + imports] + [""] * len(
                    spanned[1:]
                )
        return "\n".join(lines)

    def offered_names(self) -> set[str]:
        return {str(self._spell(symbol)) for symbol in self._offered.values()}

    def merge(self) -> list[tuple[str, ast.stmt]]:
        """Each module's statements, with its name, after those of the modules that it imports."""
        body = []
        for module in self._in_order(sorted(self._trees), set()):
            renamer = Renamer(module, self._resolve, self._spell, set(self._trees))
            body += [(module, new) for old in self._trees[module].body for new in _renamed(old, renamer)]
        spelt = {name: str(self._spell(symbol)) for name, symbol in self._offered.items()}
        aliases = [f"{name} = {merged}" for name, merged in spelt.items() if name != merged]
        imports = [
            f"from {module} import {member} as {name}" if member else f"import {module} as {name}"
            for (module, member), name in self._names.items()
            if module not in self._trees
        ]
        before, after = ([("", ast.parse(line).body[0]) for line in lines] for lines in (imports, aliases))
        return before + body + after

    def _import(self, name: str, module: str, member: str, user: ast.Module) -> str:
        if module not in self._trees:
            return f"from {module} import {member} as {name}"
        if member:
            self.offer((module, member))
            return f"from {_MERGED} import {member} as {name}"
        for node in ast.walk(user):
            if isinstance(node, ast.Attribute) and ast.unparse(node.value) == name:
                self.offer((module, node.attr))
        return f"import {_MERGED} as {name}"

    def _read_imports(self, module: str, package: tuple[str, ...]) -> None:
        """Imports of merged modules go, wherever they are. The others at the top are gathered."""
        tree = self._trees[module]
        for node in list(ast.walk(tree)):
            if not isinstance(node, ast.Import | ast.ImportFrom):
                continue
            targets = dict(self._targets(node, package))
            if node in tree.body or all(target[0] in self._trees for target in targets.values()):
                for name, target in targets.items():
                    if self._aliases.setdefault((module, name), target) != target:
                        raise ValueError(f"{module} cannot be linked: it imports two things as {name}")
                if node in tree.body:
                    self._needs[module] += [target[0] for target in targets.values()]
                node.names = []
            elif isinstance(node, ast.ImportFrom):
                node.module, node.level = sources.origin(node, package), 0

    def _targets(
        self, node: ast.Import | ast.ImportFrom, package: tuple[str, ...]
    ) -> Iterator[tuple[str, Symbol]]:
        """Each name that it binds, and to what. A module itself is the symbol with an empty name."""
        if isinstance(node, ast.Import):
            yield from ((alias.asname or alias.name, (alias.name, "")) for alias in node.names)
            return
        base = sources.origin(node, package)
        for alias in node.names:
            whole = f"{base}.{alias.name}"
            yield alias.asname or alias.name, (whole, "") if whole in self._trees else (base, alias.name)

    def _in_order(self, modules: list[str], seen: set[str]) -> Iterator[str]:
        for module in modules:
            if module in self._trees and module not in seen:
                seen.add(module)
                yield from self._in_order(self._needs[module], seen)
                yield module

    def _find_numbers(self) -> Iterator[tuple[Symbol, int]]:
        for module, tree in self._trees.items():
            names = (node for node in ast.walk(tree) if isinstance(node, ast.Name))
            stores = [node.id for node in names if isinstance(node.ctx, ast.Store)]
            for statement in tree.body:
                match statement:
                    case ast.Assign([ast.Name(name)], ast.Constant(int(value))) if stores.count(name) == 1:
                        yield (module, name), value

    def _resolve(self, symbol: Symbol) -> Symbol | None:
        """Where a module's global is defined; None for a built-in."""
        while symbol in self._aliases:
            symbol = self._aliases[symbol]
        module, name = symbol
        return symbol if module not in self._trees or not name or name in self._globals[module] else None

    def _spell(self, symbol: Symbol) -> str | int:
        if symbol in self._numbers:
            return self._numbers[symbol]
        if symbol not in self._names:
            name = symbol[1] or symbol[0]
            while name in self._taken:
                name += "_"
            self._taken.add(name)
            self._names[symbol] = name
        return self._names[symbol]


def _renamed(statement: ast.stmt, renamer: Renamer) -> list[ast.stmt]:
    """A definition whose name is taken is made under that name inside a class, and then taken out."""
    own = getattr(statement, "name", "")
    statement = renamer.visit(statement)
    if (
        not isinstance(statement, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef)
        or statement.name == own
    ):
        return [statement]
    merged, statement.name = statement.name, own
    wrapper, unwrapping = ast.parse(f"class {merged}: pass\n{merged} = {merged}.{own}").body
    cast(ast.ClassDef, wrapper).body = [statement]
    return [wrapper, unwrapping]
