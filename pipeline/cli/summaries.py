"""What the command says at the end of a run."""

import textwrap
from pathlib import Path
from typing import TypeVar

from planktide.grids.text import agreeing
from planktide.outputs import fit_tables, papers, releases, sea_tables, tables
from planktide.outputs.decision import allocation
from planktide.outputs.decision import tables as decision_tables
from planktide.outputs.decision.advice import Advice
from planktide.outputs.decision.evidence import CROSS_VALIDATION, response_sentences
from planktide.outputs.decision.exchange import exchange_sentences, exchange_table
from planktide.outputs.decision.sentences import decision_sentences, shortfall_sentences
from planktide.outputs.decision.trust import trust_sentences
from planktide.outputs.notation import TextTable, change, joined, number, table, words
from planktide.outputs.terms import Terms, control_sentences
from planktide.result import files
from planktide.result.calibration import CalibrationDescription
from planktide.result.description import BudgetSpending
from planktide.result.fit import FitDescription
from planktide.result.reader import Result, open_result
from planktide.result.sea import SeaDescription
from planktide.result.summary import MapSummary, Summary

Item = TypeVar("Item")

_MOST_MAPS = 6  # beyond this, only the first and the last are printed
_MOST_ZONE_ROWS = 20
_MOST_SOURCE_ROWS = 8
_SYNTHETIC = "The input is synthetic, not an observation."
_MEANS = {"grid": "as an area-weighted mean", "sweep": "as a mean over the sweep", "cell": ""}


def run_lines(summary: Summary, folder: Path) -> list[str]:
    """Of the run that wrote `folder`. Its result says what the summary does not: how to speak of the model."""
    with open_result(folder) as result:
        if advice := Advice.of(result):
            lines = _decision_lines(advice, summary)
        elif plan := releases.ReleasePlan.of(result):
            lines = _release_lines(plan, summary)
        else:
            lines = _result_lines(result, summary)
    if summary["synthetic"]:
        lines.append(_SYNTHETIC)
    return [line for line in lines if line]


def _decision_lines(advice: Advice, summary: Summary) -> list[str]:
    lines = [*summary["failures"], *decision_sentences(advice), *shortfall_sentences(advice.decision)]
    if advice.result.grid and advice.result.fed:
        lines.append(sea_tables.sources_sentence(advice.result.seas[0], advice.result.fed))
    lines += _head(decision_tables.reductions_table(advice), _MOST_SOURCE_ROWS, files.SOURCE_TABLE)
    measures = allocation.measure_records(advice, chosen_only=True)
    measures = [row | {"Measure": textwrap.shorten(str(row["Measure"]), 45, placeholder="…")} for row in measures]
    lines += _head(allocation.shown(measures), _MOST_SOURCE_ROWS, files.MEASURE_TABLE)
    lines += _head(decision_tables.zones_table(advice), _MOST_ZONE_ROWS, files.ZONE_TABLE)
    return [*lines, *trust_sentences(advice)]


def _release_lines(plan: releases.ReleasePlan, summary: Summary) -> list[str]:
    lines = [*releases.decision_sentences(plan), *map(tables.budget_sentence, summary["budget"])]
    lines += [
        table(*releases.yearly_table(plan)),
        tables.footing_sentence(plan.result),
        *releases.trust_sentences(plan),
    ]
    if "uncertainty" in summary and any(summary["results"][0]["ranges"][end] for end in ("gain_p10", "gain_p90")):
        lines.append(tables.ranges_sentence(summary["results"][0], summary))
    if fit := summary.get("fit"):
        lines += [fit_tables.forecast_sentence(fit), *fit["doubts"]]
    return lines


def _head(whole: TextTable, most: int, file: str) -> list[str]:
    """A table's first rows, if it has any, and the `file` that has the rest."""
    lines = [table(whole.header, whole.rows[:most])] if whole.rows else []
    return [*lines, f"{file} has the rest."] if len(whole.rows) > most else lines


def _result_lines(result: Result, summary: Summary) -> list[str]:
    terms = Terms.of(result)
    lines = []
    outcomes = [(p, own) for p, own in zip(result.maps(), summary["results"], strict=True) if own["solved"]]
    for position, outcome in _first_and_last_if_many(outcomes):
        lines += _outcome_lines(result, terms, summary, outcome, result.origin(position))
        if sea := result.sea_at(position):
            lines += _sea_lines(result, terms, sea, outcome)
    if len(outcomes) > _MOST_MAPS:
        lines.append(f"summary.json has all {len(summary['results']):,} maps.")
    for comparison in _first_and_last_if_many(tables.last_comparisons(summary)):
        lines.append(tables.dates_sentence(comparison))
        if comparison["cells"]:
            lines.append(table(*tables.dates_table(result, comparison, terms.leading)))
    lines += map(_budget_line, _first_and_last_if_many(summary["budget"]))
    if summary["zones"]:
        header, rows = tables.zone_table(summary["zones"], terms.leading, summary["cells"]["failed"] > 0)
        lines.append(table(header, rows[:_MOST_ZONE_ROWS]))
        if summary["cells"]["failed"]:
            lines.append("A zone's means leave out its cells that failed, and so can flatter it.")
        if "uncertainty" in summary:
            lines.append(table(*tables.zone_ranges_table(summary["zones"][:_MOST_ZONE_ROWS])))
        if len(rows) > _MOST_ZONE_ROWS:
            lines.append(f"zones.csv has all {len(rows):,} rows.")
    lines += [*_cell_lines(summary), *_paper_lines(result), tables.footing_sentence(result)]
    if fit := summary.get("fit"):
        lines += [fit_tables.forecast_sentence(fit), *fit["doubts"]]
    return lines


def _paper_lines(result: Result) -> list[str]:
    """A single cell of a paper's model cites it, and a published scenario is set beside what the paper found."""
    if result.kind != "cell" or not (paper := papers.paper_of(result)):
        return []
    controls = " ".join(control_sentences(result))
    if not (comparison := papers.comparison_of(result)):
        return [f"The model is from {paper['citation']} These values are those of none of its cases.", controls]
    published = [table(*comparison.table)] if comparison.table.rows else []
    return [f"This case is {comparison.case.figures} of {paper['citation']}", controls, *published, *comparison.reasons]


def fit_lines(about: FitDescription) -> list[str]:
    """Of a fit to counts: its goodness of fit, estimates, forecast and diagnostics."""
    estimates = table(*fit_tables.estimates_table(about, brief=True))
    return [fit_tables.match_sentence(about), estimates, fit_tables.forecast_sentence(about), *about["doubts"]]


def calibration_lines(description: CalibrationDescription) -> list[str]:
    """Of a calibration: the tests of any response to loads, or else its hindcast; and what was fitted."""
    cells, period = description["cells"], description["period"]
    lines = [
        f"Cells: {cells['fitted']:,} fitted, {cells['too_few_months']:,} observed too seldom, "
        f"{cells['never_observed']:,} never observed.",
        f"Fitted to {description['months_with_data']} months, from {period['first']} to {period['last']}.",
    ]
    if description["synthetic"]:
        lines.append(_SYNTHETIC)
    tested = description["hindcast"]
    if response := description.get("response"):
        zones = table(*decision_tables.response_table(response["zones"][:_MOST_ZONE_ROWS]))
        of_months = [f"Whether one month foretells the next is another question, which {files.REPORT} answers."]
        if network := description.get("network"):
            lines = [*exchange_sentences(network), table(*exchange_table(network)), *lines]
        return [*response_sentences(response), CROSS_VALIDATION, zones, *lines, *(of_months if tested else [])]
    if not tested:
        return [*lines, "There is no hindcast, so the fit is not tested."]
    held_out = tested["held_out"]
    lines.append(
        f"Hindcast of {held_out['first']} to {held_out['last']}, by a fit to the months before. Ratios of RMSEs, with "
        f"{tested['interval_share']:.0%} intervals; below 1 is better:"
    )
    chosen = [score for score in tested["leads"] if score["lead"] in (1, 2, 3, 6, 12)] or tested["leads"]
    return [*lines, table(*tables.hindcast_table(chosen, brief=True)), *tested["verdict"]]


def _cell_lines(summary: Summary) -> list[str]:
    cells = summary["cells"]
    counts = f"Cells: {cells['solved']:,} solved, {cells['missing']:,} missing, {cells['failed']:,} failed."
    lines = [] if cells["total"] == cells["solved"] == 1 else [counts]
    if causes := tables.causes_of_missing(summary["why_missing"]):
        lines.append(f"Missing: {'; '.join(f'{count:,} {cause}' for count, cause in causes)}.")
    if count := sum(sea["cells_filled"] for sea in summary.get("transport", [])):
        origin = "the baseline" if "calibration" in summary else "the nearest cell that has one"
        lines.append(_filled_line(count, "[cell of sea has|cells of sea have]", origin))
    elif "calibration" in summary and (count := summary["calibration"]["cells_from_baseline"]):
        lines.append(_filled_line(count, "[cell has|cells have]", "the baseline"))
    lines += summary["failures"]
    if "starts_disagree" in cells:
        count = cells["starts_disagree"]
        lines.append(f"Multistart: the starts disagree in {count:,} of the solved cells; the best is kept.")
    return lines


def _filled_line(count: int, cells_have: str, origin: str) -> str:
    return agreeing(count, f"{count:,} {cells_have} no observation, so [it starts|they start] from {origin}.")


def _outcome_lines(result: Result, terms: Terms, summary: Summary, outcome: MapSummary, origin: str) -> list[str]:
    first, *rest = terms.quantities
    heading = joined(f"{words(first.name)} {summary['horizon']}", origin, _MEANS[summary["kind"]])
    lines = [f"{heading}: {tables.with_and_without(first, outcome)}."]
    lines += [f"{words(own.name)}: {tables.with_and_without(own, outcome)}." for own in rest]
    lines += [*tables.threshold_sentences(result, terms, outcome), *tables.regime_sentences(result, outcome)]
    if summary["kind"] == "cell":
        objective = "none" if (without := outcome["objective_uncontrolled"]) is None else f"{without:.8g}"
        lines.append(f"Objective: {objective} without control, {outcome['objective_controlled']:.8g} with.")
    lines += [tables.floor_sentence(result, state, floor) for state, floor in outcome["floors"].items()]
    if "plan" in outcome:
        lines.append(tables.plan_sentence(outcome))
    if "ranges" in outcome:
        lines.append(tables.ranges_sentence(outcome, summary))
    return lines


def _sea_lines(result: Result, terms: Terms, sea: SeaDescription, outcome: MapSummary) -> list[str]:
    lines = sea_tables.transport_sentences(sea)
    if sea["sources"]:
        lines.append(f"{words(terms.action)} gains {number(outcome['gain'])} and costs {number(outcome['cost'])}.")
        lines += [sea_tables.sources_sentence(sea, result.fed), *sea_tables.ranking_sentences(result, sea)]
        if first := sea_tables.listed(sea["sources"])[:_MOST_SOURCE_ROWS]:
            lines.append(table(*sea_tables.source_table(first, result.fed, terms.controls, brief=True)))
    return lines


def _budget_line(budget: BudgetSpending) -> str:
    if "shadow_price" not in budget:
        return tables.budget_sentence(budget)
    comparison = f"{change(budget['uniform_gain'], budget['gain'])} over one uniform control"
    if failed := budget["uniform_failed"]:
        comparison = agreeing(failed, f"one uniform control of that cost fails in {failed:,} [cell|cells]")
    rest = f"left over {number(budget['left_over'])}, " if budget["left_over"] > 1e-3 * abs(budget["cap"]) else ""
    prefix = f"{budget['label']}: " if budget["label"] else ""
    return (
        f"{prefix}Budget {number(budget['cap'])}: spent {number(budget['spent'])}, {rest}"
        f"shadow price {number(budget['shadow_price'])}, gain {number(budget['gain'])} ({comparison})."
    )


def _first_and_last_if_many(items: list[Item]) -> list[Item]:
    return items if len(items) <= _MOST_MAPS else [items[0], items[-1]]
