"""From the values that a user gives to all that a model needs: defaults filled in, ranges checked."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import cast

import numpy as np
import sympy

from planktide.models.declaration.estimands import BASELINE
from planktide.models.declaration.model import Model
from planktide.models.declaration.tracing import TIME, names_in
from planktide.models.errors import ModelError, suggest

Value = float | np.ndarray  # one number for all cells, or an array with a number for each
Values = Mapping[str, Value]  # the arrays among them broadcast together


@dataclass(frozen=True)
class ByStep:
    """An input that changes over the steps. Value k holds during step k, and the last is for the terminal value."""

    values: np.ndarray  # the steps come first, and the rest broadcasts with the other inputs


Given = Mapping[str, Value | ByStep]


def check_names(model: Model, names: Iterable[str]) -> None:
    """Refuse a name that is not an input of `model`. Every model accepts the input that raster files supply."""
    known = [*model.inputs, *model.floors]
    for name in names:
        if name in model.controls:
            raise ModelError(f"'{name}' is a control, which the solver chooses. Set {name}_min and {name}_max.")
        if name not in known and name != model.traits.observed.name:
            raise ModelError(f"Model '{model.name}' has no parameter '{name}'. {suggest(name, known)}")


def check_may_change(model: Model, names: Iterable[str]) -> None:
    """Refuse an input that cannot change over the steps."""
    for name in names:
        check_names(model, [name])
        if name not in model.inputs and name not in model.floors:
            raise ModelError(f"Model '{model.name}' does not use {name}. Give one of its own inputs.")
        if name in model.states or name in model.floors:
            kind = "an initial state" if name in model.states else "a floor"
            raise ModelError(
                f"{name} is {kind}, which has one value for all steps. Only a parameter or a bound can change over "
                f"the steps, so select one step of {name}."
            )


def changing_inputs(model: Model, by_step: Iterable[str], given: Iterable[str]) -> frozenset[str]:
    """The inputs that are given `by_step`, time if the model reads it, and the defaults that follow any of those."""
    changing, fixed = set(by_step), {*given, *model.states}
    if model.reads_time:
        changing.add(TIME)
    for name, formula in model.derived.items():
        if name not in fixed and changing & names_in(formula):
            changing.add(name)
    return frozenset(changing)


def overruled_inputs(model: Model, given: Collection[str]) -> dict[str, list[str]]:
    """Parameters that can have no effect, since they only make defaults that are `given`; with those, for each."""
    bounds = [f"{control}_{end}" for control in model.controls for end in ("min", "max")]
    used = {*model.names_in_equations, *model.states, *bounds, "dt"}
    used |= names_in(*model.thresholds.values(), *model.backgrounds.values())
    overruling: dict[str, list[str]] = {}
    for name, formula in reversed(model.derived.items()):  # so each comes before those that its default follows
        if name in used and name not in given:
            used |= names_in(formula)
        for followed in names_in(formula):
            by = [name] if name in given and name in used else overruling.get(name, [])
            overruling[followed] = sorted({*overruling.get(followed, []), *by})
    return {name: by for name, by in overruling.items() if by and name not in used}


def has_data(model: Model, given: Given) -> np.ndarray:
    """Where every input has a value at every step, and the observed one is above zero.

    The baseline of a periodic year needs only one month, since a sea fills in the others.
    """
    baseline = model.calibrated.get(BASELINE) if model.repeats else None
    least = {  # `minimum` gives NaN if any step is, and `fmin` only if all are
        name: (np.fmin if name == baseline else np.minimum).reduce(value.values) if isinstance(value, ByStep) else value
        for name, value in given.items()
    }
    present = np.ones(np.broadcast_shapes(*(np.shape(value) for value in least.values())), bool)
    for name, value in least.items():
        if name == model.traits.observed.name:
            present &= value > 0
        elif np.ndim(value):
            present &= ~np.isnan(value)
        elif np.isnan(value):
            present[...] = False
    return present


def resolve(model: Model, given: Values, unknown: Iterable[str] = (), steps: int | None = None) -> dict[str, Value]:
    """Every input of `model` and any floor that is given, checked.

    The `unknown` ones, and the defaults that follow them, are left out. With `steps`, the cells must lie along one
    dimension. An array with two is then one that changes over the steps, and has those first; so has time.
    """
    unknown = set(unknown)
    check_names(model, [*given, *unknown])
    values: dict[str, Value] = {name: value for name, value in plain_defaults(model).items() if name not in unknown}
    values |= {name: value for name, value in given.items() if name in model.inputs or name in model.floors}
    for name, value in values.items():
        _check_range(model, name, value)
    if steps and model.reads_time:
        values[TIME] = _time_at_each_step(model, values, steps)
    for name, formula in model.derived.items():
        if name not in values and name not in unknown and is_known(formula, values):
            value = _evaluated_once_for_all_steps(formula, values)
            values[name] = value[0] if steps and name in model.states and np.ndim(value) == 2 else value
            _check_range(model, name, values[name], is_default=True)
    for control in model.controls:
        _check_bounds_in_order(control, values)
        for bound in (f"{control}_min", f"{control}_max"):
            if steps and control in model.steady and np.ndim(values.get(bound, 0)) == 2:
                raise ModelError(f"{control} is steady, so {bound} cannot change over the steps. Give it one value.")
    return values


def _evaluated_once_for_all_steps(formula: sympy.Expr, values: Values) -> np.ndarray:
    """Where an input only repeats one row of memory for every step, so does what follows from it alone."""
    own = {symbol.name: np.asarray(values[symbol.name]) for symbol in formula.free_symbols}
    repeating = {name: value for name, value in own.items() if value.ndim == 2 and not value.strides[0]}
    found = evaluate(formula, own | {name: value[:1] for name, value in repeating.items()})
    shapes = [value.shape for value in repeating.values()]
    return np.broadcast_to(found, np.broadcast_shapes(found.shape, *shapes)) if shapes else found


def _time_at_each_step(model: Model, values: Values, steps: int) -> np.ndarray:
    if "dt" in model.inputs and "dt" not in values:
        raise ModelError(f"Model '{model.name}' reads p.time, so its dt cannot follow other inputs. Make it a number.")
    lengths = np.ones((steps + 1, 1)) * values.get("dt", 1.0)
    return model.first_time + np.cumsum(lengths, axis=0) - lengths


def of_cells(value: Value, cells: slice | np.ndarray) -> Value:
    """Some cells' part of a value. One that all cells share stays as it is."""
    return value[..., cells] if isinstance(value, np.ndarray) and value.ndim and value.shape[-1] > 1 else value


def floor_of(model: Model, state: str, values: Values) -> Value:
    """The least that a state may be, from step 1 on."""
    return next((values.get(name, 0.0) for name, own in model.floors.items() if own == state), 0.0)


def plain_defaults(model: Model) -> dict[str, float]:
    """The defaults that are numbers, not formulas of other inputs."""
    return {name: float(cast(float, rule.default)) for name, rule in model.inputs.items() if name not in model.derived}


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


def _check_range(model: Model, name: str, value: Value, is_default: bool = False) -> None:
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
        advice = f" It defaults to {model.describe_default(name)}: change that, or set {name}." if is_default else ""
        raise ModelError(f"{name}{meaning} {verb} {extreme:g}, but must be {need}.{advice}")


def _check_bounds_in_order(control: str, values: Values) -> None:
    low, high = np.broadcast_arrays(values.get(f"{control}_min", np.nan), values.get(f"{control}_max", np.nan))
    crossed = low > high
    if crossed.any():
        raise ModelError(
            f"{control}_min = {low[crossed][0]:g} is above {control}_max = {high[crossed][0]:g}. "
            "Lower the first or raise the second."
        )
