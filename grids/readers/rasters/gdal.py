"""Read any raster that GDAL opens, through rioxarray."""

import warnings
from pathlib import Path
from typing import cast

import numpy as np
import pyproj
import rasterio
import rioxarray
import xarray as xr
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.io import DatasetReader
from rasterio.vrt import WarpedVRT
from rasterio.windows import Window

from planktide.grids.errors import GridError, NotTheProduct
from planktide.grids.readers.options import Reading
from planktide.grids.readers.rasters.bands import choose_bands, terra_sidecar
from planktide.grids.readers.rasters.decoder import decoder_for, units_of
from planktide.grids.readers.rasters.native import NativeRaster
from planktide.grids.space.grid import LONLAT, name_of

_USE_FLOATS = "Download the floating-point GeoTIFF (NASA NEO's .FLOAT.TIFF) or the NetCDF of the same product."


def read_gdal(path: Path, reading: Reading) -> NativeRaster:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        try:
            file = rasterio.open(path)
        except rasterio.errors.RasterioError as error:
            if "not recognized" in str(error):
                raise NotTheProduct(
                    "it is not a raster. Give NetCDF, GeoTIFF, Zarr, ERDDAP's CSV or another GDAL raster; an "
                    "ENVI image needs its .hdr beside it."
                ) from error
            raise GridError(f"it is damaged or cut short ({error}). Download it again.") from error
        with file:
            _check(file, path, reading)
            reading.companions += [Path(name) for name in file.files if Path(name) != path and Path(name).exists()]
            return _native(file, path, reading)


def _check(file: DatasetReader, path: Path, reading: Reading) -> None:
    if not file.count:
        raise GridError("it holds no raster band. Export the chlorophyll as GeoTIFF or NetCDF.")
    if ColorInterp.palette in file.colorinterp:
        raise NotTheProduct(f"it is a picture: its pixels are colour indices, not concentrations. {_USE_FLOATS}")
    plain_bytes = file.dtypes[0] == "uint8" and file.scales[0] == 1 and "scale_factor" not in file.tags(1)
    if plain_bytes and (
        ColorInterp.red in file.colorinterp or (reading.options.chlorophyll and not reading.options.units)
    ):
        raise NotTheProduct(f"it is a picture: its pixels are shades from 0 to 255, not concentrations. {_USE_FLOATS}")
    try:
        file.read(file.count, window=Window(file.width - 1, file.height - 1, 1, 1))
    except rasterio.errors.RasterioError as error:
        raise GridError("it is cut short: its last pixel cannot be read. Download it again.") from error
    promised = file.width * file.height * file.count * np.dtype(file.dtypes[0]).itemsize
    if file.driver == "ENVI" and path.stat().st_size < promised:  # GDAL reads what is missing as zeros
        raise GridError("it is cut short: its header promises more data than it has. Copy it again.")
    if file.transform.is_identity and not file.gcps[0]:
        raise GridError("it does not say where it is. Export it with georeferencing, as a GeoTIFF or NetCDF.")


def _native(file: DatasetReader, path: Path, reading: Reading) -> NativeRaster:
    name, bands, times = choose_bands(file, path, reading)
    sidecar, by_band = terra_sidecar(path)
    if by_band:
        reading.companions.append(sidecar)
    attributes, *others = (_attributes(file, band, by_band.get("unit", [])) for band in bands)
    if any(_packing(other) != _packing(attributes) for other in others):
        raise GridError("its bands differ in scale, offset or unit. Pick one, as in --variable band_1.")
    decode, units = decoder_for(name, np.dtype(file.dtypes[0]), attributes, reading)
    crs = file.crs or file.gcps[1]
    if crs is None:
        if max(abs(file.bounds.top), abs(file.bounds.bottom)) > 91 or max(map(abs, file.bounds)) > 361:
            raise GridError("it has no CRS, and its coordinates are not degrees. Assign one: gdal_edit -a_srs EPSG:...")
        reading.warnings.append("It has no CRS; its coordinates are taken to be longitude and latitude.")
    crs = pyproj.CRS(crs.to_wkt() if crs else LONLAT)
    if crs.is_projected:
        reading.notes.append(f"Projected, in {name_of(crs)}.")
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
        opened = rioxarray.open_rasterio(path, parse_coordinates=False, cache=False, decode_times=False)
        stack = cast(xr.DataArray, opened).variable
        slices, transform = [stack[band - 1] for band in bands], file.transform
    y = transform.f + transform.e * (np.arange(stack.shape[1]) + 0.5)
    x = transform.c + transform.a * (np.arange(stack.shape[2]) + 0.5)
    return NativeRaster(name, units, slices, times, ("y", "x"), y, x, decode, crs, (abs(transform.e), abs(transform.a)))


def _attributes(file: DatasetReader, band: int, sidecar_units: list[str]) -> dict[str, object]:
    attributes: dict[str, object] = {
        key: value
        for key, value in file.tags().items()
        if key.lower() in ("units", "long_name", "scale_factor", "add_offset")
    }
    attributes |= file.tags(band)
    scale, offset = file.scales[band - 1], file.offsets[band - 1]
    # Tags copied from a NetCDF file repeat GDAL's own scale, or linger on floats that were already unpacked.
    if (scale, offset) != (1, 0) or np.dtype(file.dtypes[0]).kind == "f":
        attributes |= {"scale_factor": scale, "add_offset": offset}
    if file.units[band - 1]:
        attributes["units"] = file.units[band - 1]
    if len(sidecar_units) == file.count and not units_of(attributes):
        attributes["units"] = sidecar_units[band - 1]
    if file.nodatavals[band - 1] is not None:
        attributes["_FillValue"] = file.nodatavals[band - 1]
    return attributes


def _packing(attributes: dict[str, object]) -> list[object]:
    return [attributes.get(key) for key in ("scale_factor", "add_offset", "units")]
