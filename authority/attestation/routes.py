"""What devices and flashing stations POST, as plain JSON, below /attestation/. Binary is base64url.

v1/challenge  {endorsementCertificates, attestationKey}   -> {credential, seed, expires}
v1/activate   the same, with {expires, secret}            -> {x5c}
v1/certify    {token, publicKey, identifiers, replace}    -> {x5c}

The secret in a credential is a MAC of the request, so no state is kept and any replica can take the answer.
"""

import functools
import hmac
import logging
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from hsm.errors import BadInput

from .. import audit, wire
from ..errors import malformed, try_later
from ..identifiers import from_request
from . import stations
from .activation import Candidate
from .errors import Refusal
from .inventory import MAX_IDENTIFIERS

if TYPE_CHECKING:
    from .service import Attestation

CHALLENGE_SECONDS = 900  # A slow TPM takes minutes to derive its endorsement key.

_Json = dict[str, Any]


class Routes:
    def __init__(self, attestation: "Attestation") -> None:
        self._attestation = attestation

    def table(self) -> dict[str, Callable[[_Json], _Json]]:
        handlers = {
            "v1/challenge": self._challenge,
            "v1/activate": self._activate,
            "v1/certify": self._certify,
        }
        return {name: functools.partial(_serve, handler) for name, handler in handlers.items()}

    @functools.cached_property
    def _key(self) -> bytes:
        with self._attestation.database.writing() as connection:
            return self._attestation.lock(connection)

    def _secret(self, tpm: Candidate, expires: int) -> bytes:
        subject = f"{expires} {tpm.endorsement_key.fingerprint} {tpm.attestation_key.name.hex()}"
        return hmac.digest(self._key, subject.encode(), "sha256")

    def _challenge(self, request: _Json) -> _Json:
        tpm = self._attestation.candidate(request)
        expires = self._attestation.now() + CHALLENGE_SECONDS
        return {**tpm.credential(self._secret(tpm, expires)), "expires": expires}

    def _activate(self, request: _Json) -> _Json:
        tpm, expires = self._attestation.candidate(request), request.get("expires")
        if type(expires) is not int or expires <= self._attestation.now():
            raise Refusal("the credential has expired; ask for a new one")
        if not hmac.compare_digest(wire.binary(request, "secret"), self._secret(tpm, expires)):
            raise Refusal("credential activation failed: that TPM does not hold this attestation key")
        with self._attestation.database.writing() as connection:
            return {"x5c": list(map(wire.b64, self._attestation.certify_tpm(connection, tpm)))}

    def _certify(self, request: _Json) -> _Json:
        listed, replace, now = (
            request.get("identifiers"),
            request.get("replace") is True,
            self._attestation.now(),
        )
        if not isinstance(listed, list) or len(listed) > MAX_IDENTIFIERS:
            raise malformed(f"identifiers is not a list of at most {MAX_IDENTIFIERS}")
        identifiers, spki = list(map(from_request, listed)), wire.binary(request, "publicKey")
        with self._attestation.database.reading() as connection:
            station = stations.authorize(connection, now, request.get("token"), identifiers, replace)
        with self._attestation.database.writing() as connection:
            chain = self._attestation.certify_key(connection, spki, identifiers, replace)
            audit.record(
                connection, now, "station_used", station=station, identifiers=list(map(str, identifiers))
            )
        return {"x5c": list(map(wire.b64, chain))}


def _serve(handler: Callable[[_Json], _Json], request: _Json) -> _Json:
    try:
        return handler(request)
    except BadInput as error:
        audit.emit("attestation_file_unusable", logging.ERROR, error=str(error))
        raise try_later("the CA cannot read one of its attestation files; its log says why", 300) from None
