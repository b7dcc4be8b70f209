"""Who may read the page: under which host names, and with what password."""

import base64
import contextlib
import hashlib
import hmac
import ipaddress
import re

from hsm.userfiles.text import read_value

from ...errors import Problem, UsageError
from ...settings import Page, Settings

MIN_PASSWORD_CHARACTERS = 16

_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([a-z0-9.-]+?)\.?)(?::[0-9]{1,5})?")
_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_ASK = {"WWW-Authenticate": 'Basic realm="pkenroll", charset="UTF-8"'}
_SET_PASSWORD = "Set page.password_file to a file that holds one, made with: openssl rand -hex 16"


def is_loopback(address: str) -> bool:
    return ipaddress.ip_address(address.partition("%")[0]).is_loopback


class Access:
    """`address` is the one that the listener is bound to. Anywhere but on loopback, the page needs TLS."""

    def __init__(self, settings: Settings, page: Page, address: str) -> None:
        self.needs_tls = not is_loopback(address)
        if self.needs_tls and settings.endpoint.plain_http:
            raise UsageError(
                f"the page would take its password in clear on {address}, since plain_http is set.\n"
                "Let it listen on 127.0.0.1, put the proxy in front of it, and give that name in page.hosts"
            )
        if page.password_file is None and (self.needs_tls or page.hosts):
            where = f"on {address}" if self.needs_tls else "under page.hosts"
            raise UsageError(f"the page needs a password {where}.\n{_SET_PASSWORD}")
        self._password = None
        if page.password_file:
            password = read_value(page.password_file)
            if len(password) < MIN_PASSWORD_CHARACTERS:
                raise UsageError(
                    f"the password in {page.password_file} has fewer than {MIN_PASSWORD_CHARACTERS} "
                    f"characters.\n{_SET_PASSWORD}"
                )
            self._password = hashlib.sha256(password.encode()).digest()
        own = [host.value for host in settings.hosts] if self.needs_tls else [address]
        self._hosts = {*_LOOPBACK, *own, *(host.value for host in page.hosts)}

    def check(self, headers: dict[str, str], is_proxied: bool = False) -> None:
        # A hostile site can point a name of its own at this address. Any port will do: a tunnel changes it.
        host = _HOST.fullmatch(headers.get("host", "").lower())
        if not host or (host[1] or host[2]) not in self._hosts:
            raise Problem("malformed", "The page is not served under this name. Add it to page.hosts.", 421)
        if self._password is None:
            if is_proxied:
                raise Problem("unauthorized", "Behind a proxy the page needs a password: page.password_file.")
        elif not hmac.compare_digest(hashlib.sha256(_offered(headers)).digest(), self._password):
            raise Problem("unauthorized", "Give the page's password, with any user name.", 401, _ASK)


def _offered(headers: dict[str, str]) -> bytes:
    """RFC 7617."""
    scheme, _, credentials = headers.get("authorization", "").partition(" ")
    with contextlib.suppress(ValueError):
        if scheme.lower() == "basic":
            return base64.b64decode(credentials.strip(), validate=True).partition(b":")[2]
    return b""
