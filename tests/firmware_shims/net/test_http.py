"""The board's HTTP parser, against h11 on seeded input, on CPython and on MicroPython."""

import itertools
import random
import tracemalloc

import h11
import pytest

from firmware_shims.net.http import MAX_BODY, MAX_HEAD, MAX_LINE, Reply
from tests.support.runtimes import run_on

OK = b"HTTP/1.1 200 OK\r\n"
CHUNKED = OK + b"Transfer-Encoding: chunked\r\n\r\n"
SPLINTERS = [
    b"\r",
    b"\n",
    b"\r\n",
    b" ",
    b":",
    b"\0",
    b"\xff",
    b"-1",
    b"0",
    b"f" * 20,
    b";",
    b"\t",
    b"_",
    b"+",
]


def ours(method, pieces):
    reply = Reply(method)
    try:
        next(piece for piece in [*pieces, b""] if reply.feed(piece))
    except ValueError:
        return None
    return reply.status, reply.headers, bytes(reply.body)


def theirs(method, data):
    client = h11.Connection(h11.CLIENT)
    client.send(h11.Request(method=method, target="/", headers=[("Host", "ca")]))
    client.send(h11.EndOfMessage())
    client.receive_data(data)
    client.receive_data(b"")
    headers, body = {}, b""
    try:
        while not isinstance(event := client.next_event(), h11.EndOfMessage):
            if isinstance(event, h11.Response):
                status = event.status_code
                for name, value in event.headers:
                    text = "".join(chr(c) if 32 <= c < 127 or c == 9 else "?" for c in value)
                    headers.setdefault(name.decode(), []).append(text)
            elif isinstance(event, h11.Data):
                body += event.data
            elif not isinstance(event, h11.InformationalResponse):
                return None
    except h11.RemoteProtocolError:
        return None
    return status, {name: ", ".join(values) for name, values in headers.items()}, body


def well_formed(rng):
    method, status = rng.choice(["GET", "POST", "HEAD"]), rng.choice([200, 200, 201, 204, 304, 400, 503])
    lines = [f"HTTP/1.{rng.choice('110')} {status}{rng.choice([' OK', ' ', '', ' Not so'])}"]
    for _ in range(rng.randrange(5)):
        name = rng.choice(["Link", "link", "Replay-Nonce", "X_y.z", "LOCATION"])
        value = "".join(rng.choices('ab<>;=", :\xe9', k=rng.randrange(20)))
        lines.append(f"{name}:{rng.choice(['', ' ', '  ', chr(9)])}{value}")
    body = rng.randbytes(rng.choice([0, 1, 30, 700]))
    framing = rng.choice(["length", "chunks", "close"])
    if framing == "length":
        lines.append(f"Content-Length: {len(body)}")
    elif framing == "chunks":
        lines.append("Transfer-Encoding: chunked")
        sizes = [rng.choice([b"%x", b"%X", b"00%x", b"%x;a=b"]) for _ in range(99)]
        body = b"".join(sizes.pop() % len(piece) + b"\r\n" + piece + b"\r\n" for piece in split(rng, body))
        body += b"0\r\n" + rng.choice([b"", b"Trailer: x\r\n"]) + b"\r\n"
    interim = rng.choice(["", "", "HTTP/1.1 103 Early Hints\r\nLink: </x>\r\n\r\n"])
    end = rng.choice(["\r\n", "\r\n", "\n"])
    return method, (interim + end.join(lines) + end * 2).encode("latin-1") + body


def split(rng, data):
    cuts = sorted({0, len(data), *(rng.randrange(len(data) + 1) for _ in range(rng.randrange(8)))})
    return [data[a:b] for a, b in itertools.pairwise(cuts)]


def mangled(rng):
    method, data = well_formed(rng)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(min(len(data), 200) + 1)
        data = data[:at] + rng.choice([b"", *SPLINTERS]) + data[at + rng.choice([0, 1, 1, 3, 9999]) :]
    return method, data or b"x"


def test_well_formed_replies_are_read_as_h11_reads_them_however_they_arrive():
    rng = random.Random(9112)
    for case in range(1500):
        method, data = well_formed(rng)
        expected = theirs(method, data)
        assert expected, data
        assert ours(method, [data]) == ours(method, split(rng, data)) == expected, data
        if case % 10 == 0:
            assert ours(method, [bytes([byte]) for byte in data]) == expected, data


def test_a_mangled_reply_is_refused_or_has_the_status_and_body_that_h11_finds():
    rng, compared, refused = random.Random(9110), 0, 0
    for _ in range(6000):
        method, data = mangled(rng)
        found, expected = ours(method, [data]), theirs(method, data)
        assert found == ours(method, split(rng, data)), data
        if found and expected:
            assert found[::2] == expected[::2], data
            compared += 1
        refused += not found
    assert min(compared, refused) > 1000


def test_micropython_reads_replies_as_cpython_does():
    rng = random.Random(7230)
    cases = [(method, split(rng, data)) for method, data in (f(rng) for f in [well_formed, mangled] * 300)]
    script = """
        from firmware_shims.net.http import Reply
        for method, pieces in data:
            reply = Reply(method)
            try:
                any(reply.feed(piece) for piece in pieces + [b""])
                report((reply.status, reply.headers, bytes(reply.body)))
            except ValueError:
                report(None)
    """
    assert run_on("unix", script, ["firmware_shims/net/http.py"], cases, 8 << 20) == [
        ours(*case) for case in cases
    ]


@pytest.mark.parametrize(
    ("start", "filler", "complaint"),
    [
        (b"", b"x" * 64, f"longer than {MAX_LINE}"),
        (OK, b"a: b\r\n", f"longer than {MAX_HEAD}"),
        (b"", b"HTTP/1.1 100 Continue\r\n\r\n", f"longer than {MAX_HEAD}"),
        (CHUNKED + b"0\r\n", b"a: b\r\n", f"longer than {MAX_HEAD}"),
        (OK + b"\r\n", b"x" * 500, f"longer than {MAX_BODY}"),
        (CHUNKED, b"4\r\nxxxx\r\n", f"longer than {MAX_BODY}"),
        (CHUNKED, b"ffffffff\r\n", f"longer than {MAX_BODY}"),
        (OK, b"Content-Length: 32769\r\n\r\n", f"longer than {MAX_BODY}"),
    ],
)
def test_an_endless_reply_is_refused_in_bounded_memory(start, filler, complaint):
    reply = Reply("GET")
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=complaint):
            any(reply.feed(filler if count else start + filler) for count in range(10_000))
        assert tracemalloc.get_traced_memory()[1] < 4 * MAX_BODY
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("data", "reusable"),
    [
        (OK + b"Content-Length: 1\r\n\r\nx", True),
        (OK + b"Content-Length: 1\r\n\r\nx and more", False),
        (OK + b"Connection: Close\r\nContent-Length: 0\r\n\r\n", False),
        (b"HTTP/1.0 200 OK\r\nContent-Length: 0\r\n\r\n", False),
    ],
)
def test_only_a_connection_that_is_in_step_is_used_again(data, reusable):
    reply = Reply("GET")
    assert (reply.feed(data), reply.reusable) == (True, reusable)
