"""Telling which devices a request was about, for "last heard from" and "last failure"."""

import contextlib

from ..errors import Problem
from ..pki.identifiers import from_request
from ..wire import json_object
from .orders import MAX_IDENTIFIERS
from .request import Request


def note(request: Request, problem: Problem | None) -> None:
    """Call this when the handler has ended."""
    subject, activity, now = request.subject, request.service.activity, request.ca.now()
    if problem and subject.account and not subject.names and request.path == "/new-order":
        subject.names = _ordered(subject.payload)
    if subject.names:
        activity.heard(subject.names, subject.account, now)
        if problem and subject.account:
            activity.failed(subject.names, subject.account, now, problem.document)


def _ordered(payload: bytes) -> list[str]:
    """An order from a closed account, or past a rate limit, is refused before it is read."""
    names = []
    with contextlib.suppress(Problem):
        items = json_object(payload, "the payload").get("identifiers")
        for item in items[:MAX_IDENTIFIERS] if isinstance(items, list) else ():
            names.append(str(from_request(item)))
    return names
