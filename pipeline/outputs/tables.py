"""A result's tables: the CSV files beside it, and those that the command and the report show."""

import csv
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from planktide.grids.text import agreeing
from planktide.models.declaration.inputs import resolve
from planktide.models.declaration.traits import Regimes
from planktide.models.solvers.problem import Status
from planktide.outputs.notation import number, words
from planktide.outputs.terms import Quantity
from planktide.result.calibration import LeadScore
from planktide.result.description import BudgetSpending, Missing
from planktide.result.reader import Result, mean_control
from planktide.result.statistics import DateComparison, above_column, column_of
from planktide.result.summary import Floor, MapSummary, Summary, ZoneRow
from planktide.result.variables import (
    INTERVAL,
    PLANNED,
    PLANNED_STATUS,
    RUNS,
    STATUS,
    STEP,
    UNCONTROLLED_STATUS,
    control_name,
    mean_name,
    of_run,
)

MAX_SWEEP_ROWS = 1_000_000  # about what a spreadsheet opens

OVERLAPPING_SHARES = (
    "Fitted values move together, so their shares of the variance overlap, and can add up to more than 100%."
)

TextTable = tuple[list[str], list[list[str]]]  # a header and rows


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    cells = [[_csv_cell(value) for value in row] for row in rows]
    # Excel needs the byte-order mark to read accents, and other readers are better off without it.
    plain = all(cell.isascii() for row in (header, *cells) for cell in row if isinstance(cell, str))
    with path.open("w", newline="", encoding="utf-8" if plain else "utf-8-sig") as file:
        csv.writer(file).writerows([header, *cells])


def _csv_cell(value: object) -> object:
    """NaN is left empty, and an apostrophe keeps a spreadsheet from running a name as a formula."""
    if isinstance(value, str) and (value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))):
        return f"'{value}"
    return None if isinstance(value, float) and math.isnan(value) else value


def write_zones(path: Path, zones: Sequence[ZoneRow]) -> None:
    write_csv(path, list(zones[0]), (row.values() for row in zones))


def write_dates(path: Path, comparisons: Sequence[DateComparison]) -> None:
    """A row for each pair of dates, zone and quantity."""
    header = ["zone", "first_date", "second_date", "cells", "area_km2", "quantity", "first", "second", "median_change"]
    rows = (
        [own["zone"], own["first"], own["second"], own["cells"], own["area_km2"], name, *values.values()]
        for own in comparisons
        for name, values in own["values"].items()
    )
    write_csv(path, header, rows)


def write_trajectories(path: Path, result: Result) -> None:
    """A single cell's states and controls, with a row for each step."""
    times, _ = result.elapsed(result.steps)
    columns = {STEP: result.steps, "time": np.round(times, 12)}
    for state in result.model["states"]:
        for run in (*RUNS, PLANNED) if result.has_plan else RUNS:
            columns[of_run(state, run)] = result.data[of_run(state, run)].values
    if INTERVAL in result.data.dims:
        for control in result.model["controls"]:
            schedule = result.data[control_name(control, result.data.data_vars)].values
            columns[control] = np.append(schedule, np.nan)  # nothing is chosen at the last step
    write_csv(path, list(columns), zip(*(column.tolist() for column in columns.values()), strict=True))


def write_sweep(path: Path, result: Result) -> None:
    """A row for each point of a sweep, with its final states."""
    final = result.data.isel({STEP: -1}, drop=True)
    means = {mean_name(control): mean_control(final, control) for control in result.model["controls"]}
    frame = final.drop_dims(INTERVAL, errors="ignore").assign(means).to_dataframe(result.dims).reset_index()
    for name in {STATUS, UNCONTROLLED_STATUS, PLANNED_STATUS} & set(frame):
        frame[name] = [Status(code).name.lower() for code in frame[name]]
    if classified := sweep_regimes(result, result.data):
        regimes, positions = classified
        frame["regime"] = np.array(list(regimes.meanings))[positions.values.ravel()]
    frame[UNCONTROLLED_STATUS] = frame.pop(UNCONTROLLED_STATUS)  # last, so that the released columns keep their places
    write_csv(path, list(frame), frame.itertuples(index=False))


def sweep_regimes(result: Result, data: xr.Dataset) -> tuple[Regimes, xr.DataArray] | None:
    """The model's regimes, if it has any, and which of them holds at each point of `data`, a part of a sweep."""
    model = result.built_in
    if model is None or model.traits.regimes is None or "forcing" in result.scenario:
        return None
    points = data[STATUS]
    swept = {dim: data[dim].broadcast_like(points).transpose(*points.dims).values for dim in result.dims}
    positions = model.traits.regimes.classify(resolve(model, result.scenario["set"] | swept))
    return model.traits.regimes, points.copy(data=np.broadcast_to(positions, points.shape))


def floor_sentence(state: str, floor: Floor, kind: str) -> str:
    """What a floor costs at the margin, in a result of this `kind`."""
    if not floor["price"]:
        return f"The floor of {state} costs nothing: the best plan stays above it anyway."
    average = "" if kind == "cell" else ", on average over the cells"
    return (
        f"The floor of {state} ({number(floor['level'])}) binds: each unit by which it is raised lowers the "
        f"objective by {number(floor['price'])}{average}."
    )


def plan_sentence(outcome: MapSummary) -> str:
    """What the user's own plan achieves, beside the optimum."""
    plan, best = outcome["plan"], outcome["net_gain"]
    if plan["cost"] is None:
        return "Your plan has no total, because it fails in some cells."
    if plan["net_gain"] is None or best is None:
        return f"Your plan costs {number(plan['cost'])}, against the optimum's {number(outcome['cost'])}."
    share = f", which is {plan['net_gain'] / best:.0%} of the optimum's" if best > 0 and plan["net_gain"] >= 0 else ""
    return (
        f"Your plan gains {number(plan['gain'])} and costs {number(plan['cost'])}. The optimum gains "
        f"{number(outcome['gain'])} and costs {number(outcome['cost'])}. So your net gain is "
        f"{number(plan['net_gain'])}{share}."
    )


def floor_chances(outcome: MapSummary) -> list[str]:
    """How often each floor holds among the members, with the plan as it is."""
    return [
        f"The floor of {state} holds at every step in {share:.0%} of the members."
        + " The plan keeps no margin above it, so set a higher floor for a surer plan."
        * bool(share < 0.9 and outcome["floors"][state]["price"])
        for state, share in outcome["ranges"].get("floors_held", {}).items()
    ]


def ranges_sentence(outcome: MapSummary, summary: Summary) -> str:
    ranges, varied, is_fitted = outcome["ranges"], summary["uncertainty"], "fit" in summary
    if ranges["share_paying"] is None:
        return "The gain has no range, because no cell has a result in every member."
    low, middle, high = (number(gain, 3) for gain in (ranges["gain_p10"], ranges["gain_p50"], ranges["gain_p90"]))
    kind = "draws from the fit" + " and the ranges" * bool(varied["ranges"]) if is_fitted else "sets of assumptions"
    sentence = (
        f"Over {varied['members']:,} {kind}, the optimal plan gains from {low} to {high} (10th to 90th "
        f"percentile), with a median of {middle}. It gains more than it costs in {ranges['share_paying']:.0%} of them."
    )
    sentence += " Those are of the mean over the sweep; sweep.csv has each value's own." * (summary["kind"] == "sweep")
    first = next(iter(ranges["influences"]), None)
    if not (first and first["share"]):
        return f"{sentence} None of the varied inputs changes that."
    sentence += f" {first['name']} matters most: it explains {first['share']:.0%} of the variance of net gain."
    return f"{sentence} {OVERLAPPING_SHARES}" if is_fitted and len(ranges["influences"]) > 1 else sentence


def zone_ranges_table(zones: Sequence[ZoneRow]) -> TextTable:
    header = ["Zone", "Date", "Gain: 10th percentile", "50th", "90th", "Pays in"]
    rows = []
    for zone in zones:
        share = "n/a" if zone["share_paying"] is None else f"{zone['share_paying']:.0%}"
        gains = map(number, (zone["gain_p10"], zone["gain_p50"], zone["gain_p90"]))
        rows.append([zone["zone"], zone["date"], *gains, share])
    return header, rows


def hindcast_table(leads: Sequence[LeadScore], brief: bool = False) -> TextTable:
    """Smoothing times dynamics is the model's error over climatology's."""

    def written(value: float | None, ends: list[float] | None = None) -> str:
        return "n/a" if value is None else f"{value:.2f}" + (f" ({ends[0]:.2f}-{ends[1]:.2f})" if ends else "")

    def columns(score: LeadScore) -> dict[str, str]:
        ends = score["intervals"]
        main = {
            "Lead": str(score["lead"]),
            "Over climatology's": written(score["over_climatology"], ends["over_climatology"]),
            "From smoothing": written(score["smoothing"], ends["smoothing"]),
            "From the dynamics": written(score["over_baseline"], ends["over_baseline"]),
            "Skill": "yes" if score["has_skill"] else "not shown",
            "Inside the band": f"{score['share_inside_band']:.0%}",
        }
        more = {
            "Over the recent level's": written(score["over_recent_level"], ends["over_recent_level"]),
            "Over persistence's": written(score["over_persistence"]),
            "Error": f"{score['error']['model']:.3f}",
            "Correlation": written(score["anomaly_correlation"]["model"]),
            "Cases": f"{score['cases']:,}",
        }
        return main if brief else main | more

    rows = [columns(score) for score in leads]
    return list(rows[0]), [list(row.values()) for row in rows]


def budget_table(budgets: Sequence[BudgetSpending]) -> TextTable:
    header = ["Date", "Budget", "Spent", "Gain", "Gain of a uniform control", "Shadow price"]
    rows = []
    for budget in budgets:
        amounts = (budget["cap"], budget["spent"], budget["gain"], budget["uniform_gain"], budget["shadow_price"])
        rows.append([budget["label"], *map(number, amounts)])
    return header, rows


def zone_table(zones: Sequence[ZoneRow], quantities: Sequence[Quantity], has_failures: bool) -> TextTable:
    """Where the `quantities` are species, it has what candidate sites are compared by."""

    def columns(zone: Mapping[str, Any]) -> dict[str, str]:
        own = {"Zone": zone["zone"], "Date": zone["date"], "Area in km2": number(zone["area_km2"])}
        own["Solved" if has_failures else "Observed"] = f"{zone['share_observed']:.0%}"
        if "share_filled" in zone:
            own["Filled in"] = f"{zone['share_filled']:.0%}"
        for quantity in quantities:
            name = words(quantity.name.removeprefix("total "))
            own[f"{name} without"], own[f"{name} with"] = (number(zone[column_of(quantity.state, run)]) for run in RUNS)
            if (key := above_column(quantity.state or "")) in zone:
                own[f"{name} above threshold"] = "n/a" if zone[key] is None else f"{zone[key]:.0%}"
        own |= {
            "Gain": number(zone["gain"]),
            "Cost": number(zone["cost"]),
            "Gain per cost": number(zone["gain_per_cost"]),
        }
        if quantities[0].state:
            own["Net gain per km2"] = number(zone["net_gain_per_km2"])
        return own

    rows = [columns(zone) for zone in zones]
    header = [label for label in rows[0] if any(row[label] for row in rows)]  # a map may have no date
    return header, [[row[label] for label in header] for row in rows]


def causes_of_missing(missing: Missing) -> list[tuple[int, str]]:
    """How many cells lack data for each cause that applies."""
    causes = [
        (missing.get("no_value", 0), "with no value (land, cloud or fill)"),
        (missing.get("land", 0), "on land"),
        (missing.get("water_without_data", 0), "in waters that have no data at all"),
        (missing.get("out_of_range", 0), "outside the file's valid range"),
        (missing["not_positive"], "at or below zero"),
        (missing["outside_zones"], "outside the zones"),
        *((count, f"with no value for {name}") for name, count in missing["layer_gaps"].items()),
        (
            missing.get("flagged_pixels", 0),
            agreeing(missing.get("flagged_pixels", 0), "[pixel|pixels] removed by quality flags"),
        ),
    ]
    return [(count, cause) for count, cause in causes if count]
