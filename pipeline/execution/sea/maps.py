"""One map of a run as a connected sea."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from planktide.errors import EmptyMapError
from planktide.execution.regions import Arrays, BudgetTerms, CellRegion, Region, Schedules, SolvedCells
from planktide.execution.sea.description import (
    Runs,
    actual_diffusivity,
    describe_sea,
    describe_sources,
    is_filled,
    runs_of,
)
from planktide.execution.sea.region import WaterRegion
from planktide.execution.sea.source_warnings import left_out, source_warnings
from planktide.execution.tile_tasks import DaskExecutor
from planktide.execution.workers import Workers
from planktide.execution.workspace.progress import Progress
from planktide.grids.space.sea import Geometry
from planktide.inputs.blocks import Block
from planktide.inputs.cells import once_each
from planktide.inputs.coast import read_coast
from planktide.inputs.limits import USUAL_PASSES
from planktide.inputs.sea import SeaInputs
from planktide.inputs.sea_map import WaterMotion, sea_inputs
from planktide.inputs.waters import SeaMaps
from planktide.models.declaration.inputs import Value
from planktide.models.solvers.problem import Problem
from planktide.models.solvers.search import Solution, search
from planktide.models.targets.zones import ZoneLevels
from planktide.models.transport import tiles
from planktide.models.transport.dynamics import Dynamics, ModelInWater
from planktide.models.transport.gains import source_gains
from planktide.models.transport.sea import Sea, SeaTrajectory
from planktide.models.transport.water import Water
from planktide.result import variables
from planktide.result.sea import empty_sea

log = logging.getLogger(__name__)

_TIE_BREAK = 1e-5
_GOLDEN_RATIO = 0.6180339887498949  # whose multiples scatter evenly


@dataclass
class SeaRegion(WaterRegion):
    inputs: SeaInputs
    geometry: Geometry
    diffusivity: float  # that was asked for
    has_currents: bool
    progress: Progress

    @property
    def flat_positions(self) -> np.ndarray:
        return self.inputs.mesh.grid_position

    def source_warnings(self) -> list[str]:
        return source_warnings(self.inputs, self.geometry, self.inputs.dynamics.uncontrolled)

    def pack(self, values: np.ndarray) -> np.ndarray:
        steps = values.shape[: values.ndim - len(self.shape)]
        return self.inputs.mesh.packed(values.reshape(*steps, *self.inputs.mesh.sea.shape))

    def unpack(self, packed: np.ndarray, empty: float) -> np.ndarray:
        """Land, and sea outside the zones, have no data."""
        mesh = self.inputs.mesh
        whole = packed[..., mesh.cell_at]
        whole[..., self.inputs.shares[mesh.cell_at] == 0] = empty
        return whole.reshape(packed.shape[:-1] + self.shape)

    def resolved_for(self, response: ZoneLevels, schedule: np.ndarray) -> ZoneLevels:
        """Only an ODE has any sub-steps to choose."""
        dynamics = response.dynamics
        if not (isinstance(dynamics, Dynamics) and dynamics.model.continuous):
            return response
        sea = Sea(dynamics, response.control_space)
        substeps = int(search(self.problem, sea, sea.schedule(schedule[..., None]), {}).substeps[0])
        if substeps == sea.substeps:
            return response
        return ZoneLevels(dynamics.with_substeps(substeps), response.control_space, response.areas, response.season)

    def _domains(self, price: Value) -> Iterator[tuple[slice, Sea]]:
        """The whole sea is one. Cost counts 1 + `price` times."""
        prices, mouths = self.pack(np.broadcast_to(price, self.shape)), self.inputs.source_cells
        # Sources differ a little in price, as cells do, or with a linear cost all that are alike would switch at once.
        at_sources = prices[mouths] * (1 + _TIE_BREAK * (np.arange(len(mouths)) * _GOLDEN_RATIO % 1))
        weights = 1 + prices if prices.any() else np.ones(1), 1 + at_sources
        control_space = replace(self.inputs.control_space, weights=weights)
        monitor = self.progress.monitor(float(prices.min()))
        yield slice(0, self.width), Sea(self.inputs.resolution.dynamics, control_space, monitor)

    def solutions(
        self, problem: Problem, plan: Schedules | None, budget: BudgetTerms, tables: Arrays, in_detail: bool
    ) -> Iterator[SolvedCells]:
        if problem.model.repeats:
            periodic, solution = self.inputs.periodic, self._periodic_solution(plan)
            runs = runs_of(periodic, solution, in_detail)
            yield self._described(periodic, self.inputs.water, solution, runs, in_detail)
            return

        def held(_: slice, sea: Sea) -> np.ndarray | None:
            return None if plan is None else sea.schedule(sea.control_space.join(*plan)[..., None])

        ((_, sea, solution, own_prices),) = self._searched(problem, self._domains, held, budget, {})
        sea = sea.with_substeps(int(solution.substeps[0]))
        runs = runs_of(sea.dynamics, solution, in_detail)
        gains = np.full(len(self.entering), np.nan)
        weighs_sources = self.inputs.inflows is not None and not self.problem.has_levels
        if weighs_sources and runs.controlled:
            controls = solution.optimum.controls.reshape(sea.steps, -1)
            in_cells, at_sources = sea.control_space.split(controls)
            planned = sea.run(controls, adjoint=True) if np.isnan(runs.controlled.harm).any() else runs.controlled
            gains = source_gains(sea.dynamics, in_cells, sea.control_space.discharge(at_sources), planned)
        cells = self._described(sea.dynamics, sea.dynamics.water, solution, runs, in_detail)
        if weighs_sources and cells.sources:
            cells.sources["gain"] = gains
        yield cells._replace(own_prices=own_prices)

    def _described(
        self, dynamics: ModelInWater, water: Water, solution: Solution[SeaTrajectory], runs: Runs, in_detail: bool
    ) -> SolvedCells:
        """By cell, with what is said of the sources and, `in_detail`, of the whole sea."""
        inputs, cells = self.inputs, self._by_cell(dynamics, solution)
        diffusivity = actual_diffusivity(water) if in_detail else np.full(self.width, np.nan)
        if inputs.inflows:
            at_mouths = diffusivity[inputs.source_cells]
            sources = describe_sources(inputs, inputs.inflows, dynamics, cells.schedules, runs, at_mouths)
            cells = cells._replace(sources=sources)
        if runs.uncontrolled and runs.uncontrolled.harm_everywhere is not None:
            loads = [dynamics.model.states[position] for position in dynamics.loaded]
            for state, harm in zip(loads, runs.uncontrolled.harm_everywhere, strict=True):
                cells.further[variables.value_name(loads, state)] = harm
        if not in_detail:
            return cells

        sea = describe_sea(empty_sea(self.diffusivity, self.has_currents), inputs, dynamics, water, diffusivity, runs)
        sea["left_out"] = left_out(inputs.inflows) if inputs.inflows else []
        sea["warnings"] += [*source_warnings(inputs, self.geometry, runs.uncontrolled), *self._plan_warnings()]
        for name, current in zip(variables.CURRENTS, inputs.mean_currents(self.geometry), strict=True):
            cells.further[name] = inputs.mesh.packed(current)
        cells.further[variables.FILLED] = is_filled(inputs)
        cells.further[variables.DIFFUSIVITY] = diffusivity
        cells.further[variables.CELL_AREA] = dynamics.counted_areas
        return cells._replace(sea=sea)


def read_sea(seas: SeaMaps, block: Block, progress: Progress, workers: Workers) -> Region:
    """The sea of a block, which is one whole map. If that has no water with data, it is a region with no cells."""
    coast = None
    if seas.fine or seas.layers.unfilled:
        coast, seas = read_coast(seas, block)
    problem = seas.problem
    shape = seas.blocks.shape_of(block)
    geometry = Geometry.of(seas.grid)
    (given, area), shares = seas.read(block), seas.share_inside(seas.grid)
    motions = once_each(
        lambda motion: WaterMotion(*(seas.read_field(own, block, area) for own in motion)), seas.motions
    )
    region: Region = CellRegion(problem, {}, present=np.zeros(shape, bool))
    try:
        inputs = sea_inputs(problem, geometry, given, motions, seas.sources_of(block), seas.reach_km, shares, coast)
    except EmptyMapError as error:
        if len(seas.layers.times) < 2:
            raise
        log.warning("%s counts as having no data. %s", seas.label(block), error)  # one cloudy date ends no series
        return region

    if inputs is not None:
        if len(inputs.mesh.sea_cells) >= tiles.LEAST_CELLS:
            inputs = replace(inputs, executor=DaskExecutor(workers, progress, progress.pass_counter(USUAL_PASSES)))
        region = SeaRegion(problem, shape, inputs, geometry, seas.diffusivity, seas.has_currents, progress)
    region.observations = np.where(shares > 0, seas.observations(block, given, area), np.nan)
    return region
