"""The errors that a user is meant to read: each is one whole message, shown with no traceback."""


class BssHpcError(Exception):
    """A run cannot go on. The command line exits with 1."""


class JobError(BssHpcError):
    """The job or its usage is wrong. The command line exits with 2."""


class SimulatorError(BssHpcError):
    """A call failed under `on_failure = "stop"`. The command line exits with 1."""
