"""Times as planktide holds them: how they are named, chosen by a user, matched to each other and stored.

Reading them from text is in `date_text.py`, and from a file's axes in `readers/times.py`.
"""

from __future__ import annotations

import re
from calendar import monthrange
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Literal, NamedTuple

import cftime
import numpy as np
import xarray as xr

from planktide.grids.errors import GridError

MONTH_NAMES = (
    *("January", "February", "March", "April", "May", "June"),
    *("July", "August", "September", "October", "November", "December"),
)
DAY = 86_400  # seconds
MONTH = 30.4375 * DAY  # on average
_NANOSECOND_YEARS = range(1678, 2262)  # that xarray decodes to NumPy's dates by default

Span = Literal["year", "month", "day", ""]  # the period that a field stands for; empty for an instant, or if unknown
MIDDLE = "time_middle"  # the coordinate of an array that says where in time its composites lie

_COMPOSITE_DAYS = (2, 26)  # the lengths of a composite that is neither a day nor a month
_USUAL_COMPOSITE = 8  # days
_QUARTERS = ({(1, 1), (4, 1), (7, 1), (10, 1)}, {(3, 31), (6, 30), (9, 30), (12, 31)})  # their first and last days


class Cover(NamedTuple):
    """The period of a composite, in seconds from its date."""

    begins: int
    ends: int
    guessed: bool = False


@dataclass(frozen=True, order=True)
class Date:
    """A date as its own calendar writes it, so that the year 0 and 30 February are dates too."""

    year: int
    month: int = 1
    day: int = 1
    second: int = 0  # of the day
    span: Span = field(default="", compare=False)
    calendar: str = field(default="standard", compare=False)
    climatological: bool = field(default=False, compare=False)  # it stands for this time of any year
    cover: Cover | None = field(default=None, compare=False)  # if it dates a composite of some days

    @classmethod
    def of(cls, moment: np.datetime64 | cftime.datetime) -> Date:
        if isinstance(moment, np.datetime64):
            moment = (moment + np.timedelta64(500, "ms") if "ns" in moment.dtype.str else moment).astype("M8[s]")
            months, day = moment.astype("M8[M]"), moment.astype("M8[D]")
            year, month = divmod(int(months.astype(int)), 12)
            return cls(1970 + year, month + 1, int((day - months).astype(int)) + 1, int((moment - day).astype(int)))
        second = 3600 * moment.hour + 60 * moment.minute + moment.second
        return cls(moment.year, moment.month, moment.day, second, calendar=moment.calendar)

    @property
    def exists(self) -> bool:
        """Whether the real calendar has this day."""
        return 1 <= self.month <= 12 and 1 <= self.day <= monthrange(self.year, self.month)[1]

    def as_numpy(self) -> np.datetime64:
        days = _first_day(self.year, self.month) + self.day - 1
        return np.datetime64(int(days * DAY + self.second), "s")

    @property
    def morrow(self) -> Date:
        return Date.of(self.as_numpy() + np.timedelta64(1, "D"))

    @property
    def middle(self) -> Date:
        """The middle of its composite, which says what month and year that counts in; else the date itself."""
        if self.cover is None:
            return self
        moment = Date.of(self.as_numpy() + np.timedelta64((self.cover.begins + self.cover.ends) // 2, "s"))
        return replace(moment, calendar=self.calendar, climatological=self.climatological)

    def covering(self, begins: Date, ends: Date, always: bool = False) -> Date:
        """This date as that of a composite over a stated period, by default only of over a day and under a month."""
        first, last = (int((end.as_numpy() - self.as_numpy()).astype(int)) for end in (begins, ends))
        shortest, longest = _COMPOSITE_DAYS
        return replace(self, cover=Cover(first, last)) if always or shortest <= (last - first) / DAY < longest else self

    def start_of(self, span: Span) -> Date:
        """The beginning of the year, month or day that holds this date."""
        month, day = 1 if span == "year" else self.month, self.day if span == "day" else 1
        cover = self.cover if span == "day" else None
        if cover:
            cover = cover._replace(begins=cover.begins + self.second, ends=cover.ends + self.second)
        return replace(self, month=month, day=day, second=0, span=span, cover=cover) if span else self

    def end_of(self, span: Span) -> Date:
        """A date that sorts after all of that year, month or day, and before the next."""
        month = 12 if span == "year" else self.month
        day = self.day if span == "day" else 31
        return replace(self, month=month, day=day, second=DAY) if span else self


@cache
def _first_day(year: int, month: int) -> int:
    """Of a month, in days since 1970."""
    return int(np.datetime64(12 * (year - 1970) + month - 1, "M").astype("M8[D]").astype(int))


class Index(int):
    """The position of a field that has no date. In a climatology, it also knows its calendar month."""

    month: int | None = None

    @classmethod
    def of_month(cls, position: int, month: int | None) -> Index:
        index = cls(position)
        index.month = month
        return index


Time = Date | Index


def numbered(count: int) -> list[Time]:
    return [Index(position) for position in range(count)]


def months_from(year: int, month: int, count: int) -> list[Date]:
    """So many consecutive months, from this one."""
    return [Date(year + later // 12, later % 12 + 1, span="month") for later in range(month - 1, month - 1 + count)]


def month_number(word: str) -> int | None:
    """From an English month's name, or from its first three letters or more."""
    word = word.strip().rstrip(".").lower()
    names = [name.lower() for name in MONTH_NAMES]
    return next((number for number, name in enumerate(names, 1) if len(word) >= 3 and name.startswith(word)), None)


def label(time: Time) -> str:
    if isinstance(time, Index):
        return f"index {time}" if time.month is None else MONTH_NAMES[time.month - 1]
    minutes, seconds = divmod(time.second, 60)
    clock = f" {minutes // 60:02}:{minutes % 60:02}:{seconds:02}" if time.second else ""
    return f"{time.year:04}-{time.month:02}-{time.day:02}{clock}"


def describe_times(times: Sequence[Time]) -> str:
    labels = [label(time) for time in times]
    return ", ".join(labels) if len(labels) <= 4 else f"{len(labels)} from {labels[0]} to {labels[-1]}"


def duration(times: Sequence[Time]) -> float:
    """The seconds from the earliest date to the latest."""
    moments = [time.as_numpy() for time in times if isinstance(time, Date)]
    return float((max(moments) - min(moments)) / np.timedelta64(1, "s"))


def describe_duration(times: Sequence[Time]) -> str:
    """As in "13 fields over 12 hours"."""
    days = duration(times) / DAY
    return f"{len(times):,} fields over {f'{24 * days:.3g} hours' if days < 2 else f'{days:.4g} days'}"


def describe_months(months: Iterable[int]) -> str:
    """Calendar months, from 1, as in "July, October to March"."""
    chosen = set(months)
    runs = []
    for first in sorted(month for month in chosen if (month - 2) % 12 + 1 not in chosen):
        last = first
        while last % 12 + 1 in chosen:
            last = last % 12 + 1
        runs.append(" to ".join(MONTH_NAMES[month - 1] for month in dict.fromkeys((first, last))))
    return ", ".join(runs) or "January to December"


def describe_years(years: Sequence[int]) -> str:
    """Ascending ones, as in "2015 to 2024 (less 2020)"."""
    ends = " to ".join(dict.fromkeys(map(str, (years[0], years[-1]))))
    gaps = [str(year) for year in range(years[0], years[-1]) if year not in years]
    return f"{ends} (less {', '.join(gaps) if len(gaps) <= 3 else f'{len(gaps)} years'})" if gaps else ends


def month_of(time: Time) -> int | None:
    """The calendar month that a field counts in."""
    return time.middle.month if isinstance(time, Date) else time.month


def with_spans(times: Sequence[Time]) -> list[Time]:
    """The times of a series, marked as months, years or 8-day composites if that is how far apart they are."""
    dated = sorted(time for time in times if isinstance(time, Date))
    gaps = np.diff(np.array([date.as_numpy() for date in dated], "M8[s]")) / np.timedelta64(1, "D")
    least = float(min(gaps, default=0))
    spans: dict[Span, bool] = {"year": 360 <= least <= 366, "month": 27 <= least <= 32}
    for span, fits in spans.items():
        if fits and len(dated) > 2 and len({date.start_of(span) for date in dated}) == len(dated):
            return [replace(time, span=span) if isinstance(time, Date) else time for time in times]
    return _as_composites(times, dated)


def as_quarters(times: Sequence[Time]) -> list[Time]:
    """Dates that all begin a quarter of the calendar, or all end one, are those of its mean and not of a sample."""
    dated = [time for time in times if isinstance(time, Date) and time.span in ("", "day") and not time.cover]
    if len(dated) < len(times) or {(date.month, date.day) for date in dated} not in _QUARTERS:
        return list(times)
    firsts = [months_from(date.year, date.month - (date.month - 1) % 3, 4) for date in dated]
    return [date.covering(own[0], own[-1], always=True) for date, own in zip(dated, firsts, strict=True)]


def _as_composites(times: Sequence[Time], dated: Sequence[Date]) -> list[Time]:
    """Dates that are mostly 8 days apart are first days, as NASA's are, unless they are the middles of its periods."""
    days = np.unique([date.as_numpy() for date in dated]).astype("M8[D]")
    gaps = np.diff(days).astype(int)
    if len(gaps) < 2 or np.mean(gaps == _USUAL_COMPOSITE) <= 0.5 or not all(date.exists for date in dated):
        return list(times)
    into_period = (days - days.astype("M8[Y]")).astype(int) % _USUAL_COMPOSITE  # NASA's begin anew each 1 January
    before = int(np.median(into_period)) if max(np.mean(into_period == day) for day in (3, 4)) > 0.9 else 0
    restarts = before or not into_period.any()

    def marked(date: Date) -> Date:
        first = date.as_numpy().astype("M8[D]") - np.timedelta64(before, "D")
        left = int(
            ((first.astype("M8[Y]") + np.timedelta64(1, "Y")).astype("M8[D]") - first).astype(int)
        )  # of its year
        length = min(_USUAL_COMPOSITE, left) if restarts else _USUAL_COMPOSITE
        begins = -before * DAY - date.second
        return replace(date, cover=Cover(begins, begins + length * DAY, guessed=True))

    return [marked(time) if isinstance(time, Date) and not time.cover else time for time in times]


def guessed_periods(times: Sequence[Time]) -> list[str]:
    """A warning, if a guess at the period of some composites moves them to another month."""
    moved = [time for time in times if isinstance(time, Date) and time.cover and time.cover.guessed]
    moved = [date for date in moved if date.middle.month != date.month]
    if not moved:
        return []
    return [
        f"The dates are {_USUAL_COMPOSITE} days apart and no period is stated, so they are taken as composites of "
        f"{_USUAL_COMPOSITE} days. Each counts in the month of its middle, which moves {len(moved):,} of them: "
        f"{label(moved[0])} is in {MONTH_NAMES[moved[0].middle.month - 1]}. To change that, add time bounds."
    ]


def pick(times: Sequence[Time], wanted: object) -> list[int]:
    """The positions of the `times` in the wanted periods: 2019, 2019-05, 2019-05-16, May, FIRST/LAST, or several."""
    chosen: set[int] = set()
    for period in periods_in(wanted):
        found = _in_period(times, period)
        if not found:
            raise GridError(f"No date falls in {period}. The data has {describe_times(times)}; choose among those.")
        chosen.update(found)
    return sorted(chosen)


def shortfalls(times: Sequence[Time], wanted: object) -> list[str]:
    """What a series lacks at either end of the periods that `pick` takes from it, or in their midst."""
    dated = np.array(sorted(time.as_numpy() for time in times if isinstance(time, Date)), "M8[s]")
    if len(dated) < 2:
        return []
    found, step = [], np.median(np.diff(dated))
    for period in periods_in(wanted):
        first, last = (_written_period(end.strip()) for end in (period.split("/")[0], period.split("/")[-1]))
        if not (first and last):
            continue
        picked = [time for position in _in_period(times, period) if isinstance(time := times[position], Date)]
        ends = first[0].as_numpy() - step / 2, last[1].as_numpy()
        moments = np.sort([ends[0], *(time.as_numpy() for time in picked), ends[1] + step * 0.4])
        if (np.diff(moments) > 1.55 * step).any():
            found.append(f"The data does not cover all of {period}, and has only {describe_times(picked)}.")
    return found


def check_none_lies_within_another(times: Sequence[Time]) -> None:
    """Before they are averaged. A month's mean already holds that of its weeks and days."""
    if not (dated := [time for time in times if isinstance(time, Date)]):
        return
    begins, ends = np.array(list(map(_period_of, dated)), "M8[s]").T
    lengths = ends - begins
    middles = begins + lengths / 2
    for longer in np.flatnonzero(lengths > 1.7 * lengths.min()):
        within = (lengths[longer] > 1.7 * lengths) & (begins[longer] < middles) & (middles < ends[longer])
        if within.any():
            days = lengths[longer] / np.timedelta64(1, "D")
            raise GridError(
                f"The mean of {days:.0f} days at {label(dated[longer])} overlaps a shorter one, at "
                f"{label(dated[within.argmax()])}, so they cannot be averaged. Give the files of one kind of period."
            )


def _period_of(date: Date) -> tuple[np.datetime64, np.datetime64]:
    """As far as it is stated. Any other date stands for a day."""
    if date.cover and not date.cover.guessed:
        begins, ends = date.as_numpy() + np.array(date.cover[:2], "m8[s]")
        return begins, ends
    first = date.as_numpy().astype({"year": "M8[Y]", "month": "M8[M]"}.get(date.span, "M8[D]"))
    return first, first + 1


def periods_in(wanted: object) -> list[str]:
    items: Iterable[object] = wanted if isinstance(wanted, list | tuple) else [wanted]
    return [period.strip() for item in items for period in str(item).split(",")]


def is_index(period: str) -> bool:
    return bool(re.fullmatch(r"\d{1,3}(\s*/\s*\d{1,3})?", period))


def _in_period(times: Sequence[Time], period: str) -> list[int]:
    ends = [end.strip() for end in period.split("/")]
    first_month, last_month = month_number(ends[0]), month_number(ends[-1])
    if len(ends) <= 2 and first_month and last_month and times[0].month is not None:
        months = [(first_month - 1 + step) % 12 + 1 for step in range((last_month - first_month) % 12 + 1)]
        return [position for position, time in enumerate(times) if month_of(time) in months]
    if is_index(period) and isinstance(times[0], Index):
        return [position for position, time in enumerate(times) if time in range(int(ends[0]), int(ends[-1]) + 1)]

    first, last = _written_period(ends[0]), _written_period(ends[-1])
    if first and last and len(ends) <= 2 and isinstance(times[0], Date):
        dated = [time for time in times if isinstance(time, Date)]
        whole_months = first[0] == first[0].start_of("month") and last[1] > last[1].end_of("month").start_of("day")
        if whole_months and any(first[0] <= date.middle <= last[1] for date in dated):
            dated = [date.middle for date in dated]
        return [position for position, date in enumerate(dated) if first[0] <= date <= last[1]]
    if not (is_index(period) or first_month or (first and last and len(ends) <= 2)):
        raise GridError(f"Cannot read the time '{period}'. Write 2019, 2019-05, 2019-05-16, May or 2019-05/2019-08.")
    if isinstance(times[0], Date):
        advice = "Give a date such as 2019-05, or a month such as May."
    else:
        advice = "Pick by index, as in --time 0." if times[0].month is None else "Name a month, as in --time May."
    raise GridError(f"--time {period} does not fit the times in the data: {describe_times(times)}. {advice}")


def _written_period(text: str) -> tuple[Date, Date] | None:
    """The first and the last moment of a year, month, day, hour, minute or second."""
    if named := re.fullmatch(r"([A-Za-z]+)[ -]*(\d{4})", text):
        text = f"{named[2]}-{month_number(named[1])}"
    form = r"(\d{4})(?:-(\d\d?)(?:-(\d\d?)(?:[T ](\d\d?)(?::(\d\d)(?::(\d\d)(?:\.\d*)?)?)?)?)?)?(?:Z|\+00:00)?"
    if not (match := re.fullmatch(form, text)):
        return None
    given = [int(part) for part in match.groups() if part is not None]
    earliest, latest = (0, 1, 1, 0, 0, 0), (0, 12, 31, 23, 59, 59)
    if not all(low <= part <= high for part, low, high in zip(given[1:], earliest[1:], latest[1:], strict=False)):
        return None
    ends = [(*given, *rest[len(given) :]) for rest in (earliest, latest)]
    first, last = (Date(year, month, day, 3600 * h + 60 * m + s) for year, month, day, h, m, s in ends)
    return first, last


def matching(time: Time, others: Sequence[Time]) -> list[int]:
    """The positions of those `others`, the times of a layer, whose mean stands for `time`. There may be none."""

    def where(test: Iterable[bool]) -> list[int]:
        return [position for position, holds in enumerate(test) if holds]

    dates = [other for other in others if isinstance(other, Date)]
    if not dates or isinstance(time, Index):
        if time.month is not None and others[0].month is not None:
            return where(other.month == time.month for other in others)
        return where(other == time for other in others)
    if all(date.climatological for date in dates) and not time.climatological:
        time = replace(time, year=dates[0].year)

    if time.span == "month":
        within = where(date.middle.start_of("month") == time.start_of("month") for date in dates)
        if within:
            return within
    if time.span == "year" and (within := where(date.middle.year == time.year for date in dates)):
        return within
    spans: list[Span] = ["", "day", "month"]
    if all(date.span == "year" for date in dates):
        spans.append("year")
    for span in spans:
        same = where(date.start_of(span) == time.start_of(span) for date in dates)
        if len(same) == 1 or (same and span == "day"):
            return same
    return []


def in_memory(times: Sequence[Time]) -> np.ndarray:
    """The values of an xarray coordinate: NumPy's dates, or cftime's where the real calendar lacks one of them."""
    dates = [time for time in times if isinstance(time, Date)]
    if not dates:
        return np.array([int(time) for time in times if isinstance(time, Index)])
    if all(date.exists for date in dates):
        return np.array([date.as_numpy() for date in dates])
    return np.array([_as_cftime(date, _calendar_for(dates)) for date in dates])


def time_coordinate(times: Sequence[Time]) -> xr.Variable:
    """The times as a file stores them. A lone one is a scalar."""
    dates = [time for time in times if isinstance(time, Date)]
    attributes: dict[str, object]
    if dates:
        calendar, units = _calendar_for(dates), "seconds since 1970-01-01"
        values = np.array(cftime.date2num([_as_cftime(date, calendar) for date in dates], units, calendar), float)
        attributes = {"standard_name": "time", "long_name": "date of the input", "units": units, "calendar": calendar}
        if len(times) > 1:
            attributes["axis"] = "T"
    else:
        values = in_memory(times).astype("int32")
        attributes = {"long_name": "position in the input, which has no dates", "units": "1"}
        if times[0].month is not None:
            attributes |= {"flag_values": values, "flag_meanings": " ".join(map(label, times))}
    return xr.Variable("time", values, attributes) if len(times) > 1 else xr.Variable((), values[0], attributes)


def times_of(coordinate: xr.DataArray) -> list[Time]:
    """The reverse of `time_coordinate`, once xarray has decoded it."""
    values = np.atleast_1d(coordinate.values)
    if values.dtype.kind not in "iuf":
        return [Date.of(value) for value in values]
    names = str(coordinate.attrs.get("flag_meanings", "")).split()
    months = dict(
        zip(np.atleast_1d(coordinate.attrs.get("flag_values", [])).tolist(), map(month_number, names), strict=True)
    )
    return [Index.of_month(int(value), months.get(value)) for value in values.tolist()]


def _calendar_for(dates: Sequence[Date]) -> str:
    """The real calendar if xarray can hold all the dates as NumPy's; else one of their own that has them all."""
    if all(date.exists and date.year in _NANOSECOND_YEARS for date in dates):
        return "standard"
    own = {date.calendar for date in dates} - {"standard", "gregorian", "julian"}
    if len(own) == 1 and all(date.calendar in own for date in dates):
        return own.pop()
    if all(date.exists for date in dates):
        return "proleptic_gregorian"
    raise GridError(f"The dates ({describe_times(dates)}) are in different calendars. Run each calendar's files apart.")


def _as_cftime(date: Date, calendar: str) -> cftime.datetime:
    minutes, seconds = divmod(date.second, 60)
    kind = xr.coding.cftime_offsets.get_date_type(calendar)
    return kind(date.year, date.month, date.day, *divmod(minutes, 60), seconds)
