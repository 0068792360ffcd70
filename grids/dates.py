"""Dates, as files state them and as users ask for them."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any

import cftime
import numpy as np
import xarray as xr

from planktide.grids.errors import GridError

Date = np.datetime64
Time = Any  # a `Date`, or an index where the file has no dates
_YEAR, _MONTH, _DAY = r"((?:19[7-9]|20\d)\d)", r"(0[1-9]|1[0-2])", r"(0[1-9]|[12]\d|3[01])"
_IN_NAMES = {
    rf"(?<![a-z0-9]){_YEAR}[-_.]?{_MONTH}[-_.]?{_DAY}T?(\d{{6}})(?!\d)": "%Y%m%d%H%M%S",
    rf"(?<!\d){_YEAR}[-_.]{_MONTH}[-_.]{_DAY}(?!\d)": "%Y%m%d",
    rf"(?:(?<![a-z0-9])[a-z]?|chla?){_YEAR}{_MONTH}{_DAY}(?![a-su-z0-9])": "%Y%m%d",
    rf"(?<![a-z0-9])[a-z]?{_YEAR}([0-3]\d\d)(?:\d{{6,7}})?(?![a-z0-9])": "%Y%j",
    rf"(?:(?<![a-z0-9])|chla?){_YEAR}[-_.]?{_MONTH}(?![a-z0-9])": "%Y%m",
}
_WRITTEN = (
    *("%d-%b-%Y %H:%M:%S.%f", "%d-%b-%Y %H:%M:%S", "%d-%b-%Y", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y"),
    *("%Y-%m", "%Y%m%d%H%M", "%Y%m%d%H%M%S", "%Y/%m/%d", "%Y/%m/%d %H:%M", "%Y/%m/%d %H:%M:%S", "%Y.%m.%d"),
)
_COVERAGE = (
    ("time_coverage_start", "time_coverage_end"),
    ("period_start_day", "period_end_day"),
    ("start_date", "stop_date"),
    ("start_time", "stop_time"),
)


def parse_date(text: Any) -> Date | None:
    """A date written with no doubt about its order, else None."""
    text = re.sub(r"\s*(UTC|Z)$", "", str(text).strip())
    for form in (None, *_WRITTEN):
        with suppress(ValueError):
            moment = datetime.strptime(text, form) if form else datetime.fromisoformat(text)
            if moment.year > 1800:
                return Date(moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment, "s")
    return None


def date_in_name(name: str) -> Date | None:
    for pattern, form in _IN_NAMES.items():
        if match := re.search(pattern, name, re.IGNORECASE):
            with suppress(ValueError):
                return Date(datetime.strptime("".join(match.groups()), form), "s")
    return None


def coverage_date(attributes: Mapping[str, Any]) -> Date | None:
    lowered = {key.lower().removeprefix("nc_global#"): value for key, value in attributes.items()}
    for first, last in _COVERAGE:
        if (start := parse_date(lowered.get(first))) is not None:
            return covered(start, parse_date(lowered.get(last)) or start)
    return None


def date_of_file(attributes: Mapping[str, Any], name: str) -> tuple[Date | None, str]:
    """The date of a file with no time axis, and a note on where it came from."""
    plain = [parse_date(value) for key, value in attributes.items() if key.lower() in ("date", "time")]
    sources = {
        "the period that its attributes cover": coverage_date(attributes),
        "the file name": date_in_name(name),
        "an attribute": next(iter(plain), None),  # last, since it is often the day of processing
    }
    for source, date in sources.items():
        if date is not None:
            return date, f"Date {label(date)}, from {source}."
    return None, "No date in the file or its name."


def covered(start: Date, end: Date) -> Date:
    """The first day of the period that a composite covers.

    Satellites cross the date line, so a January composite can begin on 31 December and end on 1 February.
    """
    days = (end - start) / np.timedelta64(1, "D")
    if days < 0.25:  # one overpass
        return start
    middle = start + (end - start) // 2
    if days < 2:
        return middle.astype("M8[D]").astype("M8[s]")
    if 26 <= days <= 33 and abs(start - middle.astype("M8[M]")) < np.timedelta64(2, "D"):
        return middle.astype("M8[M]").astype("M8[s]")
    return (start + np.timedelta64(12, "h")).astype("M8[D]").astype("M8[s]")


def decode_times(values: np.ndarray, units: str, calendar: str = "standard") -> list[Any] | None:
    """Dates from a time axis, or None where it is only an index."""
    if since := re.match(r"\s*(\w+) since (.+)", units, re.IGNORECASE):
        try:
            if since[1].lower() in ("month", "months", "year", "years"):  # CF leaves their length open
                origin = cftime.num2date(0, f"days since {since[2]}", "proleptic_gregorian")
                months = np.floor(values * (12 if since[1].lower().startswith("y") else 1) + 1e-6).astype(int)
                return list((Date(origin.strftime("%Y-%m")) + months.astype("m8[M]")).astype("M8[s]"))
            return [_real(moment) for moment in cftime.num2date(values.astype(float), units, calendar.lower())]
        except (ValueError, OverflowError, AttributeError) as error:
            raise GridError(f"its times, in '{units}', cannot be read ({error}). Correct their units.") from error
    texts = [v.decode() if isinstance(v, bytes) else f"{v:.0f}" if isinstance(v, float) else v for v in values.tolist()]
    dates = [parse_date(text) or date_in_name(str(text)) for text in texts]
    return None if any(date is None for date in dates) else dates


def _real(moment: Any) -> Date:
    """A model calendar's date in ours; 30 February becomes the month's last day."""
    month = Date(f"{moment.year:04}-{moment.month:02}")
    day = min(
        month.astype("M8[D]") + np.timedelta64(moment.day - 1, "D"),
        month + np.timedelta64(1, "M") - np.timedelta64(1, "D"),
    )
    clock = timedelta(hours=moment.hour, minutes=moment.minute, seconds=round(moment.second + moment.microsecond / 1e6))
    return (day + np.timedelta64(clock)).astype("M8[s]")


def label(time: Any) -> str:
    if isinstance(time, Date):
        return str(time.astype("M8[s]")).replace("T", " ").removesuffix(" 00:00:00")
    return f"index {time}"


def describe_times(times: Sequence[Any]) -> str:
    labels = [label(time) for time in times]
    return ", ".join(labels) if len(labels) <= 4 else f"{len(labels)} from {labels[0]} to {labels[-1]}"


def pick(times: Sequence[Any], wanted: Any) -> list[int]:
    """Positions of the `times` in the wanted periods: 2019, 2019-05, 2019-05-16, FIRST/LAST, or several."""
    chosen: set[int] = set()
    for period in ",".join(map(str, wanted if isinstance(wanted, list | tuple) else [wanted])).split(","):
        start, end = _period(period)
        if isinstance(start, Date) != isinstance(times[0], Date):
            advice = "Give a date such as 2019-05." if isinstance(times[0], Date) else "Pick by index, as in --time 0."
            raise GridError(f"--time {period} does not fit the times in the data: {describe_times(times)}. {advice}")
        found = {position for position, time in enumerate(times) if start <= time < end}
        if not found:
            raise GridError(f"No date falls in {period}. The data has {describe_times(times)}; choose among those.")
        chosen |= found
    return sorted(chosen)


def _period(text: str) -> tuple[Any, Any]:
    ends = [part.strip().removesuffix("Z") for part in text.split("/")]
    if len(ends) <= 2 and all(re.fullmatch(r"\d{1,3}", end) for end in ends):
        return int(ends[0]), int(ends[-1]) + 1
    if len(ends) <= 2 and all(re.fullmatch(r"\d{4}(-\d\d(-\d\d([T ][\d:.]+)?)?)?", end) for end in ends):
        with suppress(ValueError):
            first, last = Date(ends[0]), Date(ends[-1])
            after = last + np.ones((), last.dtype.str.replace("M8", "m8"))  # the end of that year, month or day
            return first.astype("M8[ms]"), after.astype("M8[ms]") + np.timedelta64(1, "ms") * ("." in ends[-1])
    raise GridError(f"Cannot read the time '{text}'. Write 2019, 2019-05, 2019-05-16 or 2019-05/2019-08.")


def time_coordinate(times: Sequence[Time]) -> xr.Variable:
    """The times as a file stores them. A lone date is a scalar."""
    values = np.array(times)
    if values.dtype.kind != "M":
        described = {"long_name": "position in the input, which has no dates", "units": "1"}
        return xr.Variable("time", values.astype("int32"), described)
    described = {
        "standard_name": "time",
        "long_name": "date of the input",
        "units": "seconds since 1970-01-01",
        "calendar": "standard",
    }
    seconds = values.astype("M8[s]").astype(float)
    if len(times) == 1:
        return xr.Variable((), seconds[0], described)
    return xr.Variable("time", seconds, described | {"axis": "T"})
