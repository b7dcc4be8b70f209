"""What can go wrong, by whose move is next. The text is for the user and holds no secret."""

MAX_ERROR = 200  # characters of one that a device keeps and reports


def describe(error: BaseException) -> str:
    """Only this project's errors and the system's are known to hold no secret."""
    if hasattr(error, "exit_status"):
        return str(error)[:MAX_ERROR]
    return (type(error).__name__ + (" " + str(error) if isinstance(error, OSError) else ""))[:MAX_ERROR]


class EnrollError(Exception):
    """Enrollment failed, and doing the same again is unlikely to help."""

    exit_status = 1


class ConfigError(EnrollError):
    """The settings are wrong, or ask for what this CA or key cannot do."""

    exit_status = 2


class TryLater(EnrollError):
    """Nothing is known to be wrong here. `retry_after` is the seconds that the CA asked for, or 0."""

    exit_status = 75

    def __init__(self, message: str, retry_after: int = 0) -> None:
        super().__init__(message)
        self.retry_after = retry_after


class Refused(EnrollError):
    """The holder of the key will not do what it was asked."""
