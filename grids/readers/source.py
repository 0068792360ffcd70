"""What a reader is asked for, what it finds, and the step from there to the canonical grid."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import xarray as xr

from planktide.grids.axes import fit_axis, spacing
from planktide.grids.errors import GridError
from planktide.grids.fields import Reindexed, Stored
from planktide.grids.grid import LONLAT, Grid
from planktide.grids.raster import Raster


@dataclass
class Reading:
    """One file's options, and the record of what was decided about it."""

    path: Path
    chlorophyll: bool = True  # else a layer, whose values are taken as they are
    variable: str | None = None
    units: str | None = None
    depth: float | None = None
    flags: str | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    synthetic: bool = False
    companions: list[Path] = field(default_factory=list)  # other files that the values depend on


@dataclass
class Source:
    """Values in the file's own order, with one-dimensional coordinates."""

    name: str
    units: str
    slices: Sequence[xr.Variable]  # one for each time
    times: Sequence[Any] | None
    dims: tuple[str, str]
    y: np.ndarray
    x: np.ndarray
    decode: Callable[[np.ndarray], np.ndarray]
    crs: pyproj.CRS = field(default_factory=lambda: pyproj.CRS(LONLAT))
    cell: tuple[float, float] | None = None  # size in y and x, where the file states it


def canonical(source: Source, reading: Reading) -> Raster:
    degrees = source.crs.is_geographic
    if not (len(source.y) and len(source.x) and len(source.slices)):
        raise GridError("it holds no cells. Download or export it again.")
    if degrees and (np.abs(source.y).max() > 90.001 or np.abs(source.x).max() > 720):
        raise GridError(
            f"its latitudes ({source.y.min():g} to {source.y.max():g}) or longitudes ({source.x.min():g} to "
            f"{source.x.max():g}) are not degrees. They may be swapped, or projected: export it with its CRS."
        )
    lone = spacing(source.y) or spacing(source.x)
    if lone is None and source.cell is None:
        reading.warnings.append("A single cell has no size; 1/24 degree is assumed for its area.")
    dy, dx = source.cell or (lone or 1 / 24,) * 2
    y, x = fit_axis(source.y, dy, degrees), fit_axis(source.x, dx, degrees, wraps=degrees)
    if y.positions[0] > y.positions[-1]:
        reading.notes.append("Rows reversed, to run from south to north.")
    if degrees and abs(x.axis.start - source.x.min()) > x.axis.step:
        reading.notes.append("Longitudes renumbered as one continuous axis that starts within -180..180.")
    if not (y.regular and x.regular):
        reading.warnings.append("Its cells are unevenly spaced; a regular grid takes the nearest one's value.")
    fields = [
        Reindexed(Stored(reading.path, part, source.dims, source.decode), y.positions, x.positions)
        for part in source.slices
    ]
    raster = Raster(
        Grid(y.axis, x.axis, source.crs),
        tuple(fields),
        tuple(range(len(fields)) if source.times is None else source.times),
        source.name,
        source.units,
        tuple(dict.fromkeys([reading.path, *reading.companions])),
        tuple(reading.notes),
        tuple(f"{reading.path.name}: {warning}" for warning in reading.warnings),
        reading.synthetic,
    )
    return raster.in_time_order()
