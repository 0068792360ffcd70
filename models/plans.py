"""A plan: controls that a user gives, to be followed and not optimised."""

import numpy as np

from planktide.models.declaration.inputs import Values
from planktide.models.declaration.model import Model
from planktide.models.errors import ModelError

_ROUNDING = 1e-6  # of a bound's size; a plan that was stored in single precision can miss one by this much


def planned_controls(model: Model, values: Values, plan: Values, steps: int, bounded: bool = True) -> np.ndarray:
    """The plan as an array that broadcasts to (steps, controls, cells). A control that it leaves out is idle.

    `values` are as `resolve` gives them with `steps`. A plan that is `bounded` is refused if it crosses a bound.
    """
    controls = []
    for name in model.controls:
        lower, upper = (np.atleast_2d(values[f"{name}_{end}"])[:steps] for end in ("min", "max"))
        control = np.atleast_2d(plan[name]) if name in plan else np.clip(0.0, lower, upper)
        if bounded:
            control = _within_bounds(name, control, lower, upper)
        controls.append(control)
    return np.stack(np.broadcast_arrays(*controls), axis=1)


def _within_bounds(name: str, control: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    clipped = np.clip(control, lower, upper)
    outside = ~(abs(control - clipped) <= _ROUNDING * abs(clipped))
    if outside.any():
        value, bound = np.broadcast_to(control, outside.shape)[outside][0], clipped[outside][0]
        side, end = ("above", "max") if value > bound else ("below", "min")
        raise ModelError(
            f"The plan has {name} = {value:g}, which is {side} {name}_{end} = {bound:g}. Change the plan, or set "
            f"{name}_{end}."
        )
    return clipped
