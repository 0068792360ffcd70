"""From the values that a user gives to all that a model needs: defaults filled in, ranges checked."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import cast

import numpy as np
import sympy

from planktide.models.declaration import Model
from planktide.models.errors import ModelError, suggest

Value = float | np.ndarray  # one number for all cells, or an array with a number for each
Values = Mapping[str, Value]  # the arrays among them broadcast together


def check_names(model: Model, names: Iterable[str]) -> None:
    """Refuse a name that is not an input of `model`. Every model accepts the input that raster files supply."""
    known = [*model.inputs, *model.floors]
    for name in names:
        if name in model.controls:
            raise ModelError(f"'{name}' is a control, which the solver chooses. Set {name}_min and {name}_max.")
        if name not in known and name != model.traits.observed.name:
            raise ModelError(f"Model '{model.name}' has no parameter '{name}'. {suggest(name, known)}")


def has_data(model: Model, given: Values) -> np.ndarray:
    """Where every input has a value, and the observed one is above zero."""
    present = np.ones(np.broadcast_shapes(*(np.shape(value) for value in given.values())), bool)
    for name, value in given.items():
        if name == model.traits.observed.name:
            present &= value > 0
        elif np.ndim(value):
            present &= ~np.isnan(value)
        elif np.isnan(value):
            present[...] = False
    return present


def resolve(model: Model, given: Values, unknown: Iterable[str] = ()) -> dict[str, Value]:
    """Every input of `model` and any floor that is given, checked.

    The `unknown` ones, and the defaults that follow them, are left out.
    """
    unknown = set(unknown)
    check_names(model, [*given, *unknown])
    values: dict[str, Value] = {name: value for name, value in plain_defaults(model).items() if name not in unknown}
    values |= {name: value for name, value in given.items() if name in model.inputs or name in model.floors}
    for name, value in values.items():
        _check_range(model, name, value)
    for name, formula in model.derived.items():
        if name not in values and name not in unknown and is_known(formula, values):
            values[name] = evaluate(formula, values)
            _check_range(model, name, values[name], f" It defaults to {formula}: change that, or set {name}.")
    for control in model.controls:
        _check_bounds_in_order(control, values)
    return values


def floor_of(model: Model, state: str, values: Values) -> Value:
    """The least that a state may be, from step 1 on."""
    return next((values.get(name, 0.0) for name, own in model.floors.items() if own == state), 0.0)


def plain_defaults(model: Model) -> dict[str, float]:
    """The defaults that are numbers, not formulas of other inputs."""
    return {name: float(cast(float, rule.default)) for name, rule in model.inputs.items() if name not in model.derived}


def describe_default(model: Model, name: str) -> str:
    """An input's default as text: its formula, or its number."""
    return str(model.derived[name]) if name in model.derived else f"{model.rule(name).default:g}"


def is_known(formula: sympy.Expr, values: Values) -> bool:
    return all(symbol.name in values for symbol in formula.free_symbols)


def evaluate(formula: sympy.Expr, values: Values) -> np.ndarray:
    names, function = _as_function(formula)
    with np.errstate(all="ignore"):
        return function(*(np.asarray(values[name], float) for name in names))


@cache
def _as_function(formula: sympy.Expr) -> tuple[list[str], Callable[..., np.ndarray]]:
    symbols = sorted(formula.free_symbols, key=str)
    function = sympy.lambdify(symbols, formula, [np], dummify=True, docstring_limit=0)
    return [symbol.name for symbol in symbols], function


def _check_range(model: Model, name: str, value: Value, advice: str = "") -> None:
    if not np.size(value):
        return
    rule = model.rule(name)
    extremes = (value.min(), value.max()) if isinstance(value, np.ndarray) else (value,)
    for extreme in extremes:
        if math.isfinite(extreme) and rule.at_least <= extreme <= rule.at_most and extreme > rule.above:
            continue
        verb = "reaches" if np.size(value) > 1 else "is"
        meaning = f" ({rule.meaning})" if rule.meaning else ""
        need = rule.allowed if math.isfinite(extreme) else "a finite number"
        raise ModelError(f"{name}{meaning} {verb} {extreme:g}, but must be {need}.{advice}")


def _check_bounds_in_order(control: str, values: Values) -> None:
    low, high = np.broadcast_arrays(values.get(f"{control}_min", np.nan), values.get(f"{control}_max", np.nan))
    crossed = low > high
    if crossed.any():
        raise ModelError(
            f"{control}_min = {low[crossed][0]:g} is above {control}_max = {high[crossed][0]:g}. "
            "Lower the first or raise the second."
        )
