"""A board that is restarted at every sleep. It runs examples/sleeping_sensor.py on MicroPython."""

import asyncio
import itertools
import subprocess
import time

import pytest

from agent.core.link.responder import Responder
from agent.device import Device, sleep
from agent.device.sleep import SleepRequest
from tests.agent.device.test_standalone import Offset
from tests.agent.device.test_two_keys import BOTH, renew
from tests.support import ROOT
from tests.support.boards import (
    bundle,
    micropython,
    provision_relayed,
    provision_standalone,
    run_script,
    source,
    wait_until,
)
from tests.support.link import Caller, SteppedClock
from tests.support.link import simulate as simulate

LIFETIME, DAY = 600, 86400
OUTAGE = (1.15 * LIFETIME, 1.45 * LIFETIME)  # covers the second renewal's window
MACHINE = """
import os, sys
class ADC:
    __init__ = read_u16 = lambda *_: None
def deepsleep(milliseconds):
    with open("sleeping", "w") as file:
        file.write(str(milliseconds // 1000))
    os.rename("sleeping", "slept")
    sys.exit()
"""


def install_the_sensor(flash):
    (flash / "machine.py").write_text(MACHINE)
    example = (ROOT / "examples/sleeping_sensor.py").read_text()
    (flash / "user_main.py").write_text("import sys\nsys.path.insert(0, '.')\n" + example)


def seconds_slept(flash):
    wait_until((flash / "slept").exists)
    seconds = int((flash / "slept").read_text())
    (flash / "slept").unlink()
    return seconds


def stored(flash):
    return {path: path.read_bytes() for path in flash.rglob("data")}


def live(flash, ca, wake, now, advance):
    """Two and a half lifetimes. No certificate may lapse. Returns the share of wakes that wrote to flash."""
    start, is_up, serials, writes = now(), True, set(), []
    while (elapsed := now() - start) < 2.5 * LIFETIME:
        if is_up == (OUTAGE[0] < elapsed < OUTAGE[1]):
            ca.stop() if is_up else ca.start()
            is_up = not is_up
        before = stored(flash)
        wake()
        seconds = seconds_slept(flash)
        writes.append(stored(flash) != before)
        advance(seconds)
        for slot in Device(str(flash / "pkenroll")).slots:
            assert now() < slot.leaf().not_after
            serials.add(slot.leaf().serial)
    assert 2 * 3 <= len(serials) <= 2 * 5
    return sum(writes) / len(writes)


def wake_standalone(flash, keys=BOTH):
    built = bundle(keys, "https")
    subprocess.run(micropython(built, built / "main.py"), cwd=flash, check=True, capture_output=True)


def test_a_standalone_board_renews_both_keys_on_time_through_an_outage(tmp_path, start_ca):
    clock = Offset()
    ca = start_ca(f'lifetime = "{LIFETIME}s"', clock=clock)
    provision_standalone(tmp_path, ca, BOTH)
    install_the_sensor(tmp_path)

    def advance(seconds):
        clock.seconds += seconds  # the board's own clock stands still

    assert live(tmp_path, ca, lambda: wake_standalone(tmp_path), clock, advance) < 0.7


def test_a_relayed_board_renews_both_keys_on_time_through_an_outage(simulate):
    clock = SteppedClock()
    simulation = simulate(clock=clock, ca_clock=clock.true, ca_settings=f'lifetime = "{LIFETIME}s"')
    board = simulation.add_device("micropython", "serial", BOTH, powered=False)
    install_the_sensor(board.flash)
    assert live(board.flash, simulation.ca, board.power_on, clock.true, clock.advance) < 0.4
    assert all(event["temporary"] for event in simulation.events("failed"))
    assert simulation.events("rejected") == []


CHECK = """
    import asyncio
    from agent.device import start
    from firmware_shims import clock
    if data:
        clock.read = lambda: data
        start().set_time(data)
    report(asyncio.run(start().check(200)))
"""


def check(flash, now=None):
    return run_script(flash, source(), CHECK, now)[0]


def test_a_standalone_boards_back_off_grows_across_sleeps_with_few_writes(tmp_path, start_ca):
    ca = start_ca()
    provision_standalone(tmp_path, ca, "p256")
    ca.stop()
    waits, states = zip(*((check(tmp_path), stored(tmp_path)) for _ in range(24)), strict=True)
    assert waits[0] <= 60 < waits[2] <= 240 <= waits[3]  # the jitter may be 0
    assert waits[-1] >= 900
    assert sum(a != b for a, b in itertools.pairwise(states)) <= 14
    ca.start()
    assert check(tmp_path) >= 3600
    ca.stop()
    assert check(tmp_path) <= 60
    ca.start()
    check(tmp_path)
    before = stored(tmp_path)
    assert (check(tmp_path) >= 3600, stored(tmp_path)) == (True, before)


def test_a_board_that_wakes_early_leaves_the_ca_alone_only_if_its_clock_was_set(tmp_path, start_ca):
    ca, now = start_ca(), int(time.time())
    provision_standalone(tmp_path, ca, "p256")
    wait = check(tmp_path, now)
    ca.stop()
    assert check(tmp_path, now + 600) == wait - 600
    before = stored(tmp_path)
    assert (check(tmp_path, now + 1200), stored(tmp_path)) == (wait - 1200, before)
    assert check(tmp_path) <= 60  # it tried, and failed


def test_a_board_that_is_flashed_again_does_not_sit_out_its_old_wait(tmp_path, start_ca):
    ca, now = start_ca(), int(time.time())
    provision_standalone(tmp_path, ca, "p256")
    check(tmp_path, now)
    state = provision_standalone(tmp_path, ca, BOTH)
    check(tmp_path, now + 600)
    assert Device(state).chain("ml-kem-768")


ONE_KEY_FAILS = """
    import asyncio
    from agent.device import Device
    from agent.device.standalone import _FlashNotes
    fault, failures = data
    async def fail(*_):
        raise MemoryError if fault == "heap" else OSError(5)
    _FlashNotes("pkenroll").set(**({"failures": failures} if failures else {}))
    device = Device("pkenroll")
    device.slots[0].holder.begin = fail
    report(asyncio.run(device.check(200)))
"""


@pytest.mark.parametrize("fault", ["heap", "flash"])
def test_a_first_key_that_always_fails_does_not_cost_the_second_its_certificate(tmp_path, start_ca, fault):
    state = provision_standalone(tmp_path, start_ca(), BOTH[::-1])
    run_script(tmp_path, source(), ONE_KEY_FAILS, (fault, 0))
    assert [bool(Device(state).chain(name)) for name in BOTH] == [True, False]


def test_one_keys_long_row_of_failures_does_not_slow_the_others_retries(tmp_path, start_ca):
    ca = start_ca(f'lifetime = "{LIFETIME}s"')
    provision_standalone(tmp_path, ca, BOTH[::-1])
    run_script(tmp_path, source(), ONE_KEY_FAILS, ("flash", 400))
    ca.stop()
    assert check(tmp_path) <= LIFETIME // 10


def test_work_that_is_not_finished_gives_none(tmp_path):
    provision_relayed(tmp_path, BOTH)
    script = (
        "import asyncio\nfrom agent.device import Device\nreport(asyncio.run(Device('pkenroll').check(0.3)))"
    )
    assert run_script(tmp_path, bundle(BOTH), script) == [None]


def test_a_board_that_has_been_awake_restarts_its_session_to_hear_the_time(simulate):
    simulation = simulate()
    boards = [simulation.add_device("micropython", link, powered=False) for link in ("serial", "tcp")]
    for board in boards:
        install_the_sensor(board.flash)
        text = (board.flash / "user_main.py").read_text()
        wait = "    while not device.chain():\n        await asyncio.sleep(0.1)\n    allowed ="
        (board.flash / "user_main.py").write_text(text.replace("    allowed =", wait))
        board.power_on()
    assert [seconds_slept(board.flash) for board in boards] == [3600, 3600]


@pytest.fixture
def waiting(tmp_path):
    """A board with a certificate for nine days that waits to sleep, and a gateway's end of its link."""
    state = provision_relayed(tmp_path, "p256")
    renew(state, 0)
    device = Device(state)
    device.sleep_request = SleepRequest(device.slots)
    caller = Caller(Responder(device, b"identity", bytes(32), 256), bytes(32))
    assert caller.ask("status")[7] is True
    return device.sleep_request, caller


@pytest.mark.parametrize(("told", "slept"), [(600, 600), (2**31 - 1, 9 * DAY // 20), (-5, 1), ("long", None)])
def test_a_gateways_time_is_capped_by_the_certificates_lifetime(waiting, told, slept):
    request, caller = waiting
    assert caller.ask("sleep", told) == {}
    assert request.seconds == slept


def test_with_a_gateway_that_names_no_time_a_board_sleeps_for_the_default(waiting, monkeypatch):
    monkeypatch.setattr(sleep, "RELEASED_GATEWAY_WAIT", 0.2)
    assert asyncio.run(waiting[0].wait(pytest.fail)) == 6 * 3600


@pytest.mark.parametrize("request_", [("sleep",), ("begin", "pk-01")], ids=lambda each: each[0])
def test_a_board_stays_awake_for_a_promised_time_and_for_a_pending_order(waiting, monkeypatch, request_):
    monkeypatch.setattr(sleep, "RELEASED_GATEWAY_WAIT", 0)
    waiting[1].ask(*request_)
    with pytest.raises(TimeoutError):
        asyncio.run(asyncio.wait_for(waiting[0].wait(pytest.fail), 0.4))


def test_a_session_is_not_restarted_in_the_middle_of_an_order(waiting, monkeypatch):
    monkeypatch.setattr(sleep, "GREETING_WAIT", 0)
    waiting[1].ask("begin", "pk-01")
    with pytest.raises(TimeoutError):
        asyncio.run(asyncio.wait_for(SleepRequest(waiting[0]._slots).wait(pytest.fail), 0.4))


def test_a_board_without_a_certificate_does_not_sleep_on_a_silent_gateway(tmp_path, monkeypatch):
    monkeypatch.setattr(sleep, "RELEASED_GATEWAY_WAIT", 0)
    request = SleepRequest(Device(provision_relayed(tmp_path, "p256")).slots)
    request.note("status", None)
    with pytest.raises(TimeoutError):
        asyncio.run(asyncio.wait_for(request.wait(pytest.fail), 0.4))
