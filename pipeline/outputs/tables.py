"""A run's answer and a hindcast's scores, in the sentences and tables that the command and the report share."""

from collections.abc import Sequence

from planktide.grids.text import agreeing
from planktide.models.declaration.inputs import resolve
from planktide.outputs.notation import TextTable, change, number, optional, percent, share_changed, told_apart, words
from planktide.outputs.terms import Quantity, Terms, floor_term
from planktide.result.calibration import LeadScore
from planktide.result.description import BudgetSpending, Missing
from planktide.result.reader import Result
from planktide.result.statistics import DateComparison, above_column, column_of
from planktide.result.summary import Floor, MapSummary, Summary, ZoneRow
from planktide.result.variables import CONTROLLED, RUNS, UNCONTROLLED

OVERLAPPING_SHARES = (
    "Fitted values move together, so their shares of the variance overlap, and can add up to more than 100%."
)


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
    if result.kind == "sweep":
        return []
    sentences, at_stake = [], [quantity.state for quantity in terms.leading]
    for state in result.with_thresholds:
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
        fixed = ", ".join(f"{name} = {value:.3g}" for name, value in fit["kept_fixed"].items())
        return f"{start} Values and costs are assumed.{f' These were not fitted: {fixed}.' if fixed else ''}{elsewhere}"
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


def floor_sentence(result: Result, state: str, floor: Floor) -> str:
    """What a floor costs at the margin."""
    subject = f"The {floor_term(result, state)} of {state}"
    if not floor["price"]:
        return f"{subject} (its floor) costs nothing: the best plan stays above it anyway."
    average = "" if result.kind == "cell" else ", on average over the cells"
    return (
        f"{subject} (its floor, {number(floor['level'])}) binds: each unit by which it is "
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


def budget_sentence(budget: BudgetSpending) -> str:
    """What is spent, in words that need no shadow price."""
    if not budget["binding"]:
        return f"That is within the budget of {number(budget['cap'], 3)}. More money would not help."
    return (
        f"The budget of {number(budget['cap'], 3)} binds: {number(budget['spent'], 3)} is spent, and with no budget "
        f"the plan would cost {number(budget['unconstrained_cost'], 3)}."
    )


def floor_chances(outcome: MapSummary) -> list[str]:
    """Of a result from before there were random paths."""
    sentences = []
    for state, held in outcome["ranges"].get("floors_held", {}).items():
        sentences.append(f"The floor of {state} holds at every step in {held:.0%} of the draws, with no process noise.")
    return sentences


def cost_range_sentences(low: float | None, high: float | None, has_a_budget: bool) -> list[str]:
    """Nothing is said of a cost that is the same in all the draws."""
    if number(low, 3) == number(high, 3):
        return []
    over = " The budget holds at the run's own values, and may be exceeded at others." if has_a_budget else ""
    return [f"The plan's cost runs from {number(low, 3)} to {number(high, 3)} (10th to 90th percentile).{over}"]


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
    costs = cost_range_sentences(ranges.get("cost_p10"), ranges.get("cost_p90"), bool(summary["budget"]))
    sentence = " ".join([sentence, *costs])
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

    def row(zone: ZoneRow) -> dict[str, str]:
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
