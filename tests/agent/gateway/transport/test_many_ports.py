"""pyserial takes five descriptors for each port, so the usual limit of 1,024 holds only about 200."""

import os
import subprocess
from contextlib import ExitStack

import pytest

from agent.core.errors import EnrollError
from agent.gateway import fleet, status_socket
from tests.support import program
from tests.support.factory import Certified
from tests.support.link import wait_until

PORTS, FILES = 20, 64


@pytest.mark.slow
def test_a_gateway_without_tcp_raises_its_limit_on_open_files_for_its_ports(tmp_path):
    def states():
        try:
            return [port["state"] for port in status_socket.ask(tmp_path / "gateway.sock")["ports"]]
        except EnrollError:
            return []

    fleet.new_secret(tmp_path / "secret")
    (tmp_path / "root.pem").write_bytes(Certified("CN=Root").pem)
    (tmp_path / "gateway.toml").write_text(
        'ca = "https://127.0.0.1:1/"\ntrust = "root.pem"\nfleet_secrets = "secret"\nserial.a.ports = "tty*"'
    )
    with ExitStack() as stack:
        for number in range(PORTS):
            ends = os.openpty()
            (tmp_path / f"tty{number}").symlink_to(os.ttyname(ends[1]))
            for end in ends:
                stack.callback(os.close, end)
        command = f'ulimit -Sn {FILES} && exec "$0" gateway --config gateway.toml 2> log'
        gateway = stack.enter_context(
            subprocess.Popen(["sh", "-c", command, program("pkenroll")], cwd=tmp_path)
        )
        stack.callback(gateway.terminate)
        wait_until(lambda: len(states()) == PORTS)
        assert "unopened" not in states()
    assert "cannot open" not in (tmp_path / "log").read_text()
