"""A lazy stack of fields on the canonical grid, with the decisions that led to it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from planktide.grids.errors import GridError
from planktide.grids.fields import Field, Reindexed
from planktide.grids.grid import LONLAT, Axis, Grid, convert_box
from planktide.grids.regions import Box, describe_box


@dataclass(frozen=True)
class Raster:
    grid: Grid
    fields: tuple[Field, ...]
    times: tuple[Any, ...]  # a date for each field, or its index where the file has no dates
    variable: str
    units: str
    files: tuple[Path, ...]
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    synthetic: bool = False  # its title says so, and so must whatever is made from it

    @property
    def dated(self) -> bool:
        return isinstance(self.times[0], np.datetime64)

    @property
    def name(self) -> str:
        return self.files[0].name

    def noting(self, *notes: str) -> Raster:
        return replace(self, notes=(*self.notes, *notes))

    def at(self, positions: list[int]) -> Raster:
        fields, times = (tuple(items[i] for i in positions) for items in (self.fields, self.times))
        return replace(self, fields=fields, times=times)

    def in_time_order(self) -> Raster:
        return self.at(sorted(range(len(self.times)), key=lambda position: self.times[position]))

    def placed(self, grid: Grid) -> Raster:
        """The same cells on a grid that lines up with this one."""
        rows, columns = self.grid.y.index(grid.y.values), self.grid.x.index(grid.x.values, grid.geographic)
        return replace(self, grid=grid, fields=tuple(Reindexed.of(field, rows, columns) for field in self.fields))

    def cropped(self, box: Box) -> Raster:
        if (grid := crop(self.grid, box)) is None:
            raise GridError(
                f"The box ({describe_box(box)}) misses {self.name} ({describe_box(self.grid.box)}). "
                "Choose a box that overlaps it, in the order west south east north."
            )
        return self.placed(grid)


def lattice(grid: Grid, bounds: Box) -> Grid:
    """The cells of `grid`, continued without end, whose centres are within `bounds` in its own coordinates."""
    west, south, east, north = bounds
    turns = round((west + east - sum(grid.x.span)) / 720) if grid.geographic else 0
    x = replace(grid.x, start=grid.x.start + 360 * turns)
    return Grid(grid.y.between(south, north), x.between(west, east), grid.crs)


def crop(grid: Grid, box: Box) -> Grid | None:
    """The cells whose centres lie in a longitude and latitude box or, if projected, in its envelope."""
    if not grid.geographic:
        own = grid.box
        turns = 360 * round((own[0] + own[2] - box[0] - box[2]) / 720)
        # Only the overlap is projected: far from its centre a projection means nothing.
        box = (max(box[0] + turns, own[0]), max(box[1], own[1]), min(box[2] + turns, own[2]), min(box[3], own[3]))
        if box[0] >= box[2] or box[1] >= box[3]:
            return None
        box = convert_box(box, LONLAT, grid.crs)
    (west, east), (south, north) = _a_cell_wide(box[::2], grid.x.step), _a_cell_wide(box[1::2], grid.y.step)
    wide = lattice(grid, (west, south, east, north))
    across = wide.x[: round(360 / wide.x.step)] if grid.geographic else wide.x
    y, x = trimmed(wide.y, grid.y, False), trimmed(across, grid.x, grid.geographic)
    if y is None or x is None:
        return None
    return Grid(y, replace(x, start=x.start - 360) if grid.geographic and x.start >= 180 else x, grid.crs)


def _a_cell_wide(ends: tuple[float, ...], step: float) -> tuple[float, float]:
    """So that a box smaller than a cell gives the cell that it lies in."""
    low, high = ends
    margin = max(step - (high - low), 0) / 2
    return low - margin, high + margin


def trimmed(axis: Axis, data: Axis, wraps: bool) -> Axis | None:
    """`axis` without the cells at its ends that `data` lacks."""
    inside = np.flatnonzero(data.index(axis.values, wraps) >= 0)
    return axis[inside[0] : inside[-1] + 1] if len(inside) else None
