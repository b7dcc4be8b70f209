"""Which of a token's failures may pass, and what to call them."""

from pkcs11 import exceptions
from pkcs11.exceptions import PKCS11Error

from ..errors import HsmError

_PASSING = (
    exceptions.DeviceError,
    exceptions.DeviceRemoved,
    exceptions.FunctionFailed,
    exceptions.GeneralError,
    exceptions.KeyHandleInvalid,
    exceptions.ObjectHandleInvalid,
    exceptions.OperationActive,
    exceptions.SessionClosed,
    exceptions.SessionCount,
    exceptions.SessionHandleInvalid,
    exceptions.SlotIDInvalid,
    exceptions.TokenNotPresent,
    exceptions.UserNotLoggedIn,
)


class TokenAway(HsmError):
    """The token is unplugged, or does not answer."""

    exit_status = 75


def is_passing(error: PKCS11Error) -> bool:
    """Whether a new session, or a restarted module, may succeed."""
    return isinstance(error, _PASSING) or "(not initialized)" in str(error)


def reason(error: PKCS11Error) -> str:
    return str(error).removesuffix(" Should never see this.") or type(error).__name__
