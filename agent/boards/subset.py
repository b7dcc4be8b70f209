"""The Python whose meaning merging would change. Portable code that uses it stops the build."""

import ast
from collections.abc import Iterator

from .scopes import bound_names

_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef, ast.Assign, ast.AnnAssign)
_COMPREHENSIONS = (ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
_BY_NAME = frozenset({"globals", "vars", "eval", "exec", "__name__", "__file__"})


def check_module(module: str, tree: ast.Module) -> None:
    for node, problem in _problems(tree):
        raise ValueError(f"{module}, line {getattr(node, 'lineno', 0)}, cannot be linked: {problem}")


def reassigned(tree: ast.Module) -> set[str]:
    """The globals that functions assign."""
    return {name for node in ast.walk(tree) if isinstance(node, ast.Global) for name in node.names}


def _problems(tree: ast.Module) -> Iterator[tuple[ast.AST, str]]:
    defined = bound_names(ast.Module([each for each in tree.body if isinstance(each, _DEFINITIONS)], []))
    for node in ast.walk(tree):
        match node:
            case ast.Name(name) if name in _BY_NAME:
                yield node, f"{name} sees names, and they change"
            case ast.FormattedValue(format_spec=ast.JoinedStr([*parts])) if _read(*parts):
                yield node, "a format is computed"
            case ast.ImportFrom(names=names) if defined & {each.asname or each.name for each in names}:
                yield node, "an import hides a global"
            case ast.Assert():
                yield node, "assertions are compiled away"
        if isinstance(node, _COMPREHENSIONS) and bound_names(node) & _read(node.generators[0].iter):
            yield node, "a comprehension hides the name that it runs over"


def _read(*roots: ast.AST) -> set[str]:
    return {node.id for root in roots for node in ast.walk(root) if isinstance(node, ast.Name)}
