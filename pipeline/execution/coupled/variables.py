"""A solved sea as the variables of a result, on its grid."""

from collections.abc import Iterator

import numpy as np

from planktide.execution.coupled.solving import Followed, SolvedSea
from planktide.grids.space.sea import Geometry
from planktide.inputs.sea import SeaInputs
from planktide.models.solvers.cells import Optimum, Trajectory
from planktide.models.solvers.problem import Problem, Status
from planktide.models.solvers.search import Run, Solution
from planktide.models.transport.choices import Choices, Outcome
from planktide.models.transport.sea import CoupledSea
from planktide.result import variables
from planktide.result.variables import solved_variables

NamedArrays = Iterator[tuple[str, np.ndarray]]  # one at a time, since a large sea's do not all fit in memory


def empty_variables(problem: Problem, shape: tuple[int, int]) -> NamedArrays:
    for name, variable in solved_variables(problem).items():
        yield name, np.full(variable.shape(problem, shape), variable.empty, variable.dtype or float)


def sea_variables(inputs: SeaInputs, geometry: Geometry, solved: SolvedSea) -> NamedArrays:
    """The problem's `solved_variables`."""
    own = _of_the_sea(inputs, geometry, solved)
    solution = as_solution(solved, solved.controlled, solved.uncontrolled)
    for name, variable in solved_variables(inputs.problem).items():
        yield name, on_the_grid(inputs, variable.take(solution) if variable.take else own[name], variable)


def on_the_grid(inputs: SeaInputs, values: np.ndarray, variable: variables.Variable) -> np.ndarray:
    """Land, and sea outside the zones, have no data."""
    counted = np.where(inputs.shares > 0, values, variable.empty)
    return inputs.mesh.on_the_grid(counted, variable.empty).astype(variable.dtype or float, copy=False)


def as_solution(solved: SolvedSea, controlled: Followed, uncontrolled: Followed) -> Solution:
    """In the form that independent cells have, with the sea's one outcome in every column."""
    choices, found = solved.choices, solved.optimum
    width, states = choices.sea.mesh.width, len(choices.model.states)

    def everywhere(value: float, *rows: int) -> np.ndarray:
        return np.broadcast_to(value, (*rows, width))

    controls = everywhere(0.0, 0) if choices.sea.sources else found.controls.reshape(-1, width)
    converged, residual, sweeps = map(everywhere, (found.converged, found.residual, found.sweeps))
    optimum = Optimum(controls, converged, residual, sweeps, everywhere(0.0, states))
    spread = everywhere(solved.spread / choices.sea.counted_areas.sum())
    return Solution(
        everywhere(0.0, states), optimum, _as_run(choices, controlled), _as_run(choices, uncontrolled), spread
    )


def _as_run(choices: Choices, followed: Followed) -> Run:
    path, width = followed.outcome.path, choices.sea.mesh.width
    status = Status.CONVERGED if followed.trusted else Status.NOT_CONVERGED
    step, state = path.failure or (-1, -1)
    trajectory = Trajectory(
        _Amounts(choices.sea, path.states),  # type: ignore[arg-type]
        path.benefit,
        cost_per_km2(choices, followed.outcome),
        np.full(width, path.feasible),
        np.empty(0),
    )
    statuses = np.full(width, status if path.feasible else Status.INFEASIBLE, "int8")
    return Run(trajectory, statuses, np.full(width, step, "int16"), np.full(width, state, "int16"))


class _Amounts:
    """A path's states, indexed by steps and a state, as amounts. A copy of them all could be large."""

    def __init__(self, sea: CoupledSea, held: np.ndarray) -> None:
        self._sea, self._held = sea, held

    def __getitem__(self, key: tuple[slice, int]) -> np.ndarray:
        steps, state = key
        return (self._held[:, state] * self._sea.reference(self._sea.model.states[state]))[steps]


def cost_per_km2(choices: Choices, outcome: Outcome) -> np.ndarray:
    """By column. A source's cost is that of the cell which it enters."""
    sea = choices.sea
    if not sea.sources:
        return outcome.path.cost
    totals = np.bincount(sea.sources.columns, outcome.site_costs, sea.mesh.width)
    return np.divide(totals, sea.counted_areas, out=np.zeros(len(totals)), where=sea.counted_areas > 0)


def actual_diffusivity(sea: CoupledSea) -> np.ndarray:
    water = sea.water
    distinct = {id(flow): (flow, substeps) for flow, substeps in zip(water.flows, water.substeps, strict=True)}
    return np.max([flow.actual_diffusivity(substeps) for flow, substeps in distinct.values()], axis=0)


def is_filled(inputs: SeaInputs) -> np.ndarray:
    """By column: where the observed input had no value or, in a run without it, where any input had none."""
    observed, nowhere = inputs.problem.model.traits.observed.name, np.zeros(inputs.mesh.width, bool)
    if observed in inputs.given:
        return inputs.gaps.get(observed, nowhere)
    return np.logical_or.reduce([nowhere, *inputs.gaps.values()])


def _of_the_sea(inputs: SeaInputs, geometry: Geometry, solved: SolvedSea) -> dict[str, np.ndarray]:
    sea, mesh = solved.choices.sea, inputs.mesh
    fluxes = np.zeros(len(geometry.lengths))
    fluxes[mesh.faces.position] = sum(flow.fluxes for flow in inputs.flows) / len(inputs.flows)
    own = dict(zip(variables.CURRENTS, map(mesh.packed, geometry.velocities(fluxes)), strict=True))
    own |= {variables.FILLED: is_filled(inputs), variables.DIFFUSIVITY: actual_diffusivity(sea)}
    return own | {variables.VALUE_PER_TONNE: solved.value_per_tonne, variables.CELL_AREA: sea.counted_areas}
