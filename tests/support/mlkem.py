"""Run a script with the ML-KEM kernel, on each runtime and in each of its forms."""

from textwrap import dedent

from kyber_py.ml_kem import ML_KEM_512, ML_KEM_768, ML_KEM_1024

from tests.benchmarks.binascii_script import BINASCII

from . import vectors
from .runtimes import run_on

KYBER_PY = {512: ML_KEM_512, 768: ML_KEM_768, 1024: ML_KEM_1024}

MODULES = ["firmware_shims/mlkem/*.py"]
# The runtime of each build.
BUILDS = {
    "cpython": "cpython",
    "unix": "unix",
    "cortex-m-viper": "cortex-m",
    "cortex-m-thumb": "cortex-m-thumb",
    "xtensa": "xtensa",
    "riscv": "riscv",
}
CORTEX_M = ("cortex-m-viper", "cortex-m-thumb")


def run(build, script, data=None, **options):
    return run_on(BUILDS[build], script, MODULES, data, **options)


def nist(name, fields):
    """Every case in a file of NIST's, as its level and these fields."""
    cases = [
        (int(group["parameterSet"][7:]), *(bytes.fromhex((group | case)[field]) for field in fields))
        for group in vectors(name)["testGroups"]
        for case in group["tests"]
    ]
    assert len(cases) >= 75
    return cases


def prove_instructions(runtime, seed, ciphertext):
    """For a holder's whole `prove` with an ML-KEM-768 key, in a heap as large as a Pico W's."""
    script = """
        from agent.core.holder.local import LocalHolder
        from hsm.algorithms import algorithm
        from hsm.board import BoardBackend

        class Store:
            def staged(self):
                return bytes((1, 2)) + data[0]

        def finish(coroutine):
            try:
                coroutine.send(None)
            except StopIteration as finished:
                return finished.value

        holder = LocalHolder(["dns:board.example"], algorithm("ml-kem-768"), BoardBackend(), Store())
        finish(holder.begin("pk-01"))
        instructions, proof = count(finish, holder.prove(data[1]))
        assert len(proof) == 32
        report(instructions)
    """
    modules = ["agent/core/*.py", "agent/core/holder/*.py", "hsm/[adek]*.py", "hsm/board/*.py"]
    modules += ["firmware_shims/hmac.py", "firmware_shims/entropy.py", *MODULES]
    return run_on(runtime, dedent(BINASCII) + dedent(script), modules, (seed, ciphertext), heap=192 << 10)[0]
