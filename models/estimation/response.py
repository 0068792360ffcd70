"""Fit each cell's response to its loads, and test it by leave-one-year-out cross-validation and forward in time.

The logarithm of chlorophyll is a seasonal cycle plus the model's departure, which `departures.py` gives as a function
of the river share. The share and the cycle are chosen together by least squares, with a ridge prior on the share.
docs/methods/loads.md gives the method and its reasons.
"""

from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from planktide.models.declaration.estimands import PRIOR_ERROR, RIVER_SHARE
from planktide.models.errors import ModelError
from planktide.models.estimation.baseline import LEAST_MONTHS, calendar_months, fit, logarithms, normal_matrices
from planktide.models.estimation.departures import Departure, lagged
from planktide.models.estimation.forcing import ByLoad, Forcing

RIDGE_WEIGHT = 3.0  # of ((share - its prior) / its scale) ** 2, against that of one month's squared error

_MOST_ITERATIONS, _TOLERANCE = 20, 1e-4  # of the Gauss-Newton method
_OTHER_RECOVERIES = (0.25, 0.5, 1.0, 2.0)  # a month
_LEAST_IN_A_HALF = 3  # years
_CLEARLY = 0.9  # a ratio of squared errors


class ResponseFit(NamedTuple):
    """The last dimension is the cells'. Monthly arrays are logarithms, and NaN where a month is not tested."""

    share: np.ndarray
    error: np.ndarray
    recovery: np.ndarray  # NaN where the share is not fitted
    departure: np.ndarray  # under that share, in every month
    observed: np.ndarray
    predicted: np.ndarray  # from the loads, by a fit to the other years
    usual: np.ndarray  # by the same fit with no response to the loads
    forward: np.ndarray  # those two along a first dimension, for the later years, by a fit to the early ones
    # For the effect of concentration apart from flow: the anomalies of chlorophyll, ln F and ln(N / F), if F is known
    anomalies: np.ndarray | None


class _Seasons:
    """The seasonal cycle of `baseline.fit`, as a linear function of any values in the months that are `seen`."""

    def __init__(self, seen: np.ndarray, first_month: int) -> None:
        self.seen, self.months = seen, calendar_months(first_month, len(seen))
        self._by_month = (self.months == np.arange(12)[:, None]) * 1.0
        self._inverses = np.linalg.inv(normal_matrices(self._by_month @ seen + 1e-9))

    def cycle(self, values: np.ndarray) -> np.ndarray:
        sums = self._by_month @ np.where(self.seen, values, 0)
        return (self._inverses @ sums.T[..., None])[..., 0].T[self.months]

    def anomalies(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.seen, values - self.cycle(values), 0)


class _ShareFit(NamedTuple):
    share: np.ndarray
    information: np.ndarray  # what the observations weigh, beside the ridge prior
    departure: np.ndarray
    recovery: np.ndarray
    seasons: _Seasons


def later_months(first_month: int, has_loads: np.ndarray) -> np.ndarray:
    """Those that the forward test predicts: the later half of the years with loads, if each half has three."""
    years = (first_month - 1 + np.arange(len(has_loads))) // 12
    with_loads = np.unique(years[has_loads])
    if len(with_loads) < 2 * _LEAST_IN_A_HALF:
        return np.zeros(len(years), bool)
    return years >= with_loads[(len(with_loads) + 1) // 2]


def fit_response(series: np.ndarray, first_month: int, has_loads: np.ndarray, forcing: Forcing) -> ResponseFit:
    """Only the months of the `series` that `has_loads` count. A cell with too few of those keeps the prior share."""
    series = np.where(has_loads[:, None], series, np.nan)
    series[:, (series > 0).sum(axis=0) < LEAST_MONTHS] = np.nan
    logs, years = logarithms(series), (first_month - 1 + np.arange(len(series))) // 12
    departure = forcing.departure(first_month, len(series))
    whole = _fit_share(series, first_month, forcing, departure)

    predicted, usual = np.full((2, *series.shape), np.nan)
    shares = []
    for year in np.unique(years[(series > 0).any(axis=1)]):
        is_left_out = years == year
        fold = _fit_share(np.where(is_left_out[:, None], np.nan, series), first_month, forcing, departure)
        predicted[is_left_out] = (fold.seasons.cycle(logs - fold.departure) + fold.departure)[is_left_out]
        usual[is_left_out] = fold.seasons.cycle(logs)[is_left_out]
        shares.append(fold.share)
    is_tested = ~np.isnan(logs) & ((~np.isnan(logs)).sum(axis=0) >= LEAST_MONTHS + 12)

    forward = np.full((2, *series.shape), np.nan)
    if (is_later := later_months(first_month, has_loads)).any():
        early = _fit_share(np.where(is_later[:, None], np.nan, series), first_month, forcing, departure)
        is_predicted = is_later[:, None] & is_tested & (early.seasons.seen.sum(axis=0) >= LEAST_MONTHS)
        from_loads = early.seasons.cycle(logs - early.departure) + early.departure
        forward = np.where(is_predicted, [from_loads, early.seasons.cycle(logs)], np.nan)

    # The jackknife over years, and what is left of the prior's own error where the loads say little
    jackknife_variance = (len(shares) - 1) * np.var(shares, axis=0) if shares else 0.0
    weight = RIDGE_WEIGHT / forcing.prior.scale**2
    prior_error = PRIOR_ERROR * forcing.prior.mean * weight / (whole.information + weight)
    return ResponseFit(
        share=whole.share,
        error=np.sqrt(jackknife_variance + prior_error**2),
        recovery=np.where(whole.seasons.seen.any(axis=0), whole.recovery, np.nan),
        departure=whole.departure,
        observed=np.where(is_tested, logs, np.nan),
        predicted=np.where(is_tested, predicted, np.nan),
        usual=np.where(is_tested, usual, np.nan),
        forward=forward,
        anomalies=np.where(is_tested, _flow_anomalies(logs, whole, forcing), np.nan) if forcing.flow_ratios else None,
    )


@np.errstate(all="ignore")
def _fit_share(series: np.ndarray, first_month: int, forcing: Forcing, departure: Departure) -> _ShareFit:
    """By the Gauss-Newton method, safeguarded by bisection. The recovery rate is chosen after its first step."""
    logs, count, prior = logarithms(series), len(series), forcing.prior
    seasons = _Seasons(~np.isnan(logs), first_month)
    weight, tolerance = RIDGE_WEIGHT / prior.scale**2, _TOLERANCE * prior.scale
    recovery = forcing.allowed_recovery(np.nan_to_num(fit(series, first_month).recovery, nan=1))
    share = feasible = np.minimum(prior.mean, prior.upper)
    below, above = np.full_like(share, -np.inf), np.full_like(share, np.inf)  # a bracket of the minimum
    information = np.zeros(len(share))
    for iteration in range(_MOST_ITERATIONS):
        if iteration == 1:
            recovery = _best_recovery(logs, seasons, forcing, departure, share, recovery)
        predicted, slope = departure.linearised(share, recovery)
        has_failed = ~np.isfinite(predicted.sum(axis=0) + slope.sum(axis=0))
        if iteration == 0 and has_failed.any():
            raise _fails_at_its_prior(forcing)
        errors = seasons.anomalies(logs - predicted[-count:])
        gradient = seasons.anomalies(slope[-count:])
        information = np.where(has_failed, information, (gradient**2).sum(axis=0))
        step = ((gradient * errors).sum(axis=0) - weight * (share - prior.mean)) / (information + weight)
        feasible = np.where(has_failed, feasible, share)
        proposed = np.where(has_failed, (feasible + share) / 2, np.clip(share + step, prior.lower, prior.upper))
        if iteration:
            below = np.where(proposed > share, share, below)
            above = np.where(proposed < share, share, above)
            overshoots = ((proposed <= below) | (proposed >= above)) & (abs(proposed - share) > tolerance)
            proposed = np.where(overshoots, (below + above) / 2, proposed)
        share, before = proposed, share
        if iteration and not (abs(share - before) > tolerance).any():
            break
    (predicted,) = departure.at(share, [recovery])
    if (has_failed := ~np.isfinite(predicted.sum(axis=0))).any():
        share = np.where(has_failed, feasible, share)
        (predicted,) = departure.at(share, [recovery])
    return _ShareFit(share, information, predicted[-count:], recovery, seasons)


def _best_recovery(
    logs: np.ndarray, seasons: _Seasons, forcing: Forcing, departure: Departure, share: np.ndarray, recovery: np.ndarray
) -> np.ndarray:
    """Wet years make anomalies last too, so another rate than the anomalies' is taken if it fits clearly better."""

    def squared_error(predicted: np.ndarray) -> np.ndarray:
        squares = (seasons.anomalies(logs - predicted[-len(logs) :]) ** 2).sum(axis=0)
        return np.where(np.isfinite(predicted.sum(axis=0)), squares, np.nan)

    others = [forcing.allowed_recovery(np.full(len(share), rate)) for rate in _OTHER_RECOVERIES]
    own, *of_others = map(squared_error, departure.at(share, [recovery, *others]))
    least = _CLEARLY * own
    for other, squares in zip(others, of_others, strict=True):
        is_better = squares < least
        recovery = np.where(is_better, other, recovery)
        least = np.where(is_better, squares, least)
    return recovery


def _fails_at_its_prior(forcing: Forcing) -> ModelError:
    model = forcing.model
    return ModelError(
        f"At the default of {model.calibrated[RIVER_SHARE]}, the level of '{model.name}' does not stay above zero "
        "under these loads, or its year does not repeat. The fit takes the level's logarithm, so change that default "
        "or the equations."
    )


def _flow_anomalies(logs: np.ndarray, fitted: _ShareFit, forcing: Forcing) -> list[np.ndarray]:
    """Those of ln chlorophyll, ln F and ln(N / F). Several loads count by their geometric mean."""

    def mean_logarithm(ratios: ByLoad) -> np.ndarray:
        return reduce(add, (np.log(np.maximum(ratio, 1e-3)) for ratio in ratios.values())) / len(ratios)

    flow, load = mean_logarithm(forcing.flow_ratios), mean_logarithm(forcing.ratios)
    causes = [lagged(values, fitted.recovery)[-len(logs) :] for values in (flow, load - flow)]
    return [fitted.seasons.anomalies(values) for values in (logs, *causes)]
