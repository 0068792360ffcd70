"""How far from a forecast the observations should lie, given all that a fit leaves uncertain.

Anomalies are taken to be a first-order autoregression in the logarithm. A short series hides part of them in its
baseline, so its spread and its memory both come out too small, and the more so the longer the true memory is. So each
possible memory is weighed by how well it explains the fitted one, and the band averages over them.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from planktide.models.estimation.baseline import (
    PENALTY,
    SeasonalFit,
    calendar_months,
    normal_matrices,
    regression_on_month_before,
    sums_by_month,
)

BAND_SHARE = 0.8

_MEMORIES = np.sin(np.linspace(-0.2, np.arcsin(0.97), 24))[:, None]  # those weighed; closer where they matter more
_FREQUENCIES = 2 * np.pi * np.arange(12) / 12  # of the year's harmonics, in radians a month
_HARMONIC_PENALTIES = np.fft.fft(PENALTY[0]).real


class Bands(NamedTuple):
    """The last dimension of each array is the cells'."""

    variance: np.ndarray  # (leads + 1, cells): of the error at each lead, and last of the baseline's with no start
    by_month: np.ndarray  # (12, cells): what a calendar month adds to that, for being seen more or less often
    quantile: np.ndarray

    def reach(self, lead: int, month: int | np.ndarray) -> np.ndarray:
        """To each side, in the logarithm. The `lead` and the calendar `month` that is forecast count from 0."""
        variance = self.variance[lead]
        return self.quantile * np.sqrt(np.maximum(variance + self.by_month[month], variance / 2))


def bands(logs: np.ndarray, first_month: int, fitted: SeasonalFit, response: np.ndarray) -> Bands:
    """The bands of a fit to `logs`. `response` is the share of an anomaly that its forecast keeps: (leads, cells)."""
    count = np.where(np.isnan(fitted.spread), np.nan, fitted.observations)
    counts = sums_by_month(logs, first_month)[1]
    seen = np.maximum(np.count_nonzero(counts, axis=0), 1)
    gains = 1 / (1 + _HARMONIC_PENALTIES[:, None] * seen / count)  # the share of each harmonic that smoothing keeps

    def in_baseline(weights: np.ndarray) -> np.ndarray:
        """A weighted sum of the variances of the monthly means' harmonics, for a unit spread: (memories, cells)."""
        from_gaps = np.maximum(seen / 12 / count - 1 / len(logs), 0)
        return _harmonic_variances(len(logs)) @ weights + from_gaps * weights.sum(axis=0)

    # What each memory would leave in the anomalies: their variance, and their regression on the month before
    absorbed = gains * (2 - gains)
    left = 1 - in_baseline(absorbed)
    expected = ((_MEMORIES - in_baseline(absorbed * np.cos(_FREQUENCIES)[:, None])) / left).clip(-0.99, 0.99)
    slope, pairs = regression_on_month_before(logs - np.log(fitted.baseline)[calendar_months(first_month, len(logs))])
    expected *= 1 - 2 / np.maximum(pairs, 12)  # the bias of a ratio of sums
    misfit = pairs * (np.arcsin(slope.clip(-0.99, 0.99)) - np.arcsin(expected)) ** 2
    weights = np.exp((misfit.min(axis=0) - misfit) / 2)
    weights /= weights.sum(axis=0)
    # The month-to-month change is the part of the spread that even a short series knows well.
    typical = (weights * expected).sum(axis=0)
    variances = fitted.spread**2 / left * (1 - typical**2) / (1 - expected**2)

    by_lead = []
    for lead, kept in enumerate([*response, np.zeros_like(count)], 1):
        of_anomaly = 1 + kept**2 - 2 * kept * _MEMORIES**lead
        of_baseline = in_baseline(gains**2 * (1 + kept**2 - 2 * kept * np.cos(lead * _FREQUENCIES)[:, None]))
        possible = np.maximum(variances * (of_anomaly + of_baseline), np.finfo(float).tiny)
        # A geometric mean, since the few largest variances would widen an arithmetic one beyond the mixture's band.
        by_lead.append(np.exp((weights * np.log(possible)).sum(axis=0)))
    by_month = _baseline_variances(np.where(np.isnan(count), 1, counts))
    by_month -= (by_month * counts).sum(axis=0) / count
    freedom = count - absorbed.sum(axis=0) * seen / 12
    return Bands(np.array(by_lead), by_month * fitted.spread**2, stdtrit(freedom, (1 + BAND_SHARE) / 2))


def _harmonic_variances(months: int) -> np.ndarray:
    """The variance of each harmonic in the monthly means of a series with a unit spread: (memories, harmonics)."""
    lags = np.arange(1 - months, months)
    return (_MEMORIES ** abs(lags) * (1 - abs(lags) / months)) @ np.cos(np.outer(lags, _FREQUENCIES)) / months


def _baseline_variances(counts: np.ndarray) -> np.ndarray:
    """That of each calendar month's baseline for a unit spread, with the penalty as its prior: (12, cells)."""
    return np.einsum("cmm->mc", np.linalg.inv(normal_matrices(counts))).copy()
