"""What can go wrong in a simulation."""


class SimulationError(Exception):
    """A device failed or crashed, or what was waited for did not happen."""

    exit_status = 1
