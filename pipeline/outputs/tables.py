"""Tables and sentences that the command and the report share: of floors, plans, ensembles, budgets and zones."""

from collections.abc import Mapping, Sequence
from typing import Any

from planktide.grids.text import agreeing
from planktide.outputs.notation import TextTable, number, optional, words
from planktide.outputs.terms import Quantity
from planktide.result.calibration import LeadScore
from planktide.result.description import BudgetSpending, Missing
from planktide.result.statistics import above_column, column_of
from planktide.result.summary import Floor, MapSummary, Summary, ZoneRow
from planktide.result.variables import CONTROLLED, UNCONTROLLED

OVERLAPPING_SHARES = (
    "Fitted values move together, so their shares of the variance overlap, and can add up to more than 100%."
)

_LIKELY = 0.9  # below this chance of keeping a floor that binds, a margin is advised


def floor_sentence(state: str, floor: Floor, kind: str) -> str:
    """What a floor costs at the margin, in a result of this `kind`."""
    if not floor["price"]:
        return f"The minimum population of {state} (its floor) costs nothing: the best plan stays above it anyway."
    average = "" if kind == "cell" else ", on average over the cells"
    return (
        f"The minimum population of {state} (its floor, {number(floor['level'])}) binds: each unit by which it is "
        f"raised lowers the objective by {number(floor['price'])}{average}."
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
    """The quasi-extinction risk of the plan as it is: the share of the ensemble that falls below a floor."""
    sentences = []
    for state, held in outcome["ranges"].get("floors_held", {}).items():
        sentence = (
            f"The minimum population of {state} holds at every step in {held:.0%} of the draws, so the risk of "
            f"quasi-extinction is {1 - held:.0%}."
        )
        if held < _LIKELY and outcome["floors"][state]["price"]:
            sentence += " The plan keeps no margin above it, so set a higher floor for a surer plan."
        sentences.append(sentence)
    return sentences


def ranges_sentence(outcome: MapSummary, summary: Summary) -> str:
    """The range of the gain over the ensemble, and the input that explains most of it."""
    ranges, varied, is_fitted = outcome["ranges"], summary["uncertainty"], "fit" in summary
    if ranges["share_paying"] is None:
        return "The gain has no range, because no cell has a result in every member of the ensemble."
    low, middle, high = (number(gain, 3) for gain in (ranges["gain_p10"], ranges["gain_p50"], ranges["gain_p90"]))
    draws = "parameter draws"
    if is_fitted:
        draws += " from the fit and the ranges" if varied["ranges"] else " from the fit"
    sentence = (
        f"Over an ensemble of {varied['members']:,} {draws}, the optimal plan gains from {low} to {high} (10th to 90th "
        f"percentile), with a median of {middle}. It gains more than it costs in {ranges['share_paying']:.0%} of them."
    )
    if summary["kind"] == "sweep":
        sentence += " Those are of the mean over the sweep; sweep.csv has each value's own."
    first = next(iter(ranges["influences"]), None)
    if not (first and first["share"]):
        return f"{sentence} None of the varied inputs changes that."
    sentence += f" {first['name']} matters most: it explains {first['share']:.0%} of the variance of net gain."
    return f"{sentence} {OVERLAPPING_SHARES}" if is_fitted and len(ranges["influences"]) > 1 else sentence


def zone_ranges_table(zones: Sequence[ZoneRow]) -> TextTable:
    """Each zone's gain over the ensemble."""
    return TextTable.of(
        {
            "Zone": zone["zone"],
            "Date": zone["date"],
            "Gain: 10th percentile": number(zone["gain_p10"]),
            "50th": number(zone["gain_p50"]),
            "90th": number(zone["gain_p90"]),
            "Pays in": optional(zone["share_paying"], ".0%"),
        }
        for zone in zones
    )


def hindcast_table(leads: Sequence[LeadScore], brief: bool = False) -> TextTable:
    """Ratios of RMSEs, by lead. Those from smoothing and from the dynamics multiply to the ratio to climatology."""

    def ratio(value: float | None, ends: list[float] | None) -> str:
        return f"{value:.2f} ({ends[0]:.2f}-{ends[1]:.2f})" if value is not None and ends else optional(value, ".2f")

    def row(score: LeadScore) -> dict[str, str]:
        ends = score["intervals"]
        main = {
            "Lead": str(score["lead"]),
            "Ratio to climatology": ratio(score["over_climatology"], ends["over_climatology"]),
            "From smoothing": ratio(score["smoothing"], ends["smoothing"]),
            "From the dynamics": ratio(score["over_baseline"], ends["over_baseline"]),
            "Skill": "yes" if score["has_skill"] else "not shown",
            "Inside the band": f"{score['share_inside_band']:.0%}",
        }
        more = {
            "Ratio to the recent level": ratio(score["over_recent_level"], ends["over_recent_level"]),
            "Ratio to persistence": optional(score["over_persistence"], ".2f"),
            "RMSE": f"{score['error']['model']:.3f}",
            "Correlation": optional(score["anomaly_correlation"]["model"], ".2f"),
            "Cases": f"{score['cases']:,}",
        }
        return main if brief else main | more

    return TextTable.of(map(row, leads))


def budget_table(budgets: Sequence[BudgetSpending]) -> TextTable:
    """How the budget is spent, and what it gains, on each map."""
    return TextTable.of(
        {
            "Date": budget["label"],
            "Budget": number(budget["cap"]),
            "Spent": number(budget["spent"]),
            "Gain": number(budget["gain"]),
            "Gain of a uniform control": number(budget["uniform_gain"]),
            "Shadow price": number(budget["shadow_price"]),
        }
        for budget in budgets
    )


def zone_table(zones: Sequence[ZoneRow], quantities: Sequence[Quantity], has_failures: bool) -> TextTable:
    """Where the `quantities` are species, it has what candidate sites are compared by."""
    has_dates = any(zone["date"] for zone in zones)

    def row(zone: Mapping[str, Any]) -> dict[str, str]:
        cells = {"Zone": zone["zone"]}
        if has_dates:
            cells["Date"] = zone["date"]
        cells["Area in km2"] = number(zone["area_km2"])
        cells["Solved" if has_failures else "Observed"] = f"{zone['share_observed']:.0%}"
        if "share_filled" in zone:
            cells["Filled in"] = f"{zone['share_filled']:.0%}"
        for quantity in quantities:
            name = words(quantity.name.removeprefix("total "))
            cells[f"{name} without"] = number(zone[column_of(quantity.state, UNCONTROLLED)])
            cells[f"{name} with"] = number(zone[column_of(quantity.state, CONTROLLED)])
            if (key := above_column(quantity.state or "")) in zone:
                cells[f"{name} above threshold"] = optional(zone[key], ".0%")
        cells["Gain"], cells["Cost"] = number(zone["gain"]), number(zone["cost"])
        cells["Gain per cost"] = number(zone["gain_per_cost"])
        if quantities[0].state:
            cells["Net gain per km2"] = number(zone["net_gain_per_km2"])
        return cells

    return TextTable.of(map(row, zones))


def causes_of_missing(missing: Missing) -> list[tuple[int, str]]:
    """How many cells lack data for each cause that applies."""
    flagged = missing.get("flagged_pixels", 0)
    causes = [
        (missing.get("no_value", 0), "with no value (land, cloud or fill)"),
        (missing.get("land", 0), "on land"),
        (missing.get("water_without_data", 0), "in waters that have no data at all"),
        (missing.get("out_of_range", 0), "outside the file's valid range"),
        (missing["not_positive"], "at or below zero"),
        (missing["outside_zones"], "outside the zones"),
        *((count, f"with no value for {name}") for name, count in missing["layer_gaps"].items()),
        (flagged, agreeing(flagged, "[pixel|pixels] removed by quality flags")),
    ]
    return [(count, cause) for count, cause in causes if count]
