"""Keys that a board makes and uses itself, and keeps in its flash as a seed. Portable.

A record is one byte of version, one byte of key type, and the seed.
"""

from hashlib import sha256

from firmware_shims.hmac import equal, hkdf, wipe

from ..algorithms import algorithm as algorithm_named
from ..errors import BadInput, HsmError
from ..keys import Backend, KemKey, SigningKey

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from ..algorithms import Algorithm
    from ..keys import Key

__all__ = ["BoardBackend"]

_VERSION = 1
# A record names its type by the place in this table, so rows are only ever added, at the end.
_TYPES = ("p256", "ml-kem-512", "ml-kem-768", "ml-kem-1024")
_SEED_SIZE = 64
# A board's random source may be biased, so a seed is condensed from more bytes than it has.
_POOL_SIZE = 256
# A sound source gives about 162 different values in a pool, and fewer than this once in 2^300 times.
_MIN_DIFFERENT = 64


def _unless_wiped(record: bytearray) -> memoryview:
    if not record[0]:
        raise HsmError("the key is closed")
    return memoryview(record)


class _P256Key(SigningKey):
    held = "flash"

    def __init__(self, algorithm: "Algorithm", record: bytearray) -> None:
        from firmware_shims.p256 import keygen

        public, self._private = keygen(memoryview(record)[2:])
        super().__init__(algorithm, algorithm.spki(public))
        self._record = record

    def sign(self, message: bytes) -> bytes:
        from firmware_shims.p256 import sign

        _unless_wiped(self._record)
        return sign(self._private, sha256(message).digest())

    def _stored(self) -> bytes:
        return bytes(_unless_wiped(self._record))

    def close(self) -> None:
        wipe(self._record)
        wipe(self._private)


class _MlKemKey(KemKey):
    """The expanded key is up to 50 times the seed, so it exists only during an operation."""

    held = "flash"

    def __init__(self, algorithm: "Algorithm", record: bytearray) -> None:
        from firmware_shims.mlkem import keygen

        self._level = int(algorithm.name[7:])
        public, expanded = keygen(self._level, memoryview(record)[2:])
        wipe(expanded)
        super().__init__(algorithm, algorithm.spki(public))
        self._record = record

    def _decapsulate(self, ciphertext: bytes) -> bytearray:
        from firmware_shims.mlkem import decapsulate, keygen

        expanded = keygen(self._level, _unless_wiped(self._record)[2:])[1]
        try:
            return decapsulate(self._level, expanded, ciphertext)
        finally:
            wipe(expanded)

    def _stored(self) -> bytes:
        return bytes(_unless_wiped(self._record))

    def close(self) -> None:
        wipe(self._record)


def _open(record: bytearray) -> "Key":
    algorithm = algorithm_named(_TYPES[record[1]])
    try:
        return (_MlKemKey if algorithm.is_kem else _P256Key)(algorithm, record)
    except BaseException as error:
        wipe(record)
        if isinstance(error, ImportError):
            raise HsmError(
                f"this board lacks the code for {algorithm.name} keys.\nFlash it again with that key type."
            ) from None
        raise


class BoardBackend(Backend):
    """`random(size)` gives random bytes; the default is os.urandom."""

    record_name = "key.seed"

    def __init__(self, random: "Callable[[int], bytes] | None" = None) -> None:
        self._random = random

    def generate(self, algorithm: "Algorithm") -> "Key":
        if algorithm.name not in _TYPES:
            raise BadInput(f"a board cannot hold {algorithm.name} keys.\nUse one of: {', '.join(_TYPES)}")
        record = bytearray(2 + _SEED_SIZE)
        record[0], record[1] = _VERSION, _TYPES.index(algorithm.name)
        pool = self._pool()
        for start in range(2, len(record), 32):
            part = hkdf(pool, bytes((start,)))
            record[start : start + 32] = part
            wipe(part)
        wipe(pool)
        return _open(record)

    def open(self, record: bytes) -> "Key":
        if len(record) != 2 + _SEED_SIZE or record[0] != _VERSION or record[1] >= len(_TYPES):
            raise HsmError("the stored key is damaged, or a later release wrote it")
        return _open(bytearray(record))

    def _pool(self) -> bytearray:
        """Random bytes, unless the source is stuck or repeats. Only a sample's values are looked at."""
        random = self._random
        if random is None:
            from os import urandom

            random = urandom
        try:
            sample, pool = random(_POOL_SIZE), bytearray(random(_POOL_SIZE))
        except OSError:
            sample, pool = b"", bytearray()
        view, half = memoryview(pool), _POOL_SIZE // 2
        if (
            len(pool) != _POOL_SIZE
            or len(set(sample)) < _MIN_DIFFERENT
            or equal(sample, pool)
            or equal(view[:half], view[half:])
        ):
            raise HsmError("the board's random source fails or repeats itself, so no key was made")
        return pool
