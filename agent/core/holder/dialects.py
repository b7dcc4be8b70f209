"""The ways to prove possession of a key, as rows of their differences."""

from hashlib import sha256

from ..errors import Refused

TYPE_CHECKING = False
if TYPE_CHECKING:
    from hsm.algorithms import Algorithm


class Order:
    """What a holder remembers of the order that it wrote."""

    def __init__(self, dialect: "Dialect", identifiers: "list[tuple[str, str]]", payload: bytes) -> None:
        self.dialect = dialect
        self.identifiers = identifiers
        self.hash = sha256(payload).digest()


class Dialect:
    """A CSR order. Subclasses and rows say where they differ."""

    name = "csr"
    challenge = ""  # the type of the challenge that carries the proof
    key_member = ""  # the newOrder member that declares the key
    more_members = b""
    own_authorization = False  # the proof has the `pop` identifier to itself
    delivered = False  # the proof is published, as an identifier challenge is, and proves the name too
    needs_csr = True
    signature_prefix = b""
    kem_label = b""
    nonce_sizes = (0, 0)

    def takes(self, algorithm: "Algorithm") -> bool:
        return not algorithm.is_kem

    def to_sign(self, nonce: bytes, order: "Order") -> bytes:
        raise Refused("this order has no proof of possession")


class _Direct(Dialect):
    """Section 5 of draft-geng-acme-public-key-07 and of draft-ietf-acme-pop."""

    key_member = "popKey"
    needs_csr = False

    def __init__(self, name: str, shortest_nonce: int, longest_nonce: int, own_authorization: bool) -> None:
        self.name = self.challenge = name
        self.own_authorization = own_authorization
        self.signature_prefix = f"ACME-{name}-sig v1:".encode()
        self.kem_label = f"ACME-{name}-KEM v1".encode()
        self.nonce_sizes = (shortest_nonce, longest_nonce)

    def takes(self, algorithm: "Algorithm") -> bool:
        return self.own_authorization or algorithm.name != "p521"

    def to_sign(self, nonce: bytes, order: "Order") -> bytes:
        if not self.nonce_sizes[0] <= len(nonce) <= self.nonce_sizes[1]:
            raise Refused(f"a popNonce of {len(nonce)} bytes is not allowed in {self.name}")
        return self.signature_prefix + nonce + order.hash


DIALECTS = {d.name: d for d in (Dialect(), _Direct("pk-01", 16, 128, False), _Direct("pop-01", 32, 32, True))}
