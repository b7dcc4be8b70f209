"""The holder of the key, with its five verbs. It trusts its caller with nothing but delivery."""

from hsm import HsmError, KemKey, SigningKey, der

from ..encoding import BASE64URL, spelt_with
from ..errors import ConfigError, Refused
from ..identifiers import MAX_IDENTIFIERS, split
from . import order
from .dialects import DIALECTS, Order

TYPE_CHECKING = False
if TYPE_CHECKING:
    from hsm import Key
    from hsm.algorithms import Algorithm
    from hsm.keys import Backend

    from ..interfaces import Attester, Store
    from .dialects import Dialect

MAX_CHAIN_CERTIFICATES = 6
MAX_CHAIN_BYTES = 256 * 1024  # SLH-DSA signatures reach 49 KB


def is_key_authorization(text: str) -> bool:
    """`token.thumbprint`: a token of at least 128 bits, and a SHA-256 thumbprint (RFC 8555, section 8.1)."""
    parts = text.split(".")
    return (
        len(parts) == 2
        and spelt_with(parts[0], BASE64URL, 22, 128)
        and spelt_with(parts[1], BASE64URL, 43, 43)
    )


def certified_key(certificate: bytes) -> bytes:
    """The SubjectPublicKeyInfo of a version 3 certificate, or ValueError."""
    at = der.span(certificate, der.span(certificate)[0])[0]
    if certificate[at : at + 1] != b"\xa0":
        raise ValueError("not a version 3 certificate")
    for _ in range(6):  # version, serial, signature, issuer, validity, subject
        at = der.span(certificate, at)[1]
    return certificate[at : der.span(certificate, at)[1]]


class LocalHolder:
    """A holder on an `hsm` back end and a store.

    With `key`, every order is for that key. Otherwise a key is made and staged, and serves until it is live
    or the store discards it, so an order can be resumed and a retry wears no flash.
    """

    def __init__(
        self,
        identifiers: "list[str]",
        algorithm: "Algorithm",
        backend: "Backend",
        store: "Store",
        key: "Key | None" = None,
        attester: "Attester | None" = None,
        dialects: "dict[str, Dialect]" = DIALECTS,
    ) -> None:
        if not 1 <= len(identifiers) <= MAX_IDENTIFIERS:
            raise ConfigError(f"a certificate needs from 1 to {MAX_IDENTIFIERS} identifiers")
        self.algorithm = algorithm
        self._identifiers = [split(identifier) for identifier in identifiers]
        self._backend = backend
        self._store = store
        self._kept = key
        self._attester = attester
        self._dialects = dialects
        self._key: "Key | None" = None
        self._order: "Order | None" = None

    async def begin(self, dialect: str, profile: "str | None" = None, replaces: "str | None" = None) -> bytes:
        """Start an order, in place of any pending one, and return its newOrder bytes."""
        rules = self._dialects.get(dialect) if isinstance(dialect, str) else None
        if rules is None or not rules.takes(self.algorithm):
            raise Refused(f"this {self.algorithm.name} key cannot be enrolled in that dialect")
        order.check_options(profile, replaces)
        self.close()
        self._key = self._kept or self._staged_key()
        payload = order.write(rules, self._identifiers, self._key.spki, profile, replaces)
        self._order = Order(rules, self._identifiers, payload)
        return payload

    async def prove(self, challenge: bytes) -> bytes:
        """The finished proof for the pending order, from the CA's nonce or ciphertext."""
        key, pending = self._pending()
        if not isinstance(challenge, bytes):
            raise Refused("a challenge is bytes")
        if isinstance(key, SigningKey):
            return key.sign(pending.dialect.to_sign(challenge, pending))
        expected = self.algorithm.ciphertext_size
        if not isinstance(key, KemKey) or len(challenge) != expected:
            raise Refused(f"the ciphertext has {len(challenge)} bytes, not {expected}")
        # The key derives the MAC itself, so a token need not release the shared secret.
        return key.confirm(challenge, pending.dialect.kem_label, pending.hash)

    async def attest(self, key_authorization: str) -> bytes:
        """An attestation object that vouches for the pending order's key."""
        key = self._pending()[0]
        if self._attester is None:
            raise Refused("this device has no attestation key")
        if not isinstance(key_authorization, str) or not is_key_authorization(key_authorization):
            raise Refused("only a key authorization is attested")
        return self._attester.statement(key_authorization.encode(), key)

    async def csr(self) -> bytes:
        key = self._pending()[0]
        if not isinstance(key, SigningKey):
            raise Refused(f"an {self.algorithm.name} key cannot sign a CSR")
        from .csr import build_csr  # a board with a KEM key does not carry it

        return build_csr(key, self._identifiers)

    async def install(self, chain: "list[bytes]") -> None:
        """Make the pending key and this chain (DER, leaf first) live, together."""
        key = self._pending()[0]
        try:
            if not isinstance(chain, list) or not 1 <= len(chain) <= MAX_CHAIN_CERTIFICATES:
                raise ValueError
            for certificate in chain:
                if not isinstance(certificate, bytes) or der.span(certificate)[1] != len(certificate):
                    raise ValueError
            if sum(map(len, chain)) > MAX_CHAIN_BYTES:
                raise Refused(f"the chain is longer than {MAX_CHAIN_BYTES} bytes")
            certified = certified_key(chain[0])
        except ValueError:
            raise Refused(f"a chain is 1 to {MAX_CHAIN_CERTIFICATES} DER certificates") from None
        if certified != key.spki:
            raise Refused("the certificate is for another key")
        self._store.commit(self._backend.record(key), chain)
        self.close()

    async def replace_key(self) -> None:
        """Stage a new key in place of one that the CA refuses. A key that the user named stays."""
        self.close()
        if not self._kept:
            self._new_key().close()

    def has_order(self) -> bool:
        return self._order is not None

    def close(self) -> None:
        """Forget the pending order. Its key stays staged."""
        key, self._key, self._order = self._key, None, None
        if key is not None and key is not self._kept:
            key.close()

    def _pending(self) -> "tuple[Key, Order]":
        if self._key is None or self._order is None:
            raise Refused("there is no pending order")
        return self._key, self._order

    def _staged_key(self) -> "Key":
        record = self._store.staged()
        if record is not None:
            try:
                key = self._backend.open(record)
                if key.algorithm.name == self.algorithm.name:
                    return key
                key.close()
            except HsmError as error:
                if error.exit_status == 75:  # its token is away; any other key that will not open is replaced
                    raise
        return self._new_key()

    def _new_key(self) -> "Key":
        key = self._backend.generate(self.algorithm)
        self._store.stage(self._backend.record(key))
        return key
