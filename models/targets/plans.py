"""The load allocation for some targets: the cheapest that meets them or, where none does, the one that comes closest.

Beside it stand what it is to be judged against: the lowest level that each zone can reach, a uniform load reduction,
and each zone's abatement cost curve.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Generic, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import brentq

from planktide.models.errors import ModelError
from planktide.models.solvers.budget import Budget, cap_of
from planktide.models.solvers.sweep import Pass, Sweep
from planktide.models.targets.least_cost import MET, SETTLED, LeastCost, LevelConstraints
from planktide.models.targets.load_response import AnyOutcome, LoadResponse
from planktide.models.targets.subproblem import Subproblem

# The last trace of the lowest level would take every source's whole load, however far away. So a plan that cannot meet
# a target stops this share of today's level above the lowest.
CLOSE_ENOUGH = 5e-4

_CURVE = (0.04, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.97)  # shares of the way to the lowest level
_SPENT = 0.999  # of a budget, at least
_PITTANCE = 1e-5  # of the cost with no budget
_MOST_SWEEPS = 100
_NARROWEST = 2**-18  # of the controls' range, between a reduction that does too little and one that fails


class LoadAllocation(NamedTuple, Generic[AnyOutcome]):
    solution: LeastCost[AnyOutcome]
    constraints: LevelConstraints[AnyOutcome]  # the targets, or what could be reached in their place
    needed: float  # the cost with no budget
    budget: float | None

    @property
    def outcome(self) -> AnyOutcome:
        return self.solution.outcome


def meets(levels: np.ndarray, targets: np.ndarray) -> np.ndarray:
    return np.asarray(levels <= targets + MET * abs(targets))


class Planner(Generic[AnyOutcome]):
    """A `jacobian` that is known for a response much like this one saves finding its own.

    A search has `settled` when a further step promises less than that share of the cost.
    """

    are_priced: np.ndarray | bool = True  # the sources that may be cut by any share, at their price

    def __init__(
        self, response: LoadResponse[AnyOutcome], jacobian: sparse.csr_array | None = None, settled: float = SETTLED
    ) -> None:
        if not (response.today.is_finite and response.cheapest.is_finite):
            raise ModelError(
                "With no control, a state falls below zero or a level is not finite, so there is nothing to plan "
                "against. Check the model's rates."
            )
        self.response, self.settled = response, settled
        self.jacobian = response.jacobian(response.today) if jacobian is None else jacobian
        self._corners: dict[bytes, AnyOutcome] = {}

    @cached_property
    def _lowers(self) -> np.ndarray:
        """For each decision, whether raising that control everywhere lowers the levels, on the whole."""
        by_decision = (1 / np.maximum(abs(self.jacobian).sum(axis=1), 1e-300)) @ self.jacobian
        return (np.bincount(self.response.kinds, by_decision) <= 0)[self.response.kinds]

    def _corner(self, zone: int) -> AnyOutcome:
        """With each decision at the bound that lowers the zone's level. Most zones share one."""
        row = self.jacobian[[zone]].toarray()[0]
        upward = np.where(row == 0, self._lowers, row < 0)
        if (key := upward.tobytes()) not in self._corners:
            self._corners[key] = self.response.at(upward * 1.0)
        return self._corners[key]

    def _lowest(self, zone: int) -> float:
        """From its corner by the projected sweep, which ends at once if the level falls all the way there."""
        response, size = self.response, abs(self.response.today.levels[zone]) or 1.0
        start = self._corner(zone) if self._corner(zone).is_finite else response.cheapest
        this_zone = np.eye(1, len(start.levels), zone)[0]

        def forward_and_back(decisions: np.ndarray) -> Pass:
            outcome = start if decisions is start.decisions else response.at(decisions)
            gradient = response.gradient(outcome, this_zone) if outcome.is_finite else 0 * decisions
            return Pass(decisions, -gradient / size, np.ones(1), -outcome.levels[zone] / size, 1.0, outcome.is_finite)

        sweep = Sweep(forward_and_back, np.zeros(1), np.ones(1))
        return -size * sweep.optimise(start.decisions, _MOST_SWEEPS, 1e-6).best.objective

    def lowest(self, targets: np.ndarray) -> np.ndarray:
        """The lowest level that each zone can reach.

        It is a checked minimum wherever it misses the target, or the run fails with every control at its bound.
        """
        at_corners = np.array([self._corner(zone).levels[zone] for zone in range(len(targets))])
        lowest = np.fmin(at_corners, self.response.cheapest.levels)
        in_doubt = (lowest > targets) | np.isnan(at_corners)
        if len(self.response.kinds):
            for zone in np.flatnonzero(in_doubt).tolist():
                lowest[zone] = np.fmin(lowest[zone], self._lowest(zone))
        return lowest

    def constraints_for(self, targets: np.ndarray, lowest: np.ndarray) -> LevelConstraints:
        """A hair inside each target, so that rounding cannot miss it; or near the lowest level, if that misses it."""
        start, today = self.response.cheapest.levels, abs(self.response.today.levels)
        with np.errstate(invalid="ignore"):
            inside = np.maximum(targets - MET * abs(targets), lowest)
        within_reach = np.where(meets(lowest, targets), inside, lowest + CLOSE_ENOUGH * today)
        levels = np.where(meets(start, targets), np.maximum(targets, start), within_reach)
        return LevelConstraints(self.response, levels, self.jacobian, self.settled)

    def plan(
        self,
        targets: np.ndarray,
        lowest: np.ndarray,
        budget: Budget | None = None,
        near: LeastCost | None = None,
        starts: int = 1,
    ) -> LoadAllocation[AnyOutcome]:
        """`budget` is an amount, or a percentage of the cost with none. A plan that is `near` is the only start."""
        constraints = self.constraints_for(targets, lowest)
        found = self._least_cost(constraints, near, starts)
        needed = found.outcome.cost
        cap = None if budget is None else cap_of(budget, needed)
        if cap is not None and needed > cap:
            found = self._closest_for(replace(constraints, limits=np.minimum(constraints.limits, targets)), cap, found)
        return LoadAllocation(found, constraints, needed, cap)

    def _least_cost(self, constraints: LevelConstraints, near: LeastCost | None, starts: int) -> LeastCost:
        found = constraints.least_cost(near or self.response.cheapest)
        takes_a_multistart = near is None and found.steps > 0
        if takes_a_multistart:
            for decisions in self._further_starts(starts):
                if (start := self.response.at(decisions)).is_finite:
                    from_there = replace(constraints, jacobian=self.response.jacobian(start))
                    found = better_of(constraints, found, from_there.least_cost(start))
        if not (found.converged and constraints.are_met(found.outcome)) and (uniform := self.uniform(constraints)):
            found = better_of(constraints, found, constraints.least_cost(uniform[1]))
        return found

    def _further_starts(self, starts: int) -> Iterator[np.ndarray]:
        """Each of several controls in full and alone, and then seeded ones.

        A control may do nothing until it has gone some way, as cutting the nutrient that is not yet the scarcer does.
        """
        kinds = self.response.kinds
        controls = np.unique(kinds)
        if len(controls) > 1:
            for control in controls:
                yield np.where(kinds == control, self._lowers, self.response.cheapest.decisions)
        for seed in range(1, starts):
            yield np.random.default_rng(seed).random(len(kinds))

    def _closest_for(self, constraints: LevelConstraints, cap: float, dearer: LeastCost) -> LeastCost:
        """The least sum of squared misses that the `cap` affords. The softer the limits, the less is spent on them."""
        cheapest = self.response.cheapest
        if cap < cheapest.cost * (1 - 1e-9):
            raise ModelError(
                f"The budget ({cap:.6g}) is below the {cheapest.cost:.6g} that the controls' lower bounds alone cost. "
                "Raise the budget, or relax those."
            )
        within, latest = LeastCost(cheapest, 0 * dearer.prices, True, 0), dearer
        beyond = dearer.outcome
        if (money := cap - cheapest.cost) <= 0:
            return self._closest_for_nothing(constraints, dearer) if self.response.is_free_of_cost.any() else within

        def excess(log_softness: float) -> float:
            nonlocal within, latest, beyond
            latest = constraints.least_cost(latest.outcome, math.exp(log_softness))
            spent = (latest.outcome.cost - cheapest.cost) / money
            if spent <= 1 and latest.outcome.cost >= within.outcome.cost:
                within = latest
            elif spent > 1 and latest.outcome.cost < beyond.cost:
                beyond = latest.outcome
            return 0.0 if _SPENT <= spent <= 1 else spent - (1 + _SPENT) / 2

        misses = constraints.misses(cheapest)
        ends = _bracket(excess, math.log(misses @ misses / (dearer.outcome.cost - cheapest.cost)))
        if ends:
            brentq(excess, *ends, xtol=1e-4, disp=False)
        if within.outcome.cost - cheapest.cost < _SPENT * money:
            within = within._replace(outcome=self._part_of_the_way(constraints, within.outcome, beyond, cap))
        return within._replace(converged=within.converged and within.outcome is not cheapest)

    def _closest_for_nothing(self, constraints: LevelConstraints, dearer: LeastCost) -> LeastCost:
        """By the controls that cost nothing, at the levels that they have in the plan for a pittance."""
        response, cheapest = self.response, self.response.cheapest
        cap = cheapest.cost + _PITTANCE * (dearer.outcome.cost - cheapest.cost)
        near = self._closest_for(constraints, cap, dearer) if cap > cheapest.cost else dearer  # which is a pittance
        outcome = response.at(np.where(response.is_free_of_cost, near.outcome.decisions, cheapest.decisions))
        is_afforded = outcome.is_finite and outcome.cost <= cheapest.cost
        return near._replace(outcome=outcome) if is_afforded else near._replace(outcome=cheapest, converged=False)

    def _part_of_the_way(
        self, constraints: LevelConstraints, under: AnyOutcome, over: AnyOutcome, cap: float
    ) -> AnyOutcome:
        """Where the best plan jumps from one that is `under` the cap to one that is `over` it, spend what is left."""
        response, move = self.response, over.decisions - under.decisions

        def left(share: float) -> float:
            return cap - 1e-9 * abs(cap) - response.cost(under.decisions + share * move)

        between = (
            response.at(under.decisions + brentq(left, 0, 1, xtol=1e-13) * move) if left(0) > 0 > left(1) else under
        )
        is_closer = np.linalg.norm(constraints.misses(between)) < np.linalg.norm(constraints.misses(under))
        return between if is_closer and between.cost <= cap else under

    def uniform_at(self, level: float) -> AnyOutcome:
        """With each control moved by one amount at all sites, or to a site's own bound: `level` of its widest range."""
        kinds, ranges, start = self.response.kinds, self.response.ranges, self.response.cheapest.decisions
        way = self._lowers - start  # to the bound that lowers the levels
        widest = np.zeros(kinds.max(initial=0) + 1)
        np.maximum.at(widest, kinds, abs(way) * ranges)
        return self.response.at(start + np.sign(way) * np.minimum(level * widest[kinds] / ranges, abs(way)))

    def uniform(self, constraints: LevelConstraints) -> tuple[float, AnyOutcome] | None:
        """The least `level` of a uniform reduction that meets the limits, with its outcome; or None if none does."""
        tried: dict[float, AnyOutcome] = {}

        def worst(level: float) -> float:
            if level not in tried:
                tried[level] = self.uniform_at(level) if level else self.response.cheapest
            return float(
                np.nan_to_num((tried[level].levels - constraints.limits) / constraints.sizes, nan=1, neginf=-1).max()
            )

        # The run may fail under a deep reduction, and meet the limits under a smaller one. So bisect while it fails.
        too_little, level, too_much = 0.0, 1.0, 1.0
        while worst(0.0) > 0 and worst(level) >= 0 and too_much - too_little > _NARROWEST:
            too_little, too_much = (level, too_much) if tried[level].is_finite else (too_little, level)
            level = (too_little + too_much) / 2
        if worst(0.0) > 0 > worst(level):
            brentq(worst, too_little, level, xtol=1e-8, rtol=1e-7, disp=False)
        meeting = [level for level, outcome in tried.items() if constraints.are_met(outcome)]
        return (min(meeting), tried[min(meeting)]) if meeting else None

    def curve(self, zone: int, lowest: float) -> list[tuple[float, float]]:
        """Levels and costs of the zone alone. Each plan is the best by today's response, and is then simulated."""
        response, start = self.response, self.response.cheapest
        row, decisions = sparse.csr_array(self.jacobian[[zone]]), start.decisions
        slopes = row.toarray()[0]
        fall = -float(np.minimum(-slopes * decisions, slopes * (1 - decisions)).sum())  # the most, by those slopes
        points = [(float(start.levels[zone]), start.cost)]
        scale = abs(self._corner(zone).cost) or 1.0
        plans = []
        if lowest < start.levels[zone] and fall > 0:
            for share in _CURVE:
                plan = decisions
                for _ in range(3):  # more than once only for a cost that is not quadratic
                    excess = np.array([share * fall]) + row @ (plan - decisions)
                    found = Subproblem(*response.cost_derivatives(plan), -plan, 1 - plan, excess, row, scale).solve()
                    plan = (plan + found[0]).clip(0, 1) if found else plan
                plans.append(plan)
        for levels, cost in zip(response.levels_at(plans), map(response.cost, plans), strict=True):
            if np.isfinite([*levels, cost]).all() and levels[zone] < points[-1][0]:
                points.append((float(levels[zone]), cost))
        return points

    def uniform_curve(self) -> list[AnyOutcome]:
        outcomes = [self.uniform_at(level) for level in np.linspace(0, 1, 11)[1:]]
        return [self.response.cheapest, *(outcome for outcome in outcomes if outcome.is_finite)]


def better_of(constraints: LevelConstraints, *plans: LeastCost) -> LeastCost:
    """The cheapest of those that meet the limits or, if none does, the closest."""

    def merit(plan: LeastCost) -> tuple[float, bool, float]:
        misses = constraints.misses(plan.outcome)
        return (
            0.0 if constraints.are_met(plan.outcome) else float(misses @ misses),
            not plan.converged,
            plan.outcome.cost,
        )

    return min(plans, key=merit)


def _bracket(excess: Callable[[float], float], guess: float) -> tuple[float, float] | None:
    """Two points between which a falling function changes its sign. None if it is zero on the way, or never does."""
    value = excess(guess)
    for _ in range(40):
        if not value:
            return None
        further = guess + math.copysign(1.5, value)
        if (beyond := excess(further)) * value < 0:
            return guess, further
        guess, value = further, beyond
    return None
