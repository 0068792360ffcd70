"""The plan for some targets: the cheapest that meets them or, where none does, the one that comes closest.

Beside it stand what it is to be judged against: the lowest level that each zone can reach, the same cut everywhere, the
cost of other targets, and what each source contributes.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import brentq

from planktide.models.errors import ModelError
from planktide.models.solvers.sweep import Pass, Sweep
from planktide.models.targets.least_cost import MET, SETTLED, LeastCost, LevelConstraints
from planktide.models.targets.subproblem import Subproblem
from planktide.models.targets.zones import Outcome, Response, ZoneLevels

# The last trace of the lowest level would take every source's whole load, however far away. So a plan that cannot meet
# a target stops this share of today's level above the lowest.
CLOSE_ENOUGH = 5e-4
MOST_EXACT = 12  # sources, whose contributions are found by a run without them

_CURVE = (0.04, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.97)  # shares of the way to the lowest level
_SPENT = 0.999  # of a budget, at least
_PITTANCE = 1e-5  # of the cost with no budget
_MOST_SWEEPS = 100
_NARROWEST = 2**-18  # of the controls' range, between a cut that does too little and one under which the run fails


class LoadAllocation(NamedTuple):
    found: LeastCost
    aims: LevelConstraints  # the targets, or what could be reached in their place
    needed: float  # the cost with no budget
    budget: float | None

    @property
    def outcome(self) -> Outcome:
        return self.found.outcome


def meets(levels: np.ndarray, targets: np.ndarray) -> np.ndarray:
    return np.asarray(levels <= targets + MET * abs(targets))


class Planner:
    """A `jacobian` that is known for a sea much like this one saves finding its own.

    A search has `settled` when a further step promises less than that share of the cost.
    """

    def __init__(self, sea: ZoneLevels, jacobian: sparse.csr_array | None = None, settled: float = SETTLED) -> None:
        if not (sea.today.is_finite and sea.cheapest.is_finite):
            raise ModelError(
                "With no control, a state falls below zero or a level is not finite, so there is nothing to plan "
                "against. Check the model's rates."
            )
        self.sea, self.settled = sea, settled
        self.jacobian = self.response.jacobian if jacobian is None else jacobian
        self._corners: dict[bytes, Outcome] = {}

    @cached_property
    def response(self) -> Response:
        return self.sea.response(self.sea.today)

    @cached_property
    def _lowers(self) -> np.ndarray:
        """For each decision, whether raising that control everywhere lowers the levels, on the whole."""
        by_decision = (1 / np.maximum(abs(self.jacobian).sum(axis=1), 1e-300)) @ self.jacobian
        return (np.bincount(self.sea.declared, by_decision) <= 0)[self.sea.declared]

    def _corner(self, zone: int) -> Outcome:
        """With each decision at the bound that lowers the zone's level. Most zones share one."""
        row = self.jacobian[[zone]].toarray()[0]
        upward = np.where(row == 0, self._lowers, row < 0)
        if (key := upward.tobytes()) not in self._corners:
            self._corners[key] = self.sea.at(upward * 1.0)
        return self._corners[key]

    def _lowest(self, zone: int) -> float:
        """From its corner by the projected sweep, which ends at once if the level falls all the way there."""
        sea, size = self.sea, abs(self.sea.today.levels[zone]) or 1.0
        start = self._corner(zone) if self._corner(zone).is_finite else sea.cheapest

        def forward_and_back(decisions: np.ndarray) -> Pass:
            outcome = start if decisions is start.decisions else sea.at(decisions)
            gradient = sea.gradient(outcome, np.eye(1, len(sea), zone)[0])[0] if outcome.is_finite else 0 * decisions
            return Pass(decisions, -gradient / size, np.ones(1), -outcome.levels[zone] / size, 1.0, outcome.is_finite)

        sweep = Sweep(forward_and_back, np.zeros(1), np.ones(1))
        return -size * sweep.optimise(start.decisions, _MOST_SWEEPS, 1e-6).best.objective

    def lowest(self, targets: np.ndarray) -> np.ndarray:
        """The lowest level that each zone can reach.

        It is a checked minimum wherever it misses the target, or the run fails with every control at its bound.
        """
        at_corners = np.array([self._corner(zone).levels[zone] for zone in range(len(self.sea))])
        lowest = np.fmin(at_corners, self.sea.cheapest.levels)
        in_doubt = (lowest > targets) | np.isnan(at_corners)
        for zone in np.flatnonzero(in_doubt).tolist() if len(self.sea.declared) else ():
            lowest[zone] = np.fmin(lowest[zone], self._lowest(zone))
        return lowest

    def aims_for(self, targets: np.ndarray, lowest: np.ndarray) -> LevelConstraints:
        """A hair inside each target, so that rounding cannot miss it; or near the lowest level, if that misses it."""
        start, today = self.sea.cheapest.levels, abs(self.sea.today.levels)
        with np.errstate(invalid="ignore"):
            inside = np.maximum(targets - MET * abs(targets), lowest)
        within_reach = np.where(meets(lowest, targets), inside, lowest + CLOSE_ENOUGH * today)
        levels = np.where(meets(start, targets), np.maximum(targets, start), within_reach)
        return LevelConstraints(self.sea, levels, self.jacobian, self.settled)

    def plan(
        self,
        targets: np.ndarray,
        lowest: np.ndarray,
        budget: float | str | None = None,
        near: LeastCost | None = None,
        starts: int = 1,
    ) -> LoadAllocation:
        """`budget` is an amount, or a percentage of the cost with none. A plan that is `near` is the only start."""
        aims = self.aims_for(targets, lowest)
        found = aims.least_cost(near or self.sea.cheapest)
        for decisions in () if near or not found.steps else self._further_starts(starts):
            if (start := self.sea.at(decisions)).is_finite:
                from_there = replace(aims, jacobian=self.sea.response(start).jacobian)
                found = better_of(aims, found, from_there.least_cost(start))
        if not (found.converged and aims.are_met(found.outcome)) and (uniform := self.uniform(aims)):
            found = better_of(aims, found, aims.least_cost(uniform[1]))
        needed = found.outcome.cost
        cap = needed * float(budget[:-1]) / 100 if isinstance(budget, str) else budget
        if cap is not None and needed > cap:
            found = self._closest_for(replace(aims, levels=np.minimum(aims.levels, targets)), cap, found)
        return LoadAllocation(found, aims, needed, cap)

    def _further_starts(self, starts: int) -> Iterator[np.ndarray]:
        """Each of several controls in full and alone, and then seeded ones.

        A control may do nothing until it has gone some way, as cutting the nutrient that is not yet the scarcer does.
        """
        declared = self.sea.declared
        controls = np.unique(declared)
        for control in controls if len(controls) > 1 else ():
            yield np.where(declared == control, self._lowers, self.sea.cheapest.decisions)
        for seed in range(1, starts):
            yield np.random.default_rng(seed).random(len(declared))

    def _closest_for(self, aims: LevelConstraints, cap: float, dearer: LeastCost) -> LeastCost:
        """The least sum of squared misses that the `cap` affords. The softer the aims, the less is spent on them."""
        cheapest = self.sea.cheapest
        if cap < cheapest.cost * (1 - 1e-9):
            raise ModelError(
                f"The budget ({cap:.6g}) is below the {cheapest.cost:.6g} that the controls' lower bounds alone cost. "
                "Raise the budget, or relax those."
            )
        within, latest = LeastCost(cheapest, 0 * dearer.prices, True, 0), dearer
        beyond = dearer.outcome
        if (money := cap - cheapest.cost) <= 0:
            return self._closest_for_nothing(aims, dearer) if self.sea.is_free_of_cost.any() else within

        def excess(log_softness: float) -> float:
            nonlocal within, latest, beyond
            latest = aims.least_cost(latest.outcome, math.exp(log_softness))
            spent = (latest.outcome.cost - cheapest.cost) / money
            if spent <= 1 and latest.outcome.cost >= within.outcome.cost:
                within = latest
            elif spent > 1 and latest.outcome.cost < beyond.cost:
                beyond = latest.outcome
            return 0.0 if _SPENT <= spent <= 1 else spent - (1 + _SPENT) / 2

        misses = aims.misses(cheapest)
        ends = _bracket(excess, math.log(misses @ misses / (dearer.outcome.cost - cheapest.cost)))
        if ends:
            brentq(excess, *ends, xtol=1e-4, disp=False)
        if within.outcome.cost - cheapest.cost < _SPENT * money:
            within = within._replace(outcome=self._part_of_the_way(aims, within.outcome, beyond, cap))
        return within._replace(converged=within.converged and within.outcome is not cheapest)

    def _closest_for_nothing(self, aims: LevelConstraints, dearer: LeastCost) -> LeastCost:
        """By the controls that cost nothing, at the levels that they have in the plan for a pittance."""
        sea, cheapest = self.sea, self.sea.cheapest
        near = self._closest_for(aims, cheapest.cost + _PITTANCE * (dearer.outcome.cost - cheapest.cost), dearer)
        outcome = sea.at(np.where(sea.is_free_of_cost, near.outcome.decisions, cheapest.decisions))
        is_afforded = outcome.is_finite and outcome.cost <= cheapest.cost
        return near._replace(outcome=outcome) if is_afforded else near._replace(outcome=cheapest, converged=False)

    def _part_of_the_way(self, aims: LevelConstraints, under: Outcome, over: Outcome, cap: float) -> Outcome:
        """Where the best plan jumps from one that is `under` the cap to one that is `over` it, spend what is left."""
        sea, move = self.sea, over.decisions - under.decisions

        def left(share: float) -> float:
            return cap - 1e-9 * abs(cap) - sea.cost_of(sea.schedule_of(under.decisions + share * move))

        between = sea.at(under.decisions + brentq(left, 0, 1, xtol=1e-13) * move) if left(0) > 0 > left(1) else under
        is_closer = np.linalg.norm(aims.misses(between)) < np.linalg.norm(aims.misses(under))
        return between if is_closer and between.cost <= cap else under

    def uniform_at(self, level: float) -> Outcome:
        """With each control moved by one amount at all sites, or to a site's own bound: `level` of its widest range."""
        sea, control_space = self.sea, self.sea.control_space
        start, far = sea.cheapest.schedule, sea.schedule_of(self._lowers * 1.0)
        widest = np.zeros(len(control_space.declared) and control_space.declared.max() + 1)
        np.maximum.at(widest, control_space.declared, abs(far - start).max(axis=0))
        return sea.under(
            start + np.sign(far - start) * np.minimum(level * widest[control_space.declared], abs(far - start))
        )

    def uniform(self, aims: LevelConstraints) -> tuple[float, Outcome] | None:
        """The least `level` of the same cut everywhere that meets the aims, with its outcome; or None if none does."""
        tried: dict[float, Outcome] = {}

        def worst(level: float) -> float:
            if level not in tried:
                tried[level] = self.uniform_at(level) if level else self.sea.cheapest
            return float(np.nan_to_num((tried[level].levels - aims.levels) / aims.sizes, nan=1, neginf=-1).max())

        # The run may fail under a deep cut, and meet the aims under a smaller one. So bisect while it fails.
        too_little, level, too_much = 0.0, 1.0, 1.0
        while worst(0.0) > 0 and worst(level) >= 0 and too_much - too_little > _NARROWEST:
            too_little, too_much = (level, too_much) if tried[level].is_finite else (too_little, level)
            level = (too_little + too_much) / 2
        if worst(0.0) > 0 > worst(level):
            brentq(worst, too_little, level, xtol=1e-8, rtol=1e-7, disp=False)
        meeting = [level for level, outcome in tried.items() if aims.are_met(outcome)]
        return (min(meeting), tried[min(meeting)]) if meeting else None

    def curve(self, zone: int, lowest: float) -> list[tuple[float, float]]:
        """Levels and costs of the zone alone. Each plan is the best by today's response, and is then simulated."""
        sea, start = self.sea, self.sea.cheapest
        row, decisions = sparse.csr_array(self.jacobian[[zone]]), start.decisions
        fall = -float(np.minimum(*(row.toarray()[0] * (end - decisions) for end in (0, 1))).sum())
        points, scale = [(float(start.levels[zone]), start.cost)], abs(self._corner(zone).cost) or 1.0
        schedules = []
        for share in _CURVE if lowest < start.levels[zone] and fall > 0 else ():
            plan = decisions
            for _ in range(3):  # more than once only for a cost that is not quadratic
                excess = np.array([share * fall]) + row @ (plan - decisions)
                found = Subproblem(*sea.cost_derivatives(plan), -plan, 1 - plan, excess, row, scale).solve()
                plan = (plan + found[0]).clip(0, 1) if found else plan
            schedules.append(sea.schedule_of(plan))
        for levels, cost in zip(sea.levels_under(schedules).T, map(sea.cost_of, schedules), strict=True):
            if np.isfinite([*levels, cost]).all() and levels[zone] < points[-1][0]:
                points.append((float(levels[zone]), cost))
        return points

    def uniform_curve(self) -> list[Outcome]:
        return [self.sea.cheapest, *(o for o in map(self.uniform_at, np.linspace(0, 1, 11)[1:]) if o.is_finite)]

    def contributions(self) -> tuple[np.ndarray, np.ndarray]:
        """The fall in each zone's level if one source were wholly removed; and for each source, whether that is exact.

        It is of first order for the smaller sources, and for any without which the run fails.
        """
        today, falls = self.sea.today.levels, self.response.supported.copy()
        largest = (abs(falls) / np.maximum(abs(today), 1e-300)[:, None]).max(axis=0)
        exact = np.argsort(-largest, kind="stable")[:MOST_EXACT]
        without = self.sea.without_each(exact)
        has_run = np.isfinite(without).all(axis=0)
        falls[:, exact[has_run]] = today[:, None] - without[:, has_run]
        return falls, np.isin(np.arange(falls.shape[1]), exact[has_run])


def better_of(aims: LevelConstraints, *plans: LeastCost) -> LeastCost:
    """The cheapest of those that meet the aims or, if none does, the closest."""

    def merit(plan: LeastCost) -> tuple[float, bool, float]:
        misses = aims.misses(plan.outcome)
        return 0.0 if aims.are_met(plan.outcome) else float(misses @ misses), not plan.converged, plan.outcome.cost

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
