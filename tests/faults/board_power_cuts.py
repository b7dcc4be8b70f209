"""Runs on MicroPython for test_board_power_cuts.py: a standalone board on littlefs or FAT, on a RAM disk.

It records every write of an enrollment and two renewals. Then, for each write and each way to tear it, it
mounts the disk as a cut there leaves it.
"""

import asyncio
import binascii
import json
import os

import vfs

from agent.core.acme.schedule import Decision
from agent.device import Device
from agent.device.provisioning import provision
from firmware_shims.flash import Record
from hsm.board import BoardBackend

STATE = "/flash/pkenroll"
BYSTANDERS = ("/flash/user_main.py", STATE + "/notes.txt")
ENOSPC = 28

mounted = set()


class Disk:
    def __init__(self, size, image):
        self.size, self.image, self.log = size, bytearray(image), []

    def readblocks(self, block, buffer, offset=0):
        start = block * self.size + offset
        buffer[:] = memoryview(self.image)[start : start + len(buffer)]

    def writeblocks(self, block, buffer, offset=None):
        if offset is not None:
            self._write(block * self.size + offset, bytes(buffer), False)
            return
        for at in range(0, len(buffer), self.size):  # FAT's driver erases each sector, then writes it
            self._write(block * self.size + at, bytes(buffer[at : at + self.size]), True)

    def ioctl(self, operation, block):
        if operation == 6:
            self._write(block * self.size, b"\xff" * self.size, False)
        return {4: len(self.image) // self.size, 5: self.size}.get(operation, 0)

    def _write(self, start, content, erases):
        self.log.append((start, content, erases))
        self.image[start : start + len(content)] = content


def tears(content, erases):
    """What is on the flash from the start of a write, if the power fails during it."""
    found = [b"", content[: len(content) // 2]]
    if erases:  # 80 and 92 fall inside the directory entry of a folder's first file
        found += [content[:size] + b"\xff" * (len(content) - size) for size in (0, 80, 92, len(content) // 2)]
    return found


def mount(kind, disk):
    if mounted:
        vfs.umount("/flash")
    mounted.add(kind)
    vfs.mount(vfs.VfsFat(disk) if kind == "fat" else vfs.VfsLfs2(disk, progsize=256), "/flash")


def prepare(kind, size, settings):
    disk = Disk(size, b"\xff" * (256 << 10))
    vfs.VfsFat.mkfs(disk) if kind == "fat" else vfs.VfsLfs2.mkfs(disk, progsize=256)
    mount(kind, disk)
    provision(STATE, settings)
    for path in BYSTANDERS:
        with open(path, "w") as file:
            file.write(path * 50)
    return disk


async def due(*_):
    return Decision(0, 0), None


def enroll_at_the_ca():
    standalone = Device(STATE)._standalone_role()
    standalone._decide = due
    asyncio.run(standalone.check_renewal())


async def enroll_like_a_gateway(padding=0):
    """A board checks only the key, so this is just enough of a certificate."""
    for slot in Device(STATE).slots:
        await install_a_chain(slot.holder, padding)


async def install_a_chain(holder, padding):
    encoded = json.loads(await holder.begin("pk-01"))["popKey"]
    body = b"\xa0\0" + b"\x05\0" * 5 + binascii.a2b_base64(encoded.replace("-", "+").replace("_", "/") + "==")
    await holder.install([sequence(sequence(body)), sequence(bytes(256 + padding))])


def sequence(body):
    if len(body) < 128:
        return bytes((0x30, len(body))) + body
    return b"\x30\x82" + len(body).to_bytes(2, "big") + body


def live():
    """The live chains, once each is seen to match its key, and other files to be whole."""
    device = Device(STATE)
    for slot in device.slots:
        pair = slot.store.pairs.read()
        assert not pair or BoardBackend().open(pair[0]).spki in pair[2], "the pair does not match"
    for path in BYSTANDERS:
        with open(path) as file:
            assert file.read() == path * 50, path
    return [slot.chain() for slot in device.slots]


def is_renewed(before):
    return all(chain not in ([], before[at]) for at, chain in enumerate(live()))


def finish(seen):
    """The next run, at the real CA for each state that the flow has not yet started from."""
    before = live()
    records = [("/notes", 2), ("/staged", 1), ("/notes_b", 2), ("/staged_b", 1)]
    state = repr([Record(STATE + name, slots).read() for name, slots in records] + before)
    if state in seen:
        asyncio.run(enroll_like_a_gateway())
    else:
        enroll_at_the_ca()
        seen.add(state)
    assert is_renewed(before), "the next run did not finish"


def cut_everywhere(kind, size, settings, enrollments):
    disk, rounds, seen, cuts = prepare(kind, size, settings), [], set(), []
    for _ in range(enrollments):
        image, old, disk.log = bytearray(disk.image), live(), []
        enroll_at_the_ca()
        rounds.append((image, disk.log, old, live()))
    for image, log, old, new in rounds:
        outcomes = []
        for start, content, erases in log:
            for torn in tears(content, erases):
                cut = Disk(size, image)
                cut.image[start : start + len(torn)] = torn
                mount(kind, cut)
                outcomes += [[old[at], new[at]].index(chain) for at, chain in enumerate(live())]
                finish(seen)
            image[start : start + len(content)] = content
        cuts.append((outcomes.count(0), outcomes.count(1)))
    return cuts, len(seen)


def fill(size, spare):
    """Write files of one block until there is no room, then remove `spare` of them. Returns the others."""
    names = []
    try:
        while True:
            names.append(f"/flash/log{len(names)}")
            with open(names[-1], "wb") as file:
                file.write(bytes(size - 64))
    except OSError:
        names.pop()
    for name in names[:spare]:
        os.remove(name)
    return names[spare:]


def fill_up(kind, size, settings, padding):
    """For an enrollment and a renewal, whether it failed with each number of free blocks."""
    enroll = (lambda: asyncio.run(enroll_like_a_gateway(padding))) if padding else enroll_at_the_ca
    disk, failed = prepare(kind, size, settings), []
    for _ in range(2):
        image, old = bytes(disk.image), live()
        failed.append([])
        for spare in (0, 1, 2, 4, 10):
            disk = Disk(size, image)
            mount(kind, disk)
            logs = fill(size, spare)
            try:
                enroll()
            except OSError as error:
                assert error.args[0] == ENOSPC, error  # noqa: PT017 (there is no pytest here)
                assert live() == old
            failed[-1].append(live() == old)
            for name in logs:
                os.remove(name)
            if failed[-1][-1]:
                enroll()
            assert is_renewed(old)
    return failed
