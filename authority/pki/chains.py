"""A signing key's certificate, those above it, and the roots to which they lead."""

from collections.abc import Sequence
from typing import NamedTuple

from .ca_certificates import CaCertificate
from .constraints import Constraints

# With the device's own certificate. Devices in the field refuse a longer chain.
MAX_DEVICE_CHAIN = 6


class _Anchor(NamedTuple):
    length: int  # how many links lead to it
    root: CaCertificate
    not_after: int


class Chain:
    """`stored` is a cert.pem: the key's certificate, each one's issuer in turn, and perhaps roots.

    `trusted` is root.pem. Where a root is cross-signed, the links run on past it to an older one.
    """

    def __init__(self, stored: Sequence[CaCertificate], trusted: Sequence[CaCertificate]) -> None:
        self.certificate = stored[0]
        self.links = [stored[0], *(each for each in stored[1:] if not each.is_root)]
        self._trusted = trusted
        self._anchors = [
            _Anchor(length, root, min(each.not_after for each in (*self.links[:length], root)))
            for length, link in enumerate(self.links, 1)
            for root in dict.fromkeys([*trusted, *stored[1:]])
            if root.is_root and link.is_signed_by(root)
        ]
        nearest = min(self._anchors, key=lambda each: (each.length, -each.not_after), default=None)
        self.root = nearest.root if nearest else None
        self.path = self.links[: nearest.length] if nearest else self.links
        self.not_before = max(each.not_before for each in self.path)
        self.not_after = nearest.not_after if nearest else min(each.not_after for each in self.path)
        self.all = [*self.links, *(anchor.root for anchor in self._anchors)]
        self.constraints = Constraints(self.all)

    def _live(self, now: int) -> list[_Anchor]:
        return [each for each in self._anchors if each.root in self._trusted and now <= each.not_after]

    def roots(self, now: int) -> set[CaCertificate]:
        """Those of root.pem under which it verifies."""
        return {anchor.root for anchor in self._live(now)}

    def sent(self, now: int) -> list[CaCertificate]:
        """What follows a leaf. A cross-certificate is left out once its root is retired or has expired."""
        return self.links[: max((anchor.length for anchor in self._live(now)), default=len(self.path))]

    @property
    def suits_tls(self) -> bool:
        return all(each.has_tls_key for each in self.path) and (self.root is None or self.root.has_tls_key)
