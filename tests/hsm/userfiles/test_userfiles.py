"""Files as people save them."""

import pytest

from hsm.errors import BadInput
from hsm.userfiles import durable
from hsm.userfiles.pem import read_certificates, to_pem
from hsm.userfiles.settings import Table, parse_address, parse_duration
from hsm.userfiles.text import read_bytes, read_text, read_value

KEYS = ("name", "key_type", "on", "count", "ids", "file", "wait", "listen", "section", "many")


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "file"

    return save


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_text_reads_the_same_in_any_encoding_and_line_ending(saved, encoding, ending):
    assert read_text(saved(f"a{ending}\u00e9{ending}".encode(encoding))) == "a\n\u00e9\n"


def test_a_code_page_is_not_guessed(saved):
    with pytest.raises(BadInput, match="file, line 2: this is not UTF-8"):
        read_text(saved("a\n\u00e9".encode("cp1252")))


def test_a_value_keeps_its_zeros_and_is_one_line(saved):
    assert read_value(saved(" 0042\0\r\n\r\n")) == "0042"
    for content, reason in (("\n", "is empty"), ("a\nb", "several lines")):
        with pytest.raises(BadInput, match=reason):
            read_value(saved(content))


def test_a_huge_or_missing_file_is_refused(saved, tmp_path):
    with pytest.raises(BadInput, match="larger than 3 bytes"):
        read_bytes(saved("four"), 3)
    with pytest.raises(BadInput, match="Is a directory"):
        read_bytes(tmp_path)


def test_certificates_come_from_der_or_from_pem_among_other_things(saved):
    one, two = (b"\x30\x08\x30\x00\x30\x00\x03\x02\x00" + end for end in (b"a", b"b"))
    assert read_certificates(saved(one)) == [one]
    assert read_certificates(
        saved(b"Root:\n" + to_pem("CERTIFICATE", one) + to_pem("X", b"x") + to_pem("CERTIFICATE", two))
    ) == [one, two]
    for content, reason in (
        ("nothing", "holds no certificate"),
        (b"\x30\x07\x02\x01\x00\x30\x00\x04\x00", "or something else"),  # the outline of a private key
        (to_pem("CERTIFICATE", b"\x30\x05a"), "damaged certificate"),
        (b"\n" + to_pem("CERTIFICATE", one)[:-9], "file, line 2: the CERTIFICATE block is cut short"),
    ):
        with pytest.raises(BadInput, match=reason):
            read_certificates(saved(content))


def test_settings_are_read_by_type_in_any_letter_case(saved, tmp_path):
    text = 'Key-Type = " P256 "\nON = true\ncount = 3\nids = "a"\nfile = "x"\n'
    text += 'wait = "2 Days"\nlisten = "[::1]:8"\n'
    table = Table.read(saved(text + '[Section]\nids = ["b ", "c"]\n[many.First]\ncount = 1'), KEYS)
    assert (table.choice("key_type", ["p256"]), table.flag("on"), table.integer("count")) == ("p256", True, 3)
    assert (table.texts("ids"), table.path("file"), table.duration("wait")) == (["a"], tmp_path / "x", 172800)
    assert (table.address("listen"), table.text("name", "none"), "name" in table) == (
        ("::1", 8),
        "none",
        False,
    )
    assert table.table("section", KEYS).texts("ids") == ["b", "c"]
    assert table.tables("many", KEYS)["First"].integer("count") == 1


@pytest.mark.parametrize(
    ("text", "read", "reason"),
    [
        ("nmae = 1", None, "nmae is not a setting.\nDid you mean name?"),
        ("zzz = 1", None, "The choices are: count, file"),
        ("name = 1\nNAME = 2", None, "NAME is set twice"),
        ("name = \u201ca\u201d", None, "line 1, column 8)\nIt holds curly quotes"),
        ("ids = " + "[" * 9999, None, "nested too deeply"),
        ("", lambda t: t.text("name"), "name is missing"),
        ("count = " + "9" * 5000, None, "not valid TOML"),
        ('file = "a\\u0000"', lambda t: t.path("file"), "file holds a NUL"),
        ("name = 42", lambda t: t.text("name"), "name must be text in quotes"),
        ('on = "yes"', lambda t: t.flag("on"), "true or false"),
        ("count = true", lambda t: t.integer("count"), "a whole number"),
        ("count = 9", lambda t: t.integer("count", high=8), "from 0 to 8"),
        ("ids = [1]", lambda t: t.texts("ids"), "a list of text"),
        ('name = "jsn"', lambda t: t.choice("name", ["json"]), "Did you mean json?"),
        ('wait = "30"', lambda t: t.duration("wait"), "wait is wrong: '30' is not a duration"),
        ('listen = "::1:80"', lambda t: t.address("listen"), "listen is wrong"),
        ("[many]\nx = 1", lambda t: t.tables("many", KEYS), "[many.NAME] sections"),
        ("[many.a]\nnam = 1", lambda t: t.tables("many", KEYS), "many.a.nam is not a setting"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_wrong_setting_names_the_file_the_key_and_the_cause(saved, text, read, reason):
    path = saved(text)
    with pytest.raises(BadInput) as error:
        read(Table.read(path, KEYS))
    assert str(error.value).startswith(str(path))
    assert reason in str(error.value)


def test_an_address_defaults_to_loopback_and_a_month_is_not_a_minute():
    assert parse_address("8080") == parse_address(":8080") == ("127.0.0.1", 8080)
    with pytest.raises(BadInput):
        parse_duration("3 months")


def test_a_failed_write_leaves_the_old_file_and_no_other(tmp_path, monkeypatch):
    durable.write(tmp_path / "file", b"old")
    monkeypatch.setattr("os.fsync", lambda _: open("/"))  # noqa: SIM115
    with pytest.raises(IsADirectoryError):
        durable.write(tmp_path / "file", b"new")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"file": b"old"}


def test_the_home_of_an_unknown_user_is_a_plain_path(saved, tmp_path):
    assert Table.read(saved('file = "~no-such-user/a"'), KEYS).path("file") == tmp_path / "~no-such-user/a"


def test_a_code_page_may_appear_in_a_comment_of_a_settings_file_and_nowhere_else(saved):
    assert Table.read(saved('name = "a" # Z\u00fcrich\n'.encode("cp1252")), KEYS).text("name") == "a"
    with pytest.raises(BadInput, match="line 1: this is not UTF-8"):
        Table.read(saved('name = "Z\u00fcrich"\n'.encode("cp1252")), KEYS)


def test_an_empty_path_is_refused_by_the_name_of_its_setting(saved):
    with pytest.raises(BadInput, match="file: file is empty"):
        Table.read(saved('file = ""'), KEYS).path("file")
