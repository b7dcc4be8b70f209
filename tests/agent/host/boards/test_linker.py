import os
import textwrap
from pathlib import Path

import pytest
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, utils
from cryptography.hazmat.primitives.asymmetric.mlkem import MLKEM768PrivateKey

import board_configs
from agent.host.boards import Features, build, linker
from agent.host.boards.shrinking import pool_constants, reachable
from tests.support import cortex_m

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


def merged(modules):
    program = linker._Program({Path(name): textwrap.dedent(text) for name, text in modules.items()}, True)
    offered = program.names_of([("p.b", "main")])
    return linker._text(pool_constants(reachable(program.merge(), set(offered.values()), [])), offered)


def test_merged_modules_do_what_they_did_apart_and_lose_only_what_is_unused():
    text, namespace = merged(MODULES), {}
    exec(text, namespace)
    ticks = [(count, 2, "the helper of a, at length") for count in (1, 2)]
    assert namespace["main"]() == ([0, 2, 4], "{  5} 0, 2, 4", *ticks, 10, b"b's", ([10], 4))
    assert [word for word in ("unused", "forgotten", "LIMIT", "Unknown", "from .") if word in text] == []


def test_a_module_used_as_a_value_stops_the_build():
    with pytest.raises(ValueError, match="uses the module a as a value"):
        merged(MODULES | {"p/b.py": "from . import a\ndef main(): return getattr(a, 'tick')"})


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
