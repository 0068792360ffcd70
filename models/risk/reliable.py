"""The best plan under which every floor holds with some chance, by SciPy's SLSQP on a fixed sample of paths.

The chance constraint is written on a quantile of the paths' margins, which has a gradient where the share of paths that
fail has none.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import minimize

from planktide.models.errors import ModelError
from planktide.models.risk.decisions import ChanceConstraint, DecisionProblem
from planktide.models.risk.paths import RandomPaths

MOST_VARIABLES = 300  # in a decision

_INSIDE = 1e-6  # the share by which the search aims inside each constraint
_MOST_ITERATIONS = 150
_MOST_ROUNDS = 5  # in the search for the best chance

Smooth = Callable[
    [np.ndarray], tuple[Any, Callable[[], np.ndarray]]
]  # a decision's values, and their gradients on call


def best_decision(
    problem: DecisionProblem, start: np.ndarray, held: np.ndarray | bool = False
) -> tuple[np.ndarray, DecisionProblem]:
    """In any real numbers, apart from those that are `held` as they are at the `start`.

    Also gives the `problem`, whose chance constraint is eased to the best chance if it cannot be met.
    """
    if len(start) > MOST_VARIABLES:
        raise ModelError(
            f"This plan has {len(start):,} numbers to choose, and the most is {MOST_VARIABLES} for a reliability or "
            "for whole numbers within a budget. Give fewer --steps, or --reliability mean."
        )
    lower, upper = (np.where(held, start, bound) for bound in problem.bounds)
    search, starts = _Search(problem, lower, upper), [start.clip(lower, upper)]
    if needed := problem.chance_constraint:
        safest, margin = search.safest(needed, [*starts, upper, (lower + upper) / 2, lower])
        if margin < needed.least:
            safest, needed = search.best_chance(needed, safest)
            search = replace(search, problem=replace(problem, chance_constraint=needed))
        starts.append(safest)
    found = [*starts, *map(search.most_valuable, starts)]
    return min(found, key=search.problem.rank), search.problem


@dataclass(frozen=True)
class _Search:
    problem: DecisionProblem
    lower: np.ndarray
    upper: np.ndarray

    def safest(self, needed: ChanceConstraint, starts: list[np.ndarray]) -> tuple[np.ndarray, float]:
        """The decision with the largest quantile of the margin, from one start after another until that is enough."""
        margin = self._margin(needed._replace(least=0))
        found: list[tuple[float, float, int, np.ndarray]] = []
        for start in starts:
            for decision in (start, self._maximise(margin, start, self._limits)):
                breach = self.problem.breaches_and_losses(decision[None])[0][0]
                found.append((-breach, margin(decision)[0], len(found), decision))
            if max(found)[:2] >= (0, needed.least):
                break
        _, largest, _, decision = max(found)
        return decision, largest

    def best_chance(self, needed: ChanceConstraint, decision: np.ndarray) -> tuple[np.ndarray, ChanceConstraint]:
        """Each round widens the margin of those paths that only just hold or fail under the last round's decision."""

        def chance(own: np.ndarray) -> float:
            return needed.margins.chance(self.problem.plan(own))

        for _ in range(_MOST_ROUNDS):
            needed = needed._replace(risk=float(np.clip(1 - chance(decision), needed.risk / 2, 0.99)))
            better = self.safest(needed, [decision])[0]
            gain = chance(better) - chance(decision)
            decision = better if gain >= 0 else decision
            if gain < 1e-3:
                break
        margin = needed.margins.quantile(self.problem.plan(decision), needed.risk)[0]
        return decision, needed._replace(least=margin - 100 * _INSIDE)

    def most_valuable(self, start: np.ndarray) -> np.ndarray:
        needed = self.problem.chance_constraint
        return self._maximise(self._objective, start, [*self._limits, *([self._margin(needed)] if needed else [])])

    def _objective(self, decision: np.ndarray) -> tuple[float, Callable[[], np.ndarray]]:
        path = self.problem.cell.simulate(self.problem.plan(decision)[:, None], gradient=True)
        return path.benefit[0] - path.cost[0], lambda: self.problem.gradients(path.gradient[:, 0])

    def _margin(self, needed: ChanceConstraint) -> Smooth:
        def above_the_least(decision: np.ndarray) -> tuple[float, Callable[[], np.ndarray]]:
            plan = self.problem.plan(decision)
            margin, deciding = needed.margins.quantile(plan, needed.risk)
            slack = margin - needed.least - 10 * _INSIDE
            return slack, lambda: self.problem.gradients(needed.margins.gradient(plan, deciding))

        return above_the_least

    @cached_property
    def _limits(self) -> list[Smooth]:
        """The budget, and the floors of the central path."""
        return [self._left_over] * (self.problem.budget < np.inf) + [self._above_floors] * bool(len(self._at_risk))

    def _left_over(self, decision: np.ndarray) -> tuple[float, Callable[[], np.ndarray]]:
        problem, budget = self.problem, self.problem.budget
        sites, size = problem.cell.control_space.cells, abs(budget) or 1.0
        schedule = problem.plan(decision).reshape(sites.shape)

        def gradient() -> np.ndarray:
            return -problem.gradients(np.broadcast_to(sites.cost_derivatives(schedule, 1), sites.shape).ravel()) / size

        return (budget - _INSIDE * abs(budget) - problem.cost(decision)) / size, gradient

    @cached_property
    def _central(self) -> RandomPaths:
        cell = self.problem.cell
        no_noise = np.zeros((cell.steps, len(cell.floors), 1))
        path = RandomPaths.of(cell.model, cell.control_space.cells.values, cell.steps, 0.0, no_noise)
        return replace(path, substeps=cell.substeps)

    @cached_property
    def _tried(self) -> np.ndarray:
        """The central path's states under some decisions far apart, along (decisions, steps + 1, states)."""
        shares = [0.0, 1.0, 0.5, *np.random.default_rng(0).integers(0, 2, (8, len(self.lower)))]
        plans = (self.problem.plan(self.lower + share * (self.upper - self.lower)) for share in shares)
        return np.array([self._central.states(plan)[..., 0] for plan in plans])

    @cached_property
    def _at_risk(self) -> np.ndarray:
        """Among the states from step 1 on, the entries of those that have a floor, or can fall below zero."""
        is_at_risk = (self.problem.cell.floors[:, 0] > 0) | ~(self._tried >= 0).all(axis=(0, 1))
        return np.flatnonzero(np.tile(is_at_risk, self.problem.cell.steps))

    def _above_floors(self, decision: np.ndarray) -> tuple[np.ndarray, Callable[[], np.ndarray]]:
        floors, plan, entries = self.problem.cell.floors[:, 0], self.problem.plan(decision), self._at_risk
        sizes = np.maximum(floors, np.median(np.nan_to_num(abs(self._tried)).max(axis=1), axis=0)).clip(1e-300)
        slack = ((self._central.states(plan)[1:, :, 0] - floors) / sizes).ravel()[entries] - _INSIDE

        def gradients() -> np.ndarray:
            in_the_plan = self._central.gradients(plan, np.zeros(len(entries), int), entries)
            return self.problem.gradients(in_the_plan) / sizes[entries % len(floors), None]

        return slack, gradients

    def _maximise(self, aim: Smooth, start: np.ndarray, constraints: list[Smooth]) -> np.ndarray:
        """SLSQP works on each free number's share of the way between its bounds, and on an `aim` of about size 1."""
        free = np.flatnonzero(self.upper > self.lower)
        lower, width = self.lower[free], (self.upper - self.lower)[free]
        if not len(free):
            return start

        def decision_at(shares: np.ndarray) -> np.ndarray:
            decision = start.copy()
            decision[free] = np.where(shares > 1 - 1e-9, self.upper[free], lower + width * shares * (shares > 1e-9))
            return decision

        def for_scipy(function: Smooth, factor: float) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
            return {
                "fun": lambda shares: np.nan_to_num(factor * function(decision_at(shares))[0], nan=-1e9 * factor),
                "jac": lambda shares: np.nan_to_num(factor * function(decision_at(shares))[1]()[..., free] * width),
            }

        with np.errstate(all="ignore"):
            slopes = [abs(aim(own)[1]()[free] * width).sum() for own in (start, (self.lower + self.upper) / 2)]
            found = minimize(
                **for_scipy(aim, -1 / (np.nan_to_num(slopes, posinf=0).max() or 1.0)),
                x0=(start[free] - lower) / width,
                method="SLSQP",
                bounds=[(0, 1)] * len(free),
                constraints=[{"type": "ineq", **for_scipy(constraint, 1.0)} for constraint in constraints],
                options={"maxiter": _MOST_ITERATIONS, "ftol": 1e-9},
            )
        return decision_at(found.x)
