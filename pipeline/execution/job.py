"""A job: a scenario's inputs, opened, aligned and cut into blocks. It can be sent to any worker."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from planktide.execution.blocks import Block, Blocks, block_shape
from planktide.models.inputs import Value
from planktide.models.solvers.problem import Problem

if TYPE_CHECKING:  # the geographic libraries are slow to import, and a single cell needs none
    from shapely import Geometry, MultiPolygon

    from planktide.grids.dates import Time
    from planktide.grids.grid import Grid
    from planktide.grids.raster import Raster
    from planktide.grids.zones import Zones


@dataclass(frozen=True)
class Job:
    """The cells' dimensions are the swept inputs, then time if there are several dates, then the grid's."""

    problem: Problem
    numbers: Mapping[str, float]  # each of the model's inputs that was given is in one of these three
    sweeps: Mapping[str, np.ndarray]
    rasters: Mapping[str, Raster] = field(default_factory=dict)
    unfilled: Mapping[str, Raster] = field(default_factory=dict)  # the layers that are filled, as they were before
    files: tuple[Path, ...] = ()  # all that the result depends on
    grid: Grid | None = None
    times: tuple[Time, ...] = ()
    zones: Zones | None = None
    zone_shapes: tuple[MultiPolygon, ...] = ()  # in the grid's coordinates
    boundary: Geometry | None = None  # outside which nothing is solved
    warnings: tuple[str, ...] = ()  # about the scenario itself

    @property
    def observed(self) -> str:
        """The name of the input that the scenario's own raster files supply."""
        return self.problem.model.traits.observed.name

    def sweep_dim(self, name: str) -> str:
        """The dimension of a swept input. It has the input's name, unless the grid has taken that."""
        return f"{name}_swept" if self.grid and name in self.grid.dims else name

    @property
    def sizes(self) -> dict[str, int]:
        sizes = {self.sweep_dim(name): len(values) for name, values in self.sweeps.items()}
        if len(self.times) > 1:
            sizes["time"] = len(self.times)
        if self.grid:
            sizes |= zip(self.grid.dims, self.grid.shape, strict=True)
        return sizes

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())

    @property
    def maps(self) -> tuple[int, ...]:
        """The shape of the dimensions ahead of the grid's. Totals and budgets are for each map."""
        return self.shape[:-2] if self.grid else ()

    @property
    def dtype(self) -> str:
        return "float32" if self.grid else "float64"

    @cached_property
    def blocks(self) -> Blocks:
        return Blocks(self.shape, block_shape(self.problem, self.shape))

    def map_window(self, block: Block) -> tuple[slice, ...]:
        """The maps that a block has cells of."""
        return self.blocks.window(block)[: len(self.maps)]

    def grid_of(self, block: Block) -> Grid | None:
        return self.grid.window(*self.blocks.window(block)[-2:]) if self.grid else None

    def read(self, block: Block) -> tuple[dict[str, Value], np.ndarray]:
        """The block's inputs, which broadcast to its shape, and the area in km2 that each cell counts for."""
        window = self.blocks.window(block)
        given: dict[str, Value] = dict(self.numbers)
        for position, (name, values) in enumerate(self.sweeps.items()):
            later_dims = len(window) - position - 1
            given[name] = values[window[position]].reshape(-1, *[1] * later_dims)
        grid = self.grid_of(block)
        if grid is None:
            return given, np.ones(self.blocks.shape_of(block))

        area = grid.areas() * self._share_inside(grid)
        for name, raster in self.rasters.items():
            given[name] = self.read_raster(raster, block, area)
        return given, area

    def read_raster(self, raster: Raster, block: Block, area: np.ndarray) -> np.ndarray:
        """A raster's values in a block, and NaN where a cell has no `area`."""
        window = self.blocks.window(block)
        fields = raster.fields[window[-3]] if len(raster.fields) > 1 else raster.fields
        maps = [field.read(*window[-2:]) if area.any() else area for field in fields]
        return np.where(area > 0, np.stack(maps) if len(raster.fields) > 1 else maps[0], np.nan)

    def _share_inside(self, grid: Grid) -> Value:
        """How much of each cell lies within the boundary."""
        if self.boundary is None:
            return 1.0
        from planktide.grids.zones import coverage

        share = np.zeros(grid.shape)
        for _, cells, shares in coverage([self.boundary], grid):
            share.flat[cells] = shares
        return share
