"""The time of each row of a table: dates in one column or in several, split years, and tables with a column a month.

A split year, such as a water year or a financial year, begins in some month other than January.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from planktide.grids.errors import GridError
from planktide.grids.readers.coordinates import role
from planktide.grids.readers.tables.numbers import amounts_in, is_amount
from planktide.grids.readers.tables.table import Column, Table, is_missing, listed, words_of
from planktide.grids.readers.times import decode_times, part_of_a_date, times_since
from planktide.grids.time import date_text
from planktide.grids.time.date_text import DAY_FIRST, MONTH_FIRST
from planktide.grids.time.dates import DAY, MONTH_NAMES, Date, Index, Span, Time, label, month_number

STEP = "step"
SPREAD = "the value"  # the heading of the one column that a column for each month or year becomes

_SURELY_A_TIME = r"t|times?|dates?|date ?time|timestamp|fecha|datum|decimal (year|date)"
_QUALIFIER = r"(?:(?:calendar|cal|report(?:ing)?|sampl(?:e|ing)|monitoring|data|obs|survey|reference|load) )?"
_WATER_YEAR = r"(water|hydro\w*) ?(year|yr)|wy"
_PARTS = {  # by a column's words. A last digit marks a footnote
    "split_year": rf"{_WATER_YEAR}|(fiscal|financial|budget) ?(year|yr)|fy",
    "year": rf"{_QUALIFIER}(years?|yr|yy|yyyy|año|ano|anio|ann[eé]e|anno|jahr|jaar|år)( nu)?",
    "month": rf"{_QUALIFIER}(months?|mo|mon|mth|mm|mes|mois|monat)( nu| name| num\w*)?",
    "day": rf"{_QUALIFIER}(days?|dy|dd|d[ií]a|jour)( nu)?|day of month",
    "of_year": r"julian( day)?|j ?day|year ?day|day of (the )?year",
    "hour": r"hours?|hh|hr",
    "minute": r"minutes?|mn",
}
_ABOUT_THE_RECORD = (  # the day on which a yearly report was filed does not date its loads
    r"\b(updated?|modified|created|entered|entry|received|submitted|issued?|expir\w+|analy\w+|download\w*)\b"
)
_CLOCK = r"(\d\d?):(\d\d)(?::(\d\d))?\s*([ap]m)?"
_WRITTEN_YEARS = re.compile(r"(?:[WF]Y ?)?(\d{4})(?: ?[-/\N{EN DASH}] ?(\d\d|\d{4}))?", re.IGNORECASE)
_CENTURY_TURNS = 50  # a year of two digits from this on is in the 1900s
_EXCEL_DAYS = (10_000, 80_000)  # 1927 to 2119
_STEP = r"steps?|intervals?"


class RowTimes(NamedTuple):
    times: list[Time]  # the different ones, ascending
    rows: np.ndarray  # each row's position among them, or -1 if its time cannot be read
    numbers: np.ndarray | None = None  # of the `times`, if they are plain numbers such as steps or days elapsed


class _Years(NamedTuple):
    """How a table's years lie in the calendar."""

    first_month: int
    named_by_end: bool


_CALENDAR_YEARS = _Years(1, False)
_OCTOBER, _JULY = 10, 7  # in which water years and financial years most often begin


def names_a_time(name: str) -> bool:
    words = words_of(name)
    return bool(_part(name) or re.fullmatch(rf"{_SURELY_A_TIME}|{_STEP}|.* date|date .*", words))


def is_step(column: Column) -> bool:
    return bool(re.fullmatch(_STEP, column.words))


def _part(name: str) -> str | None:
    words = re.sub(r"\s*[\d¹²³]$", "", words_of(name))
    return next((part for part, pattern in _PARTS.items() if re.fullmatch(pattern, words)), part_of_a_date(name))


def _part_of(column: Column) -> str | None:
    return "split_year" if _holds_pairs_of_years(column) else _part(column.name)


def _is_pair_of_years(text: str) -> bool:
    years = _WRITTEN_YEARS.fullmatch(text)
    return bool(years and years[2] and int(years[2]) in (int(years[1]) + 1, (int(years[1]) + 1) % 100))


def _holds_pairs_of_years(column: Column) -> bool:
    """Such as 2018-19. With nothing else to show it, 2010-11 is a month."""
    if not any(_WRITTEN_YEARS.fullmatch(example) for example, _ in column.sample_shapes):
        return False
    texts = {text for text in column.sample if _WRITTEN_YEARS.fullmatch(text)}
    if not texts or not all(map(_is_pair_of_years, texts)):
        return False
    is_named = re.search(r"\b(years?|yr|fy)\b", column.words) and not re.search(r"\bmo", column.words)
    return bool(is_named) or len(texts) > 1 or not _parsed(texts.pop(), DAY_FIRST)


def are_periods(columns: Sequence[Column]) -> bool:
    """Whether the columns are years or months, as opposed to a day on which something was done."""
    return any(
        re.search(r"\b(year|yr|month|mon|mo)\b", column.words) or _part_of(column) == "split_year" for column in columns
    )


def time_columns(table: Table, apart: Sequence[Column] = ()) -> list[Column]:
    """The columns that may say when a row holds. Dates are known by their values, and numbers by their heading."""
    if table.options.dates:
        return table.named(table.options.dates, "+")

    def is_time(column: Column) -> bool:
        if not column.sample:
            return False
        if _holds_dates(column) or " since " in column.unit or re.fullmatch(_SURELY_A_TIME, column.words):
            return True
        if part := _part_of(column):
            return part in ("month", "split_year") or 2 * sum(map(is_amount, column.sample)) > len(column.sample)
        is_named = role(column.name, {}) == "time" or re.search(r"\b(date|period)\b", column.words)
        digits = r"(19|20)\d\d(0[1-9]|1[0-2])" + (r"([0-3]\d)?|[2-5]\d{4}" if is_named else r"[0-3]\d")
        return (
            len(set(column.sample)) > 1
            and all(re.fullmatch(digits, cell) for cell in column.sample)
            and (bool(is_named) or not re.search(r"\b(id|no|code|number)\b", column.words))
        )

    found = [column for column in table.columns if column not in apart and is_time(column)]
    parts = {_part_of(column) for column in found}
    # Beside a date, or with no year, a column such as "days" or "hours" is an amount.
    has_calendar = bool(parts & {"year", "split_year", "month"})
    return [
        column
        for column in found
        if _holds_dates(column)
        or _part_of(column) not in ("day", "hour", "minute")
        or (has_calendar if _part_of(column) == "day" else has_calendar and bool(parts & {"day", "of_year"}))
        or len(found) == 1
    ]


def _holds_dates(column: Column) -> bool:
    texts = column.sample[:: len(column.sample) // 12 + 1]
    dated = [
        text
        for text in texts
        if re.search(r"\d", text)
        and not is_amount(text)
        and any(_parsed(text, order) for order in (DAY_FIRST, MONTH_FIRST))
    ]
    return 2 * len(dated) > len(texts) and not _holds_pairs_of_years(column)


def times_of_rows(table: Table, columns: Sequence[Column]) -> RowTimes:
    """A few rows whose time is lacking or cannot be read have none. More are a refusal."""
    columns = _one_reading(table, columns)
    first = columns[0]
    if len(columns) > 1:
        codes, distinct = pd.MultiIndex.from_arrays([_filled_down(table, column) for column in columns]).factorize()
        texts = [[row[place] for row in distinct] for place in range(len(columns))]
    else:
        codes, texts = first.distinct[0], [first.distinct[1].tolist()]

    if table.options.years and not {"year", "split_year"} & set(map(_part_of, columns)):
        raise GridError(f":years= is for a column of years, but the rows are dated by {listed(columns)}. Drop it.")
    numbers = None
    if len(columns) > 1 and not _holds_dates(first):
        found = _from_parts(table, columns, texts)
    elif len(columns) > 1:
        found = _from_text(table, first, [f"{day} {clock}".strip() for day, clock in zip(*texts, strict=True)], codes)
    elif _holds_dates(first):
        found = _from_text(table, first, texts[0], codes)
    elif _is_lone_part(table, first, texts[0]):
        found = _from_parts(table, columns, texts)
    else:
        found, numbers = _from_numbers(table, first, texts[0])

    is_bad = np.array([time is None for time in found])[codes]
    is_blank = first.rows_where(is_missing)
    if (
        is_bad.any()
        and len(columns) > 1
        and not _holds_dates(first)
        and (is_bad.all() or is_bad.sum() > 1 + len(table) / 10)
    ):
        raise GridError(
            f"its columns {listed(columns)} do not make a date in {table.where(is_bad)}. Write dates as 2019-05-16."
        )
    if is_bad.any():
        table.check_few(
            first, is_bad if is_bad.all() else is_bad & ~is_blank, "That is not a date. Write dates as 2019-05-16."
        )

    known = [time for time in found if time is not None]
    if isinstance(known[0], Index) and known[0].month is not None:
        months = sorted({time.month for time in known if time.month})
        found = [
            Index.of_month(months.index(time.month), time.month) if time is not None and time.month else None
            for time in found
        ]
    ordered = sorted({time for time in found if time is not None})
    positions: dict[Time | None, int] = {time: position for position, time in enumerate(ordered)}
    if numbers is None:
        table.note(f"its dates are those of {' and '.join(column.name or column.heading for column in columns)}.")
    return RowTimes(ordered, np.array([positions.get(time, -1) for time in found])[codes], numbers)


def _one_reading(table: Table, columns: Sequence[Column]) -> list[Column]:
    """Of the columns that could date a row, those that do: one of dates and perhaps a clock, or a date's parts."""
    clocks = [column for column in columns if all(re.fullmatch(_CLOCK, cell, re.I) for cell in column.sample)]
    whole = [column for column in columns if column not in clocks and (_holds_dates(column) or not _part_of(column))]
    parts = list({_part_of(column): column for column in reversed(columns) if column not in whole + clocks}.values())[
        ::-1
    ]
    whole = [column for column in whole if _holds_dates(column)] or ([] if len(parts) > 1 else whole)
    if not table.options.dates:
        whole = [column for column in whole if not re.search(_ABOUT_THE_RECORD, column.words)]
        whole = [column for column in whole if len(set(column.sample)) > 1] or (
            [] if any(len(set(column.sample)) > 1 for column in parts) else whole
        )
    if len(whole) > 1:
        plain = [column for column in whole if re.fullmatch(_SURELY_A_TIME, column.words)]
        starts = [column for column in whole if re.search(r"\b(start|begin\w*|from)\b", column.words)]
        same = whole[:1] if len({tuple(cell[:10] for cell in column.sample) for column in whole}) == 1 else []
        if not (chosen := next((group for group in (same, plain, starts) if len(group) == 1), None)):
            raise GridError(
                f"the columns {listed(whole)} give the same coordinate. Say which dates the rows, as in "
                f"FILE:dates={whole[0].name}."
            )
        whole = chosen
    if whole:
        has_clock = any(":" in cell for cell in whole[0].sample) or not _holds_dates(whole[0])
        return whole if has_clock else whole + clocks[:1]
    if not (parts or clocks):
        return list(columns[:1])
    return parts or clocks[:1]


def _filled_down(table: Table, column: Column) -> np.ndarray:
    """A year that is written only beside its first month holds until the next."""
    blank = column.labels == ""
    if _part_of(column) not in ("year", "split_year") or not blank.any() or blank[0]:
        return column.labels
    filled = column.labels[np.maximum.accumulate(np.where(blank, 0, np.arange(len(blank))))]
    if len(set(column.labels[~blank])) > 2 * blank.sum() or blank.mean() < 0.5:
        return column.labels
    table.guess(f"where {column.name} is empty, the one above holds.")
    return filled


def _parsed(text: str, order: str) -> Date | None:
    """As `date_text.parse_date`, with years of two digits, and on the clock of the place where it was written."""
    text = re.sub(r"(?<=\d:\d\d)(:\d\d(?:\.\d+)?)?\s*(?:[-+]\d\d:?(?:\d\d)?|[A-Z]{1,3}T)$", r"\1", text)
    text = re.sub(r"^(\d[-/]\d{4})$", r"0\1", text)
    if short := _short_year(text):
        year = int(short[2])
        text = f"{short[1]}{year + (1900 if year >= _CENTURY_TURNS else 2000)}{short[3]}"
    return date_text.parse_date(text, order)


def _short_year(text: str) -> re.Match[str] | None:
    return re.fullmatch(r"((?:\d\d?[-/ ]?)?[^\W\d]{3,9}\.?[-/ ]?|\d\d?[-/.]\d\d?[-/.])'?(\d\d)((?: \d\d?:.*)?)", text)


def _from_text(table: Table, column: Column, texts: list[str], codes: np.ndarray) -> list[Time | None]:
    def unclear(text: str, cause: str) -> GridError:
        return GridError(
            f"{table.row} {table.lines[np.argmax(codes == texts.index(text))]} has a date that is unclear: {cause}"
        )

    order = table.options.day_order
    found = [_parsed(text, order or DAY_FIRST) for text in texts]
    if short := [text for text, date in zip(texts, found, strict=True) if date and _short_year(text)]:
        if not order and re.match(r"\d\d-\d\d-\d\d", short[0]):
            raise unclear(
                short[0], f"'{short[0]}' could begin with the year. Write dates as 2019-05-16, or pass --dates."
            )
        months = [text[:3] for text in short if re.fullmatch(r"[^\W\d]+\W?\d\d", text)]
        if (
            len(set(months)) > 1
            and np.mean(np.array(months[1:]) == months[:-1]) > 0.5
            and max(int(text[-2:]) for text in short) <= 31
        ):
            raise unclear(short[0], f"'{short[0]}' could be a day of no stated year. Write dates as 2019-05-16.")
    in_doubt = [place for place, text in enumerate(texts) if re.match(r"\d\d?([-_./])\d\d?\1\d|\d{8}$", text)]
    if in_doubt and not order:
        other = {place: _parsed(texts[place], MONTH_FIRST) for place in in_doubt}
        only_day = [place for place in in_doubt if found[place] and not other[place]]
        only_month = [place for place in in_doubt if other[place] and not found[place]]
        differing = [place for place in in_doubt if found[place] and other[place] and found[place] != other[place]]
        if only_day and only_month:
            raise unclear(
                texts[only_month[0]],
                f"'{texts[only_month[0]]}' has the month first, and '{texts[only_day[0]]}' the day. Write them alike.",
            )
        if differing and not (only_day or only_month):
            raise unclear(texts[differing[0]], str(date_text.AmbiguousDate(texts[differing[0]])))
        if only_month:
            found = [other.get(place, date) for place, date in enumerate(found)]
        if differing:
            table.note(
                f"the {'month' if only_month else 'day'} stands first, as '{texts[(only_month or only_day)[0]]}' shows."
            )
    for text, date in zip(texts, found, strict=True):
        if date and _short_year(text):
            table.guess(f"years of two digits lie from 1950 to 2049: '{text}' is {label(date)}.")
            break
    # Among months or days, a year alone heads a total.
    is_finer = any(date and date.span != "year" for date in found)
    return [None if date and is_finer and date.span == "year" else date for date in found]


def _whole(text: str, part: str | None) -> int | None:
    """Of a pair of years, the first."""
    if part == "month" and (month := month_number(text)):
        return month
    if part == "split_year" and (years := _WRITTEN_YEARS.fullmatch(text)):
        return int(years[1]) if not years[2] or _is_pair_of_years(text) else None
    return int(float(text)) if re.fullmatch(r"\d{1,4}(\.0*)?", text) else None


def _is_lone_part(table: Table, column: Column, texts: list[str]) -> bool:
    """As opposed to numbers that cannot be that part of a date, such as months elapsed."""
    part = _part_of(column)
    if part == "month":
        return not any(is_amount(text) and _whole(text, part) not in range(1, 13) for text in texts)
    return part in ("split_year", "of_year") or (part == "year" and bool(table.options.years))


def _from_parts(table: Table, columns: Sequence[Column], cells: Sequence[list[str]]) -> list[Time | None]:
    """`cells` has, for each of the `columns`, its text in each different row, in the table's order."""
    by_part = {_part_of(column): column for column in columns}
    texts = dict(zip(map(_part_of, columns), cells, strict=True))
    if "month" in texts:
        texts.pop("of_year", None)
    elif "day" in texts:
        texts.setdefault("of_year", texts.pop("day"))
        table.guess("with no month, the day is that of the year.")
    if "year" in texts:
        texts.pop("split_year", None)
    rows = [
        {"year" if part == "split_year" else part: _whole(text, part) for part, text in zip(texts, row, strict=True)}
        for row in zip(*texts.values(), strict=True)
    ]
    of_years = by_part.get("year") or by_part.get("split_year")
    years = _years(table, of_years, rows) if of_years else _CALENDAR_YEARS
    # A climatology of days is put in the year 0, which is a leap year, only if it needs the extra day.
    any_year = 1 if max(row.get("of_year", 366) or 0 for row in rows) < 366 else 0
    return [_date_of(row, years, any_year) for row in rows]


def _years(table: Table, column: Column, rows: list[dict[str | None, int | None]]) -> _Years:
    """From the user's choice, the column's heading, or the order of the months in each year."""
    are_pairs = _holds_pairs_of_years(column)
    if stated := table.options.years:
        way, _, name = stated.lower().partition("-")
        if way not in ("from", "to") or not (month := month_number(name)):
            raise GridError(f":years= cannot be '{stated}'. Write it like from-April or to-June.")
        return _Years(month % 12 + 1, month != 12 and not are_pairs) if way == "to" else _Years(month, False)
    first_month = _first_month(rows)
    is_split = _part_of(column) == "split_year"
    if is_split and re.match(_WATER_YEAR, column.words):
        years = _Years(first_month or _OCTOBER, not are_pairs)
    elif are_pairs and (first_month or "month" not in rows[0]):
        years = _Years(first_month or _JULY, False)
    elif not (is_split or first_month):
        return _CALENDAR_YEARS
    elif "month" not in rows[0]:
        years = _CALENDAR_YEARS
    else:
        first, last = (MONTH_NAMES[(first_month or _JULY) - back] for back in (1, 2))
        raise GridError(
            f"the years of {column.name} seem not to begin in January. If each is named by the year in which it ends, "
            f"add a choice such as :years=to-{last}; if by that in which it begins, :years=from-{first}. For calendar "
            "years, add :years=from-January."
        )
    example = next((text for text in column.sample if _whole(text, "split_year")), column.sample[0])
    begins = f"{MONTH_NAMES[years.first_month - 1]} {(_whole(example, 'split_year') or 0) - years.named_by_end}"
    table.warn(
        f"{column.name} {example} is taken to begin in {begins}. If not, add a choice such as :years=from-April."
    )
    return years


def _first_month(rows: list[dict[str | None, int | None]]) -> int | None:
    """The month that begins a year, if in every year that has both, January follows December."""
    by_year: dict[int | None, dict[int, None]] = {}
    for row in rows:
        if month := row.get("month"):
            by_year.setdefault(row["year"], {})[month] = None
    orders = [list(months) for months in by_year.values() if {1, 12} <= set(months)]
    is_turned = all(order[0] != 1 and len(order) > 2 and (np.diff(order) % 12 == 1).all() for order in orders)
    return max(orders, key=len)[0] if orders and is_turned else None


def _date_of(row: dict[str | None, int | None], years: _Years, any_year: int) -> Time | None:
    parts = {part: number for part, number in row.items() if number is not None}
    if len(parts) < len(row):
        return None
    if set(parts) == {"month"}:
        return Index.of_month(0, parts["month"]) if 1 <= parts["month"] <= 12 else None
    year = parts.get("year")
    if year is not None and not 1800 <= year <= 2300:
        return None
    if year is not None and years != _CALENDAR_YEARS:
        year -= years.named_by_end
        if set(parts) == {"year"}:
            begins = Date(year, years.first_month)
            return begins.covering(begins, Date(year + 1, years.first_month), always=True)
        if "of_year" in parts:
            return None  # it could count from January or from the year's first month
        year += parts.get("month", 1) < years.first_month
    second = 3600 * parts.get("hour", 0) + 60 * parts.get("minute", 0)
    date = Date(any_year if year is None else year, parts.get("month", 1), parts.get("day", 1))
    if "of_year" in parts:
        date = Date.of(date.as_numpy() + np.timedelta64(parts["of_year"] - 1, "D"))
    if not date.exists or date.year != (any_year if year is None else year) or second >= DAY:
        return None
    span: Span = "day" if {"day", "of_year"} & set(parts) else "month" if "month" in parts else "year"
    return replace(date, second=second, span="" if second else span, climatological=year is None)


def _from_numbers(table: Table, column: Column, texts: list[str]) -> tuple[list[Time | None], np.ndarray | None]:
    """Such as 20190516, 2019.375, Excel's count of days, or time elapsed. For that last, also the different numbers."""
    cells = np.empty(len(texts), object)
    cells[:] = texts
    values = amounts_in(table, column, cells).values
    known = ~np.isnan(values)
    found: list[Time | None] = [None] * len(texts)
    if not known.any():
        return found, None
    is_elapsed = is_step(column) or _part_of(column) in ("day", "hour", "minute")
    times = decode_times(values[known], column.unit) if " since " in column.unit or not is_elapsed else None
    if times and " since " not in column.unit and (values[known] % 1).any() and values[known].max() < 2300:
        times = _as_years_and_months(values[known]) or times
        first = int(np.argmax(values[known] % 1 > 0))
        table.warn(f"{values[known][first]:.10g} in {column.name} is read as {label(times[first])}.")
    is_serial = (_EXCEL_DAYS[0] <= values[known]).all() and (values[known] <= _EXCEL_DAYS[1]).all()
    if not times and is_serial and not column.unit and (column.words != "t" and not is_step(column)):
        times = times_since(values[known], "days", table.epoch, "standard")
        table.warn(f"{column.name} is read as Excel's count of days: {values[known][0]:g} is {label(times[0])}.")
    numbers = None
    if not times:
        numbers, ranks = np.unique(values[known], return_inverse=True)
        times = [Index(rank) for rank in ranks.tolist()]
    for place, time in zip(np.flatnonzero(known), times, strict=True):
        found[place] = time
    return found, numbers


def _as_years_and_months(values: np.ndarray) -> list[Time]:
    """Such as 2019.01 to 2019.12, which as decimal years would all lie in the first weeks. Otherwise nothing."""
    months = (100 * (values % 1)).round(6)
    if len(set(months)) < 2 or not np.isin(months, range(1, 13)).all():
        return []
    return [Date(int(value), int(month), span="month") for value, month in zip(values, months, strict=True)]


def with_a_row_for_each_time(table: Table) -> Table:
    """A table with a column for each month or year, turned so that their values stand in one. Any other is kept."""
    if table.options.column:
        return table
    months = [column for column in table.columns if month_number(column.name)]
    if [column.name for column in table.columns if column.name.isdecimal()] == list(map(str, range(1, 13))):
        months = [column for column in table.columns if column.name.isdecimal()]
    years = [column for column in table.columns if re.fullmatch(r"(18|19|20|21)\d\d", column.name)]
    part, spread = ("month", months) if len(months) >= 3 else ("year", years)
    if len(spread) < 2 or any(column.words == "load" for column in table.columns):
        return table
    if len({(column.headings[:-1], column.unit) for column in spread}) > 1:
        raise GridError(
            f"its columns for each {part} differ in what they hold: {listed(spread)}. Name one as FILE:COLUMN."
        )
    is_summary = r"\b(ann|annual|total|sum|mean|avg|average|[jd] [dn]|djf|mam|jja|son)\b"
    kept = [column for column in table.columns if column not in spread and not re.search(is_summary, column.words)]
    # Beside the years, a last column called "Year" is each one's mean or total.
    kept = [
        c for c in kept if not (_part(c.name) == "year" and table.columns.index(c) > table.columns.index(spread[-1]))
    ]
    rows = np.repeat(np.arange(len(table)), len(spread))
    when = Column("", (part,), np.tile(np.array([column.name for column in spread], object), len(table)))
    cells = np.stack([column.cells for column in spread], axis=1).ravel()
    values = Column(
        f"{spread[0].letter} to {spread[-1].letter}", (*spread[0].headings[:-1], SPREAD), cells, spread[0].unit
    )
    table.note(f"its columns {spread[0].name} to {spread[-1].name} hold one value for each {part}.")
    return replace(table, columns=[*(column.at(rows) for column in kept), when, values], lines=table.lines[rows])
