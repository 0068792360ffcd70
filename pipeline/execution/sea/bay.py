"""A bay as a `Region`: one well-mixed box, or linked segments."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from planktide.errors import RunError
from planktide.execution.regions import Arrays, BudgetTerms, Schedules, SolvedCells
from planktide.execution.sea.description import describe_sources, runs_of
from planktide.execution.sea.region import WaterRegion
from planktide.inputs.sea import NetworkInputs
from planktide.inputs.waters import Bay
from planktide.models.solvers.problem import Problem
from planktide.models.transport.levels import by_step
from planktide.models.transport.sea import run_under
from planktide.models.water.network import Segments
from planktide.result.sea import empty_sea
from planktide.result.totals import ZoneCells


@dataclass
class BayRegion(WaterRegion):
    inputs: NetworkInputs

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
    (block,), (points,) = bay.blocks.all(), bay.sources
    given, area = bay.read(block)
    inputs = NetworkInputs.of(bay.problem, given, points, bay.segments or Segments.closed_box(1.0), bay.entered)
    if not bay.segments:
        _check_any_volume_serves(inputs)
    region = BayRegion(bay.problem, bay.shape, inputs)
    region.observations = bay.observations(block, given, area)
    return region


def _check_any_volume_serves(inputs: NetworkInputs) -> None:
    """A bay's volume is not known, so its model must give the same levels in any."""
    levels = _levels_today_and_treated(inputs)
    rounding = 1e-9 * np.nan_to_num(abs(levels[0]), posinf=0).max()  # for a level that a reduction takes to zero
    for km2 in (1e3, 1e-3):
        in_another = _levels_today_and_treated(replace(inputs, segments=Segments.closed_box(km2)))
        if not np.allclose(in_another, levels, 1e-6, rounding, equal_nan=True):
            raise RunError(
                f"The level of '{inputs.problem.model.name}' depends on the volume that its loads are mixed into, "
                "which one site's series does not give. Run it on a map, or let it read each load only as a share of "
                "its usual level."
            )


def _levels_today_and_treated(inputs: NetworkInputs) -> np.ndarray:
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
