"""What devices and flashing stations POST, as plain JSON, below /attestation/. Binary is base64url.

v1/challenge  {endorsementCertificates, attestationKey}   -> {credential, seed, expires}
v1/activate   the same, with {expires, secret}            -> {x5c}
v1/certify    {token, publicKey, identifiers, replace}    -> {x5c}

The secret in a credential is a MAC of the request, so no state is kept and any replica can take the answer.
"""

import hmac
import logging
from typing import Any

from hsm.errors import BadInput

from .. import wire
from ..acme.request import Reply, Request
from ..admin import stations
from ..attestation.activation import Candidate
from ..attestation.errors import Refusal
from ..attestation.inventory import MAX_IDENTIFIERS
from ..attestation.service import Attestation
from ..errors import malformed, not_found, try_later
from ..pki.identifiers import from_request
from ..storage import audit

CHALLENGE_SECONDS = 900  # A slow TPM takes minutes to derive its endorsement key.

_Json = dict[str, Any]


def _secret(attestation: Attestation, tpm: Candidate, expires: int) -> bytes:
    subject = f"{expires} {tpm.endorsement_key.fingerprint} {tpm.attestation_key.name.hex()}"
    return hmac.digest(attestation.shared_secret, subject.encode(), "sha256")


def _challenge(attestation: Attestation, request: _Json) -> _Json:
    tpm = attestation.candidate(request)
    expires = attestation.now() + CHALLENGE_SECONDS
    return {**tpm.credential(_secret(attestation, tpm, expires)), "expires": expires}


def _activate(attestation: Attestation, request: _Json) -> _Json:
    tpm, expires = attestation.candidate(request), request.get("expires")
    if type(expires) is not int or expires <= attestation.now():
        raise Refusal("the credential has expired; ask for a new one")
    if not hmac.compare_digest(wire.binary(request, "secret"), _secret(attestation, tpm, expires)):
        raise Refusal("credential activation failed: that TPM does not hold this attestation key")
    with attestation.database.writing() as connection:
        return {"x5c": list(map(wire.b64, attestation.certify_tpm(connection, tpm)))}


def _certify(attestation: Attestation, request: _Json) -> _Json:
    listed, replace, now = (
        request.get("identifiers"),
        request.get("replace") is True,
        attestation.now(),
    )
    if not isinstance(listed, list) or len(listed) > MAX_IDENTIFIERS:
        raise malformed(f"identifiers is not a list of at most {MAX_IDENTIFIERS}")
    identifiers, spki = list(map(from_request, listed)), wire.binary(request, "publicKey")
    with attestation.database.reading() as connection:
        station = stations.authorize(connection, now, request.get("token"), identifiers, replace)
    with attestation.database.writing() as connection:
        chain = attestation.certify_key(connection, spki, identifiers, replace)
        audit.record(
            connection, now, "station_used", station=station, identifiers=list(map(str, identifiers))
        )
    return {"x5c": list(map(wire.b64, chain))}


_HANDLERS = {"v1/challenge": _challenge, "v1/activate": _activate, "v1/certify": _certify}


def answer(request: Request, name: str) -> Reply:
    if name not in _HANDLERS:
        raise not_found("attestation resource")
    try:
        return Reply(_HANDLERS[name](request.ca.attestation, wire.json_object(request.body, "the request")))
    except BadInput as error:
        audit.emit("attestation_file_unusable", logging.ERROR, error=str(error))
        raise try_later("the CA cannot read one of its attestation files; its log says why", 300) from None
