"""What the TPM's response codes mean to the user."""

from tpm2_pytss import TPM2_RC, TSS2_Exception

from ..errors import BadInput, HsmError


class TpmBusy(HsmError):
    """The TPM cannot serve now, but may later."""

    exit_status = 75


class ForeignKey(HsmError):
    """The key does not belong to this TPM as it is now."""


_LATER = "the TPM is busy or still testing itself.\nTry again later."
_MEANINGS: dict[int, tuple[type[HsmError], str]] = {
    TPM2_RC.LOCKOUT: (
        TpmBusy,
        "the TPM is locked out after wrong passwords or power cuts.\n"
        "Leave it powered until it recovers, or run tpm2_dictionarylockout --clear-lockout",
    ),
    TPM2_RC.INTEGRITY: (
        ForeignKey,
        "this TPM cannot open the key: another TPM made it, or this one has been cleared since.\n"
        "Enroll again for a new key.",
    ),
    TPM2_RC.SCHEME: (
        BadInput,
        "this TPM key is tied to another signature scheme.\nUse a key that was made with a null scheme.",
    ),
    TPM2_RC.AUTH_UNAVAILABLE: (
        BadInput,
        "this TPM key can be used only under a policy, which is not supported",
    ),
    TPM2_RC.OBJECT_MEMORY: (TpmBusy, "the TPM has no room for another object.\nUse it through /dev/tpmrm0."),
    TPM2_RC.RETRY: (TpmBusy, _LATER),
    TPM2_RC.TESTING: (TpmBusy, _LATER),
    TPM2_RC.NV_RATE: (TpmBusy, _LATER),
    TPM2_RC.NV_UNAVAILABLE: (TpmBusy, _LATER),
}
_TCTI_LAYER = 10
_RESOURCE_MANAGER_LAYERS = (11, 12)


def code(error: TSS2_Exception) -> int:
    """The TPM's code, without the argument that it blames or the resource manager that passed it on."""
    number = int(error.error)
    return number & 0xFFFF if number >> 16 in _RESOURCE_MANAGER_LAYERS else number


def explain(error: TSS2_Exception, tcti: str) -> HsmError:
    if int(error.rc) >> 16 == _TCTI_LAYER:
        return TpmBusy(
            f"cannot reach the TPM at {tcti} ({error}).\n"
            "Check that it is there, and that this user may open it (usually as a member of the group tss)."
        )
    kind, text = _MEANINGS.get(code(error), (HsmError, f"the TPM refused with {int(error.rc):#x}: {error}"))
    return kind(text)
