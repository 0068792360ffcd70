"""What `planktide reproduce` and `planktide orders` print: tables that compare several single cells."""

from collections.abc import Mapping, Sequence
from itertools import permutations

import numpy as np
import xarray as xr

from planktide.errors import RunError
from planktide.execution.arrays import solve_arrays
from planktide.models.declaration.inputs import resolve
from planktide.models.registry import find_model, with_events_in_order
from planktide.models.solvers.cells import Cells
from planktide.models.solvers.problem import Problem, Status
from planktide.outputs.notation import table
from planktide.result.variables import CONTROLLED, OBJECTIVE, RUNS, STATUS, of_run
from planktide.scenario.cases import ORDERS_CASE, Case, cases
from planktide.scenario.loading import has_rasters, load_scenario, model_of, numbers_of

_LAST_DECIMAL = 1e-4  # one unit in the last decimal of the objectives that the papers print
_NEAR = 5e-4
_ROUNDED_CONTROLS = 0.005  # controls are printed to two or three decimals, which moves the objective by up to 0.003


def reproduce() -> str:
    """A table of the papers' objectives beside ours."""
    header = ["Case", "Figure", "No control: paper", "ours", "Best: paper", "ours", "Paper's controls give", "Verdict"]
    return table(header, [_published_row(name, case) for name, case in cases().items() if "published" in case])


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
        without, best = _objectives(result)
        final = float(result[of_run(base.states[0], CONTROLLED)][-1])
        status = Status(int(result[STATUS])).name.lower()
        row = [order, f"{without:.6f}", f"{best:.6f}", f"{final:.6f}", status, labels.get(model.name, "")]
        ranked.append((np.inf if np.isnan(best) else -round(best, 9), row))
    ranked.sort(key=lambda pair: pair[0])
    header = ["Order", "No control", "Best", f"Final {base.states[0]}", "Status", "Paper's model"]
    return table(header, [row for _, row in ranked])


def _objectives(result: xr.Dataset) -> list[float]:
    """Without control, and with it."""
    return [float(result[of_run(OBJECTIVE, run)]) for run in RUNS]


def _published_row(name: str, case: Case) -> list[str]:
    model, values, paper = find_model(case["model"]), case.get("set", {}), case["published"]
    without, best = _objectives(solve_arrays(Problem(model, model.steps), values))

    cell = Cells.of(model, resolve(model, values), 1, model.steps)
    printed = np.transpose([paper[control] for control in model.controls])[..., None]
    replayed = cell.simulate(cell.schedule(printed))
    from_printed = float(replayed.benefit[0] - replayed.cost[0])

    verdict = _verdict(without - paper["uncontrolled"], best - paper["controlled"])
    if (printed > cell.upper).any():
        verdict += "; printed controls exceed their bound"
    if abs(from_printed - paper["controlled"]) > _ROUNDED_CONTROLS:
        verdict += "; printed controls miss the paper's value"
    figure = case["about"].rpartition(" ")[2]
    numbers = (paper["uncontrolled"], without, paper["controlled"], best, from_printed)
    return [name, figure, *(f"{value:.4f}" for value in numbers), verdict]


def _verdict(gap_without: float, gap_best: float) -> str:
    """From how far our two objectives lie above the paper's."""
    if np.isnan(gap_best):
        return "NOT SOLVED"
    if abs(gap_without) > _LAST_DECIMAL or gap_best < -_LAST_DECIMAL:
        return "DIFFERS"
    if gap_best <= _LAST_DECIMAL:
        return "reproduced"
    return f"within {gap_best:.4f}" if gap_best <= _NEAR else "ours is higher"
