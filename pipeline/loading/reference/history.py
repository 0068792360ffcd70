"""What sources' monthly loads show: their lasting steps, which are closed or new, and their means over some years."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from planktide.grids.readers.sources.over_time import LONGEST_LAG
from planktide.inputs.reference import ENOUGH_MONTHS
from planktide.loading.reference.period import LEAST_YEARS, USUAL_YEARS
from planktide.models.estimation.load_steps import latest_step
from planktide.result.tables.loads import MonthlyLoads


class Step(NamedTuple):
    source: int
    year: int  # the first after it
    before: float  # the source's load in the years on either side, in tonnes
    after: float


class PeriodLoads(NamedTuple):
    """Each array is along (months, loads, sources)."""

    years: list[int]  # whose loads they are
    observed: np.ndarray  # that fed the period's chlorophyll
    present: np.ndarray


def _mean(values: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    """Of those that are known, or NaN."""
    count = np.count_nonzero(~np.isnan(values), axis=axis)
    return np.nansum(values, axis=axis) / np.where(count, count, np.nan)


def calendar_means(loads: MonthlyLoads, *preferred: np.ndarray) -> np.ndarray:
    """Over the first of some masks, along (years, months, sources), in which a source has any load; or else over all.

    A calendar month that a source lacks there takes the mean of its others.
    """
    means = np.full(loads.values.shape[1:], np.nan)
    for counted in (*preferred, np.ones((1, 1, 1), bool)):
        by_month = _mean(np.where(counted[:, :, None], loads.values, np.nan), 0)
        means = np.where(np.isnan(means), np.where(np.isnan(by_month), _mean(by_month, 0), by_month), means)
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
    sizes = np.nan_to_num(_mean(yearly, 0))
    changing = sizes * (np.fmax.reduce(yearly) > np.fmin.reduce(yearly))
    weights = changing if changing.any() else sizes
    return loads.years[~np.isnan(yearly) @ weights >= weights.sum() / 2].tolist()


def _discharges(loads: MonthlyLoads) -> np.ndarray:
    """Along (all months, sources), up to the table's last: whether the source has a load above zero."""
    by_month = loads.values.reshape(-1, *loads.values.shape[2:])
    (known,) = np.nonzero(~np.isnan(by_month).all(axis=(1, 2)))
    return np.asarray((by_month[: known[-1] + 1] > 0).any(axis=1))


def closed_sources(loads: MonthlyLoads) -> dict[int, int]:
    """Those that had a load once, and have none in the last two years of the table; each with its last year."""
    discharges = _discharges(loads)
    is_closed = discharges.any(axis=0) & ~discharges[-LONGEST_LAG:].any(axis=0)
    last = len(discharges) - 1 - discharges[::-1].argmax(axis=0)
    return {source: int(loads.years[last[source] // 12]) for source in np.flatnonzero(is_closed).tolist()}


def _since_opening(loads: MonthlyLoads) -> np.ndarray:
    """A mask that leaves out the months before a new source's first load."""
    first = _discharges(loads).argmax(axis=0)
    months = np.arange(12 * len(loads.values)).reshape(-1, 12, 1)
    return np.asarray(months >= np.where(first >= LONGEST_LAG, first, 0))


def lasting_steps(loads: MonthlyLoads, least_total: float = 0) -> list[Step]:
    """Each source's latest. `least_total` is the yearly load of all sources, if there are more than these."""
    if not len(loads.years):
        return []
    yearly, steps = yearly_totals(loads), []
    totals = np.where(np.isnan(yearly), np.nan_to_num(_mean(yearly, 0)), yearly).sum(axis=1)
    totals += max(least_total - totals.mean(), 0)
    for source, own in enumerate(yearly.T):
        (known,) = np.nonzero(~np.isnan(own))
        if len(known) and (first := latest_step(own[known], totals[known])) is not None:
            before = own[known[max(first - 1 - USUAL_YEARS, 0) : max(first - 1, 1)]]
            after = own[known[first:]]
            steps.append(Step(source, int(loads.years[known[first]]), float(np.median(before)), float(after.mean())))
    return steps


def years_for(loads: MonthlyLoads, period: Collection[int], since: int = 0) -> list[int]:
    """Those of the `period` or, if the loads share too few, their own last ten `since` a step."""
    years = years_with_loads(loads)
    shared = [year for year in years if year in period]
    return shared if len(shared) >= LEAST_YEARS else ([year for year in years if year >= since] or years)[-USUAL_YEARS:]


def loads_of(loads: MonthlyLoads, years: list[int], late_steps: Sequence[Step]) -> PeriodLoads:
    """The means over some `years`. At present, a source that is closed, new or past a late step has its new load."""
    chosen, running = in_years(loads, years), _since_opening(loads)
    present = calendar_means(loads, chosen & running, running)
    for step in late_steps:
        since = in_years(loads, range(step.year, loads.years[-1] + 1))
        present[..., step.source] = calendar_means(loads, since & running)[..., step.source]
    present[..., list(closed_sources(loads))] = 0
    observed, stepped = present.copy(), [step.source for step in late_steps]
    observed[..., stepped] = calendar_means(loads, chosen)[..., stepped]
    return PeriodLoads(years, observed, present)
