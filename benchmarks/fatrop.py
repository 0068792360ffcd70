"""Fatrop through CasADi, with its functions compiled. It is an interior-point solver for problems of optimal control.

Its Riccati recursion needs the states as unknowns, so the problem is written by multiple shooting. Each cell starts
from its path with no control, and all cells are solved in one call, so that no time goes to Python.
"""

import tempfile
from collections.abc import Callable, Iterable, Mapping
from contextlib import chdir
from types import SimpleNamespace
from typing import Any

import casadi
import numpy as np
from textbook import MODELS


def fatrop_solver(
    name: str, inputs: Iterable[str], steps: int, count: int, tolerance: float, first_weight: float, compiled: bool
) -> Callable[[Mapping[str, Any]], np.ndarray]:
    """A function from the inputs of `count` cells to their objectives. `first_weight` is the barrier's at the start."""
    model, inputs = MODELS[name], list(inputs)
    values = casadi.SX.sym("p", len(inputs))
    p = SimpleNamespace(**dict(zip(inputs, casadi.vertsplit(values), strict=True)))
    lower, upper = ([getattr(p, f"{control}_{end}") for control in model.controls] for end in ("min", "max"))
    free = [casadi.inf] * len(model.states)

    idle = [getattr(p, state) for state in model.states]
    z = casadi.vertsplit(casadi.SX.sym("z", len(idle)))
    unknowns, start, lowest, highest, objective = list(z), list(idle), [-end for end in free], list(free), 0
    gaps, first = [], [left - right for left, right in zip(z, idle, strict=True)]
    for _ in range(steps):
        u, ahead = (casadi.vertsplit(casadi.SX.sym("x", len(names))) for names in (model.controls, model.states))
        objective += model.benefit(z, u, p) - model.cost(u, p)
        gaps += [left - right for left, right in zip(ahead, model.step(z, u, p), strict=True)] + first
        idle, z, first = model.step(idle, lower, p), ahead, []
        unknowns, start = [*unknowns, *u, *z], [*start, *lower, *idle]
        lowest, highest = [*lowest, *lower, *(-end for end in free)], [*highest, *upper, *free]
    objective += model.terminal(z, p)

    problem = {"x": casadi.vertcat(*unknowns), "p": values, "f": -objective, "g": casadi.vertcat(*gaps)}
    options = {
        "structure_detection": "auto",
        "equality": [True] * len(gaps),
        "print_time": False,
        "calc_lam_p": False,
        "fatrop": {"print_level": 0, "tol": tolerance, "mu_init": first_weight},
    }
    if compiled:
        flags = {"flags": ["-O2", "-march=native"], "cleanup": False}  # its files go with their folder
        options |= {"jit": True, "compiler": "shell", "jit_cleanup": False, "jit_options": flags}
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        solver = casadi.nlpsol("cell", "fatrop", problem, options)
    setting_up = casadi.Function("start", [values], [casadi.vertcat(*part) for part in (start, lowest, highest)])
    cell = casadi.MX.sym("cell", len(inputs))
    found = solver(**dict(zip(("x0", "lbx", "ubx"), setting_up(cell), strict=True)), p=cell, lbg=0, ubg=0)
    every_cell = casadi.Function("solved", [cell], [-found["f"], found["x"]]).map(count)

    def solve(cells: Mapping[str, Any]) -> np.ndarray:
        return every_cell(np.array([np.broadcast_to(cells[key], count) for key in inputs]))[0].full().ravel()

    return solve
