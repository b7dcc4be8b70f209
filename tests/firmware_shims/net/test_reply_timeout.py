"""How long a board waits for a CA that says nothing, by a clock that the test drives."""

from tests.support.boards import run_script, source

SILENT_PEER = """
    import asyncio
    from firmware_shims.net import tls_stream

    class Peer:
        seconds = 0
        write = lambda _, data: len(data)
        ticks_ms = lambda self: 1 + 1000 * self.seconds
        ticks_diff = lambda _, later, earlier: later - earlier
        def read(self, _):
            self.seconds += 10

    async def wait_after(body):
        stream = tls_stream.TlsStream([], 0)
        tls_stream.time = stream._tls = peer = Peer()
        await stream._write(b"head", body)
        try:
            await stream.read()
        except OSError:
            report(peer.seconds - 20)  # the first reading starts the wait, and the last is past it

    for body in (b"", b"{}"):
        asyncio.run(wait_after(body))
"""


def test_the_reply_to_a_post_may_take_as_long_as_on_a_host(tmp_path):
    assert run_script(tmp_path, source(), SILENT_PEER) == [60, 120]
