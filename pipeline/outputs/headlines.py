"""The answer of a run with and without control, in the sentences and tables that the command and the report share."""

from collections.abc import Sequence

from planktide.grids.text import agreeing
from planktide.models.declaration.inputs import resolve
from planktide.outputs.notation import TextTable, change, number, percent, share_changed, told_apart, words
from planktide.outputs.terms import Quantity, Terms
from planktide.result.reader import Result
from planktide.result.statistics import DateComparison, column_of
from planktide.result.summary import MapSummary, Summary
from planktide.result.variables import RUNS, UNCONTROLLED


def with_and_without(quantity: Quantity, outcome: MapSummary) -> str:
    without, controlled = quantity.values(outcome)
    unit = "" if quantity.unit == "1" else f" {quantity.unit}"
    if without is None:
        return f"{number(controlled)}{unit} with control, and no result without"
    before, after = told_apart(without, controlled)
    text = f"{before}{unit} without control, {after} with"
    if without > 0:
        text += f" ({change(without, controlled)})"
    median = quantity.median_change(outcome)
    return text if median is None else f"{text}; {share_changed(median)} in the median cell"


def threshold_sentences(result: Result, terms: Terms, outcome: MapSummary) -> list[str]:
    """Whether what is at stake ends above its Allee threshold. Any other state is named if control takes it below."""
    sentences, at_stake = [], [quantity.state for quantity in terms.leading]
    for state in result.with_thresholds if result.kind != "sweep" else ():
        if result.grid:
            without, controlled = outcome.get("above_threshold", {}).get(state, dict.fromkeys(RUNS, 0.0)).values()
            shares = f"{percent(controlled)} of the solved area with control, and {percent(without)} without"
            text = f"above its Allee threshold in {shares}"
            if rescued := outcome.get("rescued_km2"):
                text += f"; {percent(rescued / outcome['area_km2'])} has no result without control"
        else:
            level, ends = result.model["thresholds"][state], outcome["states"][state]
            without, controlled = ((ends[run] or 0) > level for run in RUNS)
            text = f"{'above' if controlled else 'below'} its Allee threshold of {number(level)} with control"
            if ends[UNCONTROLLED] is not None:
                text += f", and {'above' if without else 'below'} it without"
        if state in at_stake or controlled < without:
            sentences.append(f"{words(state)} ends {text}.")
    return sentences


def regime_sentences(result: Result, outcome: MapSummary) -> list[str]:
    """The long-run outcome, for a model that has regimes."""
    if not (result.built_in and (regimes := result.built_in.traits.regimes)):
        return []
    if shares := outcome.get("regimes"):
        return [f"{regimes.title}, by area: {'; '.join(f'{name} {percent(own)}' for name, own in shares.items())}."]
    if result.kind != "cell" or "forcing" in result.scenario:
        return []
    values = {name: about["value"] for name, about in result.model["inputs"].items() if about["value"] is not None}
    name = list(regimes.meanings)[regimes.classify(resolve(result.built_in, values))]
    return [f"{regimes.title}: {name} ({regimes.meanings[name]})."]


def footing_sentence(result: Result) -> str:
    """What of the model rests on data."""
    if fit := result.run.get("fit"):
        elsewhere = " The fit is of one site, and is assumed to hold in every cell." if result.grid else ""
        given = [state for state in result.model["states"] if state not in fit["inputs"]]
        start = f"The plan starts from the state that was fitted for {fit['last']}."
        if given:
            start = f"The plan takes the fit's parameters, and starts from your own value of {' and '.join(given)}."
        return f"{start} Values and costs are assumed.{elsewhere}"
    if calibration := result.run.get("calibration"):
        return f"Fitted to this sea: {', '.join(calibration['inputs'])}. The other default parameters are illustrative."
    return (
        "The default parameters are illustrative, and not fitted to any sea or population." if result.built_in else ""
    )


def last_comparisons(summary: Summary) -> list[DateComparison]:
    """Of the whole map: the last date against the first, for each of any swept values."""
    latest = {own["first"]: own for own in summary.get("dates", []) if not own["zone"]}  # later ones replace earlier
    return list(latest.values())


def dates_sentence(comparison: DateComparison) -> str:
    dates, count = f"{comparison['second']} against {comparison['first']}", comparison["cells"]
    if not count:
        return f"{dates}: no cell is observed and solved in both, so they cannot be compared."
    return agreeing(count, f"{dates}, over the {count:,} [cell|cells] that both observe:")


def dates_table(result: Result, comparison: DateComparison, quantities: Sequence[Quantity]) -> TextTable:
    """Area-weighted means of the observed input, and of the `quantities` at the last step."""
    observed = result.model["observed"]
    labels = {observed["name"]: f"Input {observed['long_name']}"} if observed["name"] in comparison["values"] else {}
    labels |= {
        column_of(own.state, run): f"{words(own.name)} {text}" for own in quantities for run, text in RUNS.items()
    }
    rows = []
    for name, label in labels.items():
        own = comparison["values"][name]
        means = own["first"], own["second"]
        rows.append([label, *told_apart(*means), change(*means), share_changed(own["median_change"])])
    return TextTable(["Mean", comparison["first"], comparison["second"], "Change", "In the median cell"], rows)
