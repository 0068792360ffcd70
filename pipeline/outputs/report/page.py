"""Fill the report's template. Jinja escapes every name that goes into it."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

import jinja2
import xarray as xr

from planktide.grids.text import agreeing
from planktide.models.transport import USUAL_DIFFUSIVITY
from planktide.outputs import fit_tables, headlines, notation, papers, sea_tables, tables
from planktide.outputs.decision import tables as decision_tables
from planktide.outputs.decision.evidence import response_sentences
from planktide.outputs.decision.sentences import Advice
from planktide.outputs.look import PAGE_WIDTH
from planktide.outputs.terms import Terms, has_biomass
from planktide.result.calibration import BASELINE, CalibrationDescription
from planktide.result.description import InputDescription
from planktide.result.fit import PARAMETER, STATE, description_of
from planktide.result.reader import Map, Result
from planktide.result.sources import SourceRow
from planktide.result.summary import Summary, ZoneRow
from planktide.result.variables import STEP, UNCONTROLLED, of_run
from planktide.scenario import cases
from planktide.scenario.values import sweep
from planktide.version import __version__

if TYPE_CHECKING:  # it needs the drawing and geographic libraries
    from planktide.outputs.report.explorer import Explorer

MOST_ROWS = 300  # in any table or list; the CSV and JSON files have the rest

_DIFFUSIVITY = InputDescription(
    value=None, default=f"{USUAL_DIFFUSIVITY:g}", unit="m2 s-1", meaning="mixing by eddies that the currents leave out"
)


def write_report(
    path: Path,
    result: Result,
    summary: Summary,
    shown: Sequence[Map],
    figures: Mapping[str, str] | None = None,
    explorer: Explorer | None = None,
    figure_width: float = PAGE_WIDTH,
) -> None:
    """`figures` maps each figure's name to its picture, as a data URL. Their width is in millimetres."""
    places = [result.maps().index(position) for position in shown]
    outcomes = [summary["results"][place] for place in places]
    values = [(name, _describe_value(result, name, about), about) for name, about in result.model["inputs"].items()]
    if (diffusivity := result.scenario.get("diffusivity")) is not None:
        name = "the sea's diffusivity" if "diffusivity" in result.model["inputs"] else "diffusivity"
        values.append((name, f"{diffusivity:g}", _DIFFUSIVITY))
    from_data = {
        *_calibrated(result),
        result.model["observed"]["name"],
        *result.model["states"],
        *result.fed,
    }
    terms = Terms.of(result)
    controls = [*result.model["controls"], *(control.name for control in terms.controls)]
    bounds = {f"{control}_{end}" for control in controls for end in ("min", "max")}
    page = (
        _environment()
        .get_template("decision.html" if result.decision else "run.html")
        .render(
            result=result,
            terms=terms,
            advice=Advice.of(result) if result.decision else None,
            has_biomass=has_biomass(result),
            summary=summary,
            model=result.model,
            scenario=result.scenario,
            built_in=result.built_in is not None,
            outcomes=outcomes,
            budgets=[summary["budget"][place] for place in places] if summary["budget"] else [],
            zones=[] if result.decision else _ranked_zones(summary["zones"], {o["label"] for o in outcomes}),
            seas=[
                (outcome["label"], sea)
                for outcome, position in zip(outcomes, shown, strict=True)
                if (sea := result.sea_at(position)) and sea["cells"]
            ],
            schedule=fit_tables.schedule_table(result),
            parameters=_parameter_table(values),
            assumed=_assumed_table([row for row in values if row[0] not in from_data | bounds], summary),
            files=[(Path(file).name, checksum) for file, checksum in summary["inputs"].items()],
            missing=tables.causes_of_missing(summary["why_missing"]),
            figures=figures or {},
            explorer=explorer,
            figure_width=figure_width,
            paper=papers.paper_of(result),
            comparison=papers.compare(case, result) if (case := papers.case_of(result)) else None,
            most_rows=MOST_ROWS,
        )
    )
    path.write_text(page, encoding="utf-8")


def _parameter_table(values: Sequence[tuple[str, str, InputDescription]]) -> tables.TextTable:
    rows = [[name, value, own["default"], notation.unit(own["unit"]), own["meaning"]] for name, value, own in values]
    return ["Name", "Value", "Default", "Unit", "Meaning"], rows


def _assumed_table(values: Sequence[tuple[str, str, InputDescription]], summary: Summary) -> tables.TextTable:
    rows = [[name, f"{value} {notation.unit(about['unit'])}", about["meaning"]] for name, value, about in values]
    if "uncertainty" not in summary:
        return ["Name", "Value", "Meaning"], rows
    tried = {name: "{:g} to {:g}".format(*ends) for name, ends in summary["uncertainty"]["ranges"].items()}
    return ["Name", "Value", "Range tried", "Meaning"], [[*row[:2], tried.get(row[0], ""), row[2]] for row in rows]


def write_papers_page(
    path: Path, solved: Sequence[tuple[Result, papers.Comparison]], figures: Mapping[str, str]
) -> None:
    by_paper = [
        (paper, [(result, own) for result, own in solved if own.case.model.name in paper["models"]])
        for paper in cases.papers().values()
    ]
    page = _environment().get_template("papers.html").render(by_paper=by_paper, version=__version__, figures=figures)
    path.write_text(page, encoding="utf-8")


def write_calibration_report(
    path: Path, description: CalibrationDescription, checksums: Mapping[str, str], figures: Mapping[str, str]
) -> None:
    files = [(Path(file).name, checksum) for file, checksum in checksums.items()]
    page = (
        _environment()
        .get_template("calibration.html")
        .render(about=description, version=__version__, files=files, figures=figures, most_rows=MOST_ROWS)
    )
    path.write_text(page, encoding="utf-8")


def write_fit_report(path: Path, data: xr.Dataset, checksums: Mapping[str, str], figures: Mapping[str, str]) -> None:
    names, files = data[PARAMETER].values.tolist(), [(Path(file).name, own) for file, own in checksums.items()]
    rows = [
        [name, *("n/a" if math.isnan(value) else f"{value:.2f}" for value in row)]
        for name, row in zip(names, data["correlation"].values, strict=True)
    ]
    page = (
        _environment()
        .get_template("fit.html")
        .render(
            about=description_of(data),
            correlations=(["", *names], rows),
            unfitted=[state for state in data[STATE].values.tolist() if state not in names],
            version=__version__,
            files=files,
            figures=figures,
            most_rows=MOST_ROWS,
        )
    )
    path.write_text(page, encoding="utf-8")


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    environment.filters.update(number=notation.number, unit=notation.unit, words=notation.words)
    environment.globals.update(
        figure_width=PAGE_WIDTH,
        agreeing=agreeing,
        headlines=headlines,
        control_sentences=papers.control_sentences,
        change=notation.change,
        share_changed=notation.share_changed,
        told_apart=notation.told_apart,
        zone_table=tables.zone_table,
        budget_table=tables.budget_table,
        floor_sentence=tables.floor_sentence,
        plan_sentence=tables.plan_sentence,
        ranges_sentence=tables.ranges_sentence,
        zone_ranges_table=tables.zone_ranges_table,
        hindcast_table=tables.hindcast_table,
        floor_chances=tables.floor_chances,
        fit_tables=fit_tables,
        sea_tables=sea_tables,
        decision_tables=decision_tables,
        response_sentences=response_sentences,
        zone_picks=lambda rows: [("zone", row["zone"], row["date"]) for row in rows],
        source_picks=_source_picks,
    )
    return environment


def _source_picks(rows: list[SourceRow], every_row: list[SourceRow], label: str) -> list[tuple[str, int, str]]:
    """The map knows a source by its place among `every_row`, since names may repeat and some have no rank."""
    places = {id(row): place for place, row in enumerate(every_row)}
    return [("source", places[id(row)], label) for row in rows]


def _ranked_zones(rows: list[ZoneRow], shown_labels: set[str]) -> list[ZoneRow]:
    """The rows with the highest gain first. If there are too many, only those of the maps that are shown."""
    if len(rows) > MOST_ROWS:
        rows = [row for row in rows if row["date"] in shown_labels]
    return sorted(rows, key=lambda row: -(row["gain"] or 0))[:MOST_ROWS]


def _calibrated(result: Result) -> list[str]:
    if "fit" in result.run:
        return result.run["fit"].get("inputs", [])
    return result.run["calibration"]["inputs"] if "calibration" in result.run else []


def _starts_elsewhere(result: Result, state: str, level: float | None) -> bool:
    """Whether a state does not start at its declared `level`, which a result's description alone does not tell."""
    start = result.data[of_run(state, UNCONTROLLED)].isel({STEP: 0})
    return level is not None and bool((abs(start - level) > 1e-6 * level).any())


def _describe_value(result: Result, name: str, about: InputDescription) -> str:
    """What an input was set to in this run."""
    if name in result.scenario.get("sweep", {}):
        swept = sweep(result.scenario["sweep"][name])
        return ", ".join(f"{value:g}" for value in swept.listed) or "{:g} to {:g}, in {} values".format(*swept.span)
    if name in _calibrated(result):
        return "fitted" if about["value"] is None else f"{about['value']:.6g}, from the fit"
    if name in result.scenario.get("forcing", {}):
        return f"by step, from {Path(result.scenario['forcing'][name]).name}"
    if name in result.model.get("source", {}).get("usual", ()):
        return "from the usual loads"
    if name in result.fed and name not in result.states:
        return "from the sources"
    if name in result.fed and _starts_elsewhere(result, name, about["value"]):
        return "settled, from the sources"
    given = result.scenario.get("set", {}).get(name)
    if isinstance(given, str):
        return f"from {Path(given).name}"
    if about["value"] is not None:
        return f"{about['value']:.6g}"
    is_observed = name == result.model["observed"]["name"] or (name == BASELINE and result.decision)
    return "from the input" if is_observed else "by cell, as the default"
