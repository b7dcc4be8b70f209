"""A Linux device's attestation key: getting it certified, and answering device-attest-01 with it."""

from .attesters import Attester, load_attester, open_attester
from .client import certify_remotely

__all__ = ["Attester", "certify_remotely", "load_attester", "open_attester"]
