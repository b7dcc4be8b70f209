"""Chains as CAs package them. OpenSSL says which are sound."""

import subprocess
from types import SimpleNamespace

import pytest
from cryptography import x509
from cryptography.x509.name import _ASN1Type
from hypothesis import given, settings
from hypothesis import strategies as st

from agent.core.acme.download import _in_order
from agent.host.chains import certification_paths
from agent.host.chains.chain import BadChain, check_chain
from hsm import der
from tests.support import program
from tests.support.certificates import Issuer, leaf_like, pem

NAMES = [("dns", "a.example")]
OLD, STRANGER = Issuer("Old root"), Issuer("Stranger")
ROOT = Issuer("Root")
ISSUER = Issuer("Issuer", ROOT)
LEAF, MIDDLE, CROSS = ISSUER.issue(["a.example"]), ISSUER.certificate, OLD.certify(ROOT)
WEAK_CROSS, WEAK_ROOT = OLD.with_sha1(CROSS), ROOT.with_sha1(ROOT.certificate)
NAMESAKE = Issuer("Issuer", ROOT).certificate
OTHER_PARENT = STRANGER.certify(ISSUER)
_FIELDS = der.children(der.children(ROOT.certificate)[0])
VERSION_1 = der.sequence(der.sequence(*_FIELDS[1:7]), *der.children(ROOT.certificate)[1:])

# what is sent after the leaf: what is stored after it
PACKAGINGS = {
    "the intermediate twice": ([MIDDLE, MIDDLE], [MIDDLE]),
    "the root first": ([ROOT.certificate, MIDDLE], [MIDDLE, ROOT.certificate]),
    "the leaf twice": ([LEAF, MIDDLE], [MIDDLE]),
    "a SHA-1 cross-certificate": ([MIDDLE, WEAK_CROSS], [MIDDLE, WEAK_CROSS]),
    "and its root": ([OLD.certificate, WEAK_CROSS, MIDDLE], [MIDDLE, WEAK_CROSS, OLD.certificate]),
    "a SHA-1 edition of the root": ([MIDDLE, WEAK_ROOT], [MIDDLE, WEAK_ROOT]),
    "a version 1 edition of the root": ([MIDDLE, VERSION_1], [MIDDLE, VERSION_1]),
    "a stranger": ([STRANGER.certificate, MIDDLE], [MIDDLE]),
    "the issuer under a second root": ([MIDDLE, OTHER_PARENT], [MIDDLE, OTHER_PARENT]),
    "the issuer's former key": ([MIDDLE, NAMESAKE], [MIDDLE, NAMESAKE]),
}


def openssl_accepts(folder, chain, root):
    for name, certificates in {"leaf": chain[:1], "rest": chain, "root": [root]}.items():
        (folder / name).write_bytes(pem(*certificates))
    command = [
        program("openssl"),
        "verify",
        "-auth_level",
        "2",
        "-CAfile",
        "root",
        "-untrusted",
        "rest",
        "leaf",
    ]
    return subprocess.run(command, cwd=folder, capture_output=True).returncode == 0


@pytest.mark.parametrize("roots", [[ROOT.certificate], []], ids=["known root", "unknown root"])
@pytest.mark.parametrize("packaging", PACKAGINGS)
def test_a_chain_that_openssl_accepts_is_stored_in_order(tmp_path, packaging, roots):
    sent, stored = ([LEAF, *rest] for rest in PACKAGINGS[packaging])
    assert openssl_accepts(tmp_path, sent, ROOT.certificate)
    assert check_chain(sent, NAMES, roots, anchored=bool(roots)) == stored


@pytest.mark.parametrize("root", [OLD, ROOT], ids=["old root", "new root"])
def test_a_cross_signed_chain_verifies_under_either_root_and_stays_whole(tmp_path, root):
    stored = check_chain([LEAF, CROSS, MIDDLE], NAMES, [root.certificate], anchored=True)
    assert stored == [LEAF, MIDDLE, CROSS]
    assert all(openssl_accepts(tmp_path, stored, each.certificate) for each in (OLD, ROOT))


def test_a_new_root_may_have_the_old_ones_name():
    former = Issuer("Root")
    chain = [LEAF, MIDDLE, former.certify(ROOT)]
    assert check_chain(chain, NAMES, [former.certificate], anchored=True) == chain


def test_names_match_whatever_their_string_type_case_and_spaces(tmp_path):
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, " ISSUER", _ASN1Type.PrintableString)])
    chain = [LEAF, ROOT.certify(SimpleNamespace(name=name, key=ISSUER.key))]
    assert openssl_accepts(tmp_path, chain, ROOT.certificate)
    assert check_chain(chain, NAMES, [ROOT.certificate], anchored=True) == chain


UNSOUND = {
    "no intermediate": ([LEAF], ROOT),
    "another key of the issuer's name": ([LEAF, NAMESAKE], ROOT),
    "an issuer that is no CA": ([LEAF, ROOT.certify(ISSUER, is_ca=False)], ROOT),
    "an issuer of another name": ([LEAF, ROOT.certify(SimpleNamespace(name=OLD.name, key=ISSUER.key))], ROOT),
    "a SHA-1 leaf": ([ISSUER.with_sha1(LEAF), MIDDLE], ROOT),
    "a SHA-1 issuer": ([LEAF, ROOT.with_sha1(MIDDLE)], ROOT),
    "a SHA-1 cross-certificate on the path": ([LEAF, MIDDLE, WEAK_CROSS], OLD),
    "a trusted root beside the path": ([LEAF, MIDDLE, STRANGER.certificate], STRANGER),
    "a forged cross-certificate": ([LEAF, MIDDLE, Issuer("Old root").certify(ROOT)], OLD),
}


@pytest.mark.parametrize("fault", UNSOUND)
def test_a_chain_that_openssl_refuses_is_refused(tmp_path, fault):
    chain, root = UNSOUND[fault]
    assert not openssl_accepts(tmp_path, chain, root.certificate)
    with pytest.raises(BadChain):
        check_chain(chain, NAMES, [root.certificate], anchored=True)


def test_without_a_known_root_a_wrong_signature_above_the_issuer_is_still_refused():
    with pytest.raises(BadChain, match="certificate 2 of the chain"):
        check_chain([LEAF, MIDDLE, Issuer("Root").certificate], NAMES)


def test_certificates_that_all_sign_each_other_do_not_make_the_search_endless():
    chain = [LEAF, *(ISSUER.certify(ISSUER) for _ in range(12))]
    assert sum(1 for _ in certification_paths.partial_paths(chain)) < 1100


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.integers(0, 2), st.integers(0, 10**6), st.integers(1, 255))
def test_a_changed_byte_on_the_path_is_refused_and_one_above_it_is_harmless(which, where, change):
    chain = [LEAF, MIDDLE, CROSS]
    damaged = bytearray(chain[which])
    damaged[where % len(damaged)] ^= change
    chain[which] = bytes(damaged)
    if which == 2:
        assert check_chain(chain, NAMES, [ROOT.certificate], anchored=True)[:2] == [LEAF, MIDDLE]
    else:
        with pytest.raises(BadChain):
            check_chain(chain, NAMES, [ROOT.certificate], anchored=True)


def test_a_board_puts_a_chain_in_order_by_its_names():
    assert _in_order([LEAF, CROSS, MIDDLE, MIDDLE, LEAF]) == [LEAF, MIDDLE, CROSS]


def test_the_agent_installs_the_chain_as_it_was_rebuilt(agent, wire, name):
    def repackage(exchange):
        if exchange.response.body.startswith(b"-----BEGIN"):
            leaf = leaf_like(exchange.response.body, ISSUER, [name])
            exchange.response.body = pem(leaf, STRANGER.certificate, WEAK_CROSS, MIDDLE, MIDDLE)

    wire.after = repackage
    assert agent.enroll()
    assert agent.live_files()["chain.pem"] == pem(MIDDLE, WEAK_CROSS)
