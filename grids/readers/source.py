"""What a reader is asked for, what it finds, and the step from there to the canonical grid."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pyproj
import xarray as xr

from planktide.grids import DATE_CHOICES, dates
from planktide.grids.axes import Fit, fit_axis, spacing
from planktide.grids.date_text import DAY_FIRST, MONTH_FIRST
from planktide.grids.dates import Time
from planktide.grids.errors import GridError
from planktide.grids.fields import Field, Gathered, Reindexed, Stored
from planktide.grids.grid import LONLAT, Grid
from planktide.grids.raster import Raster
from planktide.grids.readers.decoder import Decoder

_ASSUMED_CELL = 1 / 24  # degrees, the size of NASA's 4 km cells


@dataclass(frozen=True)
class ReadOptions:
    """What a user can say about how files are to be read."""

    chlorophyll: bool = True  # else a layer, whose values are taken as they are
    variable: str | None = None
    component: str | None = None  # of the current, in place of a variable's name
    units: str | None = None
    depth: float | None = None
    flags: str | None = None
    dates: str | None = None  # some of `DATE_CHOICES`, with commas
    ignore_valid_range: bool = False
    only_declared_fills: bool = False

    def __post_init__(self) -> None:
        if not self.date_choices <= set(DATE_CHOICES):
            raise GridError(f"dates cannot be '{self.dates}'. Choose from: {', '.join(DATE_CHOICES)}.")
        if {DAY_FIRST, MONTH_FIRST} <= self.date_choices or {"name", "attributes"} <= self.date_choices:
            raise GridError(f"dates cannot be '{self.dates}', whose choices contradict each other. Keep one.")

    @property
    def date_choices(self) -> set[str]:
        return set((self.dates or "").lower().replace(",", " ").split())

    @property
    def day_order(self) -> str | None:
        return next(iter(self.date_choices & {DAY_FIRST, MONTH_FIRST}), None)


@dataclass
class Reading:
    """One file being read, and the record of what is decided about it.

    A decision that only interprets the file is a note. One that removes, merges, moves or re-dates data is a warning,
    which says how much it affects and what overrides it.
    """

    path: Path  # as the user named it
    options: ReadOptions
    member: Path | None = None  # the file's place in the archive `path`
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    options_used: set[str] = field(default_factory=set)
    flagged: int = 0  # pixels that quality flags removed
    unclear_date: str | None = None  # why the file's name gives none
    synthetic: bool = False
    follows_grid: bool = False
    companions: list[Path] = field(default_factory=list)  # other files that the values depend on

    @property
    def names(self) -> list[str]:
        """The names that may hold its date, the most particular first."""
        return [*reversed(self.member.parts if self.member else ()), self.path.name]


@dataclass
class Source:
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
    gathered: tuple[np.ndarray, np.ndarray] | None = None  # of a curved grid: the row and column at each y and x


def canonical(source: Source, reading: Reading) -> Raster:
    y, x = _axes(source, reading)

    def fields(decode: Callable[[np.ndarray], np.ndarray]) -> tuple[Field, ...]:
        parts: list[Field] = [Stored(reading.path, part, source.dims, decode) for part in source.slices]
        if source.gathered:
            parts = [Gathered(part, *source.gathered) for part in parts]
        return tuple(Reindexed(part, y.positions, x.positions) for part in parts)

    raster = Raster(
        Grid(y.axis, x.axis, source.crs),
        fields(source.decode),
        tuple(dates.numbered(len(source.slices)) if source.times is None else source.times),
        source.name,
        source.units,
        tuple(dict.fromkeys([reading.path, *([] if reading.member else reading.companions)])),
        positive=reading.options.chlorophyll,
    )
    return replace(
        raster,
        member=reading.member.name if reading.member else None,
        notes=tuple(reading.notes),
        warnings=tuple(f"{reading.names[0]}: {warning}" for warning in reading.warnings),
        removed=(replace(raster, fields=fields(source.decode.removed)),) if source.decode.may_remove else (),
        flagged=reading.flagged,
        options_used=frozenset(reading.options_used),
        unclear_date=reading.unclear_date,
        synthetic=reading.synthetic,
        follows_grid=reading.follows_grid,
    ).in_time_order()


def _axes(source: Source, reading: Reading) -> tuple[Fit, Fit]:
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
    dy, dx = source.cell or (lone or _ASSUMED_CELL, lone or _ASSUMED_CELL)
    y = fit_axis(source.y, dy, degrees, sparse=source.sparse)
    x = fit_axis(source.x, dx, degrees, wraps=degrees, sparse=source.sparse)

    if y.positions[0] > y.positions[-1]:
        reading.notes.append("Rows reversed, to run from south to north.")
    if degrees and abs(x.axis.start - source.x.min()) > x.axis.step:
        reading.notes.append("Longitudes renumbered as one continuous axis that starts within -180..180.")
    for fit, what, count in ((y, "rows", len(source.y)), (x, "columns", len(source.x))):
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
