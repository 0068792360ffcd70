"""Test a fit on months that it has not seen, by running the calibrated model without control.

Errors are in the natural logarithm of the observations. Four plain forecasts stand beside the model: *climatology*,
the mean of the same calendar month in the years that were fitted; *persistence*, the value at the start; the fitted
*baseline*, which is climatology smoothed; and the *recent level*, which is the baseline plus the mean anomaly of the
year up to the start.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from planktide.models.builtin import CALIBRATED_MODEL
from planktide.models.declaration.inputs import evaluate, resolve
from planktide.models.estimation import LEVEL
from planktide.models.estimation.bands import Bands, bands
from planktide.models.estimation.baseline import SeasonalFit, calendar_months, fit, logarithms, sums_by_month
from planktide.models.estimation.skill import StudentEstimate, log_error_ratio, memory_products, p_of_memory
from planktide.models.registry import find_model
from planktide.models.solvers.cells import Cells

LEADS = 12  # months ahead
FORECASTS = ("model", "climatology", "persistence", "baseline", "recent_level")
RIVALS = ("baseline", "climatology")  # which the model must beat, to have skill

_RECENT_MONTHS = 12
_LEAST_CASES = 6  # for a cell's own skill
_SMALL_ANOMALY = 0.01
_RUNS_AT_ONCE = 2**14  # a small map is run from several starts together, since each call has a fixed cost


@dataclass
class Scores:
    """Sums over cells, of the cases that all the forecasts can make. Anomalies are from the fitted baseline."""

    cases: np.ndarray  # (leads, held-out months)
    squared_errors: np.ndarray  # (forecasts, leads, held-out months)
    inside_band: np.ndarray  # (leads,)
    observed_squares: np.ndarray  # (leads,)
    forecast_squares: np.ndarray  # (forecasts, leads)
    products: np.ndarray  # (forecasts, leads)
    memory: np.ndarray  # (2, all months): the sum of the `memory_products`, and their number

    @classmethod
    def empty(cls, months: int, held_out: int) -> Scores:
        by_month, by_forecast = (LEADS, held_out), (len(FORECASTS), LEADS)
        shapes = by_month, (len(FORECASTS), *by_month), (LEADS,), (LEADS,), by_forecast, by_forecast, (2, months)
        return cls(*map(np.zeros, shapes))

    def __add__(self, other: Scores) -> Scores:
        return Scores(**{name: sums + vars(other)[name] for name, sums in vars(self).items()})

    def record(self, lead: int, month: int, observed: np.ndarray, forecasts: np.ndarray, reach: np.ndarray) -> None:
        """Add some cases, given as anomalies. The `lead` and the held-out `month` count from 0."""
        self.cases[lead, month] += len(observed)
        self.squared_errors[:, lead, month] += ((forecasts - observed) ** 2).sum(axis=1)
        self.inside_band[lead] += np.count_nonzero(abs(forecasts[0] - observed) <= reach)
        self.observed_squares[lead] += (observed * observed).sum()
        self.forecast_squares[:, lead] += (forecasts * forecasts).sum(axis=1)
        self.products[:, lead] += (forecasts * observed).sum(axis=1)

    def log_ratio(self, name: str, rival: str) -> StudentEstimate:
        """The logarithm of one forecast's error over another's, by lead."""
        own, other = (self.squared_errors[FORECASTS.index(which)].T for which in (name, rival))
        return log_error_ratio(own, other, self.cases.T)

    def p_of_memory(self) -> float:
        return float(p_of_memory(*self.memory))

    def skilful_leads(self) -> int:
        """Up to how many months ahead the model has skill beyond chance.

        The sea must have memory, and the model must beat its rivals at that lead and at all the shorter ones. A false
        claim needs the first false step in that chain to pass its test, so many leads are no more chances than one.
        """
        passed = np.all([self.log_ratio("model", rival).p_below_zero() <= LEVEL for rival in RIVALS], axis=0)
        # A trend or a shift of level alone would pass those. At the first lead, the test of memory rules that out.
        passed[0] &= self.p_of_memory() <= LEVEL
        passed[1:] &= self.log_ratio("model", "recent_level").p_below_zero()[1:] <= LEVEL
        return int(np.cumprod(passed).sum())


@dataclass(frozen=True)
class Hindcast:
    """The last dimension of each array is the cells'."""

    fit: SeasonalFit  # to the months before those that are held out
    bands: Bands
    scores: Scores
    cases: np.ndarray  # at a lead of one month
    skill: np.ndarray  # (leads, cells): 1 minus the model's error over climatology's
    skill_over_baseline: np.ndarray  # (leads, cells): 1 minus the model's error over the baseline's
    p_value: np.ndarray  # of the claim that a cell has skill a month ahead, by the same tests as the whole map
    next_month: np.ndarray  # (held-out months, cells): each month's forecast from the month before


def forecast(start: np.ndarray, month: int | np.ndarray, fitted: SeasonalFit) -> np.ndarray:
    """What the model makes of the values `start`, in the calendar `month`, at each lead: shape (leads, cells)."""
    model = find_model(CALIBRATED_MODEL)
    baseline = fitted.baseline[(month - 1 + np.arange(LEADS + 1)[:, None]) % 12, np.arange(len(start))]
    given = {model.traits.observed.name: start, "baseline": baseline, "recovery": fitted.recovery}
    values = resolve(model, given, steps=LEADS)
    amounts = Cells.of(model, values, len(start), LEADS).simulate(None).states[:, 0]
    return (baseline * amounts / evaluate(model.references[model.states[0]], values))[1:]


def hindcast(series: np.ndarray, first_month: int, held_out: int) -> Hindcast:
    """Fit all but the last `held_out` months, and forecast each of those from each of the months before it."""
    count, cells = series.shape
    first_held = count - held_out
    fitted = fit(series[:first_held], first_month)
    logs, months = logarithms(series), calendar_months(first_month, count)
    sums, counts = sums_by_month(logs[:first_held], first_month)
    cycle = np.log(fitted.baseline)
    anomalies, climatology = logs - cycle[months], sums / np.where(counts > 0, counts, np.nan) - cycle
    widths = bands(logs[:first_held], first_month, fitted, _response(fitted))

    scores, next_month = Scores.empty(count, held_out), np.full((held_out, cells), np.nan)
    cases = np.zeros((LEADS, cells))
    squared_errors = np.zeros((len(FORECASTS), LEADS, cells))
    month_ahead = np.full((len(FORECASTS), held_out, cells), np.nan)  # the squared errors at the first lead
    starts = np.arange(max(first_held - LEADS, 0), count - 1)
    for start, seen, predicted in _runs(np.where(np.isnan(anomalies), np.nan, series), months, starts, fitted):
        level = np.nanmean(anomalies[max(start + 1 - _RECENT_MONTHS, 0) : start + 1, seen], axis=0)
        for target in range(max(start + 1, first_held), min(start + 1 + LEADS, count)):
            lead, month, held = target - start - 1, months[target], target - first_held
            scored = ~np.isnan(anomalies[target, seen] + climatology[month, seen])
            where = seen[scored]
            observed, usual = anomalies[target, where], cycle[month, where]
            model, persistence = predicted[lead, scored] - usual, logs[start, where] - usual
            forecasts = np.array([model, climatology[month, where], persistence, np.zeros_like(usual), level[scored]])
            scores.record(lead, held, observed, forecasts, widths.reach(lead, month)[where])
            cases[lead, where] += 1
            squares = (forecasts - observed) ** 2
            squared_errors[:, lead, where] += squares
            if lead == 0:
                next_month[held, seen], month_ahead[:, held, where] = np.exp(predicted[0]), squares

    products = memory_products(np.where(np.isnan(fitted.spread), np.nan, logs))
    memory = np.array([np.nan_to_num(products), ~np.isnan(products)])
    scores.memory += memory.sum(axis=-1)
    over_climatology, over_baseline = (_skill(squared_errors, rival, cases) for rival in ("climatology", "baseline"))
    p_value = np.where(np.isnan(over_climatology[0]), np.nan, _p_of_skill(month_ahead, memory))
    return Hindcast(fitted, widths, scores, cases[0], over_climatology, over_baseline, p_value, next_month)


def _runs(
    series: np.ndarray, months: np.ndarray, starts: np.ndarray, fitted: SeasonalFit
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Each start with the cells that have a value then, and the logarithms of their forecasts."""
    together = max(_RUNS_AT_ONCE // max(series.shape[1], 1), 1)
    for group in np.split(starts, range(together, len(starts), together)):
        places, cells = np.nonzero(~np.isnan(series[group]))
        if not len(cells):
            continue
        times = group[places]
        predicted = np.log(forecast(series[times, cells], months[times] + 1, _in_cells(fitted, cells)))
        for start in np.unique(times).tolist():
            yield start, cells[times == start], predicted[:, times == start]


def _in_cells(fitted: SeasonalFit, cells: np.ndarray) -> SeasonalFit:
    return SeasonalFit(*(array[..., cells] for array in fitted))


def _response(fitted: SeasonalFit) -> np.ndarray:
    """The share of a small anomaly that the model keeps at each lead. Grazing makes it differ from the memory's."""
    response = np.full((LEADS, len(fitted.recovery)), np.nan)
    if len(cells := np.flatnonzero(~np.isnan(fitted.recovery))):
        level = _in_cells(fitted, cells)._replace(baseline=np.ones((12, len(cells))))
        response[:, cells] = np.log(forecast(np.full(len(cells), np.exp(_SMALL_ANOMALY)), 1, level)) / _SMALL_ANOMALY
    return response


def _skill(squared_errors: np.ndarray, rival: str, cases: np.ndarray) -> np.ndarray:
    other = squared_errors[FORECASTS.index(rival)]
    return 1 - np.sqrt(squared_errors[0] / np.where((cases >= _LEAST_CASES) & (other > 0), other, np.nan))


def _p_of_skill(squared_errors: np.ndarray, memory: np.ndarray) -> np.ndarray:
    """Each cell's. A claim needs all its tests to pass, so its p-value is the largest of theirs."""
    cases = (~np.isnan(squared_errors[0])).astype(float)
    squares = np.nan_to_num(squared_errors)
    ratios = (log_error_ratio(squares[0], squares[FORECASTS.index(rival)], cases) for rival in RIVALS)
    return np.max([p_of_memory(*memory), *(ratio.p_below_zero() for ratio in ratios)], axis=0)
