"""A raster on its native grid, as a reader finds it, and the step from there to the canonical grid."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pyproj
import xarray as xr

from planktide.grids.errors import GridError
from planktide.grids.fields import Field, Gathered, Interpolated, Reindexed, Screened, Stored
from planktide.grids.raster import Raster
from planktide.grids.readers.components import Component
from planktide.grids.readers.options import Reading
from planktide.grids.readers.rasters.decoder import Decoder
from planktide.grids.readers.rasters.quality import Screen
from planktide.grids.removals import FLAGGED
from planktide.grids.space.axes import FittedAxis, fit_axis, spacing
from planktide.grids.space.grid import LONLAT, Grid
from planktide.grids.time import dates
from planktide.grids.time.dates import Time

_ASSUMED_CELL = 1 / 24  # degrees, the size of NASA's 4 km cells


@dataclass
class NativeRaster:
    """Values in the file's own order, with the coordinates of their rows and columns."""

    name: str
    units: str
    slices: Sequence[xr.Variable]  # one for each time
    times: Sequence[Time] | None
    dims: tuple[str, str]
    y: np.ndarray
    x: np.ndarray
    decode: Decoder
    crs: pyproj.CRS = field(default_factory=lambda: pyproj.CRS(LONLAT))
    cell: tuple[float, float] | None = None  # its size in y and x, where the file states it
    sparse: bool = False  # rows and columns with no data may be absent, as in a table
    gathered: tuple[np.ndarray, np.ndarray] | None = None  # if curvilinear: the row and column at each y and x
    least_weight: float | None = None  # if those are fractions, to be interpolated at; see `Interpolated`
    screens: Sequence[Sequence[Screen]] = ()  # for each time, the flags and masks that reject values
    angle: np.ndarray | None = None  # a, from east to a curved grid's x, as exp(ia), where the file states it


class OpenedRaster(NamedTuple):
    native: NativeRaster
    reading: Reading


class ComponentRaster(NamedTuple):
    """One component of a current, from one file or object."""

    native: NativeRaster
    reading: Reading
    component: Component


def canonical(native: NativeRaster, reading: Reading) -> Raster:
    y, x = _axes(native, reading)
    stored = [_stored(native, position, reading) for position in range(len(native.slices))]
    may_remove = native.decode.may_remove or any(not own.is_land for screens in native.screens for own in screens)

    def on_the_axes(part: Field, least_weight: float | None = None) -> Field:
        if native.gathered:
            shape = tuple(native.slices[0].sizes[dim] for dim in native.dims)
            part = (
                Gathered(part, *native.gathered)
                if least_weight is None
                else Interpolated(part, shape, *native.gathered, least_weight)
            )
        return Reindexed(part, y.positions, x.positions)

    raster = Raster(
        Grid(y.axis, x.axis, native.crs),
        tuple(on_the_axes(values, native.least_weight) for values, _ in stored),
        tuple(dates.numbered(len(native.slices)) if native.times is None else native.times),
        native.name,
        native.units,
        reading.origin.name,
        reading.files,
        positive=reading.options.chlorophyll,
    )
    return replace(
        raster,
        member=reading.member.name if reading.member else None,
        notes=tuple(reading.notes),
        warnings=tuple(f"{reading.names[0]}: {warning}" for warning in reading.warnings),
        removed=(replace(raster, fields=tuple(on_the_axes(part) for _, part in stored)),) if may_remove else (),
        flagged=reading.flagged,
        options_used=frozenset(reading.options_used),
        unclear_date=reading.unclear_date,
        synthetic=reading.synthetic,
        elapsed=reading.elapsed,
    ).in_time_order()


def _stored(native: NativeRaster, position: int, reading: Reading) -> tuple[Field, Field]:
    """The values of one time in the file's own order, and those that are removed from them."""
    part, screens = native.slices[position], native.screens[position] if native.screens else ()
    source = str(reading.origin)
    values: Field = Stored(source, part, native.dims, native.decode)
    removed: Field = Stored(source, part, native.dims, native.decode.removed)
    land, flags = (
        [Stored(source, own.flags, native.dims, own.rejects) for own in screens if own.is_land == is_land]
        for is_land in (True, False)
    )
    if land:
        values, removed = Screened(values, land), Screened(removed, land)
    if flags:
        values, removed = Screened(values, flags), Screened(values, flags, FLAGGED, removed)
    return values, removed


def _axes(native: NativeRaster, reading: Reading) -> tuple[FittedAxis, FittedAxis]:
    degrees = native.crs.is_geographic
    if not (len(native.y) and len(native.x) and len(native.slices)):
        raise GridError("it holds no cells. Download or export it again.")
    if degrees and (np.abs(native.y).max() > 90.001 or np.abs(native.x).max() > 720):
        raise GridError(
            f"its latitudes ({native.y.min():g} to {native.y.max():g}) or longitudes ({native.x.min():g} to "
            f"{native.x.max():g}) are not degrees. They may be swapped, or projected: export it with its CRS."
        )
    lone = spacing(native.y) or spacing(native.x)
    if lone is None and native.cell is None:
        reading.warnings.append("A single cell has no size; 1/24 degree is assumed for its area.")
    dy, dx = native.cell or (lone or _ASSUMED_CELL, lone or _ASSUMED_CELL)
    y = fit_axis(native.y, dy, degrees, sparse=native.sparse)
    x = fit_axis(native.x, dx, degrees, wraps=degrees, sparse=native.sparse)

    if y.positions[0] > y.positions[-1]:
        reading.notes.append("Rows reversed, to run from south to north.")
    if degrees and abs(x.axis.start - native.x.min()) > x.axis.step:
        reading.notes.append("Longitudes renumbered as one continuous axis that starts within -180..180.")
    for fit, what, count in ((y, "rows", len(native.y)), (x, "columns", len(native.x))):
        if not fit.regular:
            reading.warnings.append(
                f"Its {count:,} {what} are unevenly spaced. Each of {fit.axis.size:,} even ones takes the value of the "
                "one that it lies in. For any other method, regrid the file first."
            )
        elif fit.moved > 0.05:
            reading.warnings.append(
                f"Its {count:,} {what} are moved by up to {fit.moved:.0%} of a cell, to be evenly spaced."
            )
    return y, x
