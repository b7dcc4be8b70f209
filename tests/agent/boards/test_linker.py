import ast
import builtins
import shutil
import symtable
import textwrap
from pathlib import Path

import pytest

import board_configs
from agent.boards import Features, linker, sources
from agent.boards.bundle import modules
from agent.boards.paging import PAGED, page_out
from agent.boards.pooling import pool_texts
from tests.support.boards import bundle, run_script

MODULES = {
    "p/__init__.py": "from .a import twice",
    "p/a.py": """
        from math import floor
        LIMIT = 3
        count = 0
        class Failure(Exception): pass
        def _helper(): return "the helper of a, at length"
        def twice(value, times=LIMIT - 1): return value * times
        def tick():
            global count
            count += 1
            return count, floor(2.5), _helper()
    """,
    "p/b.py": '''
        from . import a, twice as double
        count = [10]
        class Failure(a.Failure):
            def __init__(self): super().__init__("of b")
        def _helper(): return b"b's"
        def tick(): raise Failure
        class Box:
            """Its `count` is its own."""
            count = a.LIMIT
            later = count + 1
            def read_both(self) -> "Unknown": return count, self.later
        def main(tick: int = 5):
            from .a import LIMIT
            twice = [double(_helper) for _helper in range(LIMIT)]
            text = f"{{{tick!r:>3}}} {', '.join(map(str, twice))}"
            return twice, text, a.tick(), a.tick(), a.twice(tick), _helper(), Box().read_both()
    ''',
}


def merged(texts, *offered):
    program = linker.Program({Path(name): textwrap.dedent(text) for name, text in texts.items()})
    for name in offered:
        program.offer(("p.b", name))
    return linker.text_of([statement for _, statement in program.merge()])


def test_merged_modules_do_what_they_did_apart():
    text, namespace = merged(MODULES, "main"), {}
    exec(text, namespace)
    ticks = [(count, 2, "the helper of a, at length") for count in (1, 2)]
    assert namespace["main"]() == ([0, 2, 4], "{  5} 0, 2, 4", *ticks, 10, b"b's", ([10], 4))
    assert [word for word in ("LIMIT", "Unknown", "from .") if word in text] == []


def test_a_function_and_a_class_whose_names_are_taken_keep_them_in_a_traceback(tmp_path):
    (tmp_path / "merged.py").write_text(merged(MODULES, "tick"))
    script = """
        import io, sys, merged
        try:
            merged.tick()
        except Exception as error:
            text = io.StringIO()
            sys.print_exception(error, text)
            report(text.getvalue())
    """
    assert run_script(tmp_path, bundle(), script)[0].endswith(" in tick\nFailure: of b\n")


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("from . import a\ndef main(): return getattr(a, 'tick')", "uses the module a as a value"),
        ("from .a import count\ndef main(): return count", "imports count, which is assigned again"),
        ("def tick(): pass\ndef main():\n from .a import tick\n return tick", "an import hides a global"),
        ("rows = [1]\ndef main(): return [rows for rows in rows]", "a comprehension hides"),
        ("def main(width=3): return f'{1:{width}}'", "a format is computed"),
        ("limit = 1\ndef main(): return globals()['limit']", "globals sees names"),
        ("def main(): assert False", "compiled away"),
        ("other = 1", "p.b.main cannot be offered"),
    ],
)
def test_what_linking_would_change_stops_the_build(text, complaint):
    with pytest.raises(ValueError, match=complaint):
        merged(MODULES | {"p/b.py": text}, "main")


def globals_used(scope):
    """By Python's own analysis, which owes nothing to the linker's."""
    own = {symbol.get_name() for symbol in scope.get_symbols() if symbol.is_global()}
    return own.union(*map(globals_used, scope.get_children()))


@pytest.mark.parametrize("link", ["serial", "tcp", "https"])
def test_no_linked_module_uses_a_name_that_it_lacks(link):
    """Error paths are linked too, and few of them run in a test on MicroPython."""
    board, more = board_configs.load("esp32"), frozenset({"http-01", "ntp"} if link == "https" else ())
    parts = Features(("p256", "ml-kem-768"), link, True, more).parts(board)
    texts = linker.link(sources.gather(modules(board, parts)))
    own = {path.stem: text for path, text in texts.items() if path.parent.name == "device"}
    scopes = {name: symtable.symtable(text, name, "exec") for name, text in own.items()}
    defined = {
        name: {symbol.get_name() for symbol in scope.get_symbols() if symbol.is_local()}
        for name, scope in scopes.items()
    }
    for name, text in own.items():
        assert globals_used(scopes[name]) - defined[name] - {*dir(builtins), "__class__"} == set(), name
        for node in ast.walk(ast.parse(text)):
            match node:
                case ast.ImportFrom("agent.device" | None, names):
                    assert {alias.name for alias in names} <= defined["__init__"], name
                case ast.Attribute(ast.Call(ast.Name("_page"), [page]), function):
                    stem = eval(ast.unparse(page), {"_TEXTS": pool_of(text)})
                    assert function in defined[stem], name


def pool_of(text):
    first = ast.parse(text).body[0]
    return first.value.value if isinstance(first, ast.Assign) else ""


def test_every_paged_module_exists_and_its_page_is_forgotten_after_use(tmp_path):
    script = """
        import sys, agent.device
        for name in data:
            agent.device._page(name)
        report([name for name in data if name in dir(agent.device) or "agent.device." + name in sys.modules])
    """
    pages = [module.rpartition(".")[2] + "_page" for module in PAGED]
    assert run_script(tmp_path, bundle("p256", "https", more=("ntp",)), script, pages) == [[]]


def test_a_damaged_page_does_not_stop_the_application_from_starting(tmp_path):
    built = shutil.copytree(bundle("p256", "https", more=("ntp",)), tmp_path / "built")
    (built / "lib/agent/device/checks_page.mpy").write_bytes(b"damaged")
    assert run_script(tmp_path, built, "from agent.device import start\nreport(callable(start))") == [True]


def test_a_function_that_uses_a_changing_global_is_not_paged():
    text = "seen = 0\ndef note():\n global seen\n seen += 1\ndef read(): return seen\ndef pure(): return 1"
    groups = page_out([(PAGED[0], statement) for statement in ast.parse(text).body], set())
    assert [statement.name for statement in groups["checks_page"]] == ["pure"]


def test_pooled_texts_read_as_they_did_and_a_handler_of_memory_errors_keeps_its_own():
    text = """
        def greet(name, ending="a default that is long"):
            try:
                return "où est le café, " + name + "le café, s'il vous plaît", ending
            except MemoryError:
                return "there is no memory left"
    """
    pooled, before, after = linker.text_of(pool_texts(ast.parse(textwrap.dedent(text)).body)), {}, {}
    exec(textwrap.dedent(text), before)
    exec(pooled, after)
    assert after["greet"]("Ada") == before["greet"]("Ada")
    assert "return 'there is no memory left'" in pooled
    assert pooled.count("_TEXTS[") == 2


def test_an_application_catches_errors_by_the_names_that_a_host_has(tmp_path):
    script = """
        from agent.core.errors import ConfigError, EnrollError
        from agent.device import Device
        from hsm import DecryptionError, HsmError
        try:
            Device("nowhere")
        except ConfigError as error:
            report((isinstance(error, EnrollError), issubclass(DecryptionError, HsmError)))
    """
    assert run_script(tmp_path, bundle(), script) == [(True, True)]


def test_the_modules_that_stay_apart_load_beside_the_merged_one(tmp_path):
    built = bundle(("p256", "ml-kem-768"), "https")
    names = [".".join(path.relative_to(built / "lib").with_suffix("").parts) for path in built.rglob("*.mpy")]
    script = "for name in data:\n __import__(name)\nreport(len(data))"
    assert run_script(tmp_path, built, script, [name.removesuffix(".__init__") for name in names]) == [
        len(names)
    ]
