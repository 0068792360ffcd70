"""Solve an array of independent cells, from the values a user gave to the arrays of a result."""

import math
from typing import Any

import numpy as np

from planktide.models.inputs import Values, has_data, resolve
from planktide.models.solvers.kernels import Cells, table
from planktide.models.solvers.lanes import LANES
from planktide.models.solvers.problem import Problem, Status
from planktide.models.solvers.search import Solution, search

# Cells times steps in one call of a kernel. Measured: with fewer, the Python between calls shows, and threads
# wait for the interpreter; more gains nothing.
TILE_STEPS = 262_144
DISAGREEMENT = 1e-6  # relative spread of objectives beyond which starts have found different optima


def select(given: Values) -> tuple[tuple[int, ...], np.ndarray, dict[str, Any]]:
    """The cells' shape, the flat indices of those with data, and the values there. Numbers stay numbers."""
    present = has_data(given)
    index = np.flatnonzero(present)
    return present.shape, index, {name: _at(value, present.shape, index) for name, value in given.items()}


def _at(value: Any, shape: tuple[int, ...], index: np.ndarray) -> Any:
    if not np.ndim(value) and len(index):
        return float(value)
    flat = np.broadcast_to(value, shape).reshape(-1)
    return np.asarray(flat if len(index) == len(flat) else flat[index], float)


def solve_cells(
    problem: Problem,
    given: Values,
    *,
    dtype: str = "float64",
    price: np.ndarray | float = 0.0,
    level: np.ndarray | float | None = None,
) -> dict[str, np.ndarray]:
    """The arrays of `problem.outputs`.

    A shadow `price` makes the solver weigh cost 1 + price times, while the results keep the true weights.
    With `level`, controls are not optimised but held at that share of the way between their bounds.
    """
    shape, index, values = select(given)
    count, size = len(index), math.prod(shape)
    # Cells with data are packed together. If there are others, one more column stands for them all.
    packed, room = _allocate(problem, count + (count < size), dtype)
    if count:
        values, weight = resolve(problem.model, values), 1 + _at(price, shape, index)
        levels = None if level is None else np.broadcast_to(_at(level, shape, index), index.shape)
        width = max(TILE_STEPS // problem.steps // LANES, 1) * LANES
        for tile in (slice(start, min(start + width, count)) for start in range(0, count, width)):
            part = {name: _cut(value, tile) for name, value in values.items()}
            cells = Cells.of(problem.model, part, tile.stop - tile.start, problem.steps, _cut(weight, tile))
            solution = search(problem, cells, _cut(levels, tile), {run: whole[:, tile] for run, whole in room.items()})
            for name, array in _report(problem, solution).items():
                packed[name][..., tile] = array
    if count < size:
        columns = np.full(size, count)
        columns[index] = np.arange(count)
        for name, output in problem.outputs.items():
            packed[name][..., count] = output.empty
            packed[name] = packed[name].take(columns, axis=-1)
    return {name: packed[name].reshape(problem.shape(output, shape)) for name, output in problem.outputs.items()}


def _allocate(problem: Problem, width: int, dtype: str) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The outputs and, where their states have the kernel's own form, the tables for it to write them in place."""
    packed = {name: np.empty(problem.shape(out, (width,)), out.dtype or dtype) for name, out in problem.outputs.items()}
    if (problem.save, dtype) != ("all", "float64"):
        return packed, {}
    states = problem.model.states
    room = {run: table((problem.steps + 1) * len(states), width) for run in ("controlled", "uncontrolled")}
    return packed | {
        f"{name}_{run}": room[run][i :: len(states)] for run in room for i, name in enumerate(states)
    }, room


def _cut(value: Any, tile: slice) -> Any:
    return value[tile] if isinstance(value, np.ndarray) and value.ndim else value


def _report(problem: Problem, solution: Solution) -> dict[str, np.ndarray]:
    model, optimum = problem.model, solution.optimum
    runs = {"controlled": solution.controlled, "uncontrolled": solution.uncontrolled}
    feasible = solution.controlled.feasible & solution.uncontrolled.feasible
    status = np.full(len(feasible), Status.CONVERGED, "int8")
    status[~optimum.converged], status[~feasible] = Status.NOT_CONVERGED, Status.INFEASIBLE
    health = {"status": status, "iterations": optimum.iterations, **_first_failure(solution, status)}
    health["residual"] = np.where(feasible, optimum.residual, np.nan)

    saved = slice(None, None, problem.steps if problem.save == "final" else 1)
    values: dict[str, Any] = {"cost": solution.controlled.cost}
    for label, run in runs.items():
        values |= {f"{name}_{label}": run.states[saved, i] for i, name in enumerate(model.states)}
        with np.errstate(invalid="ignore", over="ignore"):
            values[f"objective_{label}"] = run.benefit - run.cost
    for i, name in enumerate(model.controls):
        schedule = optimum.controls[i :: len(model.controls)]
        # Row by row, since NumPy's own sum changes its order with the number of cells.
        values |= {name: schedule} if problem.save == "all" else {f"{name}_mean": sum(schedule) / problem.steps}
    if problem.starts > 1:
        values["objective_spread"] = solution.spread
        health["starts_disagree"] = solution.spread > DISAGREEMENT * abs(values["objective_controlled"])
    if status.any():
        values = {name: np.where(status, np.nan, array) for name, array in values.items()}
    return values | health


def _first_failure(solution: Solution, status: np.ndarray) -> dict[str, np.ndarray]:
    """The first step and state to go negative or not finite or, in a stalled cell, to be pressed to zero."""
    step, state = np.full((2, len(status)), -1)
    which = np.flatnonzero(status)
    if len(which):
        controlled, free = solution.controlled.states[:, :, which], solution.uncontrolled.states[:, :, which]
        broken = ~(np.isfinite(controlled) & np.isfinite(free) & (controlled >= 0) & (free >= 0))
        pressed = (controlled < 1e-9 * free) & (status[which] == Status.NOT_CONVERGED)
        bad = (broken | pressed).reshape(-1, len(which))
        found = bad.any(axis=0)
        step[which[found]], state[which[found]] = np.divmod(bad.argmax(axis=0)[found], free.shape[1])
    return {"failed_step": step, "failed_state": state}
