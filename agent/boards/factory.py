"""A factory's key and chain, as the settings of a board."""

from pathlib import Path
from typing import Any

from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from agent.core.errors import ConfigError
from agent.host.attestation import factory
from hsm.backends import is_token, is_tpm
from hsm.board import imported_record

MAX_CHAIN_BYTES = 3072  # a board holds the chain several times over while it sends a statement
FACTORY_FORM = imported_record((1).to_bytes(32))[:2]  # how the record of every such key starts


def factory_settings(key: str, chain: Path) -> dict[str, Any]:
    if is_token(key) or is_tpm(key):
        raise ConfigError("the factory key is copied to the board, so --factory-key takes a file")
    found = factory.read(key, [chain])
    if found.key_type != "p256":
        raise ConfigError(f"a board signs only with P-256, and the key in {key} is {found.key_type}")
    if sum(map(len, found.identity.x5c)) > MAX_CHAIN_BYTES:
        raise ConfigError(
            f"the chain in {chain} takes more than the {MAX_CHAIN_BYTES} bytes that a board has for it.\n"
            "Leave out its upper issuers, and have the CA's operator list them among the roots"
        )
    private = load_pem_private_key(found.identity.record, None)
    assert isinstance(private, ec.EllipticCurvePrivateKey)
    scalar = private.private_numbers().private_value.to_bytes(32)
    return {"attestation_key": imported_record(scalar), "x5c": list(found.identity.x5c)}
