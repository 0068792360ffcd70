"""Sources' loads in every month of some years, and their means by calendar month and by year."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from planktide.models.loads import ENOUGH_MONTHS


class MonthlyLoads(NamedTuple):
    """A source that has no dates has the same loads in every year."""

    names: tuple[str, ...]
    lon: np.ndarray
    lat: np.ndarray
    years: np.ndarray  # consecutive; there are none if no source has dates
    values: np.ndarray  # in tonnes a year, along (years or 1, months, loads, sources); NaN where none is given
    segments: tuple[str, ...] = ()  # that each enters, if they say


def mean_of_known(values: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    """NaN where none is known, and with no warning of that."""
    count = np.count_nonzero(~np.isnan(values), axis=axis)
    return np.nansum(values, axis=axis) / np.where(count, count, np.nan)


def calendar_means(loads: MonthlyLoads, *preferred: np.ndarray) -> np.ndarray:
    """Over the first of some masks, along (years, months, sources), in which a source has any load; or else over all.

    A calendar month that a source lacks there takes the mean of its others.
    """
    means = np.full(loads.values.shape[1:], np.nan)
    for counted in (*preferred, np.ones((1, 1, 1), bool)):
        by_month = mean_of_known(np.where(counted[:, :, None], loads.values, np.nan), 0)
        means = np.where(np.isnan(means), np.where(np.isnan(by_month), mean_of_known(by_month, 0), by_month), means)
    return np.nan_to_num(means)


def in_years(loads: MonthlyLoads, years: Collection[int]) -> np.ndarray:
    """As a mask for `calendar_means`."""
    return (np.isin(loads.years, list(years)) if len(loads.years) else np.ones(1, bool))[:, None, None]


def yearly_totals(loads: MonthlyLoads) -> np.ndarray:
    """Along (years, sources). Gaps follow the source's seasons, and a year with too many is NaN."""
    totals, seasons = loads.values.sum(axis=2), calendar_means(loads).sum(axis=1)
    is_known = ~np.isnan(totals)
    months, expected = is_known.sum(axis=1), (is_known * seasons).sum(axis=1)
    yearly = seasons.mean(axis=0) * np.nansum(totals, axis=1) / np.where(expected > 0, expected, 1)
    return np.where(months >= ENOUGH_MONTHS * np.maximum(months.max(axis=0), 1), yearly, np.nan)


def years_with_loads(loads: MonthlyLoads) -> list[int]:
    """Those in which the sources that bring most of the changing load have enough months."""
    if not len(loads.years):
        return []
    yearly = yearly_totals(loads)
    sizes = np.nan_to_num(mean_of_known(yearly, 0))
    changing = sizes * (np.fmax.reduce(yearly) > np.fmin.reduce(yearly))
    weights = changing if changing.any() else sizes
    return loads.years[~np.isnan(yearly) @ weights >= weights.sum() / 2].tolist()
