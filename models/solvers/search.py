"""Find the best controls for some cells: one start or several, on sub-steps fine enough to trust."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from planktide.models.solvers.cells import Cells, Optimum, Solver, Trajectory
from planktide.models.solvers.fbsm import fbsm
from planktide.models.solvers.problem import Problem, Status
from planktide.models.solvers.sqp import sqp

SOLVERS: dict[str, Solver] = {"fbsm": fbsm, "sqp": sqp}
SUBSTEPS = tuple(2**power for power in range(11))
_MOST_POINTS = 2**19  # sub-steps in all, which bounds the memory of a trajectory
ODE_TOLERANCE = 1e-7  # relative change of any state when the sub-steps are halved


@dataclass(frozen=True)
class Solution:
    optimum: Optimum
    controlled: Trajectory
    uncontrolled: Trajectory
    spread: np.ndarray  # best less worst objective among the starts that converged

    @cached_property
    def status(self) -> np.ndarray:
        status = np.full(len(self.spread), Status.CONVERGED, "int8")
        status[~self.optimum.converged] = Status.NOT_CONVERGED
        status[~(self.controlled.feasible & self.uncontrolled.feasible)] = Status.INFEASIBLE
        return status

    @cached_property
    def first_failure(self) -> tuple[np.ndarray, np.ndarray]:
        """The first step and state to go negative or not finite or, in a stalled cell, to be pressed to zero."""
        step, state = np.full((2, len(self.status)), -1)
        which = np.flatnonzero(self.status)
        if len(which):
            controlled, free = self.controlled.states[:, :, which], self.uncontrolled.states[:, :, which]
            broken = ~(np.isfinite(controlled) & np.isfinite(free) & (controlled >= 0) & (free >= 0))
            pressed = (controlled < 1e-9 * free) & (self.status[which] == Status.NOT_CONVERGED)
            bad = (broken | pressed).reshape(-1, len(which))
            found = bad.any(axis=0)
            step[which[found]], state[which[found]] = np.divmod(bad.argmax(axis=0)[found], free.shape[1])
        return step, state


def search(problem: Problem, cells: Cells, level: np.ndarray | None, room: Mapping[str, np.ndarray]) -> Solution:
    """The best controls or, with `level`, those held at that share of the way between their bounds.

    `room` may offer a table for the "controlled" and the "uncontrolled" states, to save a copy.
    """

    def solve(some: Cells, which: np.ndarray | slice) -> Solution:
        optimum, spread = _best(problem, some) if level is None else _held(some, level[which])
        tables = room if some is cells else {}
        controlled = some.simulate(optimum.controls, into=tables.get("controlled"))
        return Solution(optimum, controlled, some.simulate(None, into=tables.get("uncontrolled")), spread)

    return _refined(cells, solve) if problem.model.continuous else solve(cells, slice(None))


def _held(cells: Cells, level: np.ndarray) -> tuple[Optimum, np.ndarray]:
    controls = cells.schedule(cells.lower + level * (cells.upper - cells.lower))
    residual, iterations, spread = np.zeros((3, len(cells)))
    return Optimum(controls, np.ones(len(cells), bool), residual, iterations), spread


def _starts(cells: Cells, count: int) -> Iterator[np.ndarray]:
    """No control, then seeded schedules. Every cell gets the same ones, so blocks do not matter."""
    yield cells.schedule(np.clip(0.0, cells.lower, cells.upper))
    for seed in range(1, count):
        random = np.random.default_rng(seed)
        shape = (cells.steps, len(cells.lower), 1)
        # Powers on both sides of 1 give sparse schedules as well as nearly full ones.
        share = random.random(shape) ** (10 ** random.uniform(-1, 1, shape[1:]))
        yield cells.schedule(cells.lower + share * (cells.upper - cells.lower))


def _best(problem: Problem, cells: Cells) -> tuple[Optimum, np.ndarray]:
    optima = (SOLVERS[problem.method](cells, start) for start in _starts(cells, problem.starts))
    best = next(optima)
    if problem.starts == 1:
        return best, np.zeros(len(cells))

    def objective(optimum: Optimum) -> np.ndarray:
        run = cells.simulate(optimum.controls)
        return np.where(optimum.converged, run.benefit - cells.weight * run.cost, np.nan)

    highest = lowest = objective(best)
    for optimum in optima:
        value = objective(optimum)
        better = optimum.converged & ~(value <= highest)
        _assign(best, better, optimum, better)
        highest, lowest = np.fmax(highest, value), np.fmin(lowest, value)
    return best, highest - lowest


def _refined(cells: Cells, solve: Callable[[Cells, np.ndarray], Solution]) -> Solution:
    """Double each cell's sub-steps until doubling them again changes none of its states."""
    optimum, spread = _held(cells, np.zeros(len(cells)))
    solution = Solution(optimum, cells.simulate(optimum.controls), cells.simulate(None), spread)
    pending = np.ones(len(cells), bool)
    ladder = [substeps for substeps in SUBSTEPS if substeps * cells.steps <= _MOST_POINTS]
    for substeps in ladder:
        which = np.flatnonzero(pending)
        if not len(which):
            break
        cells = replace(cells, substeps=substeps)
        plain = _is_accurate(cells.take(which), None)
        if substeps != ladder[-1]:  # optimising is wasted where a plain run is already too coarse
            which, plain = which[plain], plain[plain]
        if len(which):
            some = cells.take(which)
            found = solve(some, which)
            accurate = plain & _is_accurate(some, found.optimum.controls)
            _assign(solution, which, found, slice(None))
            pending[which] = ~accurate
    solution.optimum.converged[pending] = False
    return solution


def _is_accurate(cells: Cells, controls: np.ndarray | None) -> np.ndarray:
    coarse, fine = cells.simulate(controls), replace(cells, substeps=2 * cells.substeps).simulate(controls)
    with np.errstate(invalid="ignore", over="ignore"):
        allowed = ODE_TOLERANCE * (fine.states + 1e-6 * fine.states.max(axis=0))
        return coarse.feasible & fine.feasible & (abs(coarse.states - fine.states) <= allowed).all(axis=(0, 1))


def _assign(target: Any, columns: Any, source: Any, source_columns: Any) -> None:
    """Copy some cells of every array in a record."""
    if not is_dataclass(target):
        target[..., columns] = source[..., source_columns]
        return
    for field in fields(target):
        _assign(getattr(target, field.name), columns, getattr(source, field.name), source_columns)
