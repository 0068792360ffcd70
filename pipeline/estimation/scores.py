"""Turn a hindcast's sums into scores, a verdict in words, and example series."""

import numpy as np

from planktide.estimation.series import Months
from planktide.grids.space.regions import Box
from planktide.models.estimation.baseline import calendar_months
from planktide.models.estimation.hindcast import BAND_SHARE, FORECASTS, Scores, band, hindcast
from planktide.result.calibration import Example, HindcastDescription, LeadScore

_CLEAR_GAIN = 0.99  # of climatology's error; above this, the model is not said to beat it
_BAND_SLACK = 0.05


def describe_hindcast(scores: Scores, months: Months, held_out: int, cells: int, skilful: int) -> HindcastDescription:
    leads = [_lead_score(scores, lead) for lead in np.flatnonzero(scores.cases).tolist()]
    inside = float(scores.inside_band.sum() / scores.cases.sum())
    return HindcastDescription(
        fitted_to=months.period(0, months.count - held_out),
        held_out=months.period(months.count - held_out),
        cells=cells,
        leads=leads,
        band_share=BAND_SHARE,
        share_inside_band=inside,
        share_of_cells_beating_climatology=skilful / cells if cells else None,
        verdict=[*_verdict_on_errors(leads), _verdict_on_bands(inside)],
    )


def _lead_score(scores: Scores, lead: int) -> LeadScore:
    cases = scores.cases[lead]
    errors = dict(zip(FORECASTS, np.sqrt(scores.squared_errors[:, lead] / cases).tolist(), strict=True))
    sizes = np.sqrt(scores.forecast_squares[:, lead] * scores.observed_squares[lead])
    correlations = dict(zip(FORECASTS, map(_ratio, scores.products[:, lead], sizes), strict=True))
    return LeadScore(
        lead=lead + 1,
        cases=int(cases),
        error=errors,
        anomaly_correlation=correlations,
        over_climatology=_ratio(errors["model"], errors["climatology"]),
        over_persistence=_ratio(errors["model"], errors["persistence"]),
        share_inside_band=float(scores.inside_band[lead] / cases),
    )


def _ratio(numerator: float, denominator: float) -> float | None:
    return float(numerator / denominator) if denominator > 0 else None


def _verdict_on_errors(leads: list[LeadScore]) -> list[str]:
    first = leads[0]
    ahead = "1 month" if first["lead"] == 1 else f"{first['lead']} months"
    ratios = [
        "n/a" if ratio is None else f"{ratio:.2f}" for ratio in (first["over_climatology"], first["over_persistence"])
    ]
    headline = (
        f"At a lead of {ahead}, the model's error is {ratios[0]} times climatology's and {ratios[1]} times "
        "persistence's."
    )
    unbeaten = [one["lead"] for one in leads if one["error"]["model"] >= _CLEAR_GAIN * one["error"]["climatology"]]
    if len(unbeaten) == len(leads):
        return [headline, "The model does not beat climatology at any lead: it is a seasonal cycle, not a forecast."]
    if unbeaten:
        return [headline, f"It does not beat climatology, by 1% or more, at leads of {_runs(unbeaten)} months."]
    return [headline, "It beats climatology at every lead."]


def _runs(numbers: list[int]) -> str:
    """As in "2 to 5, 8, 10 to 12"."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def _verdict_on_bands(inside: float) -> str:
    sentence = f"Its {BAND_SHARE:.0%} bands hold {inside:.0%} of the held-out observations"
    if abs(inside - BAND_SHARE) <= _BAND_SLACK:
        return f"{sentence}."
    return f"{sentence}, so they are too {'narrow' if inside < BAND_SHARE else 'wide'} here."


def example_series(role: str, cell: Box, series: np.ndarray, months: Months, held_out: int) -> Example:
    """One cell's forecasts, each from the month before. After a month of cloud, the forecast is the baseline."""
    tested = hindcast(series, months.first.month, held_out)
    usual = tested.fit.baseline[calendar_months(months.first.month, months.count)[-held_out:]]
    unseen = np.isnan(tested.next_month)
    forecast = np.where(unseen, usual, tested.next_month)
    width = np.exp(np.where(unseen, band(tested.fit, np.inf), band(tested.fit, 1)))

    def listed(values: np.ndarray) -> list[float | None]:
        return [value if value > 0 else None for value in values.ravel().tolist()]

    west, south, east, north = cell
    return Example(
        role=role,
        lon=(west + east) / 2,
        lat=(south + north) / 2,
        observed=listed(series),
        baseline=tested.fit.baseline.ravel().tolist(),
        forecast=listed(forecast),
        low=listed(forecast / width),
        high=listed(forecast * width),
    )
