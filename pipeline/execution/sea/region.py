"""A connected sea as a `Region`. Its packed cells are those of its mesh."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from planktide.errors import RunError
from planktide.execution.regions import Arrays, Region, Schedules, Solved
from planktide.execution.sea.description import actual_diffusivity, describe_sea, describe_sources, is_filled
from planktide.execution.workspace.progress import Progress
from planktide.inputs.blocks import Block
from planktide.inputs.job import Coupling, Job
from planktide.inputs.sea import SeaInputs, bay_inputs
from planktide.inputs.sources import Placed, in_their_cells
from planktide.models.controls import Sites
from planktide.models.declaration.inputs import Value
from planktide.models.solvers.domain import Domain, Optimum, Trajectory
from planktide.models.solvers.problem import Problem, Status
from planktide.models.solvers.search import Run, Solution
from planktide.models.transport.levels import by_step
from planktide.models.transport.sea import Sea, SeaTrajectory
from planktide.result import variables
from planktide.result.totals import ZoneCells

if TYPE_CHECKING:  # the geographic libraries are slow to import, and a bay needs none
    from planktide.grids.space.sea import Geometry


_TIE_BREAK = 1e-5
_GOLDEN_RATIO = 0.6180339887498949  # whose multiples scatter evenly


def read_bay(job: Job, block: Block) -> Region:
    """A bay's volume is not known, so its model must give the same levels in any."""
    assert job.coupling is not None
    assert job.coupling.points is not None
    given, model = job.read(block)[0], job.problem.model
    inputs, *others = (bay_inputs(job.problem, given, job.coupling.points, km2) for km2 in (1.0, 1e3, 1e-3))
    levels = _levels_today_and_treated(inputs)
    rounding = 1e-9 * np.nan_to_num(abs(levels[0]), posinf=0).max()  # for a level that a cut takes to zero
    if not all(np.allclose(_levels_today_and_treated(own), levels, 1e-6, rounding, equal_nan=True) for own in others):
        raise RunError(
            f"The level of '{model.name}' depends on the volume that its loads are mixed into, which one site's series "
            "does not give. Run it on a map, or let it read each load only as a share of its usual level."
        )
    region = SeaRegion(job.problem, (), inputs, None, job.coupling, Progress())
    region.observations = job.numbers.get(job.observed, np.nan)
    return region


def _levels_today_and_treated(inputs: SeaInputs) -> np.ndarray:
    """With no control, and with each near the middle of its range.

    At a round share, a model may just turn, die out or fail, where rounding alone decides its level.
    """
    control_space, dynamics, levels = inputs.control_space, inputs.dynamics, []
    treated = np.broadcast_to(
        control_space.lower + (control_space.upper - control_space.lower) / 5**0.5, (12, len(control_space.declared))
    )
    for schedule in (0 * treated, treated.copy()):
        states = Sea(dynamics, control_space).run(schedule).states
        levels.append(by_step(dynamics.model.level, dynamics.model, dynamics.values, states))
    return np.array(levels)[..., inputs.mesh.sea_cells]


@dataclass
class SeaRegion(Region):
    problem: Problem
    shape: tuple[int, ...]
    inputs: SeaInputs
    geometry: Geometry | None  # a bay has none
    coupling: Coupling
    progress: Progress

    @property
    def width(self) -> int:
        return self.inputs.mesh.width

    def pack(self, values: np.ndarray) -> np.ndarray:
        steps = values.shape[: values.ndim - len(self.shape)]
        return self.inputs.mesh.packed(values.reshape(*steps, *self.inputs.mesh.sea.shape))

    def unpack(self, packed: np.ndarray, empty: float) -> np.ndarray:
        """Land, and sea outside the zones, have no data."""
        mesh = self.inputs.mesh
        whole = packed[..., mesh.cell_at]
        whole[..., self.inputs.shares[mesh.cell_at] == 0] = empty
        return whole.reshape(packed.shape[:-1] + self.shape)

    @property
    def sites(self) -> Sequence[Sites]:
        return self.inputs.control_space.kinds

    @property
    def homes(self) -> Sequence[np.ndarray | slice]:
        return slice(None), self.inputs.mouths

    def given_plan(self) -> Schedules:
        """A source's own upper bound caps a plan that is made for all of them, and holds one that is its own."""
        (cells, sources), placed = self.sites, self.inputs.placed
        plan = {name: value for name, value in self.inputs.given.items() if name in self.problem.model.controls}
        if placed is None:
            return cells.planned(plan), sources.lower
        capped = np.clip(self._plan_for_all_sources(placed), sources.lower, sources.upper)
        at_sources = dict(zip(sources.controls, capped.swapaxes(0, 1), strict=True))
        for name in set(sources.controls) & set(placed.points.own):
            own = placed.points.own[name][..., placed.kept]
            at_sources[name] = np.where(np.isnan(own), at_sources[name], own)
        return cells.planned(plan), sources.planned(at_sources)

    def _plan_for_all_sources(self, placed: Placed) -> np.ndarray:
        """Within the model's bounds, but not yet within each source's own."""
        (cells, sources), given = self.sites, self.inputs.given
        plan = in_their_cells({name: given[name] for name in sources.controls if name in given}, placed)
        return replace(sources, values=in_their_cells(cells.values, placed)).planned(plan)

    def _plan_warnings(self) -> list[str]:
        if (placed := self.inputs.placed) is None:
            return []
        sources, asked = self.sites[1], self._plan_for_all_sources(placed)
        is_capped = (np.clip(asked, sources.lower, sources.upper) != asked).any(axis=0)
        return [
            f"At {count:,} of the sources, the plan's {name} is beyond the source's own bound, and is held at that."
            for name, count in zip(sources.controls, is_capped.sum(axis=1), strict=True)
            if count and name in self.inputs.given
        ]

    def varied(self, own: Mapping[str, float]) -> SeaRegion:
        return replace(self, inputs=self.inputs.varied(own))

    def domains(self, price: Value, plan: Schedules | None) -> Iterator[tuple[slice, Domain, np.ndarray | None]]:
        prices, mouths = self.pack(np.broadcast_to(price, self.shape)), self.inputs.mouths
        # Sources differ a little in price, as cells do, or with a linear cost all that are alike would switch at once.
        at_sources = prices[mouths] * (1 + _TIE_BREAK * (np.arange(len(mouths)) * _GOLDEN_RATIO % 1))
        control_space = replace(
            self.inputs.control_space, weights=(1 + prices if prices.any() else np.ones(1), 1 + at_sources)
        )
        sea = Sea(self.inputs.dynamics, control_space, self.progress.monitor(float(prices.min())))
        yield slice(0, self.width), sea, None if plan is None else sea.schedule(control_space.join(*plan)[..., None])

    def for_each_problem(self, money: Value, tile: slice) -> np.ndarray:
        return np.ravel(money)[:1]

    def by_cell(
        self, domain: Domain, solution: Solution, solved: Solved, in_detail: bool
    ) -> tuple[Solution, Arrays, Schedules]:
        """The sea's one status stands in every cell. A source's cost is that of the cell which it enters."""
        assert isinstance(domain, Sea)
        sea, found, inputs = domain.with_substeps(int(solution.substeps[0])), solution.optimum, self.inputs
        controls, areas = found.controls.reshape(sea.steps, -1), sea.dynamics.counted_areas
        has_result = solution.controlled.status[0] == Status.CONVERGED
        plan, extras, runs = sea.control_space.split(controls), {}, []
        for run, cost, (in_cells, at_sources) in (
            (solution.controlled, variables.COST, plan),
            (solution.uncontrolled, variables.FIXED_COST, sea.control_space.split(np.zeros((1, controls.shape[1])))),
        ):
            with np.errstate(all="ignore"):
                of_sources = np.bincount(inputs.mouths, sea.control_space.sources.costs(at_sources), self.width)
                of_sources = np.where(areas > 0, of_sources / areas, 0)
                runs.append(self._run_by_cell(run, sea.control_space.cells.unit_costs(in_cells) + of_sources))
            extras[variables.at_sources_name(cost)] = np.where(has_result, of_sources, np.nan)

        by_state = len(sea.model.states), self.width
        converged, residual, iterations, spread, substeps = (
            np.broadcast_to(value, self.width)
            for value in (
                found.converged,
                found.residual,
                found.iterations,
                solution.spread / areas.sum(),
                solution.substeps,
            )
        )
        prices = found.floor_prices.reshape(by_state) / areas.sum()
        optimum = Optimum(plan[0].reshape(-1, self.width), converged, residual, iterations, prices)

        weighs_benefit, followed = not self.problem.has_levels, None
        if in_detail and has_result:
            followed = sea.simulation_of(controls, solution.controlled.path, with_harm=weighs_benefit)
        if self.problem.has_levels:
            extras |= self._levels(sea, *runs)
        uncontrolled = sea.dynamics.uncontrolled if solution.uncontrolled.status[0] == Status.CONVERGED else None
        if inputs.placed:
            solved.sources = describe_sources(inputs, sea, plan, has_result, followed, uncontrolled)
            loads = list(sea.model.source.loads) if sea.model.source else []
            if uncontrolled and uncontrolled.harm_everywhere is not None:
                names = (variables.value_name(loads, state) for state in loads)
                extras |= zip(names, uncontrolled.harm_everywhere, strict=True)
        if in_detail:
            solved.sea = describe_sea(inputs, self.geometry, sea.dynamics, self.coupling, followed, uncontrolled)
            solved.sea["warnings"] += self._plan_warnings()
            extras |= self._of_the_water(sea, self.geometry) if self.geometry else {}
        return Solution(solution.floors.reshape(by_state), optimum, runs[0], runs[1], spread, substeps), extras, plan

    def _run_by_cell(self, run: Run, cost: np.ndarray) -> Run:
        path = run.path
        assert isinstance(path, SeaTrajectory)
        state = np.where(run.failed_state >= 0, run.failed_state // self.width, -1)
        feasible, *outcome = (
            np.repeat(value, self.width) for value in (path.feasible, run.status, run.failed_step, state)
        )
        states = path.states.reshape(len(path.states), -1, self.width)
        return Run(Trajectory(states, path.cell_benefit[:, 0], cost, feasible, path.gradient), *outcome)

    @np.errstate(all="ignore")
    def _levels(self, sea: Sea, controlled: Run, uncontrolled: Run) -> Arrays:
        model, levels = sea.model, {}
        for name, run in ((variables.CONTROLLED, controlled), (variables.UNCONTROLLED, uncontrolled)):
            own = by_step(model.level, model, sea.dynamics.values, run.path.states)
            if (has_failed := controlled.status | run.status).any():
                own = np.where(has_failed, np.nan, own)
            levels[variables.of_run(variables.LEVEL, name)] = self.problem.season_weights @ own
            if self.problem.save == "all" and not model.level_state:
                levels[variables.of_run(model.traits.observed.name, name)] = own
        return levels

    def zone_areas(self, zones: Sequence[ZoneCells], count: int) -> sparse.csr_array:
        """The km2 of each packed cell that count in each of `count` zones or, if there are none, in the whole sea."""
        mesh, counted = self.inputs.mesh, self.sites[0].sizes
        if not count:
            return sparse.csr_array(counted[None])
        rows = np.repeat([zone.zone for zone in zones], [len(zone.cells) for zone in zones]).astype(int)
        cells = mesh.cell_at.ravel()[np.concatenate([np.empty(0, int), *(zone.cells for zone in zones)])]
        areas = np.concatenate([np.empty(0), *(zone.areas for zone in zones)]) * (counted[cells] > 0)
        return sparse.csr_array((areas[areas > 0], (rows[areas > 0], cells[areas > 0])), shape=(count, mesh.width))

    def _of_the_water(self, sea: Sea, geometry: Geometry) -> Arrays:
        currents = map(self.inputs.mesh.packed, self.inputs.mean_currents(geometry))
        return dict(zip(variables.CURRENTS, currents, strict=True)) | {
            variables.FILLED: is_filled(self.inputs),
            variables.DIFFUSIVITY: actual_diffusivity(sea.dynamics),
            variables.CELL_AREA: sea.dynamics.counted_areas,
        }
