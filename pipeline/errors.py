"""The errors of a run."""


class RunError(ValueError):
    """A scenario, an option or a destination cannot be used. The message names the cause and the fix."""


class BrokenPromiseError(RunError):
    """A result does not hold what its summary would claim, so it is not published."""
