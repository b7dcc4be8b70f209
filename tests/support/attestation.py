"""Making devices known to a test CA."""

import contextlib
import hashlib
import io
import shutil
from types import SimpleNamespace
from unittest import mock

import pytest

from pkenroll.cli.root import main

from . import pkenroll

DEVICE = "permanent-identifier:0042"


def command_here(*arguments, status=0):
    """As `pkenroll`, but without starting a process. For commands that set up no logging or signals."""
    with (
        mock.patch("sys.argv", ["pkenroll", *map(str, arguments)]),
        contextlib.redirect_stdout(io.StringIO()) as stdout,
        contextlib.redirect_stderr(io.StringIO()) as stderr,
        pytest.raises(SystemExit) as ended,
    ):
        main()
    assert (ended.value.code or 0) == status, stderr.getvalue()
    return SimpleNamespace(stdout=stdout.getvalue(), stderr=stderr.getvalue())


def endorsement_hash(swtpm):
    """By tpm2-tools, from the key and not from its certificate."""
    swtpm.tool("readpublic", "-c", "0x81010001", "-f", "der", "-o", "endorsement.der")
    return hashlib.sha256((swtpm.folder / "endorsement.der").read_bytes()).hexdigest()


def trust_manufacturer(ca, swtpm):
    shutil.copy(swtpm.manufacturer_root, ca.folder / "attestation" / "manufacturers")


def list_in_inventory(ca, swtpm, *ids):
    with (ca.folder / "attestation" / "inventory.csv").open("a") as inventory:
        inventory.writelines(f"{each},{endorsement_hash(swtpm)}\n" for each in ids or [DEVICE])


def admit(ca, swtpm, *ids):
    trust_manufacturer(ca, swtpm)
    list_in_inventory(ca, swtpm, *ids)


def enroll_attested(ca, state, key, *arguments, device=DEVICE, status=0):
    where = ["--state", state, "--ca", ca.url, "--trust", ca.root]
    return pkenroll("enroll", *where, "--id", device, "--key", key, "--attest", *arguments, status=status)
