"""One back end's way to its token: log in on demand, and again when the token has restarted or logged out."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from pkcs11 import exceptions
from pkcs11.attributes import AttributeMapper, handle_bytes, handle_ulong
from pkcs11.constants import Attribute, TokenFlag
from pkcs11.exceptions import PKCS11Error
from pkcs11.mechanisms import Mechanism
from pkcs11.types import PROTECTED_AUTH, Session, Token

from ..errors import BadInput, HsmError
from .attributes import PUBLIC_KEY_INFO
from .failures import TokenAway, is_passing, reason
from .module import Login, module_for
from .pin import Pin
from .uri import Uri, to_bytes, to_text

# The second attempt has a new session; the third, a restarted module.
MAX_ATTEMPTS = 3

_ADVICE: dict[type, str] = {
    exceptions.DeviceMemory: "\nIt is full; see what it holds with: pkenroll keys list URI",
    exceptions.SessionReadOnly: "\nIt is write-protected; name a key that it already has.",
    exceptions.TokenWriteProtected: "\nIt is write-protected; name a key that it already has.",
}

_T = TypeVar("_T")


class Unseen(Exception):
    """A search found no private key. A token that has dropped the login says the same, so ask once more."""


class Connection:
    def __init__(self, uri: Uri, state: Path | None) -> None:
        self._uri = uri
        self._module = module_for(uri)
        self._pin = Pin(uri, state)
        self._login: Login | None = None
        self._fresh = False

    def run(self, what: str, operation: Callable[[Session], _T], advice: str = "") -> _T:
        """Run an operation that is safe to repeat. `what` completes "the token could not ...".

        `advice` follows a failure that has none of its own.
        """
        with self._module.lock:
            self._module.users.add(self)
            self._fresh = False
            attempt = 1
            while True:
                try:
                    return operation(self._session())
                except Unseen:
                    self._log_out()
                except PKCS11Error as error:
                    self._recover(what, error, attempt, advice)
                    attempt += 1

    def doubt_absence(self) -> None:
        """For an operation to call before it believes that a private key is not there."""
        if not self._fresh:
            raise Unseen

    def mechanisms(self, session: Session) -> set[Mechanism]:
        listed: set[Mechanism] = session.token.slot.get_mechanisms()
        # tpm2-pkcs11 does these as a decryption, which a key that may only sign is refused.
        return (
            listed - {Mechanism.RSA_PKCS, Mechanism.RSA_PKCS_PSS} if self._module.is_tpm2_pkcs11 else listed
        )

    def tokens(self, describe: Callable[[Token], _T]) -> list[_T]:
        """Describe each matching token, without a login."""
        with self._module.lock:
            self._module.users.add(self)
            try:
                return [describe(token) for token in self._module.tokens(self._uri)]
            except PKCS11Error as error:
                raise TokenAway(f"the token could not describe itself ({reason(error)})") from None

    def with_pin(self, session: Session, operation: Callable[[str | None], _T]) -> _T:
        """For a key that wants the PIN at every use."""
        pin = self._pin.read()
        if pin is None:
            return operation(None)
        return self._pin.present(session.token.slot.get_token(), pin, lambda: operation(pin))

    def close(self) -> None:
        with self._module.lock:
            self._login = None
            self._module.users.discard(self)
            if not self._module.users:
                self._module.finalize()

    def _recover(self, what: str, error: PKCS11Error, attempt: int, advice: str) -> None:
        if not is_passing(error):
            advice = _ADVICE.get(type(error), advice)
            raise HsmError(f"the token could not {what} ({reason(error)}).{advice}") from None
        if attempt == MAX_ATTEMPTS:
            raise TokenAway(
                f"the token could not {what} ({reason(error)}) in {MAX_ATTEMPTS} attempts.\n"
                f"Check that it is plugged in and working.{advice}"
            ) from None
        if attempt == 1:
            self._log_out()
        else:
            self._module.finalize()

    def _log_out(self) -> None:
        if self._login is not None:
            self._module.log_out(self._login.session.token.slot.slot_id)

    def _session(self) -> Session:
        logins = self._module.logins
        if self._login is None or not any(login is self._login for login in logins.values()):
            token = self._find_token()
            slot_id, pin = token.slot.slot_id, self._pin.read()
            # A wrong PIN must fail now, not ride on another back end's login until the next restart.
            if slot_id not in logins or logins[slot_id].pin != pin:
                self._module.log_out(slot_id)
                logins[slot_id] = Login(self._log_in(token, pin), pin)
                self._fresh = True
            self._login = logins[slot_id]
        return self._login.session

    def _find_token(self) -> Token:
        try:
            return self._module.token(self._uri)
        except HsmError:
            # Many modules look for tokens only when they start.
            self._module.finalize()
        try:
            return self._module.token(self._uri)
        except BadInput as error:
            raise error if self._login is None else TokenAway(str(error)) from None

    def _log_in(self, token: Token, pin: str | None) -> Session:
        mapper = _mapper(self._module.is_tpm2_pkcs11)

        def open_session(user_pin: Any) -> Session:
            writable = not token.flags & TokenFlag.WRITE_PROTECTED
            try:
                return token.open(rw=writable, user_pin=user_pin, attribute_mapper=mapper)
            except exceptions.UserAlreadyLoggedIn:
                return token.open(rw=writable, attribute_mapper=mapper)

        if not token.flags & (TokenFlag.LOGIN_REQUIRED | TokenFlag.USER_PIN_INITIALIZED):
            return open_session(None)
        if pin is not None:
            return self._pin.present(token, pin, lambda: open_session(pin))
        if token.flags & TokenFlag.PROTECTED_AUTHENTICATION_PATH:
            return open_session(PROTECTED_AUTH)
        if token.flags & TokenFlag.LOGIN_REQUIRED:
            raise BadInput(
                f"token {token.label!r} needs a PIN.\n"
                "Add &pin-source=file:PATH or &pin-source=env:NAME to the URI, and quote it for the shell."
            )
        return open_session(None)


class _TpmMapper(AttributeMapper):
    """tpm2-pkcs11 sets a public key's VERIFY from DECRYPT and its ENCRYPT from SIGN, and refuses others."""

    def public_key_template(self, **options: Any) -> dict[Attribute, Any]:
        template = super().public_key_template(**options)
        del template[Attribute.VERIFY], template[Attribute.ENCRYPT]
        return template


def _mapper(is_tpm2_pkcs11: bool) -> AttributeMapper:
    mapper = _TpmMapper() if is_tpm2_pkcs11 else AttributeMapper()
    mapper.register_handler(PUBLIC_KEY_INFO, *handle_bytes)
    # Other programs' objects have labels that are not UTF-8, and vendors' key types.
    mapper.register_handler(Attribute.LABEL, to_bytes, to_text)
    mapper.register_handler(Attribute.KEY_TYPE, *handle_ulong)
    return mapper
