"""MicroPython boards enroll over a line that loses frames, and are reset at each step."""

import cbor2

from agent.gateway.transport.channel import Timing
from agent.simulator import Faults
from authority.admin import listing
from authority.context import Authority
from tests.support import program
from tests.support.link import LAST, NEXT, OPEN, TunedSimulation, assert_leads_to, frame_in

STEPS = ("hello", "status", "begin", "prove", "attest", "install 0", "install 1")


class Saboteur:
    """Cuts the power once: as the request of `step` is completed, or as its reply leaves the device."""

    def __init__(self, device, step, is_after):
        self.device, self.step, self.is_after = device, step, is_after
        self.message, self.previous, self.awaited, self.has_cut = b"", None, None, False

    def __call__(self, text):
        if self.has_cut or not (frame := frame_in(text)):
            return text
        if b"#>" in text and frame != self.previous and self._completes(frame) == self.step:
            self.awaited = frame[1]
        if frame[1] == self.awaited and (b"#<" in text) == self.is_after:
            self.has_cut = True
            self.device.reset()
            return b""
        return text

    def _completes(self, frame):
        kind, _, data = self.previous = frame
        self.message = b"" if kind in (OPEN, NEXT) else self.message + data
        if kind != LAST:
            return "hello" if kind == OPEN else None
        request, self.message = cbor2.loads(self.message[:-16]), b""
        return f"install {request[1]}" if request[0] == "install" else request[0]


def test_enrollment_survives_5_percent_loss_prints_and_a_reset_at_each_step(tmp_path):
    program("micropython")
    with TunedSimulation(tmp_path, timing=Timing(resend=0.05, work=0.2, scan=0.1)) as simulation:
        for step in STEPS:
            for is_after in (False, True):
                device = simulation.add_device(
                    "micropython", "serial", faults=Faults(noise=0.05), powered=False
                )
                device.cable.tap = Saboteur(device, step, is_after)
                device.power_on()
        simulation.wait_until_enrolled()
        devices = simulation.devices.values()
        assert all(device.cable.tap.has_cut for device in devices)
        assert sum(device.cable.spoilt for device in devices) > 30
        for device in devices:
            secret, ciphertext = (
                assert_leads_to(device.chain(), simulation.ca.root).public_key().encapsulate()
            )
            assert device.decapsulate(ciphertext) == secret
        assert simulation.events("failed") == []
    with Authority.open(simulation.ca.folder) as ca:
        assert len(list(listing.certificates(ca))) == 2 * len(STEPS)
