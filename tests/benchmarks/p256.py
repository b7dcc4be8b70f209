"""P-256 beside mbedTLS, and a whole attested enrollment: instructions on the emulated Cortex-M0+.

Run: python -m tests.benchmarks.p256
"""

import random
import re
import subprocess
from hashlib import sha256
from pathlib import Path
from textwrap import dedent

from tests.agent.core.link import test_recording as recording
from tests.benchmarks.binascii_script import BINASCII
from tests.benchmarks.row import Row
from tests.support import CACHE, cortex_m, program
from tests.support.p256 import instructions, signature

PEERS = Path(__file__).parent / "peers"
MBEDTLS = CACHE / "peers" / "mbedtls"
KEY, DIGEST = sha256(b"key").digest(), sha256(b"message").digest()
HEAP = 192 << 10  # as on a Pico W, so the garbage collector's share is counted
FORMS = {"Arm": True, "viper alone": False}

NO_OS = """
    class os:
        urandom = None  # The script brings its own random bytes.
    sys.modules["os"] = os
"""

# From the gateway's hello until the chain is installed. The recorded device opens a staged key, whereas a new
# device makes one, so the difference is added. So is opening the attestation key.
ENROLLMENT = """
    import firmware_shims.mlkem  # Loading code is not counted.
    def enroll():
        for i in range(0, len(data[2]), 2):
            try:
                responder.feed(data[2][i] + b"\\r\\n").send(None)
            except StopIteration as finished:
                assert finished.value.strip() == data[2][i + 1]
            if device.live:
                return
        raise AssertionError
    generate = BoardBackend(lambda size: data[3][size : 2 * size]).generate
    making = count(generate, algorithm("ml-kem-768"))[0]
    opening = count(lambda: backend.open(device.staged()).spki)[0]
    attester = count(backend.open, backend.record(key))[0]
    report(count(enroll)[0] + making - opening + attester)
"""


def mbedtls_instructions(optimization):
    """For one signature. The build is kept beside the source, outside the repository."""
    elf = MBEDTLS / f"sign{optimization}.elf"
    inputs = [PEERS / "mbedtls_sign.c", PEERS / "mbedtls_config.h", Path(__file__)]
    if not elf.exists() or elf.stat().st_mtime < max(path.stat().st_mtime for path in inputs):
        names = r"asn1.*|bignum.*|constant_time|ecdsa|ecp.*|hmac_drbg|md|platform_util|sha256"
        sources = [path for path in MBEDTLS.glob("library/*.c") if re.fullmatch(names, path.stem)]
        command = [program("arm-none-eabi-gcc"), "-mthumb", "-mcpu=cortex-m0plus", optimization, "-o", elf]
        command += ["--specs=rdimon.specs", "-Wl,--section-start=.vectors=0", f"-I{MBEDTLS}/include"]
        command += [f'-DMBEDTLS_CONFIG_FILE="{inputs[1]}"', inputs[0], *sources]
        command += [
            f"-D{name}={str(list(value))[1:-1]}" for name, value in (("KEY", KEY), ("DIGEST", DIGEST))
        ]
        subprocess.run(command, check=True)
    command = [*cortex_m.emulator(elf), "-semihosting"]
    result = subprocess.run(command, check=True, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    count, signed = result.stdout.split()
    assert bytes.fromhex(signed) == signature(KEY, DIGEST)
    return int(count)


def best_mbedtls():
    """Its version, and its count at the best of three levels of optimization."""
    subprocess.run(["bash", PEERS / "debian-source.sh", "mbedtls", MBEDTLS], check=True)
    headers = "".join(path.read_text() for path in MBEDTLS.glob("include/mbedtls/*.h"))
    version = re.search(r'define MBEDTLS_VERSION_STRING +"(.*)"', headers)[1]
    return version, min(map(mbedtls_instructions, ("-O2", "-O3", "-Os")))


def enrollment_instructions(thumb):
    """What a device computes for the recorded enrollment: frames, MACs, CBOR, key, proof and attestation."""
    data = (recording.IDENTITY, recording.LINK_KEY, recording.LINES, random.Random(0).randbytes(2048))
    script = dedent(BINASCII) + dedent(NO_OS) + dedent(recording.DEVICE) + dedent(ENROLLMENT)
    return cortex_m.run(script, recording.MODULES, data, HEAP, thumb=thumb)[0]


def rows():
    version, theirs = best_mbedtls()
    for (form, thumb), bound in zip(FORMS.items(), (3.6, 8.0), strict=True):
        ours = instructions("sign", KEY, DIGEST, heap=HEAP, thumb=thumb)
        mine = f"{ours / 1e6:.2f}M, {ours / theirs:.2f} of the peer"
        peer = f"mbedTLS {version} {theirs / 1e6:.2f}M"
        yield Row(f"P-256 signature, instructions, {form}", mine, peer, ours / 1e6, bound, "M")
    for (form, thumb), bound in zip(FORMS.items(), (20, 40), strict=True):
        ours = enrollment_instructions(thumb) / 1e6
        yield Row(
            f"An attested ML-KEM-768 enrollment, instructions, {form}", f"{ours:.1f}M", "", ours, bound, "M"
        )


if __name__ == "__main__":
    print(*rows(), sep="\n")
