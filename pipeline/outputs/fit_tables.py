"""A fit to counts in words and tables."""

import math

import xarray as xr

from planktide.outputs.notation import TextTable, number, optional, unit
from planktide.result.fit import FIXED, GIVEN, NOT_FIXED, ON_A_BOUND, PARAMETER, EstimateRow, FitDescription, FitOutline


def _rounded(value: float | None, precision: float | None, lacking: str = "") -> str:
    """To the second digit of its `precision`, or to two of its own."""
    if value is None:
        return lacking
    more = math.floor(math.log10(abs(value))) - math.floor(math.log10(precision)) if value and precision else 0
    digits = min(max(2 + more, 2), 7)
    return number(float(f"{value:.{digits}g}"), digits)


def estimate_in_words(row: EstimateRow) -> tuple[str, str, str]:
    """The estimate, its standard error and its interval, with no more digits than the counts support."""
    if row["verdict"] == GIVEN:
        return f"{row['estimate']:.6g}", "", ""
    precision = row["standard_error"] if row["verdict"] == FIXED else None
    low = _rounded(row["low"], precision, "no limit")
    high = _rounded(row["high"], precision, "no limit")
    interval = "no limits" if row["low"] is None and row["high"] is None else f"{low} to {high}"
    if row["verdict"] == ON_A_BOUND:
        return f"{row['estimate']:.6g}", "none", interval
    is_open_ended = row["low"] is None or row["high"] is None
    if row["verdict"] == NOT_FIXED or (row["verdict"] != FIXED and is_open_ended):
        return "unknown", "none", interval
    about = "" if row["verdict"] == FIXED else "about "
    return about + _rounded(row["estimate"], precision), _rounded(row["standard_error"], None), interval


def estimates_table(about: FitOutline, brief: bool = False) -> TextTable:
    """Each estimate with its interval, and then any that were sampled of the two noises."""
    sampling = about.get("sampling")
    estimates = about["estimates"] + ([sampling["process_noise"], sampling["observation_error"]] if sampling else [])

    def row(own: EstimateRow) -> dict[str, str]:
        estimate, error, interval = estimate_in_words(own)
        cells = {
            "Name": f"{own['name']} at the start" if own["is_state"] else own["name"],
            "Estimate": estimate,
            "Standard error": error,
            "90% interval": interval,
            "By the counts": own["verdict"],
        }
        return cells if brief else cells | {"Unit": unit(own["unit"]), "Meaning": own["meaning"]}

    return TextTable.of(map(row, estimates))


def correlation_table(data: xr.Dataset) -> TextTable:
    """The correlations of a fit's estimates."""
    names, rows = data[PARAMETER].values.tolist(), []
    for name, correlations in zip(names, data["correlation"].values, strict=True):
        rows.append([name, *(optional(value, ".2f") for value in correlations)])
    return TextTable(["", *names], rows)


def match_sentence(about: FitDescription) -> str:
    """The goodness of fit."""
    if sampling := about.get("sampling"):
        process, error = (sampling[key]["estimate"] for key in ("process_noise", "observation_error"))
        off = f"{error:.0%}" if about["noise"] == "lognormal" else f"{error:.3g}"
        return (
            f"The model '{about['model']}' is fitted to {about['counts']:,} counts, from {about['period']}. Good and "
            f"bad years move a population by about {process:.0%}, and a count is off by about {off}."
        )
    spread = math.sqrt(about["sum_of_squares"] / about["freedom"])
    scatter = f"by a factor of {math.exp(min(spread, 99)):.3g}" if about["noise"] == "lognormal" else f"by {spread:.3g}"
    share = about["share_explained"]
    explained = "" if share is None else f"It explains {math.floor(100 * max(share, 0))}% of their variance. "
    return (
        f"The model '{about['model']}' is fitted to {about['counts']:,} counts, from {about['period']}. {explained}"
        f"They scatter about it {scatter} (one standard deviation), and the sum of squares is "
        f"{about['sum_of_squares']:.7g}."
    )


def forecast_sentence(about: FitOutline) -> str:
    """How a fit to the earlier counts forecasts the held-out ones, beside two naive forecasts."""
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
    error = f"{score['error']:.3g}, which is {' and '.join(ratios)}" if ratios else f"{score['error']:.3g}"
    return f"Fitted without {score['held_out']}, it forecasts those counts with an RMSE of {error}. {verdict}"
