"""The errors for a file or a place that cannot be used."""


class GridError(ValueError):
    """A file, box or date cannot be used. The message names the cause and the fix."""


class NotTheProduct(GridError):
    """A file is sound, but does not hold what is looked for. In an archive, another may."""
