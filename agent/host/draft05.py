"""pk-01 as draft-geng-acme-public-key-05 has it. Only hosts speak it, and only on request."""

from agent.core.errors import Refused
from agent.core.holder.dialects import Dialect, Order
from agent.core.holder.local import is_key_authorization
from hsm.algorithms import Algorithm


class Draft05(Dialect):
    name = "pk-01-05"
    challenge = "pk-01"
    key_member = "public_key"
    delivered = True
    signature_prefix = b"ACME-pk-01\0"

    def __init__(self, synchronous: bool, with_csr: bool) -> None:
        self.needs_csr = with_csr
        self.more_members = b',"pop_mode":"%s","csr_less":%s' % (
            b"sync" if synchronous else b"async",
            b"false" if with_csr else b"true",
        )

    def takes(self, algorithm: Algorithm) -> bool:
        return not algorithm.is_kem and algorithm.name != "p521"

    def to_sign(self, nonce: bytes, order: Order) -> bytes:
        """`nonce` is `token.thumbprint.identifier`, and the identifier must be one of the order's."""
        *authorization, name = nonce.decode(errors="replace").split(".", 2)
        names = {value.removeprefix("*.") for _, value in order.identifiers}
        if not is_key_authorization(".".join(authorization)) or name not in names:
            raise Refused("only a key authorization for one of this order's identifiers is signed")
        return self.signature_prefix + nonce
