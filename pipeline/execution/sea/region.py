"""A water body as a `Region`: all that a bay and a connected sea have in common. Its packed cells are the body's."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from planktide.execution.regions import Arrays, Region, Schedules, SolvedCells
from planktide.inputs.sea import WaterInputs
from planktide.inputs.sources import Inflows, in_their_cells
from planktide.models.controls import Sites
from planktide.models.declaration.inputs import Value
from planktide.models.solvers.domain import Optimum, Trajectory
from planktide.models.solvers.problem import Problem, Status
from planktide.models.solvers.search import Run, Solution
from planktide.models.targets.zones import ZoneLevels
from planktide.models.transport.dynamics import ModelInWater
from planktide.models.transport.levels import by_step
from planktide.models.transport.sea import SeaTrajectory, follow
from planktide.result import variables
from planktide.result.totals import ZoneCells


@dataclass
class WaterRegion(Region):
    """All its cells and sources are one problem."""

    problem: Problem
    shape: tuple[int, ...]
    inputs: WaterInputs

    @property
    @abstractmethod
    def flat_positions(self) -> np.ndarray:
        """For each packed cell, its position in the region's shape when that is made flat."""

    @abstractmethod
    def source_warnings(self) -> list[str]:
        """Of the sources that are left out, or whose place is in doubt."""

    @property
    def width(self) -> int:
        return len(self.inputs.areas)

    @property
    def entering(self) -> np.ndarray:
        """The positions among all the sources of those that enter the water. Discharges are of these alone."""
        return self.inputs.entering

    @property
    def sites(self) -> Sequence[Sites]:
        return self.inputs.control_space.kinds

    @property
    def homes(self) -> Sequence[np.ndarray | slice]:
        return slice(None), self.inputs.source_cells

    def varied(self, own: Mapping[str, float]) -> Self:
        return replace(self, inputs=self.inputs.varied(own))

    def for_each_problem(self, money: Value, tile: slice) -> np.ndarray:
        return np.ravel(money)[:1]

    def zone_areas(self, zones: Sequence[ZoneCells], count: int) -> sparse.csr_array:
        """The km2 of each packed cell that count in each of `count` zones or, if there are none, in all the water."""
        counted = self.sites[0].sizes
        if not count:
            return sparse.csr_array(counted[None])
        packed_at = np.full(math.prod(self.shape), -1)
        packed_at[self.flat_positions[self.inputs.wet_cells]] = self.inputs.wet_cells
        rows = np.repeat([zone.zone for zone in zones], [len(zone.cells) for zone in zones]).astype(int)
        cells = packed_at[np.concatenate([np.empty(0, int), *(zone.cells for zone in zones)])]
        areas = np.concatenate([np.empty(0), *(zone.areas for zone in zones)])
        counts = (cells >= 0) & (counted[cells] > 0) & (areas > 0)
        return sparse.csr_array((areas[counts], (rows[counts], cells[counts])), shape=(count, self.width))

    def resolved_for(self, response: ZoneLevels, schedule: np.ndarray) -> ZoneLevels:
        """The response on the sub-steps that following the schedule takes. It is the same one, if those are its own."""
        return response

    def given_plan(self) -> Schedules:
        """A source's own upper bound caps a plan that is made for all of them, and holds one that is its own."""
        (cells, sources), inflows = self.sites, self.inputs.inflows
        plan = {name: value for name, value in self.inputs.given.items() if name in self.problem.model.controls}
        if inflows is None:
            return cells.planned(plan), sources.lower
        capped = np.clip(self._plan_for_all_sources(inflows), sources.lower, sources.upper)
        at_sources = dict(zip(sources.controls, capped.swapaxes(0, 1), strict=True))
        for name in set(sources.controls) & set(inflows.points.own):
            own = inflows.points.own[name][..., inflows.kept]
            at_sources[name] = np.where(np.isnan(own), at_sources[name], own)
        return cells.planned(plan), sources.planned(at_sources)

    def _plan_for_all_sources(self, inflows: Inflows) -> np.ndarray:
        """Within the model's bounds, but not yet within each source's own."""
        (cells, sources), given = self.sites, self.inputs.given
        plan = in_their_cells({name: given[name] for name in sources.controls if name in given}, inflows)
        return replace(sources, values=in_their_cells(cells.values, inflows)).planned(plan)

    def _plan_warnings(self) -> list[str]:
        if (inflows := self.inputs.inflows) is None:
            return []
        sources, asked = self.sites[1], self._plan_for_all_sources(inflows)
        is_capped = (np.clip(asked, sources.lower, sources.upper) != asked).any(axis=0)
        return [
            f"At {count:,} of the sources, the plan's {name} is beyond the source's own bound, and is held at that."
            for name, count in zip(sources.controls, is_capped.sum(axis=1), strict=True)
            if count and name in self.inputs.given
        ]

    def _periodic_solution(self, plan: Schedules | None) -> Solution[SeaTrajectory]:
        """A periodic steady state has no benefit, so the best controls are the cheapest."""
        control_space = self.inputs.control_space
        schedule = control_space.join(*(plan or [sites.cheapest for sites in self.sites]))
        controls = np.broadcast_to(schedule, (self.problem.steps, schedule.shape[1])).copy()
        return follow(self.inputs.periodic, control_space, controls)

    def _by_cell(self, dynamics: ModelInWater, solution: Solution[SeaTrajectory]) -> SolvedCells:
        """The problem's one status stands in every cell. A source's cost is that of the cell which it enters."""
        control_space, whole, areas = self.inputs.control_space, solution.optimum, dynamics.counted_areas
        controls = whole.controls.reshape(dynamics.steps, -1)
        has_result = solution.controlled.status[0] == Status.CONVERGED
        plan = control_space.split(controls)
        idle = control_space.split(np.zeros((1, controls.shape[1])))
        further, runs = {}, []
        for run, cost, (in_cells, at_sources) in (
            (solution.controlled, variables.COST, plan),
            (solution.uncontrolled, variables.FIXED_COST, idle),
        ):
            with np.errstate(all="ignore"):
                of_sources = np.bincount(self.inputs.source_cells, control_space.sources.costs(at_sources), self.width)
                of_sources = np.where(areas > 0, of_sources / areas, 0)
                runs.append(self._run_by_cell(run, control_space.cells.unit_costs(in_cells) + of_sources))
            further[variables.at_sources_name(cost)] = np.where(has_result, of_sources, np.nan)
        if self.problem.has_levels:
            further |= self._levels(dynamics, *runs)

        def in_each_cell(value: np.ndarray) -> np.ndarray:
            return np.broadcast_to(value, self.width)

        by_state = len(dynamics.model.states), self.width
        optimum = Optimum(
            plan[0].reshape(-1, self.width),
            in_each_cell(whole.converged),
            in_each_cell(whole.residual),
            in_each_cell(whole.iterations),
            whole.floor_prices.reshape(by_state) / areas.sum(),
        )
        spread = in_each_cell(solution.spread / areas.sum())
        substeps = in_each_cell(solution.substeps)
        by_cell = Solution(solution.floors.reshape(by_state), optimum, runs[0], runs[1], spread, substeps)
        return SolvedCells(slice(0, self.width), by_cell, further, plan)

    def _run_by_cell(self, run: Run[SeaTrajectory], cost: np.ndarray) -> Run[Trajectory]:
        path, width = run.path, self.width
        states = path.states.reshape(len(path.states), -1, width)
        by_cell = Trajectory(states, path.cell_benefit[:, 0], cost, path.feasible.repeat(width), path.gradient)
        failed_state = np.where(run.failed_state >= 0, run.failed_state // width, -1)
        return Run(by_cell, run.status.repeat(width), run.failed_step.repeat(width), failed_state.repeat(width))

    @np.errstate(all="ignore")
    def _levels(self, dynamics: ModelInWater, controlled: Run, uncontrolled: Run) -> Arrays:
        model, levels = dynamics.model, {}
        for name, run in ((variables.CONTROLLED, controlled), (variables.UNCONTROLLED, uncontrolled)):
            own = by_step(model.level, model, dynamics.values, run.path.states)
            if (has_failed := controlled.status | run.status).any():
                own = np.where(has_failed, np.nan, own)
            levels[variables.of_run(variables.LEVEL, name)] = self.problem.season_weights @ own
            if self.problem.save == "all" and not model.level_state:
                levels[variables.of_run(model.traits.observed.name, name)] = own
        return levels
