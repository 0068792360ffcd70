"""What sources' monthly loads show: their lasting steps, which are closed or new, and their means over some years."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from planktide.models.loads import LEAST_YEARS, USUAL_YEARS
from planktide.models.loads.change_points import has_a_trend, latest_step, recent_step
from planktide.models.loads.monthly import (
    MonthlyLoads,
    calendar_means,
    in_years,
    mean_of_known,
    yearly_totals,
    years_with_loads,
)

_LARGE = 0.1  # of the total load. A step that moves it by more bears on today's level
_MATTERS = 0.005  # of the total load
_STALE = 1.5  # the factor between a source's mean load and its present one
_EXTREME = 3  # times the next highest year; and standard deviations above that, in logarithms
_NOT_RUNNING = 24  # months with no load at either end of a table, after which a source is closed, or was not yet open
_LEAST_OTHERS = 5  # years, beside which one can be told to be extreme


class Step(NamedTuple):
    source: int
    month: int  # the first after it, counted from the start of the table's first year
    year: int  # the first whole one after it
    before: float  # the source's load in the years on either side, in tonnes
    after: float
    is_large: bool


class ExtremeYear(NamedTuple):
    source: int
    year: int
    load: float  # in tonnes
    next_highest: float  # of the years around it


class PeriodLoads(NamedTuple):
    """Each array is along (months, loads, sources)."""

    years: list[int]  # whose loads they are
    observed: np.ndarray  # that fed the period's chlorophyll
    present: np.ndarray


def _discharges(loads: MonthlyLoads) -> np.ndarray:
    """Along (all months, sources), up to the table's last: whether the source has a load above zero."""
    by_month = loads.values.reshape(-1, *loads.values.shape[2:])
    (known,) = np.nonzero(~np.isnan(by_month).all(axis=(1, 2)))
    return np.asarray((by_month[: known[-1] + 1] > 0).any(axis=1))


def closed_sources(loads: MonthlyLoads) -> dict[int, int]:
    """Those that had a load once, and have none in the last two years of the table; each with its last year."""
    discharges = _discharges(loads)
    is_closed = discharges.any(axis=0) & ~discharges[-_NOT_RUNNING:].any(axis=0)
    last = len(discharges) - 1 - discharges[::-1].argmax(axis=0)
    return {source: int(loads.years[last[source] // 12]) for source in np.flatnonzero(is_closed).tolist()}


def _since_opening(loads: MonthlyLoads) -> np.ndarray:
    """A mask that leaves out the months before a new source's first load."""
    first = _discharges(loads).argmax(axis=0)
    return _since(loads, np.where(first >= _NOT_RUNNING, first, 0))


def _since(loads: MonthlyLoads, month: int | np.ndarray) -> np.ndarray:
    return np.asarray(np.arange(12 * len(loads.values)).reshape(-1, 12, 1) >= month)


def extreme_years(loads: MonthlyLoads) -> list[ExtremeYear]:
    """Those far above the nine nearest, as a spill or a slip of the unit gives, from which the load has come back.

    The spread is that of the changes from year to year, so a flashy river keeps its floods, and a step hides no spill.
    """
    if not len(loads.years):
        return []
    yearly, monthly, found = yearly_totals(loads), loads.values.sum(axis=2), []
    for row, source in np.argwhere(yearly > _EXTREME * np.fmin.reduce(yearly)).tolist():
        others = np.setdiff1d(np.flatnonzero(yearly[:, source] > 0), row)
        nearest = np.sort(others[np.argsort(abs(others - row), kind="stable")[: USUAL_YEARS - 1]])
        load, usual, months = yearly[row, source], yearly[nearest, source], monthly[..., source]
        if len(nearest) < _LEAST_OTHERS or load < _EXTREME * usual.max():
            continue
        spread = np.median(abs(np.diff(np.log(usual)))) / 0.954  # of normal values, that is the standard deviation
        has_come_back = months[~np.isnan(months)][-1] <= _STALE * np.nanmax(months[nearest])
        if has_come_back and np.log(load / usual.max()) > _EXTREME * spread:
            found.append(ExtremeYear(source, int(loads.years[row]), float(load), float(usual.max())))
    return found


def without_years(loads: MonthlyLoads, extremes: Sequence[ExtremeYear]) -> MonthlyLoads:
    values = loads.values.copy()
    for extreme in extremes:
        values[extreme.year - loads.years[0], ..., extreme.source] = np.nan
    return loads._replace(values=values)


def lasting_steps(loads: MonthlyLoads, least_total: float = 0) -> list[Step]:
    """Each source's latest large one, and any small fall since. `least_total` counts any further sources."""
    if not len(loads.years):
        return []
    yearly = yearly_totals(loads).clip(0)
    monthly = loads.values.sum(axis=2).reshape(-1, len(loads.names)).clip(0)
    totals = np.where(np.isnan(yearly), np.nan_to_num(mean_of_known(yearly, 0)), yearly).sum(axis=1)
    totals += max(least_total - totals.mean(), 0)

    def latest(source: int, share: float) -> Step | None:
        (known,) = np.nonzero(~np.isnan(yearly[:, source]))
        month = recent_step(monthly[:, source], share * totals[-USUAL_YEARS:].mean())
        if month is None and (first := latest_step(yearly[known, source], share * totals[known])) is not None:
            month = 12 * int(known[first])
        if month is None:
            return None
        earlier = known[known < month / 12][:-1]  # the last of them may lie between the two levels
        before = np.median(yearly[earlier[-USUAL_YEARS:], source])
        after = mean_of_known(monthly[month:, source], 0)
        return Step(source, month, int(loads.years[0]) - (-month // 12), float(before), float(after), share == _LARGE)

    steps: list[Step] = []
    for source in np.flatnonzero(np.fmax.reduce(yearly) - np.fmin.reduce(yearly) > _MATTERS * totals.min()).tolist():
        large, small = latest(source, _LARGE), latest(source, _MATTERS)
        steps += [large] if large else []
        if small and small.before > _STALE * small.after and not (large and large.year >= small.year - 1):
            steps.append(small)
    return steps


def trends(loads: MonthlyLoads, years: list[int]) -> dict[int, tuple[float, float]]:
    """For each source whose load has drifted far within these `years`: its mean, and that of the last of them."""
    yearly = yearly_totals(loads)[np.isin(loads.years, years)] if years else np.empty((0, len(loads.names)))
    means, found = np.nan_to_num(mean_of_known(yearly, 0)), {}
    for source in np.flatnonzero(means > _MATTERS * means.sum()).tolist():
        own = yearly[~np.isnan(yearly[:, source]), source]
        if abs(own[-1] - means[source]) > means[source] / 4 and has_a_trend(own):
            found[source] = float(means[source]), float(own[-1])
    return found


def renamed_source(loads: MonthlyLoads) -> tuple[str, str] | None:
    """The old and the new name, if one's loads end too lately for it to count as closed, and another's then begin."""
    if not len(loads.years):
        return None
    by_month = loads.values.sum(axis=2).reshape(-1, len(loads.names))
    discharges = _discharges(loads)
    means = np.nan_to_num(mean_of_known(np.where(by_month > 0, by_month, np.nan), 0))
    firsts = discharges.argmax(axis=0)
    ends = len(discharges) - discharges[::-1].argmax(axis=0)
    is_unsettled = np.isnan(by_month[len(discharges) - 1]) & (means > _MATTERS * means.sum())
    for old in np.flatnonzero(is_unsettled):
        for new in np.flatnonzero((firsts >= ends[old]) & (firsts <= ends[old] + 1) & (means > 0)):
            if max(means[old], means[new]) <= _STALE * min(means[old], means[new]):
                return loads.names[old], loads.names[new]
    return None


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
        present[..., step.source] = calendar_means(loads, _since(loads, step.month) & running)[..., step.source]
    present[..., list(closed_sources(loads))] = 0
    observed = present.copy()
    stepped = [step.source for step in late_steps if step.is_large]
    observed[..., stepped] = calendar_means(loads, chosen)[..., stepped]
    return PeriodLoads(years, observed, present)
