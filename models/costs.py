"""What steady controls cost. Cost never depends on the states, so this needs no simulation and cannot fail."""

from functools import cache

import numpy as np
import sympy

from planktide.models.declaration.inputs import Values, evaluate
from planktide.models.declaration.model import Model
from planktide.models.declaration.tracing import symbol

_FIRST_LOOK = 2.0 ** -np.array([0, 2, 5, 10, 20])  # moves, as shares of the bounds' width
_EVERY_MOVE = 2.0 ** -np.arange(45)
_MOST_PASSES = 20


def has_fixed_cost(model: Model) -> bool:
    """Whether doing nothing can cost something."""
    return _is_not_zero_at_zero(model.cost, model.controls)


@cache
def _is_not_zero_at_zero(cost: sympy.Expr, controls: tuple[str, ...]) -> bool:
    return not cost.xreplace(dict.fromkeys(map(symbol, controls), sympy.Integer(0))).is_zero


def cost_of_a_step(model: Model, values: Values, controls: Values) -> np.ndarray:
    return np.asarray(evaluate(model.cost, {**values, **controls}), float)


def cheapest_controls(model: Model, values: Values) -> dict[str, np.ndarray]:
    """The controls within their bounds that cost least. Among equals, they are those nearest to doing nothing."""
    bounds = {name: (values[f"{name}_min"], values[f"{name}_max"]) for name in model.controls}
    controls = {name: np.clip(0.0, *ends) for name, ends in bounds.items()}

    def improve(shares: np.ndarray) -> bool:
        """Move each control up and down by each share in turn, wherever that is cheaper."""
        least, improved = cost_of_a_step(model, values, controls), False
        for name, (lower, upper) in bounds.items():
            for move in np.outer(shares, [1, -1]).ravel():
                moved = np.clip(controls[name] + move * (upper - lower), lower, upper)
                cost = cost_of_a_step(model, values, controls | {name: moved})
                if (cheaper := cost < least).any():
                    controls[name], least, improved = (
                        np.where(cheaper, moved, controls[name]),
                        np.fmin(cost, least),
                        True,
                    )
        return improved

    if improve(_FIRST_LOOK):
        for _ in range(_MOST_PASSES):
            if not improve(_EVERY_MOVE):
                break
    return controls
