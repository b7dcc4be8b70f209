"""Keys in a TPM 2.0, or sealed to it, for CPython. This needs the `tpm` extra."""

from .backend import TpmBackend

__all__ = ["TpmBackend"]
