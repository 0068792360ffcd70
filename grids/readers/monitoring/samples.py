"""A table's samples of chlorophyll that count, each with its station and any zone."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from planktide.grids.errors import GridError
from planktide.grids.readers.monitoring.chlorophyll import chlorophyll_in, parameter_column
from planktide.grids.readers.tables.kinds import label_columns
from planktide.grids.readers.tables.numbers import amounts_in, measurements, with_its_codes
from planktide.grids.readers.tables.positions import axis_named, has_positions, read_positions
from planktide.grids.readers.tables.quality import is_of_codes
from planktide.grids.readers.tables.series import STATION, in_unit, value_columns
from planktide.grids.readers.tables.table import Column, Table, is_missing, listed, some
from planktide.grids.readers.tables.times import time_columns, times_of_rows, with_a_row_for_each_time
from planktide.grids.time import dates
from planktide.grids.time.dates import Date, Time
from planktide.grids.units import metres_in

UNIT = "mg m-3"

_ZONE = r"(.* )?(segment|zone|bay|basin|sub ?basin|region|estuary|lagoon|water ?body)( (name|id|code))?"
_SALINITY = r"(.* )?(salinity|sal|psal)\b"
_DEPTH = r"\b(depth|djup|tiefe|profondeur|profundidad)\b"
_OTHER_DEPTH = r"\b(total|bottom|bot|secchi|water|station|site|max\w*|disk|disc|photic|mixed|units?)\b"
_LAYER = r"\b(layer|level|depth|stratum)\b"
_NOT_THE_SURFACE = r"(?i)b|bp|ap|m|bot\w*|near.?bottom|mid\w*|deep|(pycno|thermo)cline.*|sub.?bottom"
_DUPLICATE = r"(?i)[ _-]*\(?(dup\w*|rep(licate)? ?\d*|fd)\)?$"  # after a station's name
_SAME_LAYER = 2.0  # metres
_NO_KIND = (  # of a column in which the samples of one day may well differ
    r"\b(comments?|notes?|remarks?|time|rep\w*|dup\w*|id|no|number|lab\w*|by|tide|tidal|weather|type|status|cruise|"
    r"bottle|cast|sampler?|collector|agency|organi[sz]ation|method)\b"
)


class Samples(NamedTuple):
    """Each array has a value for every sample. They are in the order of their times."""

    times: np.ndarray  # of `Time`
    values: np.ndarray  # in mg m-3; NaN where one is lacking or was rejected
    stations: np.ndarray  # their names, which are empty in a table that has none
    zones: np.ndarray  # likewise
    lon: np.ndarray  # NaN unless the positions were asked for
    lat: np.ndarray

    def at(self, rows: np.ndarray | Sequence[int]) -> "Samples":
        return Samples(*(values[rows] for values in self))

    @classmethod
    def of_one_site(cls, times: Sequence[Time], values: np.ndarray) -> "Samples":
        nameless, nowhere = np.full(len(values), "", object), np.full(len(values), np.nan)
        return cls(np.fromiter(times, object), values, nameless, nameless, nowhere, nowhere)


def samples_in(table: Table, depth: float | None = None, with_positions: bool = False) -> Samples:
    """Those at the surface, or nearest to some `depth` in metres. What is decided goes into the table's record."""
    if table.options.sum:
        raise GridError("concentrations cannot be added. Drop :sum=, and the stations are averaged.")
    table = with_a_row_for_each_time(table)
    in_time, times, rows = _times(table)
    months = np.array([12 * time.year + time.month if isinstance(time, Date) else 0 for time in times])
    kinds = chlorophyll_in(table, months[rows])
    if (undated := np.any([kind.rows for kind in kinds], axis=0) & (rows < 0)).any():
        table.warn(f"no {in_time[0].name} can be read in {table.where(undated)}, which is left out.")
    table.note(f"its chlorophyll is {kinds[0].name}.")

    apart = [*(column for kind in kinds for column in kind.columns), *in_time]
    naming, stations, zones = _stations_and_zones(table, apart)
    layers = _depth_columns(table, apart)
    days = pd.factorize(np.fromiter((t.start_of("day") if isinstance(t, Date) else t for t in times), object))[0]
    visits, stays = (pd.MultiIndex.from_arrays([zones, stations, own[rows]]).factorize()[0] for own in (days, months))
    is_used = np.any([kind.rows for kind in kinds], axis=0) & ~undated
    is_used = _at_the_depth(table, layers, visits, is_used, depth)
    _check_are_replicates(table, [*apart, *naming, *layers], visits, is_used)

    found = []
    is_taken = np.zeros(len(table), bool)
    lon_and_lat = _positions(table, with_positions)
    for kind in kinds:
        if (own := is_used & kind.rows & ~np.isin(stays, stays[is_taken])).any():
            part = table.at(own)
            for column in kind.columns:
                values = _concentrations(part, part.columns[table.columns.index(column)])
                names = stations[own] + (f" {column.name}" if len(kind.columns) > 1 else "")
                found.append((rows[own], values, names, zones[own], *(degrees[own] for degrees in lon_and_lat)))
                is_taken[np.flatnonzero(own)[~np.isnan(values)]] = True
        if kind is not kinds[0]:
            why = ", which is corrected for pheophytin," if kinds[0].rank == 0 else ""
            filled = f"in {table.where(own)}, for stations' months that lack that" if own.any() else "nowhere"
            table.warn(f"'{kinds[0].name}'{why} is preferred. '{kind.name}' is used {filled}.")
    if not is_taken.any():
        raise GridError(f"{kinds[0].name} has no value that can be used. Give another series.")
    places, *arrays = map(np.concatenate, zip(*found, strict=True))
    return Samples(times[places], *arrays).at(np.argsort(places, kind="stable"))


def salinity_in(table: Table, with_positions: bool = False) -> Samples | None:
    """Of all depths, since a segment is taken to be well mixed. A plain table's codes are those of its chlorophyll."""
    in_time, times, rows = _times(table)
    amounts = value_columns(table)
    parameters = parameter_column(table)
    columns, is_used = [own for own in amounts if re.match(_SALINITY, own.words)], rows >= 0
    if parameters and not columns:
        columns, is_used = amounts[:1], is_used & parameters.rows_where(lambda name: re.match(_SALINITY, name.lower()))
    if not (columns and is_used.any()):
        return None
    _, stations, zones = _stations_and_zones(table, [*columns, *in_time])
    own = replace(table.at(is_used), options=replace(table.options, codes=None if parameters else "none"))
    values = (
        pd.DataFrame([measurements(own, own.columns[table.columns.index(one)]) for one in columns]).mean().to_numpy()
    )
    samples = Samples(times[rows[is_used]], values, stations[is_used], zones[is_used], *_positions(own, with_positions))
    return samples.at(np.argsort(rows[is_used], kind="stable"))


def _times(table: Table) -> tuple[list[Column], np.ndarray, np.ndarray]:
    """The columns that date its rows, its different times, and each row's position among those or -1."""
    chosen = table.named(table.options.column, "+") if table.options.column else []
    in_time = time_columns(table, chosen)
    if not in_time or (when := times_of_rows(table, in_time)).times[0].month is None:
        raise GridError("it has no dates. Give it a column of them, with a row for each sample or month.")
    return in_time, np.fromiter(dates.as_quarters(dates.with_spans(when.times)), object), when.rows


def _stations_and_zones(table: Table, apart: Sequence[Column]) -> tuple[list[Column], np.ndarray, np.ndarray]:
    """The columns that name its stations, and each row's station and zone."""
    zone = list(filter(None, [_zone_column(table, apart)]))
    naming = _station_columns(table, [*apart, *zone])
    stations = _joined(table, naming)
    originals = {name: re.sub(_DUPLICATE, "", name) for name in set(stations)}
    stations = np.array([originals[name] if originals[name] in originals else name for name in stations], object)
    return naming, stations, _joined(table, zone)


def _positions(table: Table, are_wanted: bool) -> tuple[np.ndarray, np.ndarray]:
    nowhere = np.full(len(table), np.nan)
    return read_positions(table)[:2] if are_wanted and has_positions(table) else (nowhere, nowhere)


def _concentrations(table: Table, column: Column) -> np.ndarray:
    judged = with_its_codes(table, column, of_samples=True)
    table = replace(table, columns=[judged if own is column else own for own in table.columns])
    values, is_converted = in_unit(table, judged, UNIT)
    if not is_converted:
        if unit := table.options.unit or column.unit:
            raise GridError(
                f"{column.name} is in '{unit}', which is no concentration of chlorophyll. Name another column as "
                "FILE:COLUMN, or state its unit with --units."
            )
        table.warn(f"it states no unit for {column.name}, which is taken as {UNIT}.")
    return values


def _zone_column(table: Table, apart: Sequence[Column]) -> Column | None:
    if table.options.zones:
        return table.named(table.options.zones, ",")[0]
    found = [column for column in table.columns if column not in apart and re.fullmatch(_ZONE, column.words)]
    return next((column for column in found if not re.search(r"\b(time|utm)\b", column.words)), None)


def _station_columns(table: Table, apart: Sequence[Column]) -> list[Column]:
    if table.options.names:
        return table.named(table.options.names, ",")
    found = [column for column in table.columns if column not in apart and re.fullmatch(STATION, column.words)]
    if found := [column for column in found if column.sample]:
        return [max(found, key=lambda column: (len(column.distinct[1]), "name" in column.words))]
    coordinates = [column for column in table.columns if column not in apart and axis_named(column.name)]
    return coordinates if any(len(column.distinct[1]) > 1 for column in coordinates) else []


def _joined(table: Table, columns: Sequence[Column]) -> np.ndarray:
    """Names that differ only in case and spacing take the first one's spelling."""
    names = pd.Series(
        [", ".join(parts) for parts in zip(*(own.labels for own in columns), strict=True)] or [""] * len(table)
    )
    if names[0] and (names == "").mean() >= 0.5:
        table.guess(f"where {listed(columns)} is empty, the one above holds.")
        names = names.where(names != "").ffill()
    return names.groupby(names.str.casefold().str.split().str.join(" ")).transform("first").to_numpy(object)


def _depth_columns(table: Table, apart: Sequence[Column]) -> list[Column]:
    def is_named(column: Column) -> bool:
        return bool(re.search(f"{_DEPTH}|{_LAYER}", column.words) and not re.search(_OTHER_DEPTH, column.words))

    def names_layers(column: Column) -> bool:
        labels = set(map(str.lower, column.sample))
        return "bottom" in labels and bool(labels & {"top", "surface"})

    ignored = table.named(table.options.ignore, ",") if table.options.ignore else []
    return [
        column
        for column in table.columns
        if column not in (*apart, *ignored)
        and (column.is_declared or is_named(column) or names_layers(column))
        and not is_of_codes(column)
    ]


def _metres(table: Table, column: Column) -> np.ndarray:
    found = amounts_in(
        table,
        column,
        np.array([re.sub(r"(?<=\d)\s*m$", "", cell) if cell.endswith("m") else cell for cell in column.cells], object),
    )
    is_a_layer = column.rows_where(lambda label: re.fullmatch(f"{_NOT_THE_SURFACE}|s|surf\\w*|top", label))
    if (unclear := found.unreadable & ~is_a_layer).any():
        raise GridError(f"{table.quote(column, unclear)}. Write the depth as a number, or leave it empty.")
    return abs(found.values) * (metres_in(column.unit) or 1.0)


def _at_the_depth(
    table: Table, columns: Sequence[Column], visits: np.ndarray, is_used: np.ndarray, depth: float | None
) -> np.ndarray:
    """Of each visit's samples, the nearest to the `depth`, if that is about as near as any in the table."""
    depths, is_deep = np.full(len(table), np.nan), np.zeros(len(table), bool)
    for column in columns:
        is_deep |= column.rows_where(lambda label: re.fullmatch(_NOT_THE_SURFACE, label))
        if np.isnan(depths).all() and (column.is_declared or re.search(_DEPTH, column.words)):
            depths = _metres(table, column)
    distances = pd.Series(abs(depths - (depth or 0))).where(is_used)
    by_visit = distances.groupby(visits)
    is_near = (distances <= by_visit.transform("min") + 0.1) & (distances <= distances.min() + _SAME_LAYER)
    if depth is not None:
        if distances.isna().all():
            raise GridError("it has no column of depths to choose from. Drop --depth.")
        kept = is_near.to_numpy()
    else:
        # With one sample to a visit, a plain table's depth may be that of the water.
        is_of_samples = any(column.is_declared for column in columns) or (by_visit.nunique() > 1).any()
        may_be_near = np.isnan(depths) & ~is_near.groupby(visits).transform("any").to_numpy()
        kept = is_used & ~is_deep & (is_near.to_numpy() | may_be_near | (not is_of_samples))
        if not kept.any():
            raise GridError(f"none of its samples is of the surface, by {listed(columns)}. Name a depth with --depth.")
        if not is_of_samples:
            distances[:] = np.nan
    wanted = f"{depth:g} m" if depth else "the surface"
    if distances.min() > _SAME_LAYER:
        table.warn(f"its nearest samples to {wanted} are {distances.min():g} m from there, and are used.")
    if (others := is_used & ~kept).any():
        table.warn(f"only samples at {wanted} are used, which leaves out {table.where(others)}. --depth picks others.")
    return np.asarray(kept)


def _check_are_replicates(table: Table, apart: Sequence[Column], visits: np.ndarray, is_used: np.ndarray) -> None:
    """The samples of one visit are averaged, unless some column says that they are of different things."""
    ignored = table.named(table.options.ignore, ",") if table.options.ignore else []
    for column in label_columns(table, [*apart, *ignored, *filter(None, [parameter_column(table)])]):
        labels = pd.Series(column.labels[is_used])
        is_of_kinds = labels.nunique() <= len(labels) / 2 and not re.search(_NO_KIND, column.words)
        if is_of_kinds and not is_of_codes(column) and (labels.groupby(visits[is_used]).nunique() > 1).any():
            example = next(label for label in labels if not is_missing(label))
            raise GridError(
                f"its samples of one place and day differ in {column.label}: {some(labels)}. If those are stations, "
                f"add ':names={column.name}'; if they are replicates, ':ignore={column.name}'. Or pick one, as in "
                f"'FILE:{column.name}={example}'."
            )
