"""A host, a relayed board and a standalone board, of this code or of release 0.1.0, at a CA of the test's."""

import contextlib
import json
import subprocess
import sys

from cryptography.hazmat.primitives.asymmetric import ec

from firmware_shims.flash import Record
from hsm.board import private_scalar
from hsm.userfiles.pem import to_pem

from . import ROOT, program, released
from .ca_client import Key
from .company import credentials

# The simulator, with the test's CA in place of its own. For each line of input it restarts the boards and
# their gateway, which then look at the renewal window, and prints the boards' chains once both are new.
_BOARDS = """
import json, pathlib, sys, time, types
import authority
from agent.simulator import micropython, simulation

# Cuts short the wait of up to a minute with which a standalone board starts, so that a fleet spreads out.
micropython._APPLICATION = '''
import asyncio
def shortened(seconds, sleep=asyncio.sleep):
    if seconds > 2:
        asyncio.sleep = sleep
    return sleep(min(seconds, 2))
asyncio.sleep = shortened
''' + micropython._APPLICATION
folder, url, root, kid, key = sys.argv[1:]
nothing = lambda: None
simulation.SimulatedCa = lambda *_: types.SimpleNamespace(
    url=url, root=pathlib.Path(root), invitation=authority.Invitation(kid, key), start=nothing, close=nothing
)
with simulation.Simulation(folder) as site:
    boards = [
        site.add_device("micropython", link, "p256", attest=False, identifiers=[f"dns:{link}.plant.example"])
        for link in ("serial", "https")
    ]
    chains = [[], []]
    while True:
        deadline = time.monotonic() + 200
        while any(board.chain() == old for board, old in zip(boards, chains)):
            assert time.monotonic() < deadline, site.events()
            time.sleep(0.1)
        chains = [board.chain() for board in boards]
        print(json.dumps([[each.hex() for each in chain] for chain in chains]), flush=True)
        if not sys.stdin.readline():
            break
        site.gateway.stop()
        site.gateway.start()
        for board in boards:
            board.power_on()
"""


class ThreeDevices:
    """They trust what is in `roots` now. `chains` is a PEM file for each."""

    def __init__(self, folder, ca, roots, is_released=False):
        program("micropython")
        self._folder, self._is_released, self._ca = folder, is_released, ca
        folder.mkdir(exist_ok=True)
        self._roots = folder / "trusted.pem"
        self._roots.write_bytes(roots.read_bytes())
        self.chains = [folder / f"{kind}.pem" for kind in ("host", "relayed", "standalone")]

    def __enter__(self):
        invitation = self._ca.invite("dns:*.plant.example")
        arguments = [self._folder / "boards", self._ca.url, self._roots, invitation.kid, invitation.key]
        current = [sys.executable, "-c", _BOARDS, *arguments]
        command = released.python(_BOARDS, *arguments) if self._is_released else current
        with contextlib.ExitStack() as stack:
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            self._boards = stack.enter_context(subprocess.Popen(command, cwd=ROOT, text=True, **pipes))
            (self._folder / "eab.key").write_text(invitation.key)
            binding = [f"--eab-kid={invitation.kid}", "--eab-key-file", self._folder / "eab.key"]
            where = ["--ca", self._ca.url, "--trust", self._roots]
            self._collect("enroll", *where, *binding, "--id", "host.plant.example", "--key-type", "p256")
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def renew(self):
        """Their certificates must be due by the CA's renewal window."""
        print(file=self._boards.stdin, flush=True)
        self._collect("renew", "--force")

    def board_credentials(self):
        """Each board's chain with its key, which only a reader of the simulated flash can have."""
        for folder in sorted(self._folder.glob("boards/**/pkenroll/pair0")):
            record, _, *chain = Record(str(folder)[:-1]).read()
            secret = ec.derive_private_key(int.from_bytes(private_scalar(record)), ec.SECP256R1())
            pem = b"".join(to_pem("CERTIFICATE", each) for each in chain)
            yield credentials(self._folder, pem, Key(secret=secret))

    def _collect(self, *arguments):
        arguments = [*arguments, "--state", self._folder / "host"]
        command = released.command(*arguments) if self._is_released else [program("pkenroll"), *arguments]
        result = subprocess.run(command, capture_output=True, text=True, stdin=subprocess.DEVNULL)
        assert result.returncode == 0, result.stderr
        self.chains[0].write_bytes((self._folder / "host/live/default/fullchain.pem").read_bytes())
        for file, chain in zip(self.chains[1:], json.loads(self._boards.stdout.readline()), strict=True):
            file.write_bytes(b"".join(to_pem("CERTIFICATE", bytes.fromhex(each)) for each in chain))
