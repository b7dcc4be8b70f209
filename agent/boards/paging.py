"""Leaving in flash the functions that an enrollment needs for one step only.

Each group of them becomes a module that is imported for one call and then forgotten, so that its heap is
free again while ML-KEM and the CA's longest replies need it.
"""

import ast
from collections import Counter
from collections.abc import Iterable

from .scopes import bound_names
from .shortening import rename_globals
from .subset import reassigned

# page: what goes there. A module stands for its functions. Each import makes a class anew, so only
# short-lived classes that nothing catches or compares are named; of the others, single methods can go.
# A page that is reached again through code that stays is loaded twice, so a caller and such a callee are
# on different pages. The heap is fullest during the proof, so no page is loaded then.
START_PAGES = {
    "_holder": "identifiers local.LocalHolder.__init__",
    "_start": "device.Device.__init__ flash.Record.reserve standalone.Standalone.__init__",
}
PAGES = START_PAGES | {
    "_account": "account.Account._create account.Account.find account.Account.update jws.account_binding",
    "_agree": "flow._Flow._agree_on_order flow._Flow._authorizations flow._Flow._plan",
    "_answer": "challenges.Answers._prepare",
    "_attest": "local.LocalHolder.attest",
    "_begin": "local.LocalHolder.begin local.LocalHolder._staged_key board.BoardBackend.generate",
    "_cbor": "cbor cbor._Reader",
    "_chain": "certificate certificate.Certificate",
    "_clock": "clock.write timekeeping.BoardClock.raise_floor timekeeping.BoardClock.set",
    "_csr": "csr local.LocalHolder.csr",
    "_dialect": "negotiation",
    "_download": "download certificate.chain_from_pem",
    "_failure": "challenges.failure_of flow._Flow._why_not negotiation.unsupported session.Session._failure"
    " replies.Response.links replies._describe",
    "_finalize": "flow._Flow._finalize",
    "_http": "http http.Reply https.split_url",
    "_http01": "http01.Http01",
    "_install": "local.LocalHolder.install",
    "_jws": "jws",
    "_kind": "algorithms",
    "_ntp": "sntp standalone.Standalone._ask_ntp standalone.Standalone._wait_for_time",
    "_oid": "algorithms.Algorithm.__init__ der.oid",
    "_order": "order",
    "_packed": "packed packed.PackedAttester",
    "_place": "orders",
    "_plan": "checks challenges.Answers.plan challenges.Answers._plan_claim"
    " challenges.Answers._plan_delivery",
    "_pool": "board.BoardBackend._pool",
    "_schedule": "schedule renewal_info standalone.Standalone._decide",
    "_store": "flash.Record.write",
    "_times": "timestamps session.Session.retry_after",
    "_tls": "sockets.connect sockets._reach tls_stream.TlsStream._connect",
}

_FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef)
_CHANGING = ("add", "append", "clear", "extend", "insert", "pop", "remove", "setdefault", "update")
_LOADER = """
def _page(name):
    module = __import__("agent.device." + name, None, None, (name,))
    __import__("sys").modules.pop("agent.device." + name)
    globals().pop(name)
    return module
"""
# MicroPython keeps a page's names for good. Met first in mid-enrollment, they would split its largest gap.
_WARM_UP = """
for _name in {}.split():
    __import__("gc").collect()
    try:
        _page(_name)
    except Exception:  # the application must start all the same, and use tries again
        pass
"""


def choose_pages(
    statements: list[ast.stmt], origins: dict[ast.stmt, str], public: set[str], table: dict[str, str]
) -> dict[ast.stmt, str]:
    """The page of each statement that has one. A method with one is added to `statements`, as a function."""
    wanted = {name: page for page, names in table.items() for name in names.split()}
    pages: dict[ast.stmt, str] = {}
    members = Counter(name for s in statements if isinstance(s, ast.ClassDef) for name in bound_names(s))
    for statement in list(statements):
        if not isinstance(statement, (*_FUNCTIONS, ast.ClassDef)):
            continue
        module = origins[statement].rpartition(".")[2]
        name = f"{module}.{statement.name.rstrip('_')}"  # merging adds underscores to a name that is taken
        page = wanted.get(name) or (isinstance(statement, _FUNCTIONS) and wanted.get(module))
        if page:
            pages[statement] = page
        detached = {}
        for at, member in enumerate(statement.body if isinstance(statement, ast.ClassDef) else []):
            if isinstance(member, _FUNCTIONS) and f"{name}.{member.name}" in wanted:
                pages[member], detached[member.name] = wanted[f"{name}.{member.name}"], member
                statement.body[at] = _detach(member, f"_{statement.name}_{member.name}")
                statements.append(member)
        _call_directly(detached, members)
    _follow(statements, pages, public)
    return pages


def _follow(statements: list[ast.stmt], pages: dict[ast.stmt, str], public: set[str]) -> None:
    """A function or a literal that only one page uses goes with it."""
    uses = {statement: _used([statement]) for statement in statements}
    for statement in reversed(statements):
        is_literal = isinstance(statement, ast.Assign) and not _used([statement.value])
        names = bound_names(ast.Module([statement], []))
        if statement in pages or names & public or not (is_literal or isinstance(statement, _FUNCTIONS)):
            continue
        homes = {
            pages.get(other, "") for other in statements if other is not statement and uses[other] & names
        }
        if len(homes) == 1 and "" not in homes:
            pages[statement] = homes.pop()


def _used(roots: Iterable[ast.AST]) -> set[str]:
    return {node.id for root in roots for node in ast.walk(root) if isinstance(node, ast.Name)}


def _detach(method: ast.FunctionDef | ast.AsyncFunctionDef, name: str) -> ast.stmt:
    """Make the method a function of this name, and return a method that calls it."""
    arguments = method.args
    is_special = arguments.vararg or arguments.kwarg or arguments.kwonlyargs or method.decorator_list
    if is_special or "super()" in ast.unparse(ast.fix_missing_locations(method)):
        raise ValueError(f"{method.name} cannot be taken out of its class")
    call = f"return {name}({', '.join(argument.arg for argument in arguments.args)})"
    stub = ast.parse(f"def {method.name}({ast.unparse(arguments)}): {call}").body[0]
    method.name, arguments.defaults = name, []
    return stub


def _call_directly(methods: dict[str, ast.FunctionDef | ast.AsyncFunctionDef], members: Counter[str]) -> None:
    """Among one class's detached methods, so that a page does not load itself again through the class.

    Only if no other class has the name, which could override it, and the call leaves nothing to a default.
    """
    for node in (node for method in methods.values() for node in ast.walk(method)):
        match node:
            case ast.Call(ast.Attribute(ast.Name("self") as owner, name), given, []) if name in methods:
                if members[name] == 1 and len(given) + 1 == len(methods[name].args.args):
                    node.func, node.args = ast.Name(methods[name].name, ast.Load()), [owner, *given]


class _Redirector(ast.NodeTransformer):
    def __init__(self, homes: dict[str, tuple[str, str]]) -> None:
        self._homes = homes

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id not in self._homes:
            return node
        return ast.parse("_page({!r}).{}".format(*self._homes[node.id]), mode="eval").body


def page_out(
    statements: list[ast.stmt], pages: dict[ast.stmt, str]
) -> tuple[list[ast.stmt], dict[str, list[ast.stmt]]]:
    """What stays, and each page by its name. `pages` says where a statement goes, if it does not stay.

    No local may have a global's name.
    """
    _check(statements, list(pages))
    groups: dict[str, list[ast.stmt]] = {"": []}
    for statement in statements:
        groups.setdefault(pages.get(statement, ""), []).append(statement)
    own = {page: _page_names(group) if page else {} for page, group in groups.items()}
    homes = {name: (page, short) for page in own for name, short in own[page].items()}
    for page, group in groups.items():
        redirector = _Redirector({name: home for name, home in homes.items() if home[0] != page})
        group[:] = [redirector.visit(statement) for statement in group]
        rename_globals(group, own[page])
    resident = (ast.parse(_LOADER).body if homes else []) + groups.pop("")
    return resident, {page: _borrowing(resident, group) for page, group in groups.items()}


def _page_names(group: list[ast.stmt]) -> dict[str, str]:
    """All pages use the same private names: past about 600, MicroPython's table of names takes 7 KB more."""
    names = sorted(bound_names(ast.Module(group, [])))
    return {name: f"_p{i}" if name.startswith("_") else name for i, name in enumerate(names)}


def warm_up(pages: Iterable[str]) -> list[ast.stmt]:
    """Statements that load each page once, to follow what stays."""
    return ast.parse(_WARM_UP.format(repr(" ".join(pages)))).body


def _check(statements: list[ast.stmt], paged: list[ast.stmt]) -> None:
    """A page has copies of the globals, and makes its own classes and tables anew at each load."""
    nodes = [node for statement in statements for node in ast.walk(statement)]
    classes = {statement.name for statement in paged if isinstance(statement, ast.ClassDef)}
    tables = bound_names(ast.Module([each for each in paged if isinstance(each, ast.Assign)], []))
    called = {node.func for node in nodes if isinstance(node, ast.Call)}
    wrong = reassigned(statements) & _used(paged)
    for node in nodes:
        match node:
            case ast.Name(name) if name in classes and node not in called:
                wrong.add(name)
            case ast.Subscript(ast.Name(name), ctx=ast.Store() | ast.Del()) if name in tables:
                wrong.add(name)
            case ast.Attribute(ast.Name(name), method) if name in tables and method in _CHANGING:
                wrong.add(name)
    if wrong:
        raise ValueError(f"a page cannot use {min(wrong)}, which would not last from one call to the next")


def _borrowing(resident: list[ast.stmt], group: list[ast.stmt]) -> list[ast.stmt]:
    """The group, after an import of the resident names that it uses."""
    names = ", ".join(sorted(_used(group) & bound_names(ast.Module(resident, []))))
    return ast.parse(f"from . import {names}" if names else "").body + group
