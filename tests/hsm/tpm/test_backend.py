import hashlib
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, padding

from hsm.algorithms import algorithm
from hsm.backends import open_backend
from hsm.errors import BadInput, HsmError
from hsm.userfiles.pem import blocks, to_pem
from tests.support import missing, program

NO_DA = "fixedtpm|fixedparent|sensitivedataorigin|userwithauth|noda|restricted|decrypt"


def generate(uri, name="p256"):
    backend = open_backend(uri)
    return backend.open(backend.record(backend.generate(algorithm(name))))


def use(key):
    """Sign or decapsulate, and check the result with cryptography."""
    public = serialization.load_der_public_key(key.spki)
    family = key.algorithm.family
    digest = {"p384": hashes.SHA384(), "p521": hashes.SHA512()}.get(key.algorithm.name, hashes.SHA256())
    if family == "ml-kem":
        secret, ciphertext = public.encapsulate()
        assert key.decapsulate(ciphertext) == secret
    elif family == "ec":
        public.verify(key.sign_x509(b"message"), b"message", ec.ECDSA(digest))
    elif family == "rsa":
        public.verify(key.sign_x509(b"message"), b"message", padding.PKCS1v15(), digest)
        public.verify(key.sign(b"message"), b"message", padding.PSS(padding.MGF1(digest), 32), digest)
    else:
        public.verify(key.sign(b"message"), b"message")
        public.verify(key.sign_x509(b"message"), b"message")


def openssl(swtpm, command, *arguments):
    providers = ["-provider", "tpm2", "-provider", "default"]
    result = subprocess.run(
        [program("openssl"), command, *providers, *map(str, arguments)],
        env={**os.environ, "TPM2OPENSSL_TCTI": swtpm.tcti},
        capture_output=True,
    )
    if b"unable to load provider" in result.stderr:
        missing("the tpm2 OpenSSL provider")
    assert result.returncode == 0, result.stderr
    return result.stdout


def persist(swtpm, handle, *options):
    swtpm.tool("createprimary", "-c", "made.ctx", *options)
    swtpm.tool("evictcontrol", "-c", "made.ctx", handle)


def persist_signing_key(swtpm, *options):
    attributes = "fixedtpm|fixedparent|sensitivedataorigin|userwithauth|sign"
    persist(swtpm, "0x81000010", "-G", "ecc256:null:null", "-a", attributes, *options)
    return f"{swtpm.uri}?handle=0x81000010"


@pytest.mark.parametrize(
    ("name", "held"),
    [
        *[(name, "tpm") for name in ("p256", "p384", "p521", "rsa2048")],
        *[(name, "sealed") for name in ("ed25519", "ml-kem-768", "ml-dsa-44")],
    ],
)
def test_key_works_is_held_as_probed_and_leaves_nothing_loaded(swtpm, name, held):
    before = swtpm.handles()
    key = generate(swtpm.uri, name)
    use(key)
    assert key.held == held == open_backend(swtpm.uri).probe()[0]["key_types"][name]
    assert swtpm.handles() == before


def test_probe_agrees_with_tpm2_tools(swtpm):
    (found,) = open_backend(swtpm.uri).probe()
    assert f'"{found["about"]["manufacturer"]}"' in swtpm.tool("getcap", "properties-fixed")
    assert found["about"]["persistent_handles"] == swtpm.handles()
    assert found["about"]["endorsement_certificate"]
    assert (found["key_types"]["rsa4096"] == "tpm") == tpm_accepts(swtpm, "rsa4096")


def tpm_accepts(swtpm, name):
    return (
        subprocess.run([program("tpm2_testparms"), "-T", swtpm.tcti, name], capture_output=True).returncode
        == 0
    )


@pytest.mark.parametrize(("name", "persistent_parent"), [("p256", False), ("rsa2048", False), ("p256", True)])
def test_openssl_provider_signs_with_our_key_file(swtpm, tmp_path, name, persistent_parent):
    if persistent_parent:
        persist(swtpm, "0x81000001", "-G", "ecc256", "-a", NO_DA)
    backend = open_backend(swtpm.uri)
    key = backend.generate(algorithm(name))
    (tmp_path / "key").write_bytes(backend.record(key))
    (tmp_path / "digest").write_bytes(hashlib.sha256(b"message").digest())
    signature = openssl(
        swtpm,
        "pkeyutl",
        "-sign",
        "-inkey",
        tmp_path / "key",
        "-in",
        tmp_path / "digest",
        "-pkeyopt",
        "digest:sha256",
    )
    scheme = [ec.ECDSA(hashes.SHA256())] if name == "p256" else [padding.PKCS1v15(), hashes.SHA256()]
    serialization.load_der_public_key(key.spki).verify(signature, b"message", *scheme)


def test_key_file_of_the_openssl_provider_is_used_as_it_is(swtpm, tmp_path):
    file = tmp_path / "my key.pem"
    openssl(swtpm, "genpkey", "-algorithm", "EC", "-pkeyopt", "group:P-256", "-out", file)
    backend = open_backend(f"{swtpm.uri}?key-file={file}")
    key = backend.open(backend.record(backend.existing()))
    assert key.spki == openssl(swtpm, "pkey", "-in", file, "-pubout", "-outform", "DER")
    use(key)


def test_persistent_key_works_and_is_never_deleted(swtpm):
    backend = open_backend(persist_signing_key(swtpm))
    record = backend.record(backend.existing())
    backend.delete(record)
    swtpm.tool("readpublic", "-c", "0x81000010", "-f", "der", "-o", "public.der")
    assert backend.open(record).spki == (swtpm.folder / "public.der").read_bytes()
    use(backend.open(record))


def test_another_key_at_the_same_handle_is_noticed(swtpm):
    key = open_backend(persist_signing_key(swtpm)).existing()
    swtpm.tool("evictcontrol", "-c", "0x81000010")
    persist_signing_key(swtpm, "-C", "e")
    with pytest.raises(HsmError, match="0x81000010 is no longer there"):
        key.sign(b"message")


@pytest.mark.parametrize(
    ("handle", "reason"),
    [
        ("0x81000055", "(?s)no key at handle 0x81000055.*0x81010001"),
        ("0x81010001", "not an unrestricted signing"),
    ],
)
def test_unusable_handle_is_explained(swtpm, handle, reason):
    with pytest.raises(BadInput, match=reason):
        open_backend(f"{swtpm.uri}?handle={handle}").existing()


def test_wrong_key_password_is_sent_once_even_after_a_restart(swtpm, tmp_path):
    file = tmp_path / "password"
    file.write_text("wrong\n")
    uri = f"{persist_signing_key(swtpm, '-p', 'right')}&password-file={file}"
    for _ in range(4):
        with pytest.raises(BadInput, match="does not take the password"):
            open_backend(uri, tmp_path / "state").existing().sign(b"message")
    assert swtpm.failed_tries() == 1
    file.write_bytes("right\r\n".encode("utf-16"))
    use(open_backend(uri, tmp_path / "state").existing())


def test_owner_password_comes_from_a_file(swtpm, tmp_path):
    swtpm.tool("changeauth", "-c", "owner", "sesame")
    with pytest.raises(BadInput, match="owner-password-file=FILE"):
        generate(swtpm.uri)
    file = tmp_path / "password"
    file.write_text("barley\n")
    with pytest.raises(BadInput, match="does not take the password") as refused:
        generate(f"{swtpm.uri}?owner-password-file={file}")
    assert "barley" not in str(refused.value)
    file.write_text("sesame\n")
    use(generate(f"{swtpm.uri}?owner-password-file={file}"))


@pytest.mark.parametrize("options", [("-a", NO_DA), ()], ids=["noDA", "tpm2-tools default"])
@pytest.mark.parametrize("name", ["p256", "ml-kem-768"])
def test_persistent_storage_key_needs_no_owner_password(swtpm, name, options):
    persist(swtpm, "0x81000001", "-G", "ecc256", *options)
    swtpm.tool("changeauth", "-c", "owner", "sesame")
    use(generate(swtpm.uri, name))


@pytest.mark.parametrize("storage_key", [False, True], ids=["blank", "storage key without noDA"])
def test_ten_power_cuts_cause_no_lockout(swtpm, storage_key):
    if storage_key:
        persist(swtpm, "0x81000001", "-G", "ecc256")
    keys = [generate(swtpm.uri, name) for name in ("p256", "ml-kem-768")]
    for _ in range(10):
        swtpm.power_cut()
        for key in keys:
            use(key)
    assert swtpm.failed_tries() == 0


def test_lockout_says_to_try_later(swtpm):
    key = open_backend(persist_signing_key(swtpm)).existing()
    for _ in range(3):
        use(key)
        swtpm.power_cut()
    with pytest.raises(HsmError, match="locked out") as refused:
        key.sign(b"message")
    assert refused.value.exit_status == 75


def test_slots_that_a_killed_program_left_full_are_reclaimed(swtpm):
    from tpm2_pytss import ESAPI, ESYS_TR, TPM2_ALG, TPM2_SE

    before = swtpm.handles()
    with ESAPI(swtpm.tcti) as killed:
        for _ in range(3):
            killed.create_primary(None, "ecc256")
            killed.start_auth_session(ESYS_TR.NONE, ESYS_TR.NONE, TPM2_SE.HMAC, None, TPM2_ALG.SHA256)
    assert len(swtpm.handles()) == len(before) + 6
    use(generate(swtpm.uri, "ml-kem-768"))
    assert swtpm.handles() == before


@pytest.mark.parametrize("name", ["p256", "ml-kem-768"])
def test_key_is_useless_in_another_tpm(swtpm, make_swtpm, name):
    backend, other = open_backend(swtpm.uri), make_swtpm(unit=1)
    before = other.handles()
    key = open_backend(other.uri).open(backend.record(backend.generate(algorithm(name))))
    with pytest.raises(HsmError, match="another TPM made it"):
        use(key)
    assert other.handles() == before


def test_sealed_key_notices_a_changed_file(swtpm):
    backend = open_backend(swtpm.uri)
    secret, (label, body) = blocks(backend.record(backend.generate(algorithm("ed25519"))))
    with pytest.raises(BadInput, match="damaged"):
        use(backend.open(to_pem(*secret) + to_pem(label, body[:-1] + bytes([body[-1] ^ 1]))))


def test_sealing_secret_never_crosses_the_bus_in_the_clear(swtpm, tmp_path, monkeypatch):
    secret = bytes(range(100, 132))
    monkeypatch.setattr(os, "urandom", lambda size: (secret * 2)[:size])
    monkeypatch.setenv("TCTI_PCAP_FILE", str(tmp_path / "bus"))
    key = generate(f"tpm:pcap:{swtpm.tcti}", "ed25519")
    use(key)
    traffic = (tmp_path / "bus").read_bytes()
    assert bytes.fromhex("0000015e") in traffic  # TPM2_Unseal
    assert secret not in traffic


def test_threads_and_processes_share_three_slots(swtpm):
    script = (
        "import sys; from hsm.backends import open_backend; from hsm.algorithms import algorithm\n"
        "key = open_backend(sys.argv[1]).generate(algorithm('p256'))\n"
        "print(flush=True)\n"
        "for _ in range(40): key.sign(b'')"
    )
    with subprocess.Popen([sys.executable, "-c", script, swtpm.uri], stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda name: use(generate(swtpm.uri, name)), ["p256", "ml-kem-768"] * 10))
    assert other.returncode == 0


def test_absent_tpm_is_an_error_and_never_a_file_key(swtpm):
    swtpm.stop()
    with pytest.raises(HsmError, match="cannot reach the TPM"):
        generate(swtpm.uri, "ml-kem-768")


def test_key_whose_persistent_parent_was_removed_says_so(swtpm):
    swtpm.tool("createprimary", "-G", "ecc256:null:aes128cfb", "-a", NO_DA, "-c", "parent.ctx")
    swtpm.tool("evictcontrol", "-c", "parent.ctx", "0x81000001")
    key = generate(swtpm.uri)
    swtpm.tool("evictcontrol", "-c", "0x81000001")
    with pytest.raises(HsmError, match="0x81000001, is not in this TPM"):
        key.sign(b"message")


def test_password_too_long_for_a_tpm_is_refused_unshown(swtpm, tmp_path):
    (tmp_path / "password").write_text("sesame" * 11)
    with pytest.raises(BadInput, match="more than the 64 bytes") as refusal:
        generate(f"{swtpm.uri}?owner-password-file={tmp_path / 'password'}")
    assert "sesame" not in str(refusal.value)


def test_wait_for_another_users_turn_ends_with_try_later(swtpm, monkeypatch):
    from hsm.tpm import connection

    with connection._turn(swtpm.tcti):
        monkeypatch.setattr(connection, "MAX_WAIT_SECONDS", 0.05)
        with pytest.raises(HsmError, match="another process") as refusal:
            generate(swtpm.uri)
    assert refusal.value.exit_status == 75
