"""`pkenroll gateway status`."""

import json
import socket
import stat
import threading

import pytest
from cryptography import x509

from agent.core.errors import EnrollError, TryLater
from agent.gateway import status_socket
from tests.support import pkenroll
from tests.support.link import SteppedClock


def status(config, *options, status=0):
    return pkenroll("gateway", "status", "--config", config, *options, status=status)


@pytest.mark.slow
def test_it_shows_certificates_a_port_that_will_not_open_and_a_board_that_fails(simulate):
    simulation = simulate(clock=SteppedClock())
    config = simulation.gateway.config
    assert [port["state"] for port in simulation.status()["ports"]] == ["absent"]
    (simulation.gateway.ports / "not-a-port").touch()
    good = simulation.add_device(link="serial", serial="good", key_type=("p256", "ml-kem-768"))
    bad = simulation.add_device(serial="bad", identifiers=["dns:uninvited.example"])
    simulation.wait_until_enrolled([good])
    simulation.wait_for("failed", bad)
    simulation.wait_for("warning", count=2)

    shown = json.loads(pkenroll("gateway", "--config", config, "status", "--json").stdout)
    assert [(port["state"], port["device"]) for port in shown["ports"]] == [
        ("connected", "good"),
        ("unopened", None),
    ]
    assert "cannot open the port" in shown["ports"][1]["detail"]
    (failing,), held = (device["certificates"] for device in shown["devices"])
    assert (failing["failures"], failing["not_after"]) == (1, None)
    assert "rejectedIdentifier" in failing["last_error"]
    assert 30 <= failing["retry_in"] <= 60
    assert [each["key_type"] for each in held] == ["p256", "ml-kem-768"]
    for each in held:
        leaf = x509.load_der_x509_certificate(good.chain(each["key_type"])[0])
        assert int(each["certificate_serial"], 16) == leaf.serial_number
        assert each["not_after"] == f"{leaf.not_valid_after_utc:%Y-%m-%dT%H:%M:%SZ}"
        assert shown["started"] < each["next_renewal"] < each["not_after"]

    bad.power_off()
    simulation.wait_for("disconnected", bad)
    (config.parent / "fleet.secret").unlink()  # it reads no secret
    text = status(config).stdout
    for expected in [
        "cannot open the port",
        "disconnected",
        "bad, ml-kem-768, failure 1",
        held[0]["not_after"],
    ]:
        assert expected in text

    simulation.gateway.stop()
    assert not (config.parent / "gateway.sock").exists()
    assert "no gateway is running" in status(config, status=1).stderr


def test_the_socket_is_private_and_replaces_a_dead_one_even_at_a_long_path(simulate, tmp_path):
    path = tmp_path / ("deep" * 30) / "status"
    path.parent.mkdir()
    with socket.socket(socket.AF_UNIX) as dead, status_socket._address(path) as address:
        dead.bind(address)
    with pytest.raises(EnrollError, match="no gateway is running"):
        status_socket.ask(path)
    simulation = simulate(gateway_settings={"status_socket": path})
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert status_socket.ask(path)["ca"] == simulation.ca.url

    second = simulate(gateway_settings={"status_socket": path})
    assert "another gateway answers there" in second.wait_for("warning", count=2)["detail"]
    second.gateway.stop()
    assert status_socket.ask(path)["ca"] == simulation.ca.url


@pytest.mark.parametrize("place", ["fleet.secret", "no/folder"])
def test_a_gateway_without_its_socket_says_so_overwrites_nothing_and_works(simulate, place):
    simulation = simulate(gateway_settings={"status_socket": place})
    assert "status_socket" in simulation.wait_for("warning", count=2)["detail"]
    simulation.restart_gateway()
    simulation.wait_until_enrolled([simulation.add_device(link="serial")])


@pytest.mark.parametrize(
    "answer", [b"", b"\n", b'{"ca": 1}\n{"device"', b"[]\n\n", b"{}\n7\n\n", b"\xff\n\n"]
)
def test_an_answer_that_breaks_off_is_not_taken_for_a_status(tmp_path, answer):
    def serve():
        with listener.accept()[0] as connection:
            connection.sendall(answer)

    with status_socket.listen(tmp_path / "s", print) as listener:
        listener.setblocking(True)
        threading.Thread(target=serve).start()
        with pytest.raises(TryLater, match="broke off"):
            status_socket.ask(tmp_path / "s")
