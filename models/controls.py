"""The sites at which controls are chosen, with their bounds and costs. A site is a cell, or a source.

A cost never depends on the states, so nothing here needs a simulation, and nothing can fail.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import sympy

from planktide.models.compiler.corners import Corners, Hypotenuse
from planktide.models.compiler.derivatives import derivative
from planktide.models.declaration.inputs import Value, Values, evaluate
from planktide.models.declaration.model import Model
from planktide.models.declaration.tracing import symbol
from planktide.models.errors import ModelError

ROUNDING = 1e-6  # of a bound's size; controls that were stored in single precision can miss one by this much

_FIRST_LOOK = 2.0 ** -np.array([0, 2, 5, 10, 20])  # moves, as shares of the bounds' width
_EVERY_MOVE = 2.0 ** -np.arange(45)
_MOST_PASSES = 20


def has_fixed_cost(model: Model) -> bool:
    """Whether doing nothing can cost something."""
    costs = [model.cost, *([model.source.cost] if model.source else [])]
    return any(_is_not_zero_at_zero(cost, model.controls) for cost in costs)


@cache
def _is_not_zero_at_zero(cost: sympy.Expr, controls: tuple[str, ...]) -> bool:
    return not cost.xreplace(dict.fromkeys(map(symbol, controls), sympy.Integer(0))).is_zero


@cache
def _derivative(formula: sympy.Expr, *controls: str) -> sympy.Expr:
    return _derivative(derivative(formula, symbol(controls[0])), *controls[1:]) if controls else formula


@dataclass(frozen=True)
class Sites:
    """Some sites of one kind. A schedule of their controls broadcasts to (steps, controls, sites)."""

    controls: tuple[str, ...]
    steady: frozenset[str]
    cost: sympy.Expr  # of one step, for each unit of a site's size
    values: Values  # every input by site, as `resolve` gives them with `steps`
    sizes: np.ndarray  # the km2 that a cell counts for, or 1 for a source; 0 where nothing is chosen or paid
    steps: int
    discharge: tuple[sympy.Expr, ...] = ()  # of a source, in tonnes a year, for each of its loads

    @classmethod
    def in_cells(cls, model: Model, values: Values, sizes: np.ndarray, steps: int) -> Sites:
        return cls(model.cell_controls, model.steady, model.cost, values, sizes, steps)

    @classmethod
    def at_sources(cls, model: Model, values: Values, is_counted: np.ndarray, steps: int) -> Sites:
        """`values` has the loads too. A model with no `Source` has no such sites."""
        if not (source := model.source):
            return cls((), model.steady, sympy.Integer(0), {}, np.empty(0), steps)
        sites = cls(
            source.controls, model.steady, source.cost, values, is_counted * 1.0, steps, (*source.discharge.values(),)
        )
        plans = (sites.lower, sites.upper, (sites.lower + sites.upper) / 2, 0 * sites.lower)
        has_discharge = np.any(np.broadcast_arrays(*(sites.at(sites.discharge, plan) for plan in plans)), (0, 1, 2))
        return replace(sites, sizes=sites.sizes * has_discharge)

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def shape(self) -> tuple[int, int, int]:
        """That of a whole schedule."""
        return self.steps, len(self.controls), len(self)

    @cached_property
    def lower(self) -> np.ndarray:
        return self._bounds("min")

    @cached_property
    def upper(self) -> np.ndarray:
        return self._bounds("max")

    @property
    def most(self) -> np.ndarray:
        """For each site, the highest level that all its controls may have at every step."""
        return np.broadcast_to(self.upper, self.shape).min(axis=(0, 1))

    def _bounds(self, end: str) -> np.ndarray:
        bounds = self._stacked([self.values[f"{name}_{end}"] for name in self.controls])
        return bounds if self.sizes.all() else np.where(self.sizes > 0, bounds, 0)

    def _stacked(self, values: Sequence[Value]) -> np.ndarray:
        """Values along a second dimension. Steps and sites keep a length of 1 where none of them differs."""
        if not values:
            return np.zeros((1, 0, len(self)))
        return np.stack(np.broadcast_arrays(*(np.atleast_2d(value)[: self.steps] for value in values)), axis=1)

    @cached_property
    def _values_in_steps(self) -> dict[str, Value]:
        """Without those for the terminal value."""
        return {name: np.asarray(v)[: self.steps] if np.ndim(v) == 2 else v for name, v in self.values.items()}

    def at(self, formulas: Sequence[sympy.Expr], schedule: np.ndarray, *controls: str) -> np.ndarray:
        """Formulas, or their derivatives in some `controls`. They broadcast to (steps, formulas, sites)."""
        values = self._values_in_steps | dict(zip(self.controls, schedule.swapaxes(0, 1), strict=True))
        return self._stacked([np.asarray(evaluate(_derivative(f, *controls), values), float) for f in formulas])

    def cost_derivatives(self, schedule: np.ndarray, order: int) -> np.ndarray:
        """Of each site's whole cost, in each control alone."""
        found = [self.at([self.cost], schedule, *[name] * order)[:, 0] for name in self.controls]
        with np.errstate(invalid="ignore"):
            return np.where(self.sizes > 0, self._stacked(found) * self.sizes, 0)

    def unit_costs(self, schedule: np.ndarray) -> np.ndarray:
        """Each site's cost over all the steps, for each unit of its size."""
        by_step = self.at([self.cost], schedule)[:, 0]
        total = by_step.sum(axis=0) * (self.steps / len(by_step))
        return np.where(self.sizes > 0, total, 0)

    def costs(self, schedule: np.ndarray) -> np.ndarray:
        return self.unit_costs(schedule) * self.sizes

    def with_rounded_corners(self, schedule: np.ndarray, sharpness: float) -> Sites:
        """Each is rounded over a share `sharpness` of the size that its two sides have under `schedule`."""
        corners = Corners(0)
        cost, *discharge = (
            corners.rounded(formula).replace(Hypotenuse, lambda side, width: sympy.sqrt(side**2 + width**2))
            for formula in (self.cost, *self.discharge)
        )
        sizes = self.at(corners.sizes, schedule).max(axis=0)
        widths = {corners.width(position).name: sharpness * size + 1e-50 for position, size in enumerate(sizes)}
        return replace(self, cost=cost, discharge=tuple(discharge), values={**self.values, **widths})

    def planned(self, plan: Values, bounded: bool = True) -> np.ndarray:
        """The schedule that follows `plan`, in which a control that it leaves out is idle.

        A plan that is `bounded` is refused if it crosses a bound.
        """
        controls = []
        for name, lower, upper in zip(self.controls, self.lower.swapaxes(0, 1), self.upper.swapaxes(0, 1), strict=True):
            control = np.atleast_2d(plan[name]) if name in plan else np.clip(0.0, lower, upper)
            if not self.sizes.all():
                control = np.where(self.sizes > 0, control, 0)
            if bounded and name in self.steady and (control != control[0]).any():
                raise ModelError(f"The plan changes {name} over the steps, but it is steady. Give it one value.")
            controls.append(_within_bounds(name, control, lower, upper) if bounded else control)
        return self._stacked(controls)

    @cached_property
    def cheapest(self) -> np.ndarray:
        """The schedule within the bounds that costs least. Among equals, it is the nearest to doing nothing."""
        schedule, width = np.clip(0.0, self.lower, self.upper), self.upper - self.lower

        def improve(shares: np.ndarray) -> bool:
            """Move each control up and down by each share in turn, wherever that is cheaper."""
            nonlocal schedule
            least, improved = self.at([self.cost], schedule), False
            for name, alone in zip(self.controls, np.eye(len(self.controls))[..., None], strict=True):
                for move in np.outer(shares, [1, -1]).ravel():
                    moved = np.clip(schedule + move * alone * width, self.lower, self.upper)
                    cost = self.at([self.cost], moved)
                    cheaper = cost.sum(axis=0) < least.sum(axis=0) if name in self.steady else cost < least
                    if cheaper.any():
                        schedule = np.where(cheaper, moved, schedule)
                        least = np.where(cheaper, cost, least)
                        improved = True
            return improved

        if improve(_FIRST_LOOK):
            for _ in range(_MOST_PASSES):
                if not improve(_EVERY_MOVE):
                    break
        return schedule


def _within_bounds(name: str, control: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    clipped = np.clip(control, lower, upper)
    outside = ~(abs(control - clipped) <= ROUNDING * abs(clipped))
    if outside.any():
        value, bound = np.broadcast_to(control, outside.shape)[outside][0], clipped[outside][0]
        side, end = ("above", "max") if value > bound else ("below", "min")
        raise ModelError(
            f"The plan has {name} = {value:g}, which is {side} {name}_{end} = {bound:g}. Change the plan, or set "
            f"{name}_{end}."
        )
    return clipped
