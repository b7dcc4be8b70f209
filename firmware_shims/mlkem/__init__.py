"""ML-KEM key generation and decapsulation (FIPS 203), for a device that holds the key.

On MicroPython no branch, index or division depends on a secret. Every buffer is wiped, even after
an exception; a few words may stay in registers and dead stack frames. There is no defence against
power analysis or induced faults, and CPython gives the same results without any of these promises.

The matrix is sampled one entry at a time, so k + 2 polynomials of 1 KB are all that is held.
"""

from . import codec, ring
from .sha3 import SHA3_256, SHA3_512, SHAKE128, SHAKE256, STATE_SIZE, absorb, clear, digest, permute

__all__ = ["decapsulate", "keygen"]

# k, eta1, du and dv (section 8).
_LEVELS = {512: (2, 3, 10, 4), 768: (3, 2, 10, 4), 1024: (4, 2, 11, 5)}
_ETA2 = 2
_ENCODED = 384  # bytes of a polynomial in a key
_POLYNOMIAL = 1024  # and in memory


def _parameters(level: int) -> "tuple[int, int, int, int]":
    if level not in _LEVELS:
        raise ValueError("the ML-KEM level must be 512, 768 or 1024")
    return _LEVELS[level]


class _Workspace:
    """The parameters and buffers of one operation, and the steps of K-PKE (section 5)."""

    def __init__(self, level: int) -> None:
        self.k, self.eta1, self.du, self.dv = _parameters(level)
        self.vector = [bytearray(_POLYNOMIAL) for _ in range(self.k)]
        self.sum = bytearray(_POLYNOMIAL)
        self.term = bytearray(_POLYNOMIAL)
        self.state = bytearray(STATE_SIZE)
        self.scratch = memoryview(bytearray(_ENCODED))
        self.seeds = memoryview(bytearray(64))  # from G: rho and sigma, or the shared secret and r
        self.message = bytearray(32)

    def wipe(self) -> None:
        for buffer in self.vector:
            clear(buffer, _POLYNOMIAL)
        self.vector.clear()
        for other in (self.sum, self.term, self.state, self.scratch, self.seeds, self.message):
            clear(other, len(other))

    def add_noise(self, f: bytearray, eta: int, counter: int) -> None:
        digest(self.state, self.scratch[: 64 * eta], SHAKE256, self.seeds[32:], bytes((counter,)))
        codec.add_noise(f, self.scratch, eta)

    def sample_transformed(self, f: bytearray, counter: int) -> None:
        clear(f, _POLYNOMIAL)
        self.add_noise(f, self.eta1, counter)
        ring.ntt(f)

    def add_matrix_product(self, rho: memoryview, row: int, column: int, f: bytearray) -> None:
        absorb(self.state, SHAKE128, rho, bytes((column, row)))
        count = codec.take_uniform(self.term, 0, self.state)
        # No limit, as appendix B advises. About one entry in 120 needs a fourth block.
        while count < 256:
            permute(self.state)
            count = codec.take_uniform(self.term, count, self.state)
        ring.add_product(self.sum, self.term, f)

    def multiply_by_key(self, key: memoryview, factor: bytearray) -> None:
        """The sum becomes an encoded vector times ours, out of the NTT domain."""
        clear(self.sum, _POLYNOMIAL)
        for i, f in enumerate(self.vector):
            codec.decode(self.term, key[_ENCODED * i :], 12)
            ring.add_product(self.sum, self.term, f)
        ring.scale(self.sum, factor)
        ring.inverse_ntt(self.sum)

    def add_decompressed(self, data: "bytearray | memoryview", d: int) -> None:
        codec.decode(self.term, data, d)
        codec.decompress(self.term, d)
        ring.add(self.sum, self.term)

    def compress_sum(self, data: "bytearray | memoryview", d: int) -> None:
        ring.scale(self.sum, ring.ONE)
        codec.compress(self.sum, d)
        codec.encode(self.sum, data, d)

    def generate(self, d: memoryview, private: memoryview, public: memoryview) -> None:
        """Algorithm 13."""
        k = self.k
        digest(self.state, self.seeds, SHA3_512, d, bytes((k,)))
        rho = self.seeds[:32]
        for i, s in enumerate(self.vector):
            self.sample_transformed(s, i)
            ring.scale(s, ring.ONE)
            codec.encode(s, private[_ENCODED * i :], 12)
        for i in range(k):
            self.sample_transformed(self.sum, k + i)
            for j, s in enumerate(self.vector):
                self.add_matrix_product(rho, i, j, s)
            ring.scale(self.sum, ring.ONE)
            codec.encode(self.sum, public[_ENCODED * i :], 12)
        public[_ENCODED * k :] = rho

    def decrypt(self, private: memoryview, ciphertext: memoryview) -> None:
        """Algorithm 15, into the message."""
        size = 32 * self.du
        for i, u in enumerate(self.vector):
            codec.decode(u, ciphertext[size * i :], self.du)
            codec.decompress(u, self.du)
            ring.ntt(u)
        self.multiply_by_key(private, ring.MINUS_INVERSE)
        self.add_decompressed(ciphertext[size * self.k :], self.dv)
        self.compress_sum(self.message, 1)

    def encrypt_and_compare(self, public: memoryview, ciphertext: memoryview) -> int:
        """Algorithm 14 on the message. Zero if it gives this ciphertext, which is a secret."""
        k, size = self.k, 32 * self.du
        rho = public[_ENCODED * k :]
        for i, y in enumerate(self.vector):
            self.sample_transformed(y, i)
        difference = 0
        for i in range(k):
            clear(self.sum, _POLYNOMIAL)
            for j, y in enumerate(self.vector):
                self.add_matrix_product(rho, j, i, y)
            ring.scale(self.sum, ring.INVERSE)
            ring.inverse_ntt(self.sum)
            self.add_noise(self.sum, _ETA2, k + i)
            self.compress_sum(self.scratch, self.du)
            difference |= codec.difference(self.scratch, ciphertext[size * i :], size)
        self.multiply_by_key(public, ring.INVERSE)
        self.add_noise(self.sum, _ETA2, 2 * k)
        self.add_decompressed(self.message, 1)
        self.compress_sum(self.scratch, self.dv)
        return difference | codec.difference(self.scratch, ciphertext[size * k :], 32 * self.dv)


def _view(name: str, data: "bytes | bytearray | memoryview", size: int) -> memoryview:
    # Viper checks no index, so this check is what keeps it inside the buffers.
    if len(data) != size:
        raise ValueError(f"the {name} has {len(data)} bytes, not {size}")
    return memoryview(data)


def _fields(dk: "bytes | bytearray | memoryview", k: int) -> "tuple[memoryview, ...]":
    """The private vector, ek, the hash of ek, and z."""
    size = _ENCODED * k
    view = _view("decapsulation key", dk, 2 * size + 96)
    return view[:size], view[size:-64], view[-64:-32], view[-32:]


def keygen(level: int, seed: "bytes | bytearray | memoryview") -> "tuple[bytes, bytearray]":
    """The keys (ek, dk) for the 64 random bytes d and z (algorithm 16). The caller wipes dk."""
    view = _view("seed", seed, 64)
    k = _parameters(level)[0]
    dk = bytearray(2 * _ENCODED * k + 96)  # First, while a small heap still has a gap this large.
    private, public, public_hash, z = _fields(dk, k)
    work = _Workspace(level)
    try:
        work.generate(view[:32], private, public)
        digest(work.state, public_hash, SHA3_256, public)
        z[:] = view[32:]
        work.wipe()  # That frees the room for the copy of ek.
        return bytes(public), dk
    except BaseException:
        work.wipe()
        clear(dk, len(dk))
        raise


def decapsulate(
    level: int, dk: "bytes | bytearray | memoryview", ciphertext: "bytes | bytearray | memoryview"
) -> bytearray:
    """The shared secret (algorithm 18), which the caller wipes.

    Input that fails the checks of section 7.3 raises ValueError. A wrong ciphertext of the right
    length does not: it gives an unrelated secret, in the same time.
    """
    work = _Workspace(level)
    private, public, public_hash, z = _fields(dk, work.k)
    view = _view("ciphertext", ciphertext, 32 * (work.du * work.k + work.dv))
    digest(work.state, work.scratch[:32], SHA3_256, public)
    if codec.difference(work.scratch, public_hash, 32):
        raise ValueError("the decapsulation key is damaged: its public key does not match its hash")
    try:
        work.decrypt(private, view)
        digest(work.state, work.seeds, SHA3_512, work.message, public_hash)
        difference = work.encrypt_and_compare(public, view)
        # The message is spent, so its buffer takes the secret for a rejection.
        digest(work.state, work.message, SHAKE256, z, view)
        codec.replace_if(work.seeds, work.message, difference)
        return bytearray(work.seeds[:32])
    finally:
        work.wipe()
