"""A TPM's request for an attestation certificate, and what must hold before any credential is made."""

from dataclasses import dataclass
from typing import Any

from cryptography import x509

from .. import wire
from ..pki import publickeys
from ..pki.identifiers import Identifier
from ..pki.publickeys import PublicKey
from . import credential, structures
from .errors import Refusal
from .inventory import Inventory
from .manufacturers import MAX_CHAIN, Certificate, Manufacturers
from .structures import BORN_AND_KEPT_INSIDE, ECDSA, RSASSA, SHA256, Attribute, PublicArea


@dataclass(frozen=True)
class Candidate:
    """A listed TPM and a sound attestation key. That the one holds the other is still to be shown."""

    endorsement_key: PublicKey
    description: x509.Name
    attestation_key: PublicArea
    identifiers: list[Identifier]

    @classmethod
    def check(
        cls, request: dict[str, Any], manufacturers: Manufacturers, inventory: Inventory
    ) -> "Candidate":
        certificate, endorsement_key = _endorsed(request.get("endorsementCertificates"), manufacturers)
        identifiers = inventory.identifiers(endorsement_key.fingerprint)
        if not identifiers:
            raise Refusal(f"the endorsement key {endorsement_key.fingerprint} is not in the CA's inventory")
        attestation_key = _restricted_key(request.get("attestationKey"))
        return cls(endorsement_key, certificate.tpm_description(), attestation_key, identifiers)

    def credential(self, secret: bytes) -> dict[str, str]:
        blob, seed = credential.make_credential(self.endorsement_key, self.attestation_key.name, secret)
        return {"credential": wire.b64(blob), "seed": wire.b64(seed)}


def _endorsed(chain: object, manufacturers: Manufacturers) -> tuple[Certificate, PublicKey]:
    if not isinstance(chain, list) or not 1 <= len(chain) <= MAX_CHAIN:
        raise Refusal(f"endorsementCertificates is not a list of 1 to {MAX_CHAIN}", "malformed")
    try:
        certificate, *intermediates = (Certificate.parse(wire.unb64(each)) for each in chain)
    except ValueError:
        raise Refusal("endorsementCertificates holds something that is no certificate", "malformed") from None
    if not manufacturers.vouch_for(certificate, intermediates):
        raise Refusal(
            "the endorsement certificate has an unknown root: "
            "the CA needs the certificate of the manufacturer's CA that issued it"
        )
    try:
        key = publickeys.parse(certificate.spki)
    except ValueError as error:
        raise Refusal(f"the endorsement key is refused: {error}") from None
    if key.kind.name not in credential.TEMPLATES:
        raise Refusal(f"the endorsement key is none of {', '.join(credential.TEMPLATES)}")
    return certificate, key


def _restricted_key(encoded: object) -> PublicArea:
    try:
        public = structures.public_area(wire.unb64(encoded))
    except ValueError as error:
        raise Refusal(f"the attestation key is wrong: {error}") from None
    # Activation would succeed for an unrestricted key too, and such a key signs any forged statement.
    if missing := public.lacks(BORN_AND_KEPT_INSIDE | Attribute.RESTRICTED | Attribute.SIGN):
        raise Refusal(f"the attestation key lacks the attributes: {missing.spelt()}")
    is_usable = public.key.is_rsa or public.key.kind.name == "p256"
    if not is_usable or public.scheme not in ((RSASSA, SHA256), (ECDSA, SHA256)):
        raise Refusal("the attestation key must sign with SHA-256, by RSA PKCS#1 v1.5 or by ECDSA on P-256")
    return public
