"""The TPM back end. A new key exists only as its record, so nothing fills the TPM or needs deleting."""

from pathlib import Path

from ..algorithms import Algorithm
from ..errors import BadInput
from ..keys import Backend, Key
from ..userfiles.text import read_bytes
from . import keys, objects, probe, records, uri
from .connection import Connection, Tpm
from .records import Persistent, Sealed, Wrapped


class TpmBackend(Backend):
    record_name = "key.tss.pem"

    def __init__(self, where: str, state: Path | None = None) -> None:
        self.tpm = Tpm(uri.parse(where), state)

    def generate(self, algorithm: Algorithm) -> Key:
        def operation(tpm: Connection) -> Wrapped | Sealed:
            if objects.can_hold(tpm, algorithm):
                return objects.create(tpm, objects.signing_template(algorithm))
            return keys.generate_sealed(tpm, algorithm)

        return keys.from_record(self.tpm, self.tpm.run(operation))

    def open(self, record: bytes) -> Key:
        return keys.from_record(self.tpm, records.read(record))

    def existing(self) -> Key | None:
        handle, file = self.tpm.uri.handle, self.tpm.uri.files.get("key-file")
        if handle is not None:
            return keys.from_record(self.tpm, self.tpm.run(lambda tpm: _persistent(tpm, handle)))
        if file is None:
            return None
        data = read_bytes(file)
        try:
            record = records.read(data)
            key = keys.from_record(self.tpm, record)
        except BadInput as error:
            raise BadInput(f"{file}: {error}") from None
        # Find out now, not in the middle of an order, if the file is another TPM's.
        self.tpm.run(lambda tpm: objects.load(tpm, record.secret if isinstance(record, Sealed) else record))
        return key

    def probe(self) -> list[dict[str, object]]:
        return [self.tpm.run(probe.describe)]


def _persistent(tpm: Connection, number: int) -> Persistent:
    handle = tpm.find(number)
    if handle is None:
        present = ", ".join(map(hex, tpm.handles(uri.PERSISTENT_HANDLES.start))) or "none"
        raise BadInput(f"the TPM has no key at handle {number:#x}.\nIts persistent handles: {present}")
    return Persistent(number, tpm.public_area(handle).marshal())
