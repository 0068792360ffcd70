"""The variables of a load allocation's measures, and those from which its report tries other plans."""

from typing import Any, TypedDict

from planktide.result.sources import ZONE
from planktide.result.tables.columns import ALTERNATIVE, MEASURE, TRIAL_COST, TRIAL_LEVEL, TRIAL_SOURCE, Column, or_none

MEASURES = {
    "measure_name": Column((MEASURE,), "name of the measure", None, is_label=True),
    "measure_source": Column((MEASURE,), "name of its source", None),
    "measure_source_position": Column((MEASURE,), "position of that among the result's sources, from 0"),
    "measure_group": Column((MEASURE,), "its group, of which one at most is chosen; empty if it has none", None),
    "measure_removes": Column((MEASURE,), "load that it removes; 0 if it has an efficiency", "t year-1"),
    "measure_efficiency": Column((MEASURE,), "share that it removes of the load which reaches it; else 0"),
    "measure_is_divisible": Column((MEASURE,), "1 if a part of it can be chosen"),
    "measure_locked": Column((MEASURE,), "1 if it is locked in, -1 if it is locked out, and otherwise 0"),
    "measure_full_cost": Column((MEASURE,), "yearly cost of all of it, with its capital annualised"),
    "measure_potential": Column((MEASURE,), "load that all of it would remove alone", "t year-1"),
    "measure_chosen": Column((MEASURE,), "how much of it the plan has, from 0 to 1"),
    "measure_tonnes_removed": Column((MEASURE,), "load that it removes in the plan", "t year-1"),
    "measure_cost_without": Column((MEASURE,), "what the best plan without it costs more; NaN if none was found"),
    "measure_is_needed": Column((MEASURE,), "1 if no plan without it does as much"),
    "alternative_cost": Column((ALTERNATIVE,), "cost of one of the next best plans"),
    "alternative_chosen": Column((ALTERNATIVE, MEASURE), "how much of each measure that plan has"),
    "allocation_gap": Column((), "optimality gap: the share of the cost that another choice of measures might save"),
}
TRIAL = {
    "trial_weight": Column((ZONE, TRIAL_SOURCE), "the source's share of the zone's response to a uniform cut"),
    "trial_level": Column((ZONE, TRIAL_LEVEL), "level under uniform cuts from none to all, in the level's unit"),
    "trial_most": Column((TRIAL_SOURCE,), "largest share of its load that can be cut"),
    "trial_is_free": Column((TRIAL_SOURCE,), "1 if it can be cut by any share, at its price"),
    "trial_cost": Column((TRIAL_SOURCE, TRIAL_COST), "cost of such cuts, from none to the largest"),
    "trial_cut": Column((TRIAL_SOURCE,), "the plan's cut, beyond any measures"),
    "trial_response_error": Column((ZONE,), "standard error of the change that a plan makes, as a share of it"),
    "trial_error": Column((), "largest error of a level that is read from these, among some plans, as a share"),
}


class MeasureRow(TypedDict):
    """The first columns of measures.csv are the first of these."""

    measure: str
    chosen: float
    tonnes_removed: float
    cost: float  # a year
    source: str
    potential_tonnes: float
    cost_per_tonne: float | None  # of all of it, alone
    cost_of_leaving_out: float | None
    is_needed: bool
    locked: str | None


class Alternative(TypedDict):
    cost: float
    without: list[str]  # the best plan's measures that it lacks
    adds: list[str]


class MeasurePlan(TypedDict):
    measures: list[MeasureRow]
    alternatives: list[Alternative]
    gap: float


def measure_plan(values: dict[str, Any]) -> MeasurePlan:
    """From the variables as lists."""
    names, chosen = values["measure_name"], values["measure_chosen"]
    rows = [
        MeasureRow(
            measure=name,
            chosen=chosen[own],
            tonnes_removed=values["measure_tonnes_removed"][own],
            cost=chosen[own] * (cost := values["measure_full_cost"][own]),
            source=values["measure_source"][own],
            potential_tonnes=(tonnes := values["measure_potential"][own]),
            cost_per_tonne=cost / tonnes if tonnes else None,
            cost_of_leaving_out=or_none(values["measure_cost_without"][own]),
            is_needed=bool(values["measure_is_needed"][own]),
            locked={1: "in", -1: "out"}.get(values["measure_locked"][own]),
        )
        for own, name in enumerate(names)
    ]
    alternatives = [
        Alternative(
            cost=cost,
            without=[name for name, best, own in zip(names, chosen, others, strict=True) if best and not own],
            adds=[name for name, best, own in zip(names, chosen, others, strict=True) if own and not best],
        )
        for cost, others in zip(values.get("alternative_cost", ()), values.get("alternative_chosen", ()), strict=True)
    ]
    return MeasurePlan(measures=rows, alternatives=alternatives, gap=values["allocation_gap"])
