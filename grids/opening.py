"""Open one or more files as one stack of dates on the canonical grid."""

import glob
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from planktide.grids import dates
from planktide.grids.align import align
from planktide.grids.errors import GridError
from planktide.grids.fields import Composite
from planktide.grids.grid import BLOCK, Grid
from planktide.grids.raster import Raster, crop, lattice
from planktide.grids.readers.formats import read_file
from planktide.grids.readers.source import Reading
from planktide.grids.regions import as_box, describe_box
from planktide.grids.tally import Tally

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
COMPOSITES = {"all": None, "year": "M8[Y]", "month": "M8[M]", "day": "M8[D]"}
CHLOROPHYLL_ATTRIBUTES = {
    "units": "mg m-3",
    "long_name": "chlorophyll-a",
    "standard_name": "mass_concentration_of_chlorophyll_a_in_sea_water",
}


def open_raster(
    path_or_paths: Paths,
    variable: str | None = None,
    bbox: str | Sequence[float] | None = None,
    time: Any = None,
    *,
    composite: str | None = None,
    depth: float | None = None,
    flags: str | None = None,
    units: str | None = None,
) -> xr.DataArray:
    """Chlorophyll-a in mg m-3, lazily, on the canonical grid; NaN where it is missing or not above zero.

    `bbox` is west, south, east, north, or a region's name. `time` is a period such as "2019-05" or
    "2019-05/2019-08", or a list of them. `composite` averages the dates by "day", "month", "year" or "all".
    `depth` picks a model's level, `flags` a swath's quality flags, and `units` overrides the file's unit.
    ``attrs["decisions"]`` lists what the reader decided.
    """
    import dask.array

    raster = open_stack(path_or_paths, bbox, time, composite, variable=variable, depth=depth, flags=flags, units=units)
    for warning in raster.warnings:
        warnings.warn(warning, stacklevel=2)
    lazy = _Positive(raster, (len(raster.fields), *raster.grid.shape))
    values = dask.array.from_array(lazy, (1, BLOCK, BLOCK), name=False, fancy=False, meta=np.empty((0, 0, 0)))
    array = xr.DataArray(
        values,
        {"time": np.array(raster.times), **raster.grid.coordinates()},
        ("time", *raster.grid.dims),
        "chlorophyll",
        CHLOROPHYLL_ATTRIBUTES | {"decisions": "\n".join(raster.notes)},
    )
    return array if len(raster.fields) > 1 else array.isel(time=0, drop=not raster.dated)


@dataclass(frozen=True)
class _Positive:
    """What dask needs of an array."""

    raster: Raster
    shape: tuple[int, ...]
    dtype = np.dtype(float)
    ndim = 3

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        # dask may fuse a later selection into the read, so any part can be an integer or have a stride.
        times, rows, columns = (np.arange(size)[part] for size, part in zip(self.shape, key, strict=True))
        if not (times.size and rows.size and columns.size):
            return np.empty(times.shape + rows.shape + columns.shape)
        window = slice(rows.min(), rows.max() + 1), slice(columns.min(), columns.max() + 1)
        values = np.stack([self.raster.fields[time].read(*window) for time in np.atleast_1d(times)])
        if doubt := Tally.of(values).doubt():
            warnings.warn(f"{self.raster.name}: {doubt}", stacklevel=1)
        values = values.take(rows - rows.min(), 1).take(columns - columns.min(), -1)
        return np.where(values > 0, values, np.nan).reshape(times.shape + rows.shape + columns.shape)


def expand(paths: Paths) -> list[Path]:
    """Absolute paths, with any wildcard filled in: Windows shells and scenario files leave that to us."""
    found = []
    for path in map(str, [paths] if isinstance(paths, str | os.PathLike) else paths):
        if "://" in path:
            raise GridError(
                f"{path} is an address, not a file. Download it first; `planktide fetch` does so for ERDDAP."
            )
        path = str(Path(path).expanduser())
        found += [path] if Path(path).exists() else sorted(glob.glob(path)) or [path]  # noqa: PTH207
    if not found:
        raise GridError("No file was given. Name at least one raster.")
    return list(dict.fromkeys(Path(path).absolute() for path in found))


def open_stack(
    paths: Paths,
    bbox: str | Sequence[float] | None = None,
    time: Any = None,
    composite: str | None = None,
    **options: Any,
) -> Raster:
    """`options` are those of a `Reading`. Values at or below zero are kept, for the caller to count."""
    if composite is not None and composite not in COMPOSITES:
        raise GridError(f"The composite cannot be '{composite}'. Choose from: {', '.join(COMPOSITES)}.")
    box = None if bbox is None else as_box(bbox)
    raster = _stack([read_file(Reading(path, **options)) for path in expand(paths)])
    if time is not None:
        raster = raster.at(dates.pick(raster.times, time))
    if composite:
        raster = _composite(raster, composite)
    if doubled := [a for a, b in pairwise(raster.times) if a == b]:
        raise GridError(
            f"Two fields have the date {dates.label(doubled[0])}. Leave one out, or average them with --composite day."
        )
    return raster if box is None else raster.cropped(box).noting(f"Cropped to {describe_box(box)}.")


def _stack(rasters: list[Raster]) -> Raster:
    if len(rasters) == 1:
        return rasters[0]
    if len({raster.dated for raster in rasters}) > 1:
        undated = next(raster.name for raster in rasters if not raster.dated)
        raise GridError(
            f"{undated} has no date, and the other files do. Put one in its name, as in chl_2019-05-01.tif."
        )
    rasters = sorted(rasters, key=lambda raster: raster.times[0]) if rasters[0].dated else rasters
    grid, cautions = (_union([raster.grid for raster in rasters]), [w for raster in rasters for w in raster.warnings])
    for raster in rasters:
        if not raster.grid.lines_up_with(grid):
            cautions.append(f"{raster.name} is resampled (nearest) to the grid of {rasters[0].name}.")
    if not rasters[0].dated:
        cautions.append("The files have no dates, so they are numbered in the order given.")
    # By nearest neighbour, since a mean would mix in the zeros that stand for no data.
    fields = tuple(field for raster in rasters for field in align(raster, grid, "nearest").fields)
    times = (
        tuple(time for raster in rasters for time in raster.times) if rasters[0].dated else tuple(range(len(fields)))
    )
    stack = replace(
        rasters[0],
        grid=grid,
        fields=fields,
        times=times,
        files=tuple(file for raster in rasters for file in raster.files),
        notes=tuple(dict.fromkeys(note for raster in rasters for note in raster.notes)),
        warnings=tuple(cautions),
        synthetic=any(raster.synthetic for raster in rasters),
    )
    return stack.in_time_order()


def _union(grids: list[Grid]) -> Grid:
    """The first grid, extended to hold those in the same CRS."""
    first = grids[0]
    boxes = np.array([grid.bounds for grid in grids if grid.shares_crs(first)])
    if (boxes == boxes[0]).all():
        return first
    if first.geographic:
        centres = boxes[:, ::2].mean(axis=1)
        boxes[:, ::2] -= 360 * np.round((centres - centres[0]) / 360)[:, None]
    (west, south), (east, north) = boxes[:, :2].min(axis=0), boxes[:, 2:].max(axis=0)
    union = lattice(first, (west, south, east, north))
    if not first.geographic:
        return union
    return (
        crop(
            union,
            as_box((-180, -90, 180, 90) if east - west >= 360 else ((west + 180) % 360 - 180, -90, east % 360, 90)),
        )
        or union
    )


def _composite(raster: Raster, period: str) -> Raster:
    unit = COMPOSITES[period]
    if unit and not raster.dated:
        raise GridError(f"{raster.name} has no dates to group by {period}. Use --composite all.")
    starts = [time.astype(unit).astype("M8[s]") if unit else raster.times[0] for time in raster.times]
    groups = groupby(zip(starts, raster.fields, strict=True), key=lambda pair: pair[0])
    means = {start: Composite([field for _, field in members]) for start, members in groups}
    note = f"Composite ({period}): the mean of the valid values of {dates.describe_times(raster.times)}."
    return replace(raster, times=tuple(means), fields=tuple(means.values())).noting(note)
