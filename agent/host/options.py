"""From what the user gave `enroll`, on the command line or in a TOML file, to a checked `Enrollment`."""

import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from agent.core.errors import ConfigError, Refused
from agent.core.holder.order import check_options
from agent.core.identifiers import split
from hsm.errors import BadInput
from hsm.userfiles.pem import read_certificates
from hsm.userfiles.settings import Table, parse_address, parse_duration, suggestion
from hsm.userfiles.text import read_value

from .account.accounts import AccountSettings
from .common_name import common_name
from .enrollment import Enrollment
from .names import decode_secret, parse_identifiers, read_invitation
from .state.access import check_group
from .state.directory import State, check_name
from .state.settings import PROOFS, Settings

SERIAL = "{serial}"

_SOLVERS = ("http_01", "webroot", "dns_hook", "tls_alpn_01", "email_hook", "email_file")

_BAD_TEXT = (
    # Python keeps an argument's stray bytes as surrogates, which cannot be sent.
    (
        ("ca", "id", "accept_name", "contact", "eab_kid", "preferred_root"),
        "[\ud800-\udfff]",
        "is not UTF-8 text",
    ),
    (
        ("deploy_hook", "dns_hook", "email_hook"),
        "[\xa0\u200b]",
        "holds a special space, as from a web page.\nRetype it",
    ),
)


def _key(table: Table, key: str) -> str:
    text = table.text(key)
    return text if text.lower().startswith(("pkcs11:", "tpm:")) else str(table.path(key))


def _group(table: Table, key: str) -> str:
    with suppress(BadInput):
        return str(table.integer(key))
    return table.text(key)


# option: how it is read from a file
_OPTIONS: dict[str, Callable[[Table, str], object]] = {
    **dict.fromkeys(("state", "trust", "eab_key_file", "webroot", "serial_file", "email_file"), Table.path),
    **dict.fromkeys(("name", "ca", "key_type", "proof", "eab_kid", "profile", "preferred_root"), Table.text),
    **dict.fromkeys(("http_01", "tls_alpn_01", "dns_hook", "dns_resolver", "dns_wait"), Table.text),
    **dict.fromkeys(("deploy_hook", "hook_timeout", "email_hook", "email_wait"), Table.text),
    **dict.fromkeys(("agree_tos", "attest", "with_csr", "common_name"), Table.flag),
    **dict.fromkeys(("id", "contact", "accept_name"), Table.texts),
    **dict.fromkeys(("key", "account_key"), _key),
    "group": _group,
}


def read_config(file: Path) -> dict[str, Any]:
    table = Table.read(file.absolute(), _OPTIONS)
    return {key: read(table, key) for key, read in _OPTIONS.items() if key in table}


def enrollment_from(given: dict[str, Any], config: Path | None = None) -> Enrollment:
    """`given` has the options' names; what it sets wins over the file."""
    given = {name: value for name, value in given.items() if value not in (None, False, (), [])}
    options = read_config(config) if config else {}
    if given.keys() & set(_SOLVERS):
        options = {name: value for name, value in options.items() if name not in _SOLVERS}
    options |= given
    _check_text(options)
    for required in ("ca", "id"):
        if not options.get(required):
            missing = f"{config} does not set {required}" if config else f"--{required} is missing"
            raise ConfigError(f"{missing}.\nSee: pkenroll enroll --help")
    account_settings = AccountSettings(
        read_certificates(Path(options["trust"])) if "trust" in options else (),
        _invitation(options),
        options.get("agree_tos", False),
        parse_contacts(options.get("contact", ())),
        options.get("account_key"),
    )
    return Enrollment(
        State(options.get("state")),
        check_name(options.get("name", "default")),
        _settings(options),
        account_settings,
    )


def _check_text(options: dict[str, Any]) -> None:
    for names, pattern, cause in _BAD_TEXT:
        for name in names:
            if re.search(pattern, "".join(options.get(name, ""))):
                raise ConfigError(f"--{name.replace('_', '-')} {cause}")


def parse_url(text: str) -> str:
    url = text.strip()
    try:
        parts = urlsplit(url)
        is_sound = parts.scheme == "https" and parts.hostname and parts.port != 0 and "@" not in parts.netloc
    except ValueError:
        is_sound = False
    if not is_sound:
        raise ConfigError(
            "the CA's URL must be https://HOST[:PORT]/PATH, such as https://ca.example/directory"
        )
    return parts._replace(netloc=parts.netloc.lower()).geturl()


def parse_contacts(texts: list[str] | tuple[str, ...]) -> list[str]:
    """RFC 8555, section 7.3, allows one bare address in each `mailto` URL."""
    contacts = []
    for text in map(str.strip, texts):
        addresses = re.sub("(?i)mailto:", "", text)
        if ":" in addresses:  # another scheme
            contacts.append(text)
        elif "?" in addresses:
            raise ConfigError(f"the contact {text[:300]!r} must be a bare address, without '?'")
        else:
            contacts += [f"mailto:{address}" for address in re.findall(r"[^\s,;]+", addresses)]
    return contacts


def _settings(options: dict[str, Any]) -> Settings:
    proof = options.get("proof", "auto").lower()
    if proof not in PROOFS:
        raise ConfigError(f"{proof!r} is not a kind of proof.\n{suggestion(proof, PROOFS)}")
    try:
        check_options(options.get("profile"), None)
    except Refused as error:
        raise ConfigError(str(error)) from None
    identifiers = _identifiers(options)
    _check_solver(options, proof)
    _check_email(options, identifiers)
    plain = (
        "key",
        "with_csr",
        "common_name",
        "profile",
        "preferred_root",
        "attest",
        "deploy_hook",
        "dns_hook",
        "dns_resolver",
        "email_hook",
    )
    values = {name: options[name] for name in (*plain, "http_01", "tls_alpn_01") if name in options}
    values |= {
        name: parse_duration(options[name])
        for name in ("dns_wait", "hook_timeout", "email_wait")
        if name in options
    }
    if values.get("hook_timeout") == 0:
        raise ConfigError("--hook-timeout must be at least 1s: a hook always has a time limit")
    if "group" in options:
        values["group"] = check_group(options["group"])
    if options.get("accept_name"):
        values["accept_names"] = parse_identifiers(_with_serial(options, "accept_name"))
    if options.get("common_name"):
        common_name([split(identifier) for identifier in identifiers])
    values |= {
        name: str(Path(options[name]).absolute()) for name in ("webroot", "email_file") if name in options
    }
    return Settings(parse_url(options["ca"]), identifiers, options.get("key_type", ""), proof=proof, **values)


def _identifiers(options: dict[str, Any]) -> list[str]:
    texts = list(options["id"])
    if any(SERIAL in text for text in texts) != ("serial_file" in options):
        raise ConfigError(
            f"--serial-file and {SERIAL} in an --id go together, as in --id 'dns:{SERIAL}.example'"
        )
    return parse_identifiers(_with_serial(options, "id"))


def _with_serial(options: dict[str, Any], name: str) -> list[str]:
    serial = read_value(Path(options["serial_file"])) if "serial_file" in options else SERIAL
    return [text.replace(SERIAL, serial) for text in options[name]]


def _check_solver(options: dict[str, Any], proof: str) -> None:
    chosen = [name for name in _SOLVERS if name in options]
    if len(chosen) > 1:
        raise ConfigError("choose one of " + " and ".join("--" + name.replace("_", "-") for name in chosen))
    for name in ("http_01", "tls_alpn_01", "dns_resolver"):
        if name in options:
            parse_address(options[name])
    if "webroot" in options and not Path(options["webroot"]).is_dir():
        raise ConfigError(f"the webroot {options['webroot']} is not a folder")
    if proof == "pk-01-05" and (not chosen or options.get("attest")):
        raise ConfigError(
            "pk-01-05 needs --http-01, --webroot, --dns-hook or --tls-alpn-01 "
            "(for an address, --email-hook or --email-file), and not --attest"
        )
    if options.get("with_csr") and proof != "pk-01-05":
        raise ConfigError("--with-csr belongs to --proof pk-01-05")


def _check_email(options: dict[str, Any], identifiers: list[str]) -> None:
    if options.keys() & {"email_hook", "email_file"} and not all(i.startswith("email:") for i in identifiers):
        raise ConfigError(
            "--email-hook and --email-file prove only email:NAME@DOMAIN.\nEnroll other IDs apart"
        )
    if "email_wait" in options and not parse_duration(options["email_wait"]):
        raise ConfigError("--email-wait must be at least 1s")


def _invitation(options: dict[str, Any]) -> tuple[str, bytes] | None:
    if "invitation" in options:  # from the library
        return options["invitation"][0], decode_secret(options["invitation"][1], "`invitation`")
    kid = options.get("eab_kid")
    if "eab_key_file" in options:
        return read_invitation(Path(options["eab_key_file"]), kid)
    if kid is None:
        return None
    if "PKENROLL_EAB_KEY" not in os.environ:
        raise ConfigError("--eab-kid needs its key.\nPass --eab-key-file, or set PKENROLL_EAB_KEY")
    return kid.strip(), decode_secret(os.environ["PKENROLL_EAB_KEY"], "PKENROLL_EAB_KEY")
