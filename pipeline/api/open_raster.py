"""`planktide.open_raster`."""

from collections.abc import Sequence

import xarray as xr

from planktide.api.arguments import Labelled
from planktide.grids.origins import InMemory
from planktide.grids.readers.files import Paths, open_stack
from planktide.grids.writers.data_array import as_data_array
from planktide.models.declaration.traits import CHLOROPHYLL
from planktide.result.variables import observed_variable


def open_raster(
    path_or_paths: Paths | Labelled,
    variable: str | None = None,
    bbox: str | Sequence[float] | None = None,
    time: object = None,
    *,
    composite: str | None = None,
    depth: float | None = None,
    flags: str | None = None,
    units: str | None = None,
    dates: str | None = None,
    ignore_valid_range: bool = False,
    only_declared_fills: bool = False,
) -> xr.DataArray:
    """Open chlorophyll-a files as downloaded, lazily, on one regular grid.

    Parameters
    ----------
    path_or_paths : str, path, list of those, or xarray or pandas object
        NetCDF, GeoTIFF, Zarr, CSV or swath files. A name may have wildcards. Several files stack by date. An object
        is read as the file that it could be saved as.
    variable : str, optional
        The variable, band or column to read. The default is the one that is marked as chlorophyll.
    bbox : (float, float, float, float) or str, optional
        West, south, east and north in degrees, or the name of a region. A west above the east crosses the
        antimeridian.
    time : str or list of str, optional
        The periods to keep, such as ``"2019-05"``, ``"May"`` or ``"2019-05/2019-08"``.
    composite : {"all", "year", "month", "day"}, optional
        Average each cell's valid values over this period.
    depth : float, optional
        The depth in metres of the level to take from an ocean model's output. The default is the surface.
    flags : str, optional
        The quality flags that remove a swath's pixels, such as ``"default,-HIGLINT"`` or ``"none"``.
    units : str, optional
        The file's unit, where it states none or a wrong one.
    dates : {"axis", "name", "attributes", "day-first", "month-first"}, optional
        What dates a file whose time axis, name and attributes disagree, or how to read a date such as 05/10/2019.
    ignore_valid_range : bool, default False
        Keep the values outside the file's own ``valid_min`` and ``valid_max``.
    only_declared_fills : bool, default False
        Keep customary fill values, such as 99999, that the file does not declare.

    Returns
    -------
    xarray.DataArray
        Chlorophyll-a in mg m-3, which is NaN where it is missing or not above zero. Its dimensions are ``lat``
        and ``lon``, or ``y`` and ``x`` on a projected grid, after ``time`` if there are several dates.
        ``attrs["decisions"]`` lists what the reader decided.

    Raises
    ------
    ValueError
        If a file cannot be read, or if the box or the period misses it.

    Warns
    -----
    UserWarning
        For whatever the reader removes, merges, moves or re-dates, with a count and the option that overrides it.

    Examples
    --------
    >>> import planktide
    >>> chlorophyll = planktide.open_raster("chl.nc", bbox=(-14, 30, -12, 33))
    >>> chlorophyll.dims, chlorophyll.attrs["units"]
    (('lat', 'lon'), 'mg m-3')
    """
    raster = open_stack(
        InMemory(path_or_paths, CHLOROPHYLL.name) if isinstance(path_or_paths, Labelled) else path_or_paths,
        bbox,
        time,
        composite,
        variable=variable,
        depth=depth,
        flags=flags,
        units=units,
        dates=dates,
        ignore_valid_range=ignore_valid_range,
        only_declared_fills=only_declared_fills,
    )
    return as_data_array(raster, CHLOROPHYLL.name, observed_variable(CHLOROPHYLL).attributes)
