"""What `planktide reproduce` and `planktide orders` print: tables that compare several single cells."""

from collections.abc import Mapping, Sequence
from itertools import permutations

import numpy as np

from planktide.api.solve import solve_arrays
from planktide.errors import RunError
from planktide.models.registry import with_events_in_order
from planktide.models.solvers.problem import Problem, Status
from planktide.outputs.notation import table
from planktide.outputs.papers import Comparison
from planktide.result.variables import CONTROLLED, OBJECTIVE, RUNS, STATUS, of_run
from planktide.scenario.cases import ORDERS_CASE
from planktide.scenario.loading import has_rasters, load_scenario, model_of, numbers_of


def objectives_table(comparisons: Sequence[Comparison]) -> str:
    """The papers' objectives beside ours."""
    header = ["Case", "Figure", "No control: paper", "ours", "Best: paper", "ours", "Paper's controls give", "Verdict"]
    rows = [
        [own.case.name, own.case.figures.split()[1], *(f"{value:.4f}" for value in own.objectives or ()), own.verdict]
        for own in comparisons
    ]
    return table(header, rows)


def compare_orders(case: str, orders: Sequence[str], values: Mapping[str, str]) -> str:
    """A table of what each order of a step's events gives, best first. With no `orders`, it has them all."""
    scenario = load_scenario(case, {"set": values})
    base = model_of(scenario)
    events = base.traits.events
    if events is None or scenario.sweep or has_rasters(scenario):
        raise RunError(
            f"Orders are compared for a single cell of a model with events. Give a case such as {ORDERS_CASE}."
        )

    labels = {with_events_in_order(base, order).name: label for order, label in events.published.items()}
    ranked = []
    for order in dict.fromkeys(orders or map(",".join, permutations(events.names))):
        model = with_events_in_order(base, order)
        result = solve_arrays(Problem(model, scenario.steps or model.steps), numbers_of(scenario))
        without, best = (float(result[of_run(OBJECTIVE, run)]) for run in RUNS)
        final = float(result[of_run(base.states[0], CONTROLLED)][-1])
        status = Status(int(result[STATUS])).name.lower()
        row = [order, f"{without:.6f}", f"{best:.6f}", f"{final:.6f}", status, labels.get(model.name, "")]
        ranked.append((np.inf if np.isnan(best) else -round(best, 9), row))
    ranked.sort(key=lambda pair: pair[0])
    header = ["Order", "No control", "Best", f"Final {base.states[0]}", "Status", "Paper's model"]
    return table(header, [row for _, row in ranked])
