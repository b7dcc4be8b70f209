"""ML-KEM key generation and decapsulation (FIPS 203), for a device that holds the key.

On MicroPython no branch, index or division depends on a secret. Every buffer is wiped, even after
an exception; a few words may stay in registers and dead stack frames. There is no defence against
power analysis or induced faults, and CPython gives the same results without any of these promises.

The matrix is sampled one entry at a time, so k + 2 polynomials of 1 KB are nearly all that is held.
"""

from sys import implementation

from .codec import (
    add_noise,
    clear,
    compress,
    decode,
    decompress,
    difference,
    encode,
    replace_if,
    take_uniform,
)
from .keccak import load_block, permute
from .ring import INVERSE, MINUS_INVERSE, ONE, add, add_product, inverse_ntt, ntt, scale
from .sha3 import SHA3_256, SHA3_512, SHAKE128, SHAKE256, absorb

if implementation.name != "micropython":
    from ..viper import const

__all__ = ["decapsulate", "keygen"]

# k, eta1, du and dv (section 8).
_LEVELS = {512: (2, 3, 10, 4), 768: (3, 2, 10, 4), 1024: (4, 2, 11, 5)}
_ETA2 = const(2)
_ENCODED = const(384)  # bytes of a polynomial in a key
_POLYNOMIAL = const(1024)  # and in memory
_COLUMN = const(32)  # where they are in the seed of a matrix entry
_ROW = const(33)
_CALLS = const(6)  # that take as much C stack as the deepest steps, and Keccak beneath them


def _parameters(level: int) -> "tuple[int, int, int, int]":
    if level not in _LEVELS:
        raise ValueError("the ML-KEM level must be 512, 768 or 1024")
    return _LEVELS[level]


def _check_stack(calls: int) -> None:
    """MicroPython checks the C stack for these calls, and not for Keccak's frame, which could overrun it."""
    if calls > 1:
        _check_stack(calls - 1)


class _Workspace:
    """The parameters and buffers of one operation, and the steps of K-PKE (section 5).

    The buffers share two allocations. Each search of a board's heap costs as much as an NTT, but a single
    block would need a larger gap than a busy heap may have.
    """

    def __init__(self, level: int) -> None:
        _check_stack(_CALLS)
        self.k, self.eta1, self.du, self.dv = _parameters(level)
        self.ciphertext_size = 32 * (self.du * self.k + self.dv)
        self.whole_vector = memory = memoryview(bytearray(_POLYNOMIAL * self.k))
        self.vector = []
        for start in range(0, len(memory), _POLYNOMIAL):
            self.vector.append(memory[start : start + _POLYNOMIAL])
        self.state = memory = memoryview(bytearray(2976))  # Keccak uses the first 400 bytes.
        self.scratch = memory[400:752]
        # What G gives: rho and sigma, or the shared secret and r. The counter of the noise follows them.
        self.seeds = memory[752:816]
        self.noise_seed = memory[784:817]
        self.entry = memory[824:858]  # rho, and then a column and a row of the matrix
        self.message = memory[864:928]  # What G takes: d and k, or the message and the hash of ek.
        self.sum = memory[928:1952]
        self.term = memory[1952:2976]

    def wipe(self) -> None:
        clear(self.state, len(self.state))
        clear(self.whole_vector, len(self.whole_vector))
        self.vector.clear()
        self.whole_vector = self.state  # That frees it, so that a copy of ek finds room.

    def add_next_noise(self, f: memoryview, eta: int) -> None:
        state = self.state
        load_block(state, self.noise_seed, 33, SHAKE256)
        permute(state, 40, 136)
        if eta == 3:  # That takes more than a block.
            self.scratch[:136] = state[:136]
            permute(state, 0, 56)
            self.scratch[136:192] = state[:56]
            state = self.scratch
        add_noise(f, state, eta)
        self.noise_seed[32] += 1

    def sample_transformed(self, f: memoryview) -> None:
        clear(f, _POLYNOMIAL)
        self.add_next_noise(f, self.eta1)
        ntt(f)

    def add_matrix_product(self, running: int) -> None:
        """Add our vector times a line of the matrix: the entries that differ in this byte of their seed."""
        state, term, entry = self.state, self.term, self.entry
        entry[running] = 0
        for f in self.vector:
            load_block(state, entry, 34, SHAKE128)
            permute(state, 40, 168)
            count = take_uniform(term, 0, state)
            # Algorithm 7, with no limit, as appendix B advises. About one entry in 120 needs a fourth block.
            while count < 256:
                permute(state, 0, 168)
                count = take_uniform(term, count, state)
            add_product(self.sum, term, f)
            entry[running] += 1

    def add_decompressed(self, data: memoryview, d: int) -> None:
        decode(self.term, data, d)
        decompress(self.term, d)
        add(self.sum, self.term)

    def compress_sum(self, data: memoryview, d: int) -> None:
        f = self.sum
        scale(f, ONE)
        compress(f, d)
        encode(f, data, d)

    def derive_seeds(self, size: int) -> None:
        """G, of this many bytes of the message."""
        load_block(self.state, self.message, size, SHA3_512)
        permute(self.state, 72, 64)
        self.seeds[:] = self.state[:64]
        self.noise_seed[32] = 0

    def expand(self, seed: memoryview) -> None:
        self.message[:32] = seed[:32]
        self.message[32] = self.k
        self.derive_seeds(33)

    def hash_public(self, public: memoryview) -> memoryview:
        """H, in a view that is good until the state is used again."""
        absorb(self.state, SHA3_256, public)
        return self.state[:32]

    def generate(self, seed: memoryview, public: memoryview) -> None:
        """Algorithm 13. The private key is left in the vector."""
        self.expand(seed)
        self.entry[:32] = self.seeds[:32]
        for s in self.vector:
            self.sample_transformed(s)
        for i in range(self.k):
            self.sample_transformed(self.sum)
            self.entry[_ROW] = i
            self.add_matrix_product(_COLUMN)
            _encode_key(self.sum, public[_ENCODED * i :])
        public[-32:] = self.seeds[:32]

    def decrypt(self, private: "memoryview | None", ciphertext: memoryview) -> None:
        """Algorithm 15, into the message. Without an encoded private key, that is sampled from sigma."""
        u, s, du = self.vector[0], self.term, self.du
        for i in range(self.k):
            decode(u, ciphertext, du)
            decompress(u, du)
            ntt(u)
            if private is None:
                self.sample_transformed(s)
                scale(s, ONE)
            else:
                decode(s, private[_ENCODED * i :], 12)
            add_product(self.sum, s, u)
            ciphertext = ciphertext[32 * du :]
        scale(self.sum, MINUS_INVERSE)
        inverse_ntt(self.sum)
        self.add_decompressed(ciphertext, self.dv)
        self.compress_sum(self.message, 1)

    def encrypt_and_compare(self, public: memoryview, ciphertext: memoryview) -> int:
        """Algorithm 14 on the message. Zero if it gives this ciphertext, which is a secret."""
        total = self.sum
        self.entry[:32] = public[-32:]
        for y in self.vector:
            self.sample_transformed(y)
        mismatch = 0
        for i in range(self.k):
            clear(total, _POLYNOMIAL)
            self.entry[_COLUMN] = i
            self.add_matrix_product(_ROW)
            scale(total, INVERSE)
            inverse_ntt(total)
            self.add_next_noise(total, _ETA2)
            self.compress_sum(self.scratch, self.du)
            mismatch |= difference(self.scratch, ciphertext, 32 * self.du)
            ciphertext = ciphertext[32 * self.du :]
        clear(total, _POLYNOMIAL)
        for y in self.vector:
            decode(self.term, public, 12)
            add_product(total, self.term, y)
            public = public[_ENCODED:]
        scale(total, INVERSE)
        inverse_ntt(total)
        self.add_next_noise(total, _ETA2)
        self.add_decompressed(self.message, 1)
        self.compress_sum(self.scratch, self.dv)
        return mismatch | difference(self.scratch, ciphertext, 32 * self.dv)

    def decapsulate(
        self, private: "memoryview | None", public: memoryview, z: memoryview, ciphertext: memoryview
    ) -> bytearray:
        """Algorithm 18, with the hash of ek in the second half of the message."""
        self.decrypt(private, ciphertext)
        self.derive_seeds(64)
        mismatch = self.encrypt_and_compare(public, ciphertext)
        absorb(self.state, SHAKE256, z, ciphertext)
        replace_if(self.seeds, self.state, mismatch)
        return bytearray(self.seeds[:32])


def _encode_key(f: memoryview, data: memoryview) -> None:
    scale(f, ONE)
    encode(f, data, 12)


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
        work.generate(view, public)
        for i in range(k):
            _encode_key(work.vector[i], private[_ENCODED * i :])
        public_hash[:] = work.hash_public(public)
        z[:] = view[32:]
        work.wipe()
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
    ciphertext = _view("ciphertext", ciphertext, work.ciphertext_size)
    try:
        if difference(work.hash_public(public), public_hash, 32):
            raise ValueError("the decapsulation key is damaged: its public key does not match its hash")
        work.message[32:] = public_hash
        return work.decapsulate(private, public, z, ciphertext)
    finally:
        work.wipe()


def public_key(level: int, seed: "bytes | bytearray | memoryview") -> bytes:
    """The ek of keygen(), for a holder that keeps only the seed."""
    view = _view("seed", seed, 64)
    work = _Workspace(level)
    public = bytearray(_ENCODED * work.k + 32)
    try:
        work.generate(view, memoryview(public))
    finally:
        work.wipe()
    return bytes(public)


def decapsulate_with_seed(
    level: int,
    seed: "bytes | bytearray | memoryview",
    ek: "bytes | bytearray | memoryview",
    ciphertext: "bytes | bytearray | memoryview",
) -> bytearray:
    """As decapsulate(), without the cost of making dk.

    ek must be what public_key() gave for this seed, and never a key from outside: only its rho is checked.
    """
    view = _view("seed", seed, 64)
    work = _Workspace(level)
    public = _view("encapsulation key", ek, _ENCODED * work.k + 32)
    ciphertext = _view("ciphertext", ciphertext, work.ciphertext_size)
    try:
        work.expand(view)
        if difference(work.seeds, public[-32:], 32):
            raise ValueError("the encapsulation key does not belong to this seed")
        work.message[32:] = work.hash_public(public)
        return work.decapsulate(None, public, view[32:], ciphertext)
    finally:
        work.wipe()
