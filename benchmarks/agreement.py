"""The solver against IPOPT, on seeded random problems of the built-in models and of random models.

Usage: python benchmarks/agreement.py [PROBLEMS [RANDOM_MODELS]]
"""

import sys
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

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


def solve_each(model: Model, values: Mapping[str, np.ndarray], steps: int) -> dict[str, np.ndarray]:
    """The variables that `planktide.solve` gives, with the problems along their last dimension."""
    inputs = {name: xr.DataArray(value, dims="problem") for name, value in values.items()}
    result = planktide.solve(model, steps=steps, **inputs)
    return {str(name): variable.values for name, variable in result.items()}


class Trial(NamedTuple):
    """Some problems of one model, as planktide is given them and as IPOPT is."""

    model: Model
    given: dict[str, np.ndarray]
    textbook: Textbook
    natural: dict[str, np.ndarray]
    steps: int


def built_in_trial(name: str, steps: int, count: int, seed: int = 0) -> Trial:
    values = random_inputs(find_model(name), count, seed)
    return Trial(find_model(name), values, MODELS[name], values, steps)


def random_trial(seed: int, count: int) -> Trial:
    design = random_design(seed)
    problems = random_problems(design, count, seed)
    return Trial(as_model(design), problems.scaled, as_textbook(design), problems.natural, design.steps)


def ipopt_optima(trial: Trial) -> list[float | None]:
    """IPOPT's objective for each problem, or None where it finds no feasible optimum."""
    ipopt, optima = Ipopt(trial.textbook, trial.natural, trial.steps, tolerance=1e-10, floors=True), []
    for cell in _cells(trial.natural):
        answer = ipopt.solve(cell)
        value = _objective(ipopt, cell, answer.controls)
        optima.append(value if answer.solved and np.isfinite(value) else None)
    return optima


def compare(trial: Trial, optima: Sequence[float | None]) -> Counter[str]:
    """Solve the problems, and count the outcomes against `ipopt_optima`."""
    ours = solve_each(trial.model, trial.given, trial.steps)
    controls = [ours[name] / trial.given.get(f"{name}_unit", 1) for name in trial.model.controls]
    return Counter(judge(trial, ours["status"], np.stack(controls, axis=1), optima))


def share_converged(outcomes: Counter[str]) -> float:
    """Of the problems that IPOPT solves."""
    return 1 - outcomes[FAILED] / sum(outcomes[kind] for kind in (AGREES, SEVERAL_OPTIMA, WORSE, FAILED))


def judge(trial: Trial, statuses: np.ndarray, controls: np.ndarray, optima: Sequence[float | None]) -> list[str]:
    """Hold our `controls`, of shape (steps, controls, problems), against IPOPT's, in equations written for IPOPT."""
    barely = dict.fromkeys(("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mu_init"), 1e-9)
    ipopt, nearby = (
        Ipopt(trial.textbook, trial.natural, trial.steps, tolerance=1e-10, floors=True, **options)
        for options in ({}, barely)
    )
    outcomes = []
    for index, (cell, status, optimum) in enumerate(zip(_cells(trial.natural), statuses, optima, strict=True)):
        if status == Status.CONVERGED:
            outcomes.append(_judge_one(ipopt, nearby, cell, controls[..., index].ravel(), optimum))
        else:
            outcomes.append(NEITHER if optimum is None else FAILED)
    return outcomes


def _cells(values: Mapping[str, np.ndarray]) -> list[dict[str, float]]:
    return [dict(zip(values, row, strict=True)) for row in zip(*values.values(), strict=True)]


def _objective(ipopt: Ipopt, cell: dict[str, float], controls: np.ndarray, slack: float = 1e-9) -> float:
    """Minus infinity if a state falls below its floor by more than `slack`."""
    arguments = ipopt.arguments(cell)
    benefit, cost, states = (total.full().ravel() for total in ipopt.totals(controls, arguments["p"]))
    return float(benefit[0] - cost[0]) if (states >= arguments["lbg"] - slack).all() else -np.inf


def _judge_one(ipopt: Ipopt, nearby: Ipopt, cell: dict[str, float], ours: np.ndarray, optimum: float | None) -> str:
    value = _objective(ipopt, cell, ours, slack=1e-6)  # an ODE is integrated on other sub-steps here
    if not np.isfinite(value):
        return NOT_FEASIBLE
    enough = value + 1e-6 * abs(value)
    if optimum is not None and optimum <= enough:
        return AGREES

    # Ours is a separate optimum if IPOPT, started on it and held close to it, finds nothing better; and if the
    # straight way from it to IPOPT's leads downhill, or out of bounds, first.
    arguments = ipopt.arguments(cell)
    reach = 1e-3 * np.minimum(arguments["ubx"] - arguments["lbx"], 1 + abs(ours))
    box = {"lbx": np.maximum(ours - reach, arguments["lbx"]), "ubx": np.minimum(ours + reach, arguments["ubx"])}
    if _objective(ipopt, cell, nearby.solve(cell, ours, **box).controls) > enough:
        return WORSE
    if optimum is None:
        return ONLY_OURS
    theirs = ipopt.solve(cell).controls
    way = [_objective(ipopt, cell, ours + share * (theirs - ours)) for share in np.geomspace(1e-3, 1, 40)]
    return SEVERAL_OPTIMA if min(way) < value else WORSE


if __name__ == "__main__":
    problems, designs = (int(word) for word in [*sys.argv[1:], *["300", "40"][len(sys.argv) - 1 :]])
    for model_name in MODELS:
        for horizon, number in ((find_model(model_name).steps, problems), (40, problems // 10)):
            trial = built_in_trial(model_name, horizon, number)
            print(f"{model_name}, {horizon} steps: {dict(compare(trial, ipopt_optima(trial)))}", flush=True)
    trials = (random_trial(seed, problems // 6) for seed in range(designs))
    together = sum((compare(trial, ipopt_optima(trial)) for trial in trials), Counter[str]())
    print(f"{designs} random models: {dict(together)}; {share_converged(together):.2%} converge of those IPOPT solves")
