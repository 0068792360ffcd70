"""Lazy two-dimensional fields. Each reads a window on request, and can be sent to another process."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import repeat
from typing import Protocol

import numpy as np
import xarray as xr

from planktide.grids.errors import GridError

_LONGEST_SKIP = 64  # columns that are read and dropped, rather than starting another read


class Field(Protocol):
    def read(self, rows: slice, columns: slice) -> np.ndarray:
        """Float64 values, NaN where there are none."""


@dataclass(frozen=True)
class Stored:
    """One date of a variable, in the file's own order."""

    source: str  # what a message calls its file or object
    variable: xr.Variable
    dims: tuple[str, str]
    decode: Callable[[np.ndarray], np.ndarray]

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        try:
            window = self.variable.isel(dict(zip(self.dims, (rows, columns), strict=True)))
            # This runs inside a task, so a dask array is computed in the same thread.
            raw = window.load(scheduler="synchronous").values if window.chunks else window.values
        except Exception as error:  # each storage library has its own
            cause = error.__cause__ or error
            if self.variable.chunks:
                raise GridError(
                    f"{self.source} cannot be computed ({cause}). If it is persisted on a cluster, load it first."
                ) from error
            raise GridError(f"{self.source} is damaged or cut short ({cause}). Download it again.") from error
        return self.decode(raw if self.variable.dims == self.dims else raw.T)


@dataclass(frozen=True)
class Reindexed:
    """A field flipped, rolled, cropped or padded: for each row and column, the one it shows, or -1."""

    field: Field
    rows: np.ndarray
    columns: np.ndarray

    @classmethod
    def of(cls, field: Field, rows: np.ndarray, columns: np.ndarray) -> "Reindexed":
        """As the constructor, but one reindexing of another is merged with it."""
        if isinstance(field, Reindexed):
            return cls(field.field, np.append(field.rows, -1)[rows], np.append(field.columns, -1)[columns])
        return cls(field, rows, columns)

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        down, across = self.rows[rows], self.columns[columns]
        if (down < 0).all() or (across < 0).all():
            return np.full((len(down), len(across)), np.nan)
        band = slice(down[down >= 0].min(), down.max() + 1)
        # A window across the file's seam is two runs of columns, and what lies between them is not read.
        wanted = np.unique(across[across >= 0])
        groups = np.split(wanted, np.flatnonzero(np.diff(wanted) > _LONGEST_SKIP) + 1)
        runs = [np.arange(group[0], group[-1] + 1) for group in groups]
        values = np.hstack([self.field.read(band, slice(run[0], run[-1] + 1)) for run in runs])
        values = values.take(np.maximum(down - band.start, 0), 0).take(np.searchsorted(np.hstack(runs), across), 1)
        values[down < 0] = values[:, across < 0] = np.nan
        return values


@dataclass(frozen=True)
class Gathered:
    """A field on a curvilinear grid, seen on a regular one: for each cell, the row and column that it shows, or NaN."""

    field: Field
    rows: np.ndarray
    columns: np.ndarray

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        shown = ~np.isnan(self.rows[rows, columns])
        values = np.full(shown.shape, np.nan)
        if shown.any():
            down, across = (np.rint(places[rows, columns][shown]).astype(int) for places in (self.rows, self.columns))
            part = self.field.read(slice(down.min(), down.max() + 1), slice(across.min(), across.max() + 1))
            values[shown] = part[down - down.min(), across - across.min()]
        return values


@dataclass(frozen=True)
class Interpolated:
    """A field on a curvilinear grid, seen on a regular one: bilinear, at fractional rows and columns, or NaN.

    Neighbours with no value are left out. A cell has a value if the others have the `least_weight` between them.
    """

    field: Field
    shape: tuple[int, ...]  # of `field`
    rows: np.ndarray
    columns: np.ndarray
    least_weight: float

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        from scipy.ndimage import map_coordinates

        shown = ~np.isnan(self.rows[rows, columns])
        values = np.full(shown.shape, np.nan)
        if shown.any():
            places = np.array([self.rows[rows, columns][shown], self.columns[rows, columns][shown]], float)
            first = np.maximum(places.min(axis=1).astype(int), 0)
            part = self.field.read(*map(slice, first, np.minimum(places.max(axis=1).astype(int) + 2, self.shape)))
            total, weight = (
                map_coordinates(layer, places - first[:, None], order=1, mode="nearest")
                for layer in (np.nan_to_num(part), 1.0 - np.isnan(part))
            )
            values[shown] = total / np.where(weight >= self.least_weight, weight, np.nan)
        return values


@dataclass(frozen=True)
class Screened:
    """A field with `number` in place of each value that one of the `screens` rejects, by being true there."""

    field: Field
    screens: Sequence[Field]
    number: float = np.nan
    otherwise: Field | None = None  # what the other cells show, if not the field itself

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        values = self.field.read(rows, columns)
        rejected = np.any([screen.read(rows, columns) for screen in self.screens], axis=0) & ~np.isnan(values)
        return np.where(rejected, self.number, self.otherwise.read(rows, columns) if self.otherwise else values)


@dataclass(frozen=True)
class Mean:
    """The `composite` of several fields."""

    fields: Sequence[Field]
    positive: bool = False
    weights: Sequence[float] = ()

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        return composite((field.read(rows, columns) for field in self.fields), self.positive, self.weights)


@dataclass(frozen=True)
class Filled:
    """A field with one number wherever it has none."""

    field: Field
    number: float

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        values = self.field.read(rows, columns)
        return np.where(np.isnan(values), self.number, values)


@dataclass(frozen=True)
class Converted:
    field: Field
    convert: Callable[[np.ndarray], np.ndarray]

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        return self.convert(self.field.read(rows, columns))


def composite(maps: Iterable[np.ndarray], positive: bool, weights: Sequence[float] = ()) -> np.ndarray:
    """The mean of the values that each cell has in several maps, which are held one at a time.

    With `positive`, it is that of the values above zero. A cell with none keeps its other value, to be counted as such.
    """
    total, count, other = np.zeros(()), np.zeros(()), np.full((), np.nan)
    for values, weight in zip(maps, weights or repeat(1.0), strict=False):
        valid = values > 0 if positive else ~np.isnan(values)
        total, count = total + weight * np.where(valid, values, 0), count + weight * valid
        other = np.fmax(other, values)
    return np.where(count > 0, total / np.where(count > 0, count, 1), other)


def block_means(values: np.ndarray, side: int) -> np.ndarray:
    """The mean of the values that are not NaN in each square of cells."""
    if side == 1:
        return values
    if any(size % side for size in values.shape):
        values = np.pad(values, [(0, -size % side) for size in values.shape], constant_values=np.nan)
    known = ~np.isnan(values)
    total, count = (_block_sums(part, side) for part in (np.where(known, values, 0), known.astype("float32")))
    return total / np.where(count > 0, count, np.nan)


def _block_sums(values: np.ndarray, side: int) -> np.ndarray:
    bands = values.reshape(-1, side, values.shape[1]).sum(axis=1)
    return sum((bands[:, offset::side] for offset in range(1, side)), bands[:, ::side])
