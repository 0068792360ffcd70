"""What is said of a run's transport and sources, in tables and sentences."""

from collections.abc import Mapping, Sequence
from typing import Any

from planktide.outputs.notation import TextTable, number, optional, unit, words
from planktide.outputs.terms import SourceControl
from planktide.result.reader import Result
from planktide.result.sea import Balance, SeaDescription
from planktide.result.sources import SourceRow, amounts_of, ranked
from planktide.result.variables import RUNS, mean_name

_BALANCE_TERMS = {
    "released": "Released",
    "entered": "Entered the box",
    "decayed": "Net loss in the cells",
    "left": "Left the box",
    "stored": "Change in store",
}


def listed(sources: list[SourceRow]) -> list[SourceRow]:
    """Those that have a rank, in order, and then any that discharge only under control."""
    return [*ranked(sources), *(row for row in sources if not row["rank"] and row["tonnes_removed"])]


def _loads_of(sources: Sequence[SourceRow], fed: Sequence[str]) -> dict[str, float]:
    """Their sum for each substance, by words such as " of nitrogen". A lone substance needs none."""
    return {f" of {state}" if fed[1:] else "": load for state, load in amounts_of(sources, "load", fed).items()}


def source_table(
    sources: Sequence[SourceRow], fed: Sequence[str], controls: Sequence[SourceControl], brief: bool = False
) -> TextTable:
    """What a tonne is worth at each source, and what the plan does there."""
    has_warnings = any(source.get("placement_warning") for source in sources)

    def row(source: SourceRow) -> dict[str, str]:
        cells = {
            "Source": source["name"],
            "Rank": str(source["rank"] or "none"),
            "Value per tonne": number(source["value_per_tonne"], 3),
        }
        cells |= {f"Load{of_which} in t a year": number(load) for of_which, load in _loads_of([source], fed).items()}
        for control in controls:
            mean = source[mean_name(control.name)]
            if control.is_share_removed:
                cells["Treated"] = optional(mean, ".0%")
            else:
                cells[f"Mean {control.label}"] = number(mean, 3)
        cells["Gain"] = number(source["gain"], 3)
        cells["Cost"] = number(source["cost"], 3)
        if not brief:
            cells["Moved in km"] = f"{source['moved_km']:.0f}"
            if has_warnings:
                cells["Check its place"] = source["placement_warning"]
        if "rank_p10" in source:
            cells["Range of rank"] = f"{source['rank_p10']} to {source['rank_p90']}" if source["rank"] else "none"
        return cells

    return TextTable.of(map(row, sources))


def balance_terms(balances: Sequence[Mapping[str, Any]]) -> list[dict[str, float]]:
    """The amounts in each `Balance`, by label. A way in by which nothing comes in any of them is left out."""
    unused = [key for key in ("released", "entered") if not any(balance[key] for balance in balances)]
    labels = {key: label for key, label in _BALANCE_TERMS.items() if key not in unused}
    return [{label: balance[key] for key, label in labels.items()} for balance in balances]


def balance_table(balances: Sequence[Balance]) -> TextTable:
    """The mass balance of each drifting state, in each run."""
    rows = []
    for balance, amounts in zip(balances, balance_terms(balances), strict=True):
        noise = 1e-7 * max(map(abs, amounts.values()))
        name = f"{words(balance['state'])} {RUNS[balance['run']]}, in {unit(balance['unit'])}"
        cells = {label: number(amount if abs(amount) > noise else 0) for label, amount in amounts.items()}
        rows.append({"Over the whole run": name, **cells, "Relative error": f"{balance['error']:.0e}"})
    return TextTable.of(rows)


def sources_sentence(sea: SeaDescription, fed: Sequence[str]) -> str:
    """How many sources enter the sea, and how many are moved or left out."""
    sources = sea["sources"]
    loads = _loads_of(sources, fed)
    amounts = " and ".join(f"{number(load)} t{of_which}" for of_which, load in loads.items())
    sentence = f"Sources: {len(sources):,} with {amounts} a year"
    if moved := [row["moved_km"] for row in sources if row["moved_km"]]:
        sentence += f", of which {len(moved):,} lay on land and are moved to the sea, by up to {max(moved):.0f} km"
    left_out = [
        f"{part['count']:,} {part['cause']}" + (f" ({number(part['load'])} t a year)" if len(loads) == 1 else "")
        for part in sea["left_out"]
    ]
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
            f"{first['name']} ranks first in {first['share_first']:.0%} of the parameter draws. Their rankings "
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
    parts = f"{sea['parts']:,}"
    if sea["parts"] > sea["parts_at_first"]:
        parts += f", and not {sea['parts_at_first']}, to follow the fastest process"
    answer = "no source's value" if sea["sources"] else "no state"
    return [f"Parts in a step: {parts}. Halving the steps moved {answer} by over {change:.1%}."]
