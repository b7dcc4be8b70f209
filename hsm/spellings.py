"""What OpenSSL, certbot, acme.sh, pkcs11-tool, tpm2-tools and JOSE call the key types. CPython only."""

import re

_EC = "(ec|ecc|ecdsa)?"
_OTHER_NAMES = {
    "p256": f"ec|ecc|ecdsa|es256|{_EC}(prime256v1|secp256r1|(nist)?p?256)",
    "p384": f"es384|{_EC}(secp384r1|(nist)?p?384)",
    "p521": f"es512|{_EC}(secp521r1|(nist)?p?521)",
    "ed25519": f"eddsa|{_EC}edwards25519",
    "rsa2048": "rsa|2048",
    "rsa3072": "3072",
    "rsa4096": "4096",
}


def plain(name: str) -> str:
    """Our name for the key type, without its hyphens; or, if there is none, some other text."""
    text = re.sub(r"[-_:\s]", "", name.lower())
    known = (ours for ours, others in _OTHER_NAMES.items() if re.fullmatch(others, text))
    return next(known, re.sub("^id(alg)?", "", text))
