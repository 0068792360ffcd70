"""A lazy stack of fields on the canonical grid, with the decisions that led to it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from planktide.grids.errors import GridError
from planktide.grids.fields import Field, Reindexed
from planktide.grids.space import longitudes
from planktide.grids.space.grid import LONLAT, Axis, Grid, convert_box
from planktide.grids.space.regions import Box, describe_box
from planktide.grids.time.dates import Date, Time


@dataclass(frozen=True)
class Raster:
    grid: Grid
    fields: tuple[Field, ...]
    times: tuple[Time, ...]  # one for each field
    variable: str
    units: str
    name: str  # of its first file or object, for messages
    files: tuple[Path, ...]  # none if it is in memory
    positive: bool = True  # only its values above zero are data, as with chlorophyll
    member: str | None = None  # its file's name inside an archive
    averaged: tuple[tuple[Time, ...], ...] = ()  # in a composite, the times behind each field
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    removed: tuple[Raster, ...] = ()  # the values that are taken for no data, on the files' own grids; see `removals`
    flagged: int = 0  # pixels that quality flags removed
    options_used: frozenset[str] = frozenset()
    unclear_date: str | None = None  # why its name gives no date
    turned: bool = False  # it is a compass component of a current that the files give along a grid
    elapsed: bool = False  # its times count from a start that has no date, which stands as 1 January of the year 1
    synthetic: bool = False  # its title says so, and so must whatever is made from it

    @property
    def dated(self) -> bool:
        return isinstance(self.times[0], Date)

    @property
    def has_times(self) -> bool:
        """Whether its times say anything, which a lone index does not."""
        return len(self.times) > 1 or self.times[0].month is not None

    def noting(self, *notes: str) -> Raster:
        return replace(self, notes=(*self.notes, *notes))

    def warning(self, text: str) -> Raster:
        return replace(self, warnings=(*self.warnings, f"{self.name}: {text}"))

    def check_date_is_clear(self) -> None:
        if self.unclear_date:
            raise GridError(f"The date of {self.member or self.name} is needed, but {self.unclear_date}")

    def at(self, positions: Sequence[int]) -> Raster:
        fields = tuple(self.fields[i] for i in positions)
        times = tuple(self.times[i] for i in positions)
        averaged = tuple(self.averaged[i] for i in positions) if self.averaged else ()
        wanted = {time for group in averaged for time in group} or set(times)
        kept = ((part, [i for i, time in enumerate(part.times) if time in wanted]) for part in self.removed)
        removed = tuple(part.at(own) for part, own in kept if own)
        return replace(self, fields=fields, times=times, averaged=averaged, removed=removed)

    def retimed(self, times: Sequence[Time]) -> Raster:
        """The raster of one file, with other times."""
        new = dict(zip(self.times, times, strict=True))
        removed = tuple(replace(part, times=tuple(new[time] for time in part.times)) for part in self.removed)
        return replace(self, times=tuple(times), removed=removed)

    def in_time_order(self) -> Raster:
        return self.at(sorted(range(len(self.times)), key=lambda position: self.times[position]))

    def placed(self, grid: Grid) -> Raster:
        """The same cells on a grid that lines up with this one."""
        rows, columns = self.grid.positions_of(grid)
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
    shift = longitudes.shift_towards((west + east) / 2, sum(grid.x.span) / 2) if grid.geographic else 0
    x = replace(grid.x, start=grid.x.start + shift)
    return Grid(grid.y.between(south, north), x.between(west, east), grid.crs)


def crop(grid: Grid, box: Box) -> Grid | None:
    """The cells whose centres lie in a longitude and latitude box or, if projected, in its envelope."""
    bounds = box if grid.geographic else _projected_overlap(grid, box)
    if bounds is None:
        return None
    west, east = _a_cell_wide(bounds[::2], grid.x.step)
    south, north = _a_cell_wide(bounds[1::2], grid.y.step)
    wide = lattice(grid, (west, south, east, north))
    across = wide.x[: longitudes.columns_round_the_globe(wide.x.step)] if grid.geographic else wide.x
    y, x = trimmed(wide.y, grid.y, False), trimmed(across, grid.x, grid.geographic)
    if y is None or x is None:
        return None
    if grid.geographic and x.start >= longitudes.HALF_TURN:
        x = replace(x, start=longitudes.wrap(x.start))
    return Grid(y, x, grid.crs)


def _projected_overlap(grid: Grid, box: Box) -> Box | None:
    """The envelope, in a projected grid's coordinates, of the part of `box` that overlaps the grid.

    Only the overlap is projected, because far from its centre a projection means nothing.
    """
    own = grid.box
    shift = longitudes.shift_towards((own[0] + own[2]) / 2, (box[0] + box[2]) / 2)
    west, east = max(box[0] + shift, own[0]), min(box[2] + shift, own[2])
    south, north = max(box[1], own[1]), min(box[3], own[3])
    if west >= east or south >= north:
        return None
    return convert_box((west, south, east, north), LONLAT, grid.crs)


def _a_cell_wide(ends: tuple[float, ...], step: float) -> tuple[float, float]:
    """So that a box smaller than a cell gives the cell that it lies in."""
    low, high = ends
    margin = max(step - (high - low), 0) / 2
    return low - margin, high + margin


def trimmed(axis: Axis, data: Axis, wraps: bool) -> Axis | None:
    """`axis` without the cells at its ends that `data` lacks."""
    inside = np.flatnonzero(data.index(axis.values, wraps) >= 0)
    return axis[inside[0] : inside[-1] + 1] if len(inside) else None
