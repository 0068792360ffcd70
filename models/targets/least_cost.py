"""The least cost at which each zone's level is at most its aim: sequential quadratic programming with exact adjoints.

The Jacobian of all the zones takes an adjoint pass for each, so it is found once and kept. Each step then takes two
passes, however many zones and sources there are: one forward for the true levels, and one adjoint of their sum at the
zones' shadow prices. That corrects the gradient for the Jacobian's age, so the steps end at a point that meets the true
conditions of Karush, Kuhn and Tucker (the adjoint-based SQP of Diehl, Walther, Bock and Kostina, 2010).

That is enough where levels are nearly linear in the decisions. If the steps stop shrinking, each further one takes a
fresh Jacobian and keeps within a trust region.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from planktide.models.targets.subproblem import Subproblem
from planktide.models.targets.zones import Outcome, ZoneLevels

MET = 1e-7  # the share by which a level may exceed its target through rounding

_MOST_STEPS = 200
_FEW = 2  # zones with a price, whose own rows of the Jacobian are about as quick to find as a correction
SETTLED = 1e-8  # the share of the cost that a further step may promise
_NEARLY_HARD = 1e-6  # the softness of aims that cannot all be met


class LeastCost(NamedTuple):
    outcome: Outcome
    prices: np.ndarray  # for each zone, the cost of one more unit off its aim
    converged: bool
    steps: int


@dataclass(frozen=True)
class LevelConstraints:
    """`levels` is infinite for a zone with none. `jacobian` is that of all zones, at any plan."""

    sea: ZoneLevels
    levels: np.ndarray
    jacobian: sparse.csr_array
    settled: float = SETTLED

    @property
    def sizes(self) -> np.ndarray:
        """Against which each zone's miss is measured."""
        sizes = np.maximum(abs(self.sea.today.levels), np.where(self.levels < np.inf, abs(self.levels), 0))
        return np.where(sizes > 0, sizes, 1)

    def misses(self, outcome: Outcome) -> np.ndarray:
        """As shares of the `sizes`."""
        return np.maximum(outcome.levels - self.levels, 0) / self.sizes

    def are_met(self, outcome: Outcome) -> bool:
        allowed = max(0.8 * MET, self.settled) * np.maximum(abs(self.levels), 1e-6 * self.sizes)
        return bool((outcome.levels <= self.levels + allowed).all())

    def least_cost(self, start: LeastCost | Outcome, softness: float = 0.0) -> LeastCost:
        """With a `softness`, it is the least of the cost plus the squared `misses` over twice that."""
        if self.are_met(cheapest := self.sea.cheapest):
            return LeastCost(cheapest, np.zeros(len(self.levels)), True, 0)
        if isinstance(start, Outcome):
            start = LeastCost(start, np.zeros(len(self.levels)), False, 0)
        return _Search(self, start, softness).run()


class _Search:
    def __init__(self, aims: LevelConstraints, start: LeastCost, softness: float) -> None:
        self.aims, self.sea, self.zones = aims, aims.sea, np.flatnonzero(aims.levels < np.inf)
        self.best, self.prices = start.outcome, start.prices[self.zones]
        self.jacobian, self.softness = sparse.csr_array(aims.jacobian[self.zones]), softness
        self.sizes, self.radius, self.is_careful = aims.sizes[self.zones], 1.0, False
        self.dearest = max(abs(self.sea.cost_of(self.sea.schedule_of(end + 0 * self.best.decisions))) for end in (0, 1))

    def excess(self, outcome: Outcome) -> np.ndarray:
        return (outcome.levels - self.aims.levels)[self.zones]

    def all_prices(self, prices: np.ndarray) -> np.ndarray:
        every = np.zeros(len(self.aims.levels))
        every[self.zones] = prices
        return every

    def subproblem(self) -> Subproblem:
        decisions, (gradient, curvature) = self.best.decisions, self.sea.cost_derivatives(self.best.decisions)
        priced = np.flatnonzero(self.prices * (not self.is_careful))
        if 0 < len(priced) <= _FEW:
            rows = np.arange(len(self.zones))
            rows[priced] = len(rows) + np.arange(len(priced))
            fresh = self.sea.response(self.best, self.zones[priced]).jacobian
            self.jacobian = sparse.csr_array(sparse.vstack([self.jacobian, fresh]))[rows]
        elif len(priced):
            gradient += self.sea.gradient(self.best, self.all_prices(self.prices))[0] - self.prices @ self.jacobian
        lower, upper = np.maximum(-decisions, -self.radius), np.minimum(1 - decisions, self.radius)
        scale = max(self.best.cost - self.sea.cheapest.cost, 0) or 1e-2 * self.dearest or 1.0
        scale = max(scale, 1e-9 * self.dearest)
        return Subproblem(
            gradient, curvature, lower, upper, self.excess(self.best), self.jacobian, scale, self.prices > 0
        )

    def solve(self, problem: Subproblem) -> tuple[np.ndarray, np.ndarray, np.ndarray | None] | None:
        """The step, the prices, and the softness that it took."""
        if not self.softness and (found := problem.solve()):
            return *found, None
        softness = (self.softness or _NEARLY_HARD / (self.dearest or 1)) * self.sizes**2
        return (*found, softness) if (found := problem.solve(softness)) else None

    def run(self) -> LeastCost:
        lengths, converged, steps, moved = [np.inf] * 3, False, 0, 10 * self.aims.settled**0.5
        while steps < _MOST_STEPS and self.radius > 1e-9 and (found := self.solve(problem := self.subproblem())):
            steps += 1
            step, prices, softness = found
            promise = self.penalty(problem.excess, prices, softness) - self.penalty(
                problem.excess + self.jacobian @ step, prices, softness
            )
            saving = -step @ (problem.gradient + problem.curvature * step / 2)
            promise += saving
            # The gradient was corrected at the last prices, so those must have settled too.
            has_prices = self.is_careful or abs(prices - self.prices) @ self.sizes <= moved * prices @ self.sizes
            self.prices = prices
            stake = problem.cost_scale + (self.penalty(problem.excess, prices, softness) if softness is not None else 0)
            if softness is None:  # a level is within rounding of its aim, so only a move along the aims counts
                is_settled = (
                    self.aims.are_met(self.best) and saving + prices @ problem.excess <= self.aims.settled * stake
                )
                is_settled &= abs(prices @ problem.excess) <= 1e3 * self.aims.settled * stake
            else:
                is_settled = abs(promise) <= self.aims.settled * stake
            if converged := bool(is_settled and has_prices):
                break
            trial = self.sea.at((self.best.decisions + step).clip(0, 1))
            lengths.append(float(np.sqrt(abs(problem.gradient) @ step**2 + problem.curvature @ step**2)))
            if self.is_careful:
                self.take_if_better(problem, trial, promise, softness)
            elif trial.is_finite and lengths[-1] <= 0.6 * max(lengths[-3:-1]):
                self.best = trial
            else:
                self.is_careful, self.jacobian = True, self.sea.response(self.best, self.zones).jacobian
        return LeastCost(self.best, self.all_prices(self.prices), converged, steps)

    def penalty(self, excess: np.ndarray, prices: np.ndarray, softness: np.ndarray | None) -> float:
        """What missing the aims adds to the cost, in judging a step."""
        over = np.maximum(excess, 0)
        if softness is not None:
            return float(over**2 @ (0.5 / softness))
        return float(over @ (2 * prices + 0.1 * (prices @ self.sizes) / self.sizes))

    def take_if_better(self, problem: Subproblem, trial: Outcome, promise: float, softness: np.ndarray | None) -> None:
        def gain(outcome: Outcome) -> float:
            before, after = (o.cost + self.penalty(self.excess(o), self.prices, softness) for o in (self.best, outcome))
            return before - after if outcome.is_finite else -np.inf

        step = trial.decisions - self.best.decisions
        if trial.is_finite and gain(trial) < 0.75 * promise:  # allow for the bend that the trial has shown
            bent = problem._replace(excess=self.excess(trial) - self.jacobian @ step)
            if second := bent.solve(softness):
                trial = max(trial, self.sea.at((self.best.decisions + second[0]).clip(0, 1)), key=gain)
        gained, length = gain(trial), float(abs(step).max(initial=0))
        if gained < 0.25 * promise or not gained > 0:
            self.radius = length / 4
        elif gained > 0.75 * promise:
            self.radius = min(max(self.radius, 2 * length), 1.0)
        if gained > 0:
            self.best, self.jacobian = trial, self.sea.response(trial, self.zones).jacobian
