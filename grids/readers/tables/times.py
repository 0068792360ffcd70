"""The time of each row of a table: from one column of dates, or from separate years, months and days."""

import re

import numpy as np
import pandas as pd

from planktide.grids.errors import GridError
from planktide.grids.readers.coordinates import role
from planktide.grids.readers.tables.text import MISSING
from planktide.grids.readers.times import decode_times, from_parts, part_of_a_date
from planktide.grids.time import date_text
from planktide.grids.time.dates import Index, Time

_SURELY_A_TIME = r"t|times?|dates?|date_?time|timestamp"


def time_columns(frame: pd.DataFrame, units: dict[str, str]) -> list[str]:
    """A column such as residence_time is a time only if it holds dates."""
    names = [name for name in frame if role(name, {"units": units[name]}) == "time" or part_of_a_date(name)]

    def is_time(name: str) -> bool:
        if re.fullmatch(_SURELY_A_TIME, name, re.IGNORECASE) or " since " in units[name]:
            return True
        if part := part_of_a_date(name):
            return part != "day" or any(part_of_a_date(other) == "month" for other in names) or len(names) == 1
        date = date_text.parse_date(frame[name].iloc[0], date_text.DAY_FIRST) or date_text.parse_date(
            frame[name].iloc[0], date_text.MONTH_FIRST
        )
        return date is not None and date.span != "year"

    return list(filter(is_time, names))


def times_of_rows(
    frame: pd.DataFrame, columns: list[str], units: dict[str, str], order: str | None
) -> tuple[list[Time], np.ndarray]:
    """The different times in ascending order, and each row's position among them."""
    for column in columns:
        if (gaps := frame[column].str.lower().isin(MISSING)).any():
            raise GridError(f"line {frame.index[gaps][0]} has no {column}. Fill it in, or remove the line.")
    rows, distinct = pd.MultiIndex.from_frame(frame[columns]).factorize()
    texts = {column: np.array([row[i] for row in distinct]) for i, column in enumerate(columns)}
    times = _read(frame, texts, units, order)

    if isinstance(times[0], Index) and times[0].month is not None:
        months = sorted({time.month for time in times if time.month})
        times = [Index.of_month(months.index(time.month), time.month) for time in times if time.month]
    ordered = sorted(set(times))
    positions = {time: position for position, time in enumerate(ordered)}
    return ordered, np.array([positions[time] for time in times])[rows]


def _read(frame: pd.DataFrame, texts: dict[str, np.ndarray], units: dict[str, str], order: str | None) -> list[Time]:
    parts = {part: values for name, values in texts.items() if (part := part_of_a_date(name))}
    whole = [name for name in texts if not part_of_a_date(name)]
    if len(whole) == 2 and all(re.fullmatch(r"\d\d?:\d\d(:\d\d)?", text) for text in texts[whole[1]]):
        texts[whole[0]] = np.char.add(np.char.add(texts[whole[0]], " "), texts[whole.pop()])  # a date and a clock
    if len(whole) > 1:
        raise GridError(f"the columns {' and '.join(whole)} give the same coordinate. Keep one, or join them.")
    if not whole and (times := from_parts(parts)):
        return times
    if not whole and len(parts) > 1:
        raise GridError(f"its columns {', '.join(texts)} do not make a date in every line. Write dates as 2019-05-16.")

    column = (whole or list(texts))[0]
    values = texts[column]
    numbers = pd.to_numeric(pd.Series(values), errors="coerce").to_numpy()
    try:
        times = decode_times(numbers if np.isfinite(numbers).all() else values, units[column], order=order)
    except date_text.AmbiguousDate as error:
        raise GridError(
            f"line {frame.index[frame[column] == error.text][0]} has a date that is unclear: {error}"
        ) from error
    if times:
        return times
    if all(re.fullmatch(r"\d{1,3}", text) for text in values):
        ranks = np.unique(numbers, return_inverse=True)[1]
        return [Index(rank) for rank in ranks.tolist()]
    text = next(
        (text for text, date in zip(values, date_text.parse_dates(list(values), order), strict=True) if not date),
        values[0],
    )
    line = frame.index[
        frame[column] == text.split(" ")[0] if text not in set(frame[column]) else frame[column] == text
    ][0]
    raise GridError(f"line {line} has '{text}', which is not a date. Write dates as 2019-05-16.")
