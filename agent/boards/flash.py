"""Installing and provisioning a board in one step."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from agent.core import cbor
from agent.core.errors import ConfigError
from agent.core.identifiers import DEVICE_TYPES
from agent.device.store import is_kem
from board_configs import Board
from hsm.algorithms import algorithm

from . import advice, checks, install
from .bundle import Bundle, Features, build_parts
from .factory import FACTORY_FORM
from .install import STATE
from .repl import Repl, open_repl

# A key that is on the board must stay usable, whatever the new settings say.
_FAMILIES = frozenset({"ec", "ml-kem"})
_KEY_PARTS = _FAMILIES | {"attest"}
_ROLE_PARTS = frozenset({"serial", "tcp", "https"})

# The first two bytes, which are no secret, of the record of each live key and each previous one.
_HELD_KEYS = (
    "[key[:2] for name in ('pair', 'pair_b') for age in (0, 1)"
    f" for key in Record('{STATE}/' + name).read(age, 1)]"
)
_STORED = f"read_map(Record('{STATE}/settings'))"


@dataclass(frozen=True)
class Provisioning:
    """`settings` gets the serial, which defaults to the chip's. `certify` gets an SPKI and identifiers.

    `issuers` are the CA certificates that the board's chain will hold, where they are known.
    `is_key_type_default` says that the user named no key type, and so cannot have meant to erase a key.
    """

    features: Features
    settings: Callable[[str], dict[str, Any]]
    serial: str | None = None
    certify: Callable[[bytes, Sequence[str]], list[bytes]] | None = None
    issuers: Sequence[bytes] = ()
    is_key_type_default: bool = False


@dataclass(frozen=True)
class Flashed:
    firmware: str
    serial: str | None
    identifiers: list[str]
    key_type: str  # the first
    key_types: list[str]
    attests: bool
    has_certificate: bool
    files_written: int
    locked: bool


def flash(
    board: Board,
    port: str,
    provisioning: Provisioning | None,
    lock: bool,
    frozen: bool,
    report: Callable[[str], None],
) -> Flashed:
    """Without `provisioning` only the code is replaced. `frozen` says that the firmware has the code."""
    with open_repl(port, board.baud, report) as repl:
        firmware = checks.check_firmware(repl, board)
        if lock and not repl.value("hasattr(__import__('machine'), 'reset')"):
            raise ConfigError("this firmware cannot reset itself, which the lock needs.\nLeave out --lock")
        present = install.installed_files(repl)
        parts, serial, settings = install.installed_parts(present), None, None
        if provisioning:
            serial = provisioning.serial or _chip_serial(repl)
            settings = provisioning.settings(serial)
            parts = provisioning.features.parts(board) | parts & _KEY_PARTS
            checks.check_uart(repl, settings.get("link", {}).get("uart"), board.buffer)
        elif not repl.exists(STATE):
            raise _not_provisioned()
        elif not frozen and not parts & _ROLE_PARTS:
            raise ConfigError(
                "the board has no code of pkenroll in lib to upgrade.\nGive it all its settings again"
            )
        bundle = None if frozen else build_parts(board, parts | {"device"})
        written = install.write_code(repl, bundle, present) if bundle else 0
        report(f"wrote and verified {written} files")
        # The unix port is not reset, and boot.py may have loaded the code that has just been replaced.
        repl.clear_heap()
        checks.check_modules(repl, parts)
        checks.check_kernels(repl, parts)
        repl.run("from agent.device import Device, Record, provisioning, read_map")
        if provisioning and settings:
            earlier = _key_types(repl)
            _check_no_key_is_forgotten(earlier, provisioning)
            _provision(repl, settings, provisioning.certify)
            _report_erased(earlier, _key_types(repl), report)
        identifiers, key_types = _stored(repl, "identifiers"), _key_types(repl)
        if not identifiers:
            raise _not_provisioned()
        repl.run(f"_d = Device('{STATE}')")
        attests, has_certificate = repl.value("(_d.attests, bool(_d.chain()))")
        issuers = provisioning.issuers if provisioning else ()
        for warning in (
            *advice.about_memory(repl, parts, key_types),
            *advice.about_tls(repl, board.network != "none", key_types, issuers),
        ):
            report(warning)
        if bundle:
            _remove_unused_code(repl, bundle, parts, present, key_types)
        starts_radio = repl.value(f"sys.platform == 'esp32' and bool({_STORED}.get('wifi'))")
        install.write_launchers(repl, lock, starts_radio, report)
        repl.restart()
    return Flashed(
        firmware, serial, identifiers, key_types[0], key_types, attests, has_certificate, written, lock
    )


def _not_provisioned() -> ConfigError:
    return ConfigError("the board has no settings to keep.\nGive it some: --id, and --fleet-secret or --ca")


def _chip_serial(repl: Repl) -> str:
    found: bytes = repl.value("bytes(getattr(__import__('machine'), 'unique_id', bytes)())")
    if not found:
        raise ConfigError("this board has no unique ID.\nGive it a name with --serial")
    return found.hex()


def _stored(repl: Repl, name: str) -> Any:
    """One public setting. The others stay on the board."""
    return repl.value(f"{_STORED}.get({name!r})")


def _key_types(repl: Repl) -> list[str]:
    """Release 0.1.0 stored only `key_type`."""
    return [key[0] for key in _stored(repl, "keys") or [[_stored(repl, "key_type")]]]


def _remove_unused_code(
    repl: Repl, bundle: Bundle, parts: frozenset[str], present: set[str], key_types: list[str]
) -> None:
    """That of earlier flashes, and that for a kind of key which the board neither has nor is to get."""
    held = {"ml-kem" if is_kem(form) else "ec" for form in repl.value(_HELD_KEYS)}
    unused = parts & _FAMILIES - held - {algorithm(name).family for name in key_types}
    if unused:
        present = present | {f"lib/{name}" for name in bundle.files}
        bundle = build_parts(bundle.board, parts - unused | {"device"})
        install.write_code(repl, bundle, present)
    install.remove_stale_code(repl, bundle, present)


def _check_no_key_is_forgotten(key_types: list[str], provisioning: Provisioning) -> None:
    if len(key_types) > 1 and provisioning.is_key_type_default:
        raise ConfigError(
            "the board has two keys, and without --key-type one would be erased.\n"
            f"Flash it again with --key-type {key_types[0]} --key-type {key_types[1]}, or the one to keep"
        )


def _report_erased(earlier: list[str], now: list[str], report: Callable[[str], None]) -> None:
    if len(now) < len(earlier):
        [erased] = [name for name in earlier if algorithm(name).is_kem != algorithm(now[0]).is_kem]
        report(f"erased the {erased} key and its certificate, because no --key-type lists it any more")


def _device_identifiers(identifiers: Sequence[str]) -> list[str]:
    return sorted(i for i in identifiers if i.partition(":")[0] in DEVICE_TYPES)


def _provision(
    repl: Repl, settings: dict[str, Any], certify: Callable[[bytes, Sequence[str]], list[bytes]] | None
) -> None:
    wanted = _device_identifiers(settings["identifiers"])
    if certify:
        if not wanted:
            raise ConfigError(
                "only a device identifier can be attested.\nAdd --id permanent-identifier:{serial}"
            )
        if repl.value(f"{_STORED}.get('attestation_key', b'')[:2] == {FACTORY_FORM!r}"):
            raise ConfigError(
                "the board attests with a factory key, which --attest would certify as one that it made.\n"
                "Leave out --attest, or erase the board first"
            )
        # The key is stored before it is certified, so a second try certifies the same one.
        settings = settings | {"x5c": certify(repl.value(f"provisioning.attestation_key('{STATE}')"), wanted)}
    elif "x5c" in settings:
        # The CA takes no factory certificate for a name that it has certified, and that key has no copy.
        if repl.value(f"'x5c' in {_STORED} and {_STORED}['attestation_key'][:2] != {FACTORY_FORM!r}"):
            raise ConfigError(
                "the board has made an attestation key, which the factory key would replace for good.\n"
                "Leave out --factory-key, or erase the board first"
            )
    elif repl.value(f"'x5c' in {_STORED}") and not set(wanted) <= set(_stored(repl, "identifiers")):
        raise ConfigError(
            "the board's attestation key was certified for other identifiers.\nAdd --attest, or --factory-key"
        )
    repl.assign("_s", cbor.dumps(settings))
    repl.run(f"_s = provisioning.decode(_s)\nprovisioning.provision('{STATE}', _s)\ndel _s")
