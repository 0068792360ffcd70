"""A raster as a lazy xarray object."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import dask.array
import numpy as np
import xarray as xr

from planktide.grids.grid import BLOCK
from planktide.grids.raster import Raster
from planktide.grids.tally import Tally


def as_data_array(raster: Raster, name: str, attributes: Mapping[str, object]) -> xr.DataArray:
    """The raster's values above zero, and NaN elsewhere. A lone date is a coordinate, not a dimension."""
    reader = _PositiveValues(raster, (len(raster.fields), *raster.grid.shape))
    values = dask.array.from_array(reader, (1, BLOCK, BLOCK), name=False, fancy=False, meta=np.empty((0, 0, 0)))
    coordinates = {"time": np.array(raster.times), **raster.grid.coordinates()}
    attributes = {**attributes, "decisions": "\n".join(raster.notes)}
    array = xr.DataArray(values, coordinates, ("time", *raster.grid.dims), name, attributes)
    return array if len(raster.fields) > 1 else array.isel(time=0, drop=not raster.dated)


@dataclass(frozen=True)
class _PositiveValues:
    """A raster with the little that dask needs of an array."""

    raster: Raster
    shape: tuple[int, ...]
    dtype = np.dtype(float)
    ndim = 3

    def __getitem__(self, key: tuple[slice | int, ...]) -> np.ndarray:
        # dask may fuse a later selection into the read, so any part can be an integer or have a stride.
        times, rows, columns = (np.arange(size)[part] for size, part in zip(self.shape, key, strict=True))
        shape = times.shape + rows.shape + columns.shape
        if not all(shape):
            return np.empty(shape)
        window = slice(rows.min(), rows.max() + 1), slice(columns.min(), columns.max() + 1)
        values = np.stack([self.raster.fields[time].read(*window) for time in np.atleast_1d(times)])
        if doubt := Tally.of(values).doubt():
            warnings.warn(f"{self.raster.name}: {doubt}", stacklevel=1)
        values = values.take(rows - rows.min(), 1).take(columns - columns.min(), -1)
        return np.where(values > 0, values, np.nan).reshape(shape)
