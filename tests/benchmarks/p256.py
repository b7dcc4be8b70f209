"""P-256: instructions on the emulated Cortex-M core beside plain big integers, heap and code size.

Run: python -m tests.benchmarks.p256
"""

from hashlib import sha256

from tests.support import ROOT, cortex_m
from tests.support.p256 import MODULES, ORDER, PRIME, encoded, instructions, public_point, signature
from tests.support.runtimes import run_on

KEYS = [sha256(bytes([number])).digest() for number in range(10)]
DIGEST = sha256(b"message").digest()

# The usual way in Python: double and add in Jacobian coordinates. It is not constant-time, and it is
# spared the nonce's derivation.
BIG_INTEGERS = """
    p, n, gx, gy, d, z, k = data
    def double(x, y, w):
        yy, ww = y * y % p, w * w % p
        s, m = 4 * x * yy % p, 3 * (x - ww) * (x + ww) % p
        x = (m * m - 2 * s) % p
        return x, (m * (s - x) - 8 * yy * yy) % p, 2 * y * w % p
    def add_base(x, y, w):
        ww = w * w % p
        h, r = (gx * ww - x) % p, (gy * ww * w - y) % p
        hh = h * h % p
        hhh, v = h * hh % p, x * hh % p
        x = (r * r - hhh - 2 * v) % p
        return x, (r * (v - x) - y * hhh) % p, w * h % p
    def sign():
        point = gx, gy, 1
        for bit in bin(k)[3:]:
            point = double(*point)
            if bit == "1":
                point = add_base(*point)
        r = point[0] * pow(point[2], p - 3, p) % p % n
        return r, (z + r * d) * pow(k, n - 2, n) % n
    report(count(sign))
"""


def big_integer_instructions(private):
    expected = signature(private, DIGEST)
    base = public_point(encoded(1))
    numbers = (base[1:33], base[33:], private, DIGEST, expected[:32], expected[32:])
    gx, gy, d, z, r, s = map(int.from_bytes, numbers)
    nonce = (z + r * d) * pow(s, -1, ORDER) % ORDER
    [(count, found)] = cortex_m.run(BIG_INTEGERS, data=(PRIME, ORDER, gx, gy, d, z, nonce), heap=64 << 10)
    assert found == (r, s)
    return count


def heap(runtime):
    """Bytes: (kept after import, held at the deepest point of a signature)."""
    script = """
        import gc
        def used():
            gc.collect()
            return gc.mem_alloc()
        before = used()
        from firmware_shims import p256
        loaded = used()
        peaks = []
        def publish(self, element, real=p256.Field.publish):
            peaks.append(used())
            return real(self, element)
        p256.Field.publish = publish
        p256.sign(*data)
        report((loaded - before, max(peaks) - loaded))
    """
    return run_on(runtime, script, MODULES, (KEYS[0], DIGEST))[0]


def main():
    rows = {
        "key generation": [instructions("keygen", key * 2) for key in KEYS],
        "signature": [instructions("sign", key, DIGEST) for key in KEYS],
        "signature, 64 KB heap": [instructions("sign", key, DIGEST, heap=64 << 10) for key in KEYS],
        "the same on big integers": [big_integer_instructions(key) for key in KEYS],
    }
    print(f"P-256 instructions on the emulated Cortex-M core, least and most of {len(KEYS)} keys")
    for name, counts in rows.items():
        print(f"  {name:26}{min(counts):13,}{max(counts):13,}")
    ratio = sum(rows["signature, 64 KB heap"]) / sum(rows["the same on big integers"])
    print(f"  A signature takes {ratio:.2f} of big integers' count. Its target is 50,000,000 at most.")
    for runtime in ("cortex-m", "unix"):
        print("Heap on {}: {:,} bytes loaded, {:,} more to sign".format(runtime, *heap(runtime)))
    for architecture in ("armv6m", "armv7emsp", "xtensawin", "rv32imc", "x64"):
        size = sum(len(cortex_m.compiled(path, architecture)) for path in ROOT.glob(MODULES[0]))
        print(f"Code for {architecture}: {size:,} bytes")


if __name__ == "__main__":
    main()
