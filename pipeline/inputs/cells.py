"""A job: a scenario's inputs, opened, aligned and cut into blocks. It can be sent to any worker."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from planktide.grids.time.dates import Date, Index, Time, label
from planktide.inputs.blocks import Block, Blocks, block_shape
from planktide.models.declaration.inputs import ByStep, Given, Value
from planktide.models.solvers.problem import Problem
from planktide.result.calibration import BASELINE, CalibrationUse
from planktide.result.fit import FitUse

if TYPE_CHECKING:  # the geographic libraries are slow to import, and a single cell needs none
    from shapely import Geometry, MultiPolygon

    from planktide.grids.raster import Raster
    from planktide.grids.readers.tables.source_loads import Points
    from planktide.grids.space.grid import Grid
    from planktide.grids.space.zones import Zones


@dataclass(frozen=True)
class Sequenced:
    """A forcing or a plan that is the same in every cell."""

    values: np.ndarray  # (steps, starting dates), with 1 for the dates if they share it
    files: tuple[Path, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    is_dated: bool = False


@dataclass(frozen=True)
class LoadHistory:
    """The loads of whole calendar years, along (months, points). A month that has none takes the usual loads."""

    first_year: int
    loads: Mapping[str, np.ndarray]  # in tonnes a year
    observed: np.ndarray  # for each month
    flow: np.ndarray | None  # in the table's unit; NaN where it has none


@dataclass(frozen=True)
class Targets:
    """Each array has a value for every zone or, in a run with no zones, for the whole sea."""

    zones: tuple[str, ...]
    amounts: np.ndarray  # infinite where there is no target
    are_shares: np.ndarray  # of today's level
    are_named: np.ndarray  # the target was given for this zone, and not for all
    months: tuple[int, ...]  # of the season, if there is one
    budget: float | str | None


@dataclass(frozen=True)
class Coupling:
    """What joins the cells of a run with transport."""

    diffusivity: float
    currents: tuple[tuple[Raster, Raster], ...] = ()  # eastward and northward, for each step; a field for each start
    points: Points | None = None
    load_times: tuple[list[list[int]], ...] = ()  # of dated loads: for each start and step, the positions to average
    reach_km: float = 0.0  # of a source that is moved to the sea
    sea_cells: float = 1  # roughly
    at_once: int = 1  # how many such seas the memory holds
    fine: Job | None = None  # with --coarsen, the same job on the input's own grid
    averaged: frozenset[str] = frozenset()  # the inputs that are read from that, and averaged over each cell's water
    history: LoadHistory | None = None  # in a year that repeats


@dataclass(frozen=True)
class Job:
    """The cells' dimensions are the swept inputs, then time if there are several dates, then the grid's."""

    problem: Problem
    numbers: Mapping[str, float]  # each of the model's inputs that was given is in one of these five
    sweeps: Mapping[str, np.ndarray]
    rasters: Mapping[str, Raster] = field(default_factory=dict)
    forcings: Mapping[str, tuple[Raster, ...]] = field(default_factory=dict)  # a raster for each step
    sequences: Mapping[str, Sequenced] = field(default_factory=dict)
    planned: tuple[str, ...] = ()  # the controls that the user's own plan gives; they are among the inputs above
    members: Mapping[str, np.ndarray] = field(default_factory=dict)  # each varied input's value in each member
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # from which those are drawn
    calibration: CalibrationUse | None = None
    fit: FitUse | None = None  # to counts, whose values are among the numbers and the members
    follows_counts: bool = False  # it starts at a count: the first in a fit, and the last in a run from one
    first_date: Date | None = None  # that count's, if it has one
    varying: frozenset[str] = frozenset()  # the model's inputs that are given by other means than a number
    unfilled: Mapping[str, Raster] = field(default_factory=dict)  # the layers that are filled, as they were before
    files: tuple[Path, ...] = ()  # all that the result depends on
    grid: Grid | None = None
    times: tuple[Time, ...] = ()
    zones: Zones | None = None
    zone_shapes: tuple[MultiPolygon, ...] = ()  # in the grid's coordinates
    boundary: Geometry | None = None  # outside which nothing is solved
    warnings: tuple[str, ...] = ()  # about the scenario itself
    coupling: Coupling | None = None
    targets: Targets | None = None
    observed_years: tuple[int, ...] = ()  # those whose chlorophyll gives the usual level of a year that repeats

    @property
    def is_bay(self) -> bool:
        """Whether sources feed a single cell, which has no map."""
        return self.coupling is not None and self.grid is None

    @property
    def ranges_gain(self) -> bool:
        """Whether members are replayed for the plan's gain. Those of a plan for targets are judged by their levels."""
        return bool(self.members) and self.targets is None

    @property
    def observed(self) -> str:
        """The name of the input that the scenario's own raster files supply."""
        return self.problem.model.traits.observed.name

    @property
    def input_numbers(self) -> dict[str, float]:
        """`numbers` without any of a plan."""
        return {name: value for name, value in self.numbers.items() if name not in self.planned}

    @property
    def rasters_read(self) -> dict[str, Raster]:
        """Each raster that is read, for what it says of its files. One step's stands for a forcing."""
        read = {**self.rasters, **{name: by_step[0] for name, by_step in self.forcings.items()}}
        if self.coupling and self.coupling.currents:
            read |= zip(("eastward current", "northward current"), self.coupling.currents[0], strict=True)
        return read

    @property
    def starts(self) -> tuple[Time | None, ...]:
        """Each date's start, for matching a forcing to. It is None where no raster's date can say when that is."""
        if self.problem.model.repeats:
            return (Index.of_month(0, 1),)
        if self.times:
            return self.times
        return (Index(0),) if self.observed in self.rasters else (self.first_date,)

    @property
    def notes_on_tables(self) -> list[str]:
        """How the tables were read."""
        notes = [f"{name}: {note}" for name, sequence in self.sequences.items() for note in sequence.notes]
        return notes + list(self.coupling.points.notes if self.coupling and self.coupling.points else ())

    @property
    def member_count(self) -> int:
        return max(map(len, self.members.values()), default=0)

    @property
    def fills_start(self) -> bool:
        """Whether a cell with no observation starts from the calibrated baseline."""
        return BASELINE in self.calibrated and not self.is_bay

    @property
    def calibrated(self) -> list[str]:
        """The inputs that a calibration supplies."""
        return self.calibration["inputs"] if self.calibration else []

    def unit_of(self, name: str) -> str:
        """That of an input, or of a control."""
        model = self.problem.model
        return model.control_labels[name][0] if name in model.controls else model.rule(name).unit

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
        """A small source changes a cell by less than single precision could hold."""
        return "float32" if self.grid and not (self.problem.model.source or self.targets) else "float64"

    @cached_property
    def blocks(self) -> Blocks:
        """What is read and solved at once. A sea is a whole map."""
        return Blocks(self.shape, (*[1] * len(self.maps), *self.shape[-2:])) if self.coupling else self.chunks

    @cached_property
    def chunks(self) -> Blocks:
        """What is stored at once. A block is one chunk, or several."""
        if self.coupling:
            return Blocks(self.shape, (*[1] * len(self.maps), *block_shape(self.problem, self.shape[-2:])))
        by_step = len(self.forcings) + len(self.problem.model.controls) * bool(self.members)
        return Blocks(self.shape, block_shape(self.problem, self.shape, by_step, self.member_count))

    @cached_property
    def kept(self) -> dict[Block, Any]:
        """Room for the blocks that are slow to open, while a budget's search comes back to them."""
        return {}

    def label(self, block: Block) -> str:
        """The swept values and the date of a block's first map."""
        first = [part.start for part in self.map_window(block)]
        parts = [f"{name} = {values[i]:.4g}" for (name, values), i in zip(self.sweeps.items(), first, strict=False)]
        return ", ".join([*parts, label(self.times[first[-1]])] if len(self.times) > 1 else parts)

    def map_window(self, block: Block) -> tuple[slice, ...]:
        """The maps that a block has cells of."""
        return self.blocks.window(block)[: len(self.maps)]

    def grid_of(self, block: Block) -> Grid | None:
        return self.grid.window(*self.blocks.window(block)[-2:]) if self.grid else None

    def read(self, block: Block) -> tuple[dict[str, Value | ByStep], np.ndarray]:
        """The block's inputs, which broadcast to its shape, and the area in km2 that each cell counts for."""
        window = self.blocks.window(block)
        given: dict[str, Value | ByStep] = dict(self.numbers)
        for position, (name, values) in enumerate(self.sweeps.items()):
            later_dims = len(window) - position - 1
            given[name] = values[window[position]].reshape(-1, *[1] * later_dims)
        for name, sequence in self.sequences.items():
            by_date = sequence.values.shape[1] > 1
            given[name] = ByStep(sequence.values[:, window[-3], None, None] if by_date else sequence.values[:, 0])
        grid = self.grid_of(block)
        if grid is None:
            return given, np.ones(self.blocks.shape_of(block))

        area = grid.areas() * self.share_inside(grid)
        for name, raster in self.rasters.items():
            given[name] = self.read_raster(raster, block, area)
        for name, by_step in self.forcings.items():
            distinct = {id(raster): raster for raster in by_step}  # a climatology comes round again
            read = {key: self.read_raster(raster, block, area) for key, raster in distinct.items()}
            given[name] = forced = ByStep(np.stack([read[id(raster)] for raster in by_step]))
            if name == BASELINE and self.fills_start:
                observed = np.asarray(given[self.observed])
                given[self.observed] = np.where(observed > 0, observed, forced.values[0])
        return given, area

    def observations(self, block: Block, given: Given, area: np.ndarray) -> np.ndarray:
        """The observed input as its files have it, before any cell is started from the baseline."""
        if self.fills_start:
            return self.read_raster(self.rasters[self.observed], block, area)
        return np.asarray(given.get(self.observed, np.nan))

    def read_raster(self, raster: Raster, block: Block, area: np.ndarray) -> np.ndarray:
        """A raster's values in a block, and NaN where a cell has no `area`."""
        window = self.blocks.window(block)
        fields = raster.fields[window[-3]] if len(raster.fields) > 1 else raster.fields
        maps = [field.read(*window[-2:]) if area.any() else area for field in fields]
        return np.where(area > 0, np.stack(maps) if len(raster.fields) > 1 else maps[0], np.nan)

    def share_inside(self, grid: Grid) -> Value:
        """How much of each cell lies within the boundary."""
        if self.boundary is None:
            return 1.0
        from planktide.grids.space.zones import coverage

        share = np.zeros(grid.shape)
        for _, cells, shares in coverage([self.boundary], grid):
            share.flat[cells] = shares
        return share
