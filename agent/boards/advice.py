"""What will not work on a board that has been flashed, as far as that can be seen beforehand.

The board's global `_d` is its Device.
"""

from collections.abc import Iterator, Sequence

from . import checks, mbedtls
from .repl import Repl

_PSRAM = 1 << 20  # bytes of free heap, which an ESP32 has only with PSRAM
_NO_TLS = "warning: device.tls_context will not work on this board: "


def about_memory(repl: Repl, parts: frozenset[str], key_types: Sequence[str]) -> Iterator[str]:
    if "https" in parts and len(key_types) > 1 and repl.value("'RP2040' in sys.implementation._machine"):
        yield (
            "warning: with two keys, a standalone RP2040 has no room to renew while the application has a "
            "TLS connection open. Have the application close it once a day and call device.check(), "
            "or put the board behind a gateway."
        )
    if "https" in parts and repl.value(f"sys.platform == 'esp32' and gc.mem_free() < {_PSRAM}"):
        yield (
            "warning: this ESP32 has no PSRAM, or firmware that does not use it. Its heap grows into the "
            "memory that Wi-Fi and TLS need, so as a standalone board it may fail with ENOMEM. "
            "Use SPIRAM firmware, or put the board behind a gateway."
        )


def about_tls(
    repl: Repl, has_network: bool, key_types: Sequence[str], issuers: Sequence[bytes]
) -> Iterator[str]:
    """`issuers` are the CA certificates that its chain will hold. Without them, its present chain is read."""
    if "p256" not in key_types:
        if has_network:
            yield _NO_TLS + "it has no signing key. If it needs TLS, add --key-type p256."
    elif not has_network:
        yield _NO_TLS + "it has no network, and so no ssl module."
    elif not checks.has_module(repl, "ssl"):
        yield _NO_TLS + "its firmware has no ssl module."
    elif reason := next(filter(None, map(_objection, issuers or _stored_issuers(repl, key_types))), None):
        yield (
            f"{_NO_TLS}a CA certificate of its chain {reason}, and mbedTLS cannot parse that. "
            "If it needs TLS, use another issuer."
        )


def _stored_issuers(repl: Repl, key_types: Sequence[str]) -> list[bytes]:
    chain = "_d.chain('p256')" if len(key_types) > 1 else "_d.chain()"  # release 0.1.0 takes no argument
    return [repl.value(f"{chain}[{index}]") for index in range(1, repl.value(f"len({chain})"))]


def _objection(certificate: bytes) -> str | None:
    try:
        return mbedtls.objection(certificate)
    except ValueError:
        return "is malformed"
