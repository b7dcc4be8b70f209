from tests.support.boards import power_on
from tests.support.ca import start_ca
from tests.support.pebble import start_pebble

__all__ = ["power_on", "start_ca", "start_pebble"]
