"""Fit the share of each cell's chlorophyll that its sources support, and test it on years left out.

With rho = exp(-recovery), a share S makes the logarithm of chlorophyll depart from its baseline by

    g[t] = rho g[t - 1] + (1 - rho) ln(1 + S (N[t] / U[t] - 1))

where N is the sources' nitrogen and U its usual level. S and the baseline are chosen together, by least squares with a
pull towards the assumed share. docs/targets.md gives the method and its reasons.
"""

from typing import NamedTuple

import numpy as np

from planktide.models.declaration.estimands import PRIOR_ERROR
from planktide.models.estimation.baseline import (
    LEAST_MONTHS,
    calendar_months,
    fit,
    logarithms,
    normal_matrices,
)

PULL = 3.0  # the weight of (S - the assumed share) ** 2, against that of one month's squared error

_MOST_STEPS, _SETTLED = 20, 1e-4  # of Gauss and Newton's method
_OTHER_RECOVERIES = (0.25, 0.5, 1.0, 2.0)  # a month
_CLEARLY = 0.9  # a ratio of squared errors


class Forcing(NamedTuple):
    """Of some cells. Its months end with those of the observations, and may begin before them."""

    nitrogen: np.ndarray  # (months, cells): N / U
    flow: np.ndarray | None  # the same ratio for the sources' water
    assumed: np.ndarray  # the share before any fit
    largest: np.ndarray  # that the nitrogen could support

    def of(self, cells: np.ndarray) -> "Forcing":
        return Forcing(*(None if own is None else np.asarray(own[..., cells], float) for own in self))  # type: ignore[arg-type]


class Response(NamedTuple):
    """The last dimension is the cells'. Monthly arrays are logarithms, and NaN where a month is not tested."""

    share: np.ndarray
    error: np.ndarray
    recovery: np.ndarray  # NaN where the share is not fitted
    departure: np.ndarray  # g under that share, in every month
    observed: np.ndarray
    predicted: np.ndarray  # from the loads, by a fit to the other years
    usual: np.ndarray  # by the same fit with no share
    # For the effect of concentration apart from flow: the anomalies of chlorophyll, ln F and ln(N / F), if F is known
    anomalies: np.ndarray | None


def remembered(values: np.ndarray, memory: np.ndarray) -> np.ndarray:
    """Each month keeps the share `memory` of the month before, and takes the rest from its own value."""
    smoothed = values * (1 - memory)
    for month in range(1, len(smoothed)):
        smoothed[month] += memory * smoothed[month - 1]
    return smoothed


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


class _Fitted(NamedTuple):
    share: np.ndarray
    information: np.ndarray  # what the observations weigh, beside the `PULL`
    departure: np.ndarray
    memory: np.ndarray
    seasons: _Seasons


def _fit_share(series: np.ndarray, first_month: int, forcing: Forcing) -> _Fitted:
    """Wet years make anomalies last too, so a quicker recovery than theirs is taken if it fits clearly better."""
    logs, change, count = logarithms(series), forcing.nitrogen - 1, len(series)
    seasons, share = _Seasons(~np.isnan(logs), first_month), np.minimum(forcing.assumed, forcing.largest)

    def errors_with(capacity: np.ndarray, memory: np.ndarray) -> np.ndarray:
        return seasons.anomalies(logs - remembered(np.log(capacity), memory)[-count:])

    memory = np.exp(-np.nan_to_num(fit(series, first_month).recovery, nan=1))
    for turn in range(_MOST_STEPS):
        capacity = 1 + share * change
        errors = errors_with(capacity, memory)
        least = _CLEARLY * (errors**2).sum(axis=0)
        for other in np.exp(-np.array(_OTHER_RECOVERIES)) if turn == 1 else ():
            other_errors = errors_with(capacity, np.full(len(share), other))
            is_better = (squares := (other_errors**2).sum(axis=0)) < least
            memory, errors = np.where(is_better, other, memory), np.where(is_better, other_errors, errors)
            least = np.minimum(least, squares)
        gradient = seasons.anomalies(remembered(change / capacity, memory)[-count:])
        information = (gradient**2).sum(axis=0)
        step = ((gradient * errors).sum(axis=0) - PULL * (share - forcing.assumed)) / (information + PULL)
        share, before = np.clip(share + step, 0, forcing.largest), share
        if turn and not (abs(share - before) > _SETTLED).any():
            break
    return _Fitted(share, information, remembered(np.log1p(share * change), memory)[-count:], memory, seasons)


def fit_response(series: np.ndarray, first_month: int, has_loads: np.ndarray, forcing: Forcing) -> Response:
    """Only the months of the `series` that `has_loads` count. A cell with too few of those keeps the assumed share."""
    series = np.where(has_loads[:, None], series, np.nan)
    series[:, (series > 0).sum(axis=0) < LEAST_MONTHS] = np.nan
    logs, years = logarithms(series), (first_month - 1 + np.arange(len(series))) // 12
    whole = _fit_share(series, first_month, forcing)

    predicted, usual = np.full((2, *series.shape), np.nan)
    shares = []
    for year in np.unique(years[(series > 0).any(axis=1)]):
        is_left_out = years == year
        own = _fit_share(np.where(is_left_out[:, None], np.nan, series), first_month, forcing)
        predicted[is_left_out] = (own.seasons.cycle(logs - own.departure) + own.departure)[is_left_out]
        usual[is_left_out] = own.seasons.cycle(logs)[is_left_out]
        shares.append(own.share)
    is_tested = ~np.isnan(logs) & ((~np.isnan(logs)).sum(axis=0) >= LEAST_MONTHS + 12)

    # The jackknife over years, and what is left of the assumed share's own error where the loads say little
    jackknife = (len(shares) - 1) * np.var(shares, axis=0) if shares else 0.0
    error = np.sqrt(jackknife + (PRIOR_ERROR * forcing.assumed * PULL / (whole.information + PULL)) ** 2)
    anomalies = None
    if forcing.flow is not None:
        flow, nitrogen = (np.log(np.maximum(ratio, 1e-3)) for ratio in (forcing.flow, forcing.nitrogen))
        causes = (remembered(values, whole.memory)[-len(series) :] for values in (flow, nitrogen - flow))
        anomalies = np.where(is_tested, [whole.seasons.anomalies(values) for values in (logs, *causes)], np.nan)
    tested = (np.where(is_tested, values, np.nan) for values in (logs, predicted, usual))
    recovery = np.where(whole.seasons.seen.any(axis=0), -np.log(whole.memory), np.nan)
    return Response(whole.share, error, recovery, whole.departure, *tested, anomalies)  # type: ignore[call-arg]
