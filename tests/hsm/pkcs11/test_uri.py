import os
import random
import subprocess
from urllib.parse import unquote_to_bytes

import pytest

from hsm.backends import open_backend, storable
from hsm.errors import BadInput
from hsm.pkcs11.uri import MAX_URI_CHARACTERS, parse, to_bytes
from tests.support import program

SECRET = "zq7731"
FREE_TEXT = [
    "token",
    "manufacturer",
    "serial",
    "model",
    "object",
    "id",
    "slot-description",
    "library-description",
]
# RFC 7512, section 2.3: pk11-pchar, without the percent-encoded form
UNESCAPED = b"abcxyzABCXYZ0123456789-._~:[]@!$'()*+,=&"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("pkcs11:", {}),
        ("pkcs11:object=my-pubkey;type=public", {"object": "my-pubkey", "type": "public"}),
        ("pkcs11:token=A%20name%20with%20a%20substring%20%25%3B", {"token": "A name with a substring %;"}),
        (
            "pkcs11:token=Name%20with%20a%20small%20A%20with%20acute:%20%C3%A1",
            {"token": "Name with a small A with acute: á"},
        ),
        ("pkcs11:serial=;library-version=1", {"serial": "", "library-version": "1.0"}),
        ("pkcs11:serial=0042;slot-id=0x1F", {"serial": "0042", "slot-id": "31"}),
        ("pkcs11:token=R&D+1?module-name=mypkcs11&x-vendor=1", {"token": "R&D+1", "module-name": "mypkcs11"}),
    ],
)
def test_attributes_are_decoded(text, expected):
    assert parse(text).attributes == expected


@pytest.mark.parametrize(
    "text",
    [
        " pkcs11:token=My Token;id=%00%ff?module-path=/m.so&pin-source=/pin\r\n",
        '"PKCS11:Token=My%20Token; ID=%00%FF;?module-path=/m.so&pin-source=/pin"',
        "\u201cpkcs11:token=My%20Token;\n   id=%00%FF\n   ?module-path=/m.so\n   &amp;pin-source=/pin\u201d",
        "pkcs11:token=My%20Token;id=%00%FF;module-path=/m.so;pin-source=/pin",
        "pkcs11:token=My%20Token;id=%00%FF&module-path=/m.so?pin-source=/pin",
        "pkcs11:token=My%20Token;id=%00%FF?module-path=/m.so?pin-source=file:///pin",
    ],
)
def test_a_pasted_uri_means_the_same_as_a_clean_one(text):
    assert storable(text) == "pkcs11:token=My%20Token;id=%00%FF?module-path=/m.so&pin-source=file:/pin"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("pkcs11:tokn=a", "Did you mean token="),
        ("pkcs11:token=a;token=b", "token twice"),
        ("pkcs11:id=%f", "two hex digits"),
        ("pkcs11:type=secret-key", "private, public or cert"),
        ("pkcs11:slot-id=first", "a number"),
        ("pkcs11:?module-path=/a%00", "not UTF-8"),
        ("pkcs11:?pin-source=/a&pin-value=1", "both"),
        ("pkcs11:?pin-source=|/bin/askpass", "must be a file"),
        ("pkcs11:object=" + "a" * MAX_URI_CHARACTERS, "longer than"),
    ],
    ids=lambda value: value[:30],
)
def test_a_wrong_uri_is_refused_with_the_cause(text, message):
    with pytest.raises(BadInput, match=message):
        storable(text)


def test_the_stored_form_does_not_depend_on_the_working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stored = parse(storable("pkcs11:?module-path=lib/m.so&pin-source=my%20pin"))
    assert stored.attributes == {
        "module-path": f"{tmp_path}/lib/m.so",
        "pin-source": f"file:{tmp_path}/my pin",
    }
    assert storable("pkcs11:?module-path=m.so&pin-source=env:PIN").endswith("=m.so&pin-source=env:PIN")
    assert storable("key.pem") == f"{tmp_path}/key.pem"


@pytest.mark.parametrize(
    "text",
    [
        f"pkcs11:token=a?pin-value={SECRET}",
        f"pkcs11:token=a&pin-value={SECRET}",
        f"pkcs11:token=a,pin-value={SECRET}",
        f"pkcs11:token=a?pin-value=1;{SECRET}",
        f"pkcs11:token=a?pin-value=1&{SECRET}=2",
        f"pkcs11:token=a?pin-value={SECRET}%",
        f"pkcs11:token=a?pin={SECRET}",
        f"pkcs11:token=a?pin-value:{SECRET}",
        f"pkcs11;token=a?pin-value={SECRET}",
        f"pkcs1:token=a?pin-value={SECRET}",
    ],
)
def test_a_pin_value_is_neither_stored_nor_shown_however_it_is_mistyped(text):
    for use in (storable, open_backend):
        with pytest.raises(BadInput) as refusal:
            use(text)
        assert SECRET not in str(refusal.value)


def test_a_parsed_uri_does_not_print_its_pin():
    uri = parse(f"pkcs11:token=a?pin-value={SECRET}")
    assert uri.pin == SECRET
    assert SECRET not in f"{uri} {uri!r}"


def spell(random, value):
    return "".join(
        chr(byte)
        if byte in UNESCAPED and random.random() < 0.7
        else random.choice(["%%%02x", "%%%02X"]) % byte
        for byte in value
    )


def test_any_bytes_survive_any_legal_spelling():
    rng = random.Random(7512)
    for _ in range(2000):
        values = {
            name: bytes(rng.choice(rng.choice([UNESCAPED, range(256)])) for _ in range(rng.randrange(20)))
            for name in rng.sample(FREE_TEXT, rng.randrange(len(FREE_TEXT)))
        }
        uri = parse("pkcs11:" + ";".join(f"{name}={spell(rng, value)}" for name, value in values.items()))
        assert {name: to_bytes(value) for name, value in uri.attributes.items()} == values
        written = [part.partition("=") for part in str(uri).removeprefix("pkcs11:").split(";") if part]
        assert {name: unquote_to_bytes(value) for name, _, value in written} == values


def test_mangled_text_is_parsed_or_refused_and_reads_back_the_same():
    rng = random.Random(11)
    pieces = [
        *";?&=% \n\0'\"é\ud800\udcff",
        "%41",
        "%ff",
        "id=",
        "type=",
        "slot-id=",
        "pin-value=",
        "x-",
        "9" * 30,
    ]
    outcomes = set()
    for _ in range(5000):
        text = "pkcs11:token=a;id=%01;slot-id=1;library-version=2.6?module-path=/m.so&pin-source=env:P"
        for _ in range(rng.randrange(1, 4)):
            place = rng.randrange(len(text))
            text = text[:place] + rng.choice(pieces) + text[place + rng.randrange(4) :]
        try:
            uri = parse(text)
        except BadInput as error:
            outcomes.add(str(error).count("\n") < 2 and "refused")
            continue
        outcomes.add("parsed")
        assert parse(str(uri)).attributes == uri.attributes
    assert outcomes == {"parsed", "refused"}


def test_p11tool_and_we_read_each_others_uris(softhsm, start):
    def p11tool(*arguments):
        command = [program("p11tool"), "--provider", softhsm.module, "--login", *arguments]
        env = {**os.environ, "GNUTLS_PIN": softhsm.pin_file.read_text().strip()}
        return subprocess.run(command, env=env, check=True, capture_output=True, text=True).stdout

    for key_id, label in (("003b25ff", "a;b?c&d=é %"), ("01", "other")):
        p11tool("--generate-privkey", "ecdsa", "--id", key_id, "--label", label, "pkcs11:token=device")
    listed = p11tool("--list-privkeys", "--only-urls", "pkcs11:token=device").split()
    assert {(parse(uri).id.hex(), parse(uri).get("object")) for uri in listed} == {
        ("003b25ff", "a;b?c&d=é %"),
        ("01", "other"),
    }
    for theirs in listed:
        backend = start(theirs + "?" + softhsm.uri().partition("?")[2])
        ours = backend.record(backend.existing()).decode().strip()
        assert p11tool("--list-privkeys", "--only-urls", ours).split() == [theirs]


def test_a_uri_without_paths_is_stored_as_it_is():
    assert storable("pkcs11:token=a?module-name=softhsm2") == "pkcs11:token=a?module-name=softhsm2"
