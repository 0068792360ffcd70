"""CasADi with IPOPT, one cell at a time, with the problem built once."""

from collections.abc import Iterable, Mapping
from functools import cached_property, partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import casadi
import numpy as np
from textbook import MODELS, Textbook


def solver(problem: dict[str, Any], tolerance: float, **more: Any) -> Any:
    # By default IPOPT oversteps bounds slightly, and so gains an objective that no true control has.
    options = {"print_level": 0, "sb": "yes", "tol": tolerance, "bound_relax_factor": 0, "max_iter": 300, **more}
    quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
    return casadi.nlpsol("cell", "ipopt", problem, {**quiet, "ipopt": options})


class Answer(NamedTuple):
    objective: float
    controls: np.ndarray  # step after step
    solved: bool  # by IPOPT's own account


class Ipopt:
    """With `floors`, every state is held at or above its floor from step 1 on. That is slower where none binds."""

    def __init__(
        self,
        model: str | Textbook,
        inputs: Iterable[str],
        steps: int,
        tolerance: float = 1e-8,
        floors: bool = False,
        **options: Any,
    ) -> None:
        self.model = MODELS[model] if isinstance(model, str) else model
        self.inputs, self.steps, self.floors = list(inputs), steps, floors
        count = len(self.model.controls)
        values, controls = casadi.SX.sym("p", len(self.inputs)), casadi.SX.sym("u", steps * count)
        p = SimpleNamespace(**dict(zip(self.inputs, casadi.vertsplit(values), strict=True)))
        z, benefit, cost, path = [getattr(p, state) for state in self.model.states], 0, 0, []
        for k in range(steps):
            u = casadi.vertsplit(controls[k * count : (k + 1) * count])
            benefit, cost = benefit + self.model.benefit(z, u, p), cost + self.model.cost(u, p)
            z = self.model.step(z, u, p)
            path += z
        benefit += self.model.terminal(z, p)
        self.totals = casadi.Function("totals", [controls, values], [benefit, cost, casadi.vertcat(*path)])
        problem = {"x": controls, "p": values, "f": cost - benefit} | ({"g": casadi.vertcat(*path)} if floors else {})
        self._build = partial(solver, problem, tolerance, **options)

    @cached_property
    def _solver(self) -> Any:
        """Slow to build over a long horizon, and not needed for `totals`."""
        return self._build()

    def arguments(self, cell: Mapping[str, float]) -> dict[str, Any]:
        lower, upper = (
            np.tile([cell[f"{name}_{end}"] for name in self.model.controls], self.steps) for end in ("min", "max")
        )
        arguments = {"p": [cell[name] for name in self.inputs], "lbx": lower, "ubx": upper}
        if self.floors:
            arguments["lbg"] = np.tile([cell.get(f"{name}_floor", 0) for name in self.model.states], self.steps)
        return arguments

    def solve(self, cell: Mapping[str, float], start: np.ndarray | None = None, **bounds: np.ndarray) -> Answer:
        """From `start` or from no control, within the cell's own bounds unless lbx and ubx are given."""
        arguments = self.arguments(cell) | bounds
        found = self._solver(x0=np.clip(0, arguments["lbx"], arguments["ubx"]) if start is None else start, **arguments)
        return Answer(-float(found["f"]), found["x"].full().ravel(), self._solver.stats()["success"])
