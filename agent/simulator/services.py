"""The CA and the gateway of a simulation, made as an operator would make them. Each can be restarted."""

import asyncio
import concurrent.futures
import contextlib
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from urllib.parse import urlsplit

import authority
from agent.core.interfaces import Clock
from agent.gateway import fleet
from agent.gateway.events import Event, Report
from agent.gateway.service import serve
from agent.gateway.settings import read_settings
from agent.gateway.transport.channel import Timing
from authority.context import Authority
from authority.pki.identifiers import parse_id
from hsm.userfiles import durable
from hsm.userfiles.settings import parse_address

from .background import Background, finish

DOMAIN = "sim.example"


class SimulatedCa:
    """`root` is its roots file, `url` its directory, and `invitation` allows any name under sim.example."""

    def __init__(self, folder: Path, settings: str, key_type: str, clock: Callable[[], float]) -> None:
        authority.create(folder, ["127.0.0.1"], key_type, settings=settings, clock=clock)
        self.folder = folder
        self.root = folder / "root.pem"
        self.url = ""
        self.invitation = authority.invite(folder, [f"dns:*.{DOMAIN}"])
        self._clock = clock
        self._serving = contextlib.ExitStack()
        self._open = contextlib.ExitStack()
        self._operator = self._open.enter_context(Authority.open(folder, clock))

    def start(self) -> None:
        port = urlsplit(self.url).port or 0
        self.url = self._serving.enter_context(authority.running(self.folder, port=port, clock=self._clock))

    def stop(self) -> None:
        self._serving.close()

    def close(self) -> None:
        self.stop()
        self._open.close()

    def certify(self, identifiers: Sequence[str], spki: bytes) -> list[bytes]:
        """The chain for a device's attestation key."""
        with self._operator.database.writing() as connection:
            return self._operator.attestation.certify_key(connection, spki, list(map(parse_id, identifiers)))


class SimulatedGateway:
    """`config` is its settings file, `blocked` its block list, and `address` where devices dial it."""

    def __init__(
        self,
        folder: Path,
        ca: SimulatedCa,
        changes: Mapping[str, object],
        report: Report,
        clock: Clock | None,
        timing: Timing,
        background: Background,
    ) -> None:
        self.config, self.blocked, self.ports = (
            folder / "gateway.toml",
            folder / "blocked.txt",
            folder / "ports",
        )
        self.address = ("127.0.0.1", 0)
        self.ports.mkdir(parents=True)
        self.blocked.touch()
        self.secret = fleet.new_secret(folder / "fleet.secret")
        durable.write(folder / "invitation.key", ca.invitation.key.encode())
        settings = {
            "ca": ca.url,
            "trust": str(ca.root),
            "eab_kid": ca.invitation.kid,
            "eab_key_file": "invitation.key",
            "fleet_secrets": ["fleet.secret"],
            "blocked": self.blocked.name,
            "listen": "127.0.0.1:0",
            **changes,
        }
        lines = [
            f"{key} = {json.dumps(value, ensure_ascii=False, default=str)}"
            for key, value in settings.items()
            if value is not None
        ]
        self.config.write_text("\n".join([*lines, "", "[serial.cables]", 'ports = ["ports/*"]', ""]))
        self._report = report
        self._clock = clock
        self._timing = timing
        self._background = background
        self._task: asyncio.Task[None] | None = None

    def start(self) -> None:
        started: concurrent.futures.Future[str] = concurrent.futures.Future()
        settings = replace(read_settings(self.config), listen=self.address)

        def report(event: Event) -> None:
            self._report(event)
            if event["event"] == "started":
                started.set_result(event["listen"])

        async def run() -> None:
            try:
                await serve(settings, report, self._clock, self._timing)
            except Exception as error:
                started.set_exception(error)

        self._task = self._background.start(run())
        self.address = parse_address(started.result())

    def stop(self) -> None:
        self._background.call(finish(self._task))
