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

from planktide.models.compiler.tables import lane_table, table
from planktide.models.declaration.inputs import Value, Values, evaluate
from planktide.models.declaration.model import Model
from planktide.models.errors import ModelError
from planktide.models.solvers.cells import Cells
from planktide.models.transport.flow import Flow
from planktide.models.transport.water import Motion, Taps, Water, groups_of, zeros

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

        self._drifting = [model.states.index(state) for state in model.drifting]
        self._changed_by_controls, self._keeps_untreated = self._drifting, False
        self._no_controls = zeros(len(model.controls), self.mesh.width)
        kept = self.steps if self.steps * self.parts * count * self.mesh.width * 8 <= KEPT_BYTES else 1
        self._before = table(kept * self.parts * count, self.mesh.width).reshape(kept, self.parts, count, -1)

        self._initial = zeros(count, self.mesh.width)
        for position, state in enumerate(model.states):
            self._initial[position] = np.where(self.mesh.areas > 0, self._as_held(state, values[state])[0], 0)
        self._backgrounds = self._levels_outside()
        self._edge = Taps(self.mesh, np.array(self._drifting)[:, None], self.water.edge)
        self._outlets = Taps(self.mesh, [], [])  # of the sources: the pollutant's, and then the untreated one's
        if sources and (discharge := model.traits.discharge):
            self._pollutant, self._untreated = map(model.states.index, (discharge.pollutant, discharge.untreated))
            self._outlets = Taps(self.mesh, np.array([[self._pollutant], [self._untreated]]), sources.columns)
            self._changed_by_controls = [state for state in self._drifting if state != self._untreated]
            # A tonne in a km2 of water one metre deep is 1,000 mg m-3.
            self.level_of_a_tonne = 1e3 / float(values[discharge.depth])
        self._inflowing = self._backgrounds.any(axis=0) & np.any(
            [self.water.motion(step).entering > 0 for step in range(self.steps)], axis=0
        )
        self._inlets = Taps(
            self.mesh,
            np.append(self._edge.states[self._inflowing], self._outlets.states),
            np.append(self._edge.columns[self._inflowing], self._outlets.columns),
        )
        if sources:
            self._settle()

    def weigh_cost(self, weight: Value) -> None:
        """Make the slopes those of benefit - weight * cost."""
        self._cells = Cells.of(self.model.in_ratios, self.values, self.mesh.width, self.steps, weight, PROGRAM)
        self._kernel, constants = self._cells.kernel, self._cells.constants
        self._tile = lane_table(len(constants))
        self._tile[...] = constants[:, :1]
        self._varying_rows = np.flatnonzero([(row != row[0]).any() for row in constants])

    def _constants_by_tile(self, step: int) -> tuple[np.ndarray, np.ndarray]:
        """A tile of the constants, and the rows of it that a step reads and that differ from cell to cell."""
        rows, steady, changing = self._varying_rows, self._kernel.CONSTANTS, self._kernel.CHANGING
        first = steady + step * changing
        return self._tile, rows[(rows < steady) | ((first <= rows) & (rows < first + changing))]

    def reference(self, state: str) -> np.ndarray:
        """What a state is multiplied by to give its amount. It broadcasts to (steps + 1, columns)."""
        if state not in self.model.references:
            return np.ones((1, 1))
        return np.atleast_2d(evaluate(self.model.references[state], self.values))

    def _as_held(self, state: str, amount: Value) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.atleast_2d(amount) / self.reference(state)

    def _levels_outside(self) -> np.ndarray:
        """Of the water that flows in, with the shape (steps + 1, drifting states, columns at the edge)."""
        levels = []
        for state, start in zip(self.model.drifting, self._initial[self._drifting], strict=True):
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
        # No control changes the untreated pollutant, so it need not move again once all its parts are kept.
        moving = self._changed_by_controls if self._keeps_untreated and not ledger else self._drifting
        self._keeps_untreated = bool(self.sources) and len(self._before) == self.steps
        for step in range(self.steps + 1):
            in_cells = self._in_cells(controls, step)
            self._kernel.earn(self._cells.constants, self._counted, in_cells, states[step], totals, step, self.steps)
            if step < self.steps:
                states[step + 1] = states[step]
                failed = self._advance(states[step + 1], controls, step, moving, ledger)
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
        self, states: np.ndarray, controls: np.ndarray | None, step: int, moving: list[int], ledger: Ledger | None
    ) -> list[int]:
        """Take `states` through a step, in place. Gives those that are now negative or not finite somewhere."""
        motion, areas, groups = self.water.motion(step), self.mesh.areas, groups_of(moving)
        entering, released = motion.entering * self._backgrounds[step], self._released(controls, step) / motion.substeps
        inlets = self._inlets, self._inlets.table(np.append(entering[self._inflowing], released))
        gauges = (self._edge, self._edge.table()) if ledger else None
        outlets, before = (self._outlets.states, self._outlets.columns), self._before[step % len(self._before)]
        in_cells = self._cells.constants, self._counted, self._in_cells(controls, step), *self._constants_by_tile(step)
        failed = []
        for part, substeps in enumerate(self._moves(motion)):
            if part == self.parts:  # before the last move, which could dilute a negative value out of sight
                failed = np.flatnonzero(~((states.min(axis=1) >= 0) & (states.max(axis=1) < np.inf))).tolist()
            # The kernel adds a load after each sub-step. Half of it belongs before, or it would linger too long.
            np.add.at(states, outlets, released / 2)
            self.water.move(states, groups, motion, substeps, inlets, gauges)
            np.add.at(states, outlets, -released / 2)
            if part < self.parts:
                if self._keeps_untreated and self._untreated not in moving:
                    states[self._untreated] = before[part, self._untreated]
                self._kernel.react(*in_cells, states, before[part], step, part, self.parts, self._substeps)
                if ledger:
                    ledger.reacted += states @ areas - before[part] @ areas
        if ledger and gauges:
            np.add.at(ledger.released, outlets[0], motion.substeps * released * areas[outlets[1]])
            ledger.entered[moving] += motion.substeps * entering @ areas[self.water.edge]
            ledger.left[moving] += self._edge.values_in(gauges[1]) @ (motion.leaving * areas[self.water.edge])
        return failed

    def _released(self, controls: np.ndarray | None, step: int) -> np.ndarray:
        """By how much the sources raise the states at their outlets, in a whole step."""
        if not self.sources:
            return np.empty(0)
        monthly = self.sources.loads / MONTHS_IN_A_YEAR
        untreated = monthly * self.level_of_a_tonne / self.mesh.areas[self.sources.columns]
        return np.array([untreated if controls is None else untreated * (1 - controls[step, 0]), untreated])

    def _settle(self) -> None:
        """Start the pollutant at the level that the first step, with no treatment, leaves as it is."""
        states, only = zeros(*self._initial.shape), [self._pollutant]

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
            (self.mesh.width,) * 2, lambda v: v - (after_a_step(size * v) - from_sources) / size, dtype=float
        )
        settled, unfinished = gmres(lost, from_sources / size, rtol=_SETTLED, restart=40, maxiter=25)
        if unfinished:
            raise ModelError("The pollutant decays and leaves too slowly to settle. Raise its rate of decay.")
        self._initial[[self._pollutant, self._untreated]] = after_a_step(np.maximum(size * settled, 0))

    def slopes(self, controls: np.ndarray, path: Path, into: np.ndarray) -> None:
        """At the latest run, write the objective's gradient in the controls of the cells, for each km2."""
        self._go_back(controls, path, into, None)

    def value_of_a_tonne(self, controls: np.ndarray | None, path: Path, columns: np.ndarray) -> np.ndarray:
        """At the latest run, the benefit of one tonne less in each step, in each of some columns."""
        adjoints = self._go_back(controls, path, None, Taps(self.mesh, [self._pollutant], columns))
        return -self.level_of_a_tonne * np.array(adjoints)

    def _go_back(
        self, controls: np.ndarray | None, path: Path, slopes: np.ndarray | None, taps: Taps | None
    ) -> list[np.ndarray]:
        """Sweep the adjoints back, filling any `slopes`. Gives their mean over each step at any `taps`."""
        count, kernel = len(self.model.states), self._kernel
        adjoints, unused = zeros(count, self.mesh.width), zeros(*self._no_controls.shape)
        moving, work, means = groups_of(self._changed_by_controls), lane_table(self._substeps * count), []
        for step in range(self.steps, -1, -1):
            in_cells = (self._cells.constants, self._counted, self._in_cells(controls, step))
            slope = unused if slopes is None or step == self.steps else slopes[step]
            slope[...] = 0
            if step < self.steps:
                motion, gauges = self.water.motion(step, backward=True), (taps, taps.table()) if taps else None
                before, early = self._states_before_each_part(controls, path, step), np.zeros(self.mesh.width)
                by_tile = self._constants_by_tile(step)
                for part, substeps in reversed(list(enumerate(self._moves(motion)))):
                    if part < self.parts:
                        place = (step, part, self.parts, self._substeps)
                        kernel.react_back(*in_cells, *by_tile, before[part], adjoints, slope, work, *place)
                    if taps:  # for the half of a load that is added before a move
                        early -= adjoints[self._pollutant]
                    self.water.move(adjoints, moving, motion, substeps, None, gauges)
                    if taps:
                        early += adjoints[self._pollutant]
                if taps and gauges:
                    means.append((taps.values_in(gauges[1]) + early[taps.columns] / 2) / motion.substeps)
            kernel.earn_back(*in_cells, path.states[step], adjoints, slope, step, self.steps)
        return means[::-1]

    def _states_before_each_part(self, controls: np.ndarray | None, path: Path, step: int) -> np.ndarray:
        if len(self._before) < self.steps:
            states = zeros(*self._initial.shape)
            states[...] = path.states[step]
            self._advance(states, controls, step, self._drifting, None)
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
