"""A result's maps at the resolution of a picture, read block by block."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import xarray as xr

from planktide.grids.fields import block_means
from planktide.grids.space.grid import BLOCK, Grid
from planktide.result.overview import picture_factor
from planktide.result.reader import Map, Result
from planktide.result.variables import STATUS, UNCONTROLLED_STATUS, of_run


@dataclass(frozen=True)
class Marks:
    """The pixels that are painted in a colour of their own."""

    failed: np.ndarray
    rescued: np.ndarray  # where the run without control has no result


class Coarsening:
    """The pixels of a picture of a grid. Each is the mean of the cells in it that have a value."""

    def __init__(self, source: Grid) -> None:
        self.source = source
        self.factor = picture_factor(source.shape)
        self.grid = source.coarsened(self.factor)

    def coarse(self, array: xr.DataArray, prepare: Callable[[np.ndarray], np.ndarray] = np.asarray) -> np.ndarray:
        """Read an array window by window, turn each into one map with `prepare`, and average that down."""
        picture = np.empty(self.grid.shape, "float32")
        for rows, columns in self.source.windows(max(BLOCK, self.factor)):
            part = block_means(prepare(array.variable[..., rows, columns].values), self.factor)
            row, column = rows.start // self.factor, columns.start // self.factor
            picture[row : row + part.shape[0], column : column + part.shape[1]] = part
        return picture


class Pictures(Coarsening):
    """A result's maps. A pixel with any failed cell counts as failed."""

    def __init__(self, result: Result, source: Grid) -> None:
        super().__init__(source)
        self.result = result
        self.of = lru_cache(40)(self._read)  # a variable's picture, by name, map and step

    def _read(self, name: str, position: Map, step: int | None = None) -> np.ndarray:
        """That of a schedule is its mean."""
        pictures = self.result.overview(position).pictures
        if name in pictures and step in (None, self.result.steps[-1]) and name not in (STATUS, UNCONTROLLED_STATUS):
            return pictures[name]
        array = self.result.at(position)[name]
        return self.coarse(array if step is None else array.sel(step=step), lambda values: values.astype(float))

    def total(self, states: Sequence[str], run: str, position: Map, step: int) -> np.ndarray:
        return np.sum([self.of(of_run(state, run), position, step) for state in states], axis=0)

    def sampled(self, position: Map) -> xr.Dataset:
        """One cell of each pixel, for classes, which have no mean."""
        return self.result.at(position).isel(dict.fromkeys(self.source.dims, slice(None, None, self.factor)))

    def marks(self, *positions: Map) -> Marks:
        """What is marked in any of these maps."""
        maps = [self.result.overview(position).pictures for position in positions]
        failed = np.array([own[STATUS] > 0 for own in maps])
        rescued = np.array([own[UNCONTROLLED_STATUS] > 0 for own in maps]) & ~failed
        return Marks(np.asarray(failed.any(axis=0)), np.asarray(rescued.any(axis=0)))
