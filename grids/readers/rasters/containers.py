"""A NetCDF file, Zarr store, Sentinel-3 folder or xarray object as one flat set of undecoded, lazy variables."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import netCDF4
import numpy as np
import xarray as xr

from planktide.grids.errors import GridError
from planktide.grids.readers.coordinates import role
from planktide.grids.readers.options import Reading

BINNED = (
    "it is a Level-3 binned (L3b) file: a list of sums in equal-area bins, not a raster. "
    "Download the Level-3 mapped (L3m) NetCDF of the same product."
)
SENTINEL3_COORDINATES = "geo_coordinates.nc"

# Each by name: `open_groups` accepts decode_cf=False and decodes all the same.
_RAW: dict[str, Any] = dict.fromkeys(
    ("mask_and_scale", "decode_times", "decode_timedelta", "decode_coords", "concat_characters"), False
)
_ALREADY_APPLIED = ("valid_range", "valid_min", "valid_max", "coordinates")  # the values in memory are what is meant
_TIME_ENCODING = {"units": "seconds since 1970-01-01", "dtype": "float64"}  # the same for times and for their bounds


class Contents(NamedTuple):
    variables: dict[str, xr.Variable]
    attributes: dict[str, object]


def open_netcdf(path: Path, reading: Reading) -> Contents:
    """Sentinel-3 spreads one product over a folder of files."""
    folder = path if path.is_dir() else path.parent
    files = sorted(path.glob("chl*.nc")) if path.is_dir() else [path]
    in_a_product = files and (files[0].name.startswith("chl") or folder.suffix.upper() == ".SEN3")
    if in_a_product and (folder / SENTINEL3_COORDINATES).exists():
        files += [folder / name for name in (SENTINEL3_COORDINATES, "wqsf.nc") if (folder / name).exists()]
        reading.companions += files
    for file in files:
        _check_classic_length(file)
    return _flatten([group for file in dict.fromkeys(files) for group in _groups(file, "netcdf4")])


def open_zarr(path: Path) -> Contents:
    """Zarr's fill value stands in chunks that were never written. It is 0 unless another is chosen."""
    contents = _flatten(_groups(path, "zarr"))
    for name, variable in contents.variables.items():
        if variable.ndim < 2 or role(name, variable.attrs) in ("lat", "lon"):
            if variable.attrs.get("_FillValue") == 0:
                del variable.attrs["_FillValue"]
        elif (fill := variable.encoding.get("fill_value")) and variable.dtype.kind in "iuf":
            variable.attrs.setdefault("missing_value" if "_FillValue" in variable.attrs else "_FillValue", fill)
    return contents


def open_array(data: xr.DataArray | xr.Dataset) -> Contents:
    """What `open_netcdf` would give if it were saved."""
    dataset = as_stored(data)
    for name, array in dataset.data_vars.items():
        if auxiliary := sorted(str(own) for own in array.coords if own not in array.dims):
            dataset.variables[name].attrs["coordinates"] = " ".join(auxiliary)
    return _flatten([dataset])


def as_stored(data: xr.DataArray | xr.Dataset) -> xr.Dataset:
    """With the types and the attributes that NetCDF can hold. Its values are neither loaded nor packed."""
    if isinstance(data, xr.DataArray):
        data = data.drop_vars([data.name], errors="ignore").to_dataset(name=data.name or "values")
    values = {str(name): _variable_as_stored(own.variable) for name, own in data.data_vars.items()}
    coordinates = {str(name): _variable_as_stored(own.variable) for name, own in data.coords.items()}
    return xr.Dataset(values, xr.Coordinates(coordinates, indexes={}), _storable(data.attrs))


def _variable_as_stored(decoded: xr.Variable) -> xr.Variable:
    variable = decoded.to_base_variable().copy(deep=False)
    links = {key: name for key, name in decoded.encoding.items() if key in ("grid_mapping", "bounds")}
    variable.attrs, variable.encoding = _storable(decoded.attrs) | links, {}
    if variable.dtype.kind in "MO":  # NumPy's dates, and cftime's
        variable.attrs = {key: value for key, value in variable.attrs.items() if key not in ("units", "calendar")}
        variable.encoding = dict(_TIME_ENCODING)
        variable = xr.coders.CFDatetimeCoder().encode(variable)
        variable.encoding = {}
    elif variable.dtype.kind == "m":
        variable = xr.coders.CFTimedeltaCoder().encode(variable)
    return variable.astype("int8") if variable.dtype == bool else variable


def _storable(attributes: Mapping[str, object]) -> dict[str, object]:
    return {
        key: value
        for key, value in attributes.items()
        if key not in _ALREADY_APPLIED
        and np.asarray(value, object).ndim <= 1
        and np.asarray(value).dtype.kind in "iufU"
    }


def _groups(path: Path, engine: str) -> list[xr.Dataset]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*consolidated metadata")
            groups = xr.open_groups(path, engine=engine, cache=False, create_default_indexes=False, **_RAW)
    except Exception as error:  # each storage library has its own
        reason = getattr(error, "strerror", None) or error
        raise GridError(f"it is damaged or cut short ({reason}). Download it again.") from error
    if any("binned_data" in name for name in groups):
        raise GridError(BINNED)
    return list(groups.values())


def _flatten(groups: list[xr.Dataset]) -> Contents:
    variables: dict[str, xr.Variable] = {}
    for number, group in enumerate(groups):
        for name, variable in group.variables.items():
            # A second map of one name is a second candidate; a second coordinate is a copy.
            clash = name in variables and variable.ndim > 1
            variables.setdefault(f"{name}_group{number}" if clash else str(name), variable)
    return Contents(variables, {key: value for group in groups[::-1] for key, value in group.attrs.items()})


def _check_classic_length(path: Path) -> None:
    """The NetCDF library reads the missing end of a classic file as zeros."""
    with path.open("rb") as file:
        check = {b"CDF\x01": _scipy_reads, b"CDF\x02": _scipy_reads, b"CDF\x05": _reads_from_memory}.get(file.read(4))
    if check and not check(path):
        raise GridError("it is cut short: its header promises more data than it has. Download it again.")


def _scipy_reads(path: Path) -> bool:
    from scipy.io import netcdf_file

    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # about closing a half-read file
        try:
            netcdf_file(file, mmap=True).close()
        except (ValueError, TypeError, IndexError, OSError):
            return False
    return True


def _reads_from_memory(path: Path) -> bool:
    """For the one classic format that SciPy lacks. From memory, the library does refuse to read past the end."""
    try:
        with netCDF4.Dataset(path.name, memory=np.memmap(path, mode="r").data) as file:
            for variable in (variable for variable in file.variables.values() if variable.size):
                variable[(-1,) * variable.ndim]
    except OSError:  # it reads ahead of the header too, by more than a tiny whole file has
        return sum(group.nbytes for group in _groups(path, "netcdf4")) < path.stat().st_size
    except RuntimeError:
        return False
    return True
