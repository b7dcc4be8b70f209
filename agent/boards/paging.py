"""Leaving in flash the functions that a standalone board needs for one step of an enrollment.

TLS takes 35 KB of a Pico W's heap, and all the code beside it would leave the application too little. So the
functions of these modules become pages: modules that are imported for one call and then forgotten. Classes
and variables stay, because each import would make them anew.
"""

import ast
from collections.abc import Iterable

from .scopes import bound_names
from .subset import reassigned

PAGED = (
    "agent.core.acme.checks",
    "agent.core.acme.download",
    "agent.core.acme.jws",
    "agent.core.acme.negotiation",
    "agent.core.acme.orders",
    "agent.core.acme.renewal_info",
    "agent.core.acme.schedule",
    "agent.core.holder.certificate",
    "agent.core.holder.csr",
    "agent.core.holder.order",
    "agent.core.identifiers",
    "agent.core.timestamps",
    "firmware_shims.net.sntp",
    "firmware_shims.net.sockets",
)

_LOADER = """
def _page(name):
    module = __import__("agent.device." + name, None, None, (name,))
    __import__("sys").modules.pop("agent.device." + name)
    globals().pop(name)
    return module
"""
# MicroPython keeps a page's names for good. Met first in mid-enrollment, they would split its largest gap.
_WARM_UP = """
for _name in {}:
    __import__("gc").collect()
    try:
        _page(_name)
    except Exception:  # the application must start all the same, and use tries again
        pass
"""


class _Redirector(ast.NodeTransformer):
    def __init__(self, homes: dict[str, str]) -> None:
        self._homes = homes

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id not in self._homes:
            return node
        return ast.parse(f"_page({self._homes[node.id]!r}).{node.id}", mode="eval").body


def page_out(statements: list[tuple[str, ast.stmt]], offered: set[str]) -> dict[str, list[ast.stmt]]:
    """From the merged statements, each with its source module, to `__init__` and the pages, by name.

    No local may have a global's name.
    """
    changing = reassigned(ast.Module([statement for _, statement in statements], []))
    groups: dict[str, list[ast.stmt]] = {"__init__": []}
    homes: dict[str, str] = {}
    for module, statement in statements:
        page = "__init__"
        if (
            module in PAGED
            and isinstance(statement, ast.FunctionDef | ast.AsyncFunctionDef)
            and statement.name not in offered
            and not _used([statement]) & changing
        ):
            page = homes[statement.name] = module.rpartition(".")[2] + "_page"
        groups.setdefault(page, []).append(statement)
    for page, group in groups.items():
        redirector = _Redirector({name: home for name, home in homes.items() if home != page})
        group[:] = [redirector.visit(statement) for statement in group]
    resident = groups.pop("__init__")
    resident[:0] = ast.parse(_LOADER).body
    available = bound_names(ast.Module(resident, []))
    for group in groups.values():
        if borrowed := sorted(_used(group) & available):
            group[:0] = ast.parse(f"from . import {', '.join(borrowed)}").body
    return groups | {"__init__": resident + ast.parse(_WARM_UP.format(tuple(groups))).body}


def _used(roots: Iterable[ast.AST]) -> set[str]:
    return {node.id for root in roots for node in ast.walk(root) if isinstance(node, ast.Name)}
