import json
import time

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from agent.simulator import Faults, Simulation, SimulationError
from tests.support import pkenroll, program
from tests.support.link import assert_leads_to


def chains_in(out):
    files = sorted((out / "devices").iterdir())
    return [
        [c.public_bytes(Encoding.DER) for c in x509.load_pem_x509_certificates(f.read_bytes())] for f in files
    ]


@pytest.mark.parametrize(
    ("options", "count", "runtime"),
    [
        ("--devices 2 --noise 0.02 --resets 0.2", 2, "micropython"),
        ("--devices 12 --runtime cpython --link tcp --key-type P-256 --no-attest", 12, "cpython"),
        ("--role standalone", 1, "micropython"),
    ],
)
def test_simulate_leaves_the_root_and_each_devices_own_chain(tmp_path, options, count, runtime):
    program("micropython")
    (tmp_path / "devices").mkdir()
    (tmp_path / "devices/sim-00099.pem").write_text("from an earlier run")
    result = json.loads(pkenroll("simulate", "--out", tmp_path, "--json", *options.split()).stdout)
    leaves = [assert_leads_to(chain, tmp_path / "root.pem") for chain in chains_in(tmp_path)]
    assert len({leaf.serial_number for leaf in leaves}) == result["enrolled"] == count
    assert result["runtime"] == runtime
    (name,) = leaves[0].extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    assert isinstance(name, x509.DNSName if "--no-attest" in options else x509.OtherName)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ("--link tcp --noise 0.1", "need a serial line"),
        ("--runtime micropython --key-type rsa2048", "a board cannot hold"),
        ("--devices 500 --runtime micropython", "--runtime cpython"),
    ],
)
def test_what_cannot_be_simulated_is_refused(tmp_path, options, complaint):
    assert complaint in pkenroll("simulate", "--out", tmp_path, *options.split(), status=2).stderr


def test_a_baud_limit_makes_the_line_take_its_time(tmp_path):
    with Simulation(tmp_path) as simulation:
        start = time.monotonic()
        device = simulation.add_device(link="serial", faults=Faults(baud=57600))
        simulation.wait_until_enrolled()
        assert time.monotonic() - start > device.cable.carried * 10 / 57600 * 0.9 > 1


def test_a_device_that_crashes_or_lacks_a_key_says_so(tmp_path):
    program("micropython")
    with Simulation(tmp_path) as simulation:
        small = simulation.add_device("micropython", "tcp", "p256", heap=30_000)
        with pytest.raises(SimulationError, match="MemoryError"):
            simulation.wait_until_enrolled([small])
        simulation.gateway.stop()
        with pytest.raises(SimulationError, match="no certificate yet"):
            simulation.add_device("micropython", "tcp", "p256").sign(b"early")
        with pytest.raises(SimulationError, match="0 `issued` events"):
            simulation.wait_for("issued", timeout=0)


def test_simulate_gives_each_of_two_keys_a_chain(tmp_path):
    pkenroll(
        "simulate",
        "--out",
        tmp_path,
        "--runtime",
        "cpython",
        "--key-type",
        "p256",
        "--key-type",
        "ml-kem-768",
    )
    files = [tmp_path / "devices" / name for name in ("sim-00001.pem", "sim-00001.ml-kem-768.pem")]
    keys = [x509.load_pem_x509_certificate(file.read_bytes()).public_key() for file in files]
    assert [hasattr(key, "encapsulate") for key in keys] == [False, True]
    twice = ("--key-type", "p256", "--key-type", "p384")
    assert "one of each" in pkenroll("simulate", "--out", tmp_path, *twice, status=2).stderr
