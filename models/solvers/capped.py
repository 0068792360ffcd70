"""The best controls of one problem under a cap on its cost, where no shadow price leads to that cost.

If the benefit rises faster than the cost, the optimum jumps as the price falls, from a plan that is under the cap to
one that is over it. The best plan that the cap affords lies between the two, and is no optimum at any price. So it is
sought by a sweep that never leaves the cap, from plans that are pieced together as in `switching.py`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from planktide.models.control_space import ControlSpace
from planktide.models.solvers.domain import TOLERANCE, Domain, Optimum
from planktide.models.solvers.fbsm import MAX_SWEEPS
from planktide.models.solvers.starting import Candidate
from planktide.models.solvers.sweep import Pass, Sweep
from planktide.models.solvers.switching import MATTERS, Moves, Switching, full_control, pieced, switch

_HIGHEST_PRICE = 1e30
_MOST_SITES = 6  # that are tried besides those that jump


@dataclass(frozen=True)
class CappedSweep(Sweep[Pass]):
    """Each update is the control law at the least shadow price that keeps the cost within the cap."""

    control_space: ControlSpace
    cap: float

    def excess(self, controls: np.ndarray) -> float:
        return self.control_space.cost_and_charge(controls)[0] - self.cap

    def allows(self, controls: np.ndarray) -> bool:
        return self.excess(controls) <= 1e-9 * abs(self.cap)

    def priced_update(self, current: Pass, length: float) -> tuple[np.ndarray, float]:
        """The move, and its price. With c the cost, move = (gradient - price c') / (curvature / length + price c'')."""
        u = current.controls
        marginal = self.control_space.marginal_cost(u)
        bending = np.maximum(self.control_space.cost_curvature(u), 0)
        bending = np.where(bending < np.inf, bending, 0)

        def moved(log_weight: float) -> np.ndarray:
            price = math.expm1(log_weight)
            move = (current.gradient - price * marginal) / (current.curvature / length + price * bending)
            return np.clip(u + np.nan_to_num(move), self.lower, self.upper)

        log_weight = _nearest_within(lambda x: self.excess(moved(x)), math.log(_HIGHEST_PRICE), 0.0)
        return moved(log_weight) - u, math.expm1(log_weight)

    def update(self, current: Pass, length: float) -> np.ndarray:
        return self.priced_update(current, length)[0]

    def scaled_to_fit(self, controls: np.ndarray) -> np.ndarray:
        """Moved towards the cheapest plan, as far as is needed."""
        cheapest = self.control_space.join(*(sites.cheapest for sites in self.control_space.kinds))
        share = _nearest_within(lambda x: self.excess(cheapest + x * (controls - cheapest)), 0.0, 1.0)
        scaled = cheapest + share * (controls - cheapest)
        return scaled if self.allows(scaled) else cheapest + 0 * controls  # where the cost itself jumps


def _nearest_within(excess: Callable[[float], float], safe: float, wanted: float) -> float:
    """The point nearest to `wanted`, on the way from `safe`, at which the `excess` is not above zero."""
    if excess(wanted) <= 0:
        return wanted
    return brentq(excess, safe, wanted, xtol=1e-15, disp=False) if excess(safe) < 0 else safe


class Capped(NamedTuple):
    optimum: Optimum
    shadow_price: float  # zero where spending the rest would not pay


@np.errstate(all="ignore")
def best_within(domain: Domain, cap: float, under: np.ndarray, over: np.ndarray) -> Capped | None:
    """From the controls `under` and `over` the cap, of a `domain` of one problem at its true cost.

    Gives None if no plan that is better than the first both converges and keeps the floors.
    """
    control_space, shape = domain.control_space, (domain.steps, -1)
    low, over = under.reshape(shape), over.reshape(shape)

    def forward_and_back(controls: np.ndarray) -> Pass:
        found = domain.forward_and_back(controls)
        return found if sweep.allows(controls) else replace(found, feasible=False)

    sweep = CappedSweep(forward_and_back, control_space.lower, control_space.upper, control_space, cap)
    known = Candidate.of(domain, domain.schedule(low[..., None]))
    idle = domain.forward_and_back(domain.schedule(domain.idle).reshape(shape))
    search = Switching.around(domain, sweep, known, idle)

    # A source that does not jump at this price may yet be the one to fit the cap, if it has a high optimum at all.
    free = replace(search, sweep=Sweep(domain.forward_and_back, control_space.lower, control_space.upper))
    highest = free.ascend(full_control(domain), low)
    near, far = (
        search.by_site((domain.forward_and_back(end).gradient + control_space.marginal_cost(end)) * (highest - low))
        for end in (low, highest)
    )
    jumping = search.by_site(search.apart(low, over)) > 10 * MATTERS
    rising = np.where((far > 1.2 * near) & ~jumping, far, 0)
    others = [site for site in np.argsort(-rising)[:_MOST_SITES] if rising[site] > MATTERS * search.net_gain]
    high = np.where(jumping[control_space.site_of], over, highest)

    def affordable_windows(group: np.ndarray) -> Moves:
        """Switch a group on for about as many steps as the money lasts: early, late, or in between."""

        def moves(schedule: np.ndarray) -> Iterator[np.ndarray]:
            for base in (schedule, low):
                off, on = (sweep.excess(np.where(group, level, base)) for level in (low, high))
                shares = np.array([-off, cap]) / (on - off) if on > off else ()
                lengths = {rounded(share * len(base)) for share in shares for rounded in (math.floor, math.ceil)}
                for length, lateness in product(sorted(lengths & set(range(1, len(base)))), (0, 1 / 3, 2 / 3, 1)):
                    first = round(lateness * (len(base) - length))
                    yield pieced(base, group, range(first, first + length), low, high)
            yield np.where(group, high, low)

        return moves

    groups = search.groups(np.array([*np.flatnonzero(jumping), *others], int))
    moves: list[list[Moves]] = [
        [lambda _: [over, highest], *(switch(group, low, high) for group in groups)],
        [affordable_windows(group) for group in groups],
        [search.window_moves(group, low, high) for group in groups],
    ]
    nearby = search.plan(search.ascend(low, np.full(low.shape, np.nan)))
    best = search.improve(nearby if nearby.beats(known)[0] else known, moves, sweep.scaled_to_fit, distant=3)

    end, converged, residual, sweeps = sweep.optimise(search.schedule(best), MAX_SWEEPS, TOLERANCE)
    if not (converged and search.plan(end.controls).beats(known)[0]):
        return None
    controls = domain.schedule(end.controls[..., None])
    no_prices = np.zeros(domain.floors.shape)
    optimum = Optimum(controls, np.array([True]), np.array([residual]), np.array([float(sweeps)]), no_prices)
    return Capped(optimum, sweep.priced_update(end, 1.0)[1])
