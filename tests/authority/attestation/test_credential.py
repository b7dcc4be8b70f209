import pytest

from authority.attestation.credential import make_credential
from authority.pki import publickeys


@pytest.mark.parametrize("template", ["L-1", "L-2", "H-3", "H-6"], ids=["rsa2048", "p256", "p384", "rsa3072"])
def test_tpm_opens_a_credential_for_the_named_key_and_no_other(swtpm, template):
    import tpm2_pytss as tss
    from tpm2_pytss.internal.templates import ek_template

    wanted = tss.TPM2B_PUBLIC.unmarshal(ek_template.lookup(template).template.marshal())[0]
    wanted.publicArea.objectAttributes |= tss.TPMA_OBJECT.USERWITHAUTH
    with tss.ESAPI(swtpm.tcti) as tpm:
        endorsement, public, *_ = tpm.create_primary(None, wanted, tss.ESYS_TR.ENDORSEMENT)
        subject = tpm.create_primary(None, "ecc256")[0]
        name = tpm.tr_get_name(subject)

        def activate(name):
            blob, seed = make_credential(publickeys.parse(public.to_der()), name, b"secret")
            parts = tss.TPM2B_ID_OBJECT.unmarshal(blob)[0], tss.TPM2B_ENCRYPTED_SECRET.unmarshal(seed)[0]
            return tpm.activate_credential(subject, endorsement, *parts)

        assert activate(bytes(name)) == b"secret"
        with pytest.raises(tss.TSS2_Exception, match="integrity"):
            activate(bytes(name)[:2] + bytes(32))
