"""A model's sensitivity equations: how its states change with some of its inputs.

For dynamics f and unknowns q, a small change dq moves the states by dx, whose dynamics are f_x dx + f_q dq. Declared
as a further model, with the states (x, dx) and the controls (q, dq), these are compiled and stepped as any model is.
Runge-Kutta's method then gives the exact derivative of its own path.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, NamedTuple

import sympy

from planktide.models.compiler.derivatives import CLOCK, at_next_step, derivative, stepped_dynamics
from planktide.models.declaration.inputs import changing_inputs
from planktide.models.declaration.model import Model
from planktide.models.declaration.parts import Control, Parameter, State
from planktide.models.declaration.tracing import TIME, symbol

_LARGEST = 1e300


class FixedInput(NamedTuple):
    """An input or a control that is not fitted, and the step whose value is meant."""

    name: str
    step: Literal["own", "next", "first"] = "own"


@dataclass(frozen=True)
class Sensitivities:
    doubled: Model
    known: Mapping[str, FixedInput]  # what each parameter of that model stands for
    starts: tuple[sympy.Expr, ...]  # the initial states, in its parameters and its first controls
    start_gradients: Mapping[tuple[int, int], sympy.Expr]  # by state and unknown, where they are not zero


def in_stated_inputs(model: Model, stated: Iterable[str]) -> dict[sympy.Symbol, sympy.Expr]:
    """Each default that follows other inputs, as a formula of those that follow none."""
    stated = set(stated)
    formulas: dict[sympy.Symbol, sympy.Expr] = {}
    for name, formula in model.derived.items():
        if name not in stated:
            formulas[symbol(name)] = formula.xreplace(formulas)
    return formulas


@lru_cache(maxsize=32)
def sensitivities(
    model: Model, free: tuple[str, ...], stated: frozenset[str], changing: frozenset[str], at_bounds: frozenset[str]
) -> Sensitivities:
    """With respect to the `free` inputs.

    The other `stated` inputs have values of their own, and those that are `changing` have one for each step. The
    controls that are `at_bounds` are as near to zero as those allow.
    """
    moving = changing_inputs(model, changing, {*stated, *free})
    bases = {name for name in moving if name in changing or name == TIME}
    known: dict[FixedInput, sympy.Symbol] = {}
    unknown = [symbol(f"q{place}") for place in range(len(free))]

    def resolved(name: str, step: Literal["own", "next", "first"] = "own") -> sympy.Expr:
        """An input or a control, in the unknowns and in what is known."""
        step = "first" if name in model.states else step
        if name in free:
            return unknown[free.index(name)]
        if name in at_bounds:
            lower, upper = resolved(f"{name}_min", step), resolved(f"{name}_max", step)
            return lower if lower == upper else sympy.Max(lower, sympy.Min(0, upper))
        if name in model.derived and name not in stated:
            formula = model.derived[name]
            return formula.xreplace({part: resolved(part.name, step) for part in sorted(formula.free_symbols, key=str)})
        return known.setdefault(FixedInput(name, step if name in bases else "own"), symbol(f"p{len(known)}"))

    states = [symbol(f"x{place}") for place in range(len(model.states))]
    formulas = stepped_dynamics(model, moving)
    meanings = {CLOCK: CLOCK, **dict(zip(map(symbol, model.states), states, strict=True))}
    ahead = {at_next_step(name): name for name in moving}
    for part in sorted({part for formula in formulas for part in formula.free_symbols} - set(meanings), key=str):
        meanings[part] = resolved(ahead[part], "next") if part in ahead else resolved(part.name)
    formulas = [formula.xreplace(meanings) for formula in formulas]
    starts = tuple(map(resolved, model.states))

    changes = {part: symbol(f"d{part}") for part in (*states, *unknown)}
    tangents = [sum((_term(formula, part, change) for part, change in changes.items()), 0) for formula in formulas]

    def dynamics(*_: object) -> list[sympy.Expr]:
        return [*formulas, *tangents]

    doubled = Model(
        model.name,
        states={part.name: State(0) for part in (*states, *(changes[own] for own in states))},
        controls={part.name: Control(0, 0) for part in (*unknown, *(changes[own] for own in unknown))},
        parameters={part.name: Parameter(0) for part in known.values()},
        ode=dynamics if model.continuous else None,
        step=None if model.continuous else dynamics,
    )
    gradients = {
        (state, place): derivative(start, part)
        for state, start in enumerate(starts)
        for place, part in enumerate(unknown)
        if start.has(part)
    }
    return Sensitivities(doubled, {part.name: meaning for meaning, part in known.items()}, starts, gradients)


def _term(formula: sympy.Expr, part: sympy.Symbol, change: sympy.Symbol) -> sympy.Expr:
    """A derivative of x**0.5 or x**p has no value at zero. A population that stays there cannot move, so it is 0."""
    gradient = derivative(formula, part)
    term = gradient * change
    if all(power.exp.is_Integer for power in gradient.atoms(sympy.Pow)):
        return term
    is_finite = sympy.And(sympy.Lt(term, _LARGEST, evaluate=False), sympy.Gt(term, -_LARGEST, evaluate=False))
    return sympy.Piecewise((term, is_finite), (0, True), evaluate=False)
