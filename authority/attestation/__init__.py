"""device-attest-01, and the attestation CA that certifies the keys it rests on."""

from .service import Attestation
from .settings import TEMPLATE, Settings

__all__ = ["TEMPLATE", "Attestation", "Settings"]
