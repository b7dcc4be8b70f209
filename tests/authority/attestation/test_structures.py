"""The TPM structure parsers, against the TSS library's, on what a TPM makes and on seeded damage to that."""

import random

import pytest
from cryptography.hazmat.primitives.asymmetric.utils import encode_dss_signature

from authority.attestation import structures
from tests.support.tpm import Swtpm

SIGNING = 0x00040472  # fixedTPM, fixedParent, sensitiveDataOrigin, userWithAuth, noDA, sign
MUTATIONS = 3000


@pytest.fixture(scope="module")
def tss(tpm_factory):
    import tpm2_pytss

    return tpm2_pytss


@pytest.fixture(scope="module")
def samples(tss, tpm_factory):
    found = {"public_area": [], "certify_info": [], "signature": []}
    with Swtpm(*tpm_factory.manufacture(0, "first")) as swtpm, tss.ESAPI(swtpm.tcti) as tpm:
        for kind in ("rsa2048:rsassa-sha256", "ecc256:ecdsa-sha256", "ecc384:null", "ecc521:null"):
            key, public, *_ = tpm.create_primary(None, tss.TPM2B_PUBLIC.parse(f"{kind}:null", SIGNING))
            found["public_area"].append(public.marshal()[2:])
            if "sha256" in kind:
                info, signature = tpm.certify(
                    key, key, b"extra", tss.TPMT_SIG_SCHEME(scheme=tss.TPM2_ALG.NULL)
                )
                found["certify_info"].append(bytes(info))
                found["signature"].append(signature.marshal())
            tpm.flush_context(key)
    return found


def check_public_area(tss, data, ours):
    theirs, used = tss.TPMT_PUBLIC.unmarshal(data)
    name = theirs.get_name()
    assert (ours.name, ours.attributes, ours.key.spki) == (
        bytes(name),
        theirs.objectAttributes,
        theirs.to_der(),
    )
    return used


def check_certify_info(tss, data, ours):
    theirs, used = tss.TPMS_ATTEST.unmarshal(data)
    assert (theirs.magic, theirs.type) == (tss.TPM2_GENERATED.VALUE, tss.TPM2_ST.ATTEST_CERTIFY)
    assert (ours.extra_data, ours.name) == (bytes(theirs.extraData), bytes(theirs.attested.certify.name))
    return used


def check_signature(tss, data, ours):
    theirs, used = tss.TPMT_SIGNATURE.unmarshal(data)
    if theirs.sigAlg == tss.TPM2_ALG.RSASSA:
        assert ours == bytes(theirs.signature.rsassa.sig)
    else:
        halves = theirs.signature.ecdsa.signatureR, theirs.signature.ecdsa.signatureS
        assert ours == encode_dss_signature(*(int.from_bytes(bytes(half)) for half in halves))
    return used


CHECKS = {"public_area": check_public_area, "certify_info": check_certify_info, "signature": check_signature}


@pytest.mark.parametrize("parser", CHECKS)
def test_only_the_whole_structure_is_accepted(tss, samples, parser):
    parse = getattr(structures, parser)
    for data in samples[parser]:
        assert CHECKS[parser](tss, data, parse(data)) == len(data)
        for size in range(len(data)):
            with pytest.raises(ValueError, match="cut short"):
                parse(data[:size])
        with pytest.raises(ValueError, match="trailing"):
            parse(data + b"\0")
        with pytest.raises(ValueError, match="more than"):
            parse(data + bytes(structures.MAX_STRUCTURE_BYTES))


@pytest.mark.parametrize("parser", CHECKS)
def test_damage_is_refused_or_read_as_the_library_reads_it(tss, samples, parser):
    chance, accepted = random.Random(parser), 0
    for _ in range(MUTATIONS):
        data = bytearray(chance.choice(samples[parser]))
        for _ in range(chance.randint(1, 3)):
            at = chance.randrange(chance.choice([24, len(data)]))
            data[at : at + chance.choice([0, 1, 1, 1])] = chance.randbytes(chance.choice([0, 1, 1, 1]))
        try:
            ours = getattr(structures, parser)(bytes(data))
        except ValueError:
            continue
        accepted += 1
        assert CHECKS[parser](tss, bytes(data), ours) == len(data)
    assert 0 < accepted < MUTATIONS
