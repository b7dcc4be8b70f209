"""What is checked on a board: its firmware before anything is written, and its kernels before any key is."""

import hashlib
import os

from agent.core.acme.replies import quoted
from agent.core.errors import ConfigError
from board_configs import ARCHITECTURES, Board
from firmware_shims.ports import receive_buffer

from .bundle import MPY_VERSION, sign_of
from .console import BoardError
from .repl import Repl

_FIRST_THUMB = ARCHITECTURES["armv6m"]
_LAST_THUMB = ARCHITECTURES["armv7emdp"]
# part: the modules of the firmware that it needs, and not every board has
_FIRMWARE_MODULES = {"tcp": ("socket",), "https": ("socket", "tls")}


def _dotted(version: tuple[int, ...]) -> str:
    return ".".join(map(str, version))


def check_firmware(repl: Repl, board: Board) -> str:
    """The firmware's version, if it can load the board's bundle."""
    version, mpy = repl.value("(sys.implementation.version[:3], getattr(sys.implementation, '_mpy', 0))")
    if version < board.firmware:
        raise ConfigError(
            f"the board runs MicroPython {_dotted(version)}.\nInstall {_dotted(board.firmware)} or later"
        )
    if (mpy & 0xFF, mpy >> 8 & 3) != MPY_VERSION:
        raise ConfigError(
            f"MicroPython {_dotted(version)} on this board cannot load .mpy {_dotted(MPY_VERSION)} files.\n"
            "Install firmware that does, or a later pkenroll"
        )
    wanted, found = ARCHITECTURES[board.architecture], mpy >> 10 & 0x3F
    if wanted != found and not _FIRST_THUMB <= wanted <= found <= _LAST_THUMB:
        name = next(
            (name for name, number in ARCHITECTURES.items() if number == found), "no supported native"
        )
        machine = quoted(repl.value("sys.implementation._machine"))
        raise ConfigError(
            f"{machine} loads {name} code, and {board.name} is {board.architecture}.\n"
            "Name the right board (pkenroll board list), or a board file with that architecture"
        )
    return _dotted(version)


def check_uart(repl: Repl, uart: dict[str, int] | None, buffer: int) -> None:
    """Only the firmware knows which pins a UART can have, and a board with wrong ones could tell nobody."""
    if not uart:
        return
    options = [f"{name}=machine.Pin({uart[name]})" for name in ("tx", "rx") if name in uart]
    options.append(f"rxbuf={receive_buffer(buffer)}")
    call = f"machine.UART({uart['id']}, baudrate={uart['baudrate']}, {', '.join(options)})"
    repl.run(f"import machine\n_e = ''\ntry:\n {call}\nexcept Exception as _x:\n _e = repr(_x)")
    if refusal := repl.value("_e"):
        raise ConfigError(
            f"the board cannot open that UART: {quoted(refusal)}.\nChoose other pins, or another"
        )


def has_module(repl: Repl, name: str) -> bool:
    return "<absent>" not in repl.run(f"try:\n __import__({name!r})\nexcept ImportError:\n print('<absent>')")


def check_modules(repl: Repl, parts: frozenset[str]) -> None:
    """A board that is about to be locked or deployed must not find out later that something is missing."""
    for part in sorted(parts):
        for module in (".".join(sign_of(part).with_suffix("").parts), *_FIRMWARE_MODULES.get(part, ())):
            if not has_module(repl, module):
                raise ConfigError(
                    f"this firmware lacks the module {module}, which these settings need.\n"
                    "Use other firmware, or other settings"
                )


def check_kernels(repl: Repl, parts: frozenset[str]) -> None:
    """Run each kernel once with a throwaway key, against the cryptography library."""
    # ML-KEM first, because its test clears the heap.
    for needed_by, works in (({"ml-kem"}, _ml_kem_works), ({"ec", "attest", "https"}, _p256_works)):
        if parts & needed_by and not works(repl):
            raise BoardError(
                "the board computed a wrong result in a cryptographic self-test, so it was not provisioned.\n"
                "Please report this, with the board and its firmware version"
            )


def _ml_kem_works(repl: Repl) -> bool:
    from cryptography.hazmat.primitives.asymmetric.mlkem import MLKEM768PrivateKey

    seed = os.urandom(64)
    public = MLKEM768PrivateKey.from_seed_bytes(seed).public_key()
    secret, ciphertext = public.encapsulate()
    repl.run(f"import hashlib\nfrom firmware_shims import mlkem\n_k = mlkem.keygen(768, {seed!r})")
    repl.assign("_c", ciphertext)
    found = repl.value("(hashlib.sha256(_k[0]).digest(), bytes(mlkem.decapsulate(768, _k[1], _c)))")
    # Provisioning needs the room. It needs P-256 too, which stays: an ESP32 never frees native code.
    repl.clear_heap()
    return bool(found == (hashlib.sha256(public.public_bytes_raw()).digest(), secret))


def _p256_works(repl: Repl) -> bool:
    from cryptography.exceptions import InvalidSignature
    from cryptography.hazmat.primitives.asymmetric import ec, utils
    from cryptography.hazmat.primitives.hashes import SHA256

    message = os.urandom(32)
    repl.run(f"from firmware_shims import p256\n_k = p256.keygen({os.urandom(32)!r})")
    point, signature = repl.value(
        f"(bytes(_k[0]), bytes(p256.sign(_k[1], {hashlib.sha256(message).digest()!r})))"
    )
    encoded = utils.encode_dss_signature(int.from_bytes(signature[:32]), int.from_bytes(signature[32:]))
    try:
        key = ec.EllipticCurvePublicKey.from_encoded_point(ec.SECP256R1(), point)
        key.verify(encoded, message, ec.ECDSA(SHA256()))
    except (ValueError, InvalidSignature):
        return False
    return True
