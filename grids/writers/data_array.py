"""A raster as a lazy xarray object."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import dask.array
import numpy as np
import xarray as xr

from planktide.grids.raster import Raster
from planktide.grids.removals import count_removals
from planktide.grids.space.grid import BLOCK
from planktide.grids.tally import Tally
from planktide.grids.time import dates

_COUNTED_AT_ONCE = 20_000_000  # cells; of more, each block warns of its own removed values when it is read


def as_data_array(raster: Raster, name: str, attributes: Mapping[str, object]) -> xr.DataArray:
    """The raster's values above zero, and NaN elsewhere. A lone date is a coordinate, not a dimension.

    Whatever the reader removed, merged, moved or re-dated is given as a warning.
    """
    shape = (len(raster.fields), *raster.grid.shape)
    small = sum(len(part.fields) for part in raster.removed) * raster.grid.size <= _COUNTED_AT_ONCE
    if small:
        raster = count_removals(raster).told_of(raster)
    for caution in raster.warnings:
        warnings.warn(caution, stacklevel=3)
    reader = _PositiveValues(raster, shape)
    values = dask.array.from_array(reader, (1, BLOCK, BLOCK), name=False, fancy=False, meta=np.empty((0, 0, 0)))
    coordinates = {"time": xr.Variable("time", dates.in_memory(raster.times)), **raster.grid.coordinates()}
    if not raster.dated and raster.times[0].month is not None:
        coordinates["month"] = xr.Variable("time", [time.month for time in raster.times])
    if len(raster.times) > 1 and any(isinstance(time, dates.Date) and time.cover for time in raster.times):
        middles = [time.middle for time in raster.times if isinstance(time, dates.Date)]
        coordinates[dates.MIDDLE] = xr.Variable("time", dates.in_memory(middles))
    attributes = {**attributes, "decisions": "\n".join([*raster.notes, *raster.warnings])}
    array = xr.DataArray(values, coordinates, ("time", *raster.grid.dims), name, attributes)
    return array if len(raster.fields) > 1 else array.isel(time=0, drop=not raster.has_times)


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
        if self.raster.removed:
            part = self.raster.at(np.atleast_1d(times).tolist()).placed(self.raster.grid.window(*window))
            for caution in count_removals(part).warnings(part.positive):
                warnings.warn(f"{part.name}: {caution}", stacklevel=1)
        values = values.take(rows - rows.min(), 1).take(columns - columns.min(), -1)
        return np.where(values > 0, values, np.nan).reshape(shape)
