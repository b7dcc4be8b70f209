"""The board's HTTPS client on MicroPython, against a TLS server that misbehaves as its paths ask."""

import socketserver
import ssl
import threading

import pytest

from hsm.userfiles.pem import read_certificates
from tests.support.boards import run_script, source
from tests.support.pebble import write_tls_pair

OK = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"
# path: the reply, and whether the connection stays open
REPLIES = {
    b"/ok": (OK, True),
    b"/hang-up": (OK, False),
    b"/cut-short": (OK[:-1], False),
    b"/silent": (b"", True),
    b"/huge": (b"HTTP/1.1 200 OK\r\nContent-Length: 1000000\r\n\r\n", True),
}
CLIENT = """
    import asyncio, gc, os
    from agent.device.https import BoardHttps
    from firmware_shims.net import tls_stream
    root, port, paths = data
    async def main():
        files = len(os.listdir("/dev/fd"))
        client = BoardHttps([root], 35000)
        for path in paths:
            tls_stream.TIMEOUT = 0.5 if path == "/silent" else 60
            try:
                reply = await client.request("POST", f"https://127.0.0.1:{port}{path}", b"{}")
                report(bytes(reply.body))
            except Exception as error:
                report(type(error).__name__ + ": " + str(error).split(": ")[1])
            while path == "/hang-up" and "closed" not in os.listdir():
                await asyncio.sleep(0.01)
        gc.collect()
        in_use = gc.mem_alloc()
        client.close()
        report((len(os.listdir("/dev/fd")) - files, gc.mem_alloc() - in_use > 25000))
    asyncio.run(main())
"""


@pytest.fixture
def ask(tmp_path):
    root, key = write_tls_pair(tmp_path)
    context, connections = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), []
    context.load_cert_chain(root, key)

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            with context.wrap_socket(self.request, server_side=True) as tls, tls.makefile("rb") as lines:
                connections.append(0)
                stay = True
                while stay and (request := lines.readline()):
                    while lines.readline().strip():
                        pass
                    assert lines.read(2) == b"{}"
                    connections[-1] += 1
                    reply, stay = REPLIES[request.split()[1]]
                    tls.sendall(reply)
            (tmp_path / "closed").touch()

    def call(*paths):
        data = (read_certificates(root)[0], server.server_address[1], paths)
        *results, (files_left, has_reserve) = run_script(tmp_path, source(), CLIENT, data)
        assert (files_left, has_reserve) == (0, True)
        return results, connections

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield call
        server.shutdown()


def test_one_connection_serves_many_requests_and_one_that_the_server_closed_is_replaced(ask):
    assert ask("/ok", "/ok", "/hang-up", "/ok") == ([b"ok"] * 4, [3, 1])


@pytest.mark.parametrize(
    ("path", "complaint"),
    [
        ("/cut-short", "the reply is cut short"),
        ("/silent", "no answer in time"),
        ("/huge", "the reply is longer than 32768 bytes"),
    ],
)
def test_a_bad_reply_is_a_lost_one_and_the_request_is_not_sent_again(ask, path, complaint):
    assert ask("/ok", path, "/ok") == ([b"ok", f"ReplyLost: {complaint}", b"ok"], [2, 1])
