"""pkenroll installs packages with common names, which another project's can hide or overwrite."""

import os
from importlib.util import find_spec

# package: a module that only ours has
_MARKERS = {
    "agent": "core/holder/local.py",
    "authority": "order_state.py",
    "hsm": "userfiles/durable.py",
}


class Shadowed(ImportError):
    """Another project's package is found in place of ours."""


def check_packages() -> None:
    """Imports nothing, so the other project's code does not run."""
    for name, marker in _MARKERS.items():
        spec = find_spec(name)
        place = spec.origin or next(iter(spec.submodule_search_locations or ()), None) if spec else None
        if place and not os.path.exists(os.path.join(os.path.dirname(place), marker)):
            raise Shadowed(
                f"another project's `{name}` ({place}) hides the one that pkenroll needs; "
                "rename it, or install pkenroll with pipx or into an environment of its own."
            )
