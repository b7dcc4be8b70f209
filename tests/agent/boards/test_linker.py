import ast
import builtins
import os
import re
import shutil
import subprocess
import symtable
import textwrap
from pathlib import Path

import pytest
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, utils
from cryptography.hazmat.primitives.asymmetric.mlkem import MLKEM768PrivateKey

import board_configs
from agent.boards import Features, build, linker, sources
from agent.boards.bundle import PARTS, modules
from agent.boards.paging import PAGES, choose_pages, page_out
from agent.boards.scopes import bound_names
from agent.boards.shortening import shorten
from agent.boards.shrinking import pool_constants, reachable
from tests.support import cortex_m
from tests.support.boards import bundle, micropython, run_script

MODULES = {
    "p/__init__.py": "from .a import twice",
    "p/a.py": """
        from math import floor
        LIMIT = 3
        count = 0
        def _helper(): return "the helper of a, at length"
        def twice(value, times=LIMIT - 1): return value * times
        def unused(): return missing
        def tick():
            global count
            count += 1
            return count, floor(2.5), _helper()
    """,
    "p/b.py": '''
        from . import a, twice as double
        count = [10]
        def _helper(): return b"b's"
        class Box:
            """Its `count` is its own."""
            count = a.LIMIT
            later = count + 1
            def read_both(self) -> "Unknown": return count, self.later
            def forgotten(self): return missing
        def main(tick: int = 5):
            from .a import LIMIT
            twice = [double(_helper) for _helper in range(LIMIT)]
            text = f"{{{tick!r:>3}}} {', '.join(map(str, twice))}"
            return twice, text, a.tick(), a.tick(), a.twice(tick), _helper(), Box().read_both()
    ''',
}


def merged(texts):
    program = linker._Program({Path(name): textwrap.dedent(text) for name, text in texts.items()}, True)
    offered = program.names_of([("p.b", "main")])
    return linker._text(pool_constants(reachable(program.merge(), set(offered.values()), [])), offered)


def test_merged_modules_do_what_they_did_apart_and_lose_only_what_is_unused():
    text, namespace = merged(MODULES), {}
    exec(text, namespace)
    ticks = [(count, 2, "the helper of a, at length") for count in (1, 2)]
    assert namespace["main"]() == ([0, 2, 4], "{  5} 0, 2, 4", *ticks, 10, b"b's", ([10], 4))
    assert [word for word in ("unused", "forgotten", "LIMIT", "Unknown", "from .") if word in text] == []


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("from . import a\ndef main(): return getattr(a, 'tick')", "uses the module a as a value"),
        ("from .a import count\ndef main(): return count", "imports count, which is assigned again"),
        ("def tick(): pass\ndef main():\n from .a import tick\n return tick", "an import hides a global"),
        ("rows = [1]\ndef main(): return [rows for rows in rows]", "a comprehension hides"),
        ("def main(): return (lambda len: len)(len('ab'))", "len is an inner function's parameter"),
        ("def main(width=3): return f'{1:{width}}'", "a format is computed"),
        ("def f(size): pass\ndef main(): return f(**{'size': 1})", "cannot be computed"),
        ("limit = 1\ndef main(): return globals()['limit']", "globals sees names"),
        ("def main(): assert False", "compiled away"),
    ],
)
def test_what_linking_would_change_stops_the_build(text, complaint):
    with pytest.raises(ValueError, match=complaint):
        merged(MODULES | {"p/b.py": text})


@pytest.mark.parametrize(
    "text",
    [
        "class kept: pass\ndef paged(): return kept()\ndef stays(value): return isinstance(value, kept)",
        "kept = {}\ndef paged(): kept[1] = 2\nstays = 0",
        "kept = []\ndef paged(): kept.append(1)\nstays = 0",
        "pass\ndef paged(): return kept\ndef stays():\n global kept\n kept = 1",
    ],
)
def test_a_page_that_would_forget_something_stops_the_build(text):
    statements = ast.parse(text).body
    with pytest.raises(ValueError, match="a page cannot use kept"):
        page_out(statements, dict.fromkeys(statements[:2], "_page"))


def test_the_linked_kernels_are_right_on_cortex_m_and_still_take_constant_time(monkeypatch):
    def install(folder, *_):
        for name, content in build(
            board_configs.load("pico"), Features("ml-kem-768", attest=True)
        ).files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)

    monkeypatch.setattr(cortex_m, "install", install)
    seed = os.urandom(64)
    public = MLKEM768PrivateKey.from_seed_bytes(seed).public_key()
    secret, ciphertext = public.encapsulate()
    script = """
        from firmware_shims import mlkem, p256
        seed, ciphertext = data
        ek, dk = mlkem.keygen(768, seed)
        point, private = p256.keygen(seed)
        report((ek, bytes(mlkem.decapsulate(768, dk, ciphertext)), point, p256.sign(private, seed[:32])))
        report(count(mlkem.decapsulate, 768, dk, ciphertext)[0])
    """
    (ek, shared, point, raw), valid = cortex_m.run(script, data=(seed, ciphertext))
    _, invalid = cortex_m.run(script, data=(seed, bytes(1088)))
    assert (ek, shared) == (public.public_bytes_raw(), secret)
    signature = utils.encode_dss_signature(int.from_bytes(raw[:32]), int.from_bytes(raw[32:]))
    key = ec.EllipticCurvePublicKey.from_encoded_point(ec.SECP256R1(), point)
    key.verify(signature, seed[:32], ec.ECDSA(utils.Prehashed(hashes.SHA256())))
    assert valid == invalid < 4_200_000


def test_short_names_change_nothing_that_can_be_seen():
    text = textwrap.dedent("""
        import math
        _a = 2
        limit = 5
        class Meter:
            _scale = limit
            _double = _scale * 2
            def __init__(self, first, *, second=limit): self._total = first + second
            def _add(self, amount=_scale, extra=limit): return lambda n: self._total + amount + extra + n
            def _named(self): return 1
        def count_up(step):
            global limit
            limit += step
            return [step * _a for step in range(limit)]
        def main(argument):
            meter = Meter(argument, second=1)
            return meter._add()(100), meter._double, getattr(meter, "_named")(), count_up(1), math.e
    """)
    statements, before, after = ast.parse(text).body, {}, {}
    shorten(statements, {"main"})
    short = ast.unparse(ast.Module(statements, []))
    exec(text, before)
    exec(short, after)
    assert after["main"](argument=7) == before["main"](argument=7)
    assert [
        word for word in ("Meter", "limit", "_total", "_scale", "amount", "count_up") if word in short
    ] == []


def test_everything_that_is_to_be_paged_exists():
    """A name that has gone stale would only show as a bundle that needs more heap."""
    known = set()
    for path, text in sources.gather(modules(board_configs.load("esp32"), frozenset(PARTS))).items():
        module = path.parent.name if path.stem == "__init__" else path.stem
        known.add(module)
        for outer in ast.parse(text).body:
            name = f"{module}.{getattr(outer, 'name', '')}"
            known |= {name, *(f"{name}.{getattr(inner, 'name', '')}" for inner in getattr(outer, "body", []))}
    assert {name for names in PAGES.values() for name in names.split()} - known == set()


def test_every_page_loads_and_is_forgotten_again(tmp_path):
    built = bundle(link="https", attest=True, more=("ec", "http-01", "ntp"))
    script = """
        import sys
        import agent.device
        for name in data:
            agent.device._page(name)
        report(sorted(name for name in sys.modules if name.startswith("agent.device")))
        report([name for name in data if name in dir(agent.device)])
    """
    assert run_script(tmp_path, built, script, list(PAGES)) == [["agent.device"], []]


def test_a_standalone_bundle_leaves_room_for_names_and_its_pages_add_none_later(tmp_path):
    """MicroPython's table of names grows by 7 KB in one piece at 620, and never shrinks."""
    script = f"""if 1:
        import agent.device, firmware_shims.mlkem, firmware_shims.p256, micropython
        micropython.qstr_info()
        for page in {" ".join(PAGES)!r}.split():
            agent.device._page(page)
        micropython.qstr_info()
    """
    built = bundle(link="https", attest=True, more=("ec", "http-01", "ntp"))
    printed = subprocess.check_output(micropython(built, "-c", script), cwd=tmp_path, text=True)
    before, after = map(int, re.findall(r"n_qstr=(\d+)", printed))
    assert before == after < 560


def test_a_damaged_page_does_not_stop_the_application_from_starting(tmp_path):
    built = shutil.copytree(bundle(link="https"), tmp_path / "built")
    (built / "lib/agent/device/_plan.mpy").write_bytes(b"damaged")
    assert run_script(tmp_path, built, "from agent.device import start\nreport(callable(start))") == [True]


def test_paged_methods_call_each_other_directly_unless_that_would_change_something():
    text = textwrap.dedent("""
        class Base:
            def outer(self): return self.plain(1), self.defaulted(), self.overridden()
            def plain(self, number): return number
            def defaulted(self, number=2): return number
            def overridden(self): return 0
        class Derived(Base):
            def overridden(self): return 3
    """)
    statements, namespace = ast.parse(text).body, {}
    table = {"_one": "m.Base.outer m.Base.plain m.Base.defaulted m.Base.overridden"}
    choose_pages(statements, dict.fromkeys(statements, "m"), set(), table)
    changed = linker._text(statements, {})
    exec(changed, namespace)
    assert namespace["Derived"]().outer() == (1, 2, 3)
    assert "(_Base_plain(self, 1), self.defaulted(), self.overridden())" in changed


def pooled_text(tree):
    return "".join(each.value.value for each in tree.body if ast.unparse(each).startswith("_TEXTS ="))


def globals_used(scope):
    """By Python's own analysis, which owes nothing to the linker's."""
    own = {symbol.get_name() for symbol in scope.get_symbols() if symbol.is_global()}
    return own.union(*map(globals_used, scope.get_children()))


@pytest.mark.parametrize("link", ["serial", "tcp", "https"])
def test_no_linked_module_uses_a_name_that_it_lacks(link):
    """Error paths are linked too, and few of them run in a test on MicroPython."""
    board = board_configs.load("esp32")
    parts = Features(
        "ml-kem-768", link, True, frozenset({"ec", "http-01", "ntp"} if link == "https" else ())
    ).parts(board)
    trees = {
        path: ast.parse(text) for path, text in linker.link(sources.gather(modules(board, parts))).items()
    }
    for path, tree in trees.items():
        if path.parent.name != "device":
            continue
        scope = symtable.symtable(ast.unparse(tree), str(path), "exec")
        defined = {symbol.get_name() for symbol in scope.get_symbols() if symbol.is_local()}
        assert globals_used(scope) - defined - {*dir(builtins), "__class__"} == set(), path
        for node in ast.walk(tree):
            match node:
                case ast.Attribute(ast.Call(ast.Name("_page"), [page]), name):
                    stem = eval(ast.unparse(page), {"_TEXTS": pooled_text(tree)})
                    assert name in bound_names(trees[path.with_stem(stem)]), (path, name)
