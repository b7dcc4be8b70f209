"""The real CA and gateway that an emulated board is flashed for."""

import contextlib
import json
import time

from agent.gateway.transport.channel import Timing
from agent.simulator.simulation import Simulation
from tests.support import pkenroll
from tests.support.boards import wait_until

from .board import PATIENCE


class Site(Simulation):
    """A simulation whose gateway waits as it does for real boards, with the options to flash one."""

    _timing = Timing(scan=0.1, greeting=PATIENCE, silence=PATIENCE)

    def __init__(self, folder, **options):
        self._ahead = 0
        super().__init__(folder, ca_clock=lambda: time.time() + self._ahead, **options)

    def restart(self, days_ahead=0):
        """With a gateway that remembers nothing, and a CA whose clock is so far ahead."""
        self.gateway.stop()
        self._ahead = days_ahead * 86400
        self.gateway.start()

    def relayed(self, attest=True):
        """The options for a board behind the gateway."""
        names = self._attested() if attest else ["--id", "dns:{serial}.sim.example"]
        return [*names, "--fleet-secret", self.gateway.config.with_name("fleet.secret")]

    def standalone(self):
        """The same for an attested standalone board. It needs `Pico.network()`, and the time."""
        return [*self._attested(), "--role", "standalone", "--ca", self.ca.url, "--trust", self.ca.root]

    def _attested(self):
        return ["--id", "permanent-identifier:{serial}", "--attest", "--replace", "--ca-dir", self.ca.folder]

    def flash(self, pico, *options, status=0, run=pkenroll):
        """`pkenroll board flash` on a board that is on, and is left off. Its stderr is under "notes"."""
        result = run("board", "flash", "pico-w", "--port", pico.usb, "--json", *options, status=status)
        pico.off()
        return json.loads(result.stdout) | {"notes": result.stderr}

    def serve(self, pico, port=None, keys=1, until="issued", **options):
        """Power it up on the gateway, until there is one more such event for each key. Returns the last."""
        count, failures = len(self.events(until)) + keys, len(self.events("failed"))

        def is_served():
            assert until == "failed" or len(self.events("failed")) == failures, self.events("failed")[-1]
            return len(self.events(until)) >= count

        with self.plugged_in(port or pico.usb):
            pico.on(**options)
            wait_until(is_served, pico.printed, PATIENCE, pause=0.2)
        return self.events(until)[count - 1]

    @contextlib.contextmanager
    def plugged_in(self, port):
        """Meanwhile the gateway has this port: `pico.usb` or `pico.uart`."""
        link = self.gateway.ports / f"{port.parent.name}-{port.name}"
        link.symlink_to(port)
        try:
            yield
        finally:
            link.unlink()
