"""What is said of a run's transport and sources: sources.csv, and tables and sentences for people."""

import math
from collections.abc import Sequence
from pathlib import Path

from planktide.outputs.notation import number, unit, words
from planktide.outputs.tables import TextTable, write_csv
from planktide.outputs.terms import SourceControl
from planktide.result.reader import Result
from planktide.result.sea import Balance, SeaDescription
from planktide.result.sources import OF_EACH_LOAD, SourceRow, of_load, ranked
from planktide.result.variables import FIXED_COST, RUNS, mean_name

_PLACE_COLUMNS = ("name", "lon", "lat", "load", "moved_km")
_OUTCOME_COLUMNS = ("cost", "value_per_tonne", "rank", "gain", "tonnes_removed", "sea_lon", "sea_lat")
_RANGE_COLUMNS = ("value_p10", "value_p90", "rank_p10", "rank_p90", "share_first")
_OPTIONAL_COLUMNS = (FIXED_COST, "plan_cost", *_RANGE_COLUMNS, "diffusivity_actual")


def write_sources(path: Path, result: Result) -> None:
    """A row for each map and source, in the order of the user's file. Any warning follows the schedules."""
    rows = [(position, row) for position in result.maps() if (sea := result.sea_at(position)) for row in sea["sources"]]
    controls, steps = result.model["source"]["controls"], range(result.scenario["steps"])
    by_load = (of_load(key, state) for key in OF_EACH_LOAD for state in result.fed if len(result.fed) > 1)
    optional = (key for key in _OPTIONAL_COLUMNS if any(key in row for _, row in rows))
    keys = [*_PLACE_COLUMNS, *map(mean_name, controls), *_OUTCOME_COLUMNS, *by_load, *optional]
    names = result.zones.names if result.zones else None
    header = [*keys, "date", *(["zone"] if names else []), *(f"{name}_{k}" for name in controls for k in steps)]
    last = ["placement_warning"] if any("placement_warning" in row for _, row in rows) else []
    lines = (
        [
            *(row.get(key) for key in keys),
            result.label(position),
            *(["; ".join(names[zone] for zone in row["zones"])] if names else []),
            *(value for name in controls for value in row[name] or [math.nan] * len(steps)),
            *(row[key] for key in last),
        ]
        for position, row in rows
    )
    write_csv(path, [*header, *last], lines)


def listed(sources: list[SourceRow]) -> list[SourceRow]:
    """Those that have a rank, in order, and then any that discharge only under control."""
    return [*ranked(sources), *(row for row in sources if not row["rank"] and row["tonnes_removed"])]


def source_table(sources: Sequence[SourceRow], controls: Sequence[SourceControl], brief: bool = False) -> TextTable:
    columns = {
        "Source": [row["name"] for row in sources],
        "Rank": [str(row["rank"] or "none") for row in sources],
        "Value per tonne": [number(row["value_per_tonne"], 3) for row in sources],
        "Load in t a year": [number(row["load"]) for row in sources],
        **dict(_control_column(sources, control) for control in controls),
        "Gain": [number(row["gain"], 3) for row in sources],
        "Cost": [number(row["cost"], 3) for row in sources],
    }
    if not brief:
        columns["Moved in km"] = [f"{row['moved_km']:.0f}" for row in sources]
        if any(row.get("placement_warning") for row in sources):
            columns["Check its place"] = [row["placement_warning"] for row in sources]
    if all("rank_p10" in row for row in sources):
        columns["Range of rank"] = [
            f"{row['rank_p10']} to {row['rank_p90']}" if row["rank"] else "none" for row in sources
        ]
    return list(columns), [list(row) for row in zip(*columns.values(), strict=True)]


def _control_column(sources: Sequence[SourceRow], control: SourceControl) -> tuple[str, list[str]]:
    means = [row[mean_name(control.name)] for row in sources]
    if control.is_share_removed:
        return "Treated", ["n/a" if mean is None else f"{mean:.0%}" for mean in means]
    return f"Mean {control.label}", [number(mean, 3) for mean in means]


def balance_terms(balances: Sequence[Balance]) -> dict[str, str]:
    """By key, the label of each term. A way in by which nothing comes is left out."""
    labels = {
        "released": "Released",
        "entered": "Entered the box",
        "decayed": "Net loss in the cells",
        "left": "Left the box",
        "stored": "Change in store",
    }
    unused = [key for key in ("released", "entered") if not any(balance.get(key) for balance in balances)]
    return {key: label for key, label in labels.items() if key not in unused}


def balance_table(balances: Sequence[Balance]) -> TextTable:
    labels = balance_terms(balances)
    rows = []
    for balance in balances:
        amounts: list[float] = [balance[key] for key in labels]  # type: ignore[literal-required]
        noise = 1e-7 * max(map(abs, amounts))
        name = f"{words(balance['state'])} {RUNS[balance['run']]}, in {unit(balance['unit'])}"
        rows.append(
            [name, *(number(amount if abs(amount) > noise else 0) for amount in amounts), f"{balance['error']:.0e}"]
        )
    return ["Over the whole run", *labels.values(), "Relative error"], rows


def sources_sentence(sea: SeaDescription) -> str:
    """How many sources enter the sea, and how many are moved or left out."""
    sources = sea["sources"]
    sentence = f"Sources: {len(sources):,} with {number(sum(row['load'] for row in sources))} t a year"
    if moved := [row["moved_km"] for row in sources if row["moved_km"]]:
        sentence += f", of which {len(moved):,} lay on land and are moved to the sea, by up to {max(moved):.0f} km"
    left_out = [f"{part['count']:,} {part['cause']} ({number(part['load'])} t a year)" for part in sea["left_out"]]
    return f"{sentence}. Left out: {'; '.join(left_out)}." if left_out else f"{sentence}."


def ranking_sentences(result: Result, sea: SeaDescription) -> list[str]:
    """Where a tonne is worth most, where the plan gains most, and how firm the ranking is."""
    if not (order := ranked(sea["sources"])):
        return []
    first, largest = order[0], max(order, key=lambda row: row["gain"] or 0)
    tonne = "a tonne of a source's mix of loads" if len(result.fed) > 1 else "a tonne"
    sentences = [f"Removing {tonne} is worth most at {first['name']}: {number(first['value_per_tonne'], 3)}."]
    if (largest["gain"] or 0) > 0 and len(order) > 1:
        loss = f": doing nothing there would lose {number(largest['gain'], 3)}" if "parts" in sea else ""
        sentences.append(f"The best plan gains most at {largest['name']}{loss}.")
    if (agreement := sea.get("rank_agreement")) is not None:
        sentences.append(
            f"{first['name']} ranks first in {first['share_first']:.0%} of the sets of assumptions. Their rankings "
            f"have a median rank correlation of {agreement:.2f} with this one."
        )
    return sentences


def transport_sentences(sea: SeaDescription) -> list[str]:
    """What the method has done to the currents, to the diffusivity and to the steps."""
    if not sea["has_currents"]:
        still = f"The water is still, and mixes with a diffusivity of {number(sea['diffusivity'])} m2/s."
        return [still, *_resolution_sentences(sea)]
    sentences = [
        f"Removing the currents' divergence, and so any upwelling, changed them by {sea['current_change']:.0%}."
    ]
    if share := sea["share_grid_diffusion"]:
        part = f"{share:.0%}" if share >= 0.01 else "under 1%"
        sentences.append(
            f"In {part} of the sea, the grid's own diffusion exceeds the diffusivity of "
            f"{number(sea['diffusivity'])} m2/s; it reaches {number(sea['largest_diffusivity'], 3)}."
        )
    return [*sentences, *_resolution_sentences(sea)]


def _resolution_sentences(sea: SeaDescription) -> list[str]:
    if (change := sea.get("change_on_halving")) is None:
        return []
    raised = f", and not {sea['parts_at_first']}, to follow the fastest process" * (
        sea["parts"] > sea["parts_at_first"]
    )
    answer = "no source's value" if sea["sources"] else "no state"
    return [f"Parts in a step: {sea['parts']:,}{raised}. Halving the steps moved {answer} by over {change:.1%}."]
