"""How a model is declared."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from graphlib import CycleError, TopologicalSorter
from typing import Any

import sympy

from planktide.models.errors import ModelError
from planktide.models.tracing import Names, trace

Formula = Callable[..., Any]

# Taken by the options of `solve`, or by a result's own variables and dimensions.
_RESERVED = {
    *("model", "steps", "method", "starts", "save"),
    *("step", "interval", "time", "lat", "lon", "spatial_ref", "cell_area"),
    *("objective", "cost", "status", "residual", "iterations", "biomass", "gain"),
}


@dataclass(frozen=True)
class Parameter:
    """An input with its allowed range. The default is a number, or a function ``f(p)`` of other inputs."""

    default: float | Formula
    unit: str = "1"
    meaning: str = ""
    _: KW_ONLY
    at_least: float = -math.inf
    above: float = -math.inf
    at_most: float = math.inf

    @property
    def allowed(self) -> str:
        limits = {"at least": self.at_least, "above": self.above, "at most": self.at_most}
        words = [f"{word} {limit:g}" for word, limit in limits.items() if math.isfinite(limit)]
        return " and ".join(words) or "any number"


@dataclass(frozen=True)
class State:
    """A population, never negative. `threshold`, a function ``f(p)``, is its Allee threshold for figures."""

    initial: float | Formula
    unit: str = "1"
    meaning: str = ""
    _: KW_ONLY
    threshold: Formula | None = None


@dataclass(frozen=True)
class Control:
    """What is chosen at each step.

    The bounds become the parameters ``<name>_min`` and ``<name>_max``, which may be set within `limits`.
    """

    lower: float | Formula
    upper: float | Formula
    unit: str = "1"
    meaning: str = ""
    _: KW_ONLY
    limits: tuple[float, float] = (-math.inf, math.inf)


class Model:
    """Maximise ``terminal(x_N) + sum over k < N of (benefit(x_k, u_k) - cost(u_k))``.

    Give either ``step(state, control, p)``, which returns the next states, or ``ode(state, control, p)``,
    which returns their rates of change; a step then lasts `dt`, which becomes a parameter. The others are
    ``benefit(state, control, p)``, ``cost(control, p)`` and ``terminal(state, p)``; each is zero if left out.

    The functions run once, here, on symbols. Only their formulas are kept, so a model can be sent to a
    process that has never seen its file.
    """

    def __init__(
        self,
        name: str,
        *,
        states: Mapping[str, State],
        controls: Mapping[str, Control],
        parameters: Mapping[str, Parameter] | None = None,
        step: Formula | None = None,
        ode: Formula | None = None,
        benefit: Formula | None = None,
        cost: Formula | None = None,
        terminal: Formula | None = None,
        steps: int = 12,
        dt: float = 1.0,
        time_unit: str = "step",
        description: str = "",
    ) -> None:
        self.name, self.description, self.steps, self.time_unit = name, description, steps, time_unit
        self.continuous = ode is not None
        dynamics = step or ode
        if dynamics is None or (step and ode):
            raise ModelError(f"Model '{name}' needs exactly one of step=... and ode=....")
        inputs = _inputs(states, controls, parameters or {}, dt if self.continuous else None, time_unit)
        self.states, self.controls = tuple(states), tuple(controls)
        self.control_labels = {key: (c.unit, c.meaning) for key, c in controls.items()}

        state, control = Names("state", states), Names("control", controls)
        p = Names("parameter", [key for key in inputs if key not in states])
        role = "ode" if ode else "step"
        self.dynamics = trace(role, dynamics, state=state, control=control, p=p)
        if len(self.dynamics) != len(states):
            raise ModelError(
                f"{role} returns {len(self.dynamics)} value(s), but '{name}' declares {len(states)} "
                f"state(s). Return one for each, in this order: {', '.join(states)}."
            )
        self.benefit = _single("benefit", benefit, state=state, control=control, p=p)
        self.cost = _single("cost", cost, control=control, p=p)
        self.terminal = _single("terminal", terminal, state=state, p=p)

        # A default may follow an initial state, which the equations themselves cannot see.
        given = Names("parameter", inputs)
        self.thresholds = {k: _single("threshold", s.threshold, p=given) for k, s in states.items() if s.threshold}
        self.derived = _in_order({k: _single(k, i.default, p=given) for k, i in inputs.items() if callable(i.default)})
        self.inputs = {k: replace(i, default=math.nan) if k in self.derived else i for k, i in inputs.items()}

    def __repr__(self) -> str:
        return f"<Model '{self.name}': states {', '.join(self.states)}; controls {', '.join(self.controls)}>"


def _inputs(
    states: Mapping[str, State],
    controls: Mapping[str, Control],
    parameters: Mapping[str, Parameter],
    dt: float | None,
    time_unit: str,
) -> dict[str, Parameter]:
    """Everything a user can set: initial states, parameters, bounds and the step length."""
    for group, kind in ((states, State), (controls, Control), (parameters, Parameter)):
        filled = isinstance(group, Mapping) and (group or kind is Parameter)
        if not filled or not all(isinstance(item, kind) for item in group.values()):
            word = kind.__name__
            raise ModelError(f'Write {word.lower()}s={{"name": {word}(...), ...}}; received {group!r}.')
    inputs = [(k, Parameter(s.initial, s.unit, s.meaning, at_least=0)) for k, s in states.items()]
    inputs += parameters.items()
    for key, c in controls.items():
        low, high = c.limits
        for suffix, bound, word in (("min", c.lower, "lower"), ("max", c.upper, "upper")):
            meaning = f"{word} bound of {key}"
            inputs.append((f"{key}_{suffix}", Parameter(bound, c.unit, meaning, at_least=low, at_most=high)))
    if dt is not None:
        inputs.append(("dt", Parameter(dt, time_unit, "length of one step", above=0)))
    _check_names([key for key, _ in inputs] + list(controls))
    for key, parameter in inputs:
        if not callable(parameter.default) and not isinstance(parameter.default, int | float):
            raise ModelError(f"The default of '{key}' is {parameter.default!r}. Give a number or lambda p: ....")
    return dict(inputs)


def _check_names(names: list[str]) -> None:
    for name in names:
        if not re.fullmatch(r"[A-Za-z]\w*", str(name), re.ASCII):
            raise ModelError(f"{name!r} cannot be a name. Use a letter, then letters, digits or underscores.")
        if name in _RESERVED or names.count(name) > 1:
            raise ModelError(f"The name '{name}' is declared twice or reserved by planktide. Choose another.")


def _single(role: str, function: Formula | None, **arguments: Names) -> sympy.Expr:
    formulas = trace(role, function, **arguments) if function else [sympy.Integer(0)]
    if len(formulas) != 1:
        raise ModelError(f"{role} returns {len(formulas)} values. Return one, such as their sum.")
    return formulas[0]


def _in_order(derived: dict[str, sympy.Expr]) -> dict[str, sympy.Expr]:
    needs = {key: sorted(s.name for s in formula.free_symbols) for key, formula in derived.items()}
    try:
        return {key: derived[key] for key in TopologicalSorter(needs).static_order() if key in derived}
    except CycleError as error:
        circle = " -> ".join(error.args[1])
        raise ModelError(f"The defaults {circle} follow each other in a circle. Make one a number.") from None
