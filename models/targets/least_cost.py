"""The least cost that keeps each zone's level within its limit: sequential quadratic programming with exact adjoints.

The Jacobian of all the zones takes an adjoint pass for each, so it is found once and kept. Each step then takes two
passes, however many zones and sources there are: one forward for the true levels, and one adjoint of their sum at the
zones' shadow prices. That corrects the gradient for the Jacobian's age, so the steps end at a point that meets the true
conditions of Karush, Kuhn and Tucker (the adjoint-based SQP of Diehl, Walther, Bock and Kostina, 2010).

That is enough where levels are nearly linear in the decisions. If the steps stop shrinking, each further one takes a
fresh Jacobian and keeps within a trust region.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Generic, NamedTuple

import numpy as np
from scipy import sparse

from planktide.models.targets.load_response import AnyOutcome, LoadResponse, Outcome
from planktide.models.targets.subproblem import Subproblem

MET = 1e-7  # the share by which a level may exceed its target through rounding

_MOST_STEPS = 200
_FEW = 2  # zones with a price, whose own rows of the Jacobian are about as quick to find as a correction
SETTLED = 1e-8  # the share of the cost that a further step may promise
_NEARLY_HARD = 1e-6  # the softness of limits that cannot all be met


class LeastCost(NamedTuple, Generic[AnyOutcome]):
    outcome: AnyOutcome
    prices: np.ndarray  # shadow prices: for each zone, the cost of one more unit off its limit
    converged: bool
    steps: int


@dataclass(frozen=True)
class LevelConstraints(Generic[AnyOutcome]):
    """`limits` is infinite for a zone with none. `jacobian` is that of all zones, at any plan."""

    response: LoadResponse[AnyOutcome]
    limits: np.ndarray
    jacobian: sparse.csr_array
    settled: float = SETTLED

    @property
    def sizes(self) -> np.ndarray:
        """Against which each zone's miss is measured."""
        sizes = np.maximum(abs(self.response.today.levels), np.where(self.limits < np.inf, abs(self.limits), 0))
        return np.where(sizes > 0, sizes, 1)

    def misses(self, outcome: Outcome) -> np.ndarray:
        """As shares of the `sizes`."""
        return np.maximum(outcome.levels - self.limits, 0) / self.sizes

    def are_met(self, outcome: Outcome) -> bool:
        allowed = max(0.8 * MET, self.settled) * np.maximum(abs(self.limits), 1e-6 * self.sizes)
        return bool((outcome.levels <= self.limits + allowed).all())

    def least_cost(self, start: LeastCost[AnyOutcome] | AnyOutcome, softness: float = 0.0) -> LeastCost[AnyOutcome]:
        """With a `softness`, it is the least of the cost plus the squared `misses` over twice that."""
        if self.are_met(cheapest := self.response.cheapest):
            return LeastCost(cheapest, np.zeros(len(self.limits)), True, 0)
        if not isinstance(start, LeastCost):
            start = LeastCost(start, np.zeros(len(self.limits)), False, 0)
        return _Search(self, start, softness).run()


class _Search:
    def __init__(self, constraints: LevelConstraints, start: LeastCost, softness: float) -> None:
        self.constraints, self.response = constraints, constraints.response
        self.zones = np.flatnonzero(constraints.limits < np.inf)
        self.best, self.prices = start.outcome, start.prices[self.zones]
        self.jacobian, self.softness = sparse.csr_array(constraints.jacobian[self.zones]), softness
        self.sizes, self.radius, self.has_trust_region = constraints.sizes[self.zones], 1.0, False
        self.dearest = max(abs(self.response.cost(np.full(len(self.best.decisions), end))) for end in (0.0, 1.0))

    def excess(self, outcome: Outcome) -> np.ndarray:
        return (outcome.levels - self.constraints.limits)[self.zones]

    def all_prices(self, prices: np.ndarray) -> np.ndarray:
        every = np.zeros(len(self.constraints.limits))
        every[self.zones] = prices
        return every

    def subproblem(self) -> Subproblem:
        decisions = self.best.decisions
        gradient, curvature = self.response.cost_derivatives(decisions)
        # A trust region's Jacobian is fresh, and needs no correction.
        priced = np.empty(0, int) if self.has_trust_region else np.flatnonzero(self.prices)
        if 0 < len(priced) <= _FEW:
            rows = np.arange(len(self.zones))
            rows[priced] = len(rows) + np.arange(len(priced))
            fresh = self.response.jacobian(self.best, self.zones[priced])
            self.jacobian = sparse.csr_array(sparse.vstack([self.jacobian, fresh]))[rows]
        elif len(priced):
            gradient += self.response.gradient(self.best, self.all_prices(self.prices)) - self.prices @ self.jacobian
        lower = np.maximum(-decisions, -self.radius)
        upper = np.minimum(1 - decisions, self.radius)
        scale = max(self.best.cost - self.response.cheapest.cost, 0) or 1e-2 * self.dearest or 1.0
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
        lengths, converged, steps = [np.inf] * 3, False, 0
        moved = 10 * self.constraints.settled**0.5  # the share by which settled prices may still move
        while steps < _MOST_STEPS and self.radius > 1e-9 and (found := self.solve(problem := self.subproblem())):
            steps += 1
            step, prices, softness = found
            penalty = self.penalty(problem.excess, prices, softness)
            saving = -step @ (problem.gradient + problem.curvature * step / 2)
            promise = penalty - self.penalty(problem.excess + self.jacobian @ step, prices, softness) + saving
            # The gradient was corrected at the last prices, so those must have settled too.
            prices_are_still = abs(prices - self.prices) @ self.sizes <= moved * prices @ self.sizes
            self.prices, settled = prices, self.constraints.settled
            if softness is None:  # a level is within rounding of its limit, so only a move along the limits counts
                slackness, scale = prices @ problem.excess, problem.cost_scale
                is_stationary = saving + slackness <= settled * scale
                is_complementary = abs(slackness) <= 1e3 * settled * scale
                is_settled = self.constraints.are_met(self.best) and is_stationary and is_complementary
            else:
                is_settled = abs(promise) <= settled * (problem.cost_scale + penalty)
            if converged := bool(is_settled and (self.has_trust_region or prices_are_still)):
                break
            trial = self.response.at((self.best.decisions + step).clip(0, 1))
            lengths.append(float(np.sqrt(abs(problem.gradient) @ step**2 + problem.curvature @ step**2)))
            if self.has_trust_region:
                self.take_if_better(problem, trial, promise, softness)
            elif trial.is_finite and lengths[-1] <= 0.6 * max(lengths[-3:-1]):
                self.best = trial
            else:
                self.has_trust_region, self.jacobian = True, self.response.jacobian(self.best, self.zones)
        return LeastCost(self.best, self.all_prices(self.prices), converged, steps)

    def penalty(self, excess: np.ndarray, prices: np.ndarray, softness: np.ndarray | None) -> float:
        """What missing the limits adds to the cost, in judging a step."""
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
                trial = max(trial, self.response.at((self.best.decisions + second[0]).clip(0, 1)), key=gain)
        gained, length = gain(trial), float(abs(step).max(initial=0))
        if gained < 0.25 * promise or not gained > 0:
            self.radius = length / 4
        elif gained > 0.75 * promise:
            self.radius = min(max(self.radius, 2 * length), 1.0)
        if gained > 0:
            self.best, self.jacobian = trial, self.response.jacobian(trial, self.zones)
