"""Look beyond one local optimum, by switching the controls of whole sources on and off.

Where harm saturates, the first tonnes that are removed gain little and the last gain most. Both little treatment and
much can then be local optima, for each source and each run of steps. A sweep from no control ends at the *low* one, and
a sweep from full control at the *high* one. Where those agree there is nothing between them to find. Elsewhere, plans
that are pieced together from the two are tried, and the most promising are swept again.

A *site* is a source, or all the cells together. Schedules have the shape (steps, controls).
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from planktide.models.solvers.domain import TOLERANCE, Answer, Domain
from planktide.models.solvers.starting import Candidate
from planktide.models.solvers.sweep import Pass, Sweep

MATTERS = 1e-3  # of the net gain; a smaller difference between two plans is not followed up
_WORTH_A_SWEEP = 1e-5  # likewise, for what one more sweep promises while plans are only being compared
_MOST_SWEEPS = 40
_MOST_ROUNDS = 12
_LEADING = 3  # plans of each kind of move that are swept
_FAR = 0.1  # of the net gain, at stake between two schedules that may well lead to different optima

Moves = Callable[[np.ndarray], Iterable[np.ndarray]]  # from a schedule, some others to try


class Scored(NamedTuple):
    objective: float
    schedule: np.ndarray


@dataclass(frozen=True)
class Switching:
    """The search in one problem."""

    domain: Domain
    sweep: Sweep[Pass]
    curvature: np.ndarray  # of the cost, by which two schedules are compared
    net_gain: float  # of the best plan that was known at first, and above zero

    @classmethod
    def around(cls, domain: Domain, sweep: Sweep[Pass], known: Candidate, idle: Pass) -> Switching:
        return cls(domain, sweep, idle.curvature, max(known.objective[0] - idle.objective, 1e-9 * idle.scale))

    def plan(self, schedule: np.ndarray) -> Candidate:
        return Candidate.of(self.domain, self.domain.schedule(schedule[..., None]))

    def schedule(self, plan: Candidate) -> np.ndarray:
        return plan.controls.reshape(self.domain.steps, -1)

    def held_steady(self, schedule: np.ndarray) -> np.ndarray:
        """With each steady control at its value of the first step."""
        return self.domain.schedule(schedule[..., None]).reshape(schedule.shape)

    def apart(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """What is at stake between two schedules in each control at each step, as a share of the net gain."""
        return self.curvature * (one - other) ** 2 / (2 * self.net_gain)

    def by_site(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.domain.control_space.site_of, values.sum(axis=0))

    def ascend(self, start: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Roughly the optimum above `start`. If that is on its way to the one that is `known`, it is that very one."""

        def is_known(point: Pass, move: np.ndarray) -> bool:
            return bool(self.apart(point.controls + move, known).sum() <= MATTERS)

        def is_enough(point: Pass, move: np.ndarray) -> bool:
            return is_known(point, move) or float(np.vdot(point.gradient, move)) <= _WORTH_A_SWEEP * self.net_gain

        end = self.sweep.optimise(self.held_steady(start), _MOST_SWEEPS, TOLERANCE, is_enough=is_enough).best
        return known if is_known(end, self.sweep.update(end, 1.0)) else end.controls

    def groups(self, sites: np.ndarray) -> list[np.ndarray]:
        """The controls of each of some `sites`, and of each cluster of neighbours: one plume may be cleared by all."""
        places, clusters = self.domain.places, [[site] for site in sites]
        if len(sources := sites[sites < len(places)]) > 1:
            from scipy.cluster.hierarchy import linkage  # slow to import

            clusters = [[site] for site in sources]
            for first, second, *_ in linkage(places[sources], "average").astype(int):
                clusters.append(clusters[first] + clusters[second])
            clusters += [[site] for site in sites if site not in sources]
        return [np.isin(self.domain.control_space.site_of, cluster) for cluster in clusters]

    def window(self, schedule: np.ndarray, group: np.ndarray, low: np.ndarray, high: np.ndarray) -> range:
        """From the first to the last step at which a group is clearly nearer to `high` than to `low`."""
        nearer = (self.apart(schedule, low) - self.apart(schedule, high))[:, group].sum(axis=1)
        is_on = np.flatnonzero(nearer > 0.1 * max(nearer.max(), 0))
        return range(is_on[0], is_on[-1] + 1) if len(is_on) else range(0)

    def window_moves(self, group: np.ndarray, low: np.ndarray, high: np.ndarray) -> Moves:
        """Move either end of a group's window by a step, or the whole of it."""

        def moves(schedule: np.ndarray) -> Iterator[np.ndarray]:
            window = self.window(schedule, group, low, high)
            if window:
                for first, last in ((0, -1), (0, 1), (1, 0), (-1, 0), (1, 1), (-1, -1)):
                    if (other := range(max(window.start + first, 0), min(window.stop + last, len(schedule)))) != window:
                        yield pieced(schedule, group, other, low, high)

        return moves

    def starts(self, tried: list[Scored], best: np.ndarray, distant: int) -> list[np.ndarray]:
        """The best schedules, and the `distant` best of those that are far from `best` and from each other.

        The best are often small changes to `best`, from which a sweep only comes back to it.
        """
        ranked = [one.schedule for one in sorted(tried, key=lambda one: -one.objective)]
        chosen = ranked[:_LEADING]
        for schedule in ranked[_LEADING:]:
            if len(chosen) == _LEADING + distant:
                break
            if all(self.apart(schedule, other).sum() > _FAR for other in (best, *chosen)):
                chosen.append(schedule)
        return chosen

    def improve(
        self,
        best: Candidate,
        kinds: list[list[Moves]],
        fit: Callable[[np.ndarray], np.ndarray] = np.asarray,
        distant: int = 0,
    ) -> Candidate:
        """Try each kind of move, and sweep on from the best `starts` of that kind. Repeat for as long as that pays.

        Each schedule is first made to `fit`.
        """
        tried: set[int] = set()

        def plans(moves: Moves, current: np.ndarray) -> Iterator[Candidate]:
            for schedule in map(fit, map(self.held_steady, moves(current))):
                if self.apart(schedule, current).sum() > MATTERS and (key := hash(schedule.tobytes())) not in tried:
                    tried.add(key)
                    yield self.plan(schedule)

        for _ in range(_MOST_ROUNDS):
            earlier = best
            for kind in kinds:
                known = self.schedule(best)
                scored: list[Scored] = []
                for moves in kind:
                    before = None
                    while best is not before:
                        before = best
                        for plan in filter(lambda one: one.feasible[0], plans(moves, self.schedule(best))):
                            best = _better(plan, best)
                            scored.append(Scored(_objective(plan), self.schedule(plan)))
                for start in self.starts(scored, known, distant):
                    best = _better(self.plan(self.ascend(start, known)), best)
            if not _objective(best) > _objective(earlier) + MATTERS / 10 * self.net_gain:
                break
        return best


def _objective(plan: Candidate) -> float:
    return float(plan.objective[0])


def _better(plan: Candidate, other: Candidate) -> Candidate:
    return plan if plan.beats(other)[0] else other


def switch(group: np.ndarray, low: np.ndarray, high: np.ndarray) -> Moves:
    """Switch a group off, or on."""
    return lambda schedule: [np.where(group, level, schedule) for level in (low, high)]


def pieced(schedule: np.ndarray, group: np.ndarray, window: range, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """With a `group` of controls at `high` during a `window` of steps, and at `low` in the others."""
    return np.where(group, np.where(np.isin(np.arange(len(schedule)), window)[:, None], high, low), schedule)


def full_control(domain: Domain) -> np.ndarray:
    """Each control at the bound that is furthest from doing nothing."""
    lower, upper, idle = domain.lower[..., 0], domain.upper[..., 0], domain.idle[..., 0]
    return np.broadcast_to(np.where(upper - idle >= idle - lower, upper, lower), (domain.steps, idle.shape[1]))


@np.errstate(all="ignore")
def best_of_switches(domain: Domain, first: Answer, solve: Callable[[np.ndarray], Answer]) -> Answer:
    """The `first` answer of a sea with sources, or a better one. `solve` finds the checked optimum above a start."""
    control_space, known = domain.control_space, Candidate.of(domain, first.optimum.controls, first.path)
    own = known.controls.reshape(domain.steps, -1)
    at_a_source = control_space.site_of < len(control_space.sources)
    full = np.where(at_a_source, full_control(domain), own)
    idle = domain.forward_and_back(domain.schedule(domain.idle).reshape(own.shape))
    sweep = Sweep(domain.forward_and_back, control_space.lower, control_space.upper)
    search = Switching.around(domain, sweep, known, idle)
    # Steps that are no longer than the control law's own cannot leap over an optimum, where harm saturates.
    stepwise = replace(search, sweep=replace(search.sweep, longest=1.0))
    high, low = stepwise.ascend(full, own), own
    # The first sweep may have, at a source whose controls would not pay were each tonne worth only what the first is.
    in_benefit = idle.gradient + control_space.marginal_cost(idle.controls)
    costs = control_space.site_costs(own) - control_space.site_costs(idle.controls)
    is_doubtful = (search.by_site(in_benefit * (own - idle.controls)) < costs)[control_space.site_of] & at_a_source
    if search.apart(own, idle.controls)[:, is_doubtful].sum() > MATTERS:
        low = stepwise.ascend(np.where(is_doubtful, idle.controls, own), own)
    low = np.where(control_space.has_threshold, idle.controls, low)

    stakes = search.by_site(search.apart(low, high))
    if not stakes.sum() > MATTERS:
        return first
    lesser = (stakes <= MATTERS)[control_space.site_of]
    groups = search.groups(np.flatnonzero(stakes > MATTERS))
    # The high optimum treats for too many steps, which would make switching a source on look worse than it is.
    window_moves = [search.window_moves(group, low, high) for group in groups]
    trimmed = search.improve(search.plan(high), [window_moves])
    switches = [switch(group, low, search.schedule(trimmed)) for group in (*groups, lesser)]
    best = search.improve(_better(trimmed, known), [switches, window_moves])
    if best is known:
        return first
    other = solve(best.controls)
    other.optimum.iterations[:] += first.optimum.iterations
    # Where a clearly better plan does not pass the test for a maximum, there is no answer to vouch for.
    lead = _objective(best) - _objective(known)
    return other if other.optimum.converged[0] or lead > 10 * MATTERS * search.net_gain else first
