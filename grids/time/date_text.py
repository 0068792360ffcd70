"""Read dates from text: a table's cells, attributes, and the names of files and bands.

An order of day and month that the text leaves open is never guessed. It raises `AmbiguousDate`, unless it is given.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from planktide.grids.errors import GridError
from planktide.grids.time.dates import DAY, Date, Span, month_number

DAY_FIRST, MONTH_FIRST = "day-first", "month-first"


class AmbiguousDate(GridError):
    def __init__(self, text: str) -> None:
        self.text = text
        super().__init__(
            f"'{text}' could have the day or the month first. Pass --dates {DAY_FIRST} or --dates {MONTH_FIRST}, or "
            "write dates as 2019-05-16."
        )


class Period(NamedTuple):
    start: Date
    end: Date


class DateMatch(NamedTuple):
    date: Date
    place: tuple[int, int]  # where it is written in the text


# The pieces of a pattern. A date stands apart from other letters and digits, or follows a customary prefix.
_BEFORE = r"(?:(?<![a-z0-9])[a-z]?|(?<=chl)|(?<=chla))"
_BEFORE_WORD = r"(?<![a-z0-9])"
_AFTER = r"(?![a-z0-9])"
_NO_UNIT = r"(?![a-su-z0-9]|\.\d+[a-z])"  # as in 2019_10_4km and 2019_1.5deg, whose last numbers are resolutions
_MONTH_WORD = (
    r"(?P<name>jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?"
)
_GAP = r"[-_./, ]{0,2}"
_M2, _D2 = r"(?P<month>0[1-9]|1[0-2])", r"(?P<day>0[1-9]|[12]\d|3[01])"
_M, _D = r"(?P<month>0?[1-9]|1[0-2])", r"(?P<day>0?[1-9]|[12]\d|3[01])"
_ORDINAL = r"(?:st|nd|rd|th)?"
_CLOCK = r"(?:[T _]+(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:\.\d+)?)?\s*(?P<half>[ap]m)?)?"


def _patterns(year: str) -> list[tuple[re.Pattern[str], Span]]:
    """The ways of writing a date, the fullest first."""
    y = rf"(?P<year>{year})"
    ways: list[tuple[str, Span]] = [
        (rf"{_BEFORE_WORD}{y}[-_.]?{_M2}[-_.]?{_D2}T?(?P<hour>\d\d)(?P<minute>\d\d)(?P<second>\d\d)(?!\d)", ""),
        (rf"(?<!\d){y}[-_./]{_M2}[-_./]{_D2}{_NO_UNIT}{_CLOCK}", "day"),
        (rf"(?<!\d){y}(?P<mark>[-_./]){_M}(?P=mark){_D}{_NO_UNIT}{_CLOCK}", "day"),
        (rf"{_BEFORE}{y}{_M2}{_D2}(?![a-su-z0-9])", "day"),
        (rf"{_BEFORE_WORD}{y}{_GAP}{_MONTH_WORD}{_GAP}{_D}{_NO_UNIT}{_CLOCK}", "day"),
        (rf"{_BEFORE_WORD}{_D}{_ORDINAL}{_GAP}{_MONTH_WORD}{_GAP}{y}(?!\d){_CLOCK}", "day"),
        (rf"(?<![a-z]){_MONTH_WORD}{_GAP}{_D}{_ORDINAL}[-_./, ]{{1,2}}{y}(?!\d){_CLOCK}", "day"),
        (rf"(?<![a-z0-9])(?P<first>\d\d?)(?P<mark>[-_./])(?P<other>\d\d?)(?P=mark){y}(?!\d){_CLOCK}", "day"),
        (rf"{_BEFORE}{y}(?P<of_year>[0-3]\d\d)(?:\d{{6,7}})?{_AFTER}", "day"),
        (rf"{_BEFORE_WORD}(?P<first>[0-3]\d)(?P<other>[0-3]\d){y}{_AFTER}", "day"),
        (rf"{_BEFORE}{y}[-_.](?:doy|d)(?P<of_year>[0-3]\d\d){_AFTER}", "day"),
        (rf"{_BEFORE}{y}[-_./]?{_M2}{_AFTER}(?!\.\d+[a-z])", "month"),
        (rf"{_BEFORE}{y}[-_./]m?{_M}{_AFTER}(?!\.\d+[a-z])", "month"),
        (rf"{_BEFORE}{y}{_GAP}{_MONTH_WORD}(?![a-z])", "month"),
        (rf"(?:(?<![a-z])|(?<=chl)){_MONTH_WORD}{_GAP}{y}(?!\d)", "month"),
        (rf"(?<![a-z0-9.]){_M2}[-_./]{y}{_AFTER}", "month"),
        (rf"(?:(?<![a-z0-9])[xy]?|(?<=chl)|(?<=chla)){y}{_AFTER}", "year"),
    ]
    return [(re.compile(pattern, re.IGNORECASE), span) for pattern, span in ways]


_IN_NAMES = _patterns(r"19[5-9]\d|20\d\d|2100")  # a number outside these years is more likely something else
_IN_CELLS = _patterns(r"1[89]\d\d|2[0-2]\d\d")

_COVERAGE = (
    ("time_coverage_start", "time_coverage_end"),
    ("period_start_day", "period_end_day"),
    ("start_date", "stop_date"),
    ("start_time", "stop_time"),
)


def find_date(name: str, order: str | None = None) -> DateMatch | None:
    """The date in the name of a file or a band. A name with two years alone, as 2003-2022, has none."""
    for pattern, span in _IN_NAMES:
        found = [
            DateMatch(date, match.span()) for match in pattern.finditer(name) if (date := _date(match, span, order))
        ]
        if found:
            return None if span == "year" and len({one.date for one in found}) > 1 else found[0]
    return None


def with_its_end(found: DateMatch, name: str, order: str | None) -> Date:
    """A second day right after the first, as in 20250601_20250630, makes it a composite of up to a year."""
    rest = name[found[1][1] + 1 :]
    with suppress(AmbiguousDate):
        if (end := find_date(rest, order)) and end[1][0] == 0 and found.date.span == end.date.span == "day":
            days = (end.date.as_numpy() - found.date.as_numpy()) / np.timedelta64(1, "D")
            return first_day(Period(found.date, end.date)) if 2 <= days <= 366 else found.date
    return found.date


def parse_date(value: object, order: str | None = None) -> Date | None:
    """The date that a whole text is, or None. Of a range, START,END or START/END, it is the start."""
    text = re.sub(r"\s*(UTC|GMT|Z)$", "", str(value).strip(), flags=re.IGNORECASE)
    if both := re.fullmatch(r"(\d{4}-\d\d-\d\d[^,/]*)[,/]\s*\d{4}-\d\d-\d\d.*", text):
        return parse_date(both[1], order)
    if compact := re.fullmatch(r"(\d{8})(\d{4})", text):  # which Python would take for a date, a separator and a time
        text = f"{compact[1]}T{compact[2]}"
    for pattern, span in _IN_CELLS:
        if (match := pattern.fullmatch(text)) and (date := _date(match, span, order)):
            return date
    with suppress(ValueError):
        moment = datetime.fromisoformat(text)
        return Date.of(np.datetime64(moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment, "s"))
    return None


def parse_dates(texts: Sequence[str], order: str | None = None) -> list[Date | None]:
    """Some dates that are all written alike, so that one such as 16/05/2019 settles the order for the others."""
    readings = []
    for tried in [order] if order else [DAY_FIRST, MONTH_FIRST]:
        readings.append([parse_date(text, tried) for text in texts])
    whole = [reading for reading in readings if all(reading)]
    if len(whole) == 2 and whole[0] != whole[1]:
        raise AmbiguousDate(next(text for text, a, b in zip(texts, *whole, strict=True) if a != b))
    return (whole or readings)[0]


def month_in(name: str) -> int | None:
    """The one month that a name with no year holds, as in chl_May.tif."""
    words = re.finditer(rf"(?<![a-z]){_MONTH_WORD}(?![a-z])", name, re.IGNORECASE)
    months = {month_number(word[0]) for word in words} - {None}
    return months.pop() if len(months) == 1 else None


def coverage(attributes: Mapping[str, object]) -> Period | None:
    """The period that a file's attributes say it covers."""
    lowered = {key.lower().removeprefix("nc_global#"): value for key, value in attributes.items()}
    for first, last in _COVERAGE:
        with suppress(AmbiguousDate):
            if first in lowered and (start := parse_date(lowered[first])):
                return Period(start, parse_date(lowered.get(last)) or start)
    return None


def first_day(period: Period) -> Date:
    """The date of a composite that covers `period`, marked as a day, a month or a year if it is one.

    Satellites cross the date line, so a January composite can begin on 31 December and end on 1 February.
    """
    start, end = period.start.as_numpy(), period.end.as_numpy()
    days = (end - start) / np.timedelta64(1, "D")
    middle = Date.of(start + (end - start) // 2)
    if days < 0.25:  # one overpass
        return period.start
    if days < 2:
        return middle.start_of("day")
    lengths: dict[Span, tuple[int, int]] = {"month": (26, 33), "year": (360, 368)}
    for span, (shortest, longest) in lengths.items():
        if shortest <= days <= longest and abs(start - middle.start_of(span).as_numpy()) < np.timedelta64(2, "D"):
            return middle.start_of(span)
    return replace(Date.of(start + np.timedelta64(12, "h")), second=0).covering(period.start, _after(period.end))


def _after(last: Date) -> Date:
    """When a period ends. One that ends on a day with no time of day includes that day."""
    return Date.of(last.as_numpy() + np.timedelta64(DAY, "s")) if last.span == "day" else last


def _date(match: re.Match[str], span: Span, order: str | None) -> Date | None:
    parts = {key: text for key, text in match.groupdict().items() if text}
    year = int(parts["year"])
    hour, minute, second = (int(parts.get(key, 0)) for key in ("hour", "minute", "second"))
    if "half" in parts:
        hour = hour % 12 + (12 if parts["half"].lower() == "pm" else 0)
    clock = 3600 * hour + 60 * minute + second
    if clock >= DAY or minute > 59:
        return None
    if "of_year" in parts:
        date = Date.of(Date(year).as_numpy() + np.timedelta64(int(parts["of_year"]) - 1, "D"))
        return replace(date, span=span) if date.year == year else None

    dates = {Date(year, month, day, clock, "" if clock else span) for month, day in _months_and_days(parts, order)}
    dates = {date for date in dates if date.exists}
    if len(dates) > 1:
        raise AmbiguousDate(match[0])
    return dates.pop() if dates else None


def _months_and_days(parts: Mapping[str, str], order: str | None) -> Iterator[tuple[int, int]]:
    if "first" not in parts:
        yield month_number(parts.get("name", "")) or int(parts.get("month", 1)), int(parts.get("day", 1))
        return
    first, other = int(parts["first"]), int(parts["other"])
    if order != MONTH_FIRST:
        yield other, first
    if order != DAY_FIRST:
        yield first, other
