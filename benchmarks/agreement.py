"""The solver against IPOPT, on seeded random problems of the built-in models and of random models.

Usage: python benchmarks/agreement.py [PROBLEMS [RANDOM_MODELS]]
"""

import sys
from collections import Counter
from collections.abc import Callable, Mapping
from functools import cache, partial

import numpy as np
import xarray as xr
from ipopt import Ipopt
from random_models import as_model, as_textbook, random_design, random_problems
from textbook import MODELS, Textbook

import planktide
from planktide.models.declaration.inputs import resolve
from planktide.models.declaration.model import Model
from planktide.models.registry import find_model
from planktide.models.solvers.problem import Status

# What can come of a problem. The first four are those that IPOPT solves.
AGREES = "as good or better"
SEVERAL_OPTIMA = "several optima"
WORSE = "worse"  # a fault: a reported optimum that IPOPT improves on nearby
FAILED = "failed"  # honestly, by its status
ONLY_OURS = "solved by planktide alone"
NEITHER = "solved by neither"
NOT_FEASIBLE = "converged but not feasible"  # a fault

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


def solve_each(
    model: Model, values: Mapping[str, np.ndarray], steps: int, method: str = "fbsm"
) -> dict[str, np.ndarray]:
    """The variables that `planktide.solve` gives, with the problems along their last dimension."""
    inputs = {name: xr.DataArray(value, dims="problem") for name, value in values.items()}
    result = planktide.solve(model, steps=steps, method=method, **inputs)
    return {str(name): variable.values for name, variable in result.items()}


def compare(name: str, steps: int, count: int, seed: int = 0) -> Counter[str]:
    """Count the outcomes of random problems of a built-in model."""
    model = find_model(name)
    values = random_inputs(model, count, seed)
    ours = solve_each(model, values, steps)
    controls = np.stack([ours[control] for control in model.controls], axis=1)
    return Counter(judge(MODELS[name], values, ours["status"], controls))


def compare_random_model(seed: int, count: int, method: str = "fbsm") -> list[str]:
    """The outcome of each random problem of one random model."""
    design = random_design(seed)
    problems = random_problems(design, count, seed)
    ours = solve_each(as_model(design), problems.scaled, design.steps, method)
    controls = np.stack([ours[name] / problems.scaled[f"{name}_unit"] for name in design.controls], axis=1)
    return judge(as_textbook(design), problems.natural, ours["status"], controls)


def share_converged(outcomes: Counter[str]) -> float:
    """Of the problems that IPOPT solves."""
    return 1 - outcomes[FAILED] / sum(outcomes[kind] for kind in (AGREES, SEVERAL_OPTIMA, WORSE, FAILED))


def judge(model: Textbook, values: Mapping[str, np.ndarray], statuses: np.ndarray, controls: np.ndarray) -> list[str]:
    """Hold our `controls`, of shape (steps, controls, problems), against IPOPT's, in equations written for IPOPT."""
    steps = len(controls)
    ipopt = Ipopt(model, values, steps, tolerance=1e-10, floors=True)
    barely = dict.fromkeys(("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mu_init"), 1e-9)
    nearby = cache(partial(Ipopt, model, values, steps, tolerance=1e-10, floors=True, **barely))  # slow to build
    outcomes = []
    for index, status in enumerate(statuses):
        cell = {key: value[index] for key, value in values.items()}
        ours = controls[..., index].ravel() if status == Status.CONVERGED else None
        outcomes.append(_judge_one(ipopt, nearby, cell, ours))
    return outcomes


def _judge_one(ipopt: Ipopt, nearby: Callable[[], Ipopt], cell: dict[str, float], ours: np.ndarray | None) -> str:
    arguments = ipopt.arguments(cell)

    def objective(controls: np.ndarray, slack: float = 1e-9) -> float:
        benefit, cost, states = (total.full().ravel() for total in ipopt.totals(controls, arguments["p"]))
        return float(benefit[0] - cost[0]) if (states >= arguments["lbg"] - slack).all() else -np.inf

    theirs = ipopt.solve(cell)
    solved = theirs.solved and np.isfinite(objective(theirs.controls))
    if ours is None:
        return FAILED if solved else NEITHER
    value = objective(ours, slack=1e-6)  # an ODE is integrated on other sub-steps here
    if not np.isfinite(value):
        return NOT_FEASIBLE
    enough = value + 1e-6 * abs(value)
    if solved and objective(theirs.controls) <= enough:
        return AGREES

    # Ours is a separate optimum if IPOPT, started on it and held close to it, finds nothing better; and if the
    # straight way from it to IPOPT's leads downhill, or out of bounds, first.
    reach = 1e-3 * np.minimum(arguments["ubx"] - arguments["lbx"], 1 + abs(ours))
    box = {"lbx": np.maximum(ours - reach, arguments["lbx"]), "ubx": np.minimum(ours + reach, arguments["ubx"])}
    if objective(nearby().solve(cell, ours, **box).controls) > enough:
        return WORSE
    if not solved:
        return ONLY_OURS
    way = [objective(ours + share * (theirs.controls - ours)) for share in np.geomspace(1e-3, 1, 40)]
    return SEVERAL_OPTIMA if min(way) < value else WORSE


if __name__ == "__main__":
    problems, designs = (int(word) for word in [*sys.argv[1:], *["300", "40"][len(sys.argv) - 1 :]])
    for model_name in MODELS:
        for horizon, number in ((find_model(model_name).steps, problems), (40, problems // 10)):
            print(f"{model_name}, {horizon} steps: {dict(compare(model_name, horizon, number))}", flush=True)
    together = Counter(outcome for seed in range(designs) for outcome in compare_random_model(seed, problems // 6))
    print(f"{designs} random models: {dict(together)}; {share_converged(together):.2%} converge of those IPOPT solves")
