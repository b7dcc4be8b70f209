"""The Python that linking would change the meaning of. Portable code that uses it stops the build."""

import ast
from collections.abc import Iterator

from .scopes import bound_names

_FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda)
_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef, ast.Assign, ast.AnnAssign)
_COMPREHENSIONS = (ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
_BY_NAME = frozenset({"globals", "locals", "vars", "eval", "exec", "__name__", "__file__"})


def check_module(module: str, tree: ast.Module) -> None:
    for node, problem in _problems(tree):
        raise ValueError(f"{module}, line {getattr(node, 'lineno', 0)}, cannot be linked: {problem}")


def reassigned(roots: list[ast.stmt]) -> set[str]:
    """The globals that functions assign."""
    nodes = (node for root in roots for node in ast.walk(root))
    return {name for node in nodes if isinstance(node, ast.Global) for name in node.names}


def _problems(tree: ast.Module) -> Iterator[tuple[ast.AST, str]]:
    defined = bound_names(ast.Module([each for each in tree.body if isinstance(each, _DEFINITIONS)], []))
    for node in ast.walk(tree):
        match node:
            case ast.Name(name) if name in _BY_NAME:
                yield node, f"{name} sees names, and they change"
            case ast.keyword(None, value) if not isinstance(value, ast.Name):
                yield node, "parameters are renamed, so their names cannot be computed"
            case ast.FormattedValue(format_spec=ast.JoinedStr([*parts])) if _read(*parts):
                yield node, "a format is computed"
            case ast.ImportFrom(names=names) if defined & {each.asname or each.name for each in names}:
                yield node, "an import hides a global"
            case ast.Assert():
                yield node, "assertions are compiled away"
        if isinstance(node, _COMPREHENSIONS) and bound_names(node) & _read(node.generators[0].iter):
            yield node, "a comprehension hides the name that it runs over"
        if isinstance(node, _FUNCTIONS) and (hidden := _inner_parameters(node) & _read_outside(node)):
            yield node, f"{min(hidden)} is an inner function's parameter, and something else"


def _read(*roots: ast.AST) -> set[str]:
    return {node.id for root in roots for node in ast.walk(root) if isinstance(node, ast.Name)}


def _inner_parameters(function: ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda) -> set[str]:
    return {node.arg for node in ast.walk(function) if isinstance(node, ast.arg)} - bound_names(function)


def _read_outside(node: ast.AST) -> set[str]:
    """The names under this node that no inner function has as its own."""
    found = set()
    for child in ast.iter_child_nodes(node):
        names = {child.id} if isinstance(child, ast.Name) else _read_outside(child)
        found |= names - bound_names(child) if isinstance(child, _FUNCTIONS) else names
    return found
