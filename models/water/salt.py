"""The exchange between segments from their salt balance, and the test of that on salinity which it has not seen.

At steady state, the salt that the outflow F carries off is brought back by the exchange E. Those are Knudsen's
relations, as in the LOICZ budgets of Gordon and others (1996): E = F S / (S_below - S).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from planktide.models.water.network import SEA, Segments, Step

LEAST_YEARS = 4  # for a test: half to fit, and half to predict

_SECONDS_IN_A_MONTH = 365.25 * 86400 / 12
_BEYOND_NOISE = 2.0  # standard errors


class SalinityTest(NamedTuple):
    """Root mean square errors of each segment's monthly salinity, in the later half of the years."""

    first: int  # the position of the first month that is predicted
    error: np.ndarray
    climatology: np.ndarray  # that of the earlier years' calendar means


def rises(segments: Segments, salinity: np.ndarray, sea: float) -> np.ndarray:
    """From each segment to the one below, for any array of `salinity` that ends with the segments."""
    return np.asarray(np.where(segments.below == SEA, sea, salinity[..., segments.below]) - salinity)


@np.errstate(all="ignore")
def exchange_from(segments: Segments, salinity: np.ndarray, sea: float) -> np.ndarray:
    """From the mean `salinity`, wherever the segments have no exchange yet. NaN where salinity does not rise."""
    rise = rises(segments, salinity, sea)
    found = np.where(rise > 0, segments.outflows(segments.freshwater) * salinity / rise, np.nan)
    return np.where(np.isnan(segments.exchange), found, segments.exchange)


def rises_beyond_noise(segments: Segments, salinity: np.ndarray, sea: float) -> np.ndarray:
    """`salinity` is along (months, segments). Months of one year are alike, so a long record is judged by its years."""
    found = []
    for rise in rises(segments, salinity, sea).T:
        known = rise[~np.isnan(rise)]
        means = known[: len(known) // 12 * 12].reshape(-1, 12).mean(axis=1) if len(known) >= 60 else known
        found.append(len(means) > 2 and means.mean() > _BEYOND_NOISE * means.std(ddof=1) / np.sqrt(len(means)))
    return np.array(found)


def mean_salinity(salinity: np.ndarray) -> np.ndarray:
    """Of each segment. A month that it lacks counts as its usual difference from the others, so that none is biased."""
    is_known, means = ~np.isnan(salinity), np.zeros(salinity.shape[1])
    with np.errstate(invalid="ignore"):
        for _ in range(100):
            anomalies = np.nansum(salinity - means, axis=1) / is_known.sum(axis=1)
            anomalies -= np.nanmean(anomalies)
            means = np.nansum(salinity - anomalies[:, None], axis=0) / is_known.sum(axis=0)
    return means


def simulated(segments: Segments, freshwater: np.ndarray, start: np.ndarray, sea: float) -> np.ndarray:
    """Each month's mean salinity, under `freshwater` along (months, segments)."""
    lacking, means = sea - start, np.empty(freshwater.shape)  # which rivers bring, and the sea does not
    for month, own in enumerate(freshwater):
        step = Step(_SECONDS_IN_A_MONTH * segments.rates(own))
        brought = _SECONDS_IN_A_MONTH * sea * own / segments.volumes
        means[month], lacking = step.mean(lacking, brought), step.end(lacking, brought)
    return sea - means


def salinity_test(segments: Segments, freshwater: np.ndarray, salinity: np.ndarray, sea: float) -> SalinityTest | None:
    """Both arrays are along (months, segments). Any exchange that the segments lack is fitted to the earlier half."""
    first = len(salinity) // 24 * 12
    if len(salinity) < 12 * LEAST_YEARS or not all(
        (~np.isnan(half)).any(axis=0).all() for half in np.split(salinity, [first])
    ):
        return None
    earlier = replace(segments, freshwater=freshwater[:first].mean(axis=0))
    means = mean_salinity(salinity[:first])
    earlier = replace(earlier, exchange=exchange_from(earlier, means, sea))
    if np.isnan(earlier.exchange).any():
        return None
    by_year = salinity[:first].reshape(-1, 12, salinity.shape[1])
    counts = (~np.isnan(by_year)).sum(axis=0)
    usual = np.where(counts, np.nansum(by_year, axis=0) / np.maximum(counts, 1), means)
    forecasts = simulated(earlier, freshwater, means, sea), np.resize(usual, salinity.shape)
    error, climatology = (np.sqrt(np.nanmean((own - salinity)[first:] ** 2, axis=0)) for own in forecasts)
    return SalinityTest(first, error, climatology)
