"""The choice of measures as a mixed-integer linear programme, for levels that are linear in the sources' cuts.

Its variables are, in this order: each measure's choice; the share of its source's load that it removes, if it has an
efficiency; whether it is used at all, if it is divisible and in a group; what each source's measures would remove
beyond its largest cut; the pieces of any further cut at a price; and each zone's miss of its limit. HiGHS solves it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from planktide.models.targets.measures import IN, OUT, Measures

_LEVELS = 1e3  # the size of a zone's level in the programme, so that HiGHS's absolute tolerances are small beside it
_SHARES = 1e3  # that of a whole load
_COSTS = 1e6  # and that of the cost of everything
_MOST_SECONDS = 20.0


class FurtherCuts(NamedTuple):
    """The cost of cutting each source beyond its measures, along (sources, points). It is taken to be convex."""

    shares: np.ndarray  # which are all 0 for a source that has no price
    costs: np.ndarray


class Linearised(NamedTuple):
    """Each zone's level is its `offsets` plus its `slopes` times the sources' cuts."""

    offsets: np.ndarray
    slopes: np.ndarray
    sizes: np.ndarray  # of the levels, by which misses are compared
    reaching: np.ndarray  # as `Measures` gives it, which makes a divisible efficiency linear


class Choice(NamedTuple):
    chosen: np.ndarray
    further: np.ndarray  # each source's cut beyond its measures
    bound: float = 0.0  # below the cost of any choice, in the programme that gave it


class Programme:
    """`loads` are the sources' in tonnes a year, and `most` the largest share of each that may be cut."""

    def __init__(self, measures: Measures, loads: np.ndarray, most: np.ndarray, further: FurtherCuts) -> None:
        self.measures, self.loads, self.most = measures, loads, most
        widths = _SHARES * np.diff(further.shares)
        self._of_piece, pieces = np.nonzero(widths > 0)
        self._widths = widths[self._of_piece, pieces]
        self._prices = np.diff(further.costs)[self._of_piece, pieces] / self._widths
        self._scale = _COSTS / (measures.cost.sum() + self._prices @ self._widths or 1.0)
        self._counts = [len(measures)] * 3 + [len(loads), len(self._widths)]
        self._x, self._z, self._used, self._excess, self._y = np.split(
            np.arange(sum(self._counts)), np.cumsum(self._counts)[:-1]
        )
        self._cuts = np.zeros((len(loads), sum(self._counts)))  # times the variables, each source's cut
        self._cuts[measures.sources, self._x] = _SHARES * measures.removes / np.maximum(loads, 1e-300)[measures.sources]
        self._cuts[measures.sources, self._z] = self._cuts[self._of_piece, self._y] = 1
        self._cuts[:, self._excess] = -np.eye(len(loads))

    def _own_rows(self, reaching: np.ndarray) -> tuple[sparse.lil_array, list[float]]:
        """Those that no level enters, each with its upper bound."""
        measures, rows, bounds = self.measures, list[dict[int, float]](), list[float]()

        def at_most(bound: float, *terms: tuple[np.ndarray | int, np.ndarray | float]) -> None:
            pairs = (zip(*np.broadcast_arrays(np.atleast_1d(own), size), strict=True) for own, size in terms)
            rows.append({int(place): float(size) for own in pairs for place, size in own})
            bounds.append(bound)

        for cut, most in zip(self._cuts, self.most, strict=True):
            at_most(_SHARES * most, (np.flatnonzero(cut), cut[cut != 0]))
        for series in measures.in_series:
            for place, own in enumerate(series):
                share, whole = measures.efficiency[own], _SHARES * measures.efficiency[own]
                at_most(
                    0, (self._z[own], 1), (self._x[own], -whole * (reaching[own] if measures.is_divisible[own] else 1))
                )
                at_most(whole, (self._z[own], 1), (self._z[series[:place]], share))
        for group in measures.members:
            at_most(1, (np.where(measures.is_divisible[group], self._used[group], self._x[group]), 1))
            for own in group[measures.is_divisible[group]]:
                at_most(0, (self._x[own], 1), (self._used[own], -1))
        matrix = sparse.lil_array((len(rows), sum(self._counts)))
        for number, row in enumerate(rows):
            matrix[number, list(row)] = list(row.values())
        return matrix, bounds

    def solve(
        self,
        levels: Linearised,
        limits: np.ndarray,
        gap: float,
        *,
        budget: float | None = None,
        unlike: Sequence[np.ndarray] = (),
    ) -> Choice | None:
        """The cheapest choice within the `limits`, or None if there is none. With a `budget`, the closest within that.

        Of each set of measures that it is to be `unlike`, it leaves out one at least.
        """
        measures = self.measures
        zones = np.flatnonzero(limits < np.inf)
        count = sum(self._counts)
        costs, lower, upper, is_whole = np.zeros((4, count + len(zones)))
        costs[self._x], costs[self._y] = self._scale * measures.cost, self._scale * self._prices
        lower[self._x], upper[self._x] = measures.locked == IN, measures.locked != OUT
        upper[self._z], upper[self._used] = _SHARES * measures.efficiency, measures.is_divisible
        upper[self._y], upper[count:] = self._widths, 0 if budget is None else np.inf
        upper[self._excess] = (self._cuts @ upper[:count] - _SHARES * self.most).clip(0)
        is_whole[self._x], is_whole[self._used] = ~measures.is_divisible, 1

        own, bounds = self._own_rows(levels.reaching)
        own.resize(own.shape[0], len(costs))
        others, scales = np.zeros((len(zones) + len(unlike) + 1, len(costs))), _LEVELS / levels.sizes[zones]
        others[: len(zones), :count] = scales[:, None] * levels.slopes[zones] @ self._cuts / _SHARES
        others[: len(zones), count:] = -np.eye(len(zones))
        for row, those in zip(others[len(zones) :], unlike, strict=False):
            row[self._x[those]] = 1
        others[-1] = costs
        bounds += [*(scales * (limits - levels.offsets)[zones]), *(len(those) - 1 for those in unlike)]
        bounds.append(np.inf if budget is None else self._scale * budget * (1 - 1e-12))
        # HiGHS 1.8's presolve can round a cut up to a whole unit, so it is used only where the gap allows for that.
        found = milp(
            costs if budget is None else 1e3 * (np.arange(len(costs)) >= count),
            integrality=is_whole,
            bounds=Bounds(lower, upper),
            constraints=LinearConstraint(sparse.vstack([own, sparse.csr_array(others)]), ub=bounds),
            options={"mip_rel_gap": gap, "time_limit": _MOST_SECONDS, "presolve": gap >= 1 / _SHARES},
        )
        if found.x is None:
            return None
        chosen = np.where(measures.is_divisible, found.x[self._x].round(12).clip(0, 1), found.x[self._x].round()) + 0.0
        further = np.bincount(self._of_piece, found.x[self._y].round(8).clip(0), len(self.loads)) / _SHARES
        return Choice(chosen, further, (found.mip_dual_bound or found.fun) / self._scale)
