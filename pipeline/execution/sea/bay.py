"""A bay as a `Region`: one well-mixed box, or linked segments."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from planktide.errors import RunError
from planktide.execution.regions import Arrays, BudgetTerms, Schedules, SolvedCells
from planktide.execution.sea.description import describe_sources, runs_of
from planktide.execution.sea.region import WaterRegion
from planktide.inputs.sea import BayInputs, NetworkInputs
from planktide.inputs.waters import Bay
from planktide.models.solvers.problem import Problem
from planktide.models.transport.levels import by_step
from planktide.models.transport.sea import run_under
from planktide.result.sea import empty_sea
from planktide.result.totals import ZoneCells


@dataclass
class BayRegion(WaterRegion):
    inputs: BayInputs | NetworkInputs

    @property
    def flat_positions(self) -> np.ndarray:
        return np.arange(self.width)

    def source_warnings(self) -> list[str]:
        return []  # every source enters it

    def pack(self, values: np.ndarray) -> np.ndarray:
        return values if self.shape else values[..., None]

    def unpack(self, packed: np.ndarray, empty: float) -> np.ndarray:
        return packed if self.shape else packed[..., 0]

    def zone_areas(self, zones: Sequence[ZoneCells], count: int) -> sparse.csr_array:
        return sparse.csr_array(np.diag(self.sites[0].sizes))

    def solutions(
        self, problem: Problem, plan: Schedules | None, budget: BudgetTerms, tables: Arrays, in_detail: bool
    ) -> Iterator[SolvedCells]:
        dynamics, solution = self.inputs.periodic, self._periodic_solution(plan)
        cells = self._by_cell(dynamics, solution)
        runs = runs_of(dynamics, solution, in_detail)
        sources = describe_sources(self.inputs, self.inputs.inflows, dynamics, cells.schedules, runs)
        sea = empty_sea(0.0, False) | {"cells": self.width, "warnings": self._plan_warnings()} if in_detail else None
        yield cells._replace(sources=sources, sea=sea)


def read_bay(bay: Bay) -> BayRegion:
    """A bay's volume is not known, so its model must give the same levels in any."""
    (block,), (points,) = bay.blocks.all(), bay.sources
    problem, (given, area) = bay.problem, bay.read(block)
    if bay.segments and bay.entered is not None:
        region = BayRegion(problem, bay.shape, NetworkInputs.of(problem, given, points, bay.segments, bay.entered))
        region.observations = bay.observations(block, given, area)
        return region
    inputs, *others = (BayInputs.of(problem, given, points, km2) for km2 in (1.0, 1e3, 1e-3))
    levels = _levels_today_and_treated(inputs)
    rounding = 1e-9 * np.nan_to_num(abs(levels[0]), posinf=0).max()  # for a level that a reduction takes to zero
    if not all(np.allclose(_levels_today_and_treated(own), levels, 1e-6, rounding, equal_nan=True) for own in others):
        raise RunError(
            f"The level of '{problem.model.name}' depends on the volume that its loads are mixed into, which one "
            "site's series does not give. Run it on a map, or let it read each load only as a share of its usual level."
        )
    region = BayRegion(problem, (), inputs)
    region.observations = bay.observations((), given, area)
    return region


def _levels_today_and_treated(inputs: BayInputs) -> np.ndarray:
    """With no control, and with each near the middle of its range.

    At a round share, a model may just turn, die out or fail, where rounding alone decides its level.
    """
    control_space, dynamics, levels = inputs.control_space, inputs.periodic, []
    idle = np.zeros((dynamics.steps, len(control_space.declared)))
    treated = idle + control_space.lower + (control_space.upper - control_space.lower) / 5**0.5
    for schedule in (idle, treated):
        states = run_under(dynamics, control_space, schedule).states
        levels.append(by_step(dynamics.model.level, dynamics.model, dynamics.values, states))
    return np.array(levels)
