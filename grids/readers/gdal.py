"""Read any raster that GDAL opens, through rioxarray."""

import re
import warnings
from pathlib import Path
from typing import Any, cast

import numpy as np
import pyproj
import rasterio
import rioxarray
import xarray as xr
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.vrt import WarpedVRT
from rasterio.windows import Window

from planktide.grids import dates
from planktide.grids.errors import GridError
from planktide.grids.grid import LONLAT
from planktide.grids.readers.decoding import decoder_for
from planktide.grids.readers.source import Reading, Source
from planktide.grids.readers.variables import choose_variable

_USE_FLOATS = "Download the floating-point GeoTIFF (NASA NEO's .FLOAT.TIFF) or the NetCDF of the same product."


def read_gdal(path: Path, reading: Reading) -> Source:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        try:
            file = rasterio.open(path)
        except rasterio.errors.RasterioError as error:
            if "not recognized" in str(error):
                raise GridError(
                    "it is not a raster. Give NetCDF, GeoTIFF, Zarr, ERDDAP's CSV or another GDAL raster; an "
                    "ENVI image needs its .hdr beside it."
                ) from error
            raise GridError(f"it is damaged or cut short ({error}). Download it again.") from error
        with file:
            _check(file, path, reading)
            reading.companions += [Path(name) for name in file.files if Path(name) != path and Path(name).exists()]
            return _source(file, path, reading)


def _check(file: Any, path: Path, reading: Reading) -> None:
    if not file.count:
        raise GridError("it holds no raster band. Export the chlorophyll as GeoTIFF or NetCDF.")
    if ColorInterp.palette in file.colorinterp:
        raise GridError(f"it is a picture: its pixels are colour indices, not concentrations. {_USE_FLOATS}")
    plain_bytes = file.dtypes[0] == "uint8" and file.scales[0] == 1 and "scale_factor" not in file.tags(1)
    if plain_bytes and (ColorInterp.red in file.colorinterp or (reading.chlorophyll and not reading.units)):
        raise GridError(f"it is a picture: its pixels are shades from 0 to 255, not concentrations. {_USE_FLOATS}")
    try:
        file.read(file.count, window=Window(file.width - 1, file.height - 1, 1, 1))
    except rasterio.errors.RasterioError as error:
        raise GridError("it is cut short: its last pixel cannot be read. Download it again.") from error
    promised = file.width * file.height * file.count * np.dtype(file.dtypes[0]).itemsize
    if file.driver == "ENVI" and path.stat().st_size < promised:  # GDAL reads what is missing as zeros
        raise GridError("it is cut short: its header promises more data than it has. Copy it again.")
    if file.transform.is_identity and not file.gcps[0]:
        raise GridError("it does not say where it is. Export it with georeferencing, as a GeoTIFF or NetCDF.")


def _source(file: Any, path: Path, reading: Reading) -> Source:
    name, bands, times = _bands(file, reading)
    attributes = _attributes(file, bands[0])
    if any(_packing(_attributes(file, band)) != _packing(attributes) for band in bands):
        raise GridError("its bands differ in scale, offset or unit. Pick one, as in --variable band_1.")
    decode, units = decoder_for(name, np.dtype(file.dtypes[0]), attributes, reading)
    crs = file.crs or file.gcps[1]
    if crs is None:
        if max(abs(file.bounds.top), abs(file.bounds.bottom)) > 91 or max(map(abs, file.bounds)) > 361:
            raise GridError("it has no CRS, and its coordinates are not degrees. Assign one: gdal_edit -a_srs EPSG:...")
        reading.warnings.append("It has no CRS; its coordinates are taken to be longitude and latitude.")
    crs = pyproj.CRS(crs.to_wkt() if crs else LONLAT)
    if crs.is_projected:
        reading.notes.append(f"Projected, in {crs.name}.")
    elif not crs.is_geographic or crs.is_derived:
        raise GridError(
            f"its CRS ({crs.name}) is neither a map projection nor plain degrees. Reproject it to EPSG:4326."
        )

    masked = MaskFlags.per_dataset in file.mask_flag_enums[0]
    if masked or file.transform.b or file.transform.d or file.transform.is_identity:
        reading.notes.append("Its mask band, rotation or control points are applied by GDAL, in memory.")
        with WarpedVRT(file, src_crs=crs.to_wkt(), nodata=np.nan, dtype="float64") as upright:
            stack, transform = xr.Variable(("band", "y", "x"), upright.read(bands)), upright.transform
        slices = list(stack)
    else:
        stack = cast(xr.DataArray, rioxarray.open_rasterio(path, parse_coordinates=False, cache=False)).variable
        slices, transform = [stack[band - 1] for band in bands], file.transform
    y = transform.f + transform.e * (np.arange(stack.shape[1]) + 0.5)
    x = transform.c + transform.a * (np.arange(stack.shape[2]) + 0.5)
    return Source(name, units, slices, times, ("y", "x"), y, x, decode, crs, (abs(transform.e), abs(transform.a)))


def _bands(file: Any, reading: Reading) -> tuple[str, list[int], list[Any] | None]:
    """The variable's name, its bands and their dates. Bands may be dates, variables, or both."""
    found = {band: _band_date(file, band) for band in file.indexes if file.colorinterp[band - 1] != ColorInterp.alpha}
    numbered = {f"band_{band}": [band] for band in found}
    groups: dict[str, list[int]] = {}
    for band, date in found.items():
        text = file.descriptions[band - 1] or file.tags(band).get("NETCDF_VARNAME", "")
        undated = text if date is None else re.sub(r"[\W_]*(?<!\d)\d{4}[\d\W_TZ]*", "_", text).strip("_")
        groups.setdefault(undated or (f"band_{band}" if date is None else "dated bands"), []).append(band)
    if any(len(bands) > 1 and len({found[band] for band in bands} - {None}) < len(bands) for bands in groups.values()):
        groups = numbered
    if (key := f"band_{str(reading.variable).removeprefix('band_')}") in numbered:
        name, bands = key, numbered[key]
    else:
        name = choose_variable({key: file.tags(bands[0]) for key, bands in groups.items()}, reading)
        bands = groups[name]
    if found[bands[0]] is not None:
        reading.notes.append("Dates are those of its bands.")
        return name, bands, [found[band] for band in bands]
    date, note = dates.date_of_file(file.tags(), reading.path.name)
    reading.notes.append(note)
    return name, bands, None if date is None else [date]


def _band_date(file: Any, band: int) -> Any:
    tags, shared = file.tags(band), file.tags()
    if "NETCDF_DIM_time" in tags and "time#units" in shared:
        value = np.array([float(tags["NETCDF_DIM_time"])])
        return (dates.decode_times(value, shared["time#units"], shared.get("time#calendar", "standard")) or [None])[0]
    return dates.date_of_file(tags, file.descriptions[band - 1] or "")[0]


def _attributes(file: Any, band: int) -> dict[str, Any]:
    attributes = {
        key: value for key, value in file.tags().items() if key.lower() in ("units", "scale_factor", "add_offset")
    }
    attributes |= file.tags(band)
    scale, offset = file.scales[band - 1], file.offsets[band - 1]
    # Tags copied from a NetCDF file repeat GDAL's own scale, or linger on floats that were already unpacked.
    if (scale, offset) != (1, 0) or np.dtype(file.dtypes[0]).kind == "f":
        attributes |= {"scale_factor": scale, "add_offset": offset}
    if file.units[band - 1]:
        attributes["units"] = file.units[band - 1]
    if file.nodatavals[band - 1] is not None:
        attributes["_FillValue"] = file.nodatavals[band - 1]
    return attributes


def _packing(attributes: dict[str, Any]) -> list[Any]:
    return [attributes.get(key) for key in ("scale_factor", "add_offset", "units")]
