"""ML-KEM: instructions on the emulated Cortex-M core, speed beside kyber-py, heap and code size.

Run: python -m tests.benchmarks.mlkem
"""

import hashlib
import statistics
import timeit

from tests.support import cortex_m
from tests.support.mlkem import BUILDS, CORTEX_M, KYBER_PY, run

KEYS = 25  # The count varies a little with the public matrix.


def case(level, number):
    seed = hashlib.sha512(bytes([number])).digest()
    ek, dk = KYBER_PY[level].key_derive(seed)
    return seed, dk, KYBER_PY[level].encaps(ek)[1]


def instructions(build, level):
    """The counts for each key: (key generation, decapsulation)."""
    script = f"""
        from firmware_shims.mlkem import decapsulate, keygen
        for seed, ciphertext in data:
            generating, (_, dk) = count(keygen, {level}, seed)
            report((generating, count(decapsulate, {level}, dk, ciphertext)[0]))
    """
    # Allocation searches the heap, so the keys of other cases stay out of it.
    return [run(build, script, [case(level, number)[::2]])[0] for number in range(KEYS)]


def seconds(level):
    """The quickest decapsulation: (ours on the unix port, kyber-py on CPython)."""
    _, dk, ciphertext = case(level, 0)
    script = f"""
        from time import ticks_diff, ticks_us
        from firmware_shims.mlkem import decapsulate
        for _ in range(300):
            start = ticks_us()
            decapsulate({level}, *data)
            report(ticks_diff(ticks_us(), start))
    """
    theirs = timeit.repeat(lambda: KYBER_PY[level].decaps(dk, ciphertext), number=1, repeat=100)
    return min(run("unix", script, (dk, ciphertext))) / 1e6, min(theirs)


def heap(level):
    """Bytes on the unix port: (kept after import, held at the deepest point of a decapsulation)."""
    script = f"""
        import gc
        def used():
            gc.collect()
            return gc.mem_alloc()
        before = used()
        from firmware_shims import mlkem
        loaded = used()
        peaks = [0]
        def difference(a, b, size, real=mlkem.codec.difference):
            peaks[0] = max(peaks[0], used())
            return real(a, b, size)
        mlkem.codec.difference = difference
        mlkem.decapsulate({level}, *data)
        report((loaded - before, peaks[0] - loaded))
    """
    return run("unix", script, case(level, 0)[1:])[0]


def main():
    for level in KYBER_PY:
        print(f"ML-KEM-{level}")
        for build in CORTEX_M:
            columns = zip(*instructions(build, level), strict=True)
            for work, counts in zip(("key generation", "decapsulation"), columns, strict=True):
                print(
                    f"  {build} {work}: {statistics.median(counts):,} instructions, at most {max(counts):,}"
                )
        ours, theirs = seconds(level)
        print(f"  unix decapsulation: {ours * 1e3:.2f} ms, {theirs / ours:.1f} times as fast as kyber-py")
        print("  unix heap: {:,} bytes loaded, {:,} more at work".format(*heap(level)))
    for build in CORTEX_M:
        modules = [*BUILDS[build][1], "firmware_shims/mlkem/__init__.py"]
        print(f"{build}: {sum(len(cortex_m.compiled(name)) for name in modules):,} bytes of .mpy")


if __name__ == "__main__":
    main()
