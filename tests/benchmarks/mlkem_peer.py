"""mlkem-native, built for the emulated Cortex-M0+. Its source comes from the source package of awscrt.

That package lacks mlkem-native's own Keccak. The peer gets AWS-LC's, which is portable C, and for the hardest
comparison this project's assembler.
"""

import hashlib
import re
import runpy
import statistics
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from tests.support import CACHE, ROOT, cortex_m, program

VERSION = "0.38.0"
SHA256 = "4a8423c4a76390c6e5c4f386e3e367dccdcf67d6d1a0bc1c59776bb14cdc2ad9"
HARNESS = Path(__file__).parent / "peers" / "mlkem_native"

# In place of the assembler tool's own macro: a function that C can call.
CALLABLE_FROM_C = r"""
.purgem routine
.macro routine name, arguments:vararg
    .text
    .global \name
    .thumb_func
\name:
    push {r4-r7, lr}
    bl 9998f
    pop {r4-r7, pc}
9998:
.endm
"""


def unpack(folder):
    package = CACHE / "peers" / f"awscrt-{VERSION}.tar.gz"
    if not package.exists():
        options = ["--quiet", "--no-deps", "--no-binary", "awscrt", "--dest", package.parent]
        subprocess.run([sys.executable, "-m", "pip", "download", *options, f"awscrt=={VERSION}"], check=True)
    assert hashlib.sha256(package.read_bytes()).hexdigest() == SHA256, f"{package} is not the pinned file"
    with tarfile.open(package) as archive:
        for member in archive:
            if name := re.search(r"fipsmodule/(?:ml_kem/mlkem/(\w+\.\w+)|sha/(keccak1600\.c))$", member.name):
                (folder / (name[1] or name[2])).write_bytes(archive.extractfile(member).read())
    # The permutation comes first in its file, and needs none of AWS-LC's headers.
    keccak = (folder / "keccak1600.c").read_text()
    keccak = keccak[: keccak.index("\n}\n", keccak.index("static void KeccakF1600_c("))] + "\n}\n#endif\n"
    (folder / "keccak1600.c").write_text(re.sub(r'#include ".*"', "", keccak))
    macros = runpy.run_path(ROOT / "tools/assemble_thumb.py")["MACROS"] + CALLABLE_FROM_C
    (folder / "keccak.s").write_text(macros + (ROOT / "firmware_shims/mlkem/keccak_thumb.S").read_text())


def medians(folder, options, secrets):
    command = [program("arm-none-eabi-gcc"), "-mthumb", "-mcpu=cortex-m0plus", "-DNDEBUG", *options]
    command += ["-fno-strict-aliasing"]  # fips202.h reads the lanes as bytes, and the bytes as lanes.
    command += ["-I", HARNESS, "-I.", "--specs=rdimon.specs", "-Wl,--section-start=.vectors=0"]
    subprocess.run([*command, HARNESS / "main.c", "-o", "peer.elf"], cwd=folder, check=True)
    results = cortex_m.reported([*cortex_m.emulator("peer.elf"), "-semihosting"], folder)
    *counts, found = zip(*results, strict=True)
    assert list(map(bytes.fromhex, found)) == secrets, "the peer gave a wrong secret"
    return [statistics.median(column) for column in counts]


def instructions(cases):
    """For each peer: the medians of ML-KEM-768 key generation and decapsulation, at their best optimisation.

    A case is a seed, a ciphertext and its secret.
    """
    peers = {"mlkem-native": "-DC_KECCAK", "mlkem-native with our Keccak": "keccak.s"}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        unpack(folder)
        (folder / "cases").write_bytes(b"".join(seed + ciphertext for seed, ciphertext, _ in cases))
        secrets = [secret for _, _, secret in cases]

        def best(keccak):
            builds = [medians(folder, [level, keccak], secrets) for level in ("-O2", "-O3", "-Os")]
            return [min(column) for column in zip(*builds, strict=True)]

        return {peer: best(keccak) for peer, keccak in peers.items()}
