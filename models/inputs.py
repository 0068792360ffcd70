"""From the values a user gives to all that a model needs: defaults filled in, ranges checked."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import Any

import numpy as np
import sympy

from planktide.models.declaration import Model
from planktide.models.errors import ModelError, suggest

Values = Mapping[str, Any]  # numbers, or arrays that broadcast together

# Any model takes chlorophyll. One that has no use for it is solved wherever there is some.
CHLOROPHYLL = "chlorophyll"


def check_names(model: Model, names: Iterable[str]) -> None:
    for name in names:
        if name in model.controls:
            raise ModelError(f"'{name}' is a control, which the solver chooses. Set {name}_min and {name}_max.")
        if name not in model.inputs and name != CHLOROPHYLL:
            raise ModelError(f"Model '{model.name}' has no parameter '{name}'. {suggest(name, model.inputs)}")


def has_data(given: Values) -> np.ndarray:
    """Where every input has a value, and chlorophyll is above zero."""
    present = np.ones(np.broadcast_shapes(*(np.shape(value) for value in given.values())), bool)
    for name, value in given.items():
        if np.ndim(value) or name == CHLOROPHYLL:
            present &= value > 0 if name == CHLOROPHYLL else ~np.isnan(value)
        elif np.isnan(value):
            present[...] = False
    return present


def resolve(model: Model, given: Values, unknown: Iterable[str] = ()) -> dict[str, Any]:
    """Every input of `model`, checked. The `unknown` ones, and defaults that follow them, are left out."""
    unknown = set(unknown)
    check_names(model, [*given, *unknown])
    values: dict[str, Any] = {
        k: p.default for k, p in model.inputs.items() if k not in model.derived and k not in unknown
    }
    values |= {name: value for name, value in given.items() if name in model.inputs}
    for name, value in values.items():
        _check_range(model, name, value)
    for name, formula in model.derived.items():
        if name not in values and name not in unknown and is_known(formula, values):
            values[name] = evaluate(formula, values)
            _check_range(model, name, values[name], f" It defaults to {formula}: change that, or set {name}.")
    for control in model.controls:
        low, high = np.broadcast_arrays(values.get(f"{control}_min", np.nan), values.get(f"{control}_max", np.nan))
        if (crossed := low > high).any():
            raise ModelError(
                f"{control}_min = {low[crossed][0]:g} is above {control}_max = {high[crossed][0]:g}. "
                "Lower the first or raise the second."
            )
    return values


def is_known(formula: sympy.Expr, values: Values) -> bool:
    return all(symbol.name in values for symbol in formula.free_symbols)


def evaluate(formula: sympy.Expr, values: Values) -> Any:
    names, function = _as_function(formula)
    with np.errstate(all="ignore"):
        return function(*(np.asarray(values[name], float) for name in names))


@cache
def _as_function(formula: sympy.Expr) -> tuple[list[str], Callable[..., Any]]:
    symbols = sorted(formula.free_symbols, key=str)
    return [s.name for s in symbols], sympy.lambdify(symbols, formula, [np], dummify=True, docstring_limit=0)


def _check_range(model: Model, name: str, value: Any, origin: str = "") -> None:
    if not np.size(value):
        return
    rule = model.inputs[name]
    for extreme in (value.min(), value.max()) if isinstance(value, np.ndarray) else (value,):
        if not (math.isfinite(extreme) and rule.at_least <= extreme <= rule.at_most and extreme > rule.above):
            verb = "reaches" if np.size(value) > 1 else "is"
            meaning = f" ({rule.meaning})" if rule.meaning else ""
            need = rule.allowed if np.isfinite(extreme) else "a finite number"
            raise ModelError(f"{name}{meaning} {verb} {extreme:g}, but must be {need}.{origin}")
