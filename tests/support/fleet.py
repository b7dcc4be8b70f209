"""CA replicas and gateways as real processes, with CPython devices in this one."""

import asyncio
import contextlib
import itertools
import os
import time
from pathlib import Path

from cryptography import x509

from agent.gateway.service import allow_files
from agent.gateway.transport.channel import Timing
from agent.simulator import Faults
from agent.simulator.background import Background
from agent.simulator.factory import DeviceFactory, DeviceSpec
from agent.simulator.services import SimulatedCa, SimulatedGateway
from authority.admin import listing
from authority.context import Authority
from hsm.userfiles.settings import parse_address

from . import free_port
from .link import Service, wait_until


class Balancer:
    """A TCP load balancer on loopback: each connection goes to the next of `ports` that answers."""

    def __init__(self, background):
        self.ports, self._turns, self.port = [], itertools.count(), free_port()
        background.start(self._serve())

    async def _serve(self):
        await (
            await asyncio.start_server(self._forward, "127.0.0.1", self.port, backlog=1024)
        ).serve_forever()

    async def _forward(self, reader, writer):
        turn = next(self._turns) % len(self.ports)
        with contextlib.closing(writer), contextlib.suppress(asyncio.CancelledError):
            for port in self.ports[turn:] + self.ports[:turn]:
                with contextlib.suppress(OSError):
                    far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
                    await asyncio.gather(self._copy(reader, far_writer), self._copy(far_reader, writer))
                    return

    async def _copy(self, reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError):
            while data := await reader.read(65536):
                writer.write(data)


class Fleet(contextlib.ExitStack):
    """With `database`, the CA's replicas and the gateways stand behind load balancers."""

    def __init__(self, folder, database=None):
        super().__init__()
        self.folder, self.devices, self._names = folder, [], itertools.count()
        self._background = Background()
        self.callback(self._background.close)
        self._balancers = database and {kind: Balancer(self._background) for kind in ("ca", "gateway")}
        ports = {kind: self._balancers[kind].port if database else free_port() for kind in ("ca", "gateway")}
        self._ports = ports
        url = f"https://127.0.0.1:{ports['ca']}"
        settings = f'url = "{url}"\ndatabase = "{database or "authority.db"}"\n'
        self.ca = SimulatedCa(folder / "ca", settings, "p256", time.time)
        self.callback(self.ca.close)
        self.ca.url = f"{url}/directory"
        listen = {"listen": f"127.0.0.1:{0 if database else ports['gateway']}"}
        self._site = SimulatedGateway(
            folder / "gateway", self.ca, listen, print, None, Timing(), self._background
        )
        self._site.address = ("127.0.0.1", ports["gateway"])

    def _start(self, kind, *arguments):
        return self.enter_context(Service(self.folder, f"{kind}-{next(self._names)}", kind, *arguments))

    def start_ca(self):
        port = free_port() if self._balancers else self._ports["ca"]
        service = self._start("ca", "serve", "--dir", self.ca.folder, "--listen", f"127.0.0.1:{port}")
        wait_until(service.output)
        if self._balancers:
            self._balancers["ca"].ports.append(port)
        return service

    def start_gateway(self):
        service = self._start("gateway", "--config", self._site.config)
        port = parse_address(service.logged("started")["listen"])[1]
        if self._balancers:
            self._balancers["gateway"].ports.append(port)
        return service

    def provision(self, count):
        """ML-KEM-768 devices that attest, still switched off."""
        allow_files(3 * count + 1024)
        factory = DeviceFactory(self.folder, self.ca, self._site, self._background, print)
        for number in range(count):
            names = [f"permanent-identifier:{number:05}"]
            spec = DeviceSpec(f"{number:05}", names, "cpython", "tcp", ("ml-kem-768",), Faults(), None)
            self.devices.append(factory.make(spec))

    def switch_on(self):
        for device in self.devices:
            device.reset()

    def enrolled(self):
        return sum(1 for device in self.devices if device.chain())

    def held(self):
        """The serial numbers of the certificates that the devices hold."""
        return {x509.load_der_x509_certificate(device.chain()[0]).serial_number for device in self.devices}

    def recorded(self):
        """And of those in the CA's database."""
        with Authority.open(self.ca.folder) as ca:
            return {int(row["serial"], 16) for row in listing.certificates(ca)}


def cpu_seconds(service):
    fields = Path(f"/proc/{service.process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def megabytes(service, kind):
    """`kind` is VmRSS for now, or VmHWM for the peak."""
    status = Path(f"/proc/{service.process.pid}/status").read_text()
    return int(status.partition(f"{kind}:")[2].split()[0]) * 1024 / 1e6
