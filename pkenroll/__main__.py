"""`pkenroll` and `python -m pkenroll`."""

import sys

from ._shadowing import Shadowed, check_packages


def main() -> None:
    try:
        check_packages()
    except Shadowed as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    from .cli import root

    root.main()


if __name__ == "__main__":
    main()
