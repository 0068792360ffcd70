"""Test a fit on months that it has not seen, by running the calibrated model without control.

Errors are in the natural logarithm of the observations. Two plain forecasts stand beside the model: *climatology*,
the mean of the same calendar month in the years that were fitted, and *persistence*, the value at the start.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from planktide.models.builtin import CALIBRATED_MODEL
from planktide.models.declaration.inputs import evaluate, resolve
from planktide.models.estimation.baseline import Fit, calendar_months, fit, logarithms, sums_by_month
from planktide.models.registry import find_model
from planktide.models.solvers.cells import Cells

LEADS = 12  # months ahead
BAND_SHARE, _BAND_QUANTILE = 0.8, 1.2815515655446004  # the share of a normal distribution within so many deviations
FORECASTS = ("model", "climatology", "persistence")

_FITTED_NUMBERS = 8  # about what the twelve smoothed means are worth, in degrees of freedom
_LEAST_CASES = 6  # for a cell's own skill


def _by_lead(*shape: int) -> np.ndarray:
    return np.zeros((*shape, LEADS))


@dataclass
class Scores:
    """Sums over the cases that all three forecasts can make, by lead. Anomalies are from the fitted baseline."""

    cases: np.ndarray = field(default_factory=_by_lead)
    inside_band: np.ndarray = field(default_factory=_by_lead)
    observed_squares: np.ndarray = field(default_factory=_by_lead)
    # These three have a row for each of `FORECASTS`.
    squared_errors: np.ndarray = field(default_factory=lambda: _by_lead(len(FORECASTS)))
    forecast_squares: np.ndarray = field(default_factory=lambda: _by_lead(len(FORECASTS)))
    products: np.ndarray = field(default_factory=lambda: _by_lead(len(FORECASTS)))

    def __add__(self, other: Scores) -> Scores:
        return Scores(**{name: sums + vars(other)[name] for name, sums in vars(self).items()})

    def record(self, lead: int, observed: np.ndarray, forecasts: np.ndarray, bands: np.ndarray) -> None:
        """Add some cases, given as anomalies. `lead` counts from 0."""
        self.cases[lead] += len(observed)
        self.inside_band[lead] += np.count_nonzero(abs(forecasts[0] - observed) <= bands)
        self.observed_squares[lead] += (observed * observed).sum()
        self.squared_errors[:, lead] += ((forecasts - observed) ** 2).sum(axis=1)
        self.forecast_squares[:, lead] += (forecasts * forecasts).sum(axis=1)
        self.products[:, lead] += (forecasts * observed).sum(axis=1)


@dataclass(frozen=True)
class Hindcast:
    """The last dimension of each array is the cells'."""

    fit: Fit  # to the months before those that are held out
    scores: Scores
    cases: np.ndarray  # at a lead of one month
    skill: np.ndarray  # (leads, cells): 1 minus the model's error over climatology's
    next_month: np.ndarray  # (held-out months, cells): each month's forecast from the month before


def forecast(start: np.ndarray, month: int, fitted: Fit) -> np.ndarray:
    """What the model makes of the values `start`, in the calendar `month`, at each lead: shape (leads, cells)."""
    model = find_model(CALIBRATED_MODEL)
    baseline = fitted.baseline[calendar_months(month, LEADS + 1)]
    given = {model.traits.observed.name: start, "baseline": baseline, "recovery": fitted.recovery}
    values = resolve(model, given, steps=LEADS)
    amounts = Cells.of(model, values, len(start), LEADS).simulate(None).states[:, 0]
    return (baseline * amounts / evaluate(model.references[model.states[0]], values))[1:]


def band(fitted: Fit, lead: float) -> np.ndarray:
    """How far from a forecast's logarithm `BAND_SHARE` of the observations should lie, `lead` months ahead.

    The spread is widened, because a fit lies closer to its own months than it will to others.
    """
    count = np.maximum(fitted.observations, 2 * _FITTED_NUMBERS)
    unseen = (count + _FITTED_NUMBERS) / (count - _FITTED_NUMBERS)
    return _BAND_QUANTILE * fitted.spread * np.sqrt(unseen * (1 - np.exp(-2 * lead * fitted.recovery)))


def hindcast(series: np.ndarray, first_month: int, held_out: int) -> Hindcast:
    """Fit all but the last `held_out` months, and forecast each of those from each of the months before it."""
    count, cells = series.shape
    first_held = count - held_out
    fitted = fit(series[:first_held], first_month)
    logs, months = logarithms(series), calendar_months(first_month, count)
    sums, counts = sums_by_month(logs[:first_held], first_month)
    climatology, cycle = sums / np.where(counts > 0, counts, np.nan), np.log(fitted.baseline)
    bands = [band(fitted, lead) for lead in range(1, LEADS + 1)]

    scores, next_month = Scores(), np.full((held_out, cells), np.nan)
    cases, squared_errors = np.zeros((LEADS, cells)), np.zeros((2, LEADS, cells))
    for start in range(max(first_held - LEADS, 0), count - 1):
        seen = np.flatnonzero(~np.isnan(logs[start] + fitted.recovery))
        if not len(seen):
            continue
        own_fit = Fit(*(array[..., seen] for array in fitted))
        predicted = np.log(forecast(series[start, seen], months[start] + 1, own_fit))
        for target in range(max(start + 1, first_held), min(start + 1 + LEADS, count)):
            lead, month = target - start - 1, months[target]
            if lead == 0:
                next_month[target - first_held, seen] = np.exp(predicted[0])
            scored = ~np.isnan(logs[target, seen] + climatology[month, seen])
            where = seen[scored]
            forecasts = np.array([predicted[lead, scored], climatology[month, where], logs[start, where]])
            observed, usual = logs[target, where], cycle[month, where]
            scores.record(lead, observed - usual, forecasts - usual, bands[lead][where])
            cases[lead, where] += 1
            squared_errors[:, lead, where] += (forecasts[:2] - observed) ** 2

    comparable = (cases >= _LEAST_CASES) & (squared_errors[1] > 0)
    skill = 1 - np.sqrt(squared_errors[0] / np.where(comparable, squared_errors[1], np.nan))
    return Hindcast(fitted, scores, cases[0], skill, next_month)
