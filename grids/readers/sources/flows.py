"""A load from a concentration and a flow."""

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from planktide.grids.errors import GridError
from planktide.grids.readers.sources.loads import NOT_THE_LOAD, is_load
from planktide.grids.readers.tables.kinds import amount_columns, label_columns
from planktide.grids.readers.tables.numbers import measurements
from planktide.grids.readers.tables.portals import as_cells
from planktide.grids.readers.tables.series import place_columns
from planktide.grids.readers.tables.table import Codes, Column, Table, listed
from planktide.grids.readers.tables.times import time_columns, times_of_rows
from planktide.grids.time.dates import Date
from planktide.grids.units import UnclearUnit, Unit, converter, is_in_moles, parse_unit, unit_of_heading

_LONGEST_GAP = 100  # days between two samples, over which their concentration is interpolated


def daily_loads(concentration: Unit, flow: Unit) -> tuple[float, str]:
    """The load that one of each brings, and its unit."""
    mass, factor = "mol" if is_in_moles(concentration) else "kg", 1.0
    for unit, wanted in ((concentration, f"{mass}/l"), (flow, "l/day")):
        if not (convert := converter(unit, parse_unit(wanted))):
            raise GridError(f"{concentration} times {flow} is no load. Give a flow as a rate, such as m3/s.")
        factor *= float(convert(np.ones(1))[0])
    return factor, f"{mass} {concentration.substance}/day".replace(" /", "/")


def with_loads_from_flow(table: Table) -> Table:
    """If it has a flow, and a concentration is named or it has no loads, their product takes that column's place."""
    in_time = time_columns(table)
    amounts = amount_columns(table, in_time)
    chosen = table.named(table.options.column, "+") if table.options.column else []
    units = {column: _unit(column) for column in amounts}
    flows = [column for column in amounts if units[column].kind == "flow"]
    flows = [column for column in flows if not re.search(NOT_THE_LOAD, column.words)]
    if table.options.unit:
        units |= dict.fromkeys(chosen, parse_unit(table.options.unit))
    concentrations = [column for column in chosen or amounts if units.get(column, Unit()).kind == "concentration"]
    has_loads = len(concentrations) < len(chosen) if chosen else any(is_load(table, column) for column in amounts)
    if has_loads or not (flows and concentrations):
        return table
    if len(flows) > 1:
        raise GridError(f"{listed(flows)} could each be the flow that carries its concentration. Keep one of them.")
    if len(concentrations) > 1 and not chosen:
        raise GridError(f"it has the concentrations {listed(concentrations)}. Name one as FILE:COLUMN.")

    flow, loads = measurements(table, flows[0]), {}
    for column in concentrations:
        factor, unit = daily_loads(units[column], units[flows[0]])
        values = np.where(flow == 0, 0, _between_samples(table, column, in_time) * flow * factor)
        judged = Codes(np.zeros(len(table), int), np.full(len(table), "", object))
        loads[column] = Column(column.letter, (f"{column.name} ({unit})",), as_cells(values), codes=judged)
        table.guess(f"its loads are {column.heading} times {flows[0].heading}.")
    options = replace(table.options, column="+".join(column.heading for column in loads.values()), unit=None)
    return replace(table, columns=[loads.get(column, column) for column in table.columns], options=options)


def _unit(column: Column) -> Unit:
    with suppress(UnclearUnit):
        return unit_of_heading(column.headings, column.unit_below)
    return Unit()


def _between_samples(table: Table, column: Column, in_time: list[Column]) -> np.ndarray:
    """A river is gauged every day, and sampled far less often. Floods would be lost with the days in between."""
    values = measurements(table, column)
    if not (in_time and np.isnan(values).any()):
        return values
    when = times_of_rows(table, in_time)
    if not all(isinstance(time, Date) for time in when.times):
        return values
    days = np.array([time.as_numpy() for time in when.times if isinstance(time, Date)]).astype("M8[D]").astype(float)
    days, lacking = np.append(days, np.nan)[when.rows], np.isnan(values)
    places = [own.labels for own in place_columns(table, label_columns(table, in_time))] or [np.zeros(len(table))]
    for rows in pd.Series(days).groupby(places).indices.values():
        known = rows[~lacking[rows] & ~np.isnan(days[rows])]
        if len(known := known[np.argsort(days[known])]):
            edges = np.concatenate([days[known[:1]], days[known], days[known[-1:]]])
            after = np.searchsorted(days[known], days[rows])
            gaps = np.maximum(edges[after + 1], days[rows]) - np.minimum(edges[after], days[rows])
            between = rows[lacking[rows] & (gaps <= _LONGEST_GAP)]
            values[between] = np.interp(days[between], days[known], values[known])
    if count := int((lacking & ~np.isnan(values)).sum()):
        table.warn(f"{column.label} is interpolated between its samples in {count:,} rows.")
    return values
