"""A result in numbers: what `summary.json` holds, and what the command and the report say.

A number that has no value is NaN while a summary is built, and None in the finished one, as in JSON.
"""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any, NotRequired, TypedDict, cast

import numpy as np

from planktide.grids.text import agreeing
from planktide.models.solvers.problem import Status
from planktide.result import variables
from planktide.result.calibration import CHECKSUMS, CalibrationUse
from planktide.result.decision import Decision, is_answered, zone_rows
from planktide.result.description import BudgetSpending, Missing
from planktide.result.fit import FitUse
from planktide.result.reader import Map, Result
from planktide.result.sea import SeaDescription
from planktide.result.sources import SourceRow
from planktide.result.statistics import (
    CellStatistics,
    DateComparison,
    MapStatistics,
    above_column,
    cell_statistics,
    column_of,
)
from planktide.result.tables.columns import MEMBER, table_in, varied_ranges
from planktide.result.tables.ensemble import Influence, influences_in
from planktide.result.tables.risk import RISK, Risk, risk_of
from planktide.result.totals import Health, Sums, Totals
from planktide.result.variables import (
    CONTROLLED,
    ENSEMBLE_VARIABLES,
    OBJECTIVE,
    PLANNED,
    RUNS,
    UNCONTROLLED,
    control_name,
    of_run,
)

SUMMARY_VERSION = 1

Number = float | None
Seconds = dict[str, float | dict[str, float]]  # spent on each stage of a run
ZoneRow = dict[str, Any]  # the columns of zones.csv, which depend on the model's states


class CellCounts(TypedDict):
    total: int
    solved: int
    missing: int
    failed: int
    not_converged: int
    infeasible: int
    rescued: int  # of the solved cells, those that have no result without control
    starts_disagree: NotRequired[int]
    plan_failed: NotRequired[int]  # of the solved cells, those in which the user's own plan has no result


class Economics(TypedDict):
    """Sums over km2 on a grid, and means over the cells otherwise.

    The cost is that of all solved cells. The rest compare the two runs, so they leave out the cells that are rescued.
    """

    gain: Number
    cost: Number
    net_gain: Number
    gain_per_cost: Number
    rescued_km2: NotRequired[float]  # these two only if the run has such cells; with no grid, the area is their count
    rescued_cost: NotRequired[float]


class Floor(TypedDict):
    """Area-weighted means."""

    level: Number
    price: Number  # the objective that is lost for each unit by which the floor is raised


class PlanSummary(TypedDict):
    """What a user's own plan achieves in the cells that the optimum's gain covers, or None if it fails in any."""

    biomass: Number
    objective: Number
    gain: Number
    cost: Number
    net_gain: Number


class Ranges(TypedDict):
    """Among the members' totals. They are None where no cell has a result in all the members."""

    gain_p10: Number
    gain_p50: Number
    gain_p90: Number
    share_paying: Number  # of the members in which the gain exceeds the cost
    influences: list[Influence]
    cost_p10: NotRequired[Number]  # beyond that of doing nothing. Formats 1 and 2 do not hold it
    cost_p90: NotRequired[Number]
    floors_held: NotRequired[dict[str, float]]  # in a run from a fit, the chance of keeping each floor


class Varied(TypedDict):
    members: int
    ranges: dict[str, tuple[float, float]]
    left_out: int  # cells in which some member has no result


class MapSummary(Economics, MapStatistics):
    """One map's area-weighted means. Populations are those of the last step."""

    label: str
    solved: int
    area_km2: NotRequired[float]
    biomass_initial: Number
    biomass_uncontrolled: Number
    biomass_controlled: Number
    states: dict[str, dict[str, Number]]
    mean_controls: dict[str, Number]
    floors: dict[str, Floor]
    objective_uncontrolled: Number
    objective_controlled: Number
    share_filled: NotRequired[Number]  # of the area, where the run starts from a calibration's baseline
    plan: NotRequired[PlanSummary]
    ranges: NotRequired[Ranges]


class Summary(TypedDict):
    format_version: int
    planktide_version: str
    kind: str
    synthetic: bool
    model: str
    steps: int
    horizon: str
    biomass_unit: str
    biomass_unit_label: str
    cells: CellCounts
    why_missing: Missing
    failures: list[str]
    largest_residual: float
    most_iterations: int
    results: list[MapSummary]
    budget: list[BudgetSpending]
    zones: list[ZoneRow]
    inputs: dict[str, str]
    notes: list[str]
    warnings: list[str]
    fit: NotRequired[FitUse]
    calibration: NotRequired[CalibrationUse]
    uncertainty: NotRequired[Varied]
    transport: NotRequired[list[SeaDescription]]  # of each map, with its sources
    decision: NotRequired[Decision]  # of a load allocation, whose `zones` have the columns of its zones.csv
    risk: NotRequired[Risk]  # of a single cell that has a fit or process noise
    dates: NotRequired[list[DateComparison]]  # in a result with several
    seconds: NotRequired[Seconds]
    files: NotRequired[list[str]]


def summarise(result: Result, totals: Totals, times: Sequence[int] | None = None) -> Summary:
    """Only the `times` are compared with each other, if they are given."""
    cells = _count_cells(result, totals)
    steps = result.scenario["steps"]
    statistics = CellStatistics({}, {}, [])
    if result.grid and not result.decision:
        statistics = cell_statistics(result, result.grid, totals, times)
    budgets = zip(result.maps(), result.run["budget"], strict=False)
    summary: Summary = {
        "format_version": SUMMARY_VERSION,
        "planktide_version": result.data.attrs["planktide_version"],
        "kind": result.kind,
        "synthetic": result.run["synthetic"],
        "model": result.data.attrs["model"],
        "steps": steps,
        "horizon": result.when(steps),
        "biomass_unit": result.unit(result.biomass_states[0]),
        "biomass_unit_label": result.unit_label(result.biomass_states[0]),
        "cells": cells,
        "why_missing": result.run["missing"],
        "failures": _explain_failures(result, cells, totals.health),
        "largest_residual": totals.health.largest_residual,
        "most_iterations": totals.health.most_iterations,
        "results": [
            _outcome(result, totals, position, statistics.of_maps.get(position, {})) for position in result.maps()
        ],
        "budget": [{"label": result.label(position), **spending} for position, spending in budgets],
        "zones": _zone_rows(result, totals, statistics),
        "inputs": json.loads(result.data.attrs.get(CHECKSUMS, "{}")),
        "notes": result.run["notes"],
        "warnings": result.run["warnings"] + _explain_rescues(result, cells, totals.health),
    }
    if statistics.comparisons:
        summary["dates"] = statistics.comparisons
    if "fit" in result.run:
        summary["fit"] = result.run["fit"]
    if "calibration" in result.run:
        summary["calibration"] = result.run["calibration"]
    if "transport" in result.run:
        summary["transport"] = result.seas
    if decision := result.decision:
        summary["decision"], summary["zones"] = decision, zone_rows(decision)
    if risk := table_in(result.whole, RISK):
        summary["risk"] = risk_of(risk)
    if varied := result.ensemble:
        left_out = int(varied["ensemble_cells_left_out"].values)
        summary["uncertainty"] = Varied(members=varied[MEMBER].size, ranges=varied_ranges(varied), left_out=left_out)
    if (failed := cells.get("plan_failed")) and not risk:
        summary["warnings"].append(
            f"Your plan takes a population below zero or below its floor in {failed:,} of the {cells['solved']:,} "
            f"solved cells, so it has no totals where those count. {variables.PLANNED_STATUS} marks them."
        )
    return cast(Summary, _as_json_values(summary))


def falls_short(summary: Summary) -> bool:
    """Whether a plan misses a target or a reliability."""
    misses_a_target = "decision" in summary and not is_answered(summary["decision"])
    return misses_a_target or ("risk" in summary and not summary["risk"]["met"])


def shown_maps(result: Result, summary: Summary, times: Sequence[int] | None = None) -> list[Map]:
    """The maps that figures show: the first and the last that have solved cells, among the `times` if given."""
    outcomes = dict(zip(result.maps(), summary["results"], strict=True))
    allowed = [position for position in outcomes if times is None or position[-1] in times]
    candidates = [position for position in allowed if outcomes[position]["solved"]] or allowed
    return list(dict.fromkeys([candidates[0], candidates[-1]]))


def _count_cells(result: Result, totals: Totals) -> CellCounts:
    counts = totals.counts.reshape(-1, len(Status)).sum(axis=0)
    cells: CellCounts = {
        "total": counts.sum(),
        "solved": counts[Status.CONVERGED],
        "missing": counts[Status.NO_DATA],
        "failed": counts[Status.NOT_CONVERGED] + counts[Status.INFEASIBLE],
        "not_converged": counts[Status.NOT_CONVERGED],
        "infeasible": counts[Status.INFEASIBLE],
        "rescued": int(totals.rescued_counts.sum()),
    }
    if variables.STARTS_DISAGREE in result.data:
        cells["starts_disagree"] = totals.health.starts_disagree
    if result.has_plan:
        cells["plan_failed"] = totals.health.plan_failed
    return cells


def _economics(compared: Sums, rescued: Sums, per_area: bool, list_rescued: bool) -> Economics:
    economics: Economics = {"gain": None, "cost": None, "net_gain": None, "gain_per_cost": None}
    costs = [float(sums.of[variables.COST]) if sums.area else 0.0 for sums in (compared, rescued)]
    if area := float(compared.area + rescued.area):
        economics["cost"] = sum(costs) / area if per_area else sum(costs)
    if compared.area:
        names = variables.gain_variables(compared.of)
        amounts = {name: float(compared.mean(name) if per_area else compared.of[name]) for name in names}
        gain, cost = variables.gain(amounts), amounts[variables.COST]
        economics["gain"] = gain
        economics["net_gain"] = variables.net_gain(amounts)
        economics["gain_per_cost"] = gain / cost if cost else None
    if list_rescued:
        economics["rescued_km2"] = float(rescued.area)
        economics["rescued_cost"] = costs[1] / area if per_area and area else costs[1]
    return economics


def _outcome(result: Result, totals: Totals, position: Map, statistics: MapStatistics) -> MapSummary:
    sums = totals.shown(position)
    compared, rescued = totals.cells.at(position), totals.rescued.at(position)

    def biomass(run: str, step: int) -> float:
        return sum(sums.mean(of_run(state, run))[step] for state in result.biomass_states)

    outcome: MapSummary = {
        "label": result.label(position),
        "solved": totals.counts[position][Status.CONVERGED],
        "biomass_initial": biomass(CONTROLLED, 0),
        "biomass_uncontrolled": biomass(UNCONTROLLED, -1),
        "biomass_controlled": biomass(CONTROLLED, -1),
        "states": {state: {run: sums.mean(of_run(state, run))[-1] for run in RUNS} for state in result.model["states"]},
        "mean_controls": {
            name: float(np.mean(sums.mean(control_name(name, sums.of)))) for name in result.model["controls"]
        },
        "objective_uncontrolled": float(sums.mean(of_run(OBJECTIVE, UNCONTROLLED))),
        "objective_controlled": float(sums.mean(of_run(OBJECTIVE, CONTROLLED))),
        "floors": {
            state: {
                "level": float(sums.mean(variables.floor_level_name(state))),
                "price": float(sums.mean(variables.floor_price_name(state))),
            }
            for state in result.floors
        },
        **_economics(
            compared, rescued, per_area=result.kind in ("cell", "sweep"), list_rescued=bool(totals.rescued.of)
        ),
        **statistics,
    }
    if result.grid:
        outcome["area_km2"] = float(compared.area + rescued.area)
    if result.has_filled_starts and result.grid:
        outcome["share_filled"] = float(_filled_area(compared, rescued) / (outcome["area_km2"] or np.nan))
    if result.has_plan:
        last = sum(sums.mean(of_run(state, PLANNED))[-1] for state in result.biomass_states)
        plan = _plan_economics(sums, per_area=result.kind in ("cell", "sweep"))
        objective = float(sums.mean(of_run(OBJECTIVE, PLANNED)))
        outcome["plan"] = PlanSummary(
            biomass=last, objective=objective, gain=plan["gain"], cost=plan["cost"], net_gain=plan["net_gain"]
        )
    if result.ensemble:
        outcome["ranges"] = _ranges(result.ensemble_at(position))
    return outcome


def _filled_area(*groups: Sums) -> float:
    return sum(float(sums.of[variables.FILLED]) for sums in groups if sums.area)


def _plan_economics(sums: Sums, per_area: bool) -> Economics:
    planned = {of_run(OBJECTIVE, CONTROLLED): of_run(OBJECTIVE, PLANNED), variables.COST: variables.PLANNED_COST}
    in_their_place = {name: sums.of[planned.get(name, name)] for name in variables.gain_variables(sums.of)}
    return _economics(Sums(sums.area, in_their_place), Sums(np.zeros(())), per_area, list_rescued=False)


def _ranges(one_map: Mapping[str, np.ndarray]) -> Ranges:
    low, median, high, paying = (float(one_map[f"ensemble_{key}"]) for key in ENSEMBLE_VARIABLES)
    ranges = Ranges(
        gain_p10=low, gain_p50=median, gain_p90=high, share_paying=paying, influences=influences_in(one_map)
    )
    costs = one_map.get("member_gain", np.nan) - one_map["member_net_gain"]
    if len(known := costs[~np.isnan(costs)]):
        ranges["cost_p10"], ranges["cost_p90"] = np.percentile(known, [10, 90])
    if "floor_name" in one_map:
        floors, held = (one_map[key].tolist() for key in ("floor_name", "floor_share_held"))
        ranges["floors_held"] = dict(zip(floors, held, strict=True))
    return ranges


def _zone_rows(result: Result, totals: Totals, statistics: CellStatistics) -> list[ZoneRow]:
    """A row for each map and each zone that lies on the grid, or that was asked for by name."""
    if not (result.zones and result.grid) or result.decision:
        return []
    from planktide.grids.space.zones import polygons_within

    listed = [
        zone
        for zone, shape in enumerate(result.zone_shapes)
        if "zone" in result.scenario or not polygons_within(shape, result.grid).is_empty
    ]
    names, areas, rows = result.zones.names, result.zones.areas(), []
    nothing = np.full((len(areas), len(result.with_thresholds)), np.nan)
    for position in result.maps():
        label, ensemble = result.label(position), result.ensemble_at(position)
        above = statistics.above_in_zones.get(position, nothing)
        for zone in listed:
            row: ZoneRow = {"zone": names[zone], "date": label, "area_km2": areas[zone]}
            row |= _zone_outcome(result, totals, position, zone, areas[zone], ensemble)
            row |= zip(map(above_column, result.with_thresholds), above[zone].tolist(), strict=True)
            rows.append(row)
    return rows


def _zone_outcome(
    result: Result, totals: Totals, position: Map, zone: int, area: float, ensemble: Mapping[str, np.ndarray]
) -> ZoneRow:
    compared = totals.zones.at((*position, zone))
    rescued = totals.rescued_zones.at((*position, zone))
    if (sea := result.sea_at(position)) and sea["sources"] and compared.area:
        compared = _with_whole_costs(compared, [row for row in sea["sources"] if zone in row["zones"]])
    sums = compared if compared.area else rescued
    without, controlled = (_zone_mean(sums, result.biomass_states, run) for run in RUNS)
    row: ZoneRow = {
        "share_observed": min((compared.area + rescued.area) / area, 1),
        "biomass_uncontrolled": without,
        "biomass_controlled": controlled,
        "biomass_gain": controlled - without,
        **_economics(compared, rescued, per_area=False, list_rescued=bool(totals.rescued.of)),
    }
    if result.has_filled_starts:
        row["share_filled"] = min(_filled_area(compared, rescued) / area, 1)
        row["share_observed"] = max(row["share_observed"] - row["share_filled"], 0)
    if result.has_plan:
        plan = _plan_economics(sums, per_area=False)
        row["plan_gain"], row["plan_cost"] = plan["gain"], plan["cost"]
    if ensemble:
        row |= {key: ensemble[f"zone_{key}"][zone] for key in ENSEMBLE_VARIABLES}
    by_state = {
        column_of(state, run): _zone_mean(sums, [state], run) for state in result.model["states"] for run in RUNS
    }
    per_km2 = None if row["net_gain"] is None else row["net_gain"] / float(compared.area)
    return row | {"net_gain_per_km2": per_km2} | by_state


def _with_whole_costs(sums: Sums, sources: list[SourceRow]) -> Sums:
    """A zone's sums with all the cost of its own sources. Their cells are coastal, so it covers only part of each."""
    amounts = dict(sums.of)
    for name, run, key in (
        (variables.COST, CONTROLLED, "cost"),
        (variables.FIXED_COST, UNCONTROLLED, variables.FIXED_COST),
        (variables.PLANNED_COST, PLANNED, "plan_cost"),
    ):
        if name in amounts:
            by_area = amounts.get(variables.at_sources_name(name), amounts[name])
            whole = sum(row.get(key) or 0 for row in sources)
            amounts[of_run(OBJECTIVE, run)] = amounts[of_run(OBJECTIVE, run)] + by_area - whole
            amounts[name] = amounts[name] - by_area + whole
    return Sums(sums.area, amounts)


def _zone_mean(sums: Sums, states: Sequence[str], run: str) -> float:
    if not sums.area:
        return math.nan
    return float(sum(sums.of[of_run(state, run)] for state in states) / sums.area)


def _explain_failures(result: Result, cells: CellCounts, health: Health) -> list[str]:
    explanations = []
    if cells["infeasible"]:
        cause, advice = "the objective is not finite", "Look for a division by zero or the logarithm of zero."
        if first := health.first_infeasible:
            state = result.state_at(first.state)
            cause = f"{state} went negative or not finite at step {first.step}"
            advice = "Widen the controls' bounds or, if the rates are too large for one step, lower them or use an ODE."
            if state in result.floors:
                cause = f"{state} cannot be kept at its floor at step {first.step}"
                advice = "Lower the floor, or widen the controls' bounds."
        if cells["infeasible"] > 1:
            cause += ", at the earliest"
        explanations.append(f"{cells['infeasible']:,} infeasible: {cause}, under the best controls found. {advice}")
    if cells["not_converged"]:
        explanations.append(
            f"{cells['not_converged']:,} not converged: no optimum passed the solver's test, or an ODE is too fast for "
            "its sub-steps. Try --starts 8 or a shorter dt."
        )
    return explanations


def _explain_rescues(result: Result, cells: CellCounts, health: Health) -> list[str]:
    if not cells["rescued"]:
        return []
    cause = "the objective is not finite, or an ODE is too fast for its sub-steps"
    if first := health.first_without_control:
        cause = f"{result.state_at(first.state)} falls below zero or is not finite at step {first.step}"
    if cells["total"] == 1:
        return [f"Without control, {cause}. The result with control is shown, but there is no gain to measure."]
    return [
        agreeing(
            cells["rescued"],
            f"{cells['rescued']:,} [cell has|cells have] a result only with control: without it, {cause}, at the "
            "earliest. [Its|Their] cost is counted, but [it is|they are] left out of gains and of means that "
            "compare the two runs.",
        )
    ]


def _as_json_values(value: object) -> object:
    """With Python's own numbers in place of NumPy's, and None in place of NaN."""
    if isinstance(value, dict):
        return {key: _as_json_values(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json_values(item) for item in value]
    if isinstance(value, np.generic | np.ndarray):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value
