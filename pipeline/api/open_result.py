"""`planktide.open_result`."""

import os
from pathlib import Path

import xarray as xr

from planktide.result.in_memory import open_detached


def open_result(path: str | os.PathLike[str]) -> xr.Dataset:
    """Open what a run has stored, by this release or any earlier one.

    Parameters
    ----------
    path : str or path
        The run's folder, or the ``result.nc`` or ``result.zarr`` in it.

    Returns
    -------
    xarray.Dataset
        The same as `run` gives. A result of up to 256 MiB is in memory, and a larger one is read lazily.

    Raises
    ------
    ValueError
        If `path` holds no result, or one of a newer format.

    See Also
    --------
    plot : Draw it.

    Examples
    --------
    >>> import planktide
    >>> _ = planktide.run("chl.nc", "first", figures=False)
    >>> planktide.open_result("first")["cost"].dims
    ('lat', 'lon')
    """
    return open_detached(Path(path).expanduser())
