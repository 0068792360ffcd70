"""Open one or more files as one stack of dates on the canonical grid."""

import glob
import os
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from planktide.grids import dates, longitudes
from planktide.grids.align import align
from planktide.grids.errors import GridError
from planktide.grids.fields import Composite
from planktide.grids.grid import Grid
from planktide.grids.raster import Raster, crop, lattice
from planktide.grids.readers.formats import read_file
from planktide.grids.readers.source import Reading
from planktide.grids.regions import as_box, describe_box, widened

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
COMPOSITES = {"all": None, "year": "M8[Y]", "month": "M8[M]", "day": "M8[D]"}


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
        boxes[:, ::2] += [[longitudes.shift_towards(centres[0], centre)] for centre in centres]
    (west, south), (east, north) = boxes[:, :2].min(axis=0), boxes[:, 2:].max(axis=0)
    union = lattice(first, (west, south, east, north))
    if not first.geographic:
        return union
    return crop(union, widened((west, -90, east, 90), 0, 0)) or union


def _composite(raster: Raster, period: str) -> Raster:
    unit = COMPOSITES[period]
    if unit and not raster.dated:
        raise GridError(f"{raster.name} has no dates to group by {period}. Use --composite all.")
    starts = [time.astype(unit).astype("M8[s]") if unit else raster.times[0] for time in raster.times]
    groups = groupby(zip(starts, raster.fields, strict=True), key=lambda pair: pair[0])
    means = {start: Composite([field for _, field in members]) for start, members in groups}
    note = f"Composite ({period}): the mean of the valid values of {dates.describe_times(raster.times)}."
    return replace(raster, times=tuple(means), fields=tuple(means.values())).noting(note)
