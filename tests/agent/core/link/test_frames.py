import itertools
import random

import pytest

from agent.core.link import frames
from tests.support.link import line
from tests.support.runtimes import run_on

CHUNK = 183


def parse(*pieces):
    parser = frames.Parser(frames.TO_DEVICE, CHUNK)
    return [frame for piece in pieces for frame in parser.feed(piece)]


def noisy_stream(seed):
    """Frames among junk, and the frames that are in it."""
    chance, stream, expected = random.Random(seed), b"", []
    for _ in range(20):
        frame = chance.randbytes(2 + chance.choice([0, 1, 2, CHUNK, chance.randrange(CHUNK)]))
        text = line(b"#>", frame[0], frame[1], frame[2:])
        junk = [b"", b"AT\r", b"#", b"#>", text[: chance.randrange(len(text) - 4)], chance.randbytes(300)]
        junk += [b"#>" + b"A" * 1000, text.replace(b"#>", b"#<"), b"\3\4>>> "]
        stream += chance.choice(junk) + text.rstrip() + chance.choice([b"\r", b"\n", b"\r\n"])
        expected.append(frame)
    return stream, expected


@pytest.mark.parametrize("seed", range(25))
def test_frames_are_found_among_junk_however_the_bytes_arrive(seed):
    stream, expected = noisy_stream(seed)
    cuts = [0, *sorted(random.Random(seed).sample(range(len(stream)), 40)), len(stream)]
    assert parse(stream) == expected
    assert parse(*(stream[at : at + 1] for at in range(len(stream)))) == expected
    assert parse(*(stream[a:b] for a, b in itertools.pairwise(cuts))) == expected


def test_micropython_finds_the_same_frames():
    streams = [noisy_stream(seed) for seed in range(10)]
    script = """
        from agent.core.link import frames
        for stream in data:
            parser = frames.Parser(frames.TO_DEVICE, 183)
            report([frame for at in range(0, len(stream), 50) for frame in parser.feed(stream[at : at + 50])])
    """
    found = run_on("unix", script, ["agent/core/link/frames.py"], [stream for stream, _ in streams])
    assert found == [expected for _, expected in streams]


def test_no_flipped_or_dropped_byte_gives_another_frame():
    text = line(b"#>", 2, 7, bytes(range(40)))
    for at in range(len(text)):
        changes = [bytes([text[at] ^ 1 << bit]) for bit in range(8)] + [b""]
        for change in changes:
            assert parse(text[:at] + change + text[at + 1 :]) in ([], [b"\2\7" + bytes(range(40))])


def test_frames_are_printable_so_no_byte_can_stop_a_program():
    text = frames.encode(frames.TO_DEVICE, 3, 4, bytes(range(256)))
    assert text == line(b"#>", 3, 4, bytes(range(256)))
    assert text[:-2].decode("ascii").isprintable()


@pytest.mark.parametrize("buffer", [64, 65, 127, 128, 255, 256, 1024])
def test_the_largest_chunk_fits_the_receive_buffer(buffer):
    chunk = frames.chunk_for(buffer)
    assert len(line(b"#>", 1, 1, bytes(chunk))) <= buffer < len(line(b"#>", 1, 1, bytes(chunk + 1)))
    assert chunk >= frames.MIN_CHUNK


def test_an_endless_line_is_not_kept():
    parser = frames.Parser(frames.TO_DEVICE, CHUNK)
    parser.feed(b"#>")
    for _ in range(1000):
        assert parser.feed(b"A" * 100) == []
        assert len(parser._partial) <= 256
    assert parser.feed(line(b"#>", 1, 1, bytes(CHUNK + 3))) == []
