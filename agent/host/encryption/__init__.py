"""Secrets for one device: checking its ML-KEM certificate, and writing and opening HPKE messages."""

from .messages import decrypt, encrypt, seal, usual_name
from .recipient import Recipient, check_recipient

__all__ = ["Recipient", "check_recipient", "decrypt", "encrypt", "seal", "usual_name"]
