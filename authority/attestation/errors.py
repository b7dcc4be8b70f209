"""The one error of this package, which reaches a client as a problem and the operator as a message."""

from ..errors import Problem


class Refusal(Problem):
    exit_status = 1

    def __init__(self, reason: str, kind: str = "badAttestationStatement") -> None:
        super().__init__(kind, reason)
