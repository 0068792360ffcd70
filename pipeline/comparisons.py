"""Tables that solve several single cells: the papers' scenarios, and the orders of predator-prey events."""

from collections.abc import Mapping, Sequence
from itertools import permutations
from typing import Any

import numpy as np

from planktide import wording
from planktide.cases import cases
from planktide.errors import RunError
from planktide.models.inputs import resolve
from planktide.models.predator_prey import EVENTS, predator_prey
from planktide.models.registry import find_model
from planktide.models.solvers.kernels import Cells
from planktide.models.solvers.problem import Status
from planktide.scenario import load_scenario
from planktide.solving import solve

_PRINTED = 1e-4  # one unit in the last decimal that the papers print
_NEAR = 5e-4


def reproduce() -> str:
    header = ["Case", "Figure", "No control: paper", "ours", "Best: paper", "ours", "Paper's controls give", "Verdict"]
    return wording.table(header, [_row(name, case) for name, case in cases().items() if "published" in case])


def _row(name: str, case: Mapping[str, Any]) -> list[str]:
    model, values, paper = find_model(case["model"]), case.get("set", {}), case["published"]
    result = solve(model, **values)
    free, best = float(result["objective_uncontrolled"]), float(result["objective_controlled"])
    cell = Cells.of(model, resolve(model, values), 1, model.steps)
    printed = np.transpose([paper[control] for control in model.controls])[..., None]
    run = cell.simulate(cell.schedule(printed))
    theirs, gap = float(run.benefit[0] - run.cost[0]), best - paper["controlled"]
    verdicts = {
        "NOT SOLVED": np.isnan(best),
        "DIFFERS": abs(free - paper["uncontrolled"]) > _PRINTED or gap < -_PRINTED,
        "reproduced": gap <= _PRINTED,
        f"within {gap:.4f}": gap <= _NEAR,
        "ours is higher": True,
    }
    verdict = next(text for text, holds in verdicts.items() if holds)
    verdict += "; printed controls exceed their bound" * bool((printed > cell.upper).any())
    # The controls are printed to two or three decimals, which moves the objective by up to 0.003.
    verdict += "; printed controls miss the paper's value" * (abs(theirs - paper["controlled"]) > 0.005)
    numbers = (paper["uncontrolled"], free, paper["controlled"], best, theirs)
    return [name, case["about"].rpartition(" ")[2], *(f"{value:.4f}" for value in numbers), verdict]


def compare_orders(case: str, orders: Sequence[str], values: Mapping[str, Any]) -> str:
    """Best first. With no `orders`, all 24."""
    scenario = load_scenario(case, {"set": values})
    numbers: dict[str, Any] = dict(scenario.set)
    if (
        not str(scenario.model).startswith("predator-prey")
        or scenario.sweep
        or any(isinstance(v, str) for v in numbers.values())
    ):
        raise RunError(
            "Orders are compared for a single predator-prey cell. Give a case such as predator-prey-a-baseline."
        )
    models = {order: predator_prey(order) for order in orders or map(",".join, permutations(EVENTS))}
    results = {order: solve(model, steps=scenario.steps, **numbers) for order, model in models.items()}
    rows = [
        [
            order,
            *(
                f"{float(value):.6f}"
                for value in (r["objective_uncontrolled"], r["objective_controlled"], r["prey_controlled"][-1])
            ),
            Status(int(r["status"])).name.lower(),
            models[order].name.removeprefix("predator-prey").lstrip("-").upper(),
        ]
        for order, r in sorted(
            results.items(), key=lambda item: -round(float(item[1]["objective_controlled"].fillna(-np.inf)), 9)
        )
    ]
    return wording.table(["Order", "No control", "Best", "Final prey", "Status", "Paper's model"], rows)
