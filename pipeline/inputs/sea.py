"""One map's inputs as a sea: its mask, its gaps filled, its currents without divergence, and its sources placed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from planktide.errors import EmptyMapError, RunError
from planktide.grids.readers.tables.source_loads import Points
from planktide.grids.space.grid import Grid
from planktide.grids.space.sea import Geometry
from planktide.grids.space.zones import water_in_cover
from planktide.grids.time.steps import Clock
from planktide.inputs import limits
from planktide.inputs.coast import Coast, coast_of
from planktide.inputs.job import Coupling
from planktide.inputs.mouths import Mouths
from planktide.inputs.sources import Placed, placed_on, values_at_sources
from planktide.models.choices import Choices
from planktide.models.controls import Sites
from planktide.models.declaration.inputs import ByStep, Given, Value, Values, has_data, resolve
from planktide.models.declaration.model import Model
from planktide.models.solvers.problem import Problem
from planktide.models.transport.dynamics import MOST_PARTS, ODE_PARTS, Dynamics, is_moving
from planktide.models.transport.flow import Flow, divergence_remover
from planktide.models.transport.mesh import Mesh
from planktide.models.transport.resolution import Resolution, resolved
from planktide.models.transport.stepping import Outlets
from planktide.models.transport.tiles import ALONE, Crew
from planktide.models.transport.year import RepeatingYear, UsualPlumes, usual_plumes
from planktide.result.calibration import BASELINE
from planktide.scenario.loading import DIFFUSIVITY

_MOST_WITHOUT_CURRENT = 0.9  # of the sea's area; beyond it, the currents miss the box


class WaterMotion(NamedTuple):
    """The water's motion during a step: numbers, or arrays on the grid. A current is NaN where it is not known."""

    east: Value
    north: Value
    diffusivity: Value


@dataclass(frozen=True)
class SeaInputs:
    """All that decides one coupled problem, and the crew that runs its tiles. Arrays are by the mesh's cells."""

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
    crew: Crew = ALONE

    def varied(self, own: Mapping[str, float]) -> "SeaInputs":
        """With a member's `own` values, and with no floors."""
        model, own, flows = self.problem.model, dict(own), self.flows
        if DIFFUSIVITY in own and DIFFUSIVITY not in model.inputs:
            flows = _each_changed(flows, diffusivity=own.pop(DIFFUSIVITY) * self.slowing**2)
        given = {name: value for name, value in self.given.items() if name not in model.floors}
        enough = tuple(self.dynamics.water.substeps) if model.repeats else ()
        return replace(self, given={**given, **own}, flows=flows, enough_substeps=enough, crew=self.crew.forgetful())

    @cached_property
    def choices(self) -> Choices:
        model = self.problem.model
        return self._choices_with(self._usual_plumes.levels(model) if model.repeats else {})

    def _choices_with(self, usual: Values) -> Choices:
        model, steps, placed = self.problem.model, self.problem.steps, self.placed
        given = {name: value for name, value in {**self.given, **usual}.items() if name not in model.controls}
        cells = Sites.in_cells(model, resolve(model, given, steps=steps), self.mesh.areas * self.shares, steps)
        at_sources = values_at_sources(self.problem, given, placed) if placed else {}
        return Choices(cells, Sites.at_sources(model, at_sources, self.shares[self.mouths] > 0, steps))

    @cached_property
    def _usual_plumes(self) -> UsualPlumes:
        """They come first, since other inputs may follow them. Until they are known, any level stands in."""
        model = self.problem.model
        assert model.source is not None
        choices = self._choices_with(dict.fromkeys(model.source.usual.values(), np.ones((self.problem.steps + 1, 1))))
        flows, outlets = self._flows_and_outlets(choices)
        is_steady = set(model.source.controls) <= set(model.steady) and all(
            np.ndim(value) < 2 or not np.diff(value, axis=0).any() for value in choices.sources.values.values()
        )
        return usual_plumes(model, choices.cells.values, flows, outlets, is_steady, self.crew, self.enough_substeps)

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
            return Resolution(RepeatingYear(model, self.choices.cells.values, usual, self.shares), 1, usual.change)
        first = self.dynamics_as_given()
        if not (model.source or (model.continuous and is_moving(first.flows))):
            return Resolution(first, first.parts, None)
        # The parts of a discrete step can be chosen only if its equations read their number, as a parameter.
        name = str(model.source.substeps) if model.source else ""
        rule = model.inputs.get(name)

        def refine(parts: int, transport: Sequence[int]) -> Dynamics:
            values = (
                replace(self, given={**self.given, name: float(parts)}).choices.cells.values if rule else first.values
            )
            same = first.flows, self.shares, first.outlets
            return Dynamics(model, values, *same, ODE_PARTS, parts, transport, self.crew)

        most = min(rule.at_most, MOST_PARTS) if rule else MOST_PARTS if model.continuous else first.parts
        return resolved(first, refine, int(most), limits.MOST_REFINED_UPDATES)

    def dynamics_as_given(self) -> Dynamics:
        flows, outlets = self._flows_and_outlets(self.choices)
        return Dynamics(self.problem.model, self.choices.cells.values, flows, self.shares, outlets, crew=self.crew)

    def _flows_and_outlets(self, choices: Choices) -> tuple[tuple[Flow, ...], Outlets]:
        model = self.problem.model
        seconds = step_seconds(model, choices.cells.values) if model.drifting else 1.0
        untreated = choices.discharge(np.zeros(choices.sources.shape))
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


def sea_inputs(
    problem: Problem,
    geometry: Geometry,
    given: Given,
    motions: Sequence[WaterMotion],
    coupling: Coupling,
    shares: Value = 1.0,
    coast: Coast | None = None,
) -> SeaInputs | None:
    """From a map's inputs on its grid, or None if it has no data. Steps with the same motion share one object."""
    model, grid = problem.model, geometry.grid
    on_grid = {name: _on_grid(value, grid) for name, value in given.items()}
    known = {name: has_data(model, {name: value}) for name, value in on_grid.items()}
    if not all(where.any() for where in known.values()):
        return None
    known = {name: where for name, where in known.items() if where.ndim and _values(on_grid[name]).ndim > 1}
    with_current = np.broadcast_to(~np.isnan(motions[0].east + motions[0].north), grid.shape)
    coast = coast or coast_of(model, grid, coupling, known, {}, with_current)
    if not all((coast.sea & where).any() for where in (True, *known.values())):
        return None
    mesh = coast.mesh(geometry)
    limits.check_open_sea(limits.Size(problem, len(mesh.sea_cells), grid.size))
    packed, gaps = _packed_and_filled(model, mesh, on_grid, known)
    flows, change, unknown = _flows(mesh, replace(geometry, lengths=mesh.lengths), motions)
    shares = mesh.packed(np.broadcast_to(shares, grid.shape)) * (mesh.areas > 0)
    if not shares.any():
        raise EmptyMapError("The zones cover only land, or water that has no data. Choose other zones or dates.")
    if coast.coarse:
        water = mesh.packed(mesh.grid_areas) / mesh.packed(grid.areas())
        shares = shares * water_in_cover(shares, water) / water
    placed = None
    if coupling.points and coast.mouths:
        placed = placed_on(mesh, coupling.points, coast.mouths, coupling.reach_km)
    slowing = geometry.slowing[mesh.faces.position]
    return SeaInputs(problem, mesh, packed, gaps, shares, flows, slowing, change, unknown, placed, coast)


def bay_inputs(problem: Problem, given: Given, points: Points, km2: float) -> SeaInputs:
    """A single cell with no faces, which every source enters."""
    mesh, count = Mesh(np.ones((1, 1), bool), np.full((1, 1), km2), np.zeros(4)), len(points.names)
    packed = {name: v.values.reshape(-1, 1) if isinstance(v, ByStep) else v for name, v in given.items()}
    zeros, nowhere = np.zeros(count, int), np.full(count, np.nan)
    placed = placed_on(mesh, points, Mouths(zeros, 0.0 * zeros, nowhere, nowhere, zeros, np.full(count, "")), 0.0)
    flows = (Flow(mesh, np.empty(0), 0.0, np.nan),) * problem.steps
    return SeaInputs(problem, mesh, packed, {}, 1.0 * (mesh.areas > 0), flows, np.empty(0), 0.0, 0.0, placed)


def _values(value: Value | ByStep) -> np.ndarray:
    """The first step's."""
    return value.values[0] if isinstance(value, ByStep) else np.asarray(value)


def _on_grid(value: Value | ByStep, grid: Grid) -> Value | ByStep:
    """A number if it is one for all cells, and otherwise an array of the grid's shape; after any steps."""
    first = _values(value)
    if not isinstance(value, ByStep):
        return float(first.item()) if first.size == 1 else np.broadcast_to(first.reshape(first.shape[-2:]), grid.shape)
    if first.size == 1:
        return ByStep(value.values.reshape(-1))
    return ByStep(np.broadcast_to(value.values.reshape(-1, *first.shape[-2:]), (len(value.values), *grid.shape)))


def _packed_and_filled(
    model: Model, mesh: Mesh, given: Given, known: dict[str, np.ndarray]
) -> tuple[dict[str, Value], dict[str, np.ndarray]]:
    """The inputs by cell, each gap filled from the nearest cell by water, and where the gaps were."""
    packed: dict[str, Value] = {}
    gaps = {name: ~mesh.packed(where) for name, where in known.items() if not where[mesh.sea].all()}
    for name, value in given.items():
        array = value.values if isinstance(value, ByStep) else value
        if name not in known:
            packed[name] = array[:, None].astype(float) if isinstance(array, np.ndarray) else array
            continue
        by_cell = np.arange(mesh.width)
        if name in gaps:
            by_cell = mesh.nearest(~gaps[name], mesh.packed(_values(value)))
            # The median serves the land that pads a tile, and any water that --coarsen cuts off from all its data.
            known_cells = mesh.sea_cells[~gaps[name][mesh.sea_cells]]
            by_cell[by_cell < 0] = known_cells[
                mesh.packed(_values(value))[known_cells].argsort()[len(known_cells) // 2]
            ]
        packed[name] = np.asarray(mesh.packed(np.asarray(array))[..., by_cell], float)

    observed = model.traits.observed.name
    if observed in gaps and BASELINE in given and BASELINE in model.inputs:
        packed[observed] = np.where(gaps[observed], np.atleast_2d(packed[BASELINE])[0], packed[observed])
    return packed, gaps


def _flows(mesh: Mesh, geometry: Geometry, motions: Sequence[WaterMotion]) -> tuple[tuple[Flow, ...], float, float]:
    """Each step's flow; by what share removing divergence changed them; and the share of the sea with no current."""
    shape, faces = geometry.grid.shape, mesh.faces
    flows: dict[int, Flow] = {}
    remove_divergence = None
    changed = size = without_current = 0.0
    for own in {id(own): own for own in motions}.values():
        east, north, diffusivity = (np.broadcast_to(part, shape) for part in own)
        unknown = np.isnan(east + north)
        without_current = max(without_current, float(np.average(unknown[mesh.sea], weights=mesh.grid_areas[mesh.sea])))
        if without_current > _MOST_WITHOUT_CURRENT:
            raise RunError(
                f"The currents have no value in {without_current:.0%} of this sea. Give currents that cover it, or "
                "choose a smaller box."
            )
        fluxes = given = geometry.fluxes(np.where(unknown, 0, east), np.where(unknown, 0, north))[faces.position]
        if given.any():
            remove_divergence = remove_divergence or divergence_remover(mesh)
            fluxes = remove_divergence(given)
        changed, size = (
            changed + (fluxes - given) ** 2 @ (1 / faces.conductance),
            size + given**2 @ (1 / faces.conductance),
        )
        mixing = (geometry.at_faces(diffusivity, diffusivity) * geometry.slowing**2)[faces.position]
        if not ((mixing >= 0) & (mixing < np.inf)).all():
            raise RunError("The diffusivity must be a number of 0 or more in every cell of the sea. Fill in its gaps.")
        flows[id(own)] = Flow(mesh, fluxes, mixing, np.nan)
    return tuple(flows[id(own)] for own in motions), float(np.sqrt(changed / size)) if size else 0.0, without_current
