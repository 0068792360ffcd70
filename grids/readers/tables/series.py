"""One column of a table that has a row for each step or date, and one place or none."""

import re
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from planktide.grids.errors import GridError
from planktide.grids.origins import Origin
from planktide.grids.readers.tables.files import open_table
from planktide.grids.readers.tables.kinds import (
    amount_columns,
    check_one_substance,
    column_of_units,
    label_columns,
    multipliers,
    totals_among,
    units_by_row,
)
from planktide.grids.readers.tables.numbers import measurements
from planktide.grids.readers.tables.positions import axis_named, has_positions
from planktide.grids.readers.tables.quality import is_of_codes
from planktide.grids.readers.tables.table import Column, Table, TableOptions, listed, some
from planktide.grids.readers.tables.times import (
    SPREAD,
    RowTimes,
    is_step,
    time_columns,
    times_of_rows,
    with_a_row_for_each_time,
)
from planktide.grids.time import dates
from planktide.grids.time.dates import Index, Time
from planktide.grids.units import UnclearUnit, Unit, conversion, converter_to, units_mentioned

_PLACE = r"(.* )?(station|site|location|bay|segment|river|basin|name|gauge|gage)( .*)?"
STATION = r"(.* )?(station|stn|site|location|buoy|gauge|gage)( (name|id|identifier|code|no|number))?|name"


class Series(NamedTuple):
    column: str
    times: list[Time]  # ascending
    values: np.ndarray  # NaN in a gap
    lines: list[int]  # in the file
    elapsed: np.ndarray | None  # the times as they are written, if they are plain numbers
    notes: list[str]
    warnings: list[str]
    unit: str = ""  # as it is written
    is_converted: bool = False  # to the unit that was asked for


def read_series(origin: Origin, picks: str | None, name: str, unit: str = "", day_order: str | None = None) -> Series:
    """The column that `picks` names; else that called `name`, or the only one of values. It is converted to `unit`."""
    try:
        table = with_a_row_for_each_time(open_table(origin, TableOptions.of(picks, day_order)))
        return series_in(table, _columns(table, name), unit)
    except GridError as error:
        raise GridError(f"Cannot read {origin}: {error}") from error


def value_columns(table: Table) -> list[Column]:
    spread = [column for column in table.columns if column.name == SPREAD]
    amounts = spread or amount_columns(table, [*time_columns(table), *_steps(table, [])])
    return [column for column in amounts if not (column.is_declared or is_of_codes(column))]


def _columns(table: Table, name: str) -> list[Column]:
    if table.options.column:
        return table.named(table.options.column, "+")
    exact = [column for column in table.columns if column.name == name]
    if called := exact or [column for column in table.columns if column.name.lower() == name.lower()]:
        return [table.find(called[0].name) or called[0]]
    candidates = value_columns(table)
    if len(candidates) == 1:
        return candidates
    raise GridError(f"it has no column '{name}', but {listed(candidates or table.columns)}. Name one as FILE:COLUMN.")


def _steps(table: Table, apart: list[Column]) -> list[Column]:
    """A column called k or period is of steps only if it counts them, beside some other of numbers."""

    def is_counter(column: Column) -> bool:
        is_named = column.words in ("k", "period")
        return is_named and _counts_the_rows(column) and len(amount_columns(table, time_columns(table))) >= 2

    return [column for column in table.columns if column not in apart and (is_step(column) or is_counter(column))][:1]


def _counts_the_rows(column: Column) -> bool:
    """From 0 or 1, in any order."""
    counts = [list(map(str, range(first, first + len(column.cells)))) for first in (0, 1)]
    return sorted(column.cells, key=lambda cell: cell.zfill(9)) in counts


def differing_positions(table: Table) -> list[Column]:
    coordinates = [column for column in table.columns if axis_named(column.name)] if has_positions(table) else []
    return [column for column in coordinates if len(set(column.distinct[1]) - {""}) > 1]


def series_in(table: Table, columns: list[Column], unit: str | None = None) -> Series:
    """The sum of some `columns` at each time, in `unit` if one is asked for. Rows of one time are averaged."""
    for choice in ("names", "position", "crs"):
        if getattr(table.options, choice):
            raise GridError(f":{choice}= is for a table of sources. Drop it.")
    in_time = (not table.options.dates and _steps(table, columns)) or time_columns(table, columns)
    summed = table.named(table.options.sum, ",") if table.options.sum else []
    if summed and _kind_of_unit(table, columns[0]) == "concentration":
        raise GridError(
            f"{columns[0].label} is a concentration, which cannot be added. Drop :sum=, and pick one place."
        )
    labels = label_columns(table, [*columns, *in_time, *time_columns(table, columns), *summed])
    check_one_substance(labels)
    converted = [
        in_unit(table, column, (table.options.unit or columns[0].unit) if unit is None else unit) for column in columns
    ]
    if len(columns) > 1 and len({column.unit for column in columns}) > 1 and not all(done for _, done in converted):
        raise GridError(f"{listed(columns)} differ in their units, and cannot be added. Name one.")
    values = np.sum([own for own, _ in converted], axis=0)
    name = " + ".join(column.name if len(column.headings) == 1 else column.heading for column in columns)

    when = times_of_rows(table, in_time) if in_time else RowTimes(dates.numbered(len(table)), np.arange(len(table)))
    if (
        not in_time
        and (skips := np.diff(table.lines, append=table.lines[-1] + 1) > 1).any()
        and len(table.columns) == 1
    ):
        table.warn(f"the empty line after {table.where(skips)} is not counted as a step.")
    if not in_time:
        for column in table.columns:
            if column not in columns and _counts_the_rows(column) and (np.diff(column.cells.astype(int)) < 0).any():
                table.warn(f"its rows are steps in the file's order. To order them by {column.name}, call that step.")
    if (undated := when.rows < 0).any():
        table.warn(f"no {in_time[0].name} can be read in {table.where(undated)}, which is left out.")
    rows = pd.DataFrame({"time": when.rows, "value": values, "line": table.lines})[~undated]
    for column in summed:
        rows = rows[~totals_among(table, column, rows.index.to_numpy(), values[rows.index], when.rows[rows.index])]
    places = place_columns(table, labels)
    if summed:
        sectors = [column.labels[rows.index] for column in summed]
        by_sector = rows.groupby([rows["time"], *sectors])["value"].mean().unstack(list(range(1, len(summed) + 1)))
        by_time = by_sector.sum(axis=1, skipna=False)
        table.note(f"its rows are added up over {listed(summed)}. A time that lacks one of those is a gap.")
    else:
        repeats = check_repeats(table, when, labels, columns)
        if repeats.any() and isinstance(when.times[0], Index) and is_step(in_time[0]):
            raise GridError(
                f"{table.where(repeats)} repeats the {in_time[0].name} of an earlier one. Keep one row for each."
            )
        if repeats.any():
            table.warn(
                f"the time of an earlier row is repeated in {table.where(repeats)}. Rows of one time are averaged."
            )
        by_time = rows.groupby("time")["value"].mean()
    if len(several := [column for column in places if len(set(column.distinct[1]) - {""}) > 1]) and not summed:
        if differing_positions(table) and not table.options.filters and len(several) == len(differing_positions(table)):
            raise GridError(f"its rows differ in {listed(several)}, so they are not one series. Keep one place.")
        table.warn(f"its rows differ in {several[0].name} ({some(several[0].labels)}), and are taken as one series.")
    if not np.isfinite(by_time).any():
        raise GridError(f"{name} has no value in any row. Name another column as FILE:COLUMN.")
    lines = rows.groupby("time")["line"].first().tolist()
    is_converted = all(done for _, done in converted)
    written = table.options.unit or columns[0].unit or (unit or "") * is_converted
    found = dates.with_spans(when.times), by_time.to_numpy(), lines, when.numbers
    return Series(name, *found, table.notes, table.warnings, written, is_converted)


def place_columns(table: Table, labels: list[Column]) -> list[Column]:
    return [column for column in labels if re.fullmatch(_PLACE, column.words)] + differing_positions(table)


def check_repeats(table: Table, when: RowTimes, labels: list[Column], own: list[Column]) -> np.ndarray:
    """The rows that repeat a time. They are replicates, unless some column says that they are of different things."""
    repeats = pd.Series(when.rows).duplicated().to_numpy() & (when.rows >= 0)
    if not repeats.any():
        return repeats
    places = place_columns(table, labels)
    depths = [column for column in table.columns if column not in own and re.search(r"\bdepth\b", column.words)]
    for column in [*places, *labels, *depths]:
        is_of_kinds = column in places + depths or len(set(column.labels)) <= len(table) / 2
        if is_of_kinds and (pd.Series(column.labels).groupby(when.rows).nunique().drop(-1, errors="ignore") > 1).any():
            can_be_added = _kind_of_unit(table, own[0]) != "concentration"
            otherwise = f", or add them up with 'FILE:sum={column.name}'" if can_be_added else ""
            raise GridError(
                f"it has several rows for one time, which differ in {column.name}: {some(column.labels)}. Pick one, "
                f"as in 'FILE:{column.name}={column.labels[0]}'{otherwise}."
            )
    return repeats


def _kind_of_unit(table: Table, column: Column) -> str:
    with suppress(GridError):
        return next((unit.kind for unit in units_by_row(table, column)[0] if unit), "other")
    return "other"


def in_unit(table: Table, column: Column, wanted: str) -> tuple[np.ndarray, bool]:
    """A column's values, and whether they are now in the `wanted` unit. If not, they are as they were written."""
    values = measurements(table, column) * multipliers(table, column)
    of_units = None if table.options.unit or column.unit else column_of_units(table, column)
    written = table.options.unit or column.unit
    if of_units and len(set(of_units.labels[~np.isnan(values)])) == 1:
        written = of_units.labels[~np.isnan(values)][0]
    try:
        units, rows = units_by_row(table, column)
    except UnclearUnit:
        units, rows = [Unit()], np.zeros(len(table), int)
        if of_units and not written:
            raise GridError(
                f"{column.name} is in several units: {some(of_units.labels)}. Pick one, as in "
                f"'FILE:{of_units.name}={of_units.labels[0]}'."
            ) from None
    if (lacking := (rows < 0) & ~np.isnan(values)).any():
        table.warn(f"{column.name} has no unit in {table.where(lacking)}. That is a gap.")
    values[rows < 0] = np.nan
    used = sorted(set(rows[~np.isnan(values)].tolist()))
    stated = written or some(str(units[row]) for row in used if units[row])

    factors = [unit for unit in units_mentioned(f"{column.heading} {column.unit_below}") if unit.factor != 1]
    if len(used) == 1 and written and not factors and (convert := conversion(written, wanted)):
        table.warn(f"{column.name} is converted from {written} to {wanted}.")
        return convert(values), True
    if written == "%" and wanted in ("", "1"):
        outcome = "converted from percent to a share" if wanted else "in percent, and is taken as it is written"
        table.warn(f"{column.name} is {outcome}.")
        return (values / 100, True) if wanted else (values, False)
    functions = {row: function for row in used if (function := converter_to(units[row], wanted))}
    if len(functions) == len(used):
        found = values.copy()
        for row, function in functions.items():
            found[rows == row] = function(values[rows == row])
        if np.allclose(found, values, rtol=1e-12, atol=0, equal_nan=True):
            return values, True
        any_ton = " A ton is taken as metric." if any(units[row].has_any_ton for row in used) else ""
        table.warn(f"{column.name} is converted from {stated} to {wanted}.{any_ton}")
        return found, True
    if len({str(units[row]) for row in used}) > 1:
        raise GridError(f"{column.name} is in several units: {stated}. Give it in one, or pick the rows of one.")
    if wanted not in ("", "1") and factors and not table.options.unit:
        raise GridError(
            f"the factor in '{column.heading}' cannot be applied, since its unit cannot be converted to {wanted}. "
            "State the whole unit, as in FILE:unit=UNIT."
        )
    if written == wanted != "":
        return values, True
    if factors or (written not in ("", "1", wanted) and wanted not in ("", "1")):
        cause = f"it cannot be converted to {wanted}" if wanted not in ("", "1") else "no unit is declared for it"
        table.warn(f"{column.heading} is taken as it is written, since {cause}.")
    return values, False
