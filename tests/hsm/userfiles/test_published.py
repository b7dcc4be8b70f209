"""Certificates and CRLs as manufacturers and company CAs hand them out."""

import base64
import random
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest

from hsm.errors import BadInput
from hsm.userfiles import pkcs7
from hsm.userfiles.pem import blocks, certificates_in, read_certificates, read_crls, to_pem
from tests.support import program

_MAKE = """
for n in a b; do
  openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout $n.key -subj /CN=$n -out $n.pem
done
touch index; printf '[ca]\ndefault_ca=c\n[c]\ndatabase=index\ndefault_md=sha256\n' > ca.cnf
openssl ca -config ca.cnf -gencrl -crldays 1 -cert a.pem -keyfile a.key -out crl.pem
openssl crl2pkcs7 -in crl.pem -certfile a.pem -certfile b.pem -out bundle.pem
openssl cms -sign -stream -nodetach -in ca.cnf -signer a.pem -inkey a.key -outform DER -out streamed.p7b
openssl req -new -key a.key -subj /CN=a -outform DER -out request.der
openssl pkcs12 -export -in a.pem -inkey a.key -passout pass: -out a.pfx
openssl x509 -in a.pem -addreject serverAuth -trustout -out distrusted.pem
"""


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    program("openssl")
    folder = tmp_path_factory.mktemp("published")
    subprocess.run(["sh", "-ec", _MAKE], cwd=folder, check=True, capture_output=True)
    return folder


def inside(path: Path):
    return blocks(path.read_bytes())[0][1]


def forms(made):
    a, b, bundle = (inside(made / f"{name}.pem") for name in ("a", "b", "bundle"))
    windows = to_pem("CERTIFICATE", bundle).decode().replace("\n", "\r\n")
    return {
        "DER and a line end": (a + b"\r\n", [a]),
        "an NV index": (a.ljust(1600, b"\xff"), [a]),
        "an NV index of zeros": (a.ljust(1600, b"\0"), [a]),
        "TPM 1.2's header": (b"\x10\x01\0" + (len(a) + 2).to_bytes(2) + b"\x10\x02" + a + b"\xff", [a]),
        "joined DER": (a + b"\n" + b, [a, b]),
        "bare base64": (base64.encodebytes(a), [a]),
        "the old label": (to_pem("X509 CERTIFICATE", a), [a]),
        "padding inside PEM": (to_pem("CERTIFICATE", a + b"\xff" * 9), [a]),
        "text that starts with a zero": (b"0: Certificate\n" + to_pem("CERTIFICATE", a), [a]),
        "PKCS#7": (bundle, [a, b]),
        "PKCS#7 in PEM": ((made / "bundle.pem").read_bytes(), [a, b]),
        "PKCS#7 from Windows": (windows.encode("utf-16"), [a, b]),
        "PKCS#7 under certutil's label": (to_pem("PKCS #7 SIGNED DATA", bundle), [a, b]),
        "PKCS#7 of indefinite length": ((made / "streamed.p7b").read_bytes(), [a]),
    }


def test_certificates_are_read_in_every_published_form(made):
    for name, (data, expected) in forms(made).items():
        assert certificates_in(data, name) == expected, name
    assert read_certificates(made / "b.pem", made / "a.pem") == [inside(made / f"{n}.pem") for n in "ba"]


def test_crls_are_read_from_pem_der_and_pkcs7(made):
    crl = inside(made / "crl.pem")
    (made / "crl.der").write_bytes(crl + b"\n")
    assert read_crls(made / "crl.pem", made / "crl.der", made / "bundle.pem") == [crl] * 3
    with pytest.raises(BadInput, match=r"a\.pem holds no CRL"):
        read_crls(made / "a.pem")


def test_what_is_not_a_certificate_is_named(made):
    a = inside(made / "a.pem")
    for data, reason in (
        (inside(made / "crl.pem"), "only a CRL"),
        ((made / "request.der").read_bytes(), "only a certificate request"),
        ((made / "a.pfx").read_bytes(), "openssl pkcs12"),
        ((made / "distrusted.pem").read_bytes(), "trust settings"),
        (a + a[:-1], "damaged"),
        (b"\x30\x80" * 5000, "damaged"),
    ):
        with pytest.raises(BadInput, match=reason):
            certificates_in(data, "file")


def test_a_changed_file_gives_whole_elements_or_a_plain_error(made):
    chance, read = random.Random(7), 0
    for data, _ in forms(made).values():
        for _ in range(150):
            changed = bytearray(data[: chance.choice((len(data), chance.randrange(1, len(data))))])
            changed[chance.randrange(min(len(changed), chance.choice((60, 9999))))] = chance.randrange(256)
            with suppress(BadInput):
                assert all(
                    pkcs7.span(found)[2] == len(found) for found in certificates_in(bytes(changed), "f")
                )
                read += 1
    assert read > 100
