"""ML-KEM-768: instructions on the emulated Cortex-M core beside mlkem-native, and speed beside kyber-py.

Run: python -m tests.benchmarks.mlkem
"""

import hashlib
import statistics
import timeit

from tests.benchmarks import mlkem_peer
from tests.benchmarks.row import Row
from tests.support.mlkem import BUILDS, KYBER_PY, prove_instructions, run

KEYS = 25  # The count varies a little with the public matrix.
# In millions of instructions: key generation, decapsulation, and the whole of a holder's `prove`.
TARGETS = {"cortex-m-thumb": ("Arm", 1.05, 1.4, 2.1), "cortex-m-viper": ("viper alone", 3.6, 5.0, 6.0)}


def case(level, number):
    """A seed, a ciphertext and its secret."""
    seed = hashlib.sha512(bytes([number])).digest()
    secret, ciphertext = KYBER_PY[level].encaps(KYBER_PY[level].key_derive(seed)[0])
    return seed, ciphertext, secret


def instructions(build, level):
    """The counts for each key: (key generation, decapsulation)."""
    script = f"""
        from firmware_shims.mlkem import decapsulate, keygen
        seed, ciphertext, secret = data
        generating, (_, dk) = count(keygen, {level}, seed)
        decapsulating, found = count(decapsulate, {level}, dk, ciphertext)
        assert found == secret
        report((generating, decapsulating))
    """
    # Allocation searches the heap, so the keys of other cases stay out of it.
    return [run(build, script, case(level, number))[0] for number in range(KEYS)]


def seconds(level):
    """The quickest decapsulation: (ours on the unix port, kyber-py on CPython)."""
    seed, ciphertext, _ = case(level, 0)
    dk = KYBER_PY[level].key_derive(seed)[1]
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


def rows():
    cases = [case(768, number) for number in range(KEYS)]
    peers = mlkem_peer.instructions(cases)
    for build, (form, *targets) in TARGETS.items():
        medians = [statistics.median(column) for column in zip(*instructions(build, 768), strict=True)]
        for i, work in enumerate(("key generation", "decapsulation")):
            ours = medians[i]
            beside = "; ".join(
                f"{peer} {theirs[i] / 1e6:.2f}M (ours is {ours / theirs[i]:.2f} of it)"
                for peer, theirs in peers.items()
            )
            name = f"ML-KEM-768 {work}, instructions, {form}"
            yield Row(name, f"{ours / 1e6:.2f}M", beside, ours / 1e6, targets[i], "M")
        ours = statistics.median(prove_instructions(BUILDS[build], *each[:2]) for each in cases[:5]) / 1e6
        yield Row(
            f"The whole ML-KEM-768 prove, instructions, {form}", f"{ours:.2f}M", "", ours, targets[2], "M"
        )
    ours, theirs = seconds(768)
    peer = f"kyber-py {theirs * 1e3:.1f} ms"
    yield Row(
        "ML-KEM-768 decapsulation, unix port", f"{ours * 1e3:.2f} ms", peer, theirs / ours, 10, at_least=True
    )


if __name__ == "__main__":
    print(*rows(), sep="\n")
