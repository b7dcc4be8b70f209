"""authority.toml."""

import ipaddress
import re
from collections.abc import Iterable
from dataclasses import dataclass, fields
from pathlib import Path

from cryptography import x509

from hsm.userfiles.settings import Table, suggestion

from .errors import UsageError
from .pki.identifiers import Identifier, parse_id, parse_pattern
from .pki.proofs import CSR, DIALECTS
from .pki.signing import KEY_USAGES

FILE = "authority.toml"
# Folders of release 0.1.0 lack this file, and keep that release's defaults.
VERSION_FILE = "folder-version"
DEFAULT_PROFILE = "default"
ATTESTATION_FOLDER = "attestation"
DATABASE_FORMS = "the database must be a file name, or postgresql://USER@HOST:PORT/NAME"
MIN_DURATION = 10
MAX_DURATION = 100 * 365 * 86400
CHALLENGES = ("http-01", "dns-01", "tls-alpn-01")
FACTORY_TYPES = ("permanent-identifier", "dns", "ip")
FACTORY_SOURCES = ("serial-number", "common-name", "alternative-name", "list")

_ORIGIN = r"https://(\[[0-9A-Fa-f:]+\]|[A-Za-z0-9.-]+)(:[0-9]{1,5})?/?"
_RELAY_TLS = ("starttls", "tls", "none")
_PURPOSES = {"serverAuth": 1, "clientAuth": 2, "codeSigning": 3, "emailProtection": 4, "ipsecIKE": 17}
_TOP = (
    *("hosts", "url", "database", "proofs", "require_invitation", "terms_of_service", "metrics"),
    *("omit_device_identifiers", "device_common_names"),
    *("lifetime", "order_lifetime", "crl_lifetime", "crl_url", "crl_listen"),
    *("https_certificate", "https_key", "plain_http", "proxies"),
    *("profiles", "validation", "limits", "email", "attestation", "factory", "page"),
)

TEMPLATE = """\
# url = "https://ca.plant.example"     # what clients call the CA behind a load balancer
# database = "authority.db"            # or postgresql://USER@HOST/NAME
# proofs = ["pk-01", "pop-01", "csr"]  # also: pk-01-05
# lifetime = "90d"
# omit_device_identifiers = false      # true leaves serial numbers out of certificates
# crl_listen = "0.0.0.0:8080"          # also serve the CRLs in plain HTTP, as verifiers fetch them
# proxies = ["127.0.0.1"]              # whose X-Forwarded-For is believed

# [profiles.short]
# lifetime = "1d"
# extended_key_usage = ["clientAuth"]

# Without this section, only an invitation or an attestation authorizes a name.
# [validation]
# challenges = ["http-01", "dns-01", "tls-alpn-01"]
# networks = ["10.20.0.0/16"]          # the only addresses that the CA connects to
# resolver = "10.20.0.1:53"

# A TPM is attested if a manufacturer vouches for it and the inventory lists it. Changes apply at once.
# [attestation]
# manufacturers = ["attestation/manufacturers"]  # certificate files, or folders of them
# inventory = ["attestation/inventory.csv"]      # lines of: identifier,ek_sha256

# A device earns a name with the certificate that its factory, or an earlier CA, gave it.
# [factory.maker]
# roots = ["maker-root.pem"]
# allow = ["permanent-identifier:PLANT-*"]
# identifier = "serial-number"         # or common-name, alternative-name or list

# Without this section, no email address is certified. Make the key with: pkenroll ca email dkim
# [email]
# domains = ["plant.example"]          # the only domains whose addresses are certified
# sender = "acme@ca.plant.example"     # mail to it must reach: pkenroll ca email receive
# relay = "127.0.0.1:25"

# A read-only page about the fleet. Anywhere but on loopback it uses HTTPS, and needs password_file.
# [page]
# listen = "127.0.0.1:8444"
"""


Networks = tuple[ipaddress.IPv4Network | ipaddress.IPv6Network, ...]


@dataclass(frozen=True)
class Profile:
    description: str
    lifetime: int
    key_usage: tuple[str, ...]
    purposes: tuple[x509.ObjectIdentifier, ...]


@dataclass(frozen=True)
class Validation:
    challenges: tuple[str, ...]
    networks: Networks
    resolver: tuple[str, int] | None
    http_port: int
    tls_port: int
    timeout: int


@dataclass(frozen=True)
class FactorySection:
    """An outside root. `identifier` is one of FACTORY_SOURCES; {} in `template` is what is found there."""

    name: str
    roots: tuple[Path, ...]
    allow: tuple[str, ...]
    identifier: str
    template: str
    key_list: tuple[Path, ...]
    crls: tuple[Path, ...]


@dataclass(frozen=True)
class AttestationFiles:
    """`optional` holds the default places, which need not exist."""

    manufacturers: tuple[Path, ...]
    inventory: tuple[Path, ...]
    optional: frozenset[Path]
    factory: tuple[FactorySection, ...] = ()

    @classmethod
    def read(cls, top: Table) -> "AttestationFiles":
        defaults = {
            "manufacturers": f"{ATTESTATION_FOLDER}/manufacturers",
            "inventory": f"{ATTESTATION_FOLDER}/inventory.csv",
        }
        section = top.table("attestation", defaults)
        manufacturers, inventory = (
            tuple(top.file.parent / Path(text).expanduser() for text in section.texts(key, [default]))
            for key, default in defaults.items()
        )
        optional = (top.file.parent / default for key, default in defaults.items() if key not in section)
        factories = top.tables("factory", ("roots", "allow", "identifier", "template", "list", "crls"))
        factory = tuple(_factory(top, name, table) for name, table in factories.items())
        return cls(manufacturers, inventory, frozenset(optional), factory)

    def present(self, places: tuple[Path, ...]) -> list[Path]:
        return [place for place in places if place not in self.optional or place.exists()]


@dataclass(frozen=True)
class Endpoint:
    """How clients reach the CA. `certificate` is the files of a chain and its key, in place of its own."""

    certificate: tuple[Path, Path] | None
    plain_http: bool
    crl_listen: tuple[str, int] | None

    @property
    def signs_its_own(self) -> bool:
        return not self.certificate and not self.plain_http


@dataclass(frozen=True)
class Page:
    """`hosts` are further names by which browsers reach it, such as a proxy's."""

    listen: tuple[str, int]
    password_file: Path | None
    hosts: tuple[Identifier, ...]


@dataclass(frozen=True)
class Email:
    """Each limit is for 24 hours, and for all replicas together."""

    domains: tuple[str, ...]
    sender: str
    relay: tuple[str, int]
    relay_tls: str
    relay_trust: Path | None
    relay_user: str
    relay_password_file: Path | None
    dkim_key: Path
    dkim_selector: str
    mails_per_address: int
    mails_per_account: int
    mails_per_day: int

    @property
    def sender_domain(self) -> str:
        return self.sender.partition("@")[2]

    def allows(self, address: str) -> bool:
        host = address.partition("@")[2]
        return any(host.endswith(each[1:]) if each[0] == "*" else host == each for each in self.domains)


@dataclass(frozen=True)
class Limits:
    """Each replica counts for itself. Rates are per minute, and a minute's worth may come at once."""

    requests_per_address: int = 300_000
    accounts_per_address: int = 12_000
    orders_per_account: int = 30_000
    connections: int = 10_000
    waiting_requests: int = 2_000
    idle_seconds: int = 75


@dataclass(frozen=True)
class Settings:
    hosts: tuple[Identifier, ...]
    url: str
    database: str
    proofs: tuple[str, ...]
    require_invitation: bool | None
    omit_device_identifiers: bool
    device_common_names: bool
    endpoint: Endpoint
    proxies: Networks
    terms_of_service: str
    metrics: tuple[str, int] | None
    order_lifetime: int
    crl_lifetime: int
    crl_url: str
    profiles: dict[str, Profile]
    validation: Validation
    limits: Limits
    attestation: AttestationFiles
    email: Email | None
    page: Page | None


def read(folder: Path) -> Settings:
    if not (folder / FILE).exists():
        raise UsageError(f"{folder} holds no CA.\nMake one: pkenroll ca init --dir {folder} --host NAME")
    top = Table.read(folder / FILE, _TOP)
    limits = top.table("limits", (limit.name for limit in fields(Limits)))
    url = _url(top, "url", _ORIGIN, "https://HOST or https://HOST:PORT").rstrip("/")
    hosts, endpoint = _hosts(top, url), _endpoint(top, url)
    return Settings(
        hosts=hosts,
        endpoint=endpoint,
        proxies=_networks(top, "proxies"),
        device_common_names=top.flag("device_common_names", (folder / VERSION_FILE).exists()),
        url=url,
        database=database_location(top.text("database", "authority.db"), folder),
        proofs=_choices(top, "proofs", [*DIALECTS, CSR], ["pk-01", "pop-01", CSR]),
        require_invitation=top.flag("require_invitation") if "require_invitation" in top else None,
        omit_device_identifiers=top.flag("omit_device_identifiers", False),
        attestation=AttestationFiles.read(top),
        email=_email(top.table("email", (each.name for each in fields(Email)))) if "email" in top else None,
        page=_page(top.table("page", (each.name for each in fields(Page)))) if "page" in top else None,
        terms_of_service=_url(top, "terms_of_service"),
        metrics=top.address("metrics") if "metrics" in top else None,
        order_lifetime=_duration(top, "order_lifetime", "1d"),
        crl_lifetime=_duration(top, "crl_lifetime", "7d"),
        crl_url=_url(top, "crl_url").rstrip("/") or _plain_crl_url(endpoint, url, hosts[0]),
        profiles=_profiles(top),
        validation=_validation(top.table("validation", (each.name for each in fields(Validation)))),
        limits=Limits(
            **{each.name: limits.integer(each.name, 1, 1) for each in fields(Limits) if each.name in limits}
        ),
    )


def database_location(text: str, folder: Path) -> str:
    """A URL as it is; a file, relative to the CA's folder."""
    if "://" not in text and re.search(r"(?i)^postgres(ql)?:|\b(host|dbname|password) *=", text):
        raise UsageError(DATABASE_FORMS)  # taken for a file, it would show its password in every error
    return text if "://" in text else str(folder / Path(text).expanduser())


def parse_hosts(texts: Iterable[str]) -> tuple[Identifier, ...]:
    hosts = tuple(dict.fromkeys(map(parse_id, texts)))
    if not hosts or any(host.type not in ("dns", "ip") or host.is_wildcard for host in hosts):
        raise UsageError("the CA needs at least one host, and each is a DNS name or an address")
    return hosts


def url_host(url: str) -> str:
    return re.sub(r"^https://|:[0-9]+$", "", url)


def host_in_url(host: str) -> str:
    return f"[{host}]" if ":" in host else host


def _hosts(top: Table, url: str) -> tuple[Identifier, ...]:
    """Every name that devices take for the CA's, that of its load balancer included."""
    public = [url_host(url)] if url else []
    try:
        return parse_hosts(top.texts("hosts") + public)
    except UsageError as error:
        raise top.error("hosts", f"is wrong: {error}") from None


def _endpoint(top: Table, url: str) -> Endpoint:
    has_own = "https_certificate" in top or "https_key" in top
    certificate = (top.path("https_certificate"), top.path("https_key")) if has_own else None
    plain_http = top.flag("plain_http", False)
    if plain_http and not url:
        raise top.error("plain_http", "needs `url`, the https address of the proxy in front")
    if plain_http and certificate:
        raise top.error("plain_http", "leaves TLS to the proxy, so https_certificate cannot be set with it")
    crl_listen = top.address("crl_listen") if "crl_listen" in top else None
    if crl_listen and not crl_listen[1]:
        raise top.error("crl_listen", "needs a port other than 0, because certificates name it")
    return Endpoint(certificate, plain_http, crl_listen)


def _page(table: Table) -> Page:
    try:
        hosts = parse_hosts(texts) if (texts := table.texts("hosts", [])) else ()
    except UsageError as error:
        raise table.error("hosts", f"is wrong: {error}") from None
    password_file = table.path("password_file") if "password_file" in table else None
    return Page(table.address("listen", "127.0.0.1:8444"), password_file, hosts)


def _values(table: Table, key: str, kind: str, texts: list[str], example: str) -> tuple[str, ...]:
    try:
        if texts:
            return tuple(parse_id(f"{kind}:{text}").value for text in texts)
    except UsageError:
        pass
    raise table.error(key, f"must be {example}")


def _email(table: Table) -> Email:
    domains = [text.removeprefix("@") for text in table.texts("domains")]
    (sender,) = _values(table, "sender", "email", [table.text("sender")], "a bare address")
    if not re.fullmatch("[^+]{1,47}", sender.partition("@")[0]):
        raise table.error("sender", "must leave room for a tag: no +, and at most 47 characters before the @")
    relay, user = table.address("relay"), table.text("relay_user", "")
    is_local = bool(re.fullmatch(r"localhost|::1|127(\.[0-9]+){3}", relay[0]))
    usual = "tls" if relay[1] == 465 else "none" if is_local else "starttls"
    tls = table.choice("relay_tls", _RELAY_TLS, usual)
    if bool(user) != ("relay_password_file" in table) or not user.isascii():
        raise table.error("relay_user", "and relay_password_file go together, and are in ASCII")
    if user and tls == "none" and not is_local:
        raise table.error("relay_tls", "cannot be none: the password would cross the network in the clear")
    selector = table.text("dkim_selector", "pkenroll")
    if not re.fullmatch("[A-Za-z0-9][A-Za-z0-9-]{0,62}", selector):
        raise table.error("dkim_selector", "must be one label of a DNS name")
    return Email(
        _values(table, "domains", "dns", domains, 'a list such as ["plant.example", "*.plant.example"]'),
        sender,
        relay,
        tls,
        table.path("relay_trust") if "relay_trust" in table else None,
        user,
        table.path("relay_password_file") if user else None,
        table.path("dkim_key", "dkim.key"),
        selector,
        table.integer("mails_per_address", 10, 1),
        table.integer("mails_per_account", 50, 1),
        table.integer("mails_per_day", 1000, 1),
    )


def _plain_crl_url(endpoint: Endpoint, url: str, first: Identifier) -> str:
    if endpoint.crl_listen is None:
        return ""
    port = endpoint.crl_listen[1]
    return f"http://{url_host(url) or host_in_url(first.value)}{'' if port == 80 else f':{port}'}/crl"


def _networks(table: Table, key: str) -> Networks:
    try:
        return tuple(map(ipaddress.ip_network, table.texts(key, [])))
    except ValueError as error:
        raise table.error(key, f"is wrong: {error}") from None


def _url(table: Table, key: str, form: str = "https?://.+", example: str = "an http or https URL") -> str:
    url = table.text(key, "")
    if url and not (re.fullmatch(form, url) and re.fullmatch("[!-~]+", url)):
        raise table.error(key, f"must be {example}, in ASCII")
    return url


def _duration(table: Table, key: str, default: str) -> int:
    seconds = table.duration(key, default)
    if not MIN_DURATION <= seconds <= MAX_DURATION:
        raise table.error(key, f"must be from {MIN_DURATION} seconds to 100 years")
    return seconds


def _spelling(table: Table, key: str, word: str, choices: Iterable[str]) -> str:
    def plain(text: str) -> str:
        return re.sub("[-_ ]", "", text.lower())

    for choice in choices:
        if plain(choice) == plain(word):
            return choice
    raise table.error(key, f"cannot hold {word!r}.\n{suggestion(word, choices)}")


def _choices(table: Table, key: str, choices: Iterable[str], default: list[str]) -> tuple[str, ...]:
    words = table.texts(key, default)
    if default and not words:
        raise table.error(key, "is empty")
    return tuple(dict.fromkeys(_spelling(table, key, word, choices) for word in words))


def _purpose(table: Table, word: str) -> x509.ObjectIdentifier:
    try:
        return x509.ObjectIdentifier(word)
    except ValueError:
        name = _spelling(table, "extended_key_usage", word, _PURPOSES)
        return x509.ObjectIdentifier(f"1.3.6.1.5.5.7.3.{_PURPOSES[name]}")


def _profiles(top: Table) -> dict[str, Profile]:
    lifetime = f"{_duration(top, 'lifetime', '90d')}s"
    sections = top.tables("profiles", ("description", "lifetime", "key_usage", "extended_key_usage"))
    profiles = {}
    for name, table in {DEFAULT_PROFILE: Table(top.file, {}, ()), **sections}.items():
        if not re.fullmatch("[A-Za-z0-9._-]{1,64}", name):
            raise top.error("profiles", f"cannot have {name!r}: use up to 64 letters, digits, '.', '_', '-'")
        purposes = table.texts("extended_key_usage", ["serverAuth", "clientAuth"])
        profiles[name] = Profile(
            table.text("description", f"The {name} profile"),
            _duration(table, "lifetime", lifetime),
            _choices(table, "key_usage", KEY_USAGES, ["digitalSignature"]),
            tuple(dict.fromkeys(_purpose(table, word) for word in purposes)),
        )
    return profiles


def _factory(top: Table, name: str, table: Table) -> FactorySection:
    if not re.fullmatch("[A-Za-z0-9._-]{1,64}", name):
        raise top.error("factory", f"cannot have {name!r}: use up to 64 letters, digits, '.', '_', '-'")
    source = _spelling(table, "identifier", table.text("identifier"), FACTORY_SOURCES)
    if source != "list" and "list" in table:
        raise table.error("list", 'is read only with identifier = "list"')
    template = table.text("template", "")
    if template and (template.count("{}") != 1 or "*" in template):
        raise table.error("template", 'needs one {} and no *, as in "dns:{}.plant.example"')
    return FactorySection(
        name,
        _paths(table, "roots"),
        tuple(_factory_pattern(table, "allow", text) for text in _filled(table, "allow")),
        source,
        template and _factory_template(table, template),
        _paths(table, "list") if source == "list" else (),
        _paths(table, "crls") if table.texts("crls", []) else (),
    )


def _filled(table: Table, key: str) -> list[str]:
    if not (texts := table.texts(key)) or not all(texts):
        raise table.error(key, "is empty")
    return texts


def _paths(table: Table, key: str) -> tuple[Path, ...]:
    return tuple(table.file.parent / Path(text).expanduser() for text in _filled(table, key))


def _factory_template(table: Table, text: str) -> str:
    return _factory_pattern(table, "template", text.replace("{}", "*")).replace("*", "{}")


def _factory_pattern(table: Table, key: str, text: str) -> str:
    try:
        pattern = parse_pattern(text)
    except UsageError as error:
        raise table.error(key, f"is wrong: {error}") from None
    if pattern.partition(":")[0] not in FACTORY_TYPES:
        raise table.error(key, f"cannot hold {text!r}: a factory root gives only {', '.join(FACTORY_TYPES)}")
    return pattern


def _validation(table: Table) -> Validation:
    challenges = _choices(table, "challenges", CHALLENGES, [])
    networks = _networks(table, "networks")
    if not networks and set(challenges) - {"dns-01"}:
        raise table.error("networks", 'must list where the CA may connect, such as ["10.20.0.0/16"]')
    return Validation(
        challenges,
        networks,
        _resolver(table) if "resolver" in table else None,
        table.integer("http_port", 80, 1, 65535),
        table.integer("tls_port", 443, 1, 65535),
        table.integer("timeout", 10, 1, 120),
    )


def _resolver(table: Table) -> tuple[str, int]:
    try:
        return str(ipaddress.ip_address(table.text("resolver"))), 53
    except ValueError:
        host, port = table.address("resolver")
    try:
        return str(ipaddress.ip_address(host)), port
    except ValueError:
        raise table.error("resolver", "must be an address, not a name") from None
