"""The errors for a file or a place that cannot be used."""

from collections.abc import Iterator
from contextlib import contextmanager


class GridError(ValueError):
    """A file, box or date cannot be used. The message names the cause and the fix."""


class NotTheProduct(GridError):
    """A file is sound, but does not hold what is looked for. In an archive, another may."""


@contextmanager
def failed_writes_explained() -> Iterator[None]:
    """The libraries of NetCDF and HDF5 report one as a RuntimeError, which says nothing of its cause."""
    try:
        yield
    except RuntimeError as error:
        raise OSError(f"{error}: is the disk full?") from error
