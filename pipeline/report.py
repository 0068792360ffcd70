"""`report.html`: one page that needs no network. Jinja escapes every name that goes into it."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2

from planktide import wording
from planktide.models.registry import BUILT_IN
from planktide.results import Map, Result
from planktide.summary import Summary, shown_maps

Slider = dict[str, Any]
MOST_ROWS = 300  # in any table or list; the CSV and JSON files have the rest


def write_report(
    path: Path,
    result: Result,
    summary: Summary,
    shown: Sequence[Map] | None = None,
    figures: Mapping[str, str] | None = None,
    slider: Slider | None = None,
) -> None:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"number": wording.number, "unit": wording.unit, "words": wording.words}
    template = environment.from_string(Path(__file__).with_name("report.html").read_text(encoding="utf-8"))
    places = [result.maps().index(position) for position in shown or shown_maps(result, summary)]
    labels = {summary["results"][place]["label"] for place in places}
    zones = (
        summary["zones"] if len(summary["zones"]) <= MOST_ROWS else [z for z in summary["zones"] if z["date"] in labels]
    )
    page = template.render(
        summary=summary,
        model=result.model,
        scenario=result.scenario,
        built_in=result.scenario["model"] in BUILT_IN,
        unit=wording.unit(wording.biomass_unit(summary["biomass_unit"], result.model["states"])),
        outcomes=[summary["results"][place] for place in places],
        budgets=[summary["budget"][place] for place in places if summary["budget"]],
        zones=sorted(zones, key=lambda zone: -(zone["gain"] or 0))[:MOST_ROWS],
        values=[(name, _setting(result, name, about), about) for name, about in result.model["inputs"].items()],
        files=[(Path(file).name, checksum) for file, checksum in summary["inputs"].items()],
        figures=figures or {},
        slider=slider,
        change=wording.change,
        zone_table=wording.zone_table,
        budget_table=wording.budget_table,
        most_rows=MOST_ROWS,
    )
    path.write_text(page, encoding="utf-8")


def _setting(result: Result, name: str, about: Mapping[str, Any]) -> str:
    given = result.scenario.get("set", {}).get(name)
    if name in result.scenario.get("sweep", {}):
        return "{:g} to {:g}, in {} values".format(*result.scenario["sweep"][name])
    if isinstance(given, str):
        return f"from {Path(given).name}"
    if about["value"] is not None:
        return f"{about['value']:.6g}"
    return "from the input" if name == "chlorophyll" else "by cell, as the default"
