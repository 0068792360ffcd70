"""The forward-backward sweep method, the default solver of any `Domain`.

The first-order sweep is very quick, and settles most problems. But it knows no floor, and its own test for the end can
be misled. So each answer is examined by the objective's curvature, and a problem that does not pass is probed, and then
solved by the second-order sweep with multistart.
"""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from planktide.models.solvers.domain import (
    Answer,
    Domain,
    Findings,
    Optimum,
    Trajectory,
    copy_problems,
    part_of,
)
from planktide.models.solvers.starting import Candidate, best_nearby, just_inside, random_schedule, state_sizes

MAX_SWEEPS = 500  # in one attempt, of either order
FIRST_ORDER_SWEEPS = 150  # beyond this, the second-order sweep is the quicker way

MOST_PROMISE = 4e-8  # of the objective's size, along a Newton step from an accepted answer
_MOST_CONTROL_ERROR = 1e-3  # and the length of that step, relative to the controls
_SAME = 1e-8  # objectives within this share of their size are equally good
_WORTH_AN_ATTEMPT = 1e-6  # the share by which another start must be better
_LEAST_PRICE = 1e-7  # of the objective, for a state's whole size; a floor's price below this is the barrier's own


def fbsm(domain: Domain, start: np.ndarray, into: np.ndarray | None = None) -> Answer:
    """Improve the controls `start`, which may be overwritten. `into` is as in `Domain.simulate`."""
    answer, findings = domain.sweep(start, min(MAX_SWEEPS, FIRST_ORDER_SWEEPS), into=into)
    doubtful = np.flatnonzero(~_passes(domain, answer.optimum, findings, answer.path) | findings.untouched)
    if len(doubtful):
        some = domain.take(doubtful)
        settled = _settle(some, part_of(answer.optimum, doubtful), bool(findings.untouched.any()))
        copy_problems(answer, doubtful, Answer(settled, some.simulate(settled.controls)))
    return answer


def _passes(domain: Domain, optimum: Optimum, findings: Findings, path: Trajectory) -> np.ndarray:
    by_objective = MOST_PROMISE * findings.scale
    by_controls = _MOST_CONTROL_ERROR**2 * findings.energy + 1e-12 * findings.scale
    allowed = np.minimum(by_objective, by_controls)
    passes = optimum.converged & path.feasible & (findings.promise <= allowed + 1e-190)
    return passes & ~domain.below_floors(findings.lowest).any(axis=0) if domain.has_floors else passes


def _chosen_alone(domain: Domain) -> np.ndarray | None:
    """The plan that a sea's cells would choose in still water, as one more start.

    Probes and random starts are alike in all its cells, so they cannot find where only some should leave a flat start,
    or when each should empty a stock.
    """
    if (cells := domain.uncoupled()) is None:
        return None
    alone = fbsm(cells, cells.schedule(cells.idle)).optimum.controls.reshape(domain.steps, -1, 1)
    return domain.schedule(np.clip(np.nan_to_num(alone), domain.lower, domain.upper))


def _settle(domain: Domain, first: Optimum, has_flat_start: bool) -> Optimum:
    """Probe around a doubtful answer and sweep on more strictly. If that does not pass either, go to second order."""
    probed = best_nearby(domain, first.controls)
    if (
        has_flat_start
        and (alone := _chosen_alone(domain)) is not None
        and (plan := Candidate.of(domain, alone)).beats(probed, _SAME).all()
    ):
        probed = plan
    answer, findings = domain.sweep(probed.controls.copy(), min(MAX_SWEEPS, FIRST_ORDER_SWEEPS // 5), 1e3)
    again = answer.optimum
    optimum = replace(again, iterations=first.iterations + again.iterations)
    # The stricter test may be out of rounding's reach, so here it is enough that the curvature is satisfied.
    optimum.converged[:] = first.converged & (again.residual <= np.maximum(first.residual, 1e-9)) | again.converged
    optimum.converged[:] = _passes(domain, optimum, findings, answer.path)

    left = np.flatnonzero(~optimum.converged)
    if len(left):
        some = domain.take(left)
        known = Candidate.of(some, probed.controls[:, left])
        swept = Candidate.of(some, optimum.controls[:, left])
        better = swept.beats(known)
        copy_problems(known, better, swept, better)
        second = _second_order(some, known)
        second.iterations[:] += optimum.iterations[left]
        np.fmax(second.residual, optimum.residual[left], out=second.residual, where=~second.converged)
        copy_problems(optimum, left, second)
    return optimum


class _Attempt(NamedTuple):
    # The best plan so far, no control, mid-bounds, `_chosen_alone`, or a random seed
    start: Literal["best", "idle", "middle", "alone"] | int
    first_weight: float  # what the barriers are worth at first, as a share of the objective


# Tried in turn until one converges. A small weight stays close to its start, and a huge one puts the floors first.
_ATTEMPTS = (
    _Attempt("best", 1e-2),
    _Attempt("idle", 1e-1),
    _Attempt("best", 1e-4),
    _Attempt("best", 1e7),
    _Attempt(1, 1e-1),
    _Attempt(2, 1e7),
    _Attempt("best", 1e-7),
)
# When to empty a population is a choice among the steps, with a local optimum for each. So where a plan empties
# one, these are tried as well, and the best is kept.
_ATTEMPTS_IF_EMPTIED = (
    _Attempt("middle", 1e-4),
    *(_Attempt(seed, 1e-4) for seed in (1, 3, 4, 5)),
    _Attempt("alone", 1e-4),
)
_MOST_SUBSTEPS_FOR_MORE_ATTEMPTS = 128  # on finer ones, each attempt takes seconds


def _second_order(domain: Domain, known: Candidate) -> Optimum:
    """Find an optimum that is as good as the best plan `known`, which is updated.

    Where there is none, the answer holds that best plan, so that a floor which cannot be kept can be named.
    """
    converged, sweeps = np.zeros(len(domain), bool), np.zeros(len(domain))
    answer = Optimum(known.controls, converged, np.full(len(domain), np.inf), sweeps, np.zeros(domain.floors.shape))
    for attempt in _ATTEMPTS:
        _try(attempt, domain, np.flatnonzero(~converged), known, answer)
    emptied = converged & ((answer.floor_prices > 0) & (domain.floors == 0)).any(axis=0)
    if domain.substeps <= _MOST_SUBSTEPS_FOR_MORE_ATTEMPTS:
        for attempt in _ATTEMPTS_IF_EMPTIED:
            _try(attempt, domain, np.flatnonzero(emptied), known, answer)
    # When to run a population down to its floor is such a choice too, which a sea's cells may make better alone.
    if (converged & ~emptied & answer.floor_prices.any(axis=0)).all() and (alone := _chosen_alone(domain)) is not None:
        promises_more = Candidate.of(domain, alone).objective > known.objective + _WORTH_AN_ATTEMPT * known.scale
        _try(_Attempt("alone", 1e-4), domain, np.flatnonzero(promises_more), known, answer)
    return answer


def _origin(attempt: _Attempt, domain: Domain, best: Candidate) -> np.ndarray | None:
    match attempt.start:
        case "best":
            return best.controls
        case "idle":
            return domain.schedule(domain.idle)
        case "middle":
            return domain.schedule((domain.lower + domain.upper) / 2)
        case "alone":
            return _chosen_alone(domain)
    return random_schedule(domain, int(attempt.start))


def _try(attempt: _Attempt, whole: Domain, which: np.ndarray, known: Candidate, answer: Optimum) -> None:
    """Make one attempt at some problems, and take into `known` and `answer` whatever it improves."""
    if not len(which):
        return
    domain, best = whole.take(which), part_of(known, which)
    if (origin := _origin(attempt, domain, best)) is None:
        return
    start, reach = just_inside(domain, origin, gentleness=max(0.1 / attempt.first_weight, 1.0))
    found = domain.sweep_inside(start, state_sizes(domain, start), reach, attempt.first_weight, MAX_SWEEPS)
    plan = _onto_bounds(domain, found.controls, reach)
    found.converged[:] &= plan.feasible & ~best.beats(plan, _SAME)
    binding = found.floor_prices * state_sizes(domain, plan.controls) > _LEAST_PRICE * plan.scale
    found.floor_prices[~binding] = 0

    # A converged answer gives way only to a better one. Controls that were already as good stay as they are, since
    # where the objective is flat the barriers drift to the middle.
    taken = np.where(answer.converged[which], found.converged & plan.beats(best, _SAME), True)
    better = taken & plan.beats(best)
    copy_problems(known, which[better], plan, better)
    total = answer.iterations[which] + found.iterations
    copy_problems(answer, which[taken], replace(found, controls=known.controls[:, which]), taken)
    answer.iterations[which] = total


def _onto_bounds(domain: Domain, controls: np.ndarray, reach: np.ndarray) -> Candidate:
    """Put controls that the barriers have left a hair's breadth from a bound onto it, where that loses nothing."""
    best = Candidate.of(domain, controls)
    inside = controls.reshape(domain.steps, -1, len(domain)).copy()
    size = np.minimum(reach + abs(inside).max(axis=0), domain.upper - domain.lower)
    for share in (1e-7, 1e-4):
        snapped = np.where(inside - domain.lower < share * size, domain.lower, inside)
        snapped = np.where(domain.upper - inside < share * size, domain.upper, snapped)
        plan = Candidate.of(domain, domain.schedule(snapped))
        as_good = ~best.beats(plan, 1e-14)
        copy_problems(best, as_good, plan, as_good)
    return best
