"""Put a raster on another grid, window by window, and fit a parameter's layer to a run's dates and grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from rasterio import Affine
from rasterio.warp import Resampling, reproject

from planktide.grids.errors import GridError
from planktide.grids.fields import Converted, Field, Filled, Mean, Reindexed, block_means
from planktide.grids.raster import Raster, crop, lattice, trimmed
from planktide.grids.space.grid import Grid, convert_box, name_of
from planktide.grids.space.regions import describe_box, widened
from planktide.grids.time import dates
from planktide.grids.time.steps import weights_in_a_mean
from planktide.grids.units import any_conversion

_LARGEST_READ = 8_000_000  # cells of a finer raster held at once


@dataclass(frozen=True)
class Resampled:
    """A field on the `source` grid, read as if it were on the `target` grid."""

    field: Field
    source: Grid
    target: Grid
    method: str

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        target = self.target.window(rows, columns)
        values = np.full(target.shape, np.nan)
        source = self._under(target)
        if source is None:
            return values
        if source.y.size * source.x.size > _LARGEST_READ and max(target.shape) > 1:
            part = replace(self, target=target)
            for window in target.windows((max(target.shape) + 1) // 2):
                values[window] = part.read(*window)
            return values
        down, across = self.source.positions_of(source)
        reproject(
            Reindexed.of(self.field, down[::-1], across).read(slice(None), slice(None)),
            values,
            src_transform=Affine(*source.north_up),
            src_crs=source.crs.to_wkt(),
            src_nodata=np.nan,
            dst_transform=Affine(*target.north_up),
            dst_crs=target.crs.to_wkt(),
            dst_nodata=np.nan,
            resampling=Resampling[self.method],
            XSCALE=1,  # or GDAL widens its bilinear kernel by a ratio that depends on the window
            YSCALE=1,
        )
        return values[::-1]

    def _under(self, target: Grid) -> Grid | None:
        """The source's cells under `target` and just around it, with longitudes that run on from the target's."""
        source = self.source
        overlap = crop(source, widened(target.box, *target.cell_in_degrees))
        if overlap is None:
            return None
        if not source.geographic:
            west, south, east, north = overlap.bounds
        elif source.shares_crs(target):
            west, south, east, north = target.bounds
        else:
            west, south, east, north = convert_box(target.bounds, target.crs, source.crs)
        dx, dy = 2 * source.x.step, 2 * source.y.step
        lowest, highest = source.y.span
        wide = lattice(source, (west - dx, max(south - dy, lowest), east + dx, min(north + dy, highest)))
        x = trimmed(wide.x, source.x, source.geographic)
        return replace(wide, x=x) if x is not None and wide.y.size else None


def align(raster: Raster, grid: Grid, method: str = "auto") -> Raster:
    """`raster` on `grid`. "auto" averages a finer raster and interpolates a coarser one."""
    if raster.grid.lines_up_with(grid):
        return raster.placed(grid).noting("Its cells line up with the grid's, so it is not resampled.")
    if method == "auto":
        method = "average" if _cell_area(raster.grid) < _cell_area(grid) else "bilinear"
    fields = tuple(Resampled(field, raster.grid, grid, method) for field in raster.fields)
    note = f"Resampled ({method}) from {raster.grid.resolution} in {name_of(raster.grid.crs)} to {grid.resolution}."
    return replace(raster, grid=grid, fields=fields).noting(note)


def coarsened(raster: Raster, factor: int, joins_the_rest: bool = False) -> Raster:
    """With cells that are `factor` times as wide and high, each the mean of the valid values in it.

    Rows and columns that fill no such cell are left out. The warning says so, unless the caller `joins_the_rest`.
    """
    rows, columns = (size - size % factor for size in raster.grid.shape)
    if not (rows and columns):
        raise GridError(
            f"{raster.name} has too few cells here to be coarsened {factor} times. Use a smaller --coarsen."
        )
    if (rows, columns) != raster.grid.shape:
        lost = f"{raster.grid.y.size - rows} northern rows and {raster.grid.x.size - columns} eastern columns"
        raster = raster.placed(raster.grid.window(slice(rows), slice(columns)))
        fate = "their water joins the last cells" if joins_the_rest else "are left out"
        raster = raster.warning(f"Its last {lost} do not fill a coarse cell, and {fate}.")
    grid = raster.grid.coarsened(factor)
    fields = tuple(BlockMeans(field, grid, factor, raster.positive) for field in raster.fields)
    return replace(raster, grid=grid, fields=fields).noting(f"Averaged over blocks of {factor} x {factor} cells.")


@dataclass(frozen=True)
class BlockMeans:
    field: Field
    target: Grid
    factor: int
    positive: bool

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        down, across = range(self.target.y.size)[rows], range(self.target.x.size)[columns]
        band = max(_LARGEST_READ // (len(across) * self.factor**2), 1)
        parts = []
        for first in range(down.start, down.stop, band):
            values = self.field.read(
                slice(first * self.factor, min(first + band, down.stop) * self.factor),
                slice(across.start * self.factor, across.stop * self.factor),
            )
            parts.append(block_means(np.where(values > 0, values, np.nan) if self.positive else values, self.factor))
        return np.vstack(parts)


def check_overlap(raster: Raster, grid: Grid) -> None:
    if crop(raster.grid, grid.box) is None and crop(grid, raster.grid.box) is None:
        raise GridError(
            f"{raster.name} ({describe_box(raster.grid.box)}) does not overlap the grid "
            f"({describe_box(grid.box)}). Give a layer that covers it."
        )


def _cell_area(grid: Grid) -> float:
    """Roughly, in square metres."""
    if grid.geographic:
        return grid.x.step * grid.y.step * 111_000**2 * float(np.cos(np.radians(np.mean(grid.y.span))))
    return grid.x.step * grid.y.step * grid.crs.axis_info[0].unit_conversion_factor ** 2


def in_unit(layer: Raster, unit: str) -> Raster:
    """The layer in `unit`, if that and its own are of one quantity; else as it is."""
    convert = any_conversion(layer.units, unit)
    if convert is None:
        return layer
    converted = replace(layer, units=unit, fields=tuple(Converted(field, convert) for field in layer.fields))
    return converted.warning(f"Its values are converted from {layer.units} to {unit}.")


def filled(layer: Raster, number: float | None) -> Raster:
    if number is None:
        return layer
    return replace(layer, fields=tuple(Filled(field, number) for field in layer.fields))


def fitted(layer: Raster, lead: Raster, grid: Grid, resampling: str, fill: float | None = None) -> Raster:
    """The layer on the dates of `lead` and on `grid`.

    Its gaps are filled before any averaging, since they count in the mean, and again beyond its edges.
    """
    return filled(align(_on_the_dates_of(lead, filled(layer, fill)), grid, resampling), fill)


def by_step(
    layer: Raster, groups: Sequence[Sequence[Sequence[int]]], grid: Grid, resampling: str, fill: float | None = None
) -> tuple[Raster, ...]:
    """A raster on `grid` for each step, with a field for each start: the mean of those at the positions in `groups`.

    Steps that take the same fields are given the very same raster.
    """
    used = layer.at(sorted({position for step in groups for group in step for position in group}))
    keys = [tuple(map(tuple, step)) for step in groups]
    rasters, weights = {}, weights_in_a_mean(layer.times)
    for key in dict.fromkeys(keys):
        fields = tuple(_mean_of(layer, group, weights[list(group)].tolist()) for group in key)
        own = replace(used, fields=fields, times=tuple(layer.times[group[0]] for group in key))
        rasters[key] = filled(align(filled(own, fill), grid, resampling), fill)
    return tuple(rasters[key] for key in keys)


def _mean_of(layer: Raster, positions: Sequence[int], weights: Sequence[float] = ()) -> Field:
    fields = [layer.fields[i] for i in positions]
    return fields[0] if len(set(positions)) == 1 else Mean(fields, weights=weights)


def _on_the_dates_of(lead: Raster, layer: Raster) -> Raster:
    """A layer with one field serves every date. Of one with several, each date takes those that match it."""
    if len(layer.fields) == 1:
        return layer
    by_position = not lead.dated and None in (lead.times[0].month, layer.times[0].month)
    groups = []
    for members in lead.averaged or [(time,) for time in lead.times]:
        matches = [dates.matching(time, layer.times) for time in members]
        unequal = by_position and not lead.averaged and len(lead.times) != len(layer.times)
        if unequal or not all(matches):
            time = next((time for time, found in zip(members, matches, strict=True) if not found), members[0])
            raise GridError(
                f"{layer.name} has several times ({dates.describe_times(layer.times)}), and no single one fits "
                f"{dates.label(time)}. Give a layer with one field, or with the same dates as {lead.name}."
            )
        groups.append([position for found in matches for position in found])

    used = layer.at(sorted({position for group in groups for position in group}))
    fields = [_mean_of(layer, group) for group in groups]
    note = f"Times used: {dates.describe_times(used.times)}."
    if any(len(set(group)) > 1 for group in groups):
        note += f" They are averaged over the same dates as {lead.name}."
    return replace(used, fields=tuple(fields), times=lead.times).noting(note)
