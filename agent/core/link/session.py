"""Authentication of messages: a key from both ends' challenges, and a MAC and counter on each message."""

from hashlib import sha256

from firmware_shims.hmac import equal, hmac

VERSION = 1
NONCE_SIZE = 16
TAG_SIZE = 16


class Session:
    """The two ends take turns, beginning with the device's greeting, so one counter serves both directions.

    A device's messages have even counts and a gateway's odd ones: neither can be reflected.
    """

    def __init__(self, link_key: bytes, hello: bytes, greeting: bytes) -> None:
        self._key = hmac(link_key, b"pkenroll link session v1\0", sha256(hello).digest(), greeting)
        self.count = 0

    def seal(self, body: bytes) -> bytes:
        return body + self._tag(body)

    def open(self, message: "bytes | bytearray") -> memoryview:
        """The body, or ValueError. After that the session is of no more use."""
        view = memoryview(message)
        body = view[:-TAG_SIZE]
        if not equal(view[-TAG_SIZE:], self._tag(body)):
            raise ValueError("the message is not authentic")
        return body

    def _tag(self, body: "bytes | memoryview") -> bytes:
        self.count += 1
        return hmac(self._key, (self.count - 1).to_bytes(8, "big"), body)[:TAG_SIZE]
