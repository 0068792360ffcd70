"""An estuary's segments, and the freshwater that enters each."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from planktide.grids.errors import GridError
from planktide.grids.readers.estuary.columns import (
    amounts,
    check_unused,
    known_columns,
    names_of,
    size_of_its_unit,
    without_totals,
)
from planktide.grids.readers.sources.over_time import plain_name
from planktide.grids.readers.sources.periods import periods_of, with_water_years
from planktide.grids.readers.tables.numbers import measurements
from planktide.grids.readers.tables.table import Column, Table, is_missing, some
from planktide.grids.readers.tables.times import time_columns, times_of_rows
from planktide.grids.time import dates
from planktide.grids.time.dates import Date

FLOW_UNIT = "m3/s"

_NAME = r"(bay )?(segment|zone|box)( name)?|name"
_FLOW = r"((mean|freshwater|river) )*((in)?flow|freshwater|discharge)( (?!to\b).*)?"
_COLUMNS = {
    "segment": _NAME,
    "flows_to": r"(flows|drains) (in)?to|downstream",
    "area": r"(surface )?area( \w+)?",
    "depth": r"(mean )?depth( \w+)?",
    "volume": r"volume( .*)?",
    "exchange": r"(tidal |water )?exchange( .*)?",
    "flow": _FLOW,
    "salinity": r"(mean )?salinity( \w+)?",
}
_SEA = r"(the )?(open )?(sea|ocean)"


class SegmentTable(NamedTuple):
    """Each array has a value for every segment, and NaN where the table gives none."""

    names: tuple[str, ...]
    below: np.ndarray  # the position of the one that it flows to, or -1 for the sea
    areas: np.ndarray  # km2
    volumes: np.ndarray  # m3
    exchange: np.ndarray  # m3/s
    freshwater: np.ndarray  # m3/s, as a mean
    salinity: np.ndarray  # as a mean


def segments_in(table: Table) -> SegmentTable:
    table = without_totals(table)
    columns = known_columns(table, _COLUMNS, ("segment", "flows_to"))
    check_unused(table, columns, _COLUMNS, r"exchange|mixing|dispersion|flush|residence|flow")
    names = names_of(table, columns["segment"])
    units = {"area": "km2", "depth": "m", "volume": "m3", "exchange": FLOW_UNIT, "flow": FLOW_UNIT, "salinity": ""}
    area, depth, volume, exchange, flow, salinity = (amounts(table, columns.get(key), units[key]) for key in units)
    volume = np.where(np.isnan(volume), 1e6 * area * depth, volume)
    if (lacking := ~(volume > 0) | (area == 0) | (depth == 0)).any():
        raise GridError(f"{some(np.array(names)[lacking])} has no size. Give each an area and a depth, or a volume.")
    if (too_shallow := volume / (1e6 * np.where(np.isnan(area), 1e-3, area)) < 0.05).any():
        raise GridError(f"{some(np.array(names)[too_shallow])} has next to no water. State each unit, as in (km3).")
    return SegmentTable(names, _below(table, names, columns["flows_to"]), area, volume, exchange, flow, salinity)


def positions_among(names: Sequence[str], labels: Sequence[str] | np.ndarray) -> np.ndarray:
    """Of each label among the `names`, whatever its case and spacing; or -1."""
    positions = {plain_name(name): position for position, name in enumerate(names)}
    return np.array([positions.get(plain_name(label), -1) for label in labels], int)


def _below(table: Table, names: Sequence[str], column: Column) -> np.ndarray:
    below = positions_among(names, column.labels)
    is_sea = column.rows_where(lambda label: is_missing(label) or re.fullmatch(_SEA, label, re.IGNORECASE))
    if (is_blank := column.rows_where(is_missing)).any() and is_sea.sum() > 1:
        raise GridError(f"{table.where(is_blank)} does not say where it flows to. Write a segment, or sea.")
    if (unknown := (below < 0) & ~is_sea).any():
        raise GridError(f"{table.quote(column, unknown)}, which is no segment. Write sea, or one of {some(names)}.")
    for first in range(len(names)):
        way = [first]
        while (following := int(below[way[-1]])) >= 0:
            if following in way:
                loop = " to ".join(names[own] for own in [*way[way.index(following) :], following])
                raise GridError(f"its segments flow in a loop: {loop}. Let one flow seaward.")
            way.append(following)
    return below


def flows_in(table: Table, names: Sequence[str]) -> pd.DataFrame:
    """In m3/s, with a column for each of the `names`, and a row for each month that has any.

    Months are numbered as 12 times the year, plus the month from 0. Rows of one segment that a column tells apart,
    such as its rivers, are added up.
    """
    table = without_totals(table)
    patterns = {"segment": _NAME, **({} if table.options.column else {"flow": _FLOW})}
    columns = known_columns(table, patterns, tuple(patterns))
    flow = table.named(table.options.column, "+")[0] if table.options.column else columns["flow"]
    segments = positions_among(names, columns["segment"].labels)
    if (segments < 0).any():
        raise GridError(f"{table.quote(columns['segment'], segments < 0)}, which is none of {some(names)}.")
    if not (in_time := time_columns(table, [flow])):
        raise GridError("it has no dates. Add a column of them, or give each mean flow in the table of segments.")
    when = times_of_rows(table, in_time)
    times = [time for time in dates.with_spans(with_water_years(table, when.times)) if isinstance(time, Date)]
    if not times or (when.rows < 0).any():
        raise GridError(f"{in_time[0].label} must give each row's date. Write dates as 2019-05.")
    stated = Column(flow.letter, flow.headings, flow.cells, table.options.unit or flow.unit_below)
    if (size := size_of_its_unit(stated, FLOW_UNIT)) is None:
        raise GridError(f"{flow.label} states no unit. State it, as in FILE:unit=m3/s.")

    parts = [
        own.labels for own in table.columns if re.search(r"\b(river|source|gauge|gage|name|tributary)\b", own.words)
    ]
    parts = [own for own in parts if own is not columns["segment"].labels] or [np.zeros(len(table))]
    rows = pd.DataFrame({"segment": segments, "time": when.rows, "part": parts[0]})
    if (repeats := rows.duplicated().to_numpy()).any():
        raise GridError(f"{table.where(repeats)} repeats a segment and a date. Add up its flows, or name each river.")
    rows = rows.assign(flow=measurements(table, flow) * size)
    rivers = rows.groupby(["segment", "part"]).ngroup().to_numpy()
    rows = periods_of(times, when.rows, rivers, rows["flow"].notna().to_numpy()).by_month(rows)
    by_part = rows.pivot_table("flow", "month", ["segment", "part"])
    by_part = by_part.reindex(range(by_part.index.min(), by_part.index.max() + 1))
    if gaps := int(by_part.isna().to_numpy().sum()):
        table.warn(f"{gaps:,} monthly flows are lacking. Each takes the mean of its calendar month.")
    by_part = by_part.fillna(by_part.groupby(by_part.index % 12).transform("mean")).fillna(by_part.mean())
    if lacking := [name for position, name in enumerate(names) if position not in by_part.columns.levels[0]]:  # type: ignore[attr-defined]
        table.warn(f"it has no flow for {some(lacking)}, which is taken to get no freshwater of its own.")
    return by_part.T.groupby(level=0).sum().T.reindex(columns=range(len(names)), fill_value=0.0)
