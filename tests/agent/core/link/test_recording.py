"""recording-v1.txt is an enrollment over version 1 of the link. It never changes: every release must pass it.

Its keys come from the seeds here. The gateway's lines were written by tests.support.link.Caller.
"""

import asyncio
import hashlib
import hmac
import socket
from pathlib import Path

from cryptography.hazmat.primitives.serialization import load_der_public_key

from agent.gateway import fleet
from agent.gateway.supervision import remote
from agent.gateway.supervision.order_queue import QueueSlot
from agent.gateway.transport import channel, lines, link
from hsm.algorithms import algorithm
from tests.support.boards import run_script, source
from tests.support.link import key_of, shell_certificate
from tests.support.runtimes import run_on

LINES = (Path(__file__).parent / "recording-v1.txt").read_bytes().split()
FLEET_SECRET = bytes(range(32))
IDENTITY = bytes.fromhex(
    "a301448d4cc227026430303432038178197065726d616e656e742d6964656e7469666965723a30303432"
)
LINK_KEY = hmac.digest(FLEET_SECRET, b"pkenroll link key v1\0" + IDENTITY, "sha256")
GATEWAY_NONCE = b"gateway's nonce."
CIPHERTEXT = hashlib.shake_128(b"ciphertext").digest(1088)
AUTHORIZATION = "t" * 22 + "." + "k" * 43

DEVICE = """
    from agent.core.holder.local import LocalHolder
    from agent.core.link.responder import Responder
    from agent.core.holder.packed import PackedAttester
    from hsm.algorithms import algorithm
    from hsm.board import BoardBackend

    class Device:
        attests, error, live, sleep_request = True, None, [], None

        def staged(self): return bytes((1, 2)) + b"ML-KEM test seed" * 4
        def commit(self, record, chain): self.live = chain
        def chain(self): return self.live

    device, backend = Device(), BoardBackend()
    key = backend.open(bytes((1, 0)) + b"P-256 test seed." * 4)
    names, attester = ["permanent-identifier:0042"], PackedAttester(key, [key.spki])
    device.holder = LocalHolder(names, algorithm("ml-kem-768"), backend, device, None, attester)
    device.slots = [device]
    responder = Responder(device, data[0], data[1], 256, 16384, lambda size: b"device's nonce..")
"""
REPLAY = """
    for line in data[2]:
        try:
            responder.feed(line + b"\\r\\n").send(None)
        except StopIteration as finished:
            report(finished.value.strip())
"""
MODULES = [
    "agent/core/*.py",
    "agent/core/holder/*.py",
    "agent/core/link/[frsv]*.py",
    "hsm/[adek]*.py",
    "hsm/board/*.py",
]
MODULES += ["firmware_shims/hmac.py", "firmware_shims/mlkem/*.py", "firmware_shims/p256/*.py"]


def test_a_credential_is_derived_as_it_always_was():
    assert fleet.credential(FLEET_SECRET, "0042", ["permanent-identifier:0042"]) == (IDENTITY, LINK_KEY)


def test_the_device_answers_the_recorded_gateway_as_it_did():
    assert run_on("unix", DEVICE + REPLAY, MODULES, (IDENTITY, LINK_KEY, LINES[::2])) == LINES[1::2]


def test_the_gateway_still_enrolls_the_recorded_device(monkeypatch):
    monkeypatch.setattr(link.secrets, "token_bytes", lambda size: GATEWAY_NONCE)
    monkeypatch.setattr(channel.secrets, "randbelow", lambda bound: 0)

    async def recorded_device(connection):
        reader, writer = await asyncio.open_connection(sock=connection)
        for heard, answer in zip(LINES[::2], LINES[1::2], strict=True):
            assert (await reader.readline()).strip() == heard
            writer.write(answer + b"\n")
        writer.close()

    async def gateway(line):
        timing = channel.Timing(resend=60, work=60)
        session = await link.connect(channel.Channel(line, timing), {IDENTITY[3:7]: FLEET_SECRET}, timing)
        assert await remote.read_status(session) == remote.Status("ml-kem-768", True, 0, b"", "")
        holder = remote.RemoteHolder(session, algorithm("ml-kem-768"), QueueSlot(asyncio.Semaphore(), 1))
        spki = key_of(await holder.begin("pk-01", "default", "AAAA.BBBB"))
        assert len(load_der_public_key(spki).public_bytes_raw()) == 1184
        assert len(await holder.prove(CIPHERTEXT)) == 32
        assert b"keyBinding" in await holder.attest(AUTHORIZATION)
        chain = [shell_certificate(spki), shell_certificate(b"\x30\0")]
        await holder.install(chain)
        assert await remote.read_chain(session, await remote.read_status(session)) == chain
        await session.channel.close()
        await line.close()

    async def both():
        ours, theirs = socket.socketpair()
        await asyncio.gather(recorded_device(theirs), gateway(lines.from_socket("recording", ours)))

    asyncio.run(both())


TWO_KEYS = (
    DEVICE
    + """
    from agent.device.sleep import SleepRequest

    class Signer(Device):
        def staged(self): return bytes((1, 0)) + b"another P256 key" * 4
        def leaf(self): return None

    signer = Signer()
    signer.holder = LocalHolder(names, algorithm("p256"), backend, signer, None, attester)
    device.slots.append(signer)
    device.sleep_request = SleepRequest([signer])
"""
)


def test_a_device_with_two_keys_answers_the_recorded_gateway_as_it_did(tmp_path):
    """recording-two-keys.txt enrolls the second key, and sends the device to sleep. It never changes."""
    lines = (Path(__file__).parent / "recording-two-keys.txt").read_bytes().split()
    script = TWO_KEYS + REPLAY + "    report(device.sleep_request.seconds)\n"
    assert run_script(tmp_path, source(), script, (IDENTITY, LINK_KEY, lines[::2])) == [*lines[1::2], 3600]
