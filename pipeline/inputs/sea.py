"""All that decides one coupled problem, whether its water body is a gridded sea, a bay or linked segments."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Generic, Self

import numpy as np
import sympy
from scipy import sparse

from planktide.errors import RunError
from planktide.grids.readers.sources.over_time import Points
from planktide.grids.time.steps import Clock
from planktide.inputs import limits
from planktide.inputs.cells import once_each
from planktide.inputs.reference import Loads, PeriodicLoads
from planktide.inputs.sources import Inflows, Placed, values_at_sources
from planktide.models.control_space import ControlSpace
from planktide.models.controls import Sites
from planktide.models.declaration.inputs import ByStep, Given, Values, resolve
from planktide.models.declaration.model import Model
from planktide.models.solvers.problem import Problem
from planktide.models.targets.zones import ZoneLevels
from planktide.models.transport import DIFFUSIVITY
from planktide.models.transport.dynamics import (
    MOST_PARTS,
    ODE_PARTS,
    SECONDS_IN_A_YEAR,
    Dynamics,
    is_moving,
    one_number,
)
from planktide.models.transport.flow import Flow
from planktide.models.transport.levels import by_step
from planktide.models.transport.mesh import Mesh
from planktide.models.transport.plumes import GriddedSea, Plumes
from planktide.models.transport.resolution import Resolution, resolved
from planktide.models.transport.stepping import Outlets
from planktide.models.transport.tiles import SERIAL, TileExecutor
from planktide.models.transport.water import Water
from planktide.models.transport.year import PeriodicSteadyState, UsualYear, tracers_of, usual_parameters
from planktide.models.water import EXCHANGE_FACTOR
from planktide.models.water.body import Transport, WaterBody
from planktide.models.water.network import Network, NetworkTransport, Segments

if TYPE_CHECKING:  # the geographic libraries are slow to import, and a bay needs none
    from planktide.grids.space.sea import Geometry
    from planktide.inputs.coast import Coast

_RATE = "_cost_of_a_whole_cut"  # no input of a model begins with an underscore
_ANCHORED = 1e-9  # the share by which a level may differ from the observed one
_MOST_ANCHORINGS = 100


@dataclass(frozen=True)
class WaterInputs(ABC, Generic[Transport]):
    """A model's inputs in the cells of a water body, and the sources that enter it. Arrays are by those cells."""

    problem: Problem
    given: Values  # those that change over the steps have those first; a plan's controls are among them
    gaps: dict[str, np.ndarray]  # where an input was filled in
    shares: np.ndarray  # of each cell's area, that the objective counts
    inflows: Inflows | None

    @property
    @abstractmethod
    def areas(self) -> np.ndarray:
        """Of each cell in km2, and 0 for any that only pads an array."""

    @abstractmethod
    def _water_body(self, seconds: float, outlets: Outlets, values: Values) -> WaterBody[Transport]:
        """For steps that last so long."""

    @cached_property
    def wet_cells(self) -> np.ndarray:
        return np.flatnonzero(self.areas)

    @property
    def entering(self) -> np.ndarray:
        """The positions among all the sources of those that enter the water."""
        return self.inflows.kept if self.inflows else np.empty(0, int)

    @property
    def source_cells(self) -> np.ndarray:
        """The cells that those enter."""
        return self.inflows.cells if self.inflows else np.empty(0, int)

    def varied(self, own: Mapping[str, float]) -> Self:
        """With an ensemble member's `own` values, and with no floors."""
        given = {name: value for name, value in self.given.items() if name not in self.problem.model.floors}
        return replace(self, given={**given, **own})

    def at_rates(self, rates: np.ndarray) -> Self:
        """With each source's cost as its one control times its rate. All that is known of the water is kept."""
        sources, own = self.control_space.sources, copy(self)
        cost = sympy.Symbol(_RATE) * sympy.Symbol(sources.controls[0]) / sources.steps
        priced = replace(sources, cost=cost, values={**sources.values, _RATE: rates})
        vars(own)["control_space"] = replace(self.control_space, sources=priced)
        return own

    @cached_property
    def control_space(self) -> ControlSpace:
        usual = usual_parameters(self.problem.model)
        found = {name: self.usual_year.usual.means[load] for name, load in usual.items()}
        loads = self.periodic_loads
        return (
            self._anchored(loads, loads.anchored, found)
            if loads and loads.anchored
            else self._control_space_with(found)
        )

    @property
    def periodic_loads(self) -> PeriodicLoads | None:
        """If the sources have any loads but those to plan for."""
        return self.inflows.points if self.inflows and isinstance(self.inflows.points, PeriodicLoads) else None

    def _anchored(self, loads: PeriodicLoads, baseline: str, usual: Values) -> ControlSpace:
        """Observations give the level, and the model only its changes. So the `baseline` is scaled until they agree."""
        model, control_space = self.problem.model, self._control_space_with(usual)
        observed = scaled = np.broadcast_to(
            control_space.cells.values[baseline], (self.problem.steps + 1, len(self.areas))
        )
        year = PeriodicSteadyState(model, control_space.cells.values, self.shares, self.usual_year)
        plumes, _ = year.transported(self.discharge_of(loads.observed, control_space))
        for _ in range(_MOST_ANCHORINGS):
            states = plumes.copy()
            is_feasible = year.react(np.empty(0), states)
            with np.errstate(all="ignore"):
                ratios = np.where(self.areas > 0, observed[:-1] / by_step(model.level, model, year.values, states), 1)
            if not is_feasible or abs(ratios - 1).max() < _ANCHORED:  # a run that fails is told of by the search
                return control_space
            if not (np.isfinite(ratios) & (ratios > 0)).all():
                break
            scaled = scaled * np.concatenate([ratios, ratios[:1]])
            control_space = self._control_space_with({**usual, baseline: scaled})
            year = PeriodicSteadyState(model, control_space.cells.values, self.shares, self.usual_year)
        raise RunError(
            f"No {baseline} makes the level of '{model.name}' that which was observed. Let the level rise with "
            f"{baseline}, or give {baseline} yourself with --set."
        )

    def discharge_of(self, loads: Loads, control_space: ControlSpace) -> np.ndarray:
        """With no control, along (steps, loads, sources), if all the sources had these `loads`."""
        sources = control_space.sources
        own = {name: values[..., self.entering] for name, values in loads.items()}
        loaded = replace(sources, values={**sources.values, **own})
        return replace(control_space, sources=loaded).discharge(np.zeros(sources.shape))

    def _control_space_with(self, usual: Values) -> ControlSpace:
        model, steps, inflows = self.problem.model, self.problem.steps, self.inflows
        given = {name: value for name, value in {**self.given, **usual}.items() if name not in model.controls}
        cells = Sites.in_cells(model, resolve(model, given, steps=steps), self.areas * self.shares, steps)
        at_sources = values_at_sources(self.problem, given, inflows) if inflows else {}
        return ControlSpace(cells, Sites.at_sources(model, at_sources, self.shares[self.source_cells] > 0, steps))

    def _outlets(self, control_space: ControlSpace) -> Outlets:
        untreated = control_space.discharge(np.zeros(control_space.sources.shape))
        if not ((untreated >= 0) & (untreated < np.inf)).all():
            raise RunError("With no control, a source's discharge is negative or not finite. Check its formula.")
        return Outlets(self.source_cells, untreated)

    @cached_property
    def usual_year(self) -> UsualYear[Transport]:
        """Of a model whose loads decay. Other inputs may follow its plumes, so meanwhile any level stands in."""
        model, any_level = self.problem.model, np.ones((self.problem.steps + 1, 1))
        control_space = self._control_space_with(dict.fromkeys(usual_parameters(model), any_level))
        cells, sources = control_space.kinds
        seconds, outlets = step_seconds(model, cells.values), self._outlets(control_space)
        inputs_change = any(np.ndim(value) == 2 and np.diff(value, axis=0).any() for value in sources.values.values())
        discharge = outlets.untreated
        if loads := self.periodic_loads:
            discharge = self.discharge_of(loads.usual, control_space)
            inputs_change |= any(own.ndim > 1 for part in (loads.usual, loads.observed) for own in part.values())
        has_steady_loads = set(sources.controls) <= sources.steady and not inputs_change
        water_body, years = self._water_body(seconds, outlets, cells.values), seconds / SECONDS_IN_A_YEAR
        usual = water_body.usual_plumes(tracers_of(model, cells.values, years), discharge, has_steady_loads)
        return UsualYear(water_body, usual, discharge, outlets, years)

    @cached_property
    def periodic(self) -> PeriodicSteadyState:
        """Of a model whose loads decay."""
        return PeriodicSteadyState(self.problem.model, self.control_space.cells.values, self.shares, self.usual_year)

    @property
    def dynamics(self) -> Dynamics | PeriodicSteadyState:
        return self.periodic

    def load_response(self, zone_areas: sparse.csr_array) -> ZoneLevels:
        """`zone_areas` has the km2 of each cell that lie in each zone."""
        return ZoneLevels(self.dynamics, self.control_space, zone_areas, self.problem.season_weights)


@dataclass(frozen=True)
class NetworkInputs(WaterInputs[NetworkTransport]):
    """Linked segments, of which each is a cell. A bay is one."""

    inflows: Inflows
    segments: Segments

    @classmethod
    def of(cls, problem: Problem, given: Given, points: Points, segments: Segments, entered: np.ndarray) -> Self:
        by_cell = {
            name: own.values.reshape(len(own.values), -1) if isinstance(own, ByStep) else own
            for name, own in given.items()
        }
        inflows = Inflows(points, np.arange(len(entered)), entered)
        return cls(problem, by_cell, {}, np.ones(len(segments.areas)), inflows, segments)

    @property
    def areas(self) -> np.ndarray:
        return self.segments.areas

    def _water_body(self, seconds: float, outlets: Outlets, values: Values) -> Network:
        depth = source.depth if (source := self.problem.model.source) else None
        metres = None if depth is None else one_number(depth, values, "depth")
        return Network(self.segments, self.source_cells, seconds, metres)

    def varied(self, own: Mapping[str, float]) -> Self:
        own = dict(own)
        factor = 1.0 if EXCHANGE_FACTOR in self.problem.model.inputs else own.pop(EXCHANGE_FACTOR, 1.0)
        return replace(super().varied(own), segments=replace(self.segments, exchange=factor * self.segments.exchange))


@dataclass(frozen=True)
class SeaInputs(WaterInputs[Plumes]):
    """A gridded sea, with the executor that runs its tiles. Its cells are those of its mesh."""

    inflows: Placed | None
    mesh: Mesh
    flows: tuple[Flow, ...]  # of each step; their lengths are not yet set
    slowing: np.ndarray  # at the mesh's faces
    current_change: float
    share_without_current: float
    coast: Coast | None = None
    enough_substeps: tuple[int, ...] = ()  # for a periodic steady state, if a sea much like it has been checked
    executor: TileExecutor = SERIAL

    @property
    def areas(self) -> np.ndarray:
        return self.mesh.areas

    def _water_body(self, seconds: float, outlets: Outlets, values: Values) -> GriddedSea:
        return GriddedSea(self._timed_flows(seconds, outlets), outlets.cells, self.executor, self.enough_substeps)

    def varied(self, own: Mapping[str, float]) -> Self:
        model, own, flows = self.problem.model, dict(own), self.flows
        if DIFFUSIVITY in own and DIFFUSIVITY not in model.inputs:
            flows = once_each(partial(replace, diffusivity=own.pop(DIFFUSIVITY) * self.slowing**2), flows)
        enough = tuple(self.water.substeps) if model.repeats else ()
        executor = self.executor.without_checkpoints()
        return replace(super().varied(own), flows=flows, enough_substeps=enough, executor=executor)

    def mean_currents(self, geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
        """Eastward and northward on the grid, without divergence, over the steps."""
        fluxes = np.zeros(len(geometry.lengths))
        fluxes[self.mesh.faces.position] = sum(flow.fluxes for flow in self.flows) / len(self.flows)
        return replace(geometry, lengths=self.mesh.lengths).velocities(fluxes)

    @property
    def dynamics(self) -> Dynamics | PeriodicSteadyState:
        return self.periodic if self.problem.model.repeats else self.resolution.dynamics

    @property
    def water(self) -> Water:
        """Its motion, on the sub-steps that the `dynamics` take."""
        return self.usual_year.usual.plumes[0].water if self.problem.model.repeats else self.resolution.dynamics.water

    @cached_property
    def resolution(self) -> Resolution:
        """Step by step, as finely as the fastest process needs. With no sources, only an ODE has steps to choose."""
        model, first = self.problem.model, self.dynamics_as_given()
        if not (model.source or (model.continuous and is_moving(first.flows))):
            return Resolution(first, first.parts, None)
        # The parts of a discrete step can be chosen only if its equations read their number, as a parameter.
        name = str(model.source.substeps) if model.source else ""
        rule = model.inputs.get(name)

        def refine(parts: int, transport: Sequence[int]) -> Dynamics:
            inputs = replace(self, given={**self.given, name: float(parts)}) if rule else self
            same = first.flows, self.shares, first.outlets
            return Dynamics(model, inputs.control_space.cells.values, *same, ODE_PARTS, parts, transport, self.executor)

        most = MOST_PARTS if model.continuous else first.parts
        if rule:
            most = int(min(rule.at_most, MOST_PARTS))
        return resolved(first, refine, most, limits.MOST_REFINED_UPDATES)

    def dynamics_as_given(self) -> Dynamics:
        model, values = self.problem.model, self.control_space.cells.values
        seconds = step_seconds(model, values) if model.drifting else 1.0
        outlets = self._outlets(self.control_space)
        return Dynamics(
            model, values, self._timed_flows(seconds, outlets), self.shares, outlets, executor=self.executor
        )

    def _timed_flows(self, seconds: float, outlets: Outlets) -> tuple[Flow, ...]:
        """A sea that would take too many sub-steps is refused here."""
        mouths, is_periodic = (outlets.cells, outlets.untreated.sum(axis=(0, 1))), self.problem.model.repeats
        timed = partial(replace, seconds=seconds, carries_steady_plumes=is_periodic, mouths=mouths)
        flows = once_each(timed, self.flows)
        limits.check_work(len(self.mesh.sea_cells), once_each(Flow.substeps, flows))
        return flows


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
