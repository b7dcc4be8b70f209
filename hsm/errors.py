"""Errors about keys and the files that describe them. The text is for the user and holds no secret."""


class HsmError(Exception):
    """A key could not be made, found or used."""

    exit_status = 1


class BadInput(HsmError):
    """A file, URI or name that the user supplied is wrong."""

    exit_status = 2
