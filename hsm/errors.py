"""Errors about keys and the files that describe them. The text is for the user and holds no secret."""


class HsmError(Exception):
    """A key could not be made, found or used."""

    exit_status = 1


class DecryptionError(HsmError):
    """A message does not open with this key. Another key may open it."""


class BadInput(HsmError):
    """A file, URI or name that the user supplied is wrong."""

    exit_status = 2
