from tests.support.agent import wire
from tests.support.ca import start_ca
from tests.support.hosts import agent, ca, name

__all__ = ["agent", "ca", "name", "start_ca", "wire"]
