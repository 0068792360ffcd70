"""What the report of a run says, for run.html, decision.html or releases.html."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from planktide.models.transport import USUAL_DIFFUSIVITY
from planktide.outputs import notation, papers
from planktide.outputs.decision.advice import Advice
from planktide.outputs.decision.trial import trial_data
from planktide.outputs.notation import TextTable
from planktide.outputs.releases import ReleasePlan
from planktide.outputs.report.page import MOST_ROWS
from planktide.outputs.terms import Terms, has_biomass, has_calibrated_baseline
from planktide.result.description import InputDescription
from planktide.result.reader import Map, Result
from planktide.result.sources import SourceRow
from planktide.result.summary import Summary, ZoneRow
from planktide.result.variables import STEP, UNCONTROLLED, of_run
from planktide.scenario.values import sweep


def run_contents(result: Result, summary: Summary, shown: Sequence[Map]) -> dict[str, Any]:
    """The name of the template and all that it reads, as arguments of `write_report`."""
    parameters = _parameters(result)
    contents = {
        "checksums": summary["inputs"],
        "result": result,
        "summary": summary,
        "model": result.model,
        "scenario": result.scenario,
        "parameters": TextTable.of(parameters),
    }
    if advice := Advice.of(result):
        return contents | {
            "template": "decision.html",
            "advice": advice,
            "trial": trial_data(advice),
            "source_picks": _source_picks,
        }

    terms = Terms.of(result)
    places = [result.maps().index(position) for position in shown]
    contents |= {"assumed": _assumed_table(result, terms, summary, parameters), "paper": papers.paper_of(result)}
    if plan := ReleasePlan.of(result):
        return contents | {"template": "releases.html", "plan": plan}

    outcomes = [summary["results"][place] for place in places]
    seas = [(result.label(position), result.sea_at(position)) for position in shown]
    return contents | {
        "template": "run.html",
        "terms": terms,
        "has_biomass": has_biomass(result),
        "has_calibrated_baseline": has_calibrated_baseline(result),
        "outcomes": outcomes,
        "budgets": [summary["budget"][place] for place in places] if summary["budget"] else [],
        "zones": _ranked_zones(summary["zones"], {outcome["label"] for outcome in outcomes}),
        "seas": [(label, sea) for label, sea in seas if sea and sea["cells"]],
        "comparison": papers.comparison_of(result),
        "zone_picks": _zone_picks,
        "source_picks": _source_picks,
    }


def _parameters(result: Result) -> list[dict[str, str]]:
    """The rows of the table of parameters."""
    inputs = result.model["inputs"]
    rows = [
        (name, _describe_value(result, name, own), own["default"], notation.unit(own["unit"]), own["meaning"])
        for name, own in inputs.items()
    ]
    if (diffusivity := result.scenario.get("diffusivity")) is not None:
        name = "the sea's diffusivity" if "diffusivity" in inputs else "diffusivity"
        meaning = "mixing by eddies that the currents leave out"
        rows.append((name, f"{diffusivity:g}", f"{USUAL_DIFFUSIVITY:g}", notation.unit("m2 s-1"), meaning))
    return [dict(zip(("Name", "Value", "Default", "Unit", "Meaning"), row, strict=True)) for row in rows]


def _assumed_table(result: Result, terms: Terms, summary: Summary, parameters: list[dict[str, str]]) -> TextTable:
    """The parameters that neither come from data nor bound a control."""
    from_data = {*_fitted_inputs(result), result.model["observed"]["name"], *result.model["states"], *result.fed}
    controls = [*result.model["controls"], *(control.name for control in terms.controls)]
    bounds = {f"{control}_{end}" for control in controls for end in ("min", "max")}

    def row(parameter: dict[str, str]) -> dict[str, str]:
        cells = {"Name": parameter["Name"], "Value": f"{parameter['Value']} {parameter['Unit']}"}
        if "uncertainty" in summary:
            ends = summary["uncertainty"]["ranges"].get(parameter["Name"])
            cells["Range tried"] = "{:g} to {:g}".format(*ends) if ends else ""
        return cells | {"Meaning": parameter["Meaning"]}

    return TextTable.of(row(parameter) for parameter in parameters if parameter["Name"] not in from_data | bounds)


def _zone_picks(rows: list[ZoneRow]) -> list[tuple[str, str, str]]:
    return [("zone", row["zone"], row["date"]) for row in rows]


def _source_picks(rows: list[SourceRow], every_row: list[SourceRow], label: str) -> list[tuple[str, int, str]]:
    """The map knows a source by its place among `every_row`, since names may repeat and some have no rank."""
    places = {id(row): place for place, row in enumerate(every_row)}
    return [("source", places[id(row)], label) for row in rows]


def _ranked_zones(rows: list[ZoneRow], shown_labels: set[str]) -> list[ZoneRow]:
    """The rows with the highest gain first. If there are too many, only those of the maps that are shown."""
    if len(rows) > MOST_ROWS:
        rows = [row for row in rows if row["date"] in shown_labels]
    return sorted(rows, key=lambda row: -(row["gain"] or 0))[:MOST_ROWS]


def _fitted_inputs(result: Result) -> list[str]:
    if "fit" in result.run:
        return result.run["fit"]["inputs"]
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
    if name in _fitted_inputs(result):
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
    observed = result.model["observed"]["name"]
    # A plan for targets gives its series of observations to the input that would otherwise keep their first value.
    takes_the_series = result.decision and about["default"] == observed
    return "from the input" if name == observed or takes_the_series else "by cell, as the default"
