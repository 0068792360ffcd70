"""Read a variable from NetCDF or Zarr by the CF conventions, and by the customs of files that lack them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyproj
import xarray as xr

from planktide.grids import dates
from planktide.grids.errors import GridError
from planktide.grids.grid import LONLAT
from planktide.grids.readers import swath
from planktide.grids.readers.containers import Contents
from planktide.grids.readers.coordinates import role
from planktide.grids.readers.decoding import decoder_for
from planktide.grids.readers.source import Reading, Source
from planktide.grids.readers.variables import choose_variable

Variables = Mapping[str, xr.Variable]


def read_cf(contents: Contents, reading: Reading) -> Source:
    variables = contents.variables
    name = choose_variable({key: v.attrs for key, v in variables.items() if _is_map(key, v)}, reading)
    data = variables[name]
    reading.synthetic = str(contents.attributes.get("title")).lower().startswith("synthetic")
    decode, units = decoder_for(name, data.dtype, data.attrs, reading)
    dims, y, x, crs = _horizontal(data, variables, reading)
    slices, times = _slices(data, dims, contents, reading)
    source = Source(name, units, slices, times, dims, y, x, decode, crs)
    if y.ndim == 2:
        return swath.regrid(source, variables, reading)
    if reading.flags or "l2_flags" in variables:
        reading.warnings.append("Quality flags are applied to swaths only, and this file is already on a grid.")
    if min(len(y), len(x)) == 1:
        stated = [str(contents.attributes.get(f"geospatial_{axis}_resolution", "")).split() for axis in ("lat", "lon")]
        if all(len(words) == 1 and words[0].replace(".", "", 1).isdigit() for words in stated):
            source = replace(source, cell=(float(stated[0][0]), float(stated[1][0])))
    return source


def _is_map(name: str, variable: xr.Variable) -> bool:
    helper = name == "palette" or name.endswith(("_bnds", "_bounds")) or "flag_masks" in variable.attrs
    return (
        variable.ndim >= 2
        and variable.dtype.kind in "iuf"
        and not helper
        and role(name, variable.attrs) not in ("lat", "lon", "time")
    )


def _values(variable: xr.Variable, reading: Reading) -> np.ndarray:
    """A coordinate, unpacked. Its valid range is often stale after a change of longitudes, so is not used."""
    attributes = {key: value for key, value in variable.attrs.items() if not key.startswith("valid_")}
    attributes.setdefault("_FillValue", 1e30)  # a northing of 99999 m is a real one
    return decoder_for("", variable.dtype, attributes, Reading(reading.path, chlorophyll=False))[0](variable.values)


def _along(data: xr.Variable, variables: Variables, kind: str) -> xr.Variable | None:
    """The one-dimensional coordinate of `data` that has this role."""
    found = {k: v for k, v in variables.items() if v.ndim == 1 and v.dims[0] in data.dims and role(k, v.attrs) == kind}
    return next((v for k, v in found.items() if k in data.dims), next(iter(found.values()), None))


def _horizontal(
    data: xr.Variable, variables: Variables, reading: Reading
) -> tuple[tuple[str, str], np.ndarray, np.ndarray, pyproj.CRS]:
    """The two dimensions, their coordinates (two-dimensional for a swath), and the CRS."""
    lonlat, crs = pyproj.CRS(LONLAT), _crs(data, variables)
    for kinds in (("lat", "lon"), ("y", "x")):
        y, x = (_along(data, variables, kind) for kind in kinds)
        if y is None or x is None or y.dims == x.dims:
            continue
        dims, down, across = (str(y.dims[0]), str(x.dims[0])), _values(y, reading), _values(x, reading)
        if (
            crs is not None
            and crs.is_projected
            and (kinds[0] == "y" or "degree" not in str(y.attrs.get("units", "degree")))
        ):
            metres = 1000 if str(x.attrs.get("units")).lower().startswith(("km", "kilomet")) else 1
            reading.notes.append(f"Projected, in {crs.name}.")
            return dims, down * metres, across * metres, crs
        if kinds[0] == "lat":
            return dims, down, across, lonlat
        numbered = all(np.array_equal(np.diff(a), np.ones(len(a) - 1)) and a[0] in (0, 0.5, 1) for a in (down, across))
        degrees = crs is not None or (not numbered and str(x.attrs.get("units", "degree")).startswith("degree"))
        if degrees and _swath_coordinates(data, variables, reading) is None:
            reading.notes.append("Its x and y are taken to be longitude and latitude.")
            return dims, down, across, lonlat
    if found := _swath_coordinates(data, variables, reading):
        dims, down, across = found
        if (down == down[:, :1]).all() and (across == across[:1]).all():
            return dims, down[:, 0], across[0], lonlat
        return dims, down, across, lonlat
    raise GridError(
        f"its dimensions ({', '.join(map(str, data.dims))}) have no latitude and longitude, nor x and y with a "
        "CRS. Export it with its coordinates; a Sentinel-3 file needs geo_coordinates.nc beside it."
    )


def _swath_coordinates(
    data: xr.Variable, variables: Variables, reading: Reading
) -> tuple[tuple[str, str], np.ndarray, np.ndarray] | None:
    named = str(data.attrs.get("coordinates", "")).split()
    found = {}
    for name in sorted(variables, key=lambda key: key in named):  # those that the variable names win
        variable = variables[name]
        # NASA's coordinates have the data's shape on a dimension of another name.
        if variable.ndim == 2 and (set(variable.dims) <= set(data.dims) or variable.shape == data.shape[-2:]):
            found[role(name, variable.attrs)] = variable
    if "lat" not in found or "lon" not in found:
        return None
    first, second = found["lat"].dims if set(found["lat"].dims) <= set(data.dims) else data.dims[-2:]
    return (str(first), str(second)), _values(found["lat"], reading), _values(found["lon"], reading)


def _crs(data: xr.Variable, variables: Variables) -> pyproj.CRS | None:
    names = (str(data.attrs.get("grid_mapping")).split(":")[0], "spatial_ref", "crs")
    for attributes in (variables[name].attrs for name in names if name in variables):
        try:
            stated = next((attributes[key] for key in ("wkt", "proj4", "epsg_code") if key in attributes), None)
            return pyproj.CRS(stated) if stated and "crs_wkt" not in attributes else pyproj.CRS.from_cf(attributes)
        except (pyproj.exceptions.CRSError, KeyError):
            continue
    return None


def _slices(
    data: xr.Variable, dims: tuple[str, str], contents: Contents, reading: Reading
) -> tuple[list[xr.Variable], list[Any] | None]:
    """One two-dimensional variable for each time, at one depth."""
    variables, time_dim = contents.variables, None
    time, depth = _along(data, variables, "time"), _along(data, variables, "depth")
    for dim in (str(dim) for dim in data.dims if dim not in dims):
        if (time is not None and time.dims == (dim,)) or role(dim, {}) == "time":
            time_dim = dim
        elif depth is not None and depth.dims == (dim,):
            data = data.isel({dim: _level(_values(depth, reading), reading)})
        elif data.sizes[dim] == 1:
            data = data.isel({dim: 0})
        else:
            raise GridError(
                f"its dimension '{dim}' ({data.sizes[dim]} long) is not a time or a known depth. Export one {dim}."
            )
    slices = [data.isel({time_dim: i}) for i in range(data.sizes[time_dim])] if time_dim else [data]
    if time is None or time.dims != (time_dim,):
        lone = [v for k, v in variables.items() if role(k, v.attrs) == "time" and _count(v) == len(slices)]
        time = next((v for v in lone if v.dims[:1] == (time_dim,) or len(slices) == 1), None)
    times = None if time is None else _times(time, variables, reading)
    if times is None and len(slices) == 1:
        date, note = dates.date_of_file(contents.attributes, reading.path.name)
        reading.notes.append(note)
        return slices, None if date is None else [date]
    period = dates.coverage_date(contents.attributes)
    if times and len(times) == 1 and period is not None and times[0] < period <= times[0] + np.timedelta64(1, "D"):
        reading.notes.append(f"Its time is the first orbit's; the period that it covers begins {dates.label(period)}.")
        return slices, [period]
    reading.notes.append(
        "Dates are those of its time axis." if times else "Its time axis is only an index, with no dates."
    )
    return slices, times


def _count(variable: xr.Variable) -> int:
    """How many values it has; classic NetCDF spells a text along its last dimension."""
    return variable.size // max(variable.shape[-1], 1) if variable.dtype == "S1" and variable.ndim else variable.size


def _level(depths: np.ndarray, reading: Reading) -> int:
    level = int(np.nanargmin(abs(abs(depths) - abs(reading.depth or 0))))
    if len(depths) > 1:
        asked = "the surface; --depth picks another" if reading.depth is None else f"{reading.depth:g}"
        reading.notes.append(f"Of {len(depths)} levels, that at {depths[level]:g} is nearest {asked}.")
    return level


def _times(time: xr.Variable, variables: Variables, reading: Reading) -> list[Any] | None:
    values = np.atleast_1d(time.values)
    if values.dtype == "S1":
        values = np.array([b"".join(row) for row in np.atleast_2d(values)])
    elif values.dtype.kind == "M":
        return list(values.astype("M8[s]"))
    bounds = variables.get(str(time.attrs.get("bounds")))
    if bounds is not None and bounds.size == 2 * len(values):
        first, last = bounds.values.reshape(-1, 2).T
        if (values == last).all() and (first < last).all():  # a mean stamped with the instant after it
            reading.notes.append("Its times mark the end of each period; the start is used.")
            values = first
    return dates.decode_times(values, str(time.attrs.get("units", "")), str(time.attrs.get("calendar", "standard")))
