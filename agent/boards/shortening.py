"""Giving private names short ones that recur, because MicroPython keeps each different name in RAM."""

import ast
from collections.abc import Iterable, Iterator
from itertools import count, product
from string import ascii_letters

from .scopes import bound_names

_FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef)


def shorten(statements: list[ast.stmt], public: set[str]) -> None:
    """Rename globals, members that begin with one underscore, and parameters that are only positional.

    What is in `public` keeps its name and those of its parameters. No local may have a global's name.
    The first statements get the names that members get too.
    """
    nodes = [node for statement in statements for node in ast.walk(statement)]
    classes = [statement for statement in statements if isinstance(statement, ast.ClassDef)]
    fixed = {node.arg for node in nodes if isinstance(node, ast.keyword)} | {"self"}
    for statement in statements:
        is_public = getattr(statement, "name", None) in public
        for function in statement.body if isinstance(statement, ast.ClassDef) else [statement]:
            if isinstance(function, _FUNCTIONS) and not is_public:
                own = sorted({node.arg for node in ast.walk(function) if isinstance(node, ast.arg)} - fixed)
                _rename(function.body + [function.args], {name: f"_{i}" for i, name in enumerate(own)})

    used = {node.id for node in nodes if isinstance(node, ast.Name)}
    imported = {node.asname or node.name for node in nodes if isinstance(node, ast.alias)}
    defined = [
        name for s in statements for name in sorted(bound_names(ast.Module([s], [])) - public - imported)
    ]
    shared = _assign(dict.fromkeys(defined), used)
    # A class's body sees both its members and the globals, so there the two must differ.
    members = _assign(sorted(_private_members(nodes, classes)), used | _seen_by_classes(classes, shared))
    rename_globals(statements, shared)
    for member in (member for owner in classes for member in owner.body):
        _rename_definition(member, members)
        _rename(_outside_of_body(member), members)
    for node in nodes:
        if isinstance(node, ast.Attribute):
            node.attr = members.get(node.attr, node.attr)


def rename_globals(statements: list[ast.stmt], names: dict[str, str]) -> None:
    _rename(statements, names)
    for statement in statements:
        _rename_definition(statement, names)


def _assign(names: Iterable[str], taken: set[str]) -> dict[str, str]:
    short = ("_" + "".join(letters) for size in count(1) for letters in product(ascii_letters, repeat=size))
    return dict(zip(names, (name for name in short if name not in taken), strict=False))


def _private_members(nodes: list[ast.AST], classes: list[ast.ClassDef]) -> set[str]:
    defined = {name for owner in classes for name in bound_names(owner)}
    defined |= {n.attr for n in nodes if isinstance(n, ast.Attribute) and isinstance(n.ctx, ast.Store)}
    spelt_out = {node.value for node in nodes if isinstance(node, ast.Constant)}  # as for getattr
    return {name for name in defined - spelt_out if name.startswith("_") and not name.startswith("__")}


def _outside_of_body(member: ast.stmt) -> list[ast.AST]:
    """What is evaluated in the class's own scope."""
    if isinstance(member, _FUNCTIONS):
        return [*member.decorator_list, *member.args.defaults, *filter(None, member.args.kw_defaults)]
    return [member]


def _walk(roots: Iterable[ast.AST]) -> Iterator[ast.AST]:
    return (node for root in roots for node in ast.walk(root))


def _seen_by_classes(classes: list[ast.ClassDef], shared: dict[str, str]) -> set[str]:
    nodes = _walk(root for owner in classes for member in owner.body for root in _outside_of_body(member))
    return {shared[node.id] for node in nodes if isinstance(node, ast.Name) and node.id in shared}


def _rename_definition(statement: ast.stmt, names: dict[str, str]) -> None:
    if isinstance(statement, (*_FUNCTIONS, ast.ClassDef)):
        statement.name = names.get(statement.name, statement.name)


def _rename(roots: Iterable[ast.AST], names: dict[str, str]) -> None:
    for node in _walk(roots):
        match node:
            case ast.Name(name):
                node.id = names.get(name, name)
            case ast.arg(name):
                node.arg = names.get(name, name)
            case ast.Global(declared) | ast.Nonlocal(declared):
                node.names = [names.get(name, name) for name in declared]
