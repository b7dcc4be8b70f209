"""An inventory that is indexed on disk, and edits to it while the CA runs."""

import contextlib
import fcntl
import hashlib
import logging
import tracemalloc

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from authority.attestation import inventory_csv, inventory_index, inventory_reloading
from authority.attestation.inventory import Inventory
from authority.pki.identifiers import parse_id
from hsm.errors import BadInput
from tests.support.ca import Ca
from tests.support.ca_client import Key, member, until


def line(serial):
    return f"{serial},{hashlib.sha256(serial.encode()).hexdigest()}\n"


def append(ca, text):
    with (ca.folder / "attestation" / "inventory.csv").open("a") as file:
        file.write(text)


@pytest.fixture
def large(tmp_path, monkeypatch):
    monkeypatch.setattr(inventory_reloading, "MAX_SMALL_BYTES", 0)
    ca = Ca(tmp_path)
    append(ca, line("SN-1") + line("SN-2"))
    return ca


@contextlib.contextmanager
def indexing_held_up(ca):
    with (ca.folder / f"{inventory_index.FILE}.lock").open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def test_an_edit_stalls_no_request_and_no_invitation_slips_in_before_it_is_indexed(large):
    with large:
        client = member(large, "permanent-identifier:*")
        ready = client.order("permanent-identifier:SN-3")
        with indexing_held_up(large):
            append(large, line("SN-3"))
            assert client.enroll("permanent-identifier:SN-4")
            assert client.order("permanent-identifier:SN-1").challenge("device-attest-01")
            client.ask("permanent-identifier:SN-3")[0].refused("serverInternal", status=503)
            ready.finalize(Key().csr()).refused("serverInternal", status=503)
        until(lambda: client.ask("permanent-identifier:SN-3")[0].status == 201)
        ready.finalize(Key().csr()).refused("rejectedIdentifier", "device-attest-01")


def test_a_mistake_in_an_edit_is_logged_with_its_line_and_stops_the_next_start(large, caplog):
    with large:
        append(large, "SN-3,oops\n")
        errors = until(lambda: [each for each in caplog.records if each.levelno == logging.ERROR])
    assert "inventory.csv, line 3" in errors[0].fields["error"]
    with pytest.raises(BadInput, match="line 3"):
        large.start()


def test_the_index_is_reused_and_is_made_again_when_it_is_damaged(large, monkeypatch):
    def lists(serial):
        with large.open() as ca:
            return parse_id(f"permanent-identifier:{serial}") in ca.attestation.inventory.get()

    assert lists("SN-1")
    with monkeypatch.context() as patched:
        patched.delattr(inventory_csv, "entries")
        assert (lists("SN-2"), lists("SN-3")) == (True, False)
    (large.folder / inventory_index.FILE).write_bytes(b"x" * 5000)
    assert lists("SN-2")


def test_reading_an_inventory_takes_less_memory_than_the_file(large):
    append(large, "".join(line(f"SN-{number}") for number in range(10_000)))
    with large.open() as ca:
        tracemalloc.start()
        count = sum(1 for _ in ca.attestation.inventory.get().entries())
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert count == 10_000
    assert peak < (large.folder / "attestation" / "inventory.csv").stat().st_size


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    serial=st.text('ab1,;" é\u0100', min_size=1, max_size=8).filter(lambda text: text == text.strip()),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"]),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\r\r\n"]),
)
def test_a_search_of_the_text_finds_every_serial_that_the_parser_does(
    tmp_path_factory, serial, encoding, ending
):
    file, quoted = tmp_path_factory.getbasetemp() / "searched.csv", serial.replace('"', '""')
    file.write_bytes(f'id,hash{ending}"{quoted}",{"a" * 64}{ending}'.encode(encoding))
    assert dict(Inventory([file]).entries()) == {f"permanent-identifier:{serial}": "a" * 64}
    with pytest.MonkeyPatch.context() as patched:
        patched.setattr(inventory_csv, "_SEARCH_BYTES", 3)
        assert inventory_csv.mentions([file], serial)
        assert not inventory_csv.mentions([file], "absent")
