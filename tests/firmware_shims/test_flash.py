import hashlib
import struct
from pathlib import Path

import pytest

from firmware_shims.flash import MAX_RECORD, Record, RecordError


def slot(generation, parts, version=1):
    """The format, written from its description."""
    body = b"".join(struct.pack(">I", len(part)) + part for part in parts)
    content = struct.pack(">3sBII", b"PKE", version, generation, len(body)) + body
    return content + hashlib.sha256(content).digest()


@pytest.fixture
def record(tmp_path):
    made = Record(str(tmp_path / "r"))
    made.reserve(256)
    return made


@pytest.fixture
def files(record, tmp_path):
    return [Path(tmp_path, name, "data") for name in ("r0", "r1")]


def test_a_new_record_is_empty_and_not_damaged(record):
    assert (record.read(), record.read(1), record.is_damaged()) == ([], [], False)


def test_writes_take_turns_in_the_described_format(record, files):
    for parts in ([b"first"], [b"second", b""], [b"3", b"x" * 300]):
        record.write(parts)
    assert files[0].read_bytes() == slot(3, [b"3", b"x" * 300])
    assert files[1].read_bytes() == slot(2, [b"second", b""]).ljust(256, b"\0")
    assert (record.read(0, 1), record.read(1)) == ([b"3"], [b"second", b""])


def test_any_changed_or_missing_byte_brings_back_the_copy_before(record, files):
    files[0].write_bytes(slot(7, [b"old"]))
    new = slot(8, [b"new", b"er"])
    changed = [new[:at] + bytes([new[at] ^ 0x81]) + new[at + 1 :] for at in range(len(new))]
    for damaged in changed + [new[:size] for size in range(1, len(new))]:
        files[1].write_bytes(damaged)
        assert (record.read(), record.is_damaged()) == ([b"old"], True)
    record.write([b"mended"])
    assert (record.read(), record.read(1), record.is_damaged()) == ([b"mended"], [b"old"], False)


def test_a_later_releases_record_is_neither_read_nor_overwritten(record, files):
    files[0].write_bytes(slot(1, [b"future"], version=2))
    for action in (record.read, lambda: record.write([b"x"])):
        with pytest.raises(RecordError, match="later release"):
            action()
    assert files[0].read_bytes() == slot(1, [b"future"], version=2)


def test_a_record_has_a_largest_size(record):
    record.write([bytes(MAX_RECORD - 4)])
    with pytest.raises(RecordError, match="at most 65536 bytes"):
        record.write([bytes(MAX_RECORD - 3)])
    assert record.read() == [bytes(MAX_RECORD - 4)]


def test_reserving_again_keeps_what_is_stored(record, files):
    record.write([b"kept"])
    record.reserve(1024)
    assert (record.read(), files[0].stat().st_size) == ([b"kept"], 1024)
