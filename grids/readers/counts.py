"""A table of counts: a row for each time, and a column for each population that was counted.

It is read as every table is. A table with one column of counts and one that names each row's species is read too.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import is_string_dtype

from planktide.grids.errors import GridError
from planktide.grids.origins import InMemory, Origin
from planktide.grids.readers.tables.files import open_table
from planktide.grids.readers.tables.kinds import amount_columns, is_total, label_columns
from planktide.grids.readers.tables.numbers import amounts_in, looks_numeric
from planktide.grids.readers.tables.series import check_repeats, in_unit, place_columns
from planktide.grids.readers.tables.table import Column, Table, TableOptions, listed, some, words_of
from planktide.grids.readers.tables.times import SPREAD, RowTimes, time_columns, times_of_rows, with_a_row_for_each_time
from planktide.grids.time.dates import Date, numbered
from planktide.grids.time.steps import Clock

# Headings of plain numbers that count time, and the unit that each one names
_ELAPSED = {
    **{rf"{unit}s?": unit for unit in ("step", "hour", "day", "week", "month")},
    r"((calendar|survey|census) )?(years?|yr)": "year",
    r"t|times?|generations?|census|period": "",
}
_YEARS = (1000, 2300)  # numbers within these may be the calendar's
_DATES_FROM = 100_000  # as in 201905, so that a number above it is not time elapsed


class CountTable(NamedTuple):
    """Its different times ascend. They are either `numbers` or `dates`, and years are both."""

    heading: str  # of the times
    numbers: np.ndarray | None
    unit: str  # of the numbers, if the heading names one
    dates: list[Date] | None
    rows: np.ndarray  # each row's position among the times
    columns: dict[str, np.ndarray]  # by the name that each was matched to; NaN in a gap
    table: Table  # of those rows, with the record of what was decided


def read_counts(
    origin: Origin,
    options: TableOptions,
    units: Mapping[str, str],
    renamed: Mapping[str, str],
    states: Sequence[str],
    controls: Sequence[str],
) -> CountTable:
    """`units` has each name that a column may have, and `renamed` the column of some."""
    try:
        table = _from_memory(origin, options, units) if isinstance(origin, InMemory) else open_table(origin, options)
        return _counts_in(with_a_row_for_each_time(table), units, renamed, states, {*states, *controls})
    except GridError as error:
        raise GridError(f"Cannot read {origin}: {error}") from error


def from_the_first_count(
    counts: CountTable, states: Sequence[str], controls: Sequence[str], has_a_start: bool
) -> CountTable:
    """Without the first times at which nothing was counted and nothing was done.

    If the user `has_a_start` for some state, it is of the first row that is not wholly empty.
    """
    is_used = np.zeros(len(counts.rows), bool)
    for name, values in counts.columns.items():
        is_used |= ~np.isnan(values) & (name in states or has_a_start or (name in controls) & (values != 0))
    if not is_used.any() or not (first := counts.rows[is_used].min()):
        return counts
    kept = counts.rows >= first
    counts.table.note(f"nothing was counted or done at its first {first:,} times, so the fit starts after those.")
    return counts._replace(
        numbers=None if counts.numbers is None else counts.numbers[first:],
        dates=counts.dates and counts.dates[first:],
        rows=counts.rows[kept] - first,
        columns={name: values[kept] for name, values in counts.columns.items()},
        table=counts.table.at(kept),
    )


def _from_memory(origin: InMemory, options: TableOptions, units: Mapping[str, str]) -> Table:
    """Only NaN is a gap. A pandas index is the time, unless it numbers or names rows that a column dates."""
    options = replace(options, missing=options.missing or "none")
    table, data = open_table(origin, options), origin.data
    if options.dates or not isinstance(data, pd.DataFrame | pd.Series) or data.index.nlevels > 1:
        return table
    index = data.index
    only_labels_rows = is_string_dtype(index) or (index.name is None and index.dtype.kind == "i")
    counted = [column for column in table.columns if _name_of(column.name, units)]
    if only_labels_rows and _time_columns(with_a_row_for_each_time(table), counted):
        return table
    if isinstance(data, pd.DataFrame) and index.name in data and index.name not in units:
        data = data.drop(columns=index.name)  # which the index was made from
    if isinstance(index, pd.PeriodIndex):  # a count is of an instant
        data = data.to_timestamp().rename_axis("date")
    heading = "day" if isinstance(index, pd.TimedeltaIndex) else str(data.index.name or "t")
    table = open_table(InMemory(data.rename_axis(heading), origin.name), replace(options, dates=heading))
    if index.name is None and index.equals(pd.RangeIndex(len(index))):
        table.warn("it has no times, so its rows are taken to be one of the model's units of time apart.")
    return table


def _name_of(text: str, names: Mapping[str, str]) -> str | None:
    """The name that is written so; else the only one that is, apart from case and spacing."""
    alike = [name for name in names if words_of(name) == words_of(text)]
    return text if text in names else alike[0] if len(alike) == 1 else None


def _elapsed_unit(column: Column) -> str | None:
    units = [unit for pattern, unit in _ELAPSED.items() if re.fullmatch(pattern, column.words)]
    stated = [unit for pattern, unit in _ELAPSED.items() if re.fullmatch(pattern, words_of(column.unit))]
    return None if not units or " since " in column.unit else (stated or units)[0] or column.unit


def _time_columns(table: Table, apart: list[Column]) -> list[Column]:
    counters = [column for column in table.columns if column not in apart and _elapsed_unit(column) is not None]
    return time_columns(table, apart) or counters[:1]


def _counts_in(
    table: Table, units: Mapping[str, str], renamed: Mapping[str, str], states: Sequence[str], amounts: Collection[str]
) -> CountTable:
    """Only the `amounts` are added up over a column that :sum= names."""
    wanted = ", ".join(states)
    stated = table.named(table.options.dates, "+") if table.options.dates else []
    matched: dict[str, Column] = {}
    for column in table.columns:
        if column not in stated and (name := _name_of(column.name, units)) and name not in renamed:
            if name in matched:
                raise GridError(f"its columns {listed([matched[name], column])} are both {name}. Keep one.")
            matched[name] = column
    chosen = {name: found for name, text in renamed.items() if (found := table.find(text))}
    matched = {name: column for name, column in matched.items() if column not in chosen.values()} | chosen

    in_time = _time_columns(table, list(matched.values()))
    if not in_time:
        raise GridError(
            f"none of its columns ({listed(table.columns)}) says when a row was counted. Call one time, year or date, "
            "or name it, as in FILE:dates=COLUMN."
        )
    if (is_sum := is_total(in_time[0])).any():
        table.warn(f"a total of other rows stands in {table.where(is_sum)}, which is left out.")
        return _counts_in(table.at(~is_sum), units, renamed, states, amounts)
    summed = table.named(table.options.sum, ",") if table.options.sum else []
    unmatched = amount_columns(table, [*in_time, *summed, *matched.values()])
    labels = label_columns(table, [*in_time, *summed, *matched.values()])
    species = _species(labels, units, renamed)
    if absent := [
        text for name, text in renamed.items() if name not in chosen and not (species and name in species[1])
    ]:
        raise GridError(f"it has no column '{absent[0]}', but {listed(table.columns)}. Name one of those.")
    if species and table.options.column:
        unmatched = table.named(table.options.column, "+")
    elif not (species or states[1:] or states[0] in matched) and (series := _only_series(table, unmatched)):
        table.guess(f"the model has one state, {states[0]}, and {series.label} is taken to hold its counts.")
        matched[states[0]], unmatched = series, []
    elif table.options.column:
        raise GridError(f"a table of counts takes no :{table.options.column}. Say which state it is, with --column.")

    if species and len(unmatched) == 1:
        labels.remove(species[0])
        columns = {name: _values(table, column, units[name]) for name, column in matched.items()}
        for name, rows in species[1].items():
            columns[name] = np.full(len(table), np.nan)
            columns[name][rows] = _values(table.at(rows), unmatched[0].at(rows), units[name])
        others = ~np.any(list(species[1].values()), axis=0)
        _check_left_out(table, some(species[0].labels[others]), f"in {species[0].name}", renamed, wanted)
        table.note(f"{unmatched[0].name} holds the counts, and {species[0].name} says of what.")
    else:
        _check_left_out(table, listed(unmatched), "among its columns", renamed, wanted)
        columns = {name: _values(table, column, units[name]) for name, column in matched.items()}

    when, numbers, unit = _times(table, in_time)
    if (undated := when.rows < 0).any():
        raise GridError(f"no {in_time[0].name} can be read in {table.where(undated)}. Fill it in, or remove that.")
    if summed:
        columns |= {name: _added_up(table, summed, when, own) for name, own in columns.items() if name in amounts}
    if not summed:
        for rows in species[1].values() if species else [np.ones(len(table), bool)]:
            own = when._replace(rows=when.rows[rows])
            kept = [column.at(rows) for column in labels]
            if (repeats := check_repeats(table.at(rows), own, kept, table.at(rows).columns)).any():
                table.warn(f"a time is repeated in {table.at(rows).where(repeats)}. Each row is a count of its own.")
    for column in place_columns(table, labels):
        if len(set(column.labels) - {""}) > 1:
            table.warn(f"its rows differ in {column.name} ({some(column.labels)}), and are taken as one population.")
    dates = [time for time in when.times if isinstance(time, Date)] or None
    if dates is None and numbers is None:
        raise GridError(f"{listed(in_time)} names months, but no years. Give dates, or the time that has elapsed.")
    return CountTable(in_time[0].name if len(in_time) == 1 else "date", numbers, unit, dates, when.rows, columns, table)


def _only_series(table: Table, unmatched: list[Column]) -> Column | None:
    """The one that is named; else that of a table with a column for each time, or the only one that is left."""
    if table.options.column:
        return table.find(table.options.column)
    candidates = [column for column in unmatched if column.name == SPREAD] or unmatched
    return candidates[0] if len(candidates) == 1 else None


def doubt_about_unit(what: str, unit: str) -> list[str]:
    """A warning, if a unit that could not be converted says that the values are a rate or a logarithm."""
    if re.search(r"\bper\b|/|-1|\bl(og|n)", unit, re.IGNORECASE):
        return [f"{what} is in '{unit}', but is taken as it is written. Convert it, or declare its unit in the model."]
    return []


def _values(table: Table, column: Column, unit: str) -> np.ndarray:
    values, is_converted = in_unit(table, column, unit)
    if not is_converted:
        for doubt in doubt_about_unit(column.name, column.unit):
            table.warn(doubt)
    return values


def _added_up(table: Table, summed: list[Column], when: RowTimes, values: np.ndarray) -> np.ndarray:
    """Each time's sum, in its first row. A time that lacks one of the parts is a gap."""
    is_part = ~np.any([is_total(column) for column in summed], axis=0) & ~np.isnan(values)
    parts = pd.Series(values[is_part]).groupby([when.rows[is_part], *(column.labels[is_part] for column in summed)])
    by_part = parts.mean().unstack(list(range(1, len(summed) + 1)))
    sums = by_part.sum(axis=1, skipna=False).reindex(range(len(when.times))).to_numpy()
    table.warn(f"its rows are added up over {listed(summed)}, apart from any total. A time that lacks one is a gap.")
    return np.where(pd.Series(when.rows).duplicated(), np.nan, sums[when.rows])


def _species(
    labels: list[Column], units: Mapping[str, str], renamed: Mapping[str, str]
) -> tuple[Column, dict[str, np.ndarray]] | None:
    """A column of text that names states, and the rows of each."""
    called = {text.casefold(): name for name, text in renamed.items()}
    for column in labels:
        names = {text: called.get(text.casefold()) or _name_of(text, units) for text in set(column.labels)}
        found = np.array([names[text] for text in column.labels], object)
        if re.search(r"\b(species|taxon|state|population|name|variable|group)", column.words) and any(names.values()):
            return column, {name: found == name for name in dict.fromkeys(found) if name}
    return None


def _check_left_out(table: Table, unmatched: str, where: str, renamed: Mapping[str, str], wanted: str) -> None:
    """What matches no name may be a misspelt state. It is passed over only if the user has said which are which."""
    if unmatched and not renamed:
        raise GridError(
            f"{unmatched}, {where}, matches no state of the model, which has {wanted}. Rename or remove it, or say "
            "which is which, as in --column STATE=COLUMN."
        )
    if unmatched:
        table.warn(f"{unmatched}, {where}, matches no state and is not used.")


def _date_of(year: float) -> Date:
    if not year % 1:
        return Date(int(year), span="year")
    return Date.of(np.datetime64(int(Clock(1, year % 1, "year").edges(Date(int(year)))[1]), "s"))


def _times(table: Table, columns: list[Column]) -> tuple[RowTimes, np.ndarray | None, str]:
    """Plain numbers are taken as they stand, so that decimal years and large steps are never rounded to dates."""
    first, unit = columns[0], _elapsed_unit(columns[0])
    if len(columns) == 1 and unit is not None and looks_numeric(first) and not table.options.years:
        values = amounts_in(table, first).values
        if np.nanmax(abs(values), initial=0) < _DATES_FROM and np.isfinite(values).mean() > 0.5:
            numbers = np.unique(values[~np.isnan(values)])
            rows = np.where(np.isnan(values), -1, np.searchsorted(numbers, values))
            if unit == "year" and numbers[-1] < 100 and np.diff(numbers, prepend=numbers[0]).max() > 50:
                raise GridError(f"{first.name} seems to have years of two digits, from two centuries. Write all four.")
            if unit in ("year", "") and numbers[0] >= _YEARS[0] and numbers[-1] <= _YEARS[1]:
                return RowTimes(list(map(_date_of, numbers.tolist())), rows), numbers, unit
            return RowTimes(numbered(len(numbers)), rows), numbers, unit
    when = times_of_rows(table, columns)
    return when, when.numbers, "" if when.numbers is None else unit or _unit_within(table, first)


def _unit_within(table: Table, column: Column) -> str:
    """That of a longer heading, such as "Months since release"."""
    words = f"{column.words} {words_of(column.unit)}".split()
    named = {unit for pattern, unit in _ELAPSED.items() for word in words if unit and re.fullmatch(pattern, word)}
    if len(named) != 1 and _elapsed_unit(column) is None:
        table.warn(
            f"{column.name} names no one unit of time, so it is taken to be in the model's. For another, call it year, "
            "month, week, day or hour."
        )
    return named.pop() if len(named) == 1 else ""
