"""A model's `level` in some cells of the water, its *receptors*, and the exact gradient of any weighted sum of it.

A step's level is read from the states at its end, with the step's own inputs.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import sympy

from planktide.models.compiler.derivatives import derivative
from planktide.models.declaration.inputs import Values, evaluate
from planktide.models.declaration.model import Model
from planktide.models.declaration.tracing import symbol
from planktide.models.transport.dynamics import Dynamics
from planktide.models.water.body import WeightedSum


class Intervention(NamedTuple):
    """What a plan does to the water."""

    in_cells: np.ndarray  # the controls, along (steps, controls, cells)
    discharge: np.ndarray  # of the sources, along (steps, loads, sources)


class Gradient(NamedTuple):
    in_cells: np.ndarray  # (steps, controls, cells of the water)
    in_discharge: np.ndarray  # (steps, loads, sources), for each tonne a year


class Levels(NamedTuple):
    """Under one plan."""

    values: np.ndarray  # at each receptor, over the season; NaN if the run fails
    gradients: Callable[[Sequence[WeightedSum]], Iterator[Gradient]]


def by_step(formula: sympy.Expr, model: Model, values: Values, states: np.ndarray) -> np.ndarray:
    """A formula such as the level, along (steps, cells). `states` are amounts, along (steps + 1, states, cells)."""
    inputs = {name: np.asarray(value)[:-1] if np.ndim(value) == 2 else value for name, value in values.items()}
    ends = dict(zip(model.states, states[1:].swapaxes(0, 1), strict=True))
    return np.broadcast_to(evaluate(formula, inputs | ends), (len(states) - 1, states.shape[-1]))


def references(model: Model, values: Values, shape: tuple[int, ...]) -> np.ndarray:
    """What states that are held as ratios are multiplied by to give amounts, with the `shape` of the states."""
    factors = np.ones(shape)
    for state, formula in model.references.items():
        factors[:, model.states.index(state)] = evaluate(formula, values)
    return factors


def level_gradient(model: Model, values: Values, states: np.ndarray, season: np.ndarray) -> np.ndarray:
    """Of each cell's level over the `season`, in its states as they are held. It has the shape of the `states`."""
    found = np.zeros(states.shape)
    for position, state in enumerate(model.states):
        if (formula := derivative(model.level, symbol(state))) != 0:
            found[1:, position] = season[:, None] * by_step(formula, model, values, states)
    return found * references(model, values, states.shape) if model.references else found


def values_in(values: Values, cells: np.ndarray) -> Values:
    """`cells` ascend. Only their span is read, since `take` would copy all of a value that is broadcast."""
    span, among = slice(cells[0], cells[-1] + 1), cells - cells[0]
    return {
        k: np.asarray(v)[..., span].take(among, axis=-1) if np.shape(v)[-1:] > (1,) else v for k, v in values.items()
    }


class Receptors(ABC):
    """The `cells` whose levels are read. `season` has the weight of each step in a level."""

    def __init__(self, cells: np.ndarray, season: np.ndarray) -> None:
        self.cells, self.season = cells, season

    @abstractmethod
    def levels(self, in_cells: np.ndarray, discharge: np.ndarray) -> Levels:
        """Under one `Intervention`."""

    def each_levels(self, plans: Sequence[Intervention]) -> list[np.ndarray]:
        """The `values` under each of several."""
        return [self.levels(*plan).values for plan in plans]


class TransientReceptors(Receptors):
    """In a sea that is run step by step."""

    def __init__(self, dynamics: Dynamics, cells: np.ndarray, season: np.ndarray) -> None:
        super().__init__(cells, season)
        self.dynamics, self.values = dynamics, values_in(dynamics.values, cells)

    def levels(self, in_cells: np.ndarray, discharge: np.ndarray) -> Levels:
        dynamics, model = self.dynamics, self.dynamics.model
        run = dynamics.simulate(in_cells, discharge)
        states = run.states[..., self.cells]

        def gradients(sums: Sequence[WeightedSum]) -> Iterator[Gradient]:
            of_levels, areas = level_gradient(model, self.values, states, self.season), dynamics.areas
            for own, weights in sums:
                seeds, cells = np.zeros((*states.shape[:2], len(areas))), self.cells[own]
                seeds[..., cells] = of_levels[..., own] * (weights / areas[cells])
                back = dynamics.simulate(in_cells, discharge, adjoint=True, seeds=seeds, with_states=False)
                yield Gradient(back.gradient * areas, -dynamics.years * back.harm)

        levels = self.season @ by_step(model.level, model, self.values, states)
        return Levels(levels if run.feasible else levels + np.nan, gradients)
