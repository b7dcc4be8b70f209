"""Identifiers and invitations as people type them."""

import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agent.core.errors import ConfigError
from agent.host.names import parse_identifier, parse_identifiers, read_invitation
from agent.host.options import enrollment_from, parse_contacts


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        (" Meter-17.Plant.Example. ", "dns:meter-17.plant.example"),
        ("DNS: *.plant.example", "dns:*.plant.example"),
        ("*.B\u00fccher.example", "dns:*.xn--bcher-kva.example"),
        ("192.0.2.1", "ip:192.0.2.1"),
        ("[2001:DB8:0::1]", "ip:2001:db8::1"),
        ("IP:2001:db8::1", "ip:2001:db8::1"),
        ("Permanent_Identifier:00Ab 7", "permanent-identifier:00Ab 7"),
        ("hardware-module:0007/1.2.3", "hardware-module:0007/1.2.3"),
    ],
)
def test_ordinary_spellings(typed, meant):
    assert parse_identifiers([typed, meant]) == [meant]


@pytest.mark.parametrize(
    "typed",
    [
        "",
        "a b",
        "https://a.example",
        "192.168.01.1",
        "ip:a.example",
        "ip:fe80::1%eth0",
        "email:a@b",
        "a.example,b.example",
        "\u2603..",
        "x" * 64,
    ],
)
def test_anything_else_is_refused_as_it_was_typed(typed):
    with pytest.raises(ConfigError, match="is not an identifier") as error:
        parse_identifier(typed)
    assert repr(typed) in str(error.value)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    ["-_8", " +/8=\r\n", '"-_8"', "-_\n8", '{"kid": "k", "key": "-_8"}', '```json\n{"key": "-_8"}\n```'],
)
def test_an_invitation_key_in_any_ordinary_form(tmp_path, text, encoding):
    (tmp_path / "key").write_text(text, encoding)
    assert read_invitation(tmp_path / "key", " k ") == ("k", b"\xfb\xff")


@pytest.mark.parametrize(
    ("text", "kid"),
    [
        ("hunter2!", "k"),
        ("", "k"),
        ('{"key": null}', "k"),
        ("hunter22", None),
        ('{"key": "hunter22"}', None),
        ("kid hunter2\nkey hunter2", "k"),
    ],
)
def test_a_bad_invitation_names_the_file_and_not_the_secret(tmp_path, text, kid):
    (tmp_path / "key").write_text(text)
    with pytest.raises(ConfigError, match=str(tmp_path)) as error:
        read_invitation(tmp_path / "key", kid)
    assert "hunter" not in str(error.value)


def test_each_contact_is_one_bare_address():
    typed = [" a@x.example, b@x.example", "MAILTO:c@x.example;mailto:d@x.example", "tel:+1-555"]
    assert parse_contacts(typed) == [*(f"mailto:{who}@x.example" for who in "abcd"), "tel:+1-555"]
    with pytest.raises(ConfigError, match="bare address"):
        parse_contacts(["mailto:a@x.example?subject=x"])


def test_an_address_is_ordered_in_its_canonical_form():
    assert parse_identifier("2001:0DB8:0:0:0:0:0:0001") == "ip:2001:db8::1"  # RFC 5952, section 4


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("", "enroll.toml does not set ca"),
        ('ca = "https://ca.example"\nid = "a.example"\nhook_timeout = "0s"', "at least 1s"),
        ('deploy_hook = "systemctl\xa0reload nginx"', "holds a special space"),
    ],
)
def test_a_setting_that_would_fail_later_is_refused_now(tmp_path, text, reason):
    (tmp_path / "enroll.toml").write_text(text, "utf-8")
    with pytest.raises(ConfigError, match=reason):
        enrollment_from({}, tmp_path / "enroll.toml")


@pytest.mark.parametrize(
    "text",
    [
        "kid: k\nkey: -_8\n",
        "$ pkenroll ca invite --allow a.example\r\n  KID : k\r\n  Key: +/8=\r\n$",
        'eab-kid = "k"\neab-hmac-key = "-_8"',
        '{"request_id": "r", "data": {"id": "k", "key": "-_8", "key_type": "hs"}}',
        "Key         Value\n---         -----\nid          k\nkey         -_8\nkey_type    hs\n",
    ],
)
def test_an_invitation_as_a_ca_prints_it(tmp_path, text):
    (tmp_path / "key").write_text(text)
    assert read_invitation(tmp_path / "key", None) == ("k", b"\xfb\xff")


@pytest.mark.parametrize("text", ["kid: k", "key: hunter22", "kid: a\nkey: hunter22\nkid: b\nkey: hunter33"])
def test_half_an_invitation_or_two_are_refused(tmp_path, text):
    (tmp_path / "key").write_text(text)
    with pytest.raises(ConfigError, match=str(tmp_path)) as error:
        read_invitation(tmp_path / "key", None)
    assert "hunter" not in str(error.value)


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.lists(st.sampled_from(["kid", "key", '"key"', '"data"', "Key  Value", "AAAA", *': =\n{}[],"1'])))
def test_any_text_gives_an_invitation_or_an_error_for_the_user(tmp_path_factory, parts):
    (file := tmp_path_factory.getbasetemp() / "invitation").write_text("".join(parts))
    with contextlib.suppress(ConfigError):
        assert all(read_invitation(file, "k"))
