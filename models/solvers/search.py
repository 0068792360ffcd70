"""Solve a domain with and without control: from one start or by multistart, on sub-steps fine enough to trust."""

from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, Generic

import numpy as np

from planktide.models.compiler.corners import has_corners
from planktide.models.solvers.domain import (
    Answer,
    AnyTrajectory,
    Domain,
    Optimum,
    Trajectory,
    Which,
    below,
    copy_problems,
    part_of,
)
from planktide.models.solvers.fbsm import fbsm
from planktide.models.solvers.problem import Problem, Status
from planktide.models.solvers.sqp import sqp
from planktide.models.solvers.starting import random_schedule
from planktide.models.solvers.switching import best_of_switches

# Each improves a start, and may write the states into a table: see `fbsm`. They differ in the domains that they take,
# so a `Problem` refuses sqp for a sea.
SOLVERS: dict[str, Callable[[Any, np.ndarray, np.ndarray | None], Answer]] = {"fbsm": fbsm, "sqp": sqp}

CONTROLS = "controls"

ODE_TOLERANCE = 1e-7  # relative change of any state when the sub-steps are halved
MOST_SUBSTEPS = 2**10
MOST_SUBSTEPS_AT_CORNERS = 2**14  # across a corner, Runge-Kutta's error falls only as the square of the sub-step
_MOST_FAILURES = 3  # of a problem's solver, after which finer sub-steps are taken not to be the cure
_MOST_POINTS = 2**19  # sub-steps in all, which bounds the memory of a trajectory


@dataclass(frozen=True)
class Run(Generic[AnyTrajectory]):
    """How one of the two runs went. The last dimension of each array is the problems'."""

    path: AnyTrajectory
    status: np.ndarray
    failed_step: np.ndarray  # where a state first fell below its floor or was not finite; -1 if none did
    failed_state: np.ndarray


@dataclass(frozen=True)
class Solution(Generic[AnyTrajectory]):
    floors: np.ndarray
    optimum: Optimum
    controlled: Run[AnyTrajectory]
    uncontrolled: Run[AnyTrajectory]  # floors bind only the controlled run, so this one fails only below zero
    spread: np.ndarray  # best minus worst objective among the starts that converged
    substeps: np.ndarray  # of an ODE, on which it was found


def search(
    problem: Problem, domain: Domain[AnyTrajectory], held: np.ndarray | None, room: Mapping[str, np.ndarray]
) -> Solution[AnyTrajectory]:
    """Find the best controls or, with a schedule that is `held`, see what those give.

    To save a copy, `room` may offer tables for the "controlled" and the "uncontrolled" states, and for the `CONTROLS`.
    """

    def solve(some: Domain, which: Which, start: np.ndarray | None = None) -> Solution:
        tables = room if some is domain else {}
        into = tables.get("controlled")
        if held is not None:
            optimum = _as_it_is(some.schedule(held[:, which].reshape(some.steps, -1, len(some))), some.floors)
            answer = Answer(optimum, some.simulate(optimum.controls, into=into))
            spread = np.zeros(len(some))
        else:
            first = some.schedule(some.idle, into=tables.get(CONTROLS)) if start is None else start
            answer, spread = _multistart(problem, some, first, into)
        controlled = _judge(answer.path, answer.optimum.converged, some.floors if some.has_floors else None)
        uncontrolled = _uncontrolled(some, tables.get("uncontrolled"))
        return Solution(
            some.floors, answer.optimum, controlled, uncontrolled, spread, np.broadcast_to(some.substeps, len(some))
        )

    return _on_fine_enough_substeps(domain, solve) if problem.model.continuous else solve(domain, slice(None))


def spend_remainder(
    problem: Problem, under: Solution, cheaper: Domain, unpriced: Domain, money: np.ndarray
) -> tuple[Solution, dict[int, float]]:
    """Give what `money` a budget has left to each problem whose cost would jump by more, at a price that is `cheaper`.

    `under` is the solution at the budget's price, and may be overwritten. Gives the shadow price of each that took it.
    """
    from planktide.models.solvers.capped import best_within  # SciPy's solvers are slow to import

    over, prices = search(problem, cheaper, None, {}), {}
    costs, has_result = under.controlled.path.cost, under.controlled.status == Status.CONVERGED
    for position in np.flatnonzero(has_result & (over.controlled.path.cost - costs > money)).tolist():
        alone = slice(position, position + 1)
        one = unpriced.take(alone).with_substeps(int(max(under.substeps[position], over.substeps[position])))
        ends = under.optimum.controls[:, alone], over.optimum.controls[:, alone]
        if (capped := best_within(one, float(costs[position] + money[position]), *ends)) is None:
            continue
        followed = replace(search(problem, one, capped.optimum.controls, {}), optimum=capped.optimum)
        if followed.controlled.status[0] != Status.CONVERGED:
            continue
        prices[position] = capped.shadow_price
        if len(unpriced) == 1:
            return followed, prices
        copy_problems(
            Answer(under.optimum, under.controlled.path), alone, Answer(capped.optimum, followed.controlled.path)
        )
    return under, prices


def _uncontrolled(domain: Domain, into: np.ndarray | None = None) -> Run:
    return _judge(domain.simulate(None, into=into), np.ones(len(domain), bool), None)


def _judge(path: Trajectory, converged: np.ndarray, floors: np.ndarray | None) -> Run:
    """Give each problem its status. With no `floors`, a state fails only below zero."""
    feasible = path.feasible
    if floors is not None:
        feasible = feasible & ~below(floors, path.states[1:]).any(axis=(0, 1))
    status = np.full(len(feasible), Status.CONVERGED, "int8")
    status[~converged] = Status.NOT_CONVERGED
    status[~feasible] = Status.INFEASIBLE

    step, state = np.full((2, len(feasible)), -1, "int32")
    if not feasible.all():
        failing = below(0.0 if floors is None else floors, path.states[1:]).reshape(-1, len(feasible))
        named = failing.any(axis=0)  # elsewhere it is the objective that is not finite
        earlier_steps, state[named] = np.divmod(failing.argmax(axis=0)[named], path.states.shape[1])
        step[named] = earlier_steps + 1
    return Run(path, status, step, state)


def _as_it_is(controls: np.ndarray, floors: np.ndarray) -> Optimum:
    count = controls.shape[-1]
    residual, iterations = np.zeros((2, count))
    return Optimum(controls, np.ones(count, bool), residual, iterations, np.zeros(floors.shape))


def as_given(
    controls: np.ndarray, floors: np.ndarray, controlled: AnyTrajectory, uncontrolled: AnyTrajectory
) -> Solution[AnyTrajectory]:
    """The solution of a discrete model whose controls are given, from the two runs. Nothing is optimised."""
    optimum = _as_it_is(controls, floors)
    runs = _judge(controlled, optimum.converged, floors), _judge(uncontrolled, optimum.converged, None)
    return Solution(
        floors, optimum, *runs, spread=np.zeros(controls.shape[-1]), substeps=np.ones(controls.shape[-1], int)
    )


def _multistart(
    problem: Problem, domain: Domain, first: np.ndarray, into: np.ndarray | None
) -> tuple[Answer, np.ndarray]:
    """The best answer, and how far the worst lies below it."""

    def solve(start: np.ndarray, into: np.ndarray | None = None) -> Answer:
        return SOLVERS[problem.method](domain.held_at(start), start, into)

    best = solve(first, into)
    if len(domain.places):
        best = best_of_switches(domain, best, solve)
    if problem.starts == 1:
        return best, np.zeros(len(domain))

    def objective(answer: Answer) -> np.ndarray:
        with np.errstate(invalid="ignore", over="ignore"):
            return np.where(answer.optimum.converged, answer.path.benefit - domain.charge(answer.path), np.nan)

    highest = lowest = objective(best)
    for seed in range(1, problem.starts):
        answer = solve(random_schedule(domain, seed))
        value = objective(answer)
        better = answer.optimum.converged & ~(value <= highest)
        copy_problems(best, better, answer, better)
        highest, lowest = np.fmax(highest, value), np.fmin(lowest, value)
    return best, highest - lowest


def _on_fine_enough_substeps(domain: Domain, solve: Callable[[Domain, Which, np.ndarray | None], Solution]) -> Solution:
    """Double each problem's sub-steps until doubling them again changes none of its states, in either run.

    A model with corners needs many doublings. So its last optimum shows when to solve again, and is the next start.
    """
    corners = has_corners(domain.model)
    most = min(MOST_SUBSTEPS_AT_CORNERS if corners else MOST_SUBSTEPS, _MOST_POINTS // domain.steps)
    ladder = [domain.substeps * 2**power for power in range(max(most // domain.substeps, 1).bit_length())]
    optimum = _as_it_is(domain.schedule(domain.idle), domain.floors)
    spread = np.zeros(len(domain))
    # Each problem's part of this is overwritten when it is solved.
    runs = deepcopy(_uncontrolled(domain)), deepcopy(_uncontrolled(domain))
    solution = Solution(domain.floors.copy(), optimum, *runs, spread, np.zeros(len(domain), int))

    pending, failures = np.ones(len(domain), bool), np.zeros(len(domain), int)
    for substeps in ladder:
        which = np.flatnonzero(pending)
        if not len(which):
            break
        domain = domain.with_substeps(substeps)
        plain_is_accurate = _is_accurate(domain.take(which), None)
        if substeps != ladder[-1]:  # optimising is wasted where a plain run is already too coarse
            worth_it = plain_is_accurate.copy()
            if corners:
                worth_it &= _is_accurate(domain.take(which), part_of(optimum, which)) | ~optimum.converged[which]
            which, plain_is_accurate = which[worth_it], plain_is_accurate[worth_it]
        if not len(which):
            continue
        some = domain.take(which)
        found = solve(some, which, optimum.controls[:, which] if corners else None)
        accurate = _is_accurate(some, found.optimum)
        failures[which] += found.controlled.status != Status.CONVERGED
        for run, trusted in ((found.controlled, accurate), (found.uncontrolled, plain_is_accurate)):
            run.status[~trusted & (run.status == Status.CONVERGED)] = Status.NOT_CONVERGED
        copy_problems(solution, which, found)
        pending[which] = ~accurate & (failures[which] < _MOST_FAILURES)
    return solution


def _is_accurate(domain: Domain, optimum: Optimum | None) -> np.ndarray:
    """Whether halving the sub-steps changes no state, up to the first step at which one is below zero."""
    controls = optimum.controls if optimum else None
    coarse = domain.simulate(controls).states
    fine = domain.finer().simulate(controls).states
    negative = (coarse < 0).any(axis=1, keepdims=True)
    compared: np.ndarray = np.cumsum(negative, axis=0) - negative == 0
    with np.errstate(invalid="ignore", over="ignore"):
        largest = np.where(compared, abs(fine), 0).max(axis=0)
        # A state that is held on a floor, or has crossed zero, is a difference of larger numbers.
        by_difference = negative | (optimum is not None and optimum.floor_prices > 0)
        allowed = ODE_TOLERANCE * (abs(fine) + np.where(by_difference, 1, 1e-6) * largest)
        return ((abs(coarse - fine) <= allowed) | ~compared).all(axis=(0, 1))
