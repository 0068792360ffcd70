"""A result's global attributes, which describe its model and its run so fully that no other file is needed."""

import json
from dataclasses import asdict
from typing import NotRequired, TypedDict, cast

import numpy as np

from planktide.models.declaration.inputs import Values, evaluate, is_known
from planktide.models.solvers.problem import Problem
from planktide.result.calibration import CalibrationUse
from planktide.result.fit import FitUse
from planktide.result.migrations import FORMAT_VERSION
from planktide.result.sea import SeaDescription
from planktide.result.tables.network import NetworkDescription
from planktide.result.variables import Attributes
from planktide.version import __version__


class InputDescription(TypedDict):
    value: float | None  # None where it differs from cell to cell
    default: str
    unit: str
    meaning: str


class ObservedDescription(TypedDict):
    name: str
    long_name: str
    unit: str


class NotesDescription(TypedDict):
    total: str
    unit_labels: dict[str, str]
    controls: str
    assumptions: list[str]
    is_about_the_total: bool
    at_stake: list[str]


class SourceDescription(TypedDict):
    fed: list[str]  # the states that have loads. They are not among the model's `states`, unless it has no others
    controls: list[str]  # which are not among the model's `controls`
    order: list[str]  # of all the states, as they were declared
    usual: NotRequired[list[str]]  # the inputs that take their levels under the usual loads


class ModelDescription(TypedDict):
    description: str
    states: list[str]
    controls: list[str]
    time_unit: str
    thresholds: dict[str, float]
    inputs: dict[str, InputDescription]
    observed: ObservedDescription
    notes: NotesDescription
    continuous: NotRequired[bool]  # so its controls are rates
    integers: NotRequired[list[str]]  # the controls that are whole numbers
    drifting: NotRequired[list[str]]  # the states that currents carry, in a run that has them
    source: NotRequired[SourceDescription]


class BudgetSpending(TypedDict):
    """How one map's budget is spent. Costs and gains are sums over km2."""

    label: NotRequired[str]  # of the map, in a summary
    cap: float
    spent: float
    left_over: float
    gain: float
    binding: bool
    unconstrained_cost: float
    unconstrained_gain: float
    # The rest come from a search for the shadow price. A plan for a reliability, or in whole numbers, has none.
    shadow_price: NotRequired[float]
    uniform_level: NotRequired[float]
    uniform_cost: NotRequired[float]
    uniform_gain: NotRequired[float | None]  # None where a uniform control fails in some of the cells
    uniform_failed: NotRequired[int]  # in how many
    left_out: NotRequired[int]  # cells that have an optimum with no budget, but failed at some price
    curve: NotRequired[list[tuple[float, float]]]  # cost and gain, at other budgets


class Missing(TypedDict):
    """How many cells have no data, for each reason. One that was not counted is left out."""

    outside_zones: int
    not_positive: int
    layer_gaps: dict[str, int]
    no_value: NotRequired[int]  # land, cloud and other gaps in the observations
    land: NotRequired[int]  # in a run with transport, which fills the other gaps
    water_without_data: NotRequired[int]  # likewise: whole lakes and seas that have nothing to fill them from
    out_of_range: NotRequired[int]  # in the file's own cells
    flagged_pixels: NotRequired[int]  # of swaths, before they are averaged onto cells


class RunDescription(TypedDict):
    notes: list[str]
    warnings: list[str]
    synthetic: bool
    budget: list[BudgetSpending]
    missing: Missing
    is_coarse_sea: bool  # its cells stand for their water alone, and may be partly land
    follows_calendar: NotRequired[bool]  # some input changes with the date, so that a step is a time of year
    basis: NotRequired[list[str]]  # of a load allocation: how its loads and its reference period were chosen
    assumptions: NotRequired[list[str]]  # that its reductions rest on, and that its inputs do not show
    calibration: NotRequired[CalibrationUse]
    fit: NotRequired[FitUse]
    network: NotRequired[NetworkDescription]
    load_unit: NotRequired[tuple[str, float]]  # that of the user's table, and its size in tonnes a year
    currency: NotRequired[str]
    transport: NotRequired[list[SeaDescription]]  # of each map


def model_attributes(problem: Problem, numbers: Values) -> Attributes:
    """The attributes that every result has. `numbers` holds the inputs that are the same in every cell."""
    return {
        "Conventions": "CF-1.8",
        "title": f"The model '{problem.model.name}' with and without control",
        "source": f"planktide {__version__}",
        "history": f"Solved by planktide {__version__} ({'a given plan' if problem.follows_plan else problem.method})",
        "planktide_version": __version__,
        "format_version": np.int32(FORMAT_VERSION),
        "model": problem.model.name,
        "model_description": json.dumps(_describe_model(problem, numbers)),
    }


def _describe_model(problem: Problem, numbers: Values) -> ModelDescription:
    model = problem.model
    rules = model.inputs | {name: model.rule(name) for name, state in model.floors.items() if state in problem.floors}
    inputs = {
        name: InputDescription(
            value=float(numbers[name]) if name in numbers else None,
            default=model.describe_default(name),
            unit=rule.unit,
            meaning=rule.meaning,
        )
        for name, rule in rules.items()
    }
    thresholds = {
        state: float(evaluate(formula, numbers))
        for state, formula in model.thresholds.items()
        if is_known(formula, numbers)
    }
    description: ModelDescription = {
        "description": model.description,
        "states": list(model.states),
        "controls": list(model.cell_controls),
        "time_unit": model.time_unit,
        "thresholds": thresholds,
        "inputs": inputs,
        "observed": cast(ObservedDescription, asdict(model.traits.observed)),
        "notes": cast(NotesDescription, asdict(model.traits.notes)),
    }
    if model.continuous:
        description["continuous"] = True
    if model.integers:
        description["integers"] = sorted(model.integers)
    if problem.coupled:
        description["drifting"] = [state for state in model.reported_states if state in model.drifting]
    if source := model.source:
        for state in source.untreated.values():
            del inputs[state]
        description["states"] = [s for s in model.reported_states if s not in source.loads] or model.reported_states
        description["source"] = {
            "fed": list(source.loads),
            "controls": list(source.controls),
            "order": list(model.states),
        }
        if source.usual:
            description["source"]["usual"] = list(source.usual.values())
    return description
