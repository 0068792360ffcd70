"""The period that each row of loads or flows stands for, where its date is only a day in a quarter or a year."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from planktide.grids.errors import GridError
from planktide.grids.readers.tables.table import Table
from planktide.grids.time.dates import DAY, Date, Time, label

_OCTOBER = 10
# For each period in months, how many such gaps in a row are a schedule of reports, and no chance run of missing ones.
_REGULAR_GAPS = {2: 5, 3: 3, 4: 3, 6: 2, 12: 2}
_SERIES = 12 * 10_000  # months, by which series are set apart on one axis


def _month_number(date: Date) -> int:
    return 12 * date.year + date.month - 1


def _months_apart(dated: Sequence[Date]) -> int:
    """Of ascending dates, if they keep to one of the periods, though some may be missing; and 1 for any others."""
    gaps = np.diff(np.unique(list(map(_month_number, dated))))
    if len(gaps) < 2 or any(date.cover or date.climatological for date in dated):
        return 1
    usual = int(gaps.min())
    return usual if usual in _REGULAR_GAPS and np.mean(gaps == usual) >= 0.5 and not (gaps % usual).any() else 1


def _begins_a_year(date: Date) -> bool:
    return date.month in (1, _OCTOBER) if date.span == "month" else date.day == 1


def _ends_a_year(date: Date) -> bool:
    return date.month in (12, _OCTOBER - 1) if date.span == "month" else date.morrow.day == 1


def with_water_years(table: Table, times: Sequence[Time]) -> list[Time]:
    """Yearly dates that are the first or the last day of a water year stand for that.

    Any other first or last day of a month may be that of a financial year, or lie within a calendar year. So may a
    month that neither begins nor ends a water year or a calendar year.
    """
    dated = [time for time in times if isinstance(time, Date) and time.span != "year"]
    if len(dated) < len(times) or _months_apart(dated) != 12:
        return list(times)
    are_ends, are_months = all(map(_ends_a_year, dated)), all(date.span == "month" for date in dated)
    is_on_an_edge = are_ends or all(map(_begins_a_year, dated))
    first_month = dated[0].month % 12 + 1 if are_ends else dated[0].month
    if first_month == 1 or not (is_on_an_edge or are_months):
        return list(times)
    if first_month != _OCTOBER:
        raise GridError(
            f"its rows are a year apart, from {label(dated[0])}, which may begin a year, end one or lie within one. "
            "Date them by a column called year: 2015 is a calendar year, and 2014/15 begins in July. For another "
            "first month, add a choice such as :years=from-April."
        )
    table.warn(
        f"{label(dated[0])} is taken to {'end' if are_ends else 'begin'} a water year, from October to September. For "
        "calendar years, date the rows by a column called year."
    )
    if are_months:  # a mass that is dated so may be that month's alone, and stays unclear
        return list(times)
    firsts = [Date(date.year - are_ends, _OCTOBER) for date in dated]
    return [first.covering(first, Date(first.year + 1, _OCTOBER), always=True) for first in firsts]


class Periods(NamedTuple):
    """What each of some rows stands for."""

    first: np.ndarray  # month, counted from January of the year 0
    length: np.ndarray  # in months

    def by_month(self, rows: pd.DataFrame) -> pd.DataFrame:
        """With a copy of each of those `rows` for every `month` that it stands for."""
        places = np.repeat(np.arange(len(rows)), self.length)
        later = np.arange(len(places)) - (self.length.cumsum() - self.length)[places]
        return rows.iloc[places].assign(month=self.first[places] + later).reset_index(drop=True)


def periods_of(dated: Sequence[Date], positions: np.ndarray, series: np.ndarray, has_value: np.ndarray) -> Periods:
    """Of rows, from their `positions` among the `dated`, and the number of the source or river that each is of.

    A row stands for a longer period than its month while its series, or the whole table, has a value so seldom.
    """
    is_a_year = [
        date.span == "year" or bool(date.cover and date.cover.ends - date.cover.begins > 360 * DAY) for date in dated
    ]
    months = np.array(list(map(_month_number, dated)))[positions]
    offsets = (series + 1) * has_value * _SERIES  # blank rows are of no series
    first, length = months, np.where(np.array(is_a_year)[positions], 12, 1)

    reports, report_of = np.unique(offsets + months, return_inverse=True)
    gaps = np.diff(reports, prepend=-_SERIES, append=-_SERIES)  # before and after each report
    runs = np.cumsum(np.diff(gaps, prepend=0) != 0)
    in_a_row = np.bincount(runs)[runs]
    of_the_table = _months_apart([dated[position] for position in np.unique(positions[has_value])])
    for period, least in _REGULAR_GAPS.items():  # the longest comes last, and holds where two schedules meet
        are_regular = (gaps == period) & (in_a_row >= least) | (period == of_the_table)
        is_on_schedule = (are_regular[:-1] | are_regular[1:])[report_of] & has_value & (length < period)
        if is_on_schedule.any():
            begins = months // period * period
            if period == 12:
                begins = _first_months_of_years(dated, positions, series, is_on_schedule)
            before, after = (np.searchsorted(reports, offsets + edge) for edge in (begins, begins + period))
            holds = is_on_schedule & (after - before == 1)  # no other report falls in its period
            first, length = np.where(holds, begins, first), np.where(holds, period, length)
    return Periods(first, length)


def _first_months_of_years(
    dated: Sequence[Date], positions: np.ndarray, series: np.ndarray, is_yearly: np.ndarray
) -> np.ndarray:
    """They are the calendar's, unless all the yearly dates of a row's series begin a year, or all end one."""
    months = np.array(list(map(_month_number, dated)))[positions]
    are_beginnings, are_ends = (
        ~np.isin(series, series[is_yearly & ~np.array(list(map(is_edge, dated)))[positions]])
        for is_edge in (_begins_a_year, _ends_a_year)
    )
    return np.select([are_beginnings, are_ends], [months, months - 11], months // 12 * 12)
