import asyncio
import os
import socket
import threading
import tty
from types import SimpleNamespace

import serial
from serial import rfc2217

from agent.core.link.responder import Responder
from agent.gateway import fleet
from agent.gateway.transport.channel import Timing
from agent.gateway.transport.lines import SerialOptions, open_serial
from agent.simulator.memory import MemoryDevice
from hsm.backends import open_backend
from tests.support.link import assert_leads_to


def test_a_device_is_identified_afresh_when_it_comes_back_under_another_name(simulate):
    simulation = simulate()
    first, second = (simulation.add_device(link="serial") for _ in range(2))
    simulation.wait_until_enrolled()
    simulation.gateway.stop()
    aside = simulation.folder / "aside"
    first.cable.port.rename(aside)
    second.cable.port.rename(first.cable.port)
    simulation.gateway.start()
    assert simulation.wait_for("current", second)["line"] == str(first.cable.port)
    aside.rename(second.cable.port)
    assert simulation.wait_for("current", first)["line"] == str(second.cable.port)
    assert len(simulation.events("issued")) == 2


def test_a_port_that_is_unplugged_is_let_go_and_a_silent_one_is_reported_once(simulate):
    simulation = simulate(timing=Timing(resend=0.01, greeting=0.1, scan=0.02))
    port = simulation.gateway.ports / "modem"
    for count in (1, 2):
        near, far = os.openpty()
        tty.setraw(far)
        port.symlink_to(os.ttyname(far))
        for _ in range(12):
            os.write(near, os.read(near, 100))  # a REPL's echo
        assert simulation.wait_for("silent", count=count)["line"] == str(port)
        assert len(simulation.events("silent")) == count
        port.unlink()
        os.close(far)
        os.close(near)
        (simulation.gateway.ports / f"file{count}").touch()  # once this is seen, the port has been missed
        simulation.wait_for("warning", count=count + 1)
    assert simulation.events("rejected") == []


def test_two_names_for_one_port_open_it_once_and_a_port_in_use_is_explained(simulate):
    simulation = simulate()
    simulation.gateway.stop()
    device = simulation.add_device(link="serial")
    (simulation.gateway.ports / "usb-by-id").symlink_to(device.cable.port)
    with serial.Serial(str(device.cable.port), exclusive=True):
        simulation.gateway.start()
        assert "another program has it open" in simulation.wait_for("warning", count=2)["detail"]
    simulation.wait_until_enrolled()
    assert len(simulation.events("warning")) == 2


def test_dtr_and_rts_have_their_levels_before_the_port_opens(monkeypatch):
    seen, real_open = [], serial.Serial.open
    monkeypatch.setattr(
        serial.Serial, "open", lambda s: seen.append((s.dtr, s.rts, s.baudrate)) or real_open(s)
    )
    near, far = os.openpty()

    async def open_and_close():
        await (await open_serial(os.ttyname(far), SerialOptions(9600, dtr=False, rts=False))).close()

    asyncio.run(open_and_close())
    os.close(near)
    os.close(far)
    assert seen == [(False, False, 9600)]


def test_a_device_behind_an_rfc_2217_server_enrolls(simulate):
    simulation, name = simulate(), "dns:remote.sim.example"
    device = MemoryDevice([name], "p256", open_backend(None), None)
    responder = Responder(device, *fleet.credential(simulation.gateway.secret, "remote", [name]), 256)
    far_port = serial.serial_for_url("loop://")

    def serve(listener):
        with listener.accept()[0] as connection:
            manager = rfc2217.PortManager(far_port, SimpleNamespace(write=connection.sendall))
            while data := connection.recv(4096):
                connection.sendall(asyncio.run(responder.feed(b"".join(manager.filter(data)))))

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, args=(listener,), daemon=True).start()
        simulation.gateway.stop()
        with simulation.gateway.config.open("a") as config:
            config.write(
                f'[serial.far]\nports = "rfc2217://127.0.0.1:{listener.getsockname()[1]}"\nbaud = 57600\n'
            )
        simulation.gateway.start()
        simulation.wait_for("issued")
    assert far_port.baudrate == 57600
    assert_leads_to(device.chain(), simulation.ca.root)
