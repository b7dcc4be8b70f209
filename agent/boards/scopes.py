"""Python's scopes, as far as the linker needs them: finding a module's globals, and renaming those."""

import ast
from collections.abc import Callable, Iterator
from typing import TypeAlias

Symbol: TypeAlias = tuple[str, str]  # a module, and a name in it

_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)
_SCOPES = (*_DEFINITIONS, ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


def _own_nodes(scope: ast.AST) -> Iterator[ast.AST]:
    for child in ast.iter_child_nodes(scope):
        yield child
        if not isinstance(child, _SCOPES):
            yield from _own_nodes(child)


def bound_names(scope: ast.AST) -> frozenset[str]:
    """The names that are local to this node; none unless it is a module or opens a scope."""
    bound, declared = set(), set()
    for node in _own_nodes(scope) if isinstance(scope, (ast.Module, *_SCOPES)) else ():
        match node:
            case ast.Name(name, ast.Store() | ast.Del()) | ast.arg(name) | ast.ExceptHandler(name=str(name)):
                bound.add(name)
            case ast.FunctionDef(name) | ast.AsyncFunctionDef(name) | ast.ClassDef(name):
                bound.add(name)
            case ast.alias(name, other):
                bound.add(other or name.partition(".")[0])
            case ast.Global(names):
                declared.update(names)
    return frozenset(bound - declared)


class Renamer(ast.NodeTransformer):
    """Rewrites one module's statements for the merged module, and drops what MicroPython ignores.

    `resolve` follows a global to its definition, and `spell` gives that its merged name, or its value.
    """

    def __init__(
        self,
        module: str,
        resolve: Callable[[Symbol], Symbol | None],
        spell: Callable[[Symbol], str | int],
        merged: set[str],
    ) -> None:
        self._module = module
        self._resolve = resolve
        self._spell = spell
        self._merged = merged
        self._scopes: list[tuple[ast.AST, frozenset[str]]] = []

    def generic_visit(self, node: ast.AST) -> ast.AST:
        match node:
            case (
                ast.Import(names=[])
                | ast.ImportFrom(names=[])
                | ast.AnnAssign(value=None)
                | ast.Expr(ast.Constant())
            ):
                return ast.Pass()
            case ast.Assign([ast.Name(name)]) if isinstance(self._global(name), int):
                return ast.Pass()
            case ast.AnnAssign(target, _, ast.expr() as value):
                node = ast.Assign([target], value)
            case ast.alias(name, other) if not self._scopes:
                node.asname = str(self._global(other or name))
            case ast.Global(names):
                node.names = [str(self._global(name)) for name in names]
            case ast.Name(name):
                return _reference(self._global(name), node.ctx)
            case ast.Attribute(ast.Name(name), member) if found := self._member(name, member):
                return _reference(self._spell(found), node.ctx)
            case ast.JoinedStr():
                node = _as_format(node)
        return self._enter(node) if isinstance(node, _SCOPES) else super().generic_visit(node)

    def _enter(self, node: ast.AST) -> ast.AST:
        """Defaults, decorators and bases belong to the scope around."""
        outer = []
        if isinstance(node, _DEFINITIONS):
            node.name = str(self._global(node.name))
            outer += [node.decorator_list, getattr(node, "bases", [])]
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
            _drop_annotations(node)
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda):
            outer += [node.args.defaults, node.args.kw_defaults]
        renamed = [[item and self.visit(item) for item in items] for items in outer]
        for items in outer:
            items.clear()
        self._scopes.append((node, bound_names(node)))
        super().generic_visit(node)
        self._scopes.pop()
        for items, done in zip(outer, renamed, strict=True):
            items.extend(done)
        return node

    def _symbol(self, name: str) -> Symbol | None:
        # A class's names are visible in its own body only.
        enclosing = [scope for scope in self._scopes[:-1] if not isinstance(scope[0], ast.ClassDef)]
        is_local = any(name in names for _, names in [*enclosing, *self._scopes[-1:]])
        return None if is_local else self._resolve((self._module, name))

    def _global(self, name: str) -> str | int:
        symbol = self._symbol(name)
        if symbol and symbol[0] in self._merged and not symbol[1]:
            raise ValueError(f"{self._module} uses the module {name} as a value, so it cannot be linked")
        return self._spell(symbol) if symbol else name

    def _member(self, name: str, member: str) -> Symbol | None:
        symbol = self._symbol(name)
        is_merged_module = symbol and symbol[0] in self._merged and not symbol[1]
        return self._resolve((symbol[0], member)) if symbol and is_merged_module else None


def _drop_annotations(function: ast.FunctionDef | ast.AsyncFunctionDef) -> None:
    """They would keep alive what they name. Viper's say how to compile, and stay."""
    if not any(ast.unparse(each).startswith("micropython.") for each in function.decorator_list):
        function.returns = None
        for node in ast.walk(function.args):
            if isinstance(node, ast.arg):
                node.annotation = None


def _reference(spelling: str | int, context: ast.expr_context) -> ast.expr:
    return ast.Constant(spelling) if isinstance(spelling, int) else ast.Name(spelling, context)


def _as_format(text: ast.JoinedStr) -> ast.expr:
    """What MicroPython makes of an f-string. Python 3.12 would write one with quotes that it cannot read."""
    pattern, values = "", []
    for part in text.values:
        if isinstance(part, ast.FormattedValue):
            conversion = f"!{chr(part.conversion)}" if part.conversion > 0 else ""
            specification = (
                f":{ast.literal_eval(ast.unparse(part.format_spec)[1:])}" if part.format_spec else ""
            )
            pattern += "{" + conversion + specification + "}"
            values.append(part.value)
        else:
            pattern += str(ast.literal_eval(part)).replace("{", "{{").replace("}", "}}")
    return ast.Call(ast.Attribute(ast.Constant(pattern), "format", ast.Load()), values, [])
