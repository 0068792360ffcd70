"""A job: a scenario's inputs opened, aligned and cut into blocks. It can be sent to any worker."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from planktide.blocks import block_shape
from planktide.errors import RunError
from planktide.models.inputs import CHLOROPHYLL, resolve
from planktide.models.registry import split_reference
from planktide.models.solvers.problem import Problem
from planktide.scenario import Scenario

if TYPE_CHECKING:  # the geographic libraries are slow to import, and a single cell needs none
    from planktide.grids.grid import Grid
    from planktide.grids.raster import Raster
    from planktide.grids.zones import Zones

Block = tuple[int, ...]


@dataclass(frozen=True)
class Job:
    """The cells' dimensions are the swept inputs, then time if there are several dates, then the grid's."""

    problem: Problem
    numbers: Mapping[str, float]
    sweeps: Mapping[str, np.ndarray]
    files: tuple[Path, ...] = ()
    rasters: Mapping[str, Raster] = field(default_factory=dict)
    grid: Grid | None = None
    times: tuple[Any, ...] = ()
    zones: Zones | None = None
    zone_shapes: tuple[Any, ...] = ()  # in the grid's coordinates
    boundary: Any = None  # outside which nothing is solved

    @property
    def sizes(self) -> dict[str, int]:
        sizes = {name: len(values) for name, values in self.sweeps.items()}
        sizes |= {"time": len(self.times)} if len(self.times) > 1 else {}
        return sizes | (dict(zip(self.grid.dims, self.grid.shape, strict=True)) if self.grid else {})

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
    def block_shape(self) -> tuple[int, ...]:
        return block_shape(self.problem, self.shape)

    @property
    def block_counts(self) -> list[int]:
        return [math.ceil(size / side) for size, side in zip(self.shape, self.block_shape, strict=True)]

    def blocks(self) -> list[Block]:
        return list(product(*map(range, self.block_counts)))

    def window(self, block: Block) -> tuple[slice, ...]:
        return tuple(
            slice(i * n, min(i * n + n, size)) for i, n, size in zip(block, self.block_shape, self.shape, strict=True)
        )

    def map_window(self, block: Block) -> tuple[slice, ...]:
        return self.window(block)[: len(self.maps)]

    def grid_of(self, block: Block) -> Grid | None:
        return self.grid.window(*self.window(block)[-2:]) if self.grid else None

    def read(self, block: Block) -> tuple[dict[str, Any], np.ndarray]:
        """The block's inputs, which broadcast to its shape, and the area that each cell counts for."""
        window, given = self.window(block), dict[str, Any](self.numbers)
        for position, (name, values) in enumerate(self.sweeps.items()):
            given[name] = values[window[position]].reshape(-1, *[1] * (len(window) - position - 1))
        grid = self.grid_of(block)
        if grid is None:
            return given, np.ones([part.stop - part.start for part in window])
        area = grid.areas() * self._inside(grid)
        for name, raster in self.rasters.items():
            several = len(raster.fields) > 1
            fields = raster.fields[window[-3]] if several else raster.fields
            maps = [field.read(*window[-2:]) if area.any() else area for field in fields]
            given[name] = np.where(area > 0, np.stack(maps) if several else maps[0], np.nan)
        return given, area

    def _inside(self, grid: Grid) -> np.ndarray | float:
        if self.boundary is None:
            return 1.0
        from planktide.grids.zones import coverage

        share = np.zeros(grid.shape)
        for _, cells, shares in coverage([self.boundary], grid):
            share.flat[cells] = shares
        return share


def plan(scenario: Scenario) -> Job:
    """Check all that can be checked without reading cells."""
    model = scenario.find_model()
    problem = Problem(model, scenario.steps or model.steps, scenario.method, scenario.starts, scenario.save)
    numbers = {name: value for name, value in scenario.set.items() if not isinstance(value, str)}
    layers = {name: value for name, value in scenario.set.items() if isinstance(value, str)}
    sweeps = {name: np.linspace(*span) for name, span in scenario.sweep.items()}
    mapped = [*layers, *[CHLOROPHYLL] * bool(scenario.input)]
    resolve(model, numbers, unknown=[*mapped, *sweeps])
    for name, values in sweeps.items():
        resolve(model, {**numbers, name: values}, unknown={*mapped, *sweeps} - {name})
    if CHLOROPHYLL in {*numbers, *sweeps} - set(model.inputs):
        raise RunError(f"Model '{model.name}' does not use chlorophyll. Set one of its own inputs.")
    source = split_reference(scenario.model)[0] if isinstance(scenario.model, str) else ""
    job = Job(problem, numbers, sweeps, files=(Path(source),) if source else ())
    _check_options(scenario, bool(mapped))
    if not mapped:
        return job
    from planktide.geography import locate

    return locate(job, scenario, layers)


def _check_options(scenario: Scenario, mapped: bool) -> None:
    """An option that could have no effect is a mistake, not something to pass over."""
    needs = [
        (mapped, "a raster", ("bbox", "region", "time", "zones", "budget")),
        (scenario.input, "a chlorophyll file", ("variable", "composite", "depth", "flags", "units")),
        (scenario.zones, "--zones", ("zone_field", "zone", "only_zones")),
    ]
    for present, what, options in needs:
        for option in () if present else options:
            value = getattr(scenario, option)
            if value is not None and value is not False and value not in ((), []):
                raise RunError(
                    f"--{option.replace('_', '-')} needs {what}, and this run has none. Add one, or drop the option."
                )
    if scenario.format == "geotiff" and not mapped:
        raise RunError("--format geotiff needs a raster, and this run has none. Use netcdf or zarr.")
