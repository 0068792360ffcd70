"""CasADi with IPOPT, one cell at a time, with the problem built once."""

from collections.abc import Iterable, Mapping
from types import SimpleNamespace
from typing import Any

import casadi
import numpy as np
from textbook import MODELS


def solver(problem: dict[str, Any], tolerance: float) -> Any:
    # By default IPOPT oversteps bounds slightly, and so gains an objective that no true control has.
    options = {"print_level": 0, "sb": "yes", "tol": tolerance, "bound_relax_factor": 0, "max_iter": 300}
    return casadi.nlpsol("cell", "ipopt", problem, {"print_time": False, "show_eval_warnings": False, "ipopt": options})


class Ipopt:
    def __init__(self, name: str, inputs: Iterable[str], steps: int, tolerance: float = 1e-8) -> None:
        self.model, self.inputs, self.steps = MODELS[name], list(inputs), steps
        count = len(self.model.controls)
        values, controls = casadi.SX.sym("p", len(self.inputs)), casadi.SX.sym("u", steps * count)
        p = SimpleNamespace(**dict(zip(self.inputs, casadi.vertsplit(values), strict=True)))
        z, benefit, cost, lowest = [getattr(p, state) for state in self.model.states], 0, 0, 0
        for k in range(steps):
            u = casadi.vertsplit(controls[k * count : (k + 1) * count])
            benefit, cost = benefit + self.model.benefit(z, p), cost + self.model.cost(u, p)
            z = self.model.step(z, u, p)
            lowest = casadi.mmin(casadi.vertcat(lowest, *z))
        benefit += self.model.terminal(z, p)
        self.totals = casadi.Function("totals", [controls, values], [benefit, cost, lowest])
        self._solver = solver({"x": controls, "p": values, "f": cost - benefit}, tolerance)

    def arguments(self, cell: Mapping[str, float]) -> dict[str, Any]:
        lower, upper = (
            np.tile([cell[f"{name}_{end}"] for name in self.model.controls], self.steps) for end in ("min", "max")
        )
        return {"p": [cell[name] for name in self.inputs], "lbx": lower, "ubx": upper}

    def solve(self, cell: Mapping[str, float], start: np.ndarray | None = None) -> tuple[float, np.ndarray]:
        """The objective and the controls, step after step."""
        arguments = self.arguments(cell)
        found = self._solver(x0=arguments["lbx"] if start is None else start, **arguments)
        return -float(found["f"]), found["x"].full().ravel()
