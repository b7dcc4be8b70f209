"""The keys that one device may have."""

from hsm.algorithms import algorithm

from ..errors import ConfigError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence


def key_set(key_types: "str | Sequence[str]") -> "tuple[str, ...]":
    """Their names, in order: at most one signing key and one KEM key."""
    kinds = [algorithm(name) for name in ([key_types] if isinstance(key_types, str) else key_types)]
    if not kinds or len({kind.is_kem for kind in kinds}) != len(kinds):
        raise ConfigError(
            "a device has one signing key, one ML-KEM key, or one of each.\nFor both: p256 and ml-kem-768"
        )
    return tuple(kind.name for kind in kinds)
