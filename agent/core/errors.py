"""What can go wrong, by whose move is next. The text is for the user and holds no secret."""

import sys

MAX_ERROR = 200  # characters of one that a device keeps and reports


# The interpreter writes the text of these, from nothing but names and numbers.
_SAFE_TO_QUOTE = (OSError, MemoryError, ImportError, NameError, AttributeError)


def describe(error: BaseException, is_foreign: bool = False) -> str:
    """Any other error's text might hold a secret. On a board this names the function that raised it too.

    An error `is_foreign` if it comes from the application, which can put its own words into any kind.
    """
    kind, text, place = type(error).__name__, str(error), _function_of(error)
    if hasattr(error, "exit_status"):
        suffix = " (" + kind + place + ")" if place else ""
        return text[: MAX_ERROR - len(suffix)] + suffix
    is_safe = isinstance(error, MemoryError if is_foreign else _SAFE_TO_QUOTE)
    is_safe = is_safe or text.startswith("maximum recursion depth")
    if not is_safe and isinstance(error, OSError) and error.args and isinstance(error.args[0], int):
        text, is_safe = "errno " + str(error.args[0]), True
    return (kind + place + (": " + text if text and is_safe else ""))[:MAX_ERROR]


def _function_of(error: BaseException) -> str:
    """MicroPython shows a traceback only by printing it."""
    show = getattr(sys, "print_exception", None)
    if not show:
        return ""
    printed = __import__("io").StringIO()
    show(error, printed)
    frames = [line for line in printed.getvalue().split("\n") if line.startswith('  File "')]
    return frames[-1][frames[-1].rfind(" in ") :] if frames and " in " in frames[-1] else ""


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
