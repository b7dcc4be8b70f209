"""The kernels exactly as `pkenroll board build` writes them, each on its board's kind of core."""

from hashlib import sha256

import pytest

import board_configs
from agent.boards import Features, build
from tests.support import cortex_m, qemu_user
from tests.support.mlkem import nist
from tests.support.p256 import signature

SCRIPT = """
    from firmware_shims import mlkem, p256
    seeds, decapsulations, signings = data
    for level, seed in seeds:
        ek, dk = mlkem.keygen(level, seed)
        report((ek, bytes(dk)))
    for case in decapsulations:
        report(bytes(mlkem.decapsulate(*case)))
    for case in signings:
        report(bytes(p256.sign(*case)))
"""


@pytest.mark.parametrize(
    ("board", "core"), [("pico", "cortex-m"), ("esp32", "xtensa"), ("esp32-c3", "riscv")]
)
def test_the_kernels_of_a_bundle_give_the_known_answers(board, core, tmp_path):
    keys = nist("ML-KEM-keyGen-FIPS203.json", ("d", "z", "ek", "dk"))
    secrets = nist("ML-KEM-encapDecap-FIPS203.json", ("dk", "c", "k"))
    signings = [(sha256(bytes([i])).digest(), sha256(b"message").digest()) for i in range(5)]
    data = [(level, d + z) for level, d, z, _, _ in keys], [case[:3] for case in secrets], signings

    build(board_configs.load(board), Features("ml-kem-768", attest=True)).write(tmp_path)
    if core == "cortex-m":
        found = cortex_m.run_in(tmp_path / "lib", SCRIPT, data)
    else:
        found = qemu_user.run_in(tmp_path / "lib", core, SCRIPT, data)

    wanted = [case[3:] for case in keys] + [case[3] for case in secrets]
    assert found == wanted + [signature(*case) for case in signings]
