"""The real CA and gateway that an emulated board is flashed for."""

import contextlib
import json

from agent.gateway.transport.channel import Timing
from agent.simulator.simulation import Simulation
from tests.support import pkenroll

from .board import PATIENCE


class Site(Simulation):
    """A simulation whose gateway waits as it does for real boards, with the options to flash one."""

    _timing = Timing(scan=0.1, greeting=PATIENCE, silence=PATIENCE)

    def relayed(self):
        """The options for an attested board behind the gateway."""
        return [*self._attested(), "--fleet-secret", self.gateway.config.with_name("fleet.secret")]

    def standalone(self):
        """The same for a board that speaks to the CA itself. It needs `Pico.network()`, and the time."""
        return [*self._attested(), "--role", "standalone", "--ca", self.ca.url, "--trust", self.ca.root]

    def _attested(self):
        return ["--id", "permanent-identifier:{serial}", "--attest", "--replace", "--ca-dir", self.ca.folder]

    def flash(self, pico, *options, status=0, run=pkenroll):
        """`pkenroll board flash` on a board that is on, which is left off. Its notes are under "notes"."""
        result = run("board", "flash", "pico-w", "--port", pico.usb, "--json", *options, status=status)
        pico.off()
        return json.loads(result.stdout) | {"notes": result.stderr}

    @contextlib.contextmanager
    def plugged_in(self, port):
        """Meanwhile the gateway has this port: `pico.usb` or `pico.uart`."""
        link = self.gateway.ports / f"{port.parent.name}-{port.name}"
        link.symlink_to(port)
        try:
            yield
        finally:
            link.unlink()
