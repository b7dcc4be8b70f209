"""Making the merged module take less heap, without changing what it does."""

import ast
from collections.abc import Iterator

from .scopes import bound_names

_SHORT_TEXT = 10  # up to this length MicroPython keeps text in its table of names, which is cheap
# Methods that the firmware calls, and that the code therefore need not mention.
_PROTOCOLS = frozenset({"close", "ioctl", "read", "readinto", "send", "throw", "write"})


def reachable(statements: list[ast.stmt], wanted: set[str], users: list[ast.stmt]) -> list[ast.stmt]:
    """Those that define what is wanted or what that uses, less the class members that nothing mentions.

    A wanted class keeps every member. `users` are statements elsewhere, whose needs count too.
    """
    defines = {statement: _defined(statement) for statement in statements}
    members = {
        member: (owner, _defined(member))
        for owner in statements
        if isinstance(owner, ast.ClassDef) and owner.name not in wanted
        for member in owner.body
    }
    kept: set[ast.stmt] = set()
    names, attributes = set(wanted), set(_PROTOCOLS)
    while True:
        more = users + [s for s in statements if not defines[s] or defines[s] & names]
        more += [
            m for m, (owner, own) in members.items() if owner in kept and _is_used(own, names | attributes)
        ]
        if kept.issuperset(more):
            break
        for node in (node for statement in set(more) - kept for node in _walk(statement, set(members))):
            match node:
                case ast.Name(name):
                    names.add(name)
                case ast.Attribute(attr=name) | ast.Constant(str(name)):
                    attributes.add(name)
        kept.update(more)
    for owner in {owner for owner, _ in members.values()}:
        owner.body = [member for member in owner.body if member in kept] or [ast.Pass()]
    return [
        statement for statement in statements if statement in kept and not isinstance(statement, ast.Pass)
    ]


def _defined(statement: ast.stmt) -> frozenset[str]:
    return bound_names(ast.Module([statement], []))


def _is_used(defined: frozenset[str], mentioned: set[str]) -> bool:
    return not defined or any(name in mentioned or name.startswith("__") for name in defined)


def _walk(node: ast.AST, skipped: set[ast.stmt]) -> Iterator[ast.AST]:
    yield node
    for child in ast.iter_child_nodes(node):
        if child not in skipped:
            yield from _walk(child, skipped)


class _Pooler(ast.NodeTransformer):
    def __init__(self, short: int) -> None:
        self._short = short
        self.texts, self.data = "", b""

    def visit_Constant(self, node: ast.Constant) -> ast.expr:
        value = node.value
        if isinstance(value, str) and len(value) > self._short and value.isascii():
            self.texts += "" if value in self.texts else value
            pool, start = "_TEXTS", self.texts.index(value)
        elif isinstance(value, bytes) and value:
            self.data += b"" if value in self.data else value
            pool, start = "_BYTES", self.data.index(value)
        else:
            return node
        return ast.parse(f"{pool}[{start}:{start + len(value)}]", mode="eval").body


def pool_constants(statements: list[ast.stmt], is_page: bool = False) -> list[ast.stmt]:
    """The text and bytes in functions become slices of two constants, and stop taking two blocks each.

    A page's short text goes too: in the table of names it would outlast the page.
    """
    pooler = _Pooler(0 if is_page else _SHORT_TEXT)
    bodies = [member for s in statements for member in (s.body if isinstance(s, ast.ClassDef) else [s])]
    for function in bodies:
        if isinstance(function, ast.FunctionDef | ast.AsyncFunctionDef):
            function.body = [pooler.visit(statement) for statement in function.body]
    return ast.parse(f"_TEXTS = {pooler.texts!r}\n_BYTES = {pooler.data!r}").body + statements
