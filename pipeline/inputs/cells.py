"""A model's inputs in independent cells, which are read a block at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import xarray as xr

from planktide.grids.time.dates import Time
from planktide.inputs.blocks import Block, Blocks, Window
from planktide.inputs.parameters import Parameters
from planktide.models.declaration.estimands import BASELINE
from planktide.models.declaration.inputs import ByStep, Given, Value
from planktide.models.solvers.problem import Problem

if TYPE_CHECKING:  # the geographic libraries are slow to import, and a single cell needs none
    from shapely import Geometry

    from planktide.grids.raster import Raster
    from planktide.grids.readers.sources.over_time import Points
    from planktide.grids.space.grid import Grid

Item = TypeVar("Item")
Answer = TypeVar("Answer")


@dataclass(frozen=True)
class CellInputs:
    """Cells with no geography: a single one, a parameter sweep, or the elements of any arrays."""

    parameters: Parameters
    # Inputs, and any given controls, along any of the `dims`. One that changes over the steps has those first.
    arrays: Mapping[str, xr.Variable]
    dims: tuple[str, ...]
    coordinates: Mapping[str, xr.Variable]
    chunks: Blocks  # what is stored at once
    _: KW_ONLY
    # Any rivers and outfalls, with their loads on the steps: one table, or one for each date
    sources: tuple[Points, ...] = ()

    @property
    def problem(self) -> Problem:
        return self.parameters.problem

    @property
    def grid(self) -> Grid | None:
        return None

    @property
    def has_areas(self) -> bool:
        return self.grid is not None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.chunks.shape

    @property
    def maps(self) -> tuple[int, ...]:
        """The shape of the dimensions ahead of a grid's. Totals and budgets are for each map."""
        return self.shape[:-2] if self.grid else ()

    @property
    def blocks(self) -> Blocks:
        """What is read and solved at once."""
        return self.chunks

    @property
    def by_step(self) -> set[str]:
        """The inputs, and any given controls, that change over the steps."""
        return {name for name, array in self.arrays.items() if not set(array.dims) <= set(self.dims)}

    def map_window(self, block: Block) -> Window:
        """The maps that a block has cells of."""
        return self.blocks.window(block)[: len(self.maps)]

    def read(self, block: Block) -> tuple[dict[str, Value | ByStep], np.ndarray]:
        """The block's inputs, which broadcast to its shape, and the area in km2 that each cell counts for."""
        arrays = {name: self.read_array(array, block) for name, array in self.arrays.items()}
        return {**self.parameters.numbers, **arrays}, np.ones(())

    def read_array(self, array: xr.Variable, block: Block) -> Value | ByStep:
        if not array.dims:
            return float(array.values)
        part = array.isel(dict(zip(self.dims, self.blocks.window(block), strict=True)), missing_dims="ignore")
        steps = [dim for dim in array.dims if dim not in self.dims]
        values = part.set_dims((*steps, *self.dims)).values  # a length of 1 where it lacks a dimension
        return ByStep(values) if steps else values

    def observations(self, block: Block, given: Given, area: np.ndarray) -> np.ndarray:
        """The observed input as it was given, from what `read` gave."""
        return np.asarray(given.get(self.parameters.observed, np.nan))


@dataclass(frozen=True)
class Layers:
    """Lazy rasters on one grid, by the input that each supplies. A raster has one field, or one for each date."""

    grid: Grid
    times: tuple[Time, ...] = ()
    rasters: Mapping[str, Raster] = field(default_factory=dict)
    forcings: Mapping[str, tuple[Raster, ...]] = field(default_factory=dict)  # a raster for each step
    unfilled: Mapping[str, Raster] = field(default_factory=dict)  # those that --fill completes, as they were before
    calibrated: frozenset[str] = frozenset()  # those that come from a calibration

    @property
    def each_once(self) -> dict[str, Raster]:
        """For what they say of their files. The first step's raster stands for a forcing."""
        return {**self.rasters, **{name: by_step[0] for name, by_step in self.forcings.items()}}


def read_raster(raster: Raster, window: Window, area: np.ndarray) -> np.ndarray:
    """In a `window` that ends with any dates, the rows and the columns. It is NaN where a cell has no `area`."""
    has_dates = len(raster.fields) > 1
    fields = raster.fields[window[-3]] if has_dates else raster.fields
    maps = [field.read(*window[-2:]) if area.any() else area for field in fields]
    return np.where(area > 0, np.stack(maps) if has_dates else maps[0], np.nan)


@dataclass(frozen=True)
class MapInputs(CellInputs):
    """Cells on a geographic grid. Their dimensions are any swept inputs, then any dates, then the grid's."""

    layers: Layers
    boundary: Geometry | None  # outside which nothing counts

    @property
    def grid(self) -> Grid:
        return self.layers.grid

    @property
    def by_step(self) -> set[str]:
        return super().by_step | set(self.layers.forcings)

    @property
    def rasters_read(self) -> dict[str, Raster]:
        return self.layers.each_once

    @property
    def calibrated_baseline(self) -> str | None:
        """The input that takes a calibration's baseline. A cell with no observation starts from it."""
        name = self.problem.model.calibrated.get(BASELINE)
        return name if name in self.layers.calibrated else None

    def read(self, block: Block) -> tuple[dict[str, Value | ByStep], np.ndarray]:
        given = super().read(block)[0]
        window = self.blocks.window(block)
        observed = self.parameters.observed
        area = self.simulated_area(self.grid.window(*window[-2:]))
        for name, raster in self.layers.rasters.items():
            given[name] = read_raster(raster, window, area)
        for name, by_step in self.layers.forcings.items():
            given[name] = forced = ByStep(np.stack(once_each(lambda own: read_raster(own, window, area), by_step)))
            if name == self.calibrated_baseline:
                seen = np.asarray(given[observed])
                given[observed] = np.where(seen > 0, seen, forced.values[0])
        return given, area

    def observations(self, block: Block, given: Given, area: np.ndarray) -> np.ndarray:
        if self.calibrated_baseline:  # `read` has filled its gaps
            return read_raster(self.layers.rasters[self.parameters.observed], self.blocks.window(block), area)
        return super().observations(block, given, area)

    def simulated_area(self, part: Grid) -> np.ndarray:
        """In km2, for each cell of a `part` of the grid."""
        return part.areas() * self.share_inside(part)

    def share_inside(self, part: Grid) -> Value:
        """How much of each cell lies within the boundary."""
        if self.boundary is None:
            return 1.0
        from planktide.grids.space.zones import coverage

        share = np.zeros(part.shape)
        for _, cells, shares in coverage([self.boundary], part):
            share.flat[cells] = shares
        return share


def once_each(work: Callable[[Item], Answer], by_step: Iterable[Item]) -> tuple[Answer, ...]:
    """Steps that share an object, as those of a climatology do, share the answer for it."""
    answers: dict[int, Answer] = {}
    by_step = list(by_step)
    for item in by_step:
        if id(item) not in answers:
            answers[id(item)] = work(item)
    return tuple(answers[id(item)] for item in by_step)
