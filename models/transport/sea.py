"""A model on a sea whose cells exchange water: its run forward, and the exact adjoint of that run.

A model with a `step` takes it whole, and then the water moves for the length of the step. An ODE, or a step that can be
cut, alternates with the water in several parts, each between two half moves (Strang's splitting). Within this file, a
state that is relative to a level is held as its ratio.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from planktide.models.declaration import Model
from planktide.models.errors import ModelError
from planktide.models.inputs import Value, Values, evaluate
from planktide.models.solvers.cells import Cells
from planktide.models.solvers.tables import lane_table, table
from planktide.models.transport.flow import Flow
from planktide.models.transport.water import Motion, Taps, Water, zeros

PROGRAM = "coupled"
ODE_PARTS = 8  # at least
KEPT_BYTES = 1_200_000_000  # of the states before every part; beyond this, the adjoint works out each step's again
MONTHS_IN_A_YEAR = 12

_ODE_TOLERANCE = 1e-7  # of a state's largest value, when the sub-steps of Runge-Kutta are halved
_SETTLED = 1e-9  # the share of the pollutant by which a step may still change it


@dataclass(frozen=True)
class Sources:
    """Where loads enter. Several may share a column."""

    columns: np.ndarray
    loads: np.ndarray  # in tonnes a year
    own_values: Values = field(default_factory=dict)  # of the model's inputs, by source; NaN where it has none


class Path(NamedTuple):
    """What some controls lead to. Benefit and cost are by column, for each km2."""

    states: np.ndarray  # (steps + 1, states, columns)
    benefit: np.ndarray
    cost: np.ndarray
    failure: tuple[int, int] | None  # the step at which a state was first negative or not finite, and which

    @property
    def feasible(self) -> bool:
        return self.failure is None and bool(np.isfinite(self.benefit).all() and np.isfinite(self.cost).all())


@dataclass
class Ledger:
    """What became of each state during a run, as its level times km2."""

    released: np.ndarray
    entered: np.ndarray
    reacted: np.ndarray  # gained within the cells
    left: np.ndarray


class CoupledSea:
    """`values` holds every input by column, as `resolve` gives them. `shares` is how much of each column counts.

    Controls have the shape (steps, controls, columns) or, with `sources`, (steps, 1, sources). The cost of those is
    not counted here.
    """

    def __init__(
        self,
        model: Model,
        values: Values,
        flows: Sequence[Flow],
        shares: np.ndarray,
        sources: Sources | None = None,
        ode_substeps: int = ODE_PARTS,
    ) -> None:
        self.model, self.values, self.steps, self.sources = model, values, len(flows), sources
        self.mesh, count = flows[0].mesh, len(model.states)
        self.parts, self._substeps = _parts(model, values, ode_substeps)
        self.weigh_cost(1.0)
        self.water = Water(flows, self._kernel.drift, count, 2 * self.parts)
        self.counted_areas = self.mesh.areas * shares
        self._counted = zeros(2, self.mesh.width)
        self._counted[...] = self.mesh.areas > 0, np.where(self.mesh.areas > 0, shares, 0)

        self._moving = np.array([model.states.index(state) for state in model.drifting], np.intp)
        self._entries = np.unique(sources.columns) if sources else np.array([], np.intp)
        self._taps = Taps.at(self.mesh, np.append(self.water.edge, self._entries))
        self._no_controls = zeros(len(model.controls), self.mesh.width)
        kept = self.steps if self.steps * self.parts * count * self.mesh.width * 8 <= KEPT_BYTES else 1
        self._before = table(kept * self.parts * count, self.mesh.width).reshape(kept, self.parts, count, -1)

        self._initial = zeros(count, self.mesh.width)
        for position, state in enumerate(model.states):
            self._initial[position] = np.where(self.mesh.areas > 0, self._as_held(state, values[state])[0], 0)
        self._backgrounds = self._levels_outside()
        if sources and (discharge := model.traits.discharge):
            self._pollutant, self._untreated = map(model.states.index, (discharge.pollutant, discharge.untreated))
            # A tonne in a km2 of water one metre deep is 1,000 mg m-3.
            self.level_of_a_tonne = 1e3 / float(values[discharge.depth])
            self._settle()

    def weigh_cost(self, weight: Value) -> None:
        """Make the slopes those of benefit - weight * cost."""
        self._cells = Cells.of(self.model.in_ratios, self.values, self.mesh.width, self.steps, weight, PROGRAM)
        self._kernel = self._cells.kernel

    def reference(self, state: str) -> np.ndarray:
        """What a state is multiplied by to give its amount. It broadcasts to (steps + 1, columns)."""
        if state not in self.model.references:
            return np.ones((1, 1))
        return np.atleast_2d(evaluate(self.model.references[state], self.values))

    def _as_held(self, state: str, amount: Value) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.atleast_2d(amount) / self.reference(state)

    def _levels_outside(self) -> np.ndarray:
        """Of the water that flows in, with the shape (steps + 1, states, columns at the edge)."""
        levels = []
        for state, start in zip(self.model.states, self._initial, strict=True):
            level: Value = 1.0 if state in self.model.references else start
            if state in self.model.backgrounds:
                level = self._as_held(state, evaluate(self.model.backgrounds[state], self.values))
                if not (level >= 0).all():
                    raise ModelError(f"The background of {state} reaches {level.min():g}, but must be at least 0.")
            levels.append(np.broadcast_to(level, (self.steps + 1, self.mesh.width))[:, self.water.edge])
        return np.stack(levels, axis=1)

    def run(self, controls: np.ndarray | None, ledger: Ledger | None = None, into: np.ndarray | None = None) -> Path:
        """Follow `controls`, or none at all. The states can be written `into` those of an earlier path."""
        count, width = len(self.model.states), self.mesh.width
        states = table((self.steps + 1) * count, width).reshape(-1, count, width) if into is None else into
        totals, states[0], failure = zeros(2, width), self._initial, None
        for step in range(self.steps + 1):
            in_cells = self._in_cells(controls, step)
            self._kernel.earn(self._cells.constants, self._counted, in_cells, states[step], totals, step, self.steps)
            if step < self.steps:
                states[step + 1] = states[step]
                failed = self._advance(states[step + 1], controls, step, self._moving, ledger)
                failure = failure or ((step + 1, failed[0]) if failed else None)
        return Path(states, totals[0], totals[1], failure)

    def is_accurate(self, controls: np.ndarray | None) -> bool:
        """Whether halving an ODE's sub-steps changes no state, up to the step at which one is below zero."""
        if not self.model.continuous:
            return True
        coarse = self.run(controls)
        self._substeps *= 2
        fine = self.run(controls)
        self._substeps //= 2
        if coarse.failure != fine.failure:
            return False
        compared = slice(coarse.failure[0] if coarse.failure else None)
        errors, sizes = (
            abs(states).max(axis=2)
            for states in (coarse.states[compared] - fine.states[compared], fine.states[compared])
        )
        return bool((errors <= _ODE_TOLERANCE * sizes).all())

    def new_ledger(self) -> Ledger:
        return Ledger(*np.zeros((4, len(self.model.states))))

    def _in_cells(self, controls: np.ndarray | None, step: int) -> np.ndarray:
        return self._no_controls if controls is None or self.sources or step == self.steps else controls[step]

    def _moves(self, motion: Motion) -> list[int]:
        """The water's sub-steps before each part, and after the last."""
        if self.parts == 1 and not self.sources:
            return [0, motion.substeps]
        half = motion.substeps // (2 * self.parts)
        return [half, *[2 * half] * (self.parts - 1), half]

    @np.errstate(invalid="ignore", over="ignore")
    def _advance(
        self, states: np.ndarray, controls: np.ndarray | None, step: int, moving: np.ndarray, ledger: Ledger | None
    ) -> list[int]:
        """Take `states` through a step, in place. Gives those that are now negative or not finite somewhere."""
        motion, taps, areas = self.water.motion(step), self._taps, self.mesh.areas
        entering, seen = taps.zeros(len(states)), taps.zeros(len(states))
        entering[:, taps.position_of(self.water.edge)] = motion.entering * self._backgrounds[step]
        released = self._released(controls, step) / motion.substeps
        early = released[:, taps.position_of(self._entries)] / 2
        added, before = entering + released, self._before[step % len(self._before)]
        in_cells, failed = (self._cells.constants, self._counted, self._in_cells(controls, step)), []
        for part, substeps in enumerate(self._moves(motion)):
            if part == self.parts:  # before the last move, which could dilute a negative value out of sight
                failed = np.flatnonzero(~((states.min(axis=1) >= 0) & (states.max(axis=1) < np.inf))).tolist()
            # The kernel adds a load after each sub-step. Half of it belongs before, or it would linger too long.
            states[:, self._entries] += early
            self.water.move(states, moving, motion, substeps, taps, added, seen)
            states[:, self._entries] -= early
            if part < self.parts:
                self._kernel.react(*in_cells, states, before[part], step, part, self.parts, self._substeps)
                if ledger:
                    ledger.reacted += (states - before[part]) @ areas
        if ledger:
            ledger.released += motion.substeps * released @ areas[taps.columns]
            ledger.entered += motion.substeps * entering @ areas[taps.columns]
            ledger.left += seen[:, taps.position_of(self.water.edge)] @ (motion.leaving * areas[self.water.edge])
        return failed

    def _released(self, controls: np.ndarray | None, step: int) -> np.ndarray:
        """By how much the sources raise each state at the taps, in a whole step."""
        released = self._taps.zeros(len(self.model.states))
        if self.sources:
            columns, taps = self.sources.columns, self._taps.position_of(self.sources.columns)
            untreated = self.sources.loads / MONTHS_IN_A_YEAR * self.level_of_a_tonne / self.mesh.areas[columns]
            np.add.at(released[self._untreated], taps, untreated)
            np.add.at(released[self._pollutant], taps, untreated * (1 if controls is None else 1 - controls[step, 0]))
        return released

    def _settle(self) -> None:
        """Start the pollutant at the level that the first step, with no treatment, leaves as it is."""
        states, only = zeros(*self._initial.shape), np.array([self._pollutant], np.intp)

        def after_a_step(level: np.ndarray) -> np.ndarray:
            states[...] = self._initial
            states[self._pollutant] = level
            self._advance(states, None, 0, only, None)
            return states[self._pollutant].copy()

        from_sources = after_a_step(np.zeros(self.mesh.width))
        size = np.linalg.norm(from_sources)
        if not size:
            return
        # The step is linear in the pollutant, apart from what the sources add. GMRES hands it vectors of length 1.
        lost = LinearOperator(
            (self.mesh.width,) * 2, lambda v: v - (after_a_step(size * v) - from_sources) / size, float
        )
        settled, unfinished = gmres(lost, from_sources / size, rtol=_SETTLED, restart=40, maxiter=25)
        if unfinished:
            raise ModelError("The pollutant decays and leaves too slowly to settle. Raise its rate of decay.")
        self._initial[[self._pollutant, self._untreated]] = after_a_step(np.maximum(size * settled, 0))

    def slopes(self, controls: np.ndarray, path: Path, into: np.ndarray) -> None:
        """Write the objective's gradient at the latest run: for each km2, or each tonne a year of a source."""
        if not self.sources:
            self._go_back(controls, path, Taps.at(self.mesh, np.array([])), into)
            return
        taps = Taps.at(self.mesh, self.sources.columns)
        values = self._go_back(controls, path, taps, None)
        into[:, 0] = values[:, taps.position_of(self.sources.columns)] / MONTHS_IN_A_YEAR

    def value_of_a_tonne(self, controls: np.ndarray | None, path: Path) -> np.ndarray:
        """At the latest run, the benefit of one tonne less in each step and column."""
        values = np.zeros((self.steps, self.mesh.width))
        values[:, self.mesh.columns] = self._go_back(controls, path, Taps.at(self.mesh, self.mesh.columns), None)
        return values

    def _go_back(self, controls: np.ndarray | None, path: Path, taps: Taps, slopes: np.ndarray | None) -> np.ndarray:
        """Sweep the adjoints back, filling any `slopes`. Gives the benefit of a tonne less at each step and tap."""
        count, kernel = len(self.model.states), self._kernel
        adjoints, unused = zeros(count, self.mesh.width), zeros(*self._no_controls.shape)
        moving = self._moving[self._moving != self._untreated] if self.sources else self._moving
        nothing, work = taps.zeros(count), lane_table(self._substeps * count)
        values = np.zeros((self.steps, len(taps.columns)))
        for step in range(self.steps, -1, -1):
            in_cells = (self._cells.constants, self._counted, self._in_cells(controls, step))
            slope = unused if slopes is None or step == self.steps else slopes[step]
            slope[...] = 0
            if step < self.steps:
                motion, seen = self.water.motion(step, backward=True), taps.zeros(count)
                before = self._states_before_each_part(controls, path, step)
                for part, substeps in reversed(list(enumerate(self._moves(motion)))):
                    if part < self.parts:
                        place = (step, part, self.parts, self._substeps)
                        kernel.react_back(*in_cells, before[part], adjoints, slope, work, *place)
                    seen -= adjoints[:, taps.columns] / 2  # for the half of a load that comes early
                    self.water.move(adjoints, moving, motion, substeps, taps, nothing, seen)
                    seen += adjoints[:, taps.columns] / 2
                if self.sources:
                    values[step] = -seen[self._pollutant] / motion.substeps * self.level_of_a_tonne
            kernel.earn_back(*in_cells, path.states[step], adjoints, slope, step, self.steps)
        return values

    def _states_before_each_part(self, controls: np.ndarray | None, path: Path, step: int) -> np.ndarray:
        if len(self._before) < self.steps:
            states = zeros(*self._initial.shape)
            states[...] = path.states[step]
            self._advance(states, controls, step, self._moving, None)
        return self._before[step % len(self._before)]


def _parts(model: Model, values: Values, ode_substeps: int) -> tuple[int, int]:
    """Into how many parts a step is cut, and how many sub-steps of the equations each has."""
    if model.traits.discharge:
        return int(values[model.traits.discharge.substeps]), 1
    if not model.continuous:
        return 1, 1
    # Rates that need fine sub-steps of Runge-Kutta also need to meet the water often.
    parts = int(np.clip(ode_substeps // 4, ODE_PARTS, 64))
    return parts, ode_substeps // parts
