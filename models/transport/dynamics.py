"""A model's states on a sea: their run forward, and the exact adjoint of that run.

The *reaction* is the model's own equations in each cell, and *transport* is advection and diffusion between cells. A
model with a `step` reacts, and is then transported for the length of the step. An ODE, or a model with sources, takes
its reaction in one or more *parts*, each between two half spells of transport (Strang's splitting). Loads enter during
transport. Within this file, a state that is relative to a level is held as its ratio.

Every run is a pass of the sea's tiles, of which a small sea has one. The adjoint keeps no sub-step of transport, which
is linear. It needs the states before each part; where those of all steps do not fit in memory, it keeps a checkpoint at
the start of each step, and takes the step again on its way back.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
import sympy
from scipy.sparse.linalg import LinearOperator, gmres

from planktide.models.compiler.constants import changing_among
from planktide.models.compiler.tables import zeros
from planktide.models.declaration.inputs import Value, Values, evaluate
from planktide.models.declaration.model import Model
from planktide.models.declaration.sources import SourceEquations
from planktide.models.declaration.tracing import names_in
from planktide.models.errors import ModelError
from planktide.models.memory import memory_at_hand
from planktide.models.transport import stepping
from planktide.models.transport.flow import Flow
from planktide.models.transport.stepping import Ledger, Outlets, Program, Reaction, Scheme, TileDynamics, TileRun
from planktide.models.transport.tiles import SERIAL, Course, TileExecutor, joined
from planktide.models.transport.water import TileWater, Water

ODE_PARTS = 8  # at first
MOST_PARTS = 1024
KEPT_BYTES = 1_200_000_000  # of the states before every part; beyond this, the adjoint works out each step's again
SECONDS_IN_A_YEAR = 365.25 * 86_400

_ALWAYS_KEPT_BYTES = 20_000_000  # without asking how much memory is at hand
_SETTLED = 1e-9  # the share of what the sources add by which a step may still change the states that they feed
_MOST_NEWTON_STEPS = 30


@dataclass(frozen=True)
class Simulation:
    """A run under some controls. The last dimension is that of the cells, or of the sources."""

    states: np.ndarray  # (steps + 1, states, cells), as amounts; with no steps if they were not asked for
    benefit: np.ndarray  # for each km2
    feasible: bool
    ledger: Ledger
    # The rest is from the adjoint, and is empty without it.
    # Along (steps, controls, cells): of the whole benefit, for each km2 of the cell
    gradient: np.ndarray = field(default_factory=partial(np.empty, 0))
    # Along (steps, loads, sources): the benefit lost for one more tonne in that step
    harm: np.ndarray = field(default_factory=partial(np.empty, 0))
    harm_everywhere: np.ndarray | None = None  # (loads, cells): the same for a tonne spread evenly over the steps

    @property
    def has_adjoint(self) -> bool:
        return self.harm.ndim == 3


class ModelInWater(ABC):
    """A model's states in the cells of any water: step by step in `Dynamics`, or in a periodic steady state.

    `values` holds every input by cell, as `resolve` gives them. `areas` are the cells' km2, `shares` how much of each
    counts, and `years` the length of a step. Controls in the cells have the shape (steps, controls, cells), and
    discharges that of `Outlets.untreated`.
    """

    parts = 1  # of a step, between which reaction and transport alternate

    def __init__(
        self, model: Model, values: Values, areas: np.ndarray, shares: np.ndarray, outlets: Outlets, years: float
    ) -> None:
        self.model, self.values, self.areas, self.shares, self.outlets = model, values, areas, shares, outlets
        self.steps, self.years, self.width = len(outlets.untreated), years, len(areas)
        self.is_sea, self.counted_areas = areas > 0, areas * shares
        self.program = Program(model.reaction, changing_among(values))

        self.loaded = self._positions(model.source.loads if model.source else ())
        self.dilution = dilution_of(model, values)
        # The states whose mass a ledger follows. A ratio has none.
        self.balanced = self._positions(
            s for s in model.reported_states if s in model.drifting and s not in model.references
        )

        self.initial = zeros(len(model.states), self.width)
        for row, state in zip(self.initial, map(self._as_declared_by, model.states), strict=True):
            row[:] = np.where(self.is_sea, self._as_held(state, values[state])[0], 0)

    @property
    @abstractmethod
    def uncontrolled(self) -> Simulation:
        """The run with every control at zero. It is shared, so its states cannot be written."""

    @abstractmethod
    def simulate(self, controls: np.ndarray, discharge: np.ndarray) -> Simulation:
        """The run under some controls in the cells, and a discharge of the sources."""

    def _positions(self, states: Iterable[str]) -> list[int]:
        return [self.model.states.index(state) for state in states]

    def _as_declared_by(self, state: str) -> str:
        """The state whose start and background this one has: its own, unless it follows another untreated."""
        untreated = self.model.source.untreated if self.model.source else {}
        return next((fed for fed, twin in untreated.items() if twin == state), state)

    def reference(self, state: str) -> np.ndarray:
        """What a state is multiplied by to give its amount. It broadcasts to (steps + 1, cells)."""
        if state not in self.model.references:
            return np.ones((1, 1))
        return np.atleast_2d(evaluate(self.model.references[state], self.values))

    def _as_held(self, state: str, amount: Value) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.atleast_2d(amount) / self.reference(state)


class Dynamics(ModelInWater):
    """Step by step, on a gridded sea.

    An ODE takes at least `substeps` of Runge-Kutta in a step, in at least `least_parts`. Any `least_transport` is
    the fewest sub-steps of advection and diffusion for each step.
    """

    def __init__(
        self,
        model: Model,
        values: Values,
        flows: Sequence[Flow],
        shares: np.ndarray,
        outlets: Outlets,
        substeps: int = ODE_PARTS,
        least_parts: int = ODE_PARTS,
        least_transport: Sequence[int] = (),
        executor: TileExecutor = SERIAL,
    ) -> None:
        self.flows, self.mesh = flows, flows[0].mesh
        super().__init__(model, values, self.mesh.areas, shares, outlets, flows[0].seconds / SECONDS_IN_A_YEAR)
        self.substeps, self._least_parts = max(substeps, least_parts) if model.continuous else 1, least_parts
        self.parts = max(_parts(model, values, substeps, flows), least_parts if model.continuous else 1)
        self.executor, self._least_transport = executor, least_transport

        source = model.source
        self.drifting = self._positions(model.drifting)
        self._fed = self._positions(source.fed if source else ())
        self._followed = [list(source.loads).index(name) for name in source.untreated] if source else []
        twins = list(source.untreated.values()) if source else []
        self._passive = self._positions(twins) if self._reads_only(twins) else []
        self._backgrounds = self._levels_outside()
        if source and source.settled:
            self._settle(source)

    @cached_property
    def water(self) -> Water:
        return Water(self.flows, 2 * self.parts, self._least_transport, self.executor)

    @cached_property
    def scheme(self) -> Scheme:
        return Scheme(
            self.program,
            self.steps,
            self.parts,
            max(self.substeps // self.parts, 1),
            self.parts > 1 or bool(self.model.source),
            self.years,
            self.dilution,
            len(self.model.states),
            len(self.model.cell_controls),
            self.drifting,
            self.loaded,
            self._fed,
            self._followed,
            self._passive,
            self.balanced,
        )

    def _in(self, water: TileWater) -> TileDynamics:
        return TileDynamics(self.scheme, water, self.values, self.shares, self.outlets, self._backgrounds)

    @cached_property
    def _tiles(self) -> list[TileDynamics]:
        waters = self.water.tiles
        return [self.whole] if waters[0].tile.is_whole else self.executor.each(self._in, waters)

    @cached_property
    def whole(self) -> TileDynamics:
        """The sea as one tile, as the second-order sweep takes it."""
        return self._in(self.water.whole)

    def _reads_only(self, states: Sequence[str]) -> bool:
        """Whether the reaction of these states reads no other state, and no control."""
        formulas = [self.model.declared_dynamics[position] for position in self._positions(states)]
        return not names_in(*formulas) & ({*self.model.states, *self.model.controls} - set(states))

    def with_substeps(self, substeps: int) -> Dynamics:
        same = self.model, self.values, self.flows, self.shares, self.outlets
        return Dynamics(*same, substeps, self._least_parts, self.water.substeps, self.executor)

    def with_twice_the_substeps(self) -> Dynamics:
        """Of Runge-Kutta, in the same parts and from the same start."""
        other = copy.copy(self)
        other.water, other.substeps = self.water, 2 * self.substeps
        for name in ("scheme", "whole", "_tiles", "_untreated", "_courses"):
            vars(other).pop(name, None)
        return other

    def with_reaction(self, reaction: Reaction) -> Dynamics:
        """With another in its `whole` tile."""
        other = copy.copy(self)
        other.whole = copy.copy(self.whole)
        other.whole.reaction = reaction
        return other

    def _levels_outside(self) -> np.ndarray:
        """Of the water that flows in, with the shape (steps + 1, drifting states, cells at the edge)."""
        levels = []
        for state, start in zip(
            map(self._as_declared_by, self.model.drifting), self.initial[self.drifting], strict=True
        ):
            level: Value = 1.0 if state in self.model.references else start
            if state in self.model.backgrounds:
                level = self._as_held(state, evaluate(self.model.backgrounds[state], self.values))
                if not (level >= 0).all():
                    raise ModelError(f"The background of {state} reaches {level.min():g}, but must be at least 0.")
            levels.append(np.broadcast_to(level, (self.steps + 1, self.mesh.width))[:, self.mesh.edge])
        return np.stack(levels, axis=1) if levels else np.empty((self.steps + 1, 0, len(self.mesh.edge)))

    @cached_property
    def _keeps_parts(self) -> bool:
        """Whether the states before every part of every step fit in memory."""
        size = 8 * self.steps * self.parts * (len(self.model.states) + len(self._passive)) * self.mesh.width
        return size <= KEPT_BYTES and (size <= _ALWAYS_KEPT_BYTES or size <= memory_at_hand()[0] / 4)

    @cached_property
    def _untreated(self) -> tuple[Simulation, list[TileDynamics]]:
        """The run with no control, and tiles that know its passive states if those can be kept."""
        keeps_passive = bool(self._passive) and self._keeps_parts
        course = self._course(bool(self.loaded), everywhere=True, keeps_passive=keeps_passive)
        runs, tiles = self._pass(course, self._tiles, None, self.outlets.untreated), self._tiles
        if keeps_passive:
            tiles = [copy.copy(tile) for tile in tiles]
            for tile, own in zip(tiles, runs, strict=True):
                tile.passive = own.passive
        run = self._simulation(runs)
        run.states.flags.writeable = False
        return run, tiles

    @property
    def uncontrolled(self) -> Simulation:
        """In a model with sources, it has the harm of a tonne everywhere."""
        return self._untreated[0]

    def uncontrolled_at_sources(self) -> Simulation:
        """The same with only the harm at the sources or, if there are none, the states. It is quicker, and not kept."""
        course = self._course(bool(self.loaded), with_states=not self.loaded)
        return self._simulation(self._pass(course, self._tiles, None, self.outlets.untreated))

    def simulate(
        self,
        controls: np.ndarray,
        discharge: np.ndarray,
        adjoint: bool = False,
        seeds: np.ndarray | None = None,
        with_states: bool = True,
    ) -> Simulation:
        """With `seeds`, the adjoint is that of another sum than the benefit.

        They are its gradient in the states as they are held, for each km2, with the shape of the states.
        Gathering a large sea's states from its tiles is slow, so ask for a run `with_states` only if they are read.
        """
        tiles = self._untreated[1] if self._passive else self._tiles
        return self._simulation(self._pass(self._course(adjoint, with_states), tiles, controls, discharge, seeds))

    def _add_room(self, course: Course, steps: int, parts: int) -> None:
        course.do(stepping.make_room, steps, parts, not self.executor.may_repeat_tasks)

    def _add_step(self, course: Course, step: int, is_counted: bool, spells: slice = slice(None)) -> None:
        course.do(stepping.begin_step, step)
        for spell, substeps in enumerate(self.scheme.spells(self.water.substeps[step])[spells]):
            if spell:
                course.do_in_halos_too(stepping.react, spell - 1, is_counted)
            course.transport(stepping.transport, substeps)

    def _add_step_back(self, course: Course, step: int) -> None:
        if not self._keeps_parts:
            self._add_room(course, 1, self.parts)
            course.do(stepping.begin_repeat, step)
            course.spoil_halos()
            self._add_step(course, step, False, slice(-1))
            course.do_in_halos_too(stepping.react, self.parts - 1, False)
            course.do(stepping.end_repeat)
        course.do(stepping.begin_step_back, step)
        for spell, substeps in reversed(list(enumerate(self.scheme.spells(self.water.substeps[step])))):
            if spell < self.parts:
                course.do(stepping.react_back, spell)
            course.spoil_halos()
            course.transport(stepping.transport_back, substeps)
        course.do(stepping.earn_back, step)
        course.do(stepping.end_step_back)

    @cached_property
    def _courses(self) -> dict[tuple[bool, ...], Course]:
        return {}

    def _course(
        self, adjoint: bool, with_states: bool = True, everywhere: bool = False, keeps_passive: bool = False
    ) -> Course:
        """Forward and, for the `adjoint`, back. That finds the harm of a tonne at the sources, or `everywhere`."""
        if (key := (adjoint, with_states, everywhere, keeps_passive)) in self._courses:
            return self._courses[key]
        course = self._courses[key] = self.water.course(self.drifting)
        self._add_room(course, *((self.steps, self.parts) if adjoint and self._keeps_parts else (1, 1)))
        is_handed_on = with_states and self.water.tiles[0].tile.is_whole  # a tile's states are copied out
        course.do(stepping.begin_run, not (self.executor.may_repeat_tasks or is_handed_on))
        for step in range(self.steps):
            course.do(stepping.earn, step)
            self._add_step(course, step, True)
            course.do(stepping.end_step)
        course.do(stepping.earn, self.steps)
        if adjoint:
            course.do(stepping.turn, everywhere)
            course.do(stepping.earn_back, self.steps)
            for step in reversed(range(self.steps)):
                self._add_step_back(course, step)
        if keeps_passive:
            course.do(stepping.note_passive)
        results = "benefit", "feasible", "ledger", "gradient", "harm", "harm_everywhere", "passive"
        course.keep(*results, *["states"] * with_states)
        return course

    def _pass(
        self,
        course: Course,
        tiles: Sequence[TileDynamics],
        controls: np.ndarray | None,
        discharge: np.ndarray,
        seeds: np.ndarray | None = None,
        start: np.ndarray | None = None,
    ) -> list[TileRun]:
        def begun(tile: TileDynamics) -> TileRun:
            own_controls, own_seeds = (None if v is None else tile.tile.part_of(v) for v in (controls, seeds))
            moving = self.scheme.active if tile.passive else course.rows.tolist()
            first = tile.tile.part_of(self.initial if start is None else start)
            return TileRun(first, discharge[..., tile.sources.positions], moving, own_controls, own_seeds)

        return self.executor.run(course, tiles, self.executor.each(begun, tiles))

    def _joined(self, runs: Sequence[TileRun], name: str) -> np.ndarray:
        """The tiles' parts are let go, since a sea's are large."""
        parts = [vars(run).pop(name) for run in runs]
        return joined([tile.tile for tile in self._tiles], parts, self.mesh.width, self.executor)

    def _simulation(self, runs: Sequence[TileRun]) -> Simulation:
        has_states, benefit = hasattr(runs[0], "states"), self._joined(runs, "benefit")[0]
        states = self._joined(runs, "states") if has_states else np.empty((0, *self.initial.shape))
        feasible = all(run.feasible for run in runs) and bool(np.isfinite(benefit).all())
        with np.errstate(invalid="ignore", over="ignore"):
            ledger = Ledger(*np.sum([run.ledger for run in runs], axis=0))
            if has_states:
                for state in self.model.references:
                    states[:, self.model.states.index(state)] *= self.reference(state)
        if not hasattr(runs[0], "harm"):
            return Simulation(states, benefit, feasible, ledger)
        harm = np.empty(self.outlets.untreated.shape)
        sources = np.arange(len(self.outlets.cells))
        for tile, run in zip(self._tiles, runs, strict=True):
            is_own = tile.water.own_areas[tile.sources.cells] > 0
            harm[..., sources[tile.sources.positions][is_own]] = run.harm[..., is_own]
        everywhere = None if runs[0].harm_everywhere is None else self._joined(runs, "harm_everywhere")
        return Simulation(states, benefit, feasible, ledger, self._joined(runs, "gradient"), harm, everywhere)

    def _settle(self, source: SourceEquations) -> None:
        """Start the fed states at the levels that the first step, with no control, leaves as they are.

        This is Newton's method on level = step(level), whose linear systems GMRES solves from finite differences.
        """
        # With no control, a state that follows another untreated is that other, so only the one is solved for.
        is_alone = self._reads_only(list(source.loads))
        twins = self._fed[len(self.loaded) :]
        unknown = self.loaded if is_alone else self._fed
        moving = sorted(unknown) if is_alone else self.drifting
        course, states = self.water.course(moving), self.initial.copy()
        self._add_room(course, 1, 1)
        self._add_step(course, 0, False)
        course.keep("front")

        def after_a_step(levels: np.ndarray) -> np.ndarray:
            states[unknown] = levels.reshape(len(unknown), -1)
            runs = self._pass(course, self._tiles, None, self.outlets.untreated, start=states)
            return self._joined(runs, "front")[unknown].ravel()

        levels = after_a_step(0 * self.initial[unknown])
        # Each state is measured against what one step adds to it, since their units may differ.
        units = np.repeat(np.linalg.norm(levels.reshape(len(unknown), -1), axis=1), self.mesh.width)
        units[units == 0] = 1
        for _ in range(_MOST_NEWTON_STEPS):
            following = after_a_step(levels)
            change = (following - levels) / units
            if (error := np.linalg.norm(change)) <= _SETTLED:
                self.initial[unknown] = following.reshape(len(unknown), -1)
                self.initial[twins] = self.initial[self.loaded][self._followed]
                return
            nudge = 1e-7 * np.linalg.norm(levels / units)

            def lost(v: np.ndarray, at: tuple = (levels, following, nudge)) -> np.ndarray:
                """What a step takes from a small change v in the levels."""
                start, end, length = at[0], at[1], at[2] * units / (np.linalg.norm(v) or 1)
                return v - (after_a_step(start + length * v) - end) / length

            if not np.isfinite(error):
                break
            operator = LinearOperator((len(levels),) * 2, lost, dtype=float)
            correction, unfinished = gmres(operator, change, rtol=1e-5, atol=_SETTLED / 2, restart=40, maxiter=25)
            if unfinished:
                break
            levels = np.maximum(levels + units * correction, 0)
        raise ModelError(
            f"The loads of {', '.join(source.loads)} decay and leave too slowly to settle. Raise the rate of decay."
        )


def is_moving(flows: Sequence[Flow]) -> bool:
    """Whether the water moves enough for it to matter when, in a step, it does so."""
    return max(flow.exchanged for flow in flows) > 1e-3


def _parts(model: Model, values: Values, substeps: int, flows: Sequence[Flow]) -> int:
    """Into how many parts a step's reaction is cut."""
    if model.continuous:
        # Rates that need fine sub-steps of Runge-Kutta also need to meet the water often, unless it hardly moves.
        return min(substeps // 4, 64) if substeps > 4 * ODE_PARTS and is_moving(flows) else 1
    parts = one_number(model.source.substeps, values, "substeps") if model.source else 1
    if parts % 1 or parts > MOST_PARTS:
        raise ModelError(f"substeps is {parts:g}, but must be one whole number, of at most {MOST_PARTS:,}.")
    return int(parts)


def dilution_of(model: Model, values: Values) -> np.ndarray:
    """For each load, the concentration that a tonne gives a km2."""
    formulas = model.source.dilution.values() if model.source else ()
    return np.array([one_number(formula, values, "depth") for formula in formulas])


def one_number(formula: sympy.Expr, values: Values, role: str) -> float:
    """The value of a formula in a `Source` that must be the same everywhere, and above zero."""
    value = evaluate(formula, values)
    names = " and ".join(sorted(names_in(formula))) or role
    if np.ndim(value) or not 0 < value < np.inf:
        reason = {
            "depth": "the water moves as a layer of one depth",
            "substeps": "all cells take their steps together",
            "decay": "a load decays alike in all cells and months",
        }
        raise ModelError(f"{names} must be one number above 0, since {reason[role]}.")
    return float(value)
