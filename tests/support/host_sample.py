"""Writes a sample state directory, which every later release must open. Its keys are from public seeds.

python -m tests.support.host_sample tests/agent/host/samples/NAME
"""

import contextlib
import itertools
import sys
import tempfile
from pathlib import Path
from unittest import mock

from cryptography.hazmat.primitives.asymmetric import ec

from agent.core.errors import TryLater
from agent.core.holder.local import LocalHolder
from agent.host.account import moving
from hsm.software import postquantum

from .agent import Clock, invited, with_account
from .ca import Ca

# The settings that are stored only if they are set.
OPTIONS = {"group": "0", "accept_name": ["www.meter.plant.example"], "common_name": True}


def write(folder):
    """A previous pair, a live pair and a pending order, for ML-KEM-768 seeds of all ones, twos and threes.

    The account has had a rollover and a move, and there is a second one from a later invitation.
    """
    scalars, seeds = itertools.count(100), itertools.count(1)
    with (
        mock.patch.object(
            ec, "generate_private_key", lambda curve: ec.derive_private_key(next(scalars), curve)
        ),
        mock.patch.object(
            postquantum, "generate", lambda kind: postquantum.from_seed(kind, bytes([next(seeds)]) * 64)
        ),
        tempfile.TemporaryDirectory() as scratch,
        Ca(Path(scratch, "ca"), hosts=("localhost", "127.0.0.1")) as ca,
    ):
        name, old_url = "meter.plant.example", ca.url.replace("127.0.0.1", "localhost")
        agent = invited(folder, ca, name, Clock(), key_type="ml-kem-768", deploy_hook="true", **OPTIONS)
        agent.enroll(ca=old_url)
        with_account(agent, lambda connection: connection.roll_over(None))
        with_account(agent, lambda connection: moving.move(agent.state, connection, ca.url))
        later = ca.invite("dns:other.example")
        agent.enroll(force=True, invitation=(later.kid, later.key))
        with (
            mock.patch.object(LocalHolder, "prove", side_effect=TryLater("busy")),
            contextlib.suppress(TryLater),
        ):
            agent.renew(force=True)
    (folder / "lock").unlink()


if __name__ == "__main__":
    write(Path(sys.argv[1]))
