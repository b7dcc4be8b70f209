"""The software back end: a key's record is its PKCS#8 PEM."""

from pathlib import Path

from ..algorithms import Algorithm
from ..errors import BadInput
from ..keys import Backend, Key
from ..userfiles.text import read_bytes
from . import classical, pkcs8, postquantum


class SoftwareBackend(Backend):
    def __init__(self, file: Path | None = None) -> None:
        self._file = file

    def generate(self, algorithm: Algorithm) -> Key:
        if algorithm.family in postquantum.FAMILIES:
            return postquantum.generate(algorithm)
        return classical.generate(algorithm)

    def open(self, record: bytes) -> Key:
        return pkcs8.load(record)

    def existing(self) -> Key | None:
        if self._file is None:
            return None
        data = read_bytes(self._file)
        try:
            return pkcs8.load(data)
        except BadInput as error:
            raise BadInput(f"{self._file}: {error}") from None
