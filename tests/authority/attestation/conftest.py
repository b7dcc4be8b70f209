from tests.support.tpm import make_swtpm, swtpm, tpm_factory

__all__ = ["make_swtpm", "swtpm", "tpm_factory"]
