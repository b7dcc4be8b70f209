"""Building the code that a board runs, and putting it on one."""

from .bundle import Bundle, Features, build
from .settings import relayed_settings, standalone_settings

__all__ = ["Bundle", "Features", "build", "relayed_settings", "standalone_settings"]
