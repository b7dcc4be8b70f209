"""Make and load objects under the storage root key."""

import functools
from contextlib import AbstractContextManager
from typing import Any

from tpm2_pytss import (
    ESYS_TR,
    TPM2_ALG,
    TPM2_PT,
    TPM2B_PRIVATE,
    TPM2B_PUBLIC,
    TPM2B_SENSITIVE_CREATE,
    TPMA_OBJECT,
    TPMA_PERMANENT,
    TPMA_SESSION,
    TPMS_SENSITIVE_CREATE,
    TPMT_PUBLIC_PARMS,
    TSS2_Exception,
)

from ..algorithms import Algorithm, algorithm
from ..errors import BadInput
from .connection import Connection
from .errors import ForeignKey, code
from .records import OWNER, Persistent, Wrapped

STORAGE_ROOT_KEY = 0x81000001  # where the TCG's provisioning guidance keeps it

# Without noDA, each power cut after a use counts as a wrong password, and a few lock the TPM.
_FIXED = TPMA_OBJECT.FIXEDTPM | TPMA_OBJECT.FIXEDPARENT | TPMA_OBJECT.USERWITHAUTH | TPMA_OBJECT.NODA
_BORN_INSIDE = _FIXED | TPMA_OBJECT.SENSITIVEDATAORIGIN
_STORAGE = _BORN_INSIDE | TPMA_OBJECT.RESTRICTED | TPMA_OBJECT.DECRYPT
_SIGNING = _BORN_INSIDE | TPMA_OBJECT.SIGN_ENCRYPT
_FORMAT_ONE = range(0x80, 0xC0)  # the response codes that blame an argument

# key type: its name for tpm2-tools
NATIVE = {
    "p256": "ecc256",
    "p384": "ecc384",
    "p521": "ecc521",
    "rsa2048": "rsa2048",
    "rsa3072": "rsa3072",
    "rsa4096": "rsa4096",
}


@functools.cache
def _template(description: str, attributes: int) -> Any:
    """Parsing one takes milliseconds, and most operations need several. Callers must not change it."""
    return TPM2B_PUBLIC.parse(description, attributes)


def signing_template(kind: Algorithm) -> Any:
    return _template(f"{NATIVE[kind.name]}:null:null", _SIGNING)


def attestation_template() -> Any:
    # RSA with PKCS#1 v1.5 is the one kind of attestation key that every verifier takes.
    return _template("rsa2048:rsassa-sha256:null", _SIGNING | TPMA_OBJECT.RESTRICTED)


def can_hold(tpm: Connection, kind: Algorithm) -> bool:
    if kind.name not in NATIVE:
        return False
    template = signing_template(kind)
    area = template.publicArea
    try:
        tpm.esapi.test_parms(TPMT_PUBLIC_PARMS(type=area.type, parameters=area.parameters))
    except TSS2_Exception as error:
        if code(error) not in _FORMAT_ONE:
            raise
        return False
    return True


def unmarshal(kind: Any, data: bytes) -> Any:
    try:
        value, used = kind.unmarshal(data)
    except TSS2_Exception:
        used = -1
    if used != len(data):
        raise BadInput(f"a {kind.__name__} is damaged")
    return value


def create(tpm: Connection, template: Any, secret: bytes = b"") -> Wrapped:
    number = _parent_for_new_objects(tpm)
    rsa_parent = number == OWNER and not can_hold(tpm, algorithm("p256"))
    parent = _open_parent(tpm, number, rsa_parent)
    sensitive = TPM2B_SENSITIVE_CREATE(TPMS_SENSITIVE_CREATE(data=secret))
    session = tpm.private_session(parent, TPMA_SESSION.DECRYPT) if secret else ESYS_TR.PASSWORD
    with _using_parent(tpm, parent):
        private, public, *_ = tpm.esapi.create(parent, sensitive, template, session1=session)
    tpm.flush(parent)
    return Wrapped(number, public.marshal(), private.marshal(), rsa_parent)


def load(tpm: Connection, record: Wrapped | Persistent) -> ESYS_TR:
    if isinstance(record, Persistent):
        handle = tpm.find(record.handle)
        if handle is None or tpm.public_area(handle).marshal() != record.public:
            raise ForeignKey(f"the key that was at handle {record.handle:#x} is no longer there")
        return handle
    parent = _open_parent(tpm, record.parent, record.rsa_parent)
    handle = _load_under(tpm, parent, record)
    tpm.flush(parent)
    return handle


def seal(tpm: Connection, secret: bytes) -> Wrapped:
    template = TPM2B_PUBLIC.parse("keyedhash", _FIXED)
    template.publicArea.parameters.keyedHashDetail.scheme.scheme = TPM2_ALG.NULL
    return create(tpm, template, secret)


def unseal(tpm: Connection, record: Wrapped) -> bytes:
    parent = _open_parent(tpm, record.parent, record.rsa_parent)
    session = tpm.private_session(parent, TPMA_SESSION.ENCRYPT)
    secret = tpm.esapi.unseal(_load_under(tpm, parent, record), session1=session)
    return bytes(secret)


def _load_under(tpm: Connection, parent: ESYS_TR, record: Wrapped) -> ESYS_TR:
    private, public = unmarshal(TPM2B_PRIVATE, record.private), unmarshal(TPM2B_PUBLIC, record.public)
    with _using_parent(tpm, parent):
        return tpm.keep(tpm.esapi.load(parent, private, public))


def _using_parent(tpm: Connection, parent: ESYS_TR) -> AbstractContextManager[None]:
    return tpm.authorized(parent, "the TPM's storage key", None)


def _parent_for_new_objects(tpm: Connection) -> int:
    """The persistent key is quicker and needs no owner password, but one without noDA is a last resort."""
    stored = tpm.find(STORAGE_ROOT_KEY)
    if stored is None:
        return OWNER
    public = tpm.public_area(stored)
    lacks = _STORAGE & ~public.publicArea.objectAttributes
    owner_is_open = (
        "owner-password-file" in tpm.uri.files
        or not tpm.property(TPM2_PT.PERMANENT) & TPMA_PERMANENT.OWNERAUTHSET
    )
    return STORAGE_ROOT_KEY if not lacks or (lacks == TPMA_OBJECT.NODA and not owner_is_open) else OWNER


def _open_parent(tpm: Connection, number: int, rsa_parent: bool) -> ESYS_TR:
    if number != OWNER:
        stored = tpm.find(number)
        if stored is None:
            raise ForeignKey(f"the key's parent, the storage key at handle {number:#x}, is not in this TPM")
        return stored
    template = _template(f"{'rsa2048' if rsa_parent else 'ecc256'}:null:aes128cfb", _STORAGE)
    with tpm.authorized(ESYS_TR.OWNER, "the TPM's owner hierarchy", "owner-password-file"):
        return tpm.keep(tpm.esapi.create_primary(None, template, ESYS_TR.OWNER)[0])
