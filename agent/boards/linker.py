"""Merging a bundle's modules into a few, without what nothing uses.

MicroPython spends more heap on a module's name, path and tables than most of ours spend on code, and
littlefs gives each file a block. Each kernel becomes one module, in which nothing but names has changed, and
still loads on first use. All the rest becomes `agent.device`, less its pages.
"""

import ast
import builtins
from collections.abc import Iterable, Iterator
from pathlib import Path

from .paging import PAGES, START_PAGES, choose_pages, page_out, warm_up
from .scopes import Renamer, Symbol, bound_names
from .shortening import shorten
from .shrinking import pool_constants, reachable
from .subset import check_module, reassigned

# What `agent.device` offers: to the application, to main.py, and to `pkenroll board flash`.
_EXPORTS = (
    ("agent.device.device", "Device"),
    ("agent.device.startup", "start"),
    ("agent.device.startup", "main"),
    ("agent.device.store", "read_map"),
    ("firmware_shims.flash", "Record"),
)
_KERNELS = {"firmware_shims.mlkem": ("decapsulate", "keygen"), "firmware_shims.p256": ("keygen", "sign")}
_PROVISIONING = "agent.device.provisioning"  # stays a module, which only flashing loads
_UNCHANGED = (
    "agent/__init__.py",
    "firmware_shims/__init__.py",
    "firmware_shims/hmac.py",
    "firmware_shims/keccak_thumb.py",
    "firmware_shims/mlkem/keccak.py",
)


def link(texts: dict[Path, str]) -> dict[Path, str]:
    """From the sources that `sources.gather` gives to those that are compiled."""
    rest = {path: text for path, text in texts.items() if path.as_posix() not in _UNCHANGED}
    linked = {path: text for path, text in texts.items() if path not in rest}
    for kernel, functions in _KERNELS.items():
        folder = Path(*kernel.split("."))
        if own := {path: rest.pop(path) for path in list(rest) if path.parent == folder}:
            program = _Program(own, inline=False)
            offered = program.names_of((kernel, name) for name in functions)
            statements = reachable(program.merge(), set(offered.values()), [])
            shorten(statements, set(offered.values()))
            linked[folder / "__init__.py"] = _text(statements, offered)
    return linked | _link_device(_Program(rest, inline=True))


def _link_device(program: "_Program") -> dict[Path, str]:
    offered = program.names_of(_EXPORTS)
    aside = program.rename(_PROVISIONING)
    main = reachable(program.merge(without=_PROVISIONING), set(offered.values()), aside)
    own = program.names_of((_PROVISIONING, name) for name in ("attestation_key", "decode", "provision"))
    # Only a board that runs the flow is so short of heap that it loads pages as it works.
    runs_flow = "agent.core.acme.flow" in program.origins.values()
    homes = choose_pages(main, program.origins, set(offered.values()), PAGES if runs_flow else START_PAGES)
    main.sort(key=homes.__contains__)  # what stays comes first, and so shares its short names with members
    shorten(main + aside, {*offered.values(), *own.values()})
    main, pages = page_out(main + aside, homes | dict.fromkeys(aside, "provisioning"))
    texts = {"provisioning": _text(pages.pop("provisioning"), own)}
    texts |= {name: _text(pool_constants(page, is_page=True), {}) for name, page in pages.items()}
    texts["__init__"] = _text(pool_constants(main) + (warm_up(pages) if runs_flow else []), offered)
    return {Path("agent", "device", f"{name}.py"): text for name, text in texts.items()}


def _text(statements: list[ast.stmt], offered: dict[str, str]) -> str:
    for node in (node for statement in statements for node in ast.walk(statement)):
        # Python would put it in brackets, and then MicroPython builds a tuple, even in viper.
        if isinstance(node, ast.Assign) and isinstance(node.value, ast.Tuple) and len(node.value.elts) > 1:
            node.value = ast.Name(ast.unparse(node.value)[1:-1])
    lines = [ast.unparse(ast.fix_missing_locations(statement)) for statement in statements]
    return "\n".join([*lines, *(f"{a} = {b}" for a, b in offered.items() if a != b), ""])


class _Program:
    """Modules that are to share one namespace. With `inline`, named integers are written out."""

    def __init__(self, texts: dict[Path, str], inline: bool) -> None:
        names = {path: ".".join(path.with_suffix("").parts).removesuffix(".__init__") for path in texts}
        self._trees = {names[path]: ast.parse(text) for path, text in texts.items()}
        self.origins: dict[ast.stmt, str] = {}
        self._aliases: dict[Symbol, Symbol] = {}
        self._needs: dict[str, list[str]] = {}
        for path, module in names.items():
            check_module(module, self._trees[module])
            self._read_imports(module, path.parent.parts)
        for (module, _), (home, name) in self._aliases.items():
            if home in self._trees and name in reassigned(self._trees[home].body):
                raise ValueError(f"{module} cannot be linked: it imports {name}, which is assigned again")
        self._globals = {module: bound_names(tree) for module, tree in self._trees.items()}
        self._numbers = dict(self._find_numbers()) if inline else {}
        self._names: dict[Symbol, str] = {}
        # No merged name may be one that some function uses for a local.
        scopes = [node for tree in self._trees.values() for top in tree.body for node in ast.walk(top)]
        self._taken = {*dir(builtins), *(name for scope in scopes for name in bound_names(scope))}

    def names_of(self, symbols: Iterable[Symbol]) -> dict[str, str]:
        """From each one's own name to its merged name."""
        return {symbol[1]: self._name(symbol) for symbol in symbols}

    def rename(self, module: str) -> list[ast.stmt]:
        renamer = Renamer(module, self._resolve, self._spell, set(self._trees))
        statements = [renamer.visit(statement) for statement in self._trees[module].body]
        self.origins |= dict.fromkeys(statements, module)
        return statements

    def merge(self, without: str = "") -> list[ast.stmt]:
        """Each module's statements after those of the modules that it imports."""
        body = [s for module in self._in_order(sorted(self._trees), {without}) for s in self.rename(module)]
        imports = [
            f"from {module} import {member} as {name}" if member else f"import {module} as {name}"
            for (module, member), name in self._names.items()
            if module not in self._trees
        ]
        return ast.parse("\n".join(imports)).body + body

    def _read_imports(self, module: str, package: tuple[str, ...]) -> None:
        """Imports of merged modules go, wherever they are; the others at the top are gathered."""
        tree = self._trees[module]
        self._needs[module] = []
        for node in list(ast.walk(tree)):
            if not isinstance(node, ast.Import | ast.ImportFrom):
                continue
            targets = dict(self._targets(node, package))
            if node in tree.body or all(target[0] in self._trees for target in targets.values()):
                for name, target in targets.items():
                    if self._aliases.setdefault((module, name), target) != target:
                        raise ValueError(f"{module} imports two things as {name}")
                if node in tree.body:
                    self._needs[module] += [target[0] for target in targets.values()]
                node.names = []

    def _targets(
        self, node: ast.Import | ast.ImportFrom, package: tuple[str, ...]
    ) -> Iterator[tuple[str, Symbol]]:
        """Each name that it binds, and to what. A module itself is the symbol with an empty name."""
        if isinstance(node, ast.Import):
            yield from ((alias.asname or alias.name, (alias.name, "")) for alias in node.names)
            return
        parent = package[: len(package) + 1 - node.level] if node.level else ()
        node.module = base = ".".join([*parent, *filter(None, [node.module])])
        node.level = 0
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
            stores = [
                n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)
            ]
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
        return self._numbers[symbol] if symbol in self._numbers else self._name(symbol)

    def _name(self, symbol: Symbol) -> str:
        if symbol not in self._names:
            name = symbol[1] or symbol[0]
            while name in self._taken:
                name += "_"
            self._taken.add(name)
            self._names[symbol] = name
        return self._names[symbol]
