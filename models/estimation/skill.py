"""Tell a forecast's skill from chance.

Arrays have consecutive months first. They hold either single cells, or sums over all the cells of a map. A sum keeps
the cells of one month together, so that cells which vary together are not taken for separate evidence.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit

from planktide.models.estimation import LEVEL
from planktide.models.estimation.baseline import calendar_months, sums_by_month

INTERVAL_SHARE = 1 - 2 * LEVEL  # so an interval lies below 1 just when the one-sided test is passed

_LEAST_BLOCKS = 2
_NEIGHBOURS = (-5, -4, -3, -2, 2, 3, 4, 5)  # the months whose mean is the level around a month


class StudentEstimate(NamedTuple):
    """A value with Student's distribution. Its error is NaN where there are too few blocks to judge it."""

    value: np.ndarray
    standard_error: np.ndarray
    freedom: np.ndarray

    def interval(self) -> tuple[np.ndarray, np.ndarray]:
        reach = stdtrit(self.freedom, 1 - LEVEL) * self.standard_error
        return self.value - reach, self.value + reach

    def p_below_zero(self) -> np.ndarray:
        """The p-value of the claim that it is below zero. That is 1 where nothing can be said."""
        scale = np.where(self.standard_error > 0, self.standard_error, np.nan)
        return np.nan_to_num(stdtr(self.freedom, self.value / scale), nan=1)


def block_length(months: int) -> int:
    return math.ceil(math.sqrt(months))


def bootstrapped_sum(terms: np.ndarray, cases: np.ndarray) -> StudentEstimate:
    """The sum of monthly `terms`, each made of so many `cases`, with its error from a circular block bootstrap.

    A resample joins blocks of consecutive months, which may begin anywhere. The variance of its sum over all possible
    resamples is that of one block's sum times the number of blocks, so none needs to be drawn. Few blocks make that
    variance too small and uncertain, which Bessel's correction and Student's distribution allow for.
    """
    length = block_length(len(terms))
    total = terms.sum(axis=0)
    centred = terms - cases * _divided(total, cases.sum(axis=0))
    sums, sizes = (reduce(np.add, (np.roll(part, by, axis=0) for by in range(length))) for part in (centred, cases))
    variance = (sums**2).sum(axis=0) / length
    blocks = _divided(sizes.sum(axis=0) ** 2, (sizes**2).sum(axis=0)) / length  # fewer, if cloud makes them unequal
    freedom = np.where(blocks >= _LEAST_BLOCKS, blocks - 1, np.nan)
    return StudentEstimate(total, np.sqrt(variance * blocks / freedom), freedom)


def log_error_ratio(squares: np.ndarray, rival_squares: np.ndarray, cases: np.ndarray) -> StudentEstimate:
    """The logarithm of one forecast's root mean square error over another's, from their squared errors by month."""
    total, rival_total = squares.sum(axis=0), rival_squares.sum(axis=0)
    influences = (_divided(squares, total) - _divided(rival_squares, rival_total)) / 2  # the ratio's linear terms
    return bootstrapped_sum(influences, cases)._replace(value=np.log(_divided(_positive(total), rival_total)) / 2)


def memory_products(logs: np.ndarray) -> np.ndarray:
    """Each month's departure from the level around it, times the anomaly of the month before. NaN where unknown.

    Their mean is above zero if anomalies last from month to month. It is zero for noise around any seasonal cycle and
    any steady trend: the departure is free of both, and shares no calendar month with the anomaly that multiplies it.
    """
    # Under cloud, each calendar month's mean is of different years, so the level must be taken out before the season.
    level = np.nan_to_num(_mean_around(_without_monthly_means(logs), range(-6, 7)))
    anomalies = _without_monthly_means(logs - level) + level
    departures = anomalies - _mean_around(anomalies, _NEIGHBOURS)
    departures[: max(_NEIGHBOURS)] = departures[min(_NEIGHBOURS) :] = np.nan  # these have a level on one side only
    return _without_monthly_means(departures) * np.roll(anomalies, 1, axis=0)


def p_of_memory(products: np.ndarray, cases: np.ndarray) -> np.ndarray:
    """The p-value of the claim that there is memory, from the monthly sums of `memory_products`."""
    estimate = bootstrapped_sum(-products, cases)
    # The years share their monthly means, which makes them a little alike.
    years = np.maximum((len(products) - 2 * max(_NEIGHBOURS)) / 12, 2)
    return estimate._replace(standard_error=estimate.standard_error * np.sqrt(years / (years - 1))).p_below_zero()


def _mean_around(values: np.ndarray, shifts: Sequence[int]) -> np.ndarray:
    """The mean of those that are known, so many months away."""
    margin = max(map(abs, shifts))
    known = ~np.isnan(values)
    padded = (np.pad(part, [(margin, margin), (0, 0)]) for part in (np.where(known, values, 0), known.astype("int8")))
    total, count = (reduce(np.add, (part[margin + by :][: len(values)] for by in shifts)) for part in padded)
    return _divided(total, count)


def _without_monthly_means(values: np.ndarray) -> np.ndarray:
    """NaN for a calendar month with one value, of which nothing would be left."""
    sums, counts = sums_by_month(values, 1)
    return values - _divided(sums, np.where(counts > 1, counts, 0))[calendar_months(1, len(values))]


def _divided(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    return numerator / _positive(denominator)


def _positive(values: np.ndarray) -> np.ndarray:
    return np.where(values > 0, values, np.nan)
