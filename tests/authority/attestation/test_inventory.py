import base64
import hashlib

import pytest

from authority.attestation.inventory import Inventory
from hsm.errors import BadInput

A, B = (hashlib.sha256(seed).hexdigest() for seed in (b"a", b"b"))
EXPECTED = {"permanent-identifier:0042": A, "hardware-module:00Ab 7/1.2.3": B}
MODULE = "hardware-module:00Ab 7/1.2.3"


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "inventory.csv").write_bytes(text.encode(encoding))
    return dict(Inventory([tmp_path / "inventory.csv"]).entries())


@pytest.mark.parametrize(
    "text",
    [
        f"permanent-identifier:0042,{A}\n{MODULE},{B}",
        f"identifier,ek_sha256\n0042,{A}\n\n,\n{MODULE},{B},\n0042,{A}\n",
        f"sep=;\nBatch 7, March;\nSerial Number;Note;EK Hash\n0042;a, b;{A}\n{MODULE};;{B}\n",
        f'Hash\tID\n{A.upper()}\t="0042"\n{B}\t {MODULE}\xa0\n',
        f'# "old" list\n# 1,{A}\n "Permanent_Identifier:0042" , "sha256:{A}"\n{B},{MODULE}\n',
        f"0042|{bytes.fromhex(A).hex(':')}\n{MODULE}|urn:ek:sha256:{base64.b64encode(bytes.fromhex(B)).decode()}",
        f'id,hash,note\n0042,{A},"two\nlines"\nid,hash,note\n{MODULE},{B},\n',
    ],
    ids=["plain", "blanks", "title", "tabs", "comments", "hash spellings", "joined files"],
)
@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")]
)
def test_spreadsheet_forms_give_the_same_unaltered_serials(tmp_path, text, encoding, newline):
    assert read(tmp_path, text.replace("\n", newline), encoding) == EXPECTED


def test_bare_serial_may_hold_colons_and_notes_may_be_in_a_code_page(tmp_path):
    text = f"id,hash,note\n00:1B:44:11:3A:B7,{A},Gerät\n"
    assert read(tmp_path, text, "cp1252") == {"permanent-identifier:00:1B:44:11:3A:B7": A}


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (f"0042,{A[:-1]}\n", "line 1: .* is not a SHA-256"),
        (f"0042,{A}\n0043\n", "line 2: expected an identifier and a key hash"),
        (f"0042,{A}\n\n0042,{B}\n", "line 3: .*0042 is already listed with another key"),
        (f"1.23457E+11,{A}\n", "line 1: a spreadsheet has rounded"),
        (f"dns:a.example,{A}\n", "line 1: 'dns' is not one of"),
        (f"permanent-identifer:7,{A}\n", "line 1: 'permanent-identifer' is not one of"),
        (f"a/b/c,{A}\n", "line 1: .* is not an identifier"),
        (f"Gerät,{A}\n", "line 1: .*save the file as UTF-8"),
        (f"7,0042,{A}\n", "(?s)line 1: .*head those two"),
        (f"id,hash\n,{A}\n", "line 2: .* is not an identifier"),
        (f'id,hash,note\n1,{A},"open\n2,{B},x\n', "line 2: a quotation mark is not closed"),
        ("".join(f"{serial},{A}\n" for serial in range(9)), "line 9: this key has more than 8"),
    ],
)
def test_mistake_is_named_with_its_line(tmp_path, text, reason):
    with pytest.raises(BadInput, match=reason) as refused:
        read(tmp_path, text, "cp1252")
    assert "inventory.csv" in str(refused.value)
