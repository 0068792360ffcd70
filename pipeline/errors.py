"""The error for a run that cannot go ahead."""


class RunError(ValueError):
    """A scenario, an option or a destination cannot be used. The message names the cause and the fix."""
