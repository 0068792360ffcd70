"""Numbers, units and tables as people read them, for the terminal, the figures and the report."""

import math
import re
from collections.abc import Sequence
from typing import Any

from planktide.models.plankton import STATES

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_MOST_LINES = 6


def number(value: float | None, digits: int = 4) -> str:
    if value is None or math.isnan(value):
        return "n/a"
    for size, word in ((1e15, ""), (1e12, "trillion"), (1e9, "billion"), (1e6, "million")):
        if abs(value) >= size:
            return f"{value / size:.{digits}g} {word}" if word else f"{value:.{digits}g}"
    return f"{value:,.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value:.{digits}g}"


def change(before: float | None, after: float | None) -> str:
    if before is None or after is None or before <= 0:
        return "n/a"
    return f"{after / before - 1:+.1%}" if after < 11 * before else f"{number(after / before, 3)} times"


def unit(text: str) -> str:
    """With its powers raised; empty for a pure number."""
    return "" if text == "1" else re.sub(r"(?<=[a-z])-?\d", lambda power: power[0].translate(_SUPERSCRIPTS), text)


def biomass_unit(text: str, states: Sequence[str]) -> str:
    """CF units cannot say "of carbon", but a reader needs it."""
    return text.replace("mg ", "mg C ") if set(states) == set(STATES) else text


def words(name: str) -> str:
    return name.replace("_", " ").capitalize()


def printable(text: str) -> str:
    """So that a name from a file cannot steer the terminal."""
    return "".join(character if character.isprintable() else " " for character in text)


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    cells = [[printable(str(cell)) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in cells
    )


def budget_table(budgets: Sequence[dict[str, Any]]) -> tuple[list[str], list[list[str]]]:
    header = ["Date", "Budget", "Spent", "Gain", "Gain of a uniform control", "Shadow price"]
    amounts = ("cap", "spent", "gain", "uniform_gain", "shadow_price")
    return header, [[budget["label"], *(number(budget[key]) for key in amounts)] for budget in budgets]


def zone_table(zones: Sequence[dict[str, Any]]) -> tuple[list[str], list[list[str]]]:
    header = [
        "Zone",
        "Date",
        "Area in km2",
        "Observed",
        "Biomass without",
        "Biomass with",
        "Gain",
        "Cost",
        "Gain per cost",
    ]
    amounts = ("biomass_uncontrolled", "biomass_controlled", "gain", "cost", "gain_per_cost")
    return header, [
        [
            z["zone"],
            z["date"],
            number(z["area_km2"]),
            f"{z['share_observed']:.0%}",
            *(number(z[key]) for key in amounts),
        ]
        for z in zones
    ]


def closing_lines(summary: dict[str, Any]) -> list[str]:
    """What the command says at the end of a run."""
    cells, outside = summary["cells"], summary["why_missing"]["outside_zones"]
    lines = [
        f"Cells: {cells['solved']:,} solved, {cells['missing']:,} missing"
        + f" ({outside:,} of them outside the zones)" * bool(outside)
        + f", {cells['failed']:,} failed.",
        *summary["failures"],
    ]
    lines += ["The input is synthetic, not an observation."] * summary["synthetic"]
    if "starts_disagree" in cells:
        lines.append(f"The starts disagree in {cells['starts_disagree']:,} of the solved cells; the best is kept.")
    kind = {"grid": "Area-weighted biomass", "sweep": "Mean biomass over the sweep", "cell": "Total biomass"}[
        summary["kind"]
    ]
    outcomes = [outcome for outcome in summary["results"] if outcome["solved"]]
    for outcome in _ends(outcomes):
        without, controlled = outcome["biomass_uncontrolled"], outcome["biomass_controlled"]
        units = "" if summary["biomass_unit"] == "1" else f" {biomass_unit(summary['biomass_unit'], outcome['states'])}"
        lines.append(
            f"{_prefix(outcome)}{kind} {summary['horizon']}: {number(without)}{units} without control, "
            f"{number(controlled)} with ({change(without, controlled)})."
        )
        if summary["kind"] == "cell":
            lines.append(
                f"Objective: {outcome['objective_uncontrolled']:.8g} without control, "
                f"{outcome['objective_controlled']:.8g} with."
            )
    if len(outcomes) > _MOST_LINES:
        lines.append(f"summary.json has all {len(summary['results']):,} maps.")
    for b in _ends(summary["budget"]):
        lines.append(
            f"{_prefix(b)}Budget {number(b['cap'])}: spent {number(b['spent'])}, shadow price "
            f"{number(b['shadow_price'])}, "
            f"gain {number(b['gain'])} ({change(b['uniform_gain'], b['gain'])} over one uniform control)."
        )
    if summary["zones"]:
        header, rows = zone_table(summary["zones"])
        lines += [table(header, rows[:20]), *[f"zones.csv has all {len(rows):,} rows."] * (len(rows) > 20)]
    return lines


def _ends(items: list[Any]) -> list[Any]:
    return items if len(items) <= _MOST_LINES else [items[0], items[-1]]


def _prefix(item: dict[str, Any]) -> str:
    return f"{item['label']}: " if item["label"] else ""
