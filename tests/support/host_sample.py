"""Writes a sample state directory, which every later release must open. Its keys are from public seeds.

python -m tests.support.host_sample tests/agent/host/samples/vN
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
from hsm.software import postquantum

from .agent import Clock, invited
from .ca import Ca


def write(folder):
    """A previous pair, a live pair and a pending order, for ML-KEM-768 seeds of all ones, twos and threes."""
    scalars, seeds = itertools.count(100), itertools.count(1)
    with (
        mock.patch.object(
            ec, "generate_private_key", lambda curve: ec.derive_private_key(next(scalars), curve)
        ),
        mock.patch.object(
            postquantum, "generate", lambda kind: postquantum.from_seed(kind, bytes([next(seeds)]) * 64)
        ),
        tempfile.TemporaryDirectory() as scratch,
        Ca(Path(scratch, "ca")) as ca,
    ):
        agent = invited(folder, ca, "meter.plant.example", Clock(), key_type="ml-kem-768", deploy_hook="true")
        agent.enroll()
        agent.renew(force=True)
        with (
            mock.patch.object(LocalHolder, "prove", side_effect=TryLater("busy")),
            contextlib.suppress(TryLater),
        ):
            agent.renew(force=True)
    (folder / "lock").unlink()


if __name__ == "__main__":
    write(Path(sys.argv[1]))
