"""Logs on stderr: plain lines for a person, or one JSON object a line for a collector.

Pass `extra={"fields": {...}}` to add members. Either way one record is one line, whatever text it quotes.
"""

import json
import logging
import sys
import time

from .line_writer import LineWriter
from .output import printable


class _Text(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        level = "" if record.levelno == logging.INFO else f"{record.levelname.lower()}: "
        fields = "".join(f" {name}={value}" for name, value in getattr(record, "fields", {}).items())
        line = printable(f"{level}{record.getMessage()}{fields}".replace("\n", " "))
        return f"{line}\n{self.formatException(record.exc_info)}" if record.exc_info else line


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(record.created)),
            "level": record.levelname.lower(),
            "message": record.getMessage(),
            **getattr(record, "fields", {}),
        }
        if record.exc_info:
            entry["exception"] = self.formatException(record.exc_info)
        return json.dumps(entry, default=str)


class _NeverWaiting(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._writer = LineWriter(sys.stderr.fileno(), self._gap)

    def emit(self, record: logging.LogRecord) -> None:
        try:
            self._writer.write(self.format(record))
        except Exception:
            self.handleError(record)

    def _gap(self, count: int) -> str:
        text = f"{count} lines of the log were lost, because nothing read them"
        return self.format(logging.LogRecord("pkenroll", logging.WARNING, "", 0, text, None, None))


def start(log_format: str = "text", *, is_service: bool = False) -> None:
    """Show the `pkenroll` logger, and those below it, from INFO up, and the warnings of `hsm`.

    A service goes on working when nothing reads its log.
    """
    is_own_stderr = sys.stderr is not None and sys.stderr is sys.__stderr__
    handler = _NeverWaiting() if is_service and is_own_stderr else logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Json() if log_format == "json" else _Text())
    logger = logging.getLogger("pkenroll")
    logger.handlers, logger.propagate = [handler], False
    logger.setLevel(logging.INFO)
    logging.getLogger("hsm").handlers = [handler]
