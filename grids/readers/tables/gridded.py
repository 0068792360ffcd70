"""Read a grid from a table with a row for each cell."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from planktide.grids.errors import GridError, NotTheProduct
from planktide.grids.origins import InMemory, Origin
from planktide.grids.readers.coordinates import role
from planktide.grids.readers.options import Reading
from planktide.grids.readers.rasters.cf import read_cf
from planktide.grids.readers.rasters.containers import Contents
from planktide.grids.readers.rasters.native import NativeRaster
from planktide.grids.readers.tables.files import table_of, table_of_text
from planktide.grids.readers.tables.frames import frame_of
from planktide.grids.readers.tables.kinds import column_of_units, multipliers
from planktide.grids.readers.tables.numbers import exact_numbers, looks_numeric
from planktide.grids.readers.tables.table import Column, Table, TableOptions, some
from planktide.grids.readers.tables.times import time_columns, times_of_rows
from planktide.grids.readers.variables import choose_variable
from planktide.grids.space.axes import fit_axis, spacing
from planktide.grids.text import agreeing
from planktide.grids.time.dates import Date

_CORNERS = {
    "ll": (1, 1),
    "sw": (1, 1),
    "ul": (-1, 1),
    "nw": (-1, 1),
    "lr": (1, -1),
    "se": (1, -1),
    "ur": (-1, -1),
    "ne": (-1, -1),
}
_JITTER = 0.05  # of a cell, within which two coordinates are one


def read_table(origin: Origin, reading: Reading) -> NativeRaster:
    options = TableOptions(day_order=reading.options.day_order)
    if isinstance(origin, InMemory):
        table = table_of(frame_of(origin.data), origin.name, options, "row")
    else:
        table = table_of_text(origin.read_bytes(), origin.name, options, is_grid=True)
    columns = {column.name: column for column in table.columns if column.name}
    if len(columns) < sum(bool(column.name) for column in table.columns):
        raise GridError("two of its columns have the same name. Rename or remove one.")
    units = {name: column.unit for name, column in columns.items()}
    in_time = time_columns(table, [column for name, column in columns.items() if name == reading.options.variable])
    columns = {name: column for name, column in columns.items() if column not in in_time}
    axes, name = _columns(columns, reading)
    numbers = pd.DataFrame({own: exact_numbers(table, columns[own]) for own in [*axes.values(), name]}, table.lines)
    numbers[name] *= multipliers(table, columns[name])
    units[name] = units[name] or _unit_in_rows(table, columns[name], numbers[name].notna().to_numpy())
    for column in axes.values():
        if (gaps := numbers[column].isna()).any():
            raise GridError(
                f"{table.row} {table.lines[gaps][0]} has no {column}. Fill it in, or remove the {table.row}."
            )

    times, positions = None, {}
    if in_time:
        times, positions["time"], _ = times_of_rows(table, in_time)
        if (undated := positions["time"] < 0).any():
            raise GridError(f"{table.quote(in_time[0], undated)}, which is not a date. Write dates as 2019-05-16.")
    reading.warnings += [text.removeprefix(f"{origin.name}: ") for text in table.warnings if "Unicode" not in text]
    coordinates = {}
    for kind, column in axes.items():
        coordinates[kind], positions[kind] = np.unique(numbers[column], return_inverse=True)
    for kind in ("lat", "lon"):
        _merge_jitter(kind, coordinates, positions, reading)
        if not fit_axis(coordinates[kind], 1, True, kind == "lon", sparse=True).regular:
            raise GridError(
                f"its {axes[kind]} values are not evenly spaced: these are points, not a grid. Give a gridded product."
            )
    _move_corners_to_centres(axes, coordinates, reading)

    reading.notes.append(f"A table of {len(table):,} rows, one for each cell.")
    variables = {kind: xr.Variable(kind, values) for kind, values in coordinates.items()}
    if "depth" in axes:
        variables["depth"].attrs["units"] = units[axes["depth"]] or "m"
    labels = {own: column.cells for own, column in columns.items() if own not in numbers and not looks_numeric(column)}
    cube = _cube(list(positions.values()), numbers[name], pd.DataFrame(labels, table.lines), table.row, reading)
    variables["values"] = xr.Variable(tuple(positions), cube, {"units": units[name], "long_name": name})
    reading.options = replace(reading.options, variable="values")
    notes = len(reading.notes)
    native = replace(read_cf(Contents(variables, {}), reading), name=name, sparse=True)
    if times and (len(times) > 1 or isinstance(times[0], Date) or times[0].month):
        reading.notes[notes:] = [note for note in reading.notes[notes:] if not re.search("[Dd]ate", note)]
        reading.notes.append(f"Its times are those of the column {', '.join(column.name for column in in_time)}.")
        reading.unclear_date = None
        return replace(native, times=times)
    return native


def _unit_in_rows(table: Table, column: Column, has_value: np.ndarray) -> str:
    of_units = column_of_units(table, column)
    found = sorted(set(of_units.labels[has_value]) - {""}) if of_units else []
    if len(found) > 1:
        raise GridError(f"{column.name} is in several units: {some(found)}. Keep the rows of one.")
    return found[0] if found else ""


def _columns(columns: dict[str, Column], reading: Reading) -> tuple[dict[str, str], str]:
    """The column of each coordinate but time, and that of the values."""
    roles = {name: role(name, {}) for name in columns if name != reading.options.variable}
    axes = {}
    for kind, otherwise in (("depth", "depth"), ("lat", "y"), ("lon", "x")):
        names = [name for name in roles if roles[name] == kind] or [name for name in roles if roles[name] == otherwise]
        if len(names) > 1:
            raise GridError(f"the columns {' and '.join(names)} give the same coordinate. Keep one, or join them.")
        if names:
            axes[kind] = names[0]
    if not {"lat", "lon"} <= set(axes):
        if reading.options.variable not in columns or not role(str(reading.options.variable), {}):
            raise NotTheProduct(f"its columns ({some(columns)}) lack a latitude or a longitude. Give it both.")
        raise GridError(
            f"its column {reading.options.variable} is a coordinate. Pick the values' column with --variable."
        )

    others = [name for name in columns if name not in axes.values()]
    if not others and "depth" in axes:  # as in a table of x, y and z
        others = [axes.pop("depth")]
    if not others:
        raise NotTheProduct("it has coordinates but no column of values. Add the chlorophyll's.")
    candidates = [name for name in others if looks_numeric(columns[name]) or name == reading.options.variable] or others
    return axes, choose_variable({name: {"units": columns[name].unit} for name in candidates}, reading)


def _merge_jitter(
    kind: str, coordinates: dict[str, np.ndarray], positions: dict[str, np.ndarray], reading: Reading
) -> None:
    """Join coordinates that differ only by rounding, as those of two exports do."""
    values = coordinates[kind]
    gaps = np.unique(np.diff(values))
    jumps = np.flatnonzero(gaps[:-1] < _JITTER * gaps[1:])
    for jump in jumps[::-1]:
        starts = np.diff(values, prepend=-np.inf) > gaps[jump]
        groups = np.cumsum(starts) - 1
        if (values - values[starts][groups]).max() > _JITTER * gaps[jump + 1]:
            continue
        merged = positions | {kind: groups[positions[kind]]}
        if _distinct_cells(merged) == _distinct_cells(positions):  # otherwise they are small cells, far apart
            counts = np.bincount(positions[kind])
            commonest = np.lexsort((-counts, groups))[np.flatnonzero(starts)]
            coordinates[kind], positions[kind] = values[commonest], merged[kind]
            reading.warnings.append(
                f"{len(values):,} values of {kind} differ by rounding alone, and are merged into {starts.sum():,}. "
                f"None moves by more than {abs(values - values[commonest][groups]).max():.2g} degrees."
            )
            return


def _distinct_cells(positions: dict[str, np.ndarray]) -> int:
    return len(pd.DataFrame(positions).drop_duplicates())


def _move_corners_to_centres(axes: dict[str, str], coordinates: dict[str, np.ndarray], reading: Reading) -> None:
    corner = re.search(rf"(?:^|_)({'|'.join(_CORNERS)})_", axes["lat"].lower())
    if not corner:
        return
    steps = [step for kind in ("lat", "lon") if (step := spacing(coordinates[kind]))]
    if not steps:
        raise GridError("it gives the corner of a single cell, whose size is unknown. Give its centre as lat and lon.")
    for kind, sign in zip(("lat", "lon"), _CORNERS[corner[1]], strict=True):
        coordinates[kind] = coordinates[kind] + sign * (spacing(coordinates[kind]) or steps[0]) / 2
    reading.warnings.append(
        f"{axes['lat']} and {axes['lon']} are cells' corners, so every cell's centre is half a cell from them. If they "
        "are centres, rename them lat and lon."
    )


def _cube(
    positions: list[np.ndarray], values: pd.Series, labels: pd.DataFrame, row: str, reading: Reading
) -> np.ndarray:
    shape = [int(position.max()) + 1 for position in positions]
    if np.prod(shape, dtype=float) > (100 if reading.options.chlorophyll else 2000) * len(values) + 10_000:
        raise GridError("its rows fill almost none of a grid: these are points. Give a gridded product.")
    cells = pd.Series(np.ravel_multi_index(positions, shape), values.index)
    if (repeated := cells.duplicated(keep=False)).any():
        kinds = labels[repeated].groupby(cells[repeated]).nunique()
        if telling := [name for name in kinds if (kinds[name] > 1).any()]:
            raise GridError(
                f"it has several rows for one cell, such as {row} {cells.index[repeated][0]}, that differ in "
                f"{telling[0]}. Add them up, or keep one {telling[0]}."
            )
    cube = np.full(shape, np.nan)
    cube.flat[cells.to_numpy()] = values
    lost = ~np.isclose(cube.flat[cells.to_numpy()], values, rtol=0, atol=0, equal_nan=True)
    if lost.any():
        raise GridError(f"{row} {values.index[lost][0]} and a later one give different values for one cell. Keep one.")
    if repeated.any():
        reading.warnings.append(
            agreeing(
                cells.duplicated().sum(),
                f"{cells.duplicated().sum():,} [row repeats|rows repeat] an earlier one, and [is|are] counted once.",
            )
        )
    return cube
