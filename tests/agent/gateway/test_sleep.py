"""Boards that sleep: when they are told to return, and what their absence costs."""

import queue

import pytest

from agent.core.acme.session import Session
from agent.gateway.transport.channel import Timing
from tests.support.link import SteppedClock, wait_until

HOUR, DAY = 3600, 86400


class Sleeper:
    """Plays the application of a simulated device, which asks to sleep whenever it is switched on."""

    def __init__(self, simulation, link="serial", **options):
        self.device = simulation.add_device(link=link, powered=False, **options)
        self.device.device.sleep_request = self
        self.requests, self._times = [], queue.Queue()

    def note(self, verb, first):
        self.requests.append((verb, first) if verb == "sleep" else verb)
        if verb == "sleep" and first is not None:
            self._times.put(first)

    def time_told(self):
        return self._times.get(timeout=120)

    def wake(self):
        """Returns the seconds that it was told, once it is off again."""
        self.requests.clear()
        self.device.power_on()
        seconds = self.time_told()
        self.device.power_off()
        return seconds


@pytest.fixture
def clock():
    return SteppedClock()


@pytest.fixture
def simulation(simulate, clock):
    return simulate(clock=clock, ca_clock=clock.true, ca_settings='lifetime = "30d"')


@pytest.fixture
def ca_requests(monkeypatch):
    sent, send = [], Session._send
    monkeypatch.setattr(Session, "_send", lambda s, *arguments: sent.append(arguments) or send(s, *arguments))
    return sent


@pytest.mark.parametrize("link", ["serial", "tcp"])
def test_a_board_is_kept_awake_for_the_work_and_an_early_return_costs_nothing(
    simulation, clock, ca_requests, link
):
    board = Sleeper(simulation, link)
    assert board.wake() == 6 * HOUR
    assert board.requests[:3] == ["status", ("sleep", None), "begin"]
    assert board.requests[-2:] == ["install", ("sleep", 6 * HOUR)]
    assert simulation.wait_for("sleeping")["return_in"] == 6 * HOUR
    ca_requests.clear()
    clock.advance(HOUR)
    clock.error = 400 * DAY  # the gateway's date jumps
    assert board.wake() == 5 * HOUR
    assert (board.requests, ca_requests) == (["status", ("sleep", None), ("sleep", 5 * HOUR)], [])
    clock.advance(5 * HOUR)
    board.wake()
    assert len(simulation.events("current")) == 1
    assert [len(simulation.events(kind)) for kind in ("failed", "warning")] == [0, 1]  # the account key


@pytest.mark.slow
def test_a_board_that_returns_when_told_renews_both_keys_and_wakes_once_for_each_look(simulate, clock):
    simulation = simulate(clock=clock, ca_clock=clock.true, ca_settings='lifetime = "3d"')
    board, wakes = Sleeper(simulation, key_type=("p256", "ml-kem-768")), 0
    real_commit = board.device.device.slots[1].commit
    board.device.device.slots[1].commit = lambda *pair: clock.advance(40) or real_commit(*pair)  # a slow one
    while len(simulation.events("issued")) < 4:
        seconds, wakes = board.wake(), wakes + 1
        clock.advance(seconds)
    assert {event["reason"] for event in simulation.events("issued")[2:]} == {"renewal"}
    assert clock.lead < 2.5 * DAY
    assert wakes <= 12  # a look every 6 hours, and the two renewals


def test_a_failing_board_is_sent_to_sleep_and_returning_early_skips_no_back_off(
    simulation, clock, ca_requests
):
    board = Sleeper(simulation, identifiers=["dns:uninvited.example"])
    wait = board.wake()
    assert wait == simulation.wait_for("failed")["retry_in"]
    ca_requests.clear()
    clock.advance(10)
    assert (board.wake(), ca_requests) == (wait - 10, [])
    clock.advance(wait - 10)
    assert board.wake() == simulation.wait_for("failed", count=2)["retry_in"] >= 60


def test_the_sooner_of_the_two_keys_decides_and_the_rate_limit_counts(simulation, clock):
    board = Sleeper(simulation, key_type=("p256", "ml-kem-768"))
    board.device.device.slots[1].commit = lambda record, chain: None  # it keeps nothing
    assert [board.wake() for _ in range(5)] == [6 * HOUR] * 5
    assert 30 <= board.wake() <= 60
    assert len(simulation.events("issued")) == 1 + 5


def test_a_request_to_sleep_is_noticed_in_a_poll(simulate):
    simulation = simulate(timing=Timing(poll=0.05, scan=0.05))
    board = Sleeper(simulation)
    board.device.device.sleep_request = None
    board.device.power_on()
    simulation.wait_until_enrolled()
    board.device.device.sleep_request = board
    assert board.time_told() > 5 * HOUR
    assert len(simulation.events("connected")) == 1


@pytest.mark.slow
def test_a_port_whose_board_sleeps_is_not_called_silent_and_no_order_is_begun_there(simulate, clock):
    timing = Timing(resend=0.05, silence=2, greeting=1, poll=3600, scan=0.05)
    simulation = simulate(clock=clock, ca_clock=clock.true, timing=timing, ca_settings='lifetime = "30d"')
    board, hellos = Sleeper(simulation), set()
    board.wake()
    before = len(simulation.events())
    clock.advance(25 * DAY)  # its renewal falls due while the session is open
    wait_until(lambda: simulation.events()[-1].get("detail") == "it is asleep")
    board.device.cable.tap = lambda text: hellos.add(text) or text
    wait_until(lambda: len(hellos) >= 3)
    assert [event["event"] for event in simulation.events()[before:]] == ["disconnected"]
    assert simulation.status()["devices"][0]["certificates"][0]["interruptions"] == 0
    assert simulation.status()["ports"][0]["state"] == "asleep"
    board.wake()
    assert simulation.events("issued")[-1]["reason"] == "renewal"


def test_a_woken_board_is_greeted_without_waiting_for_any_timer(simulate):
    timing = Timing(
        resend=3600, work=3600, longest_resend=3600, silence=3600, greeting=3600, poll=3600, scan=0.05
    )
    board = Sleeper(simulate(timing=timing))
    assert all(board.wake() for _ in range(3))
