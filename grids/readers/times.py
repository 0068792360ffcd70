"""The times of a file: from its axes, and failing those from its attributes and its name."""

import math
import re
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta

import cftime
import numpy as np

from planktide.grids.errors import GridError
from planktide.grids.readers.options import Reading
from planktide.grids.time import date_text
from planktide.grids.time.date_text import AmbiguousDate, Period
from planktide.grids.time.dates import DAY, Date, Index, Time, label, month_number
from planktide.grids.units import months_in, seconds_in

_CALENDARS = {
    "gregorian": "standard",
    "gregorian_proleptic": "proleptic_gregorian",  # as ROMS writes it
    "none": "standard",
    "": "standard",
    "no_leap": "noleap",
    "360": "360_day",
    "365": "noleap",
}
_YEARS = (1800, 2300)  # between which a plain number on a time axis is a year
_PARTS = {
    "year": r"years?|yr|yyyy",
    "month": r"months?|mon|mm|month_?of_?year|(clim[a-z]*|calendar)_?months?",
    "day": r"days?|dd",
    "of_year": r"doy|day_?of_?year|yday",
}
_ONE_DAY = np.timedelta64(1, "D")
_SLACK = np.timedelta64(2, "D")  # by which a name and attributes may differ and still agree


def part_of_a_date(name: str) -> str | None:
    """Which of year, month, day and of_year an axis or a column of this name holds."""
    return next((part for part, pattern in _PARTS.items() if re.fullmatch(pattern, name, re.IGNORECASE)), None)


def decode_times(
    values: np.ndarray, units: str = "", calendar: str = "standard", order: str | None = None
) -> list[Time] | None:
    """The dates on a time axis, or None where it is only an index."""
    if values.dtype.kind == "M":
        return [Date.of(value) for value in values]
    if values.dtype.kind in "iuf":
        if not np.isfinite(values).all():
            raise GridError("its time axis has missing values. Download or export it again.")
        calendar = _CALENDARS.get(calendar.strip().lower(), calendar.strip().lower())
        if since := re.match(r"\s*(\w+)\s+(?:since|after|from)\s+(.+)", units, re.IGNORECASE):
            try:
                return times_since(values, since[1], since[2], calendar)
            except (ValueError, OverflowError, AttributeError) as error:
                raise GridError(f"its times, in '{units}', cannot be read ({error}). Correct their units.") from error
        return _written_as_numbers(values.astype(float), units, calendar)

    texts = [value.decode() if isinstance(value, bytes) else str(value) for value in values.tolist()]
    written = date_text.parse_dates(texts, order)
    if not all(written):
        written = [found.date if (found := date_text.find_date(text, order)) else None for text in texts]
    if all(written):
        return [date for date in written if date]
    return from_parts({"month": np.array(texts)}) if all(map(month_number, texts)) else None


def elapsed_times(values: np.ndarray, units: str, calendar: str) -> list[Time] | None:
    """A model's count of seconds, hours or days with no origin, as dates from the year 1; None for any other axis."""
    count = re.fullmatch(r"\s*([a-z]+)(\s+(since|after|from)\s+\D+)?\s*", units, re.IGNORECASE)
    if not count or not seconds_in(count[1]) or values.dtype.kind not in "iuf":
        return None
    calendar = "proleptic_gregorian" if calendar.lower() in ("standard", "gregorian") else calendar
    times = decode_times(values, f"{count[1]} since 0001-01-01", calendar) or []
    return [replace(time, climatological=False) for time in times if isinstance(time, Date)]


def with_bounds(times: list[Time], bounds: np.ndarray, units: str, calendar: str, of_any_length: bool) -> list[Time]:
    """The times with the periods that they cover, from two `bounds` for each. Bounds that are no dates say nothing.

    Those of composites are always kept. `of_any_length` keeps also seasons, and periods of differing lengths.
    """
    with suppress(GridError):
        own, ends = (
            [time for time in part if isinstance(time, Date)]
            for part in (times, decode_times(bounds, units, calendar) or [])
        )
        if len(ends) == 2 * len(own) == len(bounds):
            firsts, lasts = ends[::2], ends[1::2]
            always = of_any_length and _need_their_bounds(firsts, lasts)
            return [date.covering(first, last, always) for date, first, last in zip(own, firsts, lasts, strict=True)]
    return times


def _need_their_bounds(begins: Sequence[Date], ends: Sequence[Date]) -> bool:
    """Whether periods are seasons or differ in length, as opposed to hours, days, months or years, which dates show."""
    days = np.array([end.as_numpy() - first.as_numpy() for first, end in zip(begins, ends, strict=True)]) / _ONE_DAY
    return bool(0 < days.min() <= days.max() < 360 and (days.max() > 32 or days.max() >= 2 * days.min()))


def from_parts(parts: Mapping[str, np.ndarray]) -> list[Time] | None:
    """Times from separate years, months and days, or None if they are not those. Months alone are a climatology."""
    columns = dict(zip(parts, np.broadcast_arrays(*map(np.atleast_1d, parts.values())), strict=True))
    try:
        numbers = {part: [_whole_number(part, value) for value in values.tolist()] for part, values in columns.items()}
    except ValueError:
        return None
    if set(numbers) == {"month"}:
        months = numbers["month"]
        return (
            [Index.of_month(i, month) for i, month in enumerate(months)] if set(months) <= set(range(1, 13)) else None
        )
    if "year" in numbers and not all(_YEARS[0] <= year <= _YEARS[1] for year in numbers["year"]):
        return None
    if set(numbers) in ({"day"}, {"year", "day"}):
        return None
    # A climatology of days is put in the year 0, which is a leap year, only if it needs the extra day.
    any_year = 1 if max(numbers.get("of_year", [366])) < 366 else 0
    rows = zip(*numbers.values(), strict=True)
    dates = [_from_parts(dict(zip(numbers, row, strict=True)), any_year) for row in rows]
    return list(dates) if all(date.exists for date in dates) else None


def _whole_number(part: str, value: object) -> int:
    number = float((part == "month" and isinstance(value, str) and month_number(value)) or value)  # type: ignore[arg-type]
    if not number.is_integer():
        raise ValueError(value)
    return int(number)


def _from_parts(parts: Mapping[str, int], any_year: int) -> Date:
    year = parts.get("year", any_year)
    if "of_year" in parts:
        date = replace(Date.of(Date(year).as_numpy() + np.timedelta64(parts["of_year"] - 1, "D")), span="day")
    else:
        date = Date(year, parts.get("month", 1), parts.get("day", 1))
        date = replace(date, span="day" if "day" in parts else "month" if "month" in parts else "year")
    return replace(date, climatological="year" not in parts)


def times_since(values: np.ndarray, unit: str, origin_text: str, calendar: str) -> list[Time]:
    """The dates that lie some counts of a unit after an origin."""
    if calendar in ("standard", "julian") and re.match(r"0+-", origin_text):  # old climatologies; those have no year 0
        calendar = "proleptic_gregorian"
    origin_text = re.sub(r"(\.\d{6})\d+", r"\1", origin_text.strip())
    if re.fullmatch(r"\d+(-\d+)?", origin_text):
        origin_text += "-01" * (2 - origin_text.count("-"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cftime.CFWarning)  # about years before 1
        origin = cftime.num2date(0, f"days since {origin_text}", calendar)
        if months := months_in(unit):
            counts = np.floor(values * months + 1e-6).astype(int) + 12 * origin.year + origin.month - 1
            dates = [
                Date(n // 12, n % 12 + 1, span="month" if months == 1 else "year", calendar=calendar)
                for n in counts.tolist()
            ]
        elif seconds := seconds_in(unit):
            offsets = (round(value * seconds + origin.microsecond / 1e6) for value in values.astype(float).tolist())
            dates = [Date.of(origin.replace(microsecond=0) + timedelta(seconds=offset)) for offset in offsets]
        else:
            raise ValueError(f"'{unit}' is not a unit of time")
    one_nominal_year = {date.year for date in dates} in ({0}, {1})
    return [replace(date, climatological=one_nominal_year) for date in dates]


def _written_as_numbers(values: np.ndarray, units: str, calendar: str) -> list[Time] | None:
    """Such as CDO's 20190501.5, and 201905, 2019121, 2019 or 2019.375."""
    whole = np.floor(values).astype("int64").tolist()
    fractions = (values - whole).tolist()
    if "%Y%m%d" in units or all(10_000 * _YEARS[0] <= number <= 10_000 * _YEARS[1] for number in whole):
        dates = [
            Date(n // 10_000, n // 100 % 100, n % 100, min(round(f * DAY), DAY - 1), calendar=calendar)
            for n, f in zip(whole, fractions, strict=True)
        ]
        fit = all(date.exists or (calendar != "standard" and date.month == 2 and date.day <= 30) for date in dates)
        return list(dates) if fit else None
    if all(_YEARS[0] <= year <= _YEARS[1] for year in whole) and not seconds_in(units):
        if not any(fractions):
            return [Date(year, span="year") for year in whole]
        if len(values) > 1 and math.isclose(np.diff(np.sort(values)).min() * 12, 1, rel_tol=0.12):
            return [
                Date(year, int(f * 12 + 0.05) % 12 + 1, span="month") for year, f in zip(whole, fractions, strict=True)
            ]
        starts = [(Date(year).as_numpy(), Date(year + 1).as_numpy()) for year in whole]
        return [Date.of(start + (end - start) * f) for (start, end), f in zip(starts, fractions, strict=True)]
    written = [date_text.parse_date(number) for number in whole]
    return [date for date in written if date] if all(written) and not seconds_in(units) else None


def date_without_an_axis(attributes: Mapping[str, object], reading: Reading) -> list[Time] | None:
    """The date of a file with no time axis. Where its name and its attributes disagree, the name is believed.

    Tools copy attributes from their inputs unchanged, while a name is given on purpose.
    """
    choices = reading.options.date_choices
    period = None if "name" in choices else date_text.coverage(attributes)
    named = None if "attributes" in choices else _date_in_names(reading, warn=period is None)
    if period and named and not _agree(named, period):
        reading.warnings.append(
            f"Its name says {label(named)}, but its attributes say {label(date_text.first_day(period))}. The name is "
            "used. To use the attributes, pass --dates attributes."
        )
        period = None
    sources = {
        "the period that its attributes cover": date_text.first_day(period) if period else None,
        "the file name": named,
        "an attribute": None if "name" in choices else plain_date(attributes, ("date", "time")),  # often of processing
    }
    for source, date in sources.items():
        if date:
            reading.notes.append(f"Date {label(date)}, from {source}.")
            reading.unclear_date = None
            return [date]
    reading.notes.append("No date in the file or its name.")
    return None


def plain_date(attributes: Mapping[str, object], keys: Sequence[str]) -> Date | None:
    for key, value in attributes.items():
        with suppress(AmbiguousDate):
            if key.lower() in keys and (date := date_text.parse_date(value)):
                return date
    return None


def _date_in_names(reading: Reading, warn: bool) -> Date | None:
    for name in reading.names:
        try:
            if found := date_text.find_date(name, reading.options.day_order):
                return date_text.with_its_end(found, name, reading.options.day_order)
        except AmbiguousDate as error:
            reading.unclear_date = str(error)
            if warn:
                reading.warnings.append(f"It is left undated, because {error}")
            return None
    return None


def _agree(named: Date, period: Period) -> bool:
    last_named = named.end_of(named.span)
    last_covered = period.end.end_of(period.end.span)
    return bool(
        named.as_numpy() - _SLACK <= last_covered.as_numpy()
        and period.start.as_numpy() <= last_named.as_numpy() + _SLACK
    )
