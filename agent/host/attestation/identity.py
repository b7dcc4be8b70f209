"""The attestation folder. Whoever writes in it holds the state directory's lock.

identity.json   the chain, and the name of the file that holds its key's record
pending.json    the same, for a key that awaits its chain
factory.json    the same, for a key and chain from outside, with the place of that key
"""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from cryptography import x509
from cryptography.hazmat import asn1

from agent.core.encoding import b64url, b64url_decode
from agent.core.errors import ConfigError
from hsm import der
from hsm.userfiles import durable

from ..state.records import Damaged

VERSION = 1
LIVE, PENDING, FACTORY = "identity.json", "pending.json", "factory.json"

_PERMANENT_IDENTIFIER, _HARDWARE_MODULE = "1.3.6.1.5.5.7.8.3", "1.3.6.1.5.5.7.8.4"


def encode(data: bytes) -> str:
    return b64url(data).decode()


@dataclass(frozen=True)
class Identity:
    """`record` opens the attestation key, in a back end whose records are called `record_name`.

    A factory key has a `place` of its own. Any other is where the certificate's key is.
    """

    record_name: str
    record: bytes
    x5c: Sequence[bytes] = ()
    place: str | None = None

    @classmethod
    def read(cls, file: Path) -> "Identity | None":
        if not file.exists():
            return None
        try:
            document = json.loads(file.read_bytes())
            if document["version"] != VERSION:
                raise ConfigError(f"{file} was written by a later release of pkenroll; upgrade to use it")
            x5c = [b64url_decode(each) for each in document["x5c"]]
            record, place = file.with_name(document["key"]).read_bytes(), document.get("place")
            found = cls(document["key"].partition(".")[2], record, x5c, place)
            if file.name == LIVE:
                identifiers(x5c[0])
            if file.name == FACTORY and not (x5c and place.strip() and found.key_file == document["key"]):
                raise ValueError("not as it was imported")
            return found
        except (
            ValueError,
            LookupError,
            TypeError,
            AttributeError,
            FileNotFoundError,
            x509.ExtensionNotFound,
        ):
            cure = (
                "Import the factory key again: pkenroll attestation import"
                if file.name == FACTORY
                else "Restore the folder, or remove it and have a new attestation key certified."
            )
            raise Damaged(f"{file} is damaged, or its key is missing or damaged.\n{cure}") from None

    @property
    def key_file(self) -> str:
        return f"{hashlib.sha256(self.record).hexdigest()[:16]}.{self.record_name}"

    def write(self, file: Path) -> None:
        durable.make_folder(file.parent)
        durable.write(file.with_name(self.key_file), self.record)
        document = {"version": VERSION, "key": self.key_file, "x5c": [encode(each) for each in self.x5c]}
        if self.place:
            document["place"] = self.place
        durable.write(file, json.dumps(document, indent=2).encode())


def key_records(folder: Path) -> list[bytes]:
    """The records of the attestation keys, which must stay in their token."""
    return [file.read_bytes() for file in folder.glob("[0-9a-f]*.key.*")]


def identifiers(certificate: bytes) -> list[str]:
    """The device identifiers in an attestation certificate, as `type:value`."""
    extensions = x509.load_der_x509_certificate(certificate).extensions
    names = extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    found = []
    for name in names.get_values_for_type(x509.OtherName):
        if name.type_id.dotted_string == _PERMANENT_IDENTIFIER:
            kind, (serial, *oids) = "permanent-identifier", der.children(name.value)
        elif name.type_id.dotted_string == _HARDWARE_MODULE:
            kind, (*oids, serial) = "hardware-module", der.children(name.value)
        else:
            continue
        dotted = (asn1.decode_der(x509.ObjectIdentifier, oid).dotted_string for oid in oids)
        found.append("/".join([f"{kind}:{der.contents(serial, serial[0]).decode()}", *dotted]))
    return found
