"""The forward-backward sweep method, the default `Solver`.

The first-order sweep (`kernels/fbsm.py`) is very quick, and settles most cells. But it knows no floor, and its own
test for the end can be misled. So each answer is examined with the exact curvature (`kernels/verdict.py`), and a cell
that does not pass is solved by the second-order sweep (`kernels/barrier.py`).
"""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from planktide.models.solvers.cells import Answer, Cells, Findings, Optimum, Trajectory, copy_cells, part_of
from planktide.models.solvers.starting import Plan, best_nearby, just_inside, random_schedule, state_sizes

MAX_SWEEPS = 500  # in one attempt, of either order
FIRST_ORDER_SWEEPS = 150  # beyond this, the second-order sweep is the quicker way

MOST_PROMISE = 4e-8  # of the objective's size, along a Newton step from an accepted answer
_MOST_CONTROL_ERROR = 1e-3  # and the length of that step, relative to the controls
_SAME = 1e-8  # objectives within this share of their size are equally good
_LEAST_PRICE = 1e-7  # of the objective, for a state's whole size; a floor's price below this is the barrier's own


def fbsm(cells: Cells, start: np.ndarray, into: np.ndarray | None = None) -> Answer:
    optimum = cells.sweep(start, min(MAX_SWEEPS, FIRST_ORDER_SWEEPS))
    findings, path = cells.examine(optimum.controls, into)
    answer = Answer(optimum, path)
    doubtful = np.flatnonzero(~_passes(cells, optimum, findings, path) | findings.untouched)
    if len(doubtful):
        some = cells.take(doubtful)
        settled = _settle(some, part_of(optimum, doubtful))
        copy_cells(answer, doubtful, Answer(settled, some.simulate(settled.controls)))
    return answer


def _passes(cells: Cells, optimum: Optimum, findings: Findings, path: Trajectory) -> np.ndarray:
    allowed = np.minimum(
        MOST_PROMISE * findings.scale, _MOST_CONTROL_ERROR**2 * findings.energy + 1e-12 * findings.scale
    )
    passes = optimum.converged & path.feasible & (findings.promise <= allowed + 1e-190)
    return passes & ~cells.below_floors(findings.lowest).any(axis=0) if cells.has_floors else passes


def _settle(cells: Cells, first: Optimum) -> Optimum:
    """Probe around a doubtful answer and sweep on more strictly. If that does not pass either, go to second order."""
    probed = best_nearby(cells, first.controls)
    again = cells.sweep(probed.controls.copy(), min(MAX_SWEEPS, FIRST_ORDER_SWEEPS // 5), 1e3)
    optimum = replace(again, iterations=first.iterations + again.iterations)
    # The stricter test may be out of rounding's reach, so here it is enough that the curvature is satisfied.
    optimum.converged[:] = first.converged & (again.residual <= np.maximum(first.residual, 1e-9)) | again.converged
    optimum.converged[:] = _passes(cells, optimum, *cells.examine(optimum.controls))

    left = np.flatnonzero(~optimum.converged)
    if len(left):
        some = cells.take(left)
        known, swept = Plan.of(some, probed.controls[:, left]), Plan.of(some, optimum.controls[:, left])
        better = swept.beats(known)
        copy_cells(known, better, swept, better)
        second = _second_order(some, known)
        second.iterations[:] += optimum.iterations[left]
        np.fmax(second.residual, optimum.residual[left], out=second.residual, where=~second.converged)
        copy_cells(optimum, left, second)
    return optimum


class _Attempt(NamedTuple):
    start: Literal["best", "idle", "middle"] | int  # the best plan so far, no control, mid-bounds, or a random seed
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
_ATTEMPTS_IF_EMPTIED = (_Attempt("middle", 1e-4), *(_Attempt(seed, 1e-4) for seed in (1, 3, 4, 5)))
_MOST_SUBSTEPS_FOR_MORE_ATTEMPTS = 128  # on finer ones, each attempt takes seconds


def _second_order(cells: Cells, known: Plan) -> Optimum:
    """Find an optimum that is as good as the best plan `known`, which is updated.

    Where there is none, the answer holds that best plan, so that a floor which cannot be kept can be named.
    """
    converged, sweeps = np.zeros(len(cells), bool), np.zeros(len(cells))
    answer = Optimum(known.controls, converged, np.full(len(cells), np.inf), sweeps, np.zeros(cells.floors.shape))
    for attempt in _ATTEMPTS:
        _try(attempt, cells, np.flatnonzero(~converged), known, answer)
    emptied = converged & ((answer.floor_prices > 0) & (cells.floors == 0)).any(axis=0)
    if cells.substeps <= _MOST_SUBSTEPS_FOR_MORE_ATTEMPTS:
        for attempt in _ATTEMPTS_IF_EMPTIED:
            _try(attempt, cells, np.flatnonzero(emptied), known, answer)
    return answer


def _try(attempt: _Attempt, all_cells: Cells, which: np.ndarray, known: Plan, answer: Optimum) -> None:
    """Make one attempt in some cells, and take into `known` and `answer` whatever it improves."""
    if not len(which):
        return
    cells, best = all_cells.take(which), part_of(known, which)
    if isinstance(attempt.start, int):
        origin = random_schedule(cells, attempt.start)
    elif attempt.start == "best":
        origin = best.controls
    else:
        origin = cells.schedule(cells.idle if attempt.start == "idle" else (cells.lower + cells.upper) / 2)
    start, reach = just_inside(cells, origin, gentleness=max(0.1 / attempt.first_weight, 1.0))
    found = cells.sweep_inside(start, state_sizes(cells, start), reach, attempt.first_weight, MAX_SWEEPS)
    plan = _onto_bounds(cells, found.controls, reach)
    found.converged[:] &= plan.feasible & ~best.beats(plan, _SAME)
    binding = found.floor_prices * state_sizes(cells, plan.controls) > _LEAST_PRICE * plan.scale
    found.floor_prices[~binding] = 0

    # A converged answer gives way only to a better one. Controls that were already as good stay as they are, since
    # where the objective is flat the barriers drift to the middle.
    taken = np.where(answer.converged[which], found.converged & plan.beats(best, _SAME), True)
    better = taken & plan.beats(best)
    copy_cells(known, which[better], plan, better)
    total = answer.iterations[which] + found.iterations
    copy_cells(answer, which[taken], replace(found, controls=known.controls[:, which]), taken)
    answer.iterations[which] = total


def _onto_bounds(cells: Cells, controls: np.ndarray, reach: np.ndarray) -> Plan:
    """Put controls that the barriers have left a hair's breadth from a bound onto it, where that loses nothing."""
    best = Plan.of(cells, controls)
    inside = controls.reshape(cells.steps, -1, len(cells)).copy()
    size = np.minimum(reach + abs(inside).max(axis=0), cells.upper - cells.lower)
    for share in (1e-7, 1e-4):
        snapped = np.where(inside - cells.lower < share * size, cells.lower, inside)
        plan = Plan.of(cells, cells.schedule(np.where(cells.upper - inside < share * size, cells.upper, snapped)))
        as_good = ~best.beats(plan, 1e-14)
        copy_cells(best, as_good, plan, as_good)
    return best
