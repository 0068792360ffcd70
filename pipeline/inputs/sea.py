"""All that decides one coupled problem, whether its water is a gridded sea or a bay."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from planktide.errors import RunError
from planktide.grids.readers.tables.source_loads import Points
from planktide.grids.time.steps import Clock
from planktide.inputs import limits
from planktide.inputs.sources import Mouths, Placed, placed_on, values_at_sources
from planktide.models.control_space import ControlSpace
from planktide.models.controls import Sites
from planktide.models.declaration.inputs import ByStep, Given, Values, resolve
from planktide.models.declaration.model import Model
from planktide.models.solvers.problem import Problem
from planktide.models.transport.dynamics import MOST_PARTS, ODE_PARTS, Dynamics, is_moving
from planktide.models.transport.flow import Flow
from planktide.models.transport.mesh import Mesh
from planktide.models.transport.resolution import Resolution, resolved
from planktide.models.transport.stepping import Outlets
from planktide.models.transport.tiles import SERIAL, TileExecutor
from planktide.models.transport.year import PeriodicSteadyState, UsualPlumes, usual_plumes
from planktide.scenario.loading import DIFFUSIVITY

if TYPE_CHECKING:  # the geographic libraries are slow to import, and a bay needs none
    from planktide.grids.space.sea import Geometry
    from planktide.inputs.coast import Coast


@dataclass(frozen=True)
class SeaInputs:
    """All that decides one coupled problem, and the executor that runs its tiles. Arrays are by the mesh's cells."""

    problem: Problem
    mesh: Mesh
    given: Values  # those that change over the steps have those first; a plan's controls are among them
    gaps: dict[str, np.ndarray]  # where an input was filled in
    shares: np.ndarray  # of each cell's area, that the objective counts
    flows: tuple[Flow, ...]  # of each step; their lengths are not yet set
    slowing: np.ndarray  # at the mesh's faces
    current_change: float
    share_without_current: float
    placed: Placed | None = None
    coast: Coast | None = None
    enough_substeps: tuple[int, ...] = ()  # of a year that repeats, if a sea much like it has been checked
    executor: TileExecutor = SERIAL

    def varied(self, own: Mapping[str, float]) -> SeaInputs:
        """With a member's `own` values, and with no floors."""
        model, own, flows = self.problem.model, dict(own), self.flows
        if DIFFUSIVITY in own and DIFFUSIVITY not in model.inputs:
            flows = _each_changed(flows, diffusivity=own.pop(DIFFUSIVITY) * self.slowing**2)
        given = {name: value for name, value in self.given.items() if name not in model.floors}
        enough = tuple(self.dynamics.water.substeps) if model.repeats else ()
        return replace(
            self,
            given={**given, **own},
            flows=flows,
            enough_substeps=enough,
            executor=self.executor.without_checkpoints(),
        )

    @cached_property
    def control_space(self) -> ControlSpace:
        model = self.problem.model
        return self._control_space_with(self._usual_plumes.levels(model) if model.repeats else {})

    def _control_space_with(self, usual: Values) -> ControlSpace:
        model, steps, placed = self.problem.model, self.problem.steps, self.placed
        given = {name: value for name, value in {**self.given, **usual}.items() if name not in model.controls}
        cells = Sites.in_cells(model, resolve(model, given, steps=steps), self.mesh.areas * self.shares, steps)
        at_sources = values_at_sources(self.problem, given, placed) if placed else {}
        return ControlSpace(cells, Sites.at_sources(model, at_sources, self.shares[self.mouths] > 0, steps))

    @cached_property
    def _usual_plumes(self) -> UsualPlumes:
        """They come first, since other inputs may follow them. Until they are known, any level stands in."""
        model = self.problem.model
        assert model.source is not None
        control_space = self._control_space_with(
            dict.fromkeys(model.source.usual.values(), np.ones((self.problem.steps + 1, 1)))
        )
        flows, outlets = self._flows_and_outlets(control_space)
        is_steady = set(model.source.controls) <= set(model.steady) and all(
            np.ndim(value) < 2 or not np.diff(value, axis=0).any() for value in control_space.sources.values.values()
        )
        return usual_plumes(
            model, control_space.cells.values, flows, outlets, is_steady, self.executor, self.enough_substeps
        )

    @property
    def mouths(self) -> np.ndarray:
        """The cells that the sources enter."""
        return self.placed.mouths if self.placed else np.empty(0, int)

    def mean_currents(self, geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
        """Eastward and northward on the grid, without divergence, over the steps."""
        fluxes = np.zeros(len(geometry.lengths))
        fluxes[self.mesh.faces.position] = sum(flow.fluxes for flow in self.flows) / len(self.flows)
        return replace(geometry, lengths=self.mesh.lengths).velocities(fluxes)

    @property
    def dynamics(self) -> Dynamics:
        return self.resolution.dynamics

    @cached_property
    def resolution(self) -> Resolution:
        """With steps that follow the fastest process. With no sources, only an ODE has any to choose."""
        model = self.problem.model
        if model.repeats:
            usual = self._usual_plumes
            return Resolution(
                PeriodicSteadyState(model, self.control_space.cells.values, usual, self.shares), 1, usual.change
            )
        first = self.dynamics_as_given()
        if not (model.source or (model.continuous and is_moving(first.flows))):
            return Resolution(first, first.parts, None)
        # The parts of a discrete step can be chosen only if its equations read their number, as a parameter.
        name = str(model.source.substeps) if model.source else ""
        rule = model.inputs.get(name)

        def refine(parts: int, transport: Sequence[int]) -> Dynamics:
            values = (
                replace(self, given={**self.given, name: float(parts)}).control_space.cells.values
                if rule
                else first.values
            )
            same = first.flows, self.shares, first.outlets
            return Dynamics(model, values, *same, ODE_PARTS, parts, transport, self.executor)

        most = min(rule.at_most, MOST_PARTS) if rule else MOST_PARTS if model.continuous else first.parts
        return resolved(first, refine, int(most), limits.MOST_REFINED_UPDATES)

    def dynamics_as_given(self) -> Dynamics:
        flows, outlets = self._flows_and_outlets(self.control_space)
        return Dynamics(
            self.problem.model, self.control_space.cells.values, flows, self.shares, outlets, executor=self.executor
        )

    def _flows_and_outlets(self, control_space: ControlSpace) -> tuple[tuple[Flow, ...], Outlets]:
        model = self.problem.model
        seconds = step_seconds(model, control_space.cells.values) if model.drifting else 1.0
        untreated = control_space.discharge(np.zeros(control_space.sources.shape))
        if not ((untreated >= 0) & (untreated < np.inf)).all():
            raise RunError("With no control, a source's discharge is negative or not finite. Check its formula.")
        mouths = self.mouths, untreated.sum(axis=(0, 1))
        flows = _each_changed(self.flows, seconds=seconds, carries_steady_plumes=model.repeats, mouths=mouths)
        substeps = {id(flow): flow.substeps() for flow in {id(flow): flow for flow in flows}.values()}
        limits.check_work(len(self.mesh.sea_cells), [substeps[id(flow)] for flow in flows])
        return flows, Outlets(self.mouths, untreated)


def _each_changed(flows: tuple[Flow, ...], **changes: Any) -> tuple[Flow, ...]:
    """Steps that share a flow still do."""
    distinct = {id(flow): replace(flow, **changes) for flow in flows}
    return tuple(distinct[id(flow)] for flow in flows)


def step_seconds(model: Model, values: Values) -> float:
    length = values.get("dt") if "dt" in model.inputs else 1.0
    if length is None or np.ndim(length):
        raise RunError("Water that moves needs steps of one length everywhere. Set dt to one number.")
    if (seconds := Clock(1, float(length), model.time_unit).seconds) is None:
        raise RunError(
            f"Currents are in m/s, and the time_unit of the model '{model.name}', '{model.time_unit}', has no length "
            'in seconds. Declare one such as time_unit="month", "day" or "year".'
        )
    return seconds


def bay_inputs(problem: Problem, given: Given, points: Points, km2: float) -> SeaInputs:
    """A single cell with no faces, which every source enters."""
    mesh, count = Mesh(np.ones((1, 1), bool), np.full((1, 1), km2), np.zeros(4)), len(points.names)
    packed = {name: v.values.reshape(-1, 1) if isinstance(v, ByStep) else v for name, v in given.items()}
    zeros, nowhere = np.zeros(count, int), np.full(count, np.nan)
    placed = placed_on(mesh, points, Mouths(zeros, 0.0 * zeros, nowhere, nowhere, zeros, np.full(count, "")), 0.0)
    flows = (Flow(mesh, np.empty(0), 0.0, np.nan),) * problem.steps
    return SeaInputs(problem, mesh, packed, {}, 1.0 * (mesh.areas > 0), flows, np.empty(0), 0.0, 0.0, placed)
