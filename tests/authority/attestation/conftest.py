from tests.support.ca import start_ca
from tests.support.tpm import make_swtpm, swtpm, tpm_factory

__all__ = ["make_swtpm", "start_ca", "swtpm", "tpm_factory"]
