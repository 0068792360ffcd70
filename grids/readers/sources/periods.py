"""The period that each row of loads or flows stands for, where its date is only a day in a quarter or a year."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from planktide.grids.errors import GridError
from planktide.grids.readers.tables.table import Table
from planktide.grids.time.dates import DAY, Cover, Date, Time, label

_OCTOBER = 10
_PARTS_OF_A_YEAR = (2, 3, 4, 6)  # in months


def _morrow(date: Date) -> Date:
    return Date.of(date.as_numpy() + np.timedelta64(1, "D"))


def _month_number(date: Date) -> int:
    return 12 * date.year + date.month - 1


def _months_apart(dated: Sequence[Date]) -> int:
    """Of reports that are always dated by one day of the month, or by its last; and 0 for any other dates."""
    if len(dated) < 3 or any(date.cover or date.climatological or not date.exists for date in dated):
        return 0
    if len({date.day for date in dated}) > 1 and not all(_morrow(date).day == 1 for date in dated):
        return 0
    gaps = np.diff(list(map(_month_number, dated)))
    return int(gaps.min()) if gaps.min() > 0 and not (gaps % gaps.min()).any() else 0


def with_water_years(table: Table, times: Sequence[Time]) -> list[Time]:
    """Yearly dates that are the first or the last day of a water year stand for that.

    Any other first or last day of a month may be that of a financial year, or lie within a calendar year.
    """
    dated = [time for time in times if isinstance(time, Date) and time.span not in ("year", "month")]
    if len(dated) < len(times) or _months_apart(dated) != 12:
        return list(times)
    are_ends = _morrow(dated[0]).day == 1
    edge = _morrow(dated[0]) if are_ends else dated[0]
    if edge.day != 1 or edge.month == 1:
        return list(times)
    if edge.month != _OCTOBER:
        raise GridError(
            f"its rows are a year apart, from {label(dated[0])}, which may begin a year, end one or lie within one. "
            "Date them by a column called year: 2015 is a calendar year, and 2014/15 begins in July. For another "
            "first month, add a choice such as :years=from-April."
        )
    table.warn(
        f"{label(dated[0])} is taken to {'end' if are_ends else 'begin'} a water year, from October to September. For "
        "calendar years, date the rows by a column called year."
    )
    firsts = [Date(date.year - are_ends, _OCTOBER) for date in dated]
    seconds = [(replace(first, year=first.year + 1).as_numpy() - first.as_numpy()).astype(int) for first in firsts]
    return [replace(first, cover=Cover(0, int(length))) for first, length in zip(firsts, seconds, strict=True)]


def are_parts_of_years(dated: Sequence[Date]) -> bool:
    """Whether they date quarters, half years or the like."""
    return _months_apart(dated) in _PARTS_OF_A_YEAR


def months_of(dated: Sequence[Date]) -> list[range]:
    """Those that each row stands for, counted from January of the year 0. A quarter is one of the calendar's."""
    usual = _months_apart(dated) if are_parts_of_years(dated) else 1
    months = []
    for date in dated:
        if date.cover and date.cover.ends - date.cover.begins > 360 * DAY:  # a year that is dated by its first day
            months.append(range(_month_number(date), _month_number(date) + 12))
        else:
            length = 12 if date.span == "year" else usual
            first = _month_number(date) // length * length
            months.append(range(first, first + length))
    return months
