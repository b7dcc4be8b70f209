from tests.support.link import simulate
from tests.support.pebble import start_pebble
from tests.support.tokens import nss
from tests.support.tpm import make_swtpm, swtpm, tpm_factory

__all__ = ["make_swtpm", "nss", "simulate", "start_pebble", "swtpm", "tpm_factory"]
