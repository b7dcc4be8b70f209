"""How a conversation with a device ends early."""

from agent.core.errors import EnrollError


class LinkDown(Exception):
    """The session is over. This is no EnrollError, so the flow keeps its order for the next session."""


class LineClosed(LinkDown):
    """The port or the connection itself is gone."""


class Restarted(LinkDown):
    """The device is there, but has lost the session."""


class Silent(LinkDown):
    """Nothing answers."""


class Asleep(LinkDown):
    """The device is one that sleeps, so no answer is expected until it returns."""


class Rejected(LinkDown):
    """The other end is not one of our devices, is blocked, or broke the protocol."""


class DeviceError(EnrollError):
    """The device did not do what it was asked, or wrote an order that it may not."""
