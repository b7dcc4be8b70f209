from tests.support.boards import plug_in, power_on
from tests.support.ca import start_ca

__all__ = ["plug_in", "power_on", "start_ca"]
