"""Choose the years of the reference period, from the dates of the chlorophyll."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from planktide.errors import RunError
from planktide.grids.time import dates
from planktide.grids.time.dates import DAY, Date, Time
from planktide.models.loads import ENOUGH_MONTHS, LEAST_YEARS, USUAL_YEARS

_LONGEST_IN_A_MONTH = 45 * DAY  # of a composite that counts in the month of its middle
_LONGEST_INTERVAL = 4  # months, of a programme that samples less often than monthly


class PeriodRule(NamedTuple):
    """What decides the period, besides the dates."""

    season: tuple[int, ...] = ()  # its months, if it is not the whole year
    is_named: bool = False  # the dates are the user's own choice, so all their years count
    steps: Sequence[int] = ()  # the first year after each lasting step in the loads


class ReferencePeriod(NamedTuple):
    years: tuple[int, ...]  # there are none if the chlorophyll has no dates
    positions: list[list[list[int]]]  # among the times, of those in each year and calendar month; one row if no years
    has_whole_years: bool  # each with enough months of the season
    sparse_years: tuple[int, ...] = ()  # sampled every few months, so that the other months take the year's own mean
    later_years: tuple[int, ...] = ()  # after the last that counts, with too few months

    @property
    def used(self) -> list[int]:
        return sorted({position for year in self.positions for month in year for position in month})


def reference_period(times: Sequence[Time], rule: PeriodRule) -> ReferencePeriod:
    """The last ten years that have enough months, or those since a step. If none has enough, any year counts."""
    dates.check_none_lies_within_another(times)
    season = rule.season or tuple(range(1, 13))
    by_year: dict[int | None, list[list[int]]] = {}
    for position, time in enumerate(dates.as_quarters(times)):
        months = _months_of(time)
        if isinstance(time, Date) and len(months) > 1 and not {month for _, month in months} <= set(season):
            continue  # a year's mean says nothing of one season
        for year, month in months:
            is_in_the_next = year is not None and season[0] > season[-1] and month >= season[0]
            by_year.setdefault(year and year + is_in_the_next, [[] for _ in range(12)])[month - 1].append(position)

    dated = sorted(year for year in by_year if year is not None)
    if not dated:
        return ReferencePeriod((), [by_year.get(None, [[] for _ in range(12)])], False)
    whole = [year for year in dated if np.mean([bool(by_year[year][month - 1]) for month in season]) >= ENOUGH_MONTHS]
    sparse = _sampled_every_few_months({year: by_year[year] for year in dated if year > max(whole, default=0)}, season)
    for year in sparse:
        samples = [position for month in season for position in by_year[year][month - 1]]
        by_year[year] = [own or samples * (month in season) for month, own in enumerate(by_year[year], 1)]
    whole += sparse
    years = whole or dated
    if not rule.is_named:
        starts = [step for step in rule.steps if sum(year >= step for year in years) >= LEAST_YEARS]
        years = [year for year in years if year >= max(starts, default=year)][-USUAL_YEARS:]
    return ReferencePeriod(
        tuple(years),
        [by_year[year] for year in years],
        bool(whole),
        tuple(year for year in sparse if year in years),
        tuple(year for year in dated if year > years[-1]),
    )


def _sampled_every_few_months(by_year: Mapping[int, list[list[int]]], season: Sequence[int]) -> list[int]:
    """If that is how these years were sampled, those that have enough of the samples which it should give."""
    if len(by_year) < LEAST_YEARS:
        return []
    is_sampled = np.array([[bool(month) for month in year] for year in by_year.values()])
    interval = np.median(np.diff(np.flatnonzero(is_sampled)))
    counts = is_sampled[:, np.array(season) - 1].sum(axis=1)
    is_enough = (counts * interval >= ENOUGH_MONTHS * len(season)) & (2 <= interval <= _LONGEST_INTERVAL)
    return [year for year, counts_too in zip(by_year, is_enough, strict=True) if counts_too]


def check_is_recent(period: ReferencePeriod) -> None:
    """A programme that has dropped some months would leave the plan to the water of years ago."""
    if len(period.later_years) >= LEAST_YEARS:
        raise RunError(
            f"The chlorophyll of {dates.describe_years(period.later_years)} has under three quarters of the season's "
            f"months, so today's level would be that of {dates.describe_years(period.years)}. Name the months that are "
            f"still sampled with --season, or ask for those earlier years: --time {period.years[0]}/{period.years[-1]}."
        )


def _months_of(time: Time) -> Sequence[tuple[int | None, int]]:
    """The years and months that a field or a sample stands for. One with no date at all stands for every month."""
    if not isinstance(time, Date):
        return [(None, time.month)] if time.month else [(None, month) for month in range(1, 13)]
    found = [(time.middle.year, time.middle.month)]
    if time.cover and time.cover.ends - time.cover.begins > _LONGEST_IN_A_MONTH:
        first, last = time.as_numpy() + np.array([time.cover.begins + 15 * DAY, time.cover.ends - 15 * DAY], "m8[s]")
        months = map(Date.of, np.arange(first.astype("M8[M]"), last.astype("M8[M]") + 1))
        found = [(month.year, month.month) for month in months]
    elif time.span == "year":
        found = [(time.year, month) for month in range(1, 13)]
    return [(None if time.climatological else year, month) for year, month in found]


def calendar_groups(period: ReferencePeriod, count: int) -> list[list[int]]:
    """For the steps 0 to 12, the positions of the times in each one's calendar month, or else of all `count` times."""
    groups = [[position for year in period.positions for position in year[month]] for month in (*range(12), 0)]
    return [group or period.used or list(range(count)) for group in groups]


def unobserved_warnings(period: ReferencePeriod, name: str) -> list[str]:
    lacking = [month + 1 for month in range(12) if not any(year[month] for year in period.positions)]
    warnings = []
    if lacking:
        warnings.append(
            f"{name} has no value in {dates.describe_months(lacking)}. The mean of all its dates stands in."
        )
    if period.sparse_years:
        warnings.append(
            f"{name} has a value only every few months in {dates.describe_years(period.sparse_years)}. Each of those "
            "years' other months takes that year's own mean."
        )
    return warnings
