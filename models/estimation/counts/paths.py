"""A model's path through the period of some counts, for many values of its unknowns at once."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import NamedTuple

import numpy as np

from planktide.models.compiler.cache import compiled
from planktide.models.compiler.constants import changing_among, table_of_constants
from planktide.models.compiler.lanes import LANES
from planktide.models.compiler.tables import lane_table, table, zeros
from planktide.models.declaration.inputs import Value, evaluate, plain_defaults
from planktide.models.declaration.model import Model
from planktide.models.declaration.tracing import TIME
from planktide.models.estimation.counts.sensitivities import FixedInput, sensitivities

_LEAST_SUBSTEPS = 256  # over the whole period, before the integration's error is checked
_SAME_TIME = 1e-9  # of the period
_MOST_NUMBERS = 2**20  # in one table of paths


class Held(NamedTuple):
    """An input or a control, each of whose values holds from its time until the next. The first time is 0."""

    times: np.ndarray
    values: np.ndarray

    def at(self, times: np.ndarray) -> np.ndarray:
        return self.values[np.searchsorted(self.times, times, side="right") - 1]


@dataclass(frozen=True)
class History:
    """All that is taken as known, from the first count on. Times are in the model's unit."""

    model: Model
    free: tuple[str, ...]
    step: float  # the length of the model's own
    numbers: Mapping[str, float] = field(default_factory=dict)  # inputs that are set, and steady controls
    held: Mapping[str, Held] = field(default_factory=dict)
    at_bounds: frozenset[str] = frozenset()  # controls that are as near to zero as they may be. Any other is zero


class Paths:
    """Gives the states at the `times`, of which the first need not be 0.

    The period is cut into *pieces* at those times, and wherever an input changes. An ODE crosses each piece in
    Runge-Kutta sub-steps, of which there are `fineness` times the usual number.
    """

    def __init__(self, history: History, times: np.ndarray, fineness: int = 1) -> None:
        model, self.history, self.fineness = history.model, history, fineness
        self.equations = sensitivities(
            model,
            history.free,
            frozenset({*history.numbers, *history.held}),
            frozenset(history.held),
            history.at_bounds,
        )
        self._hair = _SAME_TIME * max(times.max(), history.step)
        self.edges = edges = self._edges(times)
        self.places = np.searchsorted(edges, times - self._hair)  # of the times among the pieces' edges
        self.states = len(model.states)
        self.unknowns = len(history.free)
        self.pieces = len(edges) - 1

        step_starts = np.floor((edges + self._hair) / history.step) * history.step
        self.offsets, self.lengths = (edges - step_starts).clip(0), np.diff(edges)
        usual = np.ceil(self.lengths / edges[-1] * max(_LEAST_SUBSTEPS, 2 * self.pieces) - 1e-9).clip(1)
        self.substeps = (fineness * usual if model.continuous else np.ones(self.pieces)).astype(np.intp)

        values = {name: self._value(known, edges, step_starts) for name, known in self.equations.known.items()}
        self._first = {name: float(np.ravel(value)[0]) for name, value in values.items()}
        doubled, self._changing = self.equations.doubled, changing_among(values)
        self._kernel = self.program("sensitivity")
        self.constants = table_of_constants(
            self._kernel, doubled, plain_defaults(doubled) | values, LANES, self.pieces, 1.0
        )
        self.unbroken = self.restarts(np.empty(0, int), np.empty(0, int), np.empty(0), 0.0)
        self._room = self._tables(self.unknowns)
        self._room[0][self.unknowns :] = np.eye(self.unknowns)
        self._plain_starts = all(start.is_Symbol for start in self.equations.starts)
        self.start(np.zeros((self.unknowns, 1)), self._room[1], with_gradients=True)

    def program(self, name: str) -> ModuleType:
        """One that is compiled for the sensitivity equations, and reads the `constants`."""
        return compiled(self.equations.doubled, name, self._changing)

    def _edges(self, times: np.ndarray) -> np.ndarray:
        history, end = self.history, times.max()
        cuts = [np.zeros(1), times, *(held.times for held in history.held.values())]
        if history.model.reads_time or not history.model.continuous or (history.held and history.model.references):
            cuts.append(np.arange(0, end, history.step))
        edges = np.unique(np.concatenate(cuts).clip(0, end))
        return edges[np.diff(edges, prepend=-np.inf) > self._hair]

    def _value(self, known: FixedInput, edges: np.ndarray, step_starts: np.ndarray) -> Value:
        """As one number, or with a row for each edge."""
        history = self.history
        if known.name != TIME and known.name not in history.held:
            return {**plain_defaults(history.model), **history.numbers}.get(known.name, 0.0)
        when = {"own": step_starts, "next": step_starts + history.step, "first": np.zeros(1)}[known.step]
        if known.name != TIME:
            is_level = known.step != "own" or any(
                known.name in map(str, level.free_symbols) for level in history.model.references.values()
            )
            when = history.held[known.name].at((when if is_level else edges) + self._hair)
        return float(when[0]) if known.step == "first" else when[:, None]

    def restarts(self, times: np.ndarray, states: np.ndarray, values: np.ndarray, pull: float) -> np.ndarray:
        """A table that moves each of the `states` a share `pull` of the way to its value, just after its time.

        `times` are positions among this object's own. A path that is so pulled to the counts cannot drift out of
        phase with them, which takes most local minima away. With a pull of 1 it is shot afresh from every count.
        """
        restarts = lane_table(4 * (self.pieces + 1) * self.states)
        kept, added = restarts.reshape(self.pieces + 1, 2, 2, self.states, LANES).swapaxes(0, 1)
        kept[...] = 1
        kept[self.places[times], :, states] = 1 - pull
        added[self.places[times], 0, states] = pull * values[:, None]
        return restarts

    def with_gradients(self, unknowns: np.ndarray, restarts: np.ndarray) -> np.ndarray:
        """A table with a column for each unknown. For each edge it has the states, and then their derivatives.

        The next call overwrites it.
        """
        controls, states = self._room
        controls[: self.unknowns] = unknowns[:, None]
        self.start(unknowns[:, None], states, with_gradients=not self._plain_starts)
        self._kernel.follow(self.constants, self.offsets, self.lengths, self.substeps, restarts, controls, states)
        return states

    def states_at(self, unknowns: np.ndarray, restarts: np.ndarray | None = None) -> np.ndarray:
        """Along (times, states, sets), for a column of `unknowns` in each set."""
        width = max(_MOST_NUMBERS // (2 * self.states * (self.pieces + 1)) // LANES, 1) * LANES
        found = []
        for first in range(0, unknowns.shape[1], width):
            some = unknowns[:, first : first + width]
            controls, states = self._tables(some.shape[1])
            controls[: self.unknowns] = some
            self.start(some, states)
            restarts = self.unbroken if restarts is None else restarts
            self._kernel.follow(self.constants, self.offsets, self.lengths, self.substeps, restarts, controls, states)
            found.append(states.reshape(self.pieces + 1, 2, self.states, -1)[self.places, 0])
        return np.concatenate(found, axis=-1)

    def _tables(self, width: int) -> tuple[np.ndarray, np.ndarray]:
        """For the controls and the states. Their spare lanes hold zeros, since stray numbers could be slow ones."""
        whole = -(-width // LANES) * LANES
        states = table(2 * self.states * (self.pieces + 1), whole)
        states[: 2 * self.states] = 0
        return zeros(2 * self.unknowns, whole)[:, :width], states[:, :width]

    def start(self, unknowns: np.ndarray, states: np.ndarray, with_gradients: bool = False) -> None:
        """Write the first states into the first rows of a table."""
        values = self._first | dict(zip(self.equations.doubled.controls, unknowns, strict=False))
        for row, start in enumerate(self.equations.starts):
            states[row] = values[start.name] if start.is_Symbol else evaluate(start, values)
        if with_gradients:
            for (row, column), gradient in self.equations.start_gradients.items():
                states[self.states + row, column] = np.ravel(evaluate(gradient, values))[0]
