"""A region: the cells of one block, as domains to solve, and the way from their solutions to a result's arrays.

`CellRegion` has independent cells. A `WaterRegion`, in `sea/region.py`, has a water body: a bay or a connected sea.
Nothing that follows, from budgets to storing, asks which it has.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from planktide.models.compiler.lanes import LANES
from planktide.models.compiler.tables import table
from planktide.models.controls import Sites
from planktide.models.declaration.inputs import ByStep, Given, Value, Values, has_data, of_cells, resolve
from planktide.models.solvers.cells import Cells
from planktide.models.solvers.domain import Domain
from planktide.models.solvers.problem import Problem, Status
from planktide.models.solvers.search import CONTROLS, Solution, search, spend_remainder
from planktide.result.description import BudgetSpending
from planktide.result.sea import SeaDescription
from planktide.result.sources import SourceArrays
from planktide.result.tables import columns
from planktide.result.totals import Sums, ZoneCells
from planktide.result.variables import RUNS, Variable, control_name, of_run, solved_variables

# Cells times steps in one call of a kernel. Measured: with fewer, the Python between calls shows, and threads
# wait for the interpreter; more gains nothing.
TILE_STEPS = 262_144

Arrays = dict[str, np.ndarray]
Schedules = Sequence[np.ndarray]  # a schedule for each kind of a region's `sites`


AnyDomain = TypeVar("AnyDomain", bound=Domain)


class BudgetTerms(NamedTuple):
    """How a budget bears on a solve. Each broadcasts to the block's shape."""

    price: Value = 0.0  # the solver weighs cost 1 + price times, while the results keep the true weights
    left_out: np.ndarray | None = None  # cells that are marked as not converged
    remainder: Value | None = None  # of the cell's map, for the problem whose cost jumps; infinite where none does
    lower_price: Value = 0.0  # beyond that jump, where the map spends too much


NO_BUDGET = BudgetTerms()


class SolvedCells(NamedTuple):
    """Some of a region's packed cells."""

    cells: slice
    solution: Solution  # with one problem for each cell
    further: Arrays  # variables that the solution does not hold
    schedules: Schedules
    # Of a water body, whose cells all come at once
    sources: SourceArrays | None = None
    sea: SeaDescription | None = None
    own_prices: Sequence[tuple[int, float]] = ()  # of packed cells that took a budget's remainder


@dataclass
class Solved:
    """What solving a region gives. Without its `values` and its `plan`, it is a block's report."""

    values: Arrays = field(default_factory=dict)  # the problem's `solved_variables`, in the block's shape
    plan: Schedules = ()  # the controls in full precision, if they were asked for; NaN where there is no result
    sources: SourceArrays = field(default_factory=dict)
    sea: SeaDescription | None = None
    table: columns.Arrays = field(default_factory=dict)  # of a load allocation, or of a single cell's risk
    budget: list[BudgetSpending] = field(default_factory=list)  # if the region has met its own
    members: Sums | None = None  # the totals of an ensemble
    warnings: list[str] = field(default_factory=list)
    own_prices: list[tuple[int, float]] = field(default_factory=list)  # of packed cells that took a remainder
    seconds: dict[str, float] = field(default_factory=dict)  # spent on each stage

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> Solved:
        """The reverse of `dataclasses.asdict` for a report, after a trip through JSON."""
        sources = {key: np.array(values) for key, values in saved["sources"].items()}
        members = saved["members"] and Sums.from_json(saved["members"])
        return cls(**{**saved, "sources": sources, "members": members})


class Region(ABC):
    """Its cells are *packed*: those that take part stand side by side, along the last dimension of an array."""

    problem: Problem
    shape: tuple[int, ...]  # of the block
    observations: Value = np.nan  # the observed input as its files have it, in a region that was read from files

    @property
    @abstractmethod
    def width(self) -> int:
        """The number of packed cells."""

    @abstractmethod
    def pack(self, values: np.ndarray) -> np.ndarray:
        """From the block's shape, after any steps."""

    @abstractmethod
    def unpack(self, packed: np.ndarray, empty: float) -> np.ndarray:
        """The reverse of `pack`, with `empty` in the cells that have no data."""

    @property
    @abstractmethod
    def sites(self) -> Sequence[Sites]:
        """Where controls are chosen: in the packed cells, and then at any sources."""

    @property
    @abstractmethod
    def homes(self) -> Sequence[np.ndarray | slice]:
        """For each kind of `sites`, the packed cell that each lies in."""

    @abstractmethod
    def given_plan(self) -> Schedules:
        """The one among the inputs. It is refused if it crosses a bound."""

    @abstractmethod
    def varied(self, own: Mapping[str, float]) -> Region:
        """With an ensemble member's `own` values of some inputs, and with no floors."""

    @abstractmethod
    def solutions(
        self, problem: Problem, plan: Schedules | None, budget: BudgetTerms, tables: Arrays, in_detail: bool
    ) -> Iterator[SolvedCells]:
        """Of all its cells in turn. They may be written into the `tables`."""

    @abstractmethod
    def for_each_problem(self, money: Value, tile: slice) -> np.ndarray:
        """An amount for a whole map, in the unit of the costs of a domain's problems."""

    def _searched(
        self,
        problem: Problem,
        domains: Callable[[Value], Iterator[tuple[slice, AnyDomain]]],
        held: Callable[[slice, AnyDomain], np.ndarray | None],
        budget: BudgetTerms,
        tables: Arrays,
    ) -> Iterator[tuple[slice, AnyDomain, Solution, list[tuple[int, float]]]]:
        """The solution of each of the `domains` at a shadow price, under any schedule that is `held` in it.

        Each comes with the shadow prices of any packed cells that took the budget's remainder.
        """
        cheaper, unpriced = domains(budget.lower_price), domains(0.0)
        for tile, domain in domains(budget.price):
            room = {run: whole[:, tile] for run, whole in tables.items()}
            solution, own_prices = search(problem, domain, held(tile, domain), room), []
            if budget.remainder is not None:
                money = self.for_each_problem(budget.remainder, tile)
                solution, prices = spend_remainder(problem, solution, next(cheaper)[1], next(unpriced)[1], money)
                own_prices = [(tile.start + position, own) for position, own in prices.items()]
            if budget.left_out is not None:
                status = solution.controlled.status
                is_left_out = self.pack(budget.left_out)[tile].reshape(len(domain), -1).any(axis=1)
                status[is_left_out & (status == Status.CONVERGED)] = Status.NOT_CONVERGED
            yield tile, domain, solution, own_prices

    @property
    def areas(self) -> np.ndarray:
        """The km2 that each cell counts for, in the block's shape, and NaN where it has no data."""
        return self.unpack(np.array(self.sites[0].sizes), np.nan)

    def covered_at_sources(self, zone: ZoneCells) -> np.ndarray:
        """The km2 of each source's cell that lie in a zone."""
        return self.pack(np.bincount(zone.cells, zone.areas, math.prod(self.shape)).reshape(self.shape))[self.homes[-1]]

    def in_cells(self, home: np.ndarray | slice, by_site: np.ndarray) -> np.ndarray:
        """For one of the `homes`, the sum of what the sites of each cell have, in the block's shape."""
        packed = np.bincount(np.arange(self.width)[home], by_site, self.width)
        return self.unpack(packed.astype(float), np.nan)


class CellRegion(Region):
    """`given` holds the inputs, which broadcast to the block's shape, and `area` the km2 that each cell counts for."""

    def __init__(self, problem: Problem, given: Given, area: Value = 1.0, present: np.ndarray | None = None) -> None:
        self.problem, self.given, self._area = problem, given, area
        self.present = has_data(problem.model, given) if present is None else present
        self.shape, self.index = self.present.shape, np.flatnonzero(self.present)

    @property
    def width(self) -> int:
        return len(self.index)

    def pack(self, values: np.ndarray) -> np.ndarray:
        flat = values.reshape(*values.shape[: values.ndim - len(self.shape)], -1)
        return flat if self.width == flat.shape[-1] else flat.take(self.index, axis=-1)

    def unpack(self, packed: np.ndarray, empty: float) -> np.ndarray:
        steps, size = packed.shape[:-1], math.prod(self.shape)
        if self.width == size:
            return packed.reshape(steps + self.shape)
        whole = np.full((*steps, size), empty, packed.dtype)
        for row in np.ndindex(steps):  # NumPy is twice as quick with one dimension
            whole[row][self.index] = packed[row]
        return whole.reshape(steps + self.shape)

    def _picked(self, value: Value | ByStep) -> Value:
        """An input by packed cell, after any steps. A number stays a number, unless there is no cell."""
        array, steps = (value.values, value.values.shape[:1]) if isinstance(value, ByStep) else (np.asarray(value), ())
        own_shape = array.shape[len(steps) :]
        if self.width and math.prod(own_shape) == 1 and (steps or not own_shape):
            return array.reshape(-1, 1).astype(float) if steps else float(array)
        aligned = array.reshape(steps + (1,) * (len(self.shape) - len(own_shape)) + own_shape)
        return np.asarray(self.pack(np.broadcast_to(aligned, steps + self.shape)), float)

    @cached_property
    def values(self) -> Values:
        """Every input of the model, checked."""
        model = self.problem.model
        picked = {name: self._picked(value) for name, value in self.given.items() if name not in model.controls}
        return resolve(model, picked, steps=self.problem.steps)

    @cached_property
    def sites(self) -> Sequence[Sites]:
        sizes = np.broadcast_to(self._picked(self._area), self.width)
        return [Sites.in_cells(self.problem.model, self.values, sizes, self.problem.steps)]

    @property
    def homes(self) -> Sequence[slice]:
        return [slice(None)]

    def given_plan(self) -> Schedules:
        controls = self.problem.model.controls
        return [
            self.sites[0].planned({name: self._picked(self.given[name]) for name in controls if name in self.given})
        ]

    def varied(self, own: Mapping[str, float]) -> CellRegion:
        given = {name: value for name, value in self.given.items() if name not in self.problem.model.floors}
        return CellRegion(self.problem, {**given, **own}, self._area, self.present)

    def _domains(self, price: Value) -> Iterator[tuple[slice, Cells]]:
        """Cost counts 1 + `price` times."""
        cells, steps, weight = None, self.problem.steps, 1 + self._picked(price)
        for tile in _tiles(self.width, steps):
            part = {name: of_cells(value, tile) for name, value in self.values.items()}
            cells = Cells.of(self.problem.model, part, tile.stop - tile.start, steps, of_cells(weight, tile), cells)
            yield tile, cells

    def solutions(
        self, problem: Problem, plan: Schedules | None, budget: BudgetTerms, tables: Arrays, in_detail: bool
    ) -> Iterator[SolvedCells]:
        def held(tile: slice, cells: Cells) -> np.ndarray | None:
            return None if plan is None else cells.schedule(of_cells(plan[0], tile))

        for tile, cells, solution, own_prices in self._searched(problem, self._domains, held, budget, tables):
            schedule = solution.optimum.controls.reshape(cells.steps, -1, len(cells))
            yield SolvedCells(tile, solution, {}, [schedule], own_prices=own_prices)

    def for_each_problem(self, money: Value, tile: slice) -> np.ndarray:
        """Their costs are for each km2."""
        return of_cells(self._picked(money), tile) / self.sites[0].sizes[tile]


def solve_region(
    problem: Problem,
    region: Region,
    plan: Schedules | None = None,
    *,
    budget: BudgetTerms = NO_BUDGET,
    dtype: str = "float64",
    with_plan: bool = False,
    in_detail: bool = False,
) -> Solved:
    """Find the best controls or, with a `plan`, see what that gives. The `problem` says what is kept.

    Only a result that is solved `in_detail` describes its sea and sources.
    """
    variables, solved = solved_variables(problem), Solved()
    packed, tables = _allocate(problem, variables, region.width, dtype)
    if with_plan and region.width:
        solved.plan = [np.empty(sites.shape) for sites in region.sites]
    parts = region.solutions(problem, plan, budget, tables, in_detail)
    for tile, solution, taken, schedules, sources, sea, own_prices in parts:
        solved.sources, solved.sea = sources or {}, sea
        solved.own_prices += own_prices
        for whole, schedule, home in zip(solved.plan, schedules, region.homes, strict=False):
            has_failed = solution.controlled.status[home] != Status.CONVERGED
            whole[..., tile if isinstance(home, slice) else slice(None)] = np.where(has_failed, np.nan, schedule)
        # All are taken before any is stored, since the solution's states may be the very memory of the result's.
        taken |= {name: variable.take(solution) for name, variable in variables.items() if variable.take}
        for name, variable in variables.items():
            packed[name][..., tile] = taken.pop(name, variable.empty)
        del solution  # a sea's is large
    solved.values = {name: region.unpack(packed.pop(name), variable.empty) for name, variable in variables.items()}
    return solved


def _tiles(count: int, steps: int) -> list[slice]:
    """Stretches of cells to solve in one call. All but the last are whole batches of lanes."""
    width = max(TILE_STEPS // steps // LANES, 1) * LANES
    return [slice(start, min(start + width, count)) for start in range(0, count, width)]


def _allocate(problem: Problem, variables: dict[str, Variable], width: int, dtype: str) -> tuple[Arrays, Arrays]:
    """Empty arrays for the variables, and tables that the kernels can write directly: see `search`.

    There are such tables only where the result keeps every step in float64. Its variables are then views of them.
    """
    model, tables = problem.model, {}
    packed: Arrays = {}
    flat = [name for name, variable in variables.items() if not variable.dimension and not variable.dtype]
    # The system maps one large array far more quickly than several small ones.
    if problem.save == "all" and dtype == "float64":
        names = {run: [of_run(state, run) for state in model.states] for run in RUNS}
        names[CONTROLS] = [control_name(control, variables) for control in model.cell_controls]
        heights = [(problem.steps + (key != CONTROLS)) * len(own) for key, own in names.items()]
        *parts, flat_rows = np.split(table(sum(heights) + len(flat), width), np.cumsum(heights))
        tables = dict(zip(names, parts, strict=True))
        for key, own in names.items():
            packed |= {name: tables[key][position :: len(own)] for position, name in enumerate(own)}
    else:
        flat_rows = np.empty((len(flat), width), dtype)
    packed |= dict(zip(flat, flat_rows, strict=True))
    rest = {name: variable for name, variable in variables.items() if name not in packed}
    return packed | {name: np.empty(v.shape(problem, (width,)), v.dtype or dtype) for name, v in rest.items()}, tables
