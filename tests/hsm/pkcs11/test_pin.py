import json
from pathlib import Path

import pytest
from pkcs11 import PROTECTED_AUTH, TokenFlag, exceptions

from hsm.algorithms import algorithm
from hsm.errors import BadInput
from hsm.pkcs11 import pin
from tests.support.tokens import PIN

P256 = algorithm("p256")


@pytest.fixture
def sent(faults):
    """Every PIN that reaches the token."""
    pins = []

    def spy(real):
        def open_session(**options):
            pins.extend(filter(None, [options.get("user_pin")]))
            return real(**options)

        return open_session

    faults["open"] = spy
    return pins


def restart(backend):
    backend.close()
    pin._rejected_here.clear()


def test_a_wrong_pin_is_sent_once_even_after_a_restart_and_the_corrected_one_works(
    token, sent, start, tmp_path
):
    token.pin_file.write_text("wrong-pin")
    backend = start(token.uri())
    with pytest.raises(BadInput, match="rejected the PIN from"):
        backend.generate(P256)
    for _ in range(3):
        with pytest.raises(BadInput, match="not sent again"):
            backend.generate(P256)
        restart(backend)
        backend = start(token.uri())
    token.pin_file.write_text(PIN)
    backend.generate(P256)
    assert sent == ["wrong-pin", PIN]
    assert not list(tmp_path.rglob("rejected*"))


def test_a_wrong_pin_in_the_environment_is_sent_once_by_all_back_ends(
    softhsm, sent, start, tmp_path, monkeypatch
):
    monkeypatch.setenv("TOKEN_PIN", "wrong-pin")
    uri = softhsm.uri(pin="pin-source=env:TOKEN_PIN")
    for state in (None, tmp_path / "a", tmp_path / "b"):
        with pytest.raises(BadInput, match="rejected"):
            start(uri, state).generate(P256)
    monkeypatch.setenv("TOKEN_PIN", PIN)
    start(uri).generate(P256)
    assert sent == ["wrong-pin", PIN]


def test_a_wrong_pin_neither_borrows_a_login_nor_is_forgotten_because_of_one(softhsm, sent, start):
    key = start(softhsm.uri()).generate(P256)
    for _ in range(2):
        wrong = start(softhsm.uri(pin="pin-value=wrong-pin"))
        with pytest.raises(BadInput, match="rejected") as refusal:
            wrong.generate(P256)
        assert "wrong-pin" not in str(refusal.value)
        assert len(key.sign(b"still works")) == 64
        restart(wrong)
    assert sent.count("wrong-pin") == 1


def test_the_memory_fits_hundreds_of_pins_as_well_as_the_rejected_one(softhsm, start, tmp_path):
    softhsm.pin_file.write_text("123457")
    with pytest.raises(BadInput):
        start(softhsm.uri()).generate(P256)
    [file] = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert file.stat().st_mode & 0o777 == 0o600
    tag = pin._tag("123457")
    assert json.loads(file.read_text()) == {"version": 1, "rejected": [[str(softhsm.pin_file), tag]]}
    assert sum(pin._tag(f"{guess:06}") == tag for guess in range(250_000)) > 200


def test_deleting_the_named_file_lets_a_pin_that_has_become_right_through(softhsm, start):
    softhsm.pin_file.write_text("next-pin")
    backend = start(softhsm.uri())
    for _ in range(2):
        with pytest.raises(BadInput) as refusal:
            backend.generate(P256)
    with softhsm.session() as session:
        session.set_pin(PIN, "next-pin")
    Path(str(refusal.value).rpartition("delete ")[2]).unlink()
    assert backend.generate(P256).held == "token"


def test_a_full_disk_does_not_make_a_service_repeat_a_wrong_pin(softhsm, sent, start, monkeypatch, caplog):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(pin.durable, "write", full)
    for _ in range(2):
        with pytest.raises(BadInput, match="rejected"):
            start(softhsm.uri(pin="pin-value=wrong-pin")).generate(P256)
    assert sent == ["wrong-pin"]
    assert "No space left" in caplog.text


def test_a_damaged_memory_is_reported_and_does_not_block_the_right_pin(softhsm, start, tmp_path, caplog):
    with pytest.raises(BadInput):
        start(softhsm.uri(pin="pin-value=wrong-pin")).generate(P256)
    next(tmp_path.rglob("rejected*")).write_bytes(b"\0\0\0")
    start(softhsm.uri()).generate(P256)
    assert "is damaged" in caplog.text


@pytest.mark.parametrize(
    ("flag", "message"),
    [(TokenFlag.USER_PIN_FINAL_TRY, "one try left"), (TokenFlag.USER_PIN_LOCKED, "locked")],
)
def test_no_pin_is_sent_to_a_token_at_its_final_try(softhsm, faults, sent, start, flag, message):
    faults["flags"] = lambda flags: flags | flag
    backend = start(softhsm.uri())
    with pytest.raises(BadInput, match=message):
        backend.generate(P256)
    assert backend.probe()[0]["about"]["pin"] == message
    assert sent == []


def test_an_expired_pin_is_explained(softhsm, faults, start):
    def expired(**_):
        raise exceptions.PinExpired

    faults["open"] = lambda _: expired
    with pytest.raises(BadInput, match="has expired"):
        start(softhsm.uri()).generate(P256)


@pytest.mark.parametrize(
    ("text", "encoding"), [("{}", "utf-8"), (" {} \r\n\r\n", "utf-8-sig"), ("{}\r\n", "utf-16")]
)
def test_a_pin_file_is_read_however_it_was_saved(softhsm, sent, start, text, encoding):
    softhsm.pin_file.write_bytes(text.format(PIN).encode(encoding))
    start(softhsm.uri()).generate(P256)
    assert sent == [PIN]


@pytest.mark.parametrize(
    ("attribute", "message"),
    [
        ("", "needs a PIN"),
        ("pin-source=/no/such/file", "cannot read /no/such/file"),
        ("pin-source=/dev/null", "is empty"),
        ("pin-source=env:NO_SUCH_VARIABLE", "is not set"),
        ("pin-value=" + "1" * 257, "does not hold a PIN"),
    ],
    ids=lambda value: value[:30],
)
def test_without_a_usable_pin_none_is_tried(softhsm, sent, start, attribute, message):
    with pytest.raises(BadInput, match=message):
        start(softhsm.uri(pin=attribute)).generate(P256)
    assert sent == []


def test_a_token_with_a_pin_pad_is_asked_to_take_the_pin_itself(softhsm, faults, start):
    def pad(real):
        return lambda user_pin, **options: real(user_pin={PROTECTED_AUTH: PIN}[user_pin], **options)

    faults.update(open=pad, flags=lambda flags: flags | TokenFlag.PROTECTED_AUTHENTICATION_PATH)
    assert start(softhsm.uri(pin="")).generate(P256).held == "token"


def test_a_token_without_a_pin_needs_no_pin_source(nss, start):
    with nss.session() as session:
        session.set_pin(PIN, "")
    backend = start(nss.uri(pin=""))
    assert backend.probe()[0]["about"]["pin"] == "not required"
    assert backend.generate(P256).held == "token"


def test_a_login_by_the_application_around_us_is_used(softhsm, start):
    with softhsm.session():
        assert start(softhsm.uri()).generate(P256).held == "token"
