"""The sweep against IPOPT on seeded random problems. Usage: python benchmarks/agreement.py [SETS]"""

import sys
from collections import Counter

import numpy as np
from ipopt import Ipopt
from textbook import MODELS

from planktide.execution.cells import solve_cells
from planktide.models.declaration import Model
from planktide.models.inputs import resolve
from planktide.models.registry import find_model
from planktide.models.solvers.problem import Problem, Status

QUADRATIC = {"plankton": "W1 W2", "competition": "A1 B1", "competition-running": "E1 E2", "stocking-optimal": "W"}
QUADRATIC |= {"plankton-ode": "W1 W2", "predator-prey-a": "M1", "predator-prey-b": "M1"}


def random_inputs(model: Model, count: int, seed: int) -> dict[str, np.ndarray]:
    """Defaults scaled by 0.6 to 1.6; some with no quadratic cost, tight bounds or an absent population."""
    random = np.random.default_rng(seed)
    defaults = resolve(model, {})
    values = {
        name: np.minimum(defaults[name] * random.uniform(0.6, 1.6, count), rule.at_most)
        for name, rule in model.inputs.items()
    }

    def sometimes(name: str, value: np.ndarray | float) -> None:
        values[name] = np.where(random.random(count) < 0.2, value, values[name])

    for name in QUADRATIC[model.name].split():
        values[name] *= 10 ** random.uniform(-1, 1, count)
        sometimes(name, 0.0)
    for name in model.controls:
        sometimes(f"{name}_max", 0.1 * values[f"{name}_max"])
        sometimes(f"{name}_min", 0.1 * values[f"{name}_max"])
    absent = random.integers(0, 6 * len(model.states), count)
    for index, name in enumerate(model.states):
        values[name][absent == index] = 0.0
    return values


def compare(name: str, steps: int, count: int, seed: int = 0) -> Counter[str]:
    """Count the problems by outcome. Only "worse" is a fault: a reported optimum that IPOPT improves on."""
    model = find_model(name)
    values = random_inputs(model, count, seed)
    ours = solve_cells(Problem(model, steps), values)
    controls = np.stack([ours[control] for control in model.controls], axis=1).reshape(-1, count)
    ipopt = Ipopt(name, model.inputs, steps, tolerance=1e-10)
    outcomes: Counter[str] = Counter()
    for index, status in enumerate(ours["status"]):
        cell = {key: value[index] for key, value in values.items()}
        if status == Status.CONVERGED:
            outcomes[_judge(ipopt, cell, controls[:, index])] += 1
        elif status == Status.NOT_CONVERGED and ours["failed_state"][index] >= 0:
            outcomes["stalled at a zero population"] += 1
        else:
            outcomes[Status(status).name.lower()] += 1
    return outcomes


def _judge(ipopt: Ipopt, cell: dict[str, float], ours: np.ndarray) -> str:
    from scipy.optimize import minimize

    arguments = ipopt.arguments(cell)

    def objective(controls: np.ndarray) -> float:
        benefit, cost, lowest = map(float, ipopt.totals(controls, arguments["p"]))
        return benefit - cost if lowest >= 0 else -np.inf

    value, theirs = objective(ours), ipopt.solve(cell)[1]
    enough = value + 1e-6 * abs(value)
    if not objective(theirs) > enough:
        return "as good or better"
    # Ours is a separate optimum if an independent search finds nothing better close to it, and the
    # straight way from it to IPOPT's leads downhill first.
    near = 1e-3 * (arguments["ubx"] - arguments["lbx"])
    box = np.column_stack([np.maximum(ours - near, arguments["lbx"]), np.minimum(ours + near, arguments["ubx"])])
    nearby = minimize(lambda u: -max(objective(u), -1e30), ours, bounds=box, method="L-BFGS-B")
    valley = min(objective(ours + share * (theirs - ours)) for share in np.geomspace(1e-3, 1, 40))
    return "several optima" if -nearby.fun <= enough and valley < value else "worse"


if __name__ == "__main__":
    sets = int(sys.argv[1]) if sys.argv[1:] else 300
    for model_name in MODELS:
        for horizon, number in ((find_model(model_name).steps, sets), (120, sets // 10)):
            print(f"{model_name}, {horizon} steps: {dict(compare(model_name, horizon, number))}", flush=True)
