"""Turn a hindcast's sums into scores, a verdict in words, and example series."""

import numpy as np

from planktide.grids.space.regions import Box
from planktide.inputs.observations import Months
from planktide.models.estimation import LEVEL
from planktide.models.estimation.bands import BAND_SHARE
from planktide.models.estimation.baseline import calendar_months
from planktide.models.estimation.hindcast import FORECASTS, LEADS, RIVALS, Scores, hindcast
from planktide.models.estimation.skill import INTERVAL_SHARE, StudentEstimate, block_length
from planktide.result.calibration import Example, HindcastDescription, LeadScore

_BAND_SLACK = 0.05
_WITH_ERRORS = FORECASTS[:3]  # the errors of the others follow from the ratios
_RATIOS = {f"over_{rival}": ("model", rival) for rival in FORECASTS[1:]} | {"smoothing": ("baseline", "climatology")}


def describe_hindcast(scores: Scores, months: Months, held_out: int, cells: int, passing: int) -> HindcastDescription:
    """Of the `cells` that are scored, so many are `passing` the test of skill on their own."""
    ratios = {name: scores.log_ratio(*pair) for name, pair in _RATIOS.items()}
    skilful = scores.skilful_leads()
    scored = np.flatnonzero(scores.cases.sum(axis=1)).tolist()
    leads = [_lead_score(scores, ratios, lead, has_skill=lead < skilful) for lead in scored]
    inside = float(scores.inside_band.sum() / scores.cases.sum())
    return HindcastDescription(
        fitted_to=months.period(0, months.count - held_out),
        held_out=months.period(months.count - held_out),
        cells=cells,
        leads=leads,
        band_share=BAND_SHARE,
        share_inside_band=inside,
        # Among many cells some pass by chance, so none counts unless the map as a whole has skill.
        share_of_cells_beating_climatology=(passing if skilful else 0) / cells if cells else None,
        skilful_leads=skilful,
        test_level=LEVEL,
        interval_share=INTERVAL_SHARE,
        block_months=block_length(held_out),
        memory_p_value=scores.p_of_memory(),
        verdict=[
            _verdict_on_skill(skilful, leads, ratios),
            _verdict_on_errors(leads[0]),
            *_verdict_on_level(scores, leads[0]),
            _verdict_on_bands(inside, [lead["share_inside_band"] for lead in leads]),
        ],
    )


def _lead_score(scores: Scores, ratios: dict[str, StudentEstimate], lead: int, has_skill: bool) -> LeadScore:
    cases = scores.cases[lead].sum()
    errors = dict(zip(FORECASTS, np.sqrt(scores.squared_errors[:, lead].sum(axis=1) / cases).tolist(), strict=True))
    sizes = np.sqrt(scores.forecast_squares[:, lead] * scores.observed_squares[lead])
    correlations = dict(zip(FORECASTS, map(_ratio, scores.products[:, lead], sizes), strict=True))
    ends = {name: np.exp(ratio.interval())[:, lead] for name, ratio in ratios.items()}
    return LeadScore(
        lead=lead + 1,
        cases=int(cases),
        error={name: errors[name] for name in _WITH_ERRORS},
        anomaly_correlation={name: correlations[name] for name in _WITH_ERRORS},
        over_climatology=_ratio(errors["model"], errors["climatology"]),
        over_persistence=_ratio(errors["model"], errors["persistence"]),
        over_baseline=_ratio(errors["model"], errors["baseline"]),
        over_recent_level=_ratio(errors["model"], errors["recent_level"]),
        smoothing=_ratio(errors["baseline"], errors["climatology"]),
        intervals={name: pair.tolist() if np.isfinite(pair).all() else None for name, pair in ends.items()},
        has_skill=has_skill,
        share_inside_band=float(scores.inside_band[lead] / cases),
    )


def _ratio(numerator: float, denominator: float) -> float | None:
    return float(numerator / denominator) if denominator > 0 else None


def _verdict_on_skill(skilful: int, leads: list[LeadScore], ratios: dict[str, StudentEstimate]) -> str:
    if skilful:
        reach = f"up to {skilful} months" if skilful > 1 else "1 month"
        beyond = " None is shown at longer leads." if skilful < LEADS else ""
        if beyond and all(ratios[f"over_{rival}"].p_below_zero()[skilful] <= LEVEL for rival in RIVALS):
            beyond = f" At {skilful + 1} months it still beats its baseline, but a change of level could explain that."
        return f"The model has skill {reach} ahead, beyond chance at the {LEVEL:.0%} level.{beyond}"
    if np.isnan(ratios["over_baseline"].standard_error[0]):
        reason = "too few held-out months in a row are observed to tell skill from chance"
    elif all(score["error"]["model"] >= score["error"]["climatology"] for score in leads):
        reason = "the model does not beat climatology at any lead"
    elif ratios["over_baseline"].p_below_zero()[0] > LEVEL:
        reason = "a month ahead, the model does not beat its own baseline by more than chance could"
    elif ratios["over_climatology"].p_below_zero()[0] > LEVEL:
        reason = "a month ahead, the model beats its own baseline, but not climatology by more than chance could"
    else:
        reason = "the model beats its own baseline, but no memory is found beyond a trend or a shift of level"
    return f"No skill is shown: {reason}. Read it as a seasonal cycle, not a forecast."


def _verdict_on_errors(first: LeadScore) -> str:
    ahead, ends = "1 month" if first["lead"] == 1 else f"{first['lead']} months", first["intervals"]
    sentence = (
        f"At a lead of {ahead}, its error is {_written(first['over_climatology'])} times climatology's: a factor of "
        f"{_written(first['smoothing'], ends['smoothing'])} from smoothing the baseline, and of "
        f"{_written(first['over_baseline'], ends['over_baseline'])} from the dynamics"
    )
    return f"{sentence}, with {INTERVAL_SHARE:.0%} intervals." if ends["over_baseline"] else f"{sentence}."


def _written(ratio: float | None, ends: list[float] | None = None) -> str:
    return "n/a" if ratio is None else f"{ratio:.2f}" + (f" ({ends[0]:.2f} to {ends[1]:.2f})" if ends else "")


def _verdict_on_level(scores: Scores, first: LeadScore) -> list[str]:
    ratio = first["over_recent_level"]
    if ratio is None or ratio < 1 or scores.log_ratio("recent_level", "baseline").p_below_zero()[0] > LEVEL:
        return []
    return [
        "The sea's level has moved from that of the fitted years, and the model does not follow it: its error is "
        f"{ratio:.2f} times that of the baseline plus the last year's mean anomaly."
    ]


def _verdict_on_bands(inside: float, by_lead: list[float]) -> str:
    sentence = f"Its {BAND_SHARE:.0%} bands hold {inside:.0%} of the held-out observations"
    sentence += f" over all leads ({min(by_lead):.0%} to {max(by_lead):.0%} at single leads)"
    if abs(inside - BAND_SHARE) <= _BAND_SLACK:
        return f"{sentence}."
    return f"{sentence}, so they are too {'narrow' if inside < BAND_SHARE else 'wide'} here."


def example_series(role: str, cell: Box, series: np.ndarray, months: Months, held_out: int) -> Example:
    """One cell's forecasts, each from the month before. After a month of cloud, the forecast is the baseline.

    A calendar month that the fit never observed has neither.
    """
    tested = hindcast(series, months.first.month, held_out)
    calendar = calendar_months(months.first.month, months.count)[-held_out:]
    unseen = np.isnan(tested.next_month)
    forecast = np.where(unseen, tested.fit.baseline[calendar], tested.next_month)
    forecast[tested.fit.unobserved[calendar] == 1] = np.nan
    width = np.exp(np.where(unseen, tested.bands.reach(LEADS, calendar), tested.bands.reach(0, calendar)))

    def listed(values: np.ndarray) -> list[float | None]:
        return [value if value > 0 else None for value in values.ravel().tolist()]

    west, south, east, north = cell
    return Example(
        role=role,
        lon=(west + east) / 2,
        lat=(south + north) / 2,
        observed=listed(series),
        baseline=listed(np.where(tested.fit.unobserved == 1, np.nan, tested.fit.baseline)),
        forecast=listed(forecast),
        low=listed(forecast / width),
        high=listed(forecast * width),
    )
