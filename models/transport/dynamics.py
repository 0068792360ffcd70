"""A model's states on a sea: their run forward, and the exact adjoint of that run.

The *reaction* is the model's own equations in each cell, and *transport* is advection and diffusion between cells. A
model with a `step` reacts, and is then transported for the length of the step. An ODE, or a model with sources, takes
its reaction in one or more *parts*, each between two half spells of transport (Strang's splitting). Loads enter during
transport. Within this file, a state that is relative to a level is held as its ratio.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import NamedTuple

import numpy as np
import sympy
from scipy.sparse.linalg import LinearOperator, gmres

from planktide.models.compiler.cache import compiled
from planktide.models.compiler.constants import changing_among, table_of_constants
from planktide.models.compiler.tables import lane_table, padded, table, zeros
from planktide.models.declaration.inputs import Value, Values, evaluate
from planktide.models.declaration.model import Model
from planktide.models.declaration.tracing import names_in
from planktide.models.errors import ModelError
from planktide.models.memory import memory_at_hand
from planktide.models.transport.flow import Flow
from planktide.models.transport.water import Taps, Water, groups_of

ODE_PARTS = 8  # at first
MOST_PARTS = 1024
KEPT_BYTES = 1_200_000_000  # of the states before every part; beyond this, the adjoint works out each step's again
SECONDS_IN_A_YEAR = 365.25 * 86_400

_ALWAYS_KEPT_BYTES = 20_000_000  # without asking how much memory is at hand
_SETTLED = 1e-9  # the share of what the sources add by which a step may still change the states that they feed
_MOST_NEWTON_STEPS = 30


class Outlets(NamedTuple):
    """Where the sources enter. Several may share a cell."""

    cells: np.ndarray
    untreated: np.ndarray  # (steps, loads, sources): their discharge with no control, in tonnes a year


class Ledger(NamedTuple):
    """What became of each state during a run, as its level times km2."""

    released: np.ndarray
    entered: np.ndarray
    reacted: np.ndarray  # gained within the cells
    left: np.ndarray


@dataclass(frozen=True)
class Simulation:
    """A run under some controls. The last dimension is that of the mesh's cells, or of the sources."""

    states: np.ndarray  # (steps + 1, states, cells), as amounts
    benefit: np.ndarray  # for each km2
    feasible: bool
    ledger: Ledger
    # From the adjoint, if it was asked for:
    gradient: np.ndarray | None = None  # (steps, controls, cells): of the whole benefit, for each km2 of the cell
    harm: np.ndarray | None = None  # (steps, loads, sources): the benefit lost for one more tonne in that step
    harm_everywhere: np.ndarray | None = None  # (loads, cells): the same for a tonne spread evenly over the steps


class Reaction:
    """The kernels of the cells' own equations, with their constants."""

    def __init__(self, kernel: ModuleType, constants: np.ndarray, counted: np.ndarray, steps: int) -> None:
        self.kernel, self.constants, self._counted = kernel, constants, counted
        self._tile = lane_table(len(constants))
        self._tile[...] = constants[:, :1]
        # Of the rows that differ from cell to cell, a step reads those outside the other steps' blocks.
        varying = np.flatnonzero([(row != row[0]).any() for row in constants])
        first = self.kernel.CONSTANTS - getattr(self.kernel, "CORNERS", 0)
        block = (varying - first) // max(self.kernel.CHANGING, 1)
        always = (varying < first) | (varying >= first + (steps + 1) * self.kernel.CHANGING)
        self._varying = [varying[always | (block == step)] for step in range(steps)]

    def arguments(self, controls: np.ndarray, step: int | None = None) -> tuple[np.ndarray, ...]:
        """The first ones of `earn` or, with a `step`, of `react`."""
        common = self.constants, self._counted, controls
        return common if step is None else (*common, self._tile, self._varying[step])


class Dynamics:
    """`values` holds every input by cell, as `resolve` gives them. `shares` is how much of each cell counts.

    An ODE takes at least `substeps` of Runge-Kutta in a step, in at least `least_parts`. Any `least_transport` is
    the fewest sub-steps of advection and diffusion for each step.

    Controls in the cells have the shape (steps, controls, cells), and discharges that of `Outlets.untreated`.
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
    ) -> None:
        self.model, self.values, self.flows, self.shares, self.outlets = model, values, flows, shares, outlets
        self.mesh, self.steps, self.years = flows[0].mesh, len(flows), flows[0].seconds / SECONDS_IN_A_YEAR
        self.substeps, self._least_parts = max(substeps, least_parts) if model.continuous else 1, least_parts
        self.parts = max(_parts(model, values, substeps, flows), least_parts if model.continuous else 1)
        self.is_sea, self.counted_areas = self.mesh.areas > 0, self.mesh.areas * shares
        self.counted = padded(np.array([self.is_sea, np.where(self.is_sea, shares, 0)]))
        kernel = self.kernel("sea")
        constants = table_of_constants(kernel, model.reaction, values, self.mesh.width, self.steps, 0.0)
        self.reaction = Reaction(kernel, constants, self.counted, self.steps)
        self.water = Water(
            flows, self.reaction.kernel.advect_and_diffuse, len(model.states), 2 * self.parts, least_transport
        )
        self._no_controls = zeros(len(model.reaction.controls), self.mesh.width)

        source = model.source
        self.drifting = self._positions(model.drifting)
        self.loaded = self._positions(source.loads if source else ())
        self._fed = self._positions(source.fed if source else ())
        self._followed = [list(source.loads).index(name) for name in source.untreated] if source else []
        # The level that a tonne gives a km2, for each load
        self.dilution = np.array(
            [one_number(level, values, "depth") for level in source.dilution.values()] if source else []
        )
        # No control reaches these, so they need no adjoint, and are transported only once.
        twins = list(source.untreated.values()) if source else []
        self._passive = self._positions(twins) if self._reads_only(twins) else []
        self.active = [state for state in self.drifting if state not in self._passive]

        self.initial = zeros(len(model.states), self.mesh.width)
        for row, state in zip(self.initial, map(self._as_declared_by, model.states), strict=True):
            row[:] = np.where(self.is_sea, self._as_held(state, values[state])[0], 0)
        self._backgrounds = self._levels_outside()
        # The states whose mass a ledger follows. A ratio has none.
        self.balanced = self._positions(
            s for s in model.reported_states if s in model.drifting and s not in model.references
        )
        edge, self._outflow = (
            Taps(self.mesh, np.array(rows, int)[:, None], self.water.edge) for rows in (self.drifting, self.balanced)
        )
        self._levels_of_a_load = (
            self.years
            * np.append(self.dilution, self.dilution[self._followed])[:, None]
            / self.mesh.areas[outlets.cells]
        )
        self._mouths = Taps(self.mesh, np.array(self._fed, int)[:, None], outlets.cells)
        has_inflow = np.any([self.water.motion(step).entering > 0 for step in range(self.steps)], axis=0)
        self._inflowing = self._backgrounds.any(axis=0) & has_inflow
        self._inlets = Taps(
            self.mesh,
            np.append(edge.states[self._inflowing], self._mouths.states),
            np.append(edge.cells[self._inflowing], self._mouths.cells),
        )
        if source and source.settled:
            self._settle()

    def kernel(self, program: str) -> ModuleType:
        return compiled(self.model.reaction, program, changing_among(self.values))

    def _positions(self, states: Iterable[str]) -> list[int]:
        return [self.model.states.index(state) for state in states]

    def _as_declared_by(self, state: str) -> str:
        """The state whose start and background this one has: its own, unless it follows another untreated."""
        untreated = self.model.source.untreated if self.model.source else {}
        return next((fed for fed, twin in untreated.items() if twin == state), state)

    def _reads_only(self, states: Sequence[str]) -> bool:
        """Whether the reaction of these states reads no other state, and no control."""
        formulas = [self.model.declared_dynamics[position] for position in self._positions(states)]
        return not names_in(*formulas) & ({*self.model.states, *self.model.controls} - set(states))

    def with_substeps(self, substeps: int) -> Dynamics:
        same = self.model, self.values, self.flows, self.shares, self.outlets
        return Dynamics(*same, substeps, self._least_parts, self.water.substeps)

    def altered(self, **changes: object) -> Dynamics:
        """With another `reaction`, or other `substeps` in the same parts."""
        other = copy.copy(self)
        vars(other).pop("_untreated", None)
        vars(other).update(changes)
        return other

    def reference(self, state: str) -> np.ndarray:
        """What a state is multiplied by to give its amount. It broadcasts to (steps + 1, cells)."""
        if state not in self.model.references:
            return np.ones((1, 1))
        return np.atleast_2d(evaluate(self.model.references[state], self.values))

    def _as_held(self, state: str, amount: Value) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.atleast_2d(amount) / self.reference(state)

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
            levels.append(np.broadcast_to(level, (self.steps + 1, self.mesh.width))[:, self.water.edge])
        return np.stack(levels, axis=1) if levels else np.empty((self.steps + 1, 0, len(self.water.edge)))

    def in_cells(self, controls: np.ndarray | None, step: int) -> np.ndarray:
        """A step's controls as the kernels take them."""
        return self._no_controls if controls is None or not controls.size or step == self.steps else controls[step]

    def spells(self, step: int) -> list[int]:
        """The sub-steps of transport before each part of the reaction, and after the last."""
        substeps = self.water.substeps[step]
        if self.parts == 1 and not self.model.source:
            return [0, substeps]
        half = substeps // (2 * self.parts)
        return [half, *[2 * half] * (self.parts - 1), half]

    def transporter(
        self, step: int, discharge: np.ndarray, moving: list[int], ledger: Ledger | None = None, is_change: bool = False
    ) -> Callable[[np.ndarray, int], None]:
        """The function that takes the `moving` rows of some states through one of a step's `spells`, in place.

        `discharge` is that of the step. For a change of the states, it is a change too, and nothing else flows in.
        """
        motion, areas, groups, spells = self.water.motion(step), self.mesh.areas, groups_of(moving), self.spells(step)
        is_moving = np.zeros((len(self.model.states), 1))
        is_moving[moving] = 1
        yearly = np.concatenate([discharge, self.outlets.untreated[step, self._followed] * (not is_change)])
        released = yearly * self._levels_of_a_load * (is_moving[self._fed] / motion.substeps)  # in each sub-step
        entering = motion.entering * self._backgrounds[step] * (is_moving[self.drifting] * (not is_change))
        inlets = self._inlets, self._inlets.table(np.append(entering[self._inflowing], released))
        gauges = (self._outflow, self._outflow.table()) if ledger else None
        mouths, half_a_load = self._mouths.summed(released / 2)

        def transport(states: np.ndarray, spell: int) -> None:
            # The kernel adds a load after each sub-step. Half of it belongs before, or it would linger too long.
            states[mouths] += half_a_load
            self.water.advect_and_diffuse(states, groups, motion, spells[spell], inlets, gauges)
            states[mouths] -= half_a_load
            if ledger and gauges and spell == self.parts:
                at_edge = areas[self.water.edge]
                ledger.released[self._fed] += motion.substeps * released @ areas[self.outlets.cells]
                ledger.entered[self.drifting] += motion.substeps * entering @ at_edge
                ledger.left[self.balanced] += self._outflow.values_in(gauges[1]) @ (motion.leaving * at_edge)

        return transport

    @np.errstate(invalid="ignore", over="ignore")
    def advance(
        self,
        states: np.ndarray,
        controls: np.ndarray,
        step: int,
        transport: Callable[[np.ndarray, int], None],
        before: np.ndarray,
        ledger: Ledger | None = None,
        passive: np.ndarray | None = None,
    ) -> None:
        """Take `states` through a step, in place, up to its last spell of transport.

        `before` is filled with the states before each part. `passive` holds the rows of it that are not transported.
        """
        arguments, substeps = self.reaction.arguments(controls, step), max(self.substeps // self.parts, 1)
        for part in range(self.parts):
            transport(states, part)
            if passive is not None:
                for row, position in enumerate(self._passive):
                    states[position] = passive[part, row]
            self.reaction.kernel.react(*arguments, states, before[part], step, part, self.parts, substeps)
            if ledger:
                for position in self.balanced:
                    ledger.reacted[position] += (
                        states[position] @ self.mesh.areas - before[part, position] @ self.mesh.areas
                    )

    @cached_property
    def _before(self) -> np.ndarray:
        """Room to work in, for the states before each part: of every step if they fit, and otherwise of one."""
        rows = self.parts * len(self.model.states)
        size = 8 * self.steps * (rows + self.parts * len(self._passive)) * self.mesh.width
        kept = (
            self.steps if size <= KEPT_BYTES and (size <= _ALWAYS_KEPT_BYTES or size <= memory_at_hand()[0] / 4) else 1
        )
        return table(kept * rows, self.mesh.width).reshape(kept, self.parts, -1, self.mesh.width)

    @cached_property
    def _untreated(self) -> tuple[Simulation, np.ndarray | None]:
        """The run with no control, and its passive states before each part if those can be kept."""
        run = self._run(None, self.outlets.untreated, slice(None) if self.loaded else None, None)
        run.states.flags.writeable = False
        is_kept = self._passive and len(self._before) == self.steps
        return run, self._before[:, :, self._passive] if is_kept else None

    @property
    def uncontrolled(self) -> Simulation:
        """In a model with sources, it has the harm of a tonne everywhere."""
        return self._untreated[0]

    def uncontrolled_at_sources(self) -> Simulation:
        """The same with the harm at the sources only, which is quicker. It is not kept."""
        return self._run(None, self.outlets.untreated, self.outlets.cells if self.loaded else None, None)

    def simulate(
        self, controls: np.ndarray, discharge: np.ndarray, adjoint: bool = False, seeds: np.ndarray | None = None
    ) -> Simulation:
        """With `seeds`, the adjoint is that of another sum than the benefit.

        They are its gradient in the states as they are held, for each km2, with the shape of the states.
        """
        passive = self._untreated[1] if self._passive else None
        return self._run(controls, discharge, self.outlets.cells if adjoint else None, passive, seeds)

    def _run(
        self,
        controls: np.ndarray | None,
        discharge: np.ndarray,
        gauged: np.ndarray | slice | None,
        passive: np.ndarray | None,
        seeds: np.ndarray | None = None,
    ) -> Simulation:
        """Go forward and, to find the harm of a tonne in the cells that are `gauged`, back."""
        count, width = self.initial.shape
        states = table((self.steps + 1) * count, width).reshape(-1, count, width)
        current, benefit, feasible = padded(self.initial), zeros(1, width), True
        ledger = Ledger(*np.zeros((4, count)))
        moving = self.drifting if passive is None else self.active
        states[0] = current
        for step in range(self.steps + 1):
            in_cells = self.in_cells(controls, step)
            self.reaction.kernel.earn(*self.reaction.arguments(in_cells), current, benefit, step, self.steps)
            if step == self.steps:
                break
            transport = self.transporter(step, discharge[step], moving, ledger)
            before = self._before[step % len(self._before)]
            self.advance(current, in_cells, step, transport, before, ledger, None if passive is None else passive[step])
            reacted = None if current.min() >= 0 and current.max() < np.inf else current.copy()
            with np.errstate(invalid="ignore", over="ignore"):
                transport(current, self.parts)
            if passive is not None:
                current[self._passive] = self.uncontrolled.states[step + 1, self._passive]
            states[step + 1] = current
            if reacted is not None:  # transport could dilute a negative value out of sight
                np.copyto(states[step + 1], reacted, where=~(reacted >= 0))
                feasible = False
        feasible = feasible and bool(np.isfinite(benefit).all())

        gradient = harm = everywhere = None
        if gauged is not None:
            gradient, harm = self._adjoint(controls, discharge, states, gauged, seeds)
            if isinstance(gauged, slice):
                everywhere, harm = harm.mean(axis=0), harm[..., self.outlets.cells]
        with np.errstate(invalid="ignore", over="ignore"):
            for state in self.model.references:
                states[:, self.model.states.index(state)] *= self.reference(state)
        return Simulation(states, benefit[0], feasible, ledger, gradient, harm, everywhere)

    @np.errstate(invalid="ignore", over="ignore")
    def _adjoint(
        self,
        controls: np.ndarray | None,
        discharge: np.ndarray,
        states: np.ndarray,
        gauged: np.ndarray | slice,
        seeds: np.ndarray | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The `gradient` and the `harm` of a `Simulation`, whose states before each part are still in `_before`."""
        kernel, (count, width) = self.reaction.kernel, self.initial.shape
        substeps, gauges = max(self.substeps // self.parts, 1), self.gauges(gauged)
        adjoints, unused, work = zeros(count, width), zeros(*self._no_controls.shape), lane_table(substeps * count)
        gradient = np.zeros((self.steps, len(self.model.cell_controls), width))
        harm = np.empty((self.steps, *gauges.cells.shape))
        for step in range(self.steps, -1, -1):
            in_cells = self.in_cells(controls, step)
            in_controls = gradient[step] if step < self.steps and gradient.size else unused
            if step < self.steps:
                before, arguments = self._before[step % len(self._before)], self.reaction.arguments(in_cells, step)
                if len(self._before) < self.steps:
                    transport = self.transporter(step, discharge[step], self.drifting)
                    self.advance(padded(states[step]), in_cells, step, transport, before)

                def react_back(part: int, step: int = step, at: tuple = (arguments, before, in_controls)) -> None:
                    kernel.react_back(*at[0], at[1][part], adjoints, at[2], work, step, part, self.parts, substeps)

                harm[step] = -self.step_back(adjoints, step, react_back, gauges, gauged)
            if seeds is None:
                earning = self.reaction.arguments(in_cells)
                kernel.earn_back(*earning, states[step], adjoints, in_controls, step, self.steps)
            else:
                adjoints[...] += seeds[step]
        return gradient, harm

    def gauges(self, cells: np.ndarray | slice) -> Taps:
        """On each state that has a load, in some cells."""
        return Taps(self.mesh, np.array(self.loaded, int)[:, None], np.arange(self.mesh.width)[cells])

    def step_back(
        self,
        adjoints: np.ndarray,
        step: int,
        react_back: Callable[[int], None],
        gauges: Taps,
        cells: np.ndarray | slice,
    ) -> np.ndarray:
        """Carry `adjoints` back through a step, in place. `react_back` does so for each part of the reaction.

        Gives what one more tonne in that step adds to the objective, for each load and each of the gauges' `cells`.
        """
        motion, groups, seen = self.water.motion(step, backward=True), groups_of(self.active), gauges.table()
        early = np.zeros(gauges.cells.shape)  # for the half of a load that is added before a spell, and not after it
        for spell, substeps in reversed(list(enumerate(self.spells(step)))):
            if spell < self.parts:
                react_back(spell)
            for row, state in zip(early, self.loaded, strict=True):
                row -= adjoints[state, cells]
            self.water.advect_and_diffuse(adjoints, groups, motion, substeps, None, (gauges, seen))
            for row, state in zip(early, self.loaded, strict=True):
                row += adjoints[state, cells]
        return (gauges.values_in(seen) + early / 2) * (self.dilution[:, None] / motion.substeps)

    def _settle(self) -> None:
        """Start the fed states at the levels that the first step, with no control, leaves as they are.

        This is Newton's method on level = step(level), whose linear systems GMRES solves from finite differences.
        """
        assert self.model.source is not None
        source = self.model.source
        # With no control, a state that follows another untreated is that other, so only the one is solved for.
        is_alone, twins = self._reads_only(list(source.loads)), self._fed[len(self.loaded) :]
        unknown = self.loaded if is_alone else self._fed
        moving = sorted(unknown) if is_alone else self.drifting
        transport, states = self.transporter(0, self.outlets.untreated[0], moving), padded(self.initial)

        def after_a_step(levels: np.ndarray) -> np.ndarray:
            states[...] = self.initial
            states[unknown] = levels.reshape(len(unknown), -1)
            self.advance(states, self._no_controls, 0, transport, self._before[0])
            transport(states, self.parts)
            return states[unknown].ravel()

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


def one_number(formula: sympy.Expr, values: Values, role: str) -> float:
    """The value of a formula in a `Source` that must be the same everywhere, and above zero."""
    value, names = evaluate(formula, values), " and ".join(sorted(names_in(formula))) or role
    if np.ndim(value) or not 0 < value < np.inf:
        reason = {
            "depth": "the water moves as a layer of one depth",
            "substeps": "all cells take their steps together",
            "decay": "a load decays alike in all cells and months",
        }
        raise ModelError(f"{names} must be one number above 0, since {reason[role]}.")
    return float(value)
