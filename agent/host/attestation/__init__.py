"""A Linux device's attestation key: getting it certified, and answering device-attest-01 with it."""

from .attesters import Attester, load_attester, open_attester
from .client import certify_remotely
from .identity import key_records

__all__ = ["Attester", "certify_remotely", "key_records", "load_attester", "open_attester"]
