"""A model's *departure*: the logarithm of its level under the observed loads, divided by that under the usual loads.

It is a function of the two parameters that a fit to loads chooses in each cell, the river share and the recovery rate.
It follows from the model's own equations or, where its `Source` declares a `capacity`, from that reduced form.
Both are evaluated with NumPy, so nothing is compiled.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Protocol

import numpy as np
import sympy

from planktide.models.compiler.derivatives import derivative
from planktide.models.declaration.estimands import RECOVERY, RIVER_SHARE
from planktide.models.declaration.inputs import Value, Values, evaluate
from planktide.models.declaration.model import Model
from planktide.models.declaration.tracing import names_in, symbol

_PERIODIC = 1e-11  # the relative change of a state in a year, below which it is in its periodic steady state
_SMALL = 1e-3  # of a state's starting value. One that dies out never repeats as a share of its own
_MOST_YEARS = 1000
_DIFFERENCE = 1e-5  # the step of a finite difference, as a share of the river share's scale


class Departure(Protocol):
    """Shares and rates are by cell. Results are along (months, cells), and not finite where the model fails."""

    def at(self, share: np.ndarray, recoveries: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
        """The departure under each of the recovery rates."""

    def linearised(self, share: np.ndarray, recovery: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The departure, and its derivative in the share."""


def lagged(values: np.ndarray, recovery: np.ndarray) -> np.ndarray:
    """Exponential smoothing: each month keeps exp(-recovery) of the month before, and takes the rest from its value."""
    memory = np.exp(-recovery)
    smoothed = values * (1 - memory)
    for month in range(1, len(smoothed)):
        smoothed[month] += memory * smoothed[month - 1]
    return smoothed


class ReducedForm:
    """With rho = exp(-recovery), the departure is g[t] = rho g[t - 1] + (1 - rho) ln capacity[t]."""

    def __init__(
        self,
        capacity: sympy.Expr,
        model: Model,
        values: Values,
        followers: Sequence[str],
        ratios: Values,
        months: np.ndarray,
    ) -> None:
        """`ratios` are by fed state, along (months, cells). `months` has each one's position in the year."""
        for name in reversed(followers):
            capacity = capacity.xreplace({symbol(name): model.derived[name]})
        self._share = model.calibrated[RIVER_SHARE]
        self._excess, self._slope = capacity - 1, derivative(capacity, symbol(self._share))
        self._inputs = {name: _in_steps(value, months) for name, value in values.items()} | dict(ratios)

    def at(self, share: np.ndarray, recoveries: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
        log_capacity = np.log1p(evaluate(self._excess, self._inputs | {self._share: share}))
        return (lagged(log_capacity, recovery) for recovery in recoveries)

    def linearised(self, share: np.ndarray, recovery: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inputs = self._inputs | {self._share: share}
        capacity = 1 + evaluate(self._excess, inputs)
        return lagged(np.log(capacity), recovery), lagged(evaluate(self._slope, inputs) / capacity, recovery)


class FullEquations:
    """The model is stepped to its periodic steady state under the usual loads, and then through the observed ones."""

    def __init__(
        self,
        model: Model,
        values: Values,
        followers: Sequence[str],
        ratios: Mapping[str, np.ndarray],
        usual: Mapping[str, np.ndarray],
        months: np.ndarray,
        scale: np.ndarray,
    ) -> None:
        """`usual` has each fed state's concentration along (12, cells), of which `ratios` are the multiples."""
        self._model, self._followers, self._months, self._step = model, followers, months, _DIFFERENCE * scale
        self._formulas = reacting_states(model)
        self._arguments = sorted(names_in(*self._formulas.values()))
        arguments = list(map(symbol, self._arguments))
        steps = list(self._formulas.values())
        self._next_states = sympy.lambdify(arguments, steps, [np], dummify=True, cse=True, docstring_limit=0)
        self._is_forced = np.any([(ratio != 1).any(axis=0) for ratio in ratios.values()], axis=0)
        cells = np.flatnonzero(self._is_forced)  # in the others, the departure is zero

        def of_those(value: np.ndarray) -> np.ndarray:
            return np.broadcast_to(value, (*value.shape[:-1], len(self._is_forced))).take(cells, axis=-1)

        self._values = {
            name: of_those(np.asarray(own)) if np.ndim(own) else np.float64(own) for name, own in values.items()
        }
        self._usual = {state: of_those(usual[state]) for state in ratios}
        self._observed = {state: self._usual[state][months] * of_those(ratios[state]).clip(0) for state in ratios}

    def at(self, share: np.ndarray, recoveries: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
        return (self._departure(share, recovery) for recovery in recoveries)

    def linearised(self, share: np.ndarray, recovery: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        upper_limit = self._model.inputs[self._model.calibrated[RIVER_SHARE]].at_most
        step = np.where(share + self._step > upper_limit, -self._step, self._step)
        departure = self._departure(share, recovery)
        return departure, (self._departure(share + step, recovery) - departure) / step

    def _departure(self, share: np.ndarray, recovery: np.ndarray) -> np.ndarray:
        values = self._with_fitted(share, recovery)
        by_step = [{name: _in_steps(value, step) for name, value in values.items()} for step in range(13)]
        states, usual_levels = self._periodic_steady_state(by_step, self._months[0])
        levels = np.empty((len(self._months), usual_levels.shape[1]))
        for position, month in enumerate(self._months):
            loads = {state: concentration[position] for state, concentration in self._observed.items()}
            states, levels[position] = self._advance(states, loads, by_step, month)
        usual_levels = usual_levels[self._months]
        departure = np.zeros((len(self._months), len(share)))
        departure[:, self._is_forced] = np.where(levels == usual_levels, 0, np.log(levels) - np.log(usual_levels))
        return departure

    def _with_fitted(self, share: np.ndarray, recovery: np.ndarray) -> Values:
        values, calibrated = dict(self._values), self._model.calibrated
        for estimand, fitted in ((RIVER_SHARE, share), (RECOVERY, recovery)):
            if estimand in calibrated:
                values[calibrated[estimand]] = fitted[self._is_forced]
        for name in self._followers:
            values[name] = evaluate(self._model.derived[name], values)
        return values

    def _periodic_steady_state(self, by_step: Sequence[Values], first: int) -> tuple[Values, np.ndarray]:
        """The states as the month `first` begins, and the levels from January on. NaN where no year repeats."""
        references, start = self._model.references, by_step[0]
        initial = {name: start[name] for name in self._formulas}
        initial |= {name: start[name] / evaluate(references[name], start) for name in references.keys() & initial}
        states: Values = initial
        levels = np.empty((12, np.count_nonzero(self._is_forced)))
        for _ in range(_MOST_YEARS):
            before = states
            for month in (*range(first, 12), *range(first)):
                loads = {state: concentration[month] for state, concentration in self._usual.items()}
                states, levels[month] = self._advance(states, loads, by_step, month)
            changes = np.zeros(levels.shape[1], bool)
            for name, after in states.items():
                changes |= np.abs(after - before[name]) > _PERIODIC * (np.abs(after) + _SMALL * initial[name])
            if not changes.any():
                break
        return states, np.where(changes, np.nan, levels)

    def _advance(
        self, states: Values, loads: Values, by_step: Sequence[Values], month: int
    ) -> tuple[Values, np.ndarray]:
        """The states and the level at the end of a month, in which the `loads` have these mean concentrations."""
        inputs, references = {**by_step[month], **states, **loads}, self._model.references
        after = dict(zip(self._formulas, self._next_states(*(inputs[name] for name in self._arguments)), strict=True))
        amounts = {
            name: after[name] * evaluate(references[name], by_step[month + 1]) for name in references.keys() & after
        }
        return after, evaluate(self._model.level, inputs | after | amounts)


def reacting_states(model: Model) -> dict[str, sympy.Expr]:
    """The step, with no control, of each state that the level depends on and that no source feeds."""
    no_control = {symbol(name): sympy.Integer(0) for name in model.controls}
    fed = model.source.loads if model.source else ()
    steps = {
        name: formula.xreplace(no_control)
        for name, formula in zip(model.states, model.declared_dynamics, strict=True)
        if name not in fed
    }
    needed: dict[str, sympy.Expr] = {}
    while missing := names_in(model.level, *needed.values()) & (steps.keys() - needed.keys()):
        needed |= {name: steps[name] for name in sorted(missing)}
    return needed


def _in_steps(value: Value, steps: int | np.ndarray) -> Value:
    """An array with two dimensions changes over the steps, and has those first."""
    return value[steps] if isinstance(value, np.ndarray) and value.ndim == 2 else value
