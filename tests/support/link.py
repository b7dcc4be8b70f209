"""The gateway's end of the link, written again from docs/link.md, and what tests of the gateway share."""

import asyncio
import base64
import contextlib
import hashlib
import hmac
import itertools
import json
import os
import re
import subprocess
import threading
import time
import zlib

import cbor2
import pytest
from cryptography import x509

from agent.gateway import status_socket
from agent.gateway.settings import read_status_socket
from agent.simulator import Simulation
from authority.admin import listing, operations
from authority.context import Authority
from hsm import der

from . import program

OPEN, MORE, LAST, NEXT, LOST = range(5)


def line(mark, kind, sequence, data=b""):
    frame = bytes([kind, sequence]) + data
    return mark + base64.b64encode(frame + zlib.crc32(frame).to_bytes(4)) + b"\r\n"


def frame_in(text):
    """Kind, sequence and data; None if the line is not a frame."""
    _, mark, rest = text.strip().rpartition(b"#")
    if not mark or rest[:1] not in (b"<", b">"):
        return None
    raw = base64.b64decode(rest[1:], validate=True)
    assert zlib.crc32(raw[:-4]).to_bytes(4) == raw[-4:]
    return raw[0], raw[1], raw[2:-4]


class Lost(Exception):
    """The device answered that it has no session."""


class Caller:
    """Calls a Responder. `lines` is everything that both ends wrote."""

    def __init__(self, responder, link_key, nonce=None):
        self.responder, self.lines, self.sequence, self.count = responder, [], 0, 0
        hello = cbor2.dumps({1: 1, 2: nonce or os.urandom(16)})
        message = self._collect(self.exchange(OPEN, hello))
        self.greeting = cbor2.loads(message[:-16])
        material = b"pkenroll link session v1\0" + hashlib.sha256(hello).digest() + message[:-16]
        self._key = hmac.digest(link_key, material, "sha256")
        self.is_authentic = self.seal(message[:-16]) == message

    def seal(self, body):
        self.count += 1
        return body + hmac.digest(self._key, (self.count - 1).to_bytes(8) + body, "sha256")[:16]

    def write(self, text):
        coroutine = self.responder.feed(text)
        with pytest.raises(StopIteration) as finished:
            coroutine.send(None)
        self.lines += [text, finished.value.value]
        return finished.value.value

    def exchange(self, kind, data=b""):
        self.sequence = (self.sequence + 1) % 256
        kind, sequence, data = frame_in(self.write(line(b"#>", kind, self.sequence, data)))
        if kind == LOST:
            raise Lost
        assert sequence == self.sequence
        return kind, data

    def send(self, message):
        size = self.greeting[4]
        while len(message) > size:
            assert self.exchange(MORE, message[:size]) == (NEXT, b"")
            message = message[size:]
        return self._collect(self.exchange(LAST, message))

    def ask(self, *members, **more):
        request = {key: value for key, value in enumerate(members) if value is not None} | more
        reply = self.send(self.seal(cbor2.dumps(request)))
        assert self.seal(reply[:-16]) == reply
        return cbor2.loads(reply[:-16])

    def install(self, chain):
        return [self.ask("install", index, len(chain), each) for index, each in enumerate(chain)][-1]

    def _collect(self, frame):
        return frame[1] + (self._collect(self.exchange(NEXT)) if frame[0] == MORE else b"")


def key_of(order):
    text = json.loads(order)["popKey"]
    return base64.urlsafe_b64decode(text + "=" * (-len(text) % 4))


def shell_certificate(spki):
    """As much of a certificate as a board reads."""
    fields = [der.element(0xA0, der.unsigned(b"\2")), der.unsigned(b"\1"), *[der.sequence()] * 4, spki]
    return der.sequence(der.sequence(*fields), der.sequence(), der.bit_string(b"unsigned"))


def assert_leads_to(chain, root_file):
    certificates = [x509.load_der_x509_certificate(each) for each in chain]
    certificates.append(x509.load_pem_x509_certificates(root_file.read_bytes())[0])
    for child, issuer in itertools.pairwise(certificates):
        child.verify_directly_issued_by(issuer)
    return certificates[0]


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.005)
    return result


class SteppedClock:
    """Time that passes only when a test says so. `true` is for the CA; `now` is off by `error`."""

    def __init__(self):
        self.lead = self.error = 0
        self._sleepers, self._lock = {}, threading.Lock()

    def true(self):
        return time.time() + self.lead

    def now(self):
        return int(self.true() + self.error)

    def monotonic(self):
        return self.lead

    async def sleep(self, seconds):
        if seconds < 1:
            return await asyncio.sleep(seconds)
        woken = asyncio.Event()
        with self._lock:
            self._sleepers[woken] = (self.lead + seconds, asyncio.get_running_loop())
        try:
            await woken.wait()
        finally:
            with self._lock:
                self._sleepers.pop(woken, None)

    def settle(self, sleepers=1):
        """Wait until the gateway has done what it can, for that many devices."""
        wait_until(lambda: len(self._sleepers) == sleepers)

    def advance(self, seconds):
        with self._lock:
            self.lead += seconds
            for woken, (moment, loop) in list(self._sleepers.items()):
                if moment <= self.lead:
                    del self._sleepers[woken]
                    loop.call_soon_threadsafe(woken.set)


class TunedSimulation(Simulation):
    """With a clock for the gateway's pauses, and its time limits."""

    def __init__(self, folder, clock=None, timing=Simulation._timing, **options):
        self._clock, self._timing = clock, timing
        super().__init__(folder, **options)

    def restart_gateway(self):
        self.gateway.stop()
        self.gateway.start()

    def use_invitation(self, kid, key):
        config = self.gateway.config
        config.write_text(re.sub("eab_kid = .*", f'eab_kid = "{kid}"', config.read_text()))
        (config.parent / "invitation.key").write_text(key)
        self.restart_gateway()

    def status(self):
        return status_socket.ask(read_status_socket(self.gateway.config))

    def certificates(self):
        with Authority.open(self.ca.folder) as ca:
            return list(listing.certificates(ca))

    def revoke(self, issued=None, reason="superseded"):
        """The certificate of an `issued` event, or else the only one."""
        (serial,) = (
            [issued["certificate_serial"]] if issued else [row["serial"] for row in self.certificates()]
        )
        with Authority.open(self.ca.folder, self._clock.true if self._clock else time.time) as ca:
            operations.revoke(ca, serial, operations.reason_code(reason))


@pytest.fixture
def simulate(tmp_path_factory):
    """A function with the keyword arguments of TunedSimulation. What it starts stops with the test."""
    with contextlib.ExitStack() as stack:
        yield lambda **options: stack.enter_context(
            TunedSimulation(tmp_path_factory.mktemp("sim"), **options)
        )


class Service:
    """A long-running pkenroll command, with its output in files."""

    def __init__(self, folder, name, *arguments):
        self._out, self._err = folder / f"{name}.out", folder / f"{name}.err"
        with self._out.open("w") as out, self._err.open("w") as err:
            command = [program("pkenroll"), *map(str, arguments)]
            self.process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=out, stderr=err)

    def output(self):
        return self._out.read_text().split("\n")[:-1]

    def results(self):
        return [json.loads(text) for text in self.output()]

    def logs(self):
        text = self._err.read_text()
        assert "Traceback" not in text, text
        return [json.loads(each) for each in text.split("\n")[:-1] if each.startswith("{")]

    def logged(self, message):
        def found():
            assert self.process.poll() is None, self._err.read_text()
            return next((entry for entry in self.logs() if message in entry.get("message", "")), None)

        return wait_until(found)

    def stop(self):
        self.process.terminate()
        return self.process.wait(60)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
