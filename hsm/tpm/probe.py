"""What a TPM is, and how it would hold each type of key."""

from tpm2_pytss import TPM2_PT, TPM2_PT_FIRMWARE, TPM2_PT_VENDOR, TPMA_PERMANENT

from ..algorithms import algorithm, names
from ..errors import BadInput
from . import endorsement, objects
from .connection import Connection
from .uri import PERSISTENT_HANDLES


def describe(tpm: Connection) -> dict[str, object]:
    firmware = tpm.property(TPM2_PT_FIRMWARE.VERSION_1)
    flags = tpm.property(TPM2_PT.PERMANENT)
    about = {
        "manufacturer": _text(tpm, TPM2_PT.MANUFACTURER),
        "model": _text(tpm, *range(TPM2_PT_VENDOR.STRING_1, TPM2_PT_VENDOR.STRING_4 + 1)),
        "firmware": f"{firmware >> 16}.{firmware & 0xFFFF}",
        "tcti": tpm.uri.route(),
        "owner_password": bool(flags & TPMA_PERMANENT.OWNERAUTHSET),
        "locked_out": bool(flags & TPMA_PERMANENT.INLOCKOUT),
        "endorsement_certificate": _is_endorsed(tpm),
        "persistent_handles": [hex(handle) for handle in tpm.handles(PERSISTENT_HANDLES.start)],
    }
    held = {name: "tpm" if objects.can_hold(tpm, algorithm(name)) else "sealed" for name in names()}
    return {"about": about, "key_types": held}


def _text(tpm: Connection, *properties: int) -> str:
    packed = b"".join(tpm.property(number).to_bytes(4) for number in properties)
    return " ".join(packed.replace(b"\0", b"").decode("ascii", "replace").split())


def _is_endorsed(tpm: Connection) -> bool:
    try:
        return bool(endorsement.certificates(tpm))
    except BadInput:
        return False
