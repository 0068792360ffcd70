"""Fit each cell's seasonal baseline and rate of recovery to its monthly observations.

All fitting is on logarithms. A series is an array of (months, cells), with NaN or a value at or below zero for a gap.
docs/methods/calibration.md gives the method and its reasons.
"""

from typing import NamedTuple

import numpy as np

LEAST_MONTHS = 24  # observed in a cell, for it to be fitted

_SMOOTHING = 1.0  # the weight of the baseline's second differences, against that of one observation
_USUAL_MEMORY, _USUAL_MEMORY_WEIGHT = 0.3, 12  # towards which a cell's own is shrunk, as if by so many pairs
_MEMORY_LIMITS = (0.05, 0.95)
_SECOND_DIFFERENCES = np.roll(np.eye(12), 1, axis=0) - 2 * np.eye(12) + np.roll(np.eye(12), -1, axis=0)
PENALTY = _SMOOTHING * _SECOND_DIFFERENCES.T @ _SECOND_DIFFERENCES


class SeasonalFit(NamedTuple):
    """The last dimension of each array is the cells'. All but the count are NaN in a cell that is not fitted."""

    baseline: np.ndarray  # (12, cells), from January on, in the unit of the observations
    recovery: np.ndarray  # a month
    spread: np.ndarray  # the root mean square of the anomalies' natural logarithms
    observations: np.ndarray  # how many months were observed
    unobserved: np.ndarray  # (12, cells): 1 for a calendar month that was never observed, and 0 for the others


def logarithms(series: np.ndarray) -> np.ndarray:
    return np.log(np.where((series > 0) & (series < np.inf), series, np.nan))


def calendar_months(first_month: int, count: int) -> np.ndarray:
    """Each month's position in the year, from 0. `first_month` is 1 for January."""
    return (first_month - 1 + np.arange(count)) % 12


def sums_by_month(logs: np.ndarray, first_month: int) -> tuple[np.ndarray, np.ndarray]:
    """For each calendar month and cell, the sum of the observations and their number."""
    groups = [logs[(month - first_month + 1) % 12 :: 12] for month in range(12)]
    return np.array([np.nansum(group, axis=0) for group in groups]), np.array([(~np.isnan(g)).sum(0) for g in groups])


def normal_matrices(counts: np.ndarray) -> np.ndarray:
    """Those of each cell's penalised least squares, from its observations by calendar month: (cells, 12, 12)."""
    return counts.T[:, None, :] * np.eye(12) + PENALTY


def fit(series: np.ndarray, first_month: int) -> SeasonalFit:
    """Fit a series of consecutive months."""
    logs = logarithms(series)
    observations = (~np.isnan(logs)).sum(axis=0)
    recovery, spread = np.full((2, len(observations)), np.nan)
    baseline, unobserved = np.full((2, 12, len(observations)), np.nan)
    result = SeasonalFit(baseline, recovery, spread, observations, unobserved)
    fitted = observations >= LEAST_MONTHS
    logs = logs[:, fitted]

    sums, counts = sums_by_month(logs, first_month)
    cycle = np.linalg.solve(normal_matrices(counts), sums.T[..., None])[..., 0].T
    lowest = np.nanmin(logs, axis=0, initial=np.inf)
    highest = np.nanmax(logs, axis=0, initial=-np.inf)
    cycle = _bridged(cycle.clip(lowest, highest), counts > 0)
    anomalies = logs - cycle[calendar_months(first_month, len(logs))]

    result.baseline[:, fitted] = np.exp(cycle)
    result.unobserved[:, fitted] = counts == 0
    result.recovery[fitted] = -np.log(_memory(anomalies))
    result.spread[fitted] = np.sqrt(np.nansum(anomalies**2, axis=0) / observations[fitted])
    return result


def mean_ratios(series: np.ndarray, first_month: int, baseline: np.ndarray) -> np.ndarray:
    """For each calendar month, the arithmetic mean of the observations over the `baseline`: Duan's smearing factor.

    That of all the months counts as one more observation, so a month that is seldom seen takes much the same.
    """
    ratios = np.exp(logarithms(series)) / baseline[calendar_months(first_month, len(series))]
    sums, counts = sums_by_month(ratios, first_month)
    overall = sums.sum(axis=0) / np.where(counts.any(axis=0), counts.sum(axis=0), np.nan)
    return (sums + overall) / (counts + 1)


def _bridged(cycle: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The cycle with a straight line across each gap of two calendar months or more.

    The penalty alone carries on the slopes at a gap's ends, and so invents a bloom in the polar night.
    """
    months, cells = np.indices(cycle.shape)
    back, ahead = (
        np.argmax([np.roll(seen, way * distance, axis=0) for distance in range(12)], axis=0) for way in (1, -1)
    )  # in months, to the nearest that was seen
    before, after = cycle[(months - back) % 12, cells], cycle[(months + ahead) % 12, cells]
    return np.where(back + ahead > 2, before + (after - before) * back / np.maximum(back + ahead, 1), cycle)


def regression_on_month_before(anomalies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's slope of an anomaly on the one before it, and the number of pairs behind that."""
    paired = ~np.isnan(anomalies[:-1] + anomalies[1:])
    before = np.where(paired, anomalies[:-1], 0)
    after = np.where(paired, anomalies[1:], 0)
    squares = (before * before).sum(axis=0)
    pairs = np.where(squares > 1e-20, paired.sum(axis=0), 0)  # a series with no anomalies says nothing of their decay
    return (before * after).sum(axis=0) / np.maximum(squares, 1e-20), pairs


def _memory(anomalies: np.ndarray) -> np.ndarray:
    """The share of an anomaly that is left a month later."""
    slope, pairs = regression_on_month_before(anomalies)
    shrunk = (pairs * slope + _USUAL_MEMORY_WEIGHT * _USUAL_MEMORY) / (pairs + _USUAL_MEMORY_WEIGHT)
    return np.clip(shrunk, *_MEMORY_LIMITS)
