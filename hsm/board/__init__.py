"""Keys that a board makes and uses itself, and keeps in its flash as a seed. Portable.

A record is one byte of version, one byte of key type, and the seed. An imported P-256 key has no seed, so
its record has a type of its own and holds the scalar.
"""

from hashlib import sha256

from firmware_shims.hmac import hkdf, wipe

from ..algorithms import algorithm as algorithm_named
from ..errors import BadInput, HsmError
from ..keys import Backend, KemKey, Key, SigningKey

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from ..algorithms import Algorithm

__all__ = ["BoardBackend"]

_VERSION = 1
# A record names its type by the place in this table, so rows are only ever added, at the end.
_TYPES = ("p256", "ml-kem-512", "ml-kem-768", "ml-kem-1024")
_IMPORTED_P256 = 0x80
_SEED_SIZE = 64
_SCALAR_SIZE = 32
# A board's random source may be biased, so a seed is condensed from more bytes than it has.
_POOL_SIZE = 256
# Bytes that are drawn before the pool, only to test the source.
_SAMPLE_SIZE = 768
# A sound source gives about 162 different values in 256 bytes, and fewer than this once in 2^300 times.
_MIN_DIFFERENT = 64
# A sound source has given its last bytes before, among 1,024, once in 2^54 times.
_REPEAT_SIZE = 8


def _type_of(record: "bytes | bytearray | memoryview") -> str:
    if len(record) == 2 + _SEED_SIZE and record[0] == _VERSION and record[1] < len(_TYPES):
        return _TYPES[record[1]]
    if len(record) == 2 + _SCALAR_SIZE and record[0] == _VERSION and record[1] == _IMPORTED_P256:
        return "p256"
    raise HsmError("the stored key is damaged, or a later release wrote it")


def private_scalar(record: "bytes | bytearray | memoryview") -> bytearray:
    """The 32 big-endian bytes of a P-256 key, for the firmware's TLS. The caller wipes them."""
    if _type_of(record) != "p256":
        raise HsmError(f"the stored key is {_type_of(record)}, not p256")
    from firmware_shims.p256 import derive, in_range

    secret = memoryview(record)[2:]
    if record[1] != _IMPORTED_P256:
        return derive(secret)
    if not in_range(secret):
        raise HsmError("the stored key is damaged: its scalar is out of range")
    return bytearray(secret)


def imported_record(scalar: "bytes | bytearray") -> bytes:
    """The record of a P-256 key that was made elsewhere, from its 32 big-endian bytes."""
    from firmware_shims.p256 import in_range

    if not in_range(scalar):
        raise BadInput("this is not a P-256 private key: that is 32 bytes, from 1 to the order less 1")
    return bytes((_VERSION, _IMPORTED_P256)) + scalar


def _unless_wiped(record: bytearray) -> memoryview:
    if not record[0]:
        raise HsmError("the key is closed")
    return memoryview(record)


class _P256Key(SigningKey):
    """The scalar and the public key are each computed when they are first needed."""

    held = "flash"

    def __init__(self, algorithm: "Algorithm", record: bytearray, spki: "bytes | None") -> None:
        from firmware_shims import p256

        self.algorithm, self._kernel, self._record, self._spki = algorithm, p256, record, spki
        self._private = bytearray()

    def _scalar(self) -> bytearray:
        record = _unless_wiped(self._record)
        if not self._private:
            self._private = private_scalar(record)
        return self._private

    @property
    def spki(self) -> bytes:  # type: ignore[override]
        if self._spki is None:
            self._spki = self.algorithm.spki(self._kernel.public_point(self._scalar()))
        return self._spki

    def sign(self, message: bytes) -> bytes:
        return self._kernel.sign(self._scalar(), sha256(message).digest())

    def _stored(self) -> bytes:
        return bytes(_unless_wiped(self._record))

    def close(self) -> None:
        wipe(self._record)
        wipe(self._private)


class _MlKemKey(KemKey):
    """The expanded key is never made: the kernel decapsulates from the seed and the public key."""

    held = "flash"

    def __init__(self, algorithm: "Algorithm", record: bytearray, spki: "bytes | None") -> None:
        from firmware_shims import mlkem

        self.algorithm, self._kernel, self._record, self._spki = algorithm, mlkem, record, spki
        self._level = int(algorithm.name[7:])

    @property
    def spki(self) -> bytes:  # type: ignore[override]
        if self._spki is None:
            public = self._kernel.public_key(self._level, _unless_wiped(self._record)[2:])
            self._spki = self.algorithm.spki(public)
        return self._spki

    def _decapsulate(self, ciphertext: bytes) -> bytearray:
        seed, public = _unless_wiped(self._record)[2:], memoryview(self.spki)[-self.algorithm.size :]
        try:
            return self._kernel.decapsulate_with_seed(self._level, seed, public, ciphertext)
        except ValueError:
            raise HsmError(
                "the stored key does not match its public key, so one of them is damaged"
            ) from None

    def _stored(self) -> bytes:
        return bytes(_unless_wiped(self._record))

    def close(self) -> None:
        wipe(self._record)


def _different_values(sample: bytes) -> int:
    seen = bytearray(256)  # On a board, a set takes five times as long.
    for value in sample:
        seen[value] = 1
    return sum(seen)


def _open(algorithm: "Algorithm", record: bytearray, spki: "bytes | None", *, new: bool = False) -> Key:
    try:
        key = (_MlKemKey if algorithm.is_kem else _P256Key)(algorithm, record, spki)
        if new:
            _ = key.spki  # A new key's is always wanted, and may be asked for after `close`.
        return key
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

    def generate(self, algorithm: "Algorithm") -> Key:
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
        return _open(algorithm, record, None, new=True)

    def open(self, record: bytes, spki: "bytes | None" = None) -> Key:
        """`spki` saves computing the public key. It must be the key's own, as from its stored certificate."""
        return _open(algorithm_named(_type_of(record)), bytearray(record), spki)

    def _pool(self) -> bytearray:
        """Random bytes, unless the source is stuck or repeats.

        A source with a period has given its last bytes before, whatever the period's length and phase.
        The time of that search tells a few bits about the pool's 2,048.
        """
        random = self._random
        if random is None:
            from os import urandom

            random = urandom
        try:
            sample, pool = random(_SAMPLE_SIZE), bytearray(random(_POOL_SIZE))
        except OSError as error:
            raise HsmError(f"the board's random source fails ({error}), so no key was made") from None
        except RuntimeError as error:  # Something that the source needs has failed, and the text says what.
            raise HsmError(f"no key was made: {error}") from None
        earlier = bytearray(len(sample) + max(len(pool) - 1, 0))
        earlier[: len(sample)], earlier[len(sample) :] = sample, memoryview(pool)[:-1]
        repeats = bytes(pool[-_REPEAT_SIZE:]) in earlier
        wipe(earlier)
        if repeats or len(pool) != _POOL_SIZE or _different_values(sample[:_POOL_SIZE]) < _MIN_DIFFERENT:
            raise HsmError(
                "the board's random source is stuck or repeats itself, so no key was made.\n"
                "Power the board off and on. If that does not help, replace it."
            )
        return pool
