"""The allocation itself, in the unit of the user's own table: by source, by sector, and as measures."""

from planktide.grids.text import listing
from planktide.outputs.decision.advice import Advice
from planktide.outputs.notation import TextTable, fine_percent, number, roughly
from planktide.result.sources import LABELS, SourceRow, without_background
from planktide.result.tables.measures import MeasureRow

Record = dict[str, object]  # by heading. Its numbers are in full precision

_MOST_NAMED = 3


def is_allocated(advice: Advice) -> bool:
    """Whether its sources have one load a year, of which the plan allows a part."""
    return advice.decision["is_yearly"] and len(advice.result.fed) == 1 and bool(advice.sources)


def _amounts(advice: Advice, load: float, removed: float, cost: float) -> Record:
    unit, size = advice.load_unit
    return {
        f"Load ({unit})": load / size,
        "Cut": removed / load if load else 0.0,
        f"Removed ({unit})": removed / size,
        f"Allowed load ({unit})": max(load - removed, 0) / size,
        advice.cost_heading: cost,
    }


def source_records(advice: Advice) -> list[Record]:
    return [
        {"Source": row["name"], **{key.capitalize(): row[key] for key in LABELS if key in row}}
        | _amounts(advice, row["load"], row["tonnes_removed"], row["cost"])
        for row in without_background(advice.sources)
    ]


def sector_records(advice: Advice) -> list[Record]:
    """With rows for any background, for the total, and for any margin of safety, which is part of what is removed."""
    groups: dict[str, list[SourceRow]] = {}
    for row in advice.sources:
        if "sector" in row:
            groups.setdefault(row["sector"] or "no sector", []).append(row)
    background = {"Background, which is not listed": advice.background} if advice.background else {}
    groups = {**dict(sorted(groups.items())), **background, "All sources": [*advice.sources, *advice.background]}
    records: list[Record] = [
        {"Sector": name}
        | _amounts(advice, *(sum(row[key] for row in own) for key in ("load", "tonnes_removed", "cost")))
        for name, own in groups.items()
    ]
    if advice.decision["reliability"] is not None and advice.decision["budget"] is None and advice.decision["options"]:
        (for_the_mean, surer), (unit, size) = advice.decision["options"], advice.load_unit
        margin = {f"Removed ({unit})": (surer["tonnes"][0] - for_the_mean["tonnes"][0]) / size}
        records.append(
            {
                "Sector": "Of which, margin of safety",
                **margin,
                advice.cost_heading: surer["cost"] - for_the_mean["cost"],
            }
        )
    return records


def measure_records(advice: Advice, chosen_only: bool = False) -> list[Record]:
    """The chosen ones first, and the cheapest for a tonne first among those."""
    rows = advice.decision["measures"]["measures"] if "measures" in advice.decision else []
    unit, size = advice.load_unit
    return [
        {
            "Measure": row["measure"],
            "Source": row["source"],
            "Chosen": row["chosen"],
            f"Removed ({unit})": row["tonnes_removed"] / size,
            advice.cost_heading: row["cost"],
            f"Cost of a tonne{advice.in_currency}": row["cost_per_tonne"],
            f"Extra cost without it{advice.in_currency}": _without_it(row),
        }
        for row in sorted(
            rows, key=lambda row: (not row["chosen"], row["cost_per_tonne"] is None, row["cost_per_tonne"])
        )
        if row["chosen"] or not chosen_only
    ]


def _without_it(row: MeasureRow) -> str | float | None:
    if row["locked"]:
        return f"locked {row['locked']}"
    return "no plan without it" if row["is_needed"] else row["cost_of_leaving_out"]


def alternative_records(advice: Advice) -> list[Record]:
    alternatives = advice.decision["measures"]["alternatives"] if "measures" in advice.decision else []
    return [
        {
            "Next best plan": place,
            advice.cost_heading: own["cost"],
            f"Extra cost{advice.in_currency}": own["cost"] - advice.decision["cost"],
            "Leaves out": "; ".join(own["without"]),
            "Adds": "; ".join(own["adds"]),
        }
        for place, own in enumerate(alternatives, 1)
    ]


def shown(records: list[Record]) -> TextTable:
    def text(heading: str, value: object) -> str:
        if isinstance(value, float):
            return fine_percent(value) if heading in ("Cut", "Chosen") else number(value, 3)
        return "" if value is None else str(value)

    headings = list(records[0]) if records else []
    return TextTable.of({heading: text(heading, record.get(heading)) for heading in headings} for record in records)


def measure_sentences(advice: Advice) -> list[str]:
    plan = advice.decision.get("measures")
    chosen = [row for row in plan["measures"] if row["chosen"]] if plan else []
    if not (plan and chosen):
        return []
    largest = [row["measure"] for row in sorted(chosen, key=lambda row: -row["tonnes_removed"])]
    sentences = [
        f"That takes {len(chosen):,} of the {len(plan['measures']):,} measures: {listing(largest, _MOST_NAMED)}."
    ]
    if plan["alternatives"]:
        more = plan["alternatives"][0]["cost"] - advice.decision["cost"]
        sentences.append(f"The next best plan costs {advice.money(max(more, 0))} more{advice.period}.")
    return [" ".join(sentences)]


def gap_sentences(advice: Advice) -> list[str]:
    if not ((plan := advice.decision.get("measures")) and advice.acts):
        return []
    if plan["gap"] < 1e-4:
        return ["No other set of measures does as much for less: the optimality gap is under 0.01%."]
    return [f"The optimality gap is {roughly(100 * plan['gap'])}%: other measures might do as much for so much less."]
