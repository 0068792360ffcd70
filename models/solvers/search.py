"""Solve some cells with and without control: from one start or several, on sub-steps fine enough to trust."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from planktide.models.compiler.corners import has_corners
from planktide.models.compiler.tables import padded
from planktide.models.solvers.cells import Answer, Cells, Optimum, Solver, Trajectory, Which, copy_cells, part_of
from planktide.models.solvers.fbsm import fbsm
from planktide.models.solvers.problem import Problem, Status
from planktide.models.solvers.sqp import sqp
from planktide.models.solvers.starting import random_schedule

SOLVERS: dict[str, Solver] = {"fbsm": fbsm, "sqp": sqp}

CONTROLS = "controls"

ODE_TOLERANCE = 1e-7  # relative change of any state when the sub-steps are halved
MOST_SUBSTEPS = 2**10
MOST_SUBSTEPS_AT_CORNERS = 2**14  # across a corner, Runge-Kutta's error falls only as the square of the sub-step
_MOST_FAILURES = 3  # of a cell's solver, after which finer sub-steps are taken not to be the cure
_MOST_POINTS = 2**19  # sub-steps in all, which bounds the memory of a trajectory


@dataclass(frozen=True)
class Run:
    """How one of the two runs went. The last dimension of each array is the cells'."""

    path: Trajectory
    status: np.ndarray
    failed_step: np.ndarray  # where a state first fell below its floor or was not finite; -1 if none did
    failed_state: np.ndarray


@dataclass(frozen=True)
class Solution:
    floors: np.ndarray
    optimum: Optimum
    controlled: Run
    uncontrolled: Run  # floors bind only the controlled run, so this one fails only below zero
    spread: np.ndarray  # best minus worst objective among the starts that converged


def search(problem: Problem, cells: Cells, held: np.ndarray | None, room: Mapping[str, np.ndarray]) -> Solution:
    """Find the best controls or, with a schedule that is `held`, see what those give.

    To save a copy, `room` may offer tables for the "controlled" and the "uncontrolled" states, and for the `CONTROLS`.
    """

    def solve(some: Cells, which: Which, start: np.ndarray | None = None) -> Solution:
        tables = room if some is cells else {}
        into = tables.get("controlled")
        if held is not None:
            optimum = _as_it_is(some, padded(held[:, which]))
            answer, spread = Answer(optimum, some.simulate(optimum.controls, into=into)), np.zeros(len(some))
        else:
            first = some.schedule(some.idle, into=tables.get(CONTROLS)) if start is None else start
            answer, spread = _best_of_starts(problem, some, first, into)
        controlled = _judge(some, answer.path, answer.optimum.converged)
        uncontrolled = _uncontrolled(some, tables.get("uncontrolled"))
        return Solution(some.floors, answer.optimum, controlled, uncontrolled, spread)

    return _on_fine_enough_substeps(cells, solve) if problem.model.continuous else solve(cells, slice(None))


def _uncontrolled(cells: Cells, into: np.ndarray | None = None) -> Run:
    without_floors = replace(cells, floors=np.zeros((len(cells.floors), 1)))
    return _judge(without_floors, cells.simulate(None, into=into), np.ones(len(cells), bool))


def _judge(cells: Cells, path: Trajectory, converged: np.ndarray) -> Run:
    feasible = path.feasible
    if cells.has_floors:
        feasible = feasible & ~cells.below_floors(path.states[1:]).any(axis=(0, 1))
    status = np.full(len(cells), Status.CONVERGED, "int8")
    status[~converged] = Status.NOT_CONVERGED
    status[~feasible] = Status.INFEASIBLE

    step, state = np.full((2, len(cells)), -1, "int16")
    if not feasible.all():
        below = cells.below_floors(path.states[1:]).reshape(-1, len(cells))
        named = below.any(axis=0)  # elsewhere it is the objective that is not finite
        earlier_steps, state[named] = np.divmod(below.argmax(axis=0)[named], path.states.shape[1])
        step[named] = earlier_steps + 1
    return Run(path, status, step, state)


def _as_it_is(cells: Cells, controls: np.ndarray) -> Optimum:
    residual, iterations = np.zeros((2, len(cells)))
    return Optimum(controls, np.ones(len(cells), bool), residual, iterations, np.zeros(cells.floors.shape))


def _best_of_starts(
    problem: Problem, cells: Cells, first: np.ndarray, into: np.ndarray | None
) -> tuple[Answer, np.ndarray]:
    """The best answer, and how far the worst lies below it."""
    solver = SOLVERS[problem.method]
    best = solver(cells, first, into)
    if problem.starts == 1:
        return best, np.zeros(len(cells))

    def objective(answer: Answer) -> np.ndarray:
        with np.errstate(invalid="ignore", over="ignore"):
            return np.where(answer.optimum.converged, answer.path.benefit - cells.weight * answer.path.cost, np.nan)

    highest = lowest = objective(best)
    for seed in range(1, problem.starts):
        answer = solver(cells, random_schedule(cells, seed))
        value = objective(answer)
        better = answer.optimum.converged & ~(value <= highest)
        copy_cells(best, better, answer, better)
        highest, lowest = np.fmax(highest, value), np.fmin(lowest, value)
    return best, highest - lowest


def _on_fine_enough_substeps(cells: Cells, solve: Callable[[Cells, Which, np.ndarray | None], Solution]) -> Solution:
    """Double each cell's sub-steps until doubling them again changes none of its states, in either run.

    A model with corners needs many doublings. So its last optimum shows when to solve again, and is the next start.
    """
    corners = has_corners(cells.model)
    most = min(MOST_SUBSTEPS_AT_CORNERS if corners else MOST_SUBSTEPS, _MOST_POINTS // cells.steps)
    ladder = [2**power for power in range(most.bit_length())]
    optimum, spread = _as_it_is(cells, cells.schedule(cells.idle)), np.zeros(len(cells))
    # Each cell's part of this is overwritten when it is solved.
    solution = Solution(cells.floors.copy(), optimum, _uncontrolled(cells), _uncontrolled(cells), spread)

    pending, failures = np.ones(len(cells), bool), np.zeros(len(cells), int)
    for substeps in ladder:
        cells = replace(cells, substeps=substeps)
        which = np.flatnonzero(pending)
        if not len(which):
            break
        plain_is_accurate = _is_accurate(cells.take(which), None)
        if substeps != ladder[-1]:  # optimising is wasted where a plain run is already too coarse
            worth_it = plain_is_accurate.copy()
            if corners:
                worth_it &= _is_accurate(cells.take(which), part_of(optimum, which)) | ~optimum.converged[which]
            which, plain_is_accurate = which[worth_it], plain_is_accurate[worth_it]
        if not len(which):
            continue
        some = cells.take(which)
        found = solve(some, which, padded(optimum.controls[:, which]) if corners else None)
        accurate = _is_accurate(some, found.optimum)
        failures[which] += found.controlled.status != Status.CONVERGED
        for run, trusted in ((found.controlled, accurate), (found.uncontrolled, plain_is_accurate)):
            run.status[~trusted & (run.status == Status.CONVERGED)] = Status.NOT_CONVERGED
        copy_cells(solution, which, found)
        pending[which] = ~accurate & (failures[which] < _MOST_FAILURES)
    return solution


def _is_accurate(cells: Cells, optimum: Optimum | None) -> np.ndarray:
    """Whether halving the sub-steps changes no state, up to the first step at which one is below zero."""
    controls = optimum.controls if optimum else None
    coarse = cells.simulate(controls).states
    fine = replace(cells, substeps=2 * cells.substeps).simulate(controls).states
    negative = (coarse < 0).any(axis=1, keepdims=True)
    compared: np.ndarray = np.cumsum(negative, axis=0) - negative == 0
    with np.errstate(invalid="ignore", over="ignore"):
        largest = np.where(compared, abs(fine), 0).max(axis=0)
        # A state that is held on a floor, or has crossed zero, is a difference of larger numbers.
        by_difference = negative | (optimum is not None and optimum.floor_prices > 0)
        allowed = ODE_TOLERANCE * (abs(fine) + np.where(by_difference, 1, 1e-6) * largest)
        return ((abs(coarse - fine) <= allowed) | ~compared).all(axis=(0, 1))
