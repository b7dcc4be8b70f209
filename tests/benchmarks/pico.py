"""Heap, C stack and emulated time on a Pico W's stock firmware, at 125 MHz.

Time is the emulator's. It counts a Cortex-M0+'s cycles and the flash chip's typical times, but
no misses of the flash cache. While the board waits for the gateway or the CA, time passes at the real rate.
"""

import contextlib
import tempfile
from binascii import a2b_base64
from pathlib import Path

from agent.core.link.frames import LAST, TO_DEVICE, TO_GATEWAY
from tests.support.pico import Pico, Site

from .row import Row

ONE_KEY = ("ml-kem-768",)
BOTH_KEYS = ("ml-kem-768", "p256")
VERBS = ("begin", "prove", "attest", "install")

APPLICATION = """
    import asyncio, gc, machine, os, time
    from agent.device import start

    device, renewals = start(), []
    print("started:", time.ticks_ms())
    device.on_renewal(lambda: renewals.append(time.ticks_ms()))
    stand_in = 0  # a real board's socket module is in its firmware, and takes no heap
    if "socket.mpy" in os.listdir("lib"):
        gc.collect()
        stand_in = gc.mem_free()
        now = __import__("socket").host_time()
        gc.collect()
        stand_in -= gc.mem_free()
        device.set_time(now)
        reserve = device._standalone_role().reserve
        if reserve.is_shared:
            reserve.lend()  # that piece is held for the application, and so counts as left to it
    gc.collect()
    samples, lowest = 0, gc.mem_free() + stand_in
    print("idle:", lowest)

    # A timer's callback runs between any two bytecodes, and so sees the heap in the middle of an operation.
    def sample(timer):
        global lowest, samples
        samples += 1
        gc.collect()
        lowest = min(lowest, gc.mem_free() + stand_in)
        timer.init(mode=timer.ONE_SHOT, period={period}, callback=sample)

    async def main():
        longest = 0
        while len(renewals) < {keys}:
            before = time.ticks_ms()
            await asyncio.sleep_ms(20)
            longest = max(longest, time.ticks_ms() - before - 20)
        print("enrolled:", renewals[-1])
        print("longest:", longest)
        assert not {period} or samples > 20
        print("lowest:", lowest)

    if {period}:
        sampler = machine.Timer()  # the collector stops a timer that nothing refers to
        sample(sampler)
    asyncio.run(main())
"""


def enroll(site, pico, image, keys, period):
    """The application's figures for a first enrollment. It looks at the heap after each `period` ms."""
    pico.on(image)
    pico.write({"user_main.py": APPLICATION.format(keys=len(keys), period=period)})
    site.restart()
    with site.plugged_in(pico.usb):
        pico.on().expect("lowest:")
    return {
        name: int(pico.expect(f"{name}:")) for name in ("started", "idle", "enrolled", "longest", "lowest")
    }


def _frames(pico):
    """The time at which each frame on the console was complete, its direction, its kind and its data."""
    partial = {"usb<": "", "usb>": ""}
    for event in pico.trace(*partial):
        *lines, partial[event["kind"]] = (partial[event["kind"]] + event["data"]).split("\n")
        for line in (line.encode("latin1") for line in lines):
            if line[:2] in (TO_DEVICE, TO_GATEWAY):
                frame = a2b_base64(line[2:])
                yield event["ms"], line[:2], frame[0], frame[2:-4]


def verb_times(pico):
    """For each verb, when its requests had arrived and when the board began to answer them, in ms."""
    times, request, arrived = {verb: [] for verb in VERBS}, b"", None
    for ms, mark, kind, data in _frames(pico):
        if mark == TO_DEVICE:
            request += data
            arrived = arrived or (ms if kind == LAST else None)
        elif arrived:
            for verb in (verb for verb in VERBS if verb.encode() in request[:16]):
                times[verb].append((arrived, ms))
            request, arrived = b"", None
    return times


def measure(role, keys):
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        site = stack.enter_context(Site(Path(folder, "site")))
        pico = stack.enter_context(contextlib.closing(Pico(Path(folder))))
        if role == "standalone":
            pico.write(Pico.network())
        site.flash(pico.on(), *getattr(site, role)(), *(f"--key-type={key}" for key in keys))
        image = pico.snapshot()
        figures = enroll(site, pico, image, keys, 0) | {"stack": pico.stack(), "verbs": verb_times(pico)}
        figures["connected"] = next((event["ms"] for event in pico.trace("connect")), None)
        return figures | {"lowest": enroll(site, pico, image, keys, 5 if role == "relayed" else 40)["lowest"]}


def _time_row(work, ms, bound, note=""):
    return Row(f"Pico W, emulated: {work}", f"{ms:,.0f} ms{note}", "", ms / 1000, bound / 1000, " s")


def rows():
    for role, target in (("relayed", 100), ("standalone", 50)):
        for keys in (ONE_KEY, BOTH_KEYS):
            found = measure(role, keys)
            board = f"{role}, attested, {' and '.join(keys)}"
            lowest, idle = found["lowest"] / 1024, found["idle"] / 1024
            ours = f"{lowest:.0f} KB; {idle:.0f} KB when idle"
            yield Row(
                f"Pico W: heap left at the lowest point, {board}", ours, "", lowest, target, " KB", True
            )
            bound = 5 if role == "relayed" else 8
            yield Row(
                f"Pico W: C stack, {board}",
                f"{found['stack']:,} bytes",
                "",
                found["stack"] / 1024,
                bound,
                " KB",
            )
            if keys == ONE_KEY:
                yield from _times(role, found)


def _times(role, found):
    note = "; the application starts at {started:,} ms, and waits {longest:,} ms at most".format(**found)
    if role == "standalone":
        yield _time_row("a standalone enrollment", found["enrolled"] - found["connected"], 15000, note)
        return
    verbs = found["verbs"]
    for verb, bound in (("attest", 160), ("prove", 45)):
        [(arrived, answered)] = verbs[verb]
        yield _time_row(f"`{verb}`", answered - arrived, bound)
    yield _time_row("from `begin` to installed", verbs["install"][-1][1] - verbs["begin"][0][0], 1000, note)


if __name__ == "__main__":
    for row in rows():
        print(row, flush=True)
