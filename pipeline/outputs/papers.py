"""A result beside what its model's paper found.

A result is known for one of the papers' cases by its values, so it does not matter how those were asked for.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from planktide.models.declaration.inputs import Values, evaluate, resolve
from planktide.models.declaration.model import Model
from planktide.models.registry import BUILT_IN, find_model
from planktide.outputs.notation import TextTable
from planktide.result.reader import Result, mean_control
from planktide.result.variables import INTERVAL, OBJECTIVE, RUNS, of_run
from planktide.scenario.cases import Case, Paper, cases, papers

_LAST_DECIMAL = 1e-4  # one unit in the last decimal of the objectives that the papers print
_NEAR = 5e-4
_ROUNDED_CONTROLS = 0.005  # controls are printed to two or three decimals, which moves the objective by up to 0.003
_HEADER = ["", "Published", "planktide"]


class Objectives(NamedTuple):
    paper_without: float
    without: float
    paper_best: float
    best: float
    from_printed: float  # under the controls that the paper prints


@dataclass(frozen=True)
class PaperCase:
    name: str
    case: Case

    @property
    def figures(self) -> str:
        return self.case["figures"]

    @property
    def model(self) -> Model:
        return find_model(self.case["model"])

    @property
    def values(self) -> Values:
        return resolve(self.model, self.case.get("set", {}))

    @property
    def schedules(self) -> dict[str, list[float]]:
        """Of each control, if the paper prints them."""
        return {name: own for name, own in self.case.get("published", {}).items() if name in self.model.controls}


@dataclass(frozen=True)
class Comparison:
    case: PaperCase
    table: TextTable
    verdict: str
    reasons: list[str]
    objectives: Objectives | None = None


def paper_of(result: Result) -> Paper | None:
    name = result.data.attrs["model"]
    is_ours = result.built_in or (name in BUILT_IN and find_model(name).description == result.model["description"])
    return next((paper for paper in papers().values() if is_ours and name in paper["models"]), None)


def case_of(result: Result) -> PaperCase | None:
    """The case whose problem the result solves, if there is one."""
    if result.kind != "cell" or result.run["budget"] or not paper_of(result):
        return None
    used = {name: about["value"] for name, about in result.model["inputs"].items()}
    for own in (PaperCase(name, case) for name, case in cases().items() if case["model"] == result.data.attrs["model"]):
        values = own.values
        is_alike = (value is not None and math.isclose(value, values.get(name, 0)) for name, value in used.items())
        if result.steps[-1] == own.model.steps and all(is_alike):
            return own
    return None


def comparison_of(result: Result) -> Comparison | None:
    """The result beside its paper's, if it solves one of the papers' cases."""
    return compare(case, result) if (case := case_of(result)) else None


def compare(own: PaperCase, result: Result) -> Comparison:
    case, remarks = own.case, own.case.get("remarks", [])
    if "published" in case:
        return _compare_optima(own, result)
    if regimes := own.model.traits.regimes:
        ours = list(regimes.meanings)[regimes.classify(own.values)]
        reason = "The paper proves this outcome, but prints no values and no objective. The values here are ours."
        verdict = "in kind" if ours == case["regime"] else "DIFFERS"
        table = TextTable(_HEADER, [["Long-run outcome", case["regime"], ours]])
        return Comparison(own, table, verdict, [reason, *remarks])
    rows = [
        [f"Mean {name}", f"{mean:.2f}", f"{float(mean_control(result.data, name)):.2f}"]
        for name, mean in case.get("mean_controls", {}).items()
    ]
    return Comparison(own, TextTable(_HEADER, rows), "in part" if rows else "not reproduced", remarks)


def _compare_optima(own: PaperCase, result: Result) -> Comparison:
    paper = own.case["published"]
    without, best = (float(result.data[of_run(OBJECTIVE, run)]) for run in RUNS)
    objectives = Objectives(paper["uncontrolled"], without, paper["controlled"], best, _objective_of_printed(own))
    rows = [
        ["Objective without control", f"{objectives.paper_without:.4f}", f"{without:.4f}"],
        ["Objective with control", f"{objectives.paper_best:.4f}", f"{best:.4f}"],
    ]
    for name, printed in own.schedules.items():
        if INTERVAL in result.data.dims:
            rows.append([f"{name} at each step", _in_a_line(printed), _in_a_line(result.data[name].values)])
        else:
            rows.append([f"Mean {name}", f"{np.mean(printed):.3f}", f"{float(mean_control(result.data, name)):.3f}"])

    verdict, reason = _verdict(objectives)
    reasons = [reason]
    for name, printed in own.schedules.items():
        if max(printed) > (bound := own.values[f"{name}_max"]):
            verdict += "; printed controls exceed their bound"
            reasons.append(f"The published {name} reaches {max(printed):g}, above the paper's own bound of {bound:g}.")
    if abs(objectives.from_printed - objectives.paper_best) > _ROUNDED_CONTROLS:
        verdict += "; printed controls miss the paper's value"
        reasons.append(
            f"The controls as printed give {objectives.from_printed:.4f}, so they are not those behind the published "
            "objective."
        )
    return Comparison(own, TextTable(_HEADER, rows), verdict, [*reasons, *own.case.get("remarks", [])], objectives)


def _in_a_line(schedule: Iterable[float]) -> str:
    return " ".join(f"{round(value, 3):g}" for value in schedule)


def _verdict(objectives: Objectives) -> tuple[str, str]:
    """In a word, and with its reason."""
    gap = objectives.best - objectives.paper_best
    if math.isnan(gap):
        return "NOT SOLVED", "The solver found no optimum to compare."
    if abs(objectives.without - objectives.paper_without) > _LAST_DECIMAL or gap < -_LAST_DECIMAL:
        return "DIFFERS", "That is unexpected. Please report it, with the command."
    if gap <= _LAST_DECIMAL:
        return "reproduced", "The published optimum is reproduced, to its four decimals."
    reason = (
        f"Ours is higher by {gap:.4f}, because the published control is not optimal: in the same equations it gives "
        f"{objectives.from_printed:.4f}."
    )
    return f"within {gap:.4f}" if gap <= _NEAR else "ours is higher", reason


def _objective_of_printed(own: PaperCase) -> float:
    """From the model's formulas, so that drawing a stored result again needs no solver."""
    model, values, objective = own.model, dict(own.values), 0.0
    for controls in zip(*own.schedules.values(), strict=True):
        values |= zip(own.schedules, controls, strict=True)
        objective += float(evaluate(model.benefit - model.cost, values))
        values |= {state: evaluate(rule, values) for state, rule in zip(model.states, model.dynamics, strict=True)}
    return objective + float(evaluate(model.terminal, values))
