"""The cheapest measures that meet some targets, by a sequence of mixed-integer programmes.

Each programme takes the levels to be linear around the last plan, and its answer is simulated. Levels are nearly linear
in loads, so two or three suffice.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from planktide.models.errors import ModelError
from planktide.models.targets.least_cost import SETTLED, LeastCost, LevelConstraints
from planktide.models.targets.measures import IN, OUT, Measures
from planktide.models.targets.plans import CLOSE_ENOUGH, Planner, meets
from planktide.models.targets.programme import Choice, FurtherCuts, Linearised, Programme
from planktide.models.targets.zones import SimulatedOutcome, ZoneLevels

_FEW = 100  # measures, whose best choice is proved
_GAP_OF_FEW, _GAP_OF_MANY = 1e-7, 8e-3
_GAP_OF_A_CURVE = 0.05
_PIECES = 32  # of the cost of a further cut
_MOST_ROUNDS = 8
_POINTS = 12  # of a zone's cost curve


@dataclass(frozen=True)
class ChosenOutcome(SimulatedOutcome):
    """Its cost is that of the measures, and of any further cuts."""

    choice: Choice
    costs: np.ndarray  # by source

    @property
    def cuts(self) -> np.ndarray:
        return np.asarray(self.schedule[0])


def _without_prices(outcome: ChosenOutcome) -> LeastCost:
    """Whole measures have no shadow prices."""
    return LeastCost(outcome, np.zeros(len(outcome.levels)), True, 0)


class MeasurePlanner(Planner[SimulatedOutcome]):
    """For a response whose one control is the share of a load that is removed.

    Sources that `are_priced` may be cut beyond their measures.
    """

    response: ZoneLevels

    def __init__(
        self,
        response: ZoneLevels,
        jacobian: sparse.csr_array | None = None,
        settled: float = SETTLED,
        *,
        measures: Measures,
        are_priced: np.ndarray,
    ) -> None:
        super().__init__(response, jacobian, settled)
        self.measures, self.are_priced, self._sites = measures, are_priced, response.control_space.sources
        self.loads = response.intervention(response.today.schedule).discharge.mean(axis=0)[0]
        self.most = self._sites.most
        shares = np.outer(self.most * are_priced, np.linspace(0, 1, _PIECES + 1) ** 2)
        further = FurtherCuts(shares, np.column_stack([self._further_costs(own) for own in shares.T]))
        self._programme = Programme(measures, self.loads, self.most, further)
        self._gap = max(_GAP_OF_FEW if len(measures) <= _FEW else _GAP_OF_MANY, settled)
        self._slopes = self._by_cut(self.jacobian)
        self._least = self.outcome_of(Choice(1.0 * (measures.locked == IN), 0 * self.loads))

    def _further_costs(self, shares: np.ndarray) -> np.ndarray:
        costs = [self._sites.costs(np.broadcast_to(own, self._sites.shape)) for own in (shares, 0 * shares)]
        return np.asarray(costs[0] - costs[1])

    def _by_cut(self, jacobian: sparse.csr_array) -> np.ndarray:
        slopes = np.zeros((jacobian.shape[0], len(self.loads)))
        slopes[:, self.most > 0] = jacobian.toarray() / self.response.ranges
        return slopes

    def outcome_of(self, choice: Choice) -> ChosenOutcome:
        measures, count = self.measures, len(self.loads)
        cuts = measures.by_source(measures.shares(choice.chosen, self.loads), count) + choice.further
        found = self.response.under(np.tile(np.minimum(cuts, self.most), (self._sites.steps, 1)))
        costs = measures.by_source(choice.chosen * measures.cost, count) + self._further_costs(choice.further)
        return ChosenOutcome(
            found.decisions, float(costs.sum()), found.levels, found.schedule, found.in_cells, choice, costs
        )

    def _around(self, outcome: ChosenOutcome, afresh: bool = True) -> Linearised:
        """The slopes are today's, unless they are found `afresh`."""
        slopes = self._by_cut(self.response.jacobian(outcome)) if afresh and outcome.cuts.any() else self._slopes
        sizes = np.maximum(abs(self.response.today.levels), 1e-300)
        return Linearised(
            outcome.levels - slopes @ outcome.cuts, slopes, sizes, self.measures.reaching(outcome.choice.chosen)
        )

    def lowest(self, targets: np.ndarray) -> np.ndarray:
        """Each zone has its own best measure of a group."""
        everything = Choice(1.0 * (self.measures.locked != OUT), self.most * self.are_priced)
        if not self.measures.members:
            return np.fmin(self.outcome_of(everything).levels, self._least.levels)
        levels = self._around(self._least, afresh=False)
        lowest = self._least.levels.copy()
        for zone in range(len(targets)):
            limits = np.where(
                np.arange(len(targets)) == zone, levels.offsets[zone] - abs(levels.slopes[zone]).sum(), np.inf
            )
            if found := self._programme.solve(levels, limits, self._gap, budget=np.inf):
                lowest = np.fmin(lowest, self.outcome_of(found).levels)
        return lowest

    def cheapest_within(
        self, limits: np.ndarray, start: ChosenOutcome, unlike: Sequence[np.ndarray] = (), afresh: bool = True
    ) -> ChosenOutcome | None:
        """None if no choice is within the `limits`. Its bound is that of the last programme."""
        best, at, aim = None, start, limits
        for turn in range(_MOST_ROUNDS):
            if not (found := self._programme.solve(self._around(at, afresh), aim, self._gap, unlike=unlike)):
                break
            at = self.outcome_of(found)
            is_within = bool(meets(at.levels, limits).all())
            if is_within and unlike and len(self.measures) > _FEW:  # another round would gain less than the gap
                return at
            if best and (not is_within or at.cost >= best.cost * (1 - self._gap)):
                cheaper = at if is_within and at.cost < best.cost else best
                return self.outcome_of(cheaper.choice._replace(bound=found.bound))
            if is_within:
                best = at
            elif turn > 2:  # two choices may each seem to be enough from the other
                aim = aim - np.maximum(at.levels - limits, 0)
        return best

    def _closest(self, limits: np.ndarray, cap: float) -> ChosenOutcome:
        """The least sum of misses, as shares of today's levels, that the `cap` affords; at the least cost."""
        if cap < self._least.cost * (1 - 1e-9):
            raise ModelError(
                f"The budget ({cap:.6g}) is below the {self._least.cost:.6g} that the measures which are locked in "
                "cost. Raise the budget, or unlock some."
            )
        sizes, best = self._around(self._least, afresh=False).sizes, self._least

        def misses(outcome: ChosenOutcome) -> np.ndarray:
            return np.maximum(outcome.levels - limits, 0) / sizes

        for _ in range(_MOST_ROUNDS):
            found = self._programme.solve(self._around(best), limits, self._gap, budget=cap)
            if not found or misses(at := self.outcome_of(found)).sum() >= misses(best).sum() * (1 - self._gap):
                break
            best = at
        slack = CLOSE_ENOUGH * sizes * (cap == np.inf)
        cheaper = self.cheapest_within(np.where(meets(best.levels, limits), limits, best.levels + slack), best)
        return cheaper if cheaper and cheaper.cost <= best.cost else best

    def _least_cost(self, constraints: LevelConstraints, near: LeastCost | None, starts: int) -> LeastCost:
        """No start matters to a programme."""
        limits = constraints.limits
        if meets(self._least.levels, limits).all():
            return _without_prices(self._least)
        return _without_prices(self.cheapest_within(limits, self._least) or self._closest(limits, np.inf))

    def _closest_for(self, constraints: LevelConstraints, cap: float, dearer: LeastCost) -> LeastCost:
        return _without_prices(self._closest(constraints.limits, cap))

    def gap_of(self, outcome: ChosenOutcome) -> float:
        """The share of its cost by which a choice that does as much might be cheaper."""
        return max(1 - outcome.choice.bound / outcome.cost, 0.0) if outcome.cost > self._least.cost else 0.0

    def curve(self, zone: int, lowest: float) -> list[tuple[float, float]]:
        """Levels and costs of the zone alone, each the cheapest by today's slopes, and then simulated."""
        start, levels = self._least, self._around(self._least, afresh=False)
        points = [(float(start.levels[zone]), start.cost)]
        if lowest < start.levels[zone]:
            for share in np.linspace(0, 1, _POINTS + 1)[1:-1]:
                limits = np.full(len(start.levels), np.inf)
                limits[zone] = start.levels[zone] - share * (start.levels[zone] - lowest)
                found = self._programme.solve(levels, limits, _GAP_OF_A_CURVE)
                if found and (outcome := self.outcome_of(found)).levels[zone] < points[-1][0]:
                    points.append((float(outcome.levels[zone]), outcome.cost))
        return points

    def uniform(self, constraints: LevelConstraints) -> None:
        """Measures make no uniform reduction."""

    def uniform_curve(self) -> list[SimulatedOutcome]:
        return []
