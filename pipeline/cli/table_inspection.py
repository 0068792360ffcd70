"""What `planktide inspect` prints of a table: its columns, its first rows in our units, and what was decided."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

from planktide.cli.estuary_inspection import estuary_lines
from planktide.grids.errors import GridError
from planktide.grids.readers.monitoring.chlorophyll import has_chlorophyll, is_chlorophyll
from planktide.grids.readers.sources.files import loads_table
from planktide.grids.readers.sources.loads import LOAD, is_load, outline
from planktide.grids.readers.sources.over_time import Points
from planktide.grids.readers.sources.own_values import bears_on_a_plan
from planktide.grids.readers.sources.rows import SourceColumns, sources_in
from planktide.grids.readers.tables.files import TEXT_FILES, WORKBOOKS, open_table, whole_table
from planktide.grids.readers.tables.kinds import amount_columns, label_columns, units_by_row
from planktide.grids.readers.tables.portals import tidy
from planktide.grids.readers.tables.positions import has_positions
from planktide.grids.readers.tables.series import Series, differing_positions, series_in, value_columns
from planktide.grids.readers.tables.table import Column, Table, TableOptions, shortened
from planktide.grids.readers.tables.times import time_columns, with_a_row_for_each_time
from planktide.grids.readers.telling import is_series
from planktide.grids.readers.variables import CHLOROPHYLL_WORD
from planktide.grids.readers.vectors.layers import VECTOR_FILES
from planktide.grids.text import agreeing
from planktide.grids.time import dates
from planktide.grids.time.dates import Date, Time
from planktide.grids.units import parse_unit
from planktide.inputs.runs import Provenance
from planktide.inputs.sources import columns_wanted
from planktide.loading.reference.period import PeriodRule, reference_period
from planktide.loading.waters.bays import monthly_means
from planktide.loading.waters.samples import Monitoring, by_zone, chosen, table_options
from planktide.models.builtin import NUTRIENTS_MODEL
from planktide.models.declaration.sources import SourceEquations
from planktide.models.registry import find_model
from planktide.scenario.options import Scenario
from planktide.scenario.values import split_layer

_FIRST_ROWS = 6
_MOST_SHOWN = 6  # columns of values, if none is chosen
_SMALL = 2**24  # bytes. A larger file with positions is first tried as a grid


class Inspected(NamedTuple):
    facts: dict[str, str]
    lines: list[str]
    notes: Sequence[str]
    warnings: Sequence[str]


def may_be_a_table(scenario: Scenario) -> bool:
    suffixes = Path(split_layer(str(scenario.input[0]))[0].lower()).suffixes
    return len(scenario.input) == 1 and bool(set(suffixes[-2:]) & {*TEXT_FILES, *WORKBOOKS, *VECTOR_FILES, ".zip"})


def is_surely_a_table(scenario: Scenario) -> bool:
    """As opposed to a grid with a row for each cell, which has no names or loads."""
    file, picks = split_layer(str(scenario.input[0]))
    path = Path(file)
    if len(scenario.input) == 1 and is_series(path, picks):
        return True
    if not (may_be_a_table(scenario) and path.is_file()) or path.suffix.lower() == ".zip":
        return bool(picks) and path.is_file() and may_be_a_table(scenario)
    if picks:
        return True
    with suppress(GridError):
        if path.stat().st_size <= _SMALL:
            table = open_table(path, TableOptions())
            amounts = amount_columns(table, [])
            has_names = any(re.search("name", column.words) for column in label_columns(table, []))
            is_of_sources = has_names or any(is_load(table, column) for column in amounts)
            return is_of_sources and not any(CHLOROPHYLL_WORD.search(column.name) for column in amounts)
    return False


def inspect_table(scenario: Scenario) -> Inspected:
    file = Path(split_layer(str(scenario.input[0]))[0])
    try:
        whole = whole_table(file, table_options(scenario))
        table = tidy(whole.filtered())
        facts = {"Table": f"{len(table):,} rows x {len(whole.columns):,} columns"}
        lines = (
            [] if whole.options.column else ["Columns:", *(f"  {own.letter:3} {outline(own)}" for own in whole.columns)]
        )
        if _is_of_samples(table):
            lines += _of_samples(table, scenario, file)
        elif of_an_estuary := estuary_lines(table):
            lines += of_an_estuary
        else:
            try:
                table = loads_table(whole)
            except GridError as error:
                lines.append(f"As loads, it needs a choice: {error}")
            lines += _of_values(table, facts)
    except GridError as error:
        raise GridError(f"Cannot read {file}: {error}") from error
    prefix = f"{table.name}: "
    notes, warnings = ([text.removeprefix(prefix) for text in texts] for texts in (table.notes, table.warnings))
    return Inspected(facts, lines, notes, warnings)


def _is_of_samples(table: Table) -> bool:
    if not (time_columns(table) and has_chlorophyll(table)):
        return False
    named = table.named(table.options.column, "+") if table.options.column else []
    return (
        not named or is_chlorophyll(named[0].heading) or not any(is_chlorophyll(own.heading) for own in table.columns)
    )


def _of_samples(table: Table, scenario: Scenario, file: Path) -> list[str]:
    """Each zone's level, as a plan with no loads over time would take it; and the first months of an only one."""
    rows, provenance = [["zone", "stations", "samples", "months", "years", "level"]], Provenance()
    for zone, samples in by_zone(table, scenario, provenance).items():
        read = Monitoring.of(file, {zone: chosen(file, samples, scenario, provenance)})
        period = reference_period(read.times, PeriodRule(is_named=bool(scenario.time)))
        stations = list(dict.fromkeys(read.samples[0].stations))
        counts = (f"{len(own):,}" for own in (stations, read.samples[0].values, read.times))
        level = monthly_means(read.levels, period)[1].mean()
        name = zone or stations[0] * (len(stations) == 1) or "all"
        rows.append([name, *counts, dates.describe_years(period.years) if period.years else "", f"{level:.4g}"])
    table.warnings.extend(provenance.description["warnings"])
    months = Series("", read.times, read.levels[:, 0], [], None, [], [])
    return ["Chlorophyll, in mg m-3:", *_aligned(rows), *(["By month:", *_of_series(months)] if len(rows) == 2 else [])]


def _of_values(opened: Table, facts: dict[str, str]) -> list[str]:
    table = with_a_row_for_each_time(opened)
    chosen = table.named(table.options.column, "+") if table.options.column else []
    candidates = [chosen] if chosen else [[column] for column in value_columns(table)]
    lines: list[str] = []
    has_loads = any(_are_loads(table, columns) for columns in candidates)
    if has_positions(table) and (has_loads or len(table) == 1 or differing_positions(table)):
        lines += _of_sources(sources_in(table, _columns_of_a_plan()), facts)
    elif has_loads and not chosen and any(map(bears_on_a_plan, table.columns)):
        lines += _of_sources(sources_in(table, _columns_of_a_plan()._replace(positions=False)), facts)
    elif len(candidates) == 1 and not _lacks_its_unit(table, candidates[0]):
        lines += _of_columns(table, candidates[0])
    elif len(candidates) > _MOST_SHOWN:
        lines.append(f"It has {len(candidates)} columns of values. Name one as FILE:COLUMN, to see how it is read.")
    elif not candidates:
        raise GridError("it has no column of values. Add one.")
    else:
        for columns in candidates:
            try:
                lines += _of_columns(replace(table, options=replace(table.options, column=columns[0].heading)), columns)
            except GridError as error:
                lines.append(f"{columns[0].heading} needs a choice: {error}")
    return lines


def _lacks_its_unit(table: Table, columns: list[Column]) -> bool:
    """As the loads of an estimator do, which are worth showing all the same."""
    return columns[0].is_declared and not any(units_by_row(table, columns[0])[0])


def _columns_of_a_plan() -> SourceColumns:
    """Any loads, and what a plan for targets reads beside them."""
    model = find_model(NUTRIENTS_MODEL)
    wanted = columns_wanted(model, cast(SourceEquations, model.source), 0)
    return SourceColumns([LOAD], wanted.further, None, units=wanted.units)


def _are_loads(table: Table, columns: list[Column]) -> bool:
    if table.options.unit:
        return parse_unit(table.options.unit).kind in ("load", "total")
    return all(column.is_declared or is_load(table, column) for column in columns)


def _of_columns(table: Table, columns: list[Column]) -> list[str]:
    """Of a table with no positions."""
    name = " + ".join(column.heading if len(column.headings) == 1 else column.label for column in columns)
    if _are_loads(table, columns):
        points = sources_in(table, SourceColumns([LOAD], {}, None, positions=False))
        facts = dict[str, str]()
        return [f"{name}, as loads:", *_of_sources(points, facts), f"  Sources: {facts['Sources']}"]
    return [f"{name}, as a series:", *_of_series(series_in(table, columns))]


def _of_sources(points: Points, facts: dict[str, str]) -> list[str]:
    loads = np.atleast_2d(points.loads[LOAD])
    total = f"{len(points.names):,}, with {points.total_loads.sum():,.6g} t/yr in all"
    facts["Sources"] = total + (" on average" if len(loads) > 1 else "")
    has_place = not np.isnan(points.lon).all()
    when = [_label(time) for time in points.times] or [
        f"step {step}" if len(loads) > 1 else "" for step in range(len(loads))
    ]
    gaps = points.filled.get(LOAD, np.zeros(loads.shape, bool))
    is_monthly = all(isinstance(time, Date) and time.span == "month" for time in points.times) and bool(points.times)
    of_place = ["lon", "lat"] if has_place else []
    rows = [["name", *of_place, "date" if when[0] else "", "t/yr", "t/month" if is_monthly else ""]]
    for time, source in np.argwhere(~gaps[:, :_FIRST_ROWS])[:_FIRST_ROWS]:
        place = [f"{points.lon[source]:.6g}", f"{points.lat[source]:.6g}"] if has_place else []
        load = loads[time, source]
        monthly = f"{load / 12:,.7g}" if is_monthly else ""
        rows.append([shortened(points.names[source], 40), *place, when[time], f"{load:,.7g}", monthly])
    return _aligned(rows)


def _of_series(series: Series) -> list[str]:
    when = list(map(_label, series.times)) if series.elapsed is None else [f"{time:g}" for time in series.elapsed]
    known = np.flatnonzero(~np.isnan(series.values))
    rows = [[when[position], f"{series.values[position]:.7g}"] for position in known[:_FIRST_ROWS]]
    values = series.values[known]
    whole = agreeing(
        len(when) - len(known),
        f"  {len(known):,} values from {values.min():.4g} to {values.max():.4g}, and {len(when) - len(known):,} "
        "[gap|gaps]",
    )
    return [*_aligned(rows), f"{whole}; the last is at {when[known[-1]]}"]


def _label(time: Time) -> str:
    text = dates.label(time)
    return text[: {"year": 4, "month": 7}.get(time.span)] if isinstance(time, Date) else text.replace("index", "step")


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  " + "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True) if width).rstrip()
        for row in rows
    ]
