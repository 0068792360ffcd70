"""What can be chosen on a coupled sea, and what each choice is worth.

Controls are chosen at *sites*, which are the columns of the mesh or, in a model with a discharge, the sources. Costs
and slopes are for each unit of a site's *size*: a km2, or a tonne a year.
"""

from typing import NamedTuple

import numpy as np
import sympy

from planktide.models.compiler.tables import table
from planktide.models.declaration.inputs import Value, evaluate
from planktide.models.declaration.tracing import symbol
from planktide.models.solvers.starting import random_shares
from planktide.models.transport.sea import MONTHS_IN_A_YEAR, CoupledSea, Ledger, Path


class Outcome(NamedTuple):
    """What some controls lead to. Benefit and cost are totals over the sea."""

    path: Path
    site_costs: np.ndarray  # each site's total
    benefit: float
    cost: float


class Choices:
    """A schedule of controls has the shape (steps, controls, sites)."""

    def __init__(self, sea: CoupledSea) -> None:
        self.sea, self.model = sea, sea.model
        self.weight: Value = 1.0
        self._valued: tuple[np.ndarray, np.ndarray] | None = None
        if sources := sea.sources:
            self.values = {name: self.at_sites(value) for name, value in sea.values.items()}
            for name, own in sources.own_values.items():
                self.values[name] = np.where(np.isnan(own), self.values[name], own)
            self.sizes, self._shares = sources.loads, np.ones(len(sources.loads))
            is_free = (sources.loads > 0) & (sea.counted_areas[sources.columns] > 0)
        else:
            self.values, self.sizes, is_free = dict(sea.values), sea.mesh.areas, sea.counted_areas > 0
            self._shares = np.divide(sea.counted_areas, self.sizes, out=np.zeros(len(self.sizes)), where=is_free)
        lower, upper = (
            self.by_control([self.values[f"{c}_{end}"] for c in self.model.controls]) for end in ("min", "max")
        )
        if sources:  # a source's own upper bound overrides the lower one that all share
            lower = np.minimum(lower, upper)
        # Elsewhere there is nothing to treat, or the site lies outside the zones.
        self.lower, self.upper = np.where(is_free, lower, 0), np.where(is_free, upper, 0)

    def at_sites(self, value: Value) -> Value:
        """A value by column, after any steps, at the sites."""
        by_column = isinstance(value, np.ndarray) and value.ndim and value.shape[-1] > 1
        return np.asarray(value)[..., self.sea.sources.columns] if self.sea.sources and by_column else value

    def by_control(self, values: list[Value]) -> np.ndarray:
        """As an array that broadcasts to a schedule."""
        return np.stack(np.broadcast_arrays(*(np.atleast_2d(value)[: self.sea.steps] for value in values)), axis=1)

    def schedule(self, controls: Value) -> np.ndarray:
        """A new schedule, from what broadcasts to one."""
        count = len(self.model.controls)
        schedule = table(self.sea.steps * count, len(self.sizes)).reshape(self.sea.steps, count, len(self.sizes))
        schedule[...] = controls
        return schedule

    @property
    def idle(self) -> np.ndarray:
        return np.clip(0.0, self.lower, self.upper)

    def random_schedule(self, seed: int) -> np.ndarray:
        shares = random_shares(self.sea.steps, len(self.model.controls), seed)
        return self.schedule(self.lower + shares * (self.upper - self.lower))

    def weigh_cost(self, weight: Value) -> None:
        """From now on, the objective is benefit - weight * cost. Each site may have its own weight."""
        if np.any(weight != self.weight) and not self.sea.sources:
            self.sea.weigh_cost(weight)
        self.weight = weight

    def _at(self, formula: sympy.Expr, controls: np.ndarray) -> np.ndarray:
        """A formula of the controls and the inputs, at each step and site."""
        steps = self.sea.steps
        values = {name: value[:steps] if np.ndim(value) == 2 else value for name, value in self.values.items()}  # type: ignore[index]
        return np.asarray(
            evaluate(formula, values | dict(zip(self.model.controls, controls.swapaxes(0, 1), strict=True)))
        )

    def costs(self, controls: np.ndarray) -> np.ndarray:
        """Each site's total."""
        by_step = np.broadcast_to(self._at(self.model.cost, controls), (self.sea.steps, len(self.sizes)))
        return np.where(self._shares > 0, by_step.sum(axis=0), 0) * self._shares * self.sizes

    def cost_curvature(self) -> np.ndarray:
        """Of the unweighted cost in each idle control, or 0 where it has none. It broadcasts to a schedule."""
        second = (self.model.cost.diff(symbol(control), 2) for control in self.model.controls)
        smooth = (formula.replace(sympy.DiracDelta, lambda *_: 0) for formula in second)
        found = self.by_control([0.0 if f.has(sympy.Derivative) else self._at(f, self.idle) for f in smooth])
        return np.where((found > 0) & (found < np.inf), found, 0) * self._shares

    def follow(self, controls: np.ndarray | None, ledger: Ledger | None = None, into: Path | None = None) -> Outcome:
        """Run the sea under a schedule, or with every control at zero. `into` is a path that is no longer needed."""
        path = self.sea.run(controls, ledger, into.states if into else None)
        with np.errstate(all="ignore"):
            costs = path.cost * self.sea.counted_areas
            if self.sea.sources:
                costs = self.costs(self.schedule(0.0) if controls is None else controls)
            return Outcome(path, costs, float(path.benefit @ self.sea.counted_areas), float(costs.sum()))

    def slopes(self, controls: np.ndarray, latest: Outcome, into: np.ndarray) -> None:
        """Write the objective's gradient at the `latest` run."""
        if not self.sea.sources:
            self.sea.slopes(controls, latest.path, into)
            return
        marginal_cost = self._at(self.model.cost.diff(symbol(self.model.controls[0])), controls)
        into[:, 0] = self.values_at_sources(controls, latest) / MONTHS_IN_A_YEAR - self.weight * marginal_cost

    def values_at_sources(self, controls: np.ndarray, latest: Outcome) -> np.ndarray:
        """The benefit of one tonne less at each step and source. The last answer is kept for the next call."""
        assert self.sea.sources is not None
        if self._valued is None or not np.array_equal(self._valued[0], controls):
            self._valued = controls.copy(), self.sea.value_of_a_tonne(controls, latest.path, self.sea.sources.columns)
        return self._valued[1]

    def values_everywhere(self, untreated: Outcome) -> np.ndarray:
        """The benefit of one tonne less in each column, evenly over the steps, at the latest run with no treatment."""
        assert self.sea.sources is not None
        values = self.sea.value_of_a_tonne(None, untreated.path, np.arange(self.sea.mesh.width))
        self._valued = self.schedule(0.0), values[:, self.sea.sources.columns]
        return values.mean(axis=0)
