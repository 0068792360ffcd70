"""A fit to counts in words and tables."""

import math

import numpy as np

from planktide.outputs.notation import number, unit
from planktide.outputs.tables import TextTable
from planktide.result.fit import FIXED, NOT_FIXED, ON_A_BOUND, EstimateRow, FitDescription, FitUse
from planktide.result.reader import Result
from planktide.result.variables import INTERVAL, STATUS, control_name

_MOST_STEPS = 25


def _rounded(value: float | None, precision: float | None, lacking: str = "") -> str:
    """To the second digit of its `precision`, or to two of its own."""
    if value is None:
        return lacking
    more = math.floor(math.log10(abs(value))) - math.floor(math.log10(precision)) if value and precision else 0
    digits = min(max(2 + more, 2), 7)
    return number(float(f"{value:.{digits}g}"), digits)


def estimate_in_words(row: EstimateRow) -> tuple[str, str, str]:
    """The estimate, its standard error and its interval, with no more digits than the counts support."""
    precision = row["standard_error"] if row["verdict"] == FIXED else None
    ends = [_rounded(row[end], precision, "no limit") for end in ("low", "high")]  # type: ignore[literal-required]
    interval = "no limits" if row["low"] is None and row["high"] is None else " to ".join(ends)
    if row["verdict"] == NOT_FIXED:
        return "unknown", "none", interval
    if row["verdict"] == ON_A_BOUND:
        return f"{row['estimate']:.6g}", "none", interval
    if row["verdict"] != FIXED and (row["low"] is None or row["high"] is None):
        return "unknown", "none", interval
    about = "" if row["verdict"] == FIXED else "about "
    return about + _rounded(row["estimate"], precision), _rounded(row["standard_error"], None), interval


def estimates_table(rows: list[EstimateRow], brief: bool = False) -> TextTable:
    header = ["Name", "Estimate", "Standard error", "90% interval", "By the counts", "Unit", "Meaning"]
    lines = [
        [
            f"{row['name']} at the start" if row["is_state"] else row["name"],
            *estimate_in_words(row),
            row["verdict"],
            unit(row["unit"]),
            row["meaning"],
        ]
        for row in rows
    ]
    width = 5 if brief else 7
    return header[:width], [line[:width] for line in lines]


def schedule_table(result: Result) -> TextTable | None:
    """Each control at each step, for a plan from a fit that is of one cell and short enough to list."""
    if "fit" not in result.run or result.data[STATUS].ndim or result.data.sizes.get(INTERVAL, math.inf) > _MOST_STEPS:
        return None
    controls = result.model["controls"]
    schedules = [result.data[control_name(control, result.data)].values for control in controls]
    # What is left of a control at the solver's tolerance is no advice.
    schedules = [np.where(abs(own) > 1e-5 * max(abs(own).max(), 1e-3), own, 0) for own in schedules]
    rows = [[str(step), *(number(value, 3) for value in row)] for step, row in enumerate(zip(*schedules, strict=True))]
    return (["Step", *controls], rows) if result.data[STATUS] == 0 else None


def match_sentence(about: FitDescription) -> str:
    spread = math.sqrt(about["sum_of_squares"] / about["freedom"])
    scatter = f"by a factor of {math.exp(min(spread, 99)):.3g}" if about["noise"] == "lognormal" else f"by {spread:.3g}"
    share = about["share_explained"]
    explained = "" if share is None else f"It explains {math.floor(100 * max(share, 0))}% of their variance. "
    return (
        f"The model '{about['model']}' is fitted to {about['counts']:,} counts, from {about['period']}. {explained}"
        f"They scatter about it {scatter} (one standard deviation), and the sum of squares is "
        f"{about['sum_of_squares']:.7g}."
    )


def forecast_sentence(about: FitUse) -> str:
    score = about["forecast"]
    if score is None:
        return "There are too few counts to hold any out, so the model's forecasts are not tested."
    against = {"persistence": score["persistence"], "the earlier counts' mean": score["mean"]}
    ratios = [f"{score['error'] / error:.2f} times that of {name}" for name, error in against.items() if error]
    if score["has_skill"]:
        verdict = "That is skill beyond chance."
    elif score["error"] < min(against.values()):
        verdict = "That is better, but within what chance gives with so few counts."
    else:
        verdict = "So it shows no skill."
    return (
        f"Fitted without {score['held_out']}, it forecasts those counts with an error of {score['error']:.3g}"
        f"{', which is ' * bool(ratios)}{' and '.join(ratios)}. {verdict}"
    )
