"""Read a grid from a table with a row for each cell, as ERDDAP writes it and spreadsheets save it again."""

import csv
import io
import re
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from planktide.grids import dates
from planktide.grids.axes import fit_axis
from planktide.grids.errors import GridError
from planktide.grids.readers.cf import read_cf
from planktide.grids.readers.containers import Contents
from planktide.grids.readers.coordinates import role
from planktide.grids.readers.source import Reading, Source
from planktide.grids.readers.variables import choose_variable
from planktide.grids.text import decode_text

_MISSING = ("", "nan", "na", "n/a", "#n/a", "#num!", "null", "none", "-", "--")
_NAME_AND_UNIT = re.compile(r"(.*?)\s*(?:[(\[](.*)[)\]])?", re.DOTALL)


class Header(NamedTuple):
    line: int
    delimiter: str
    names: list[str]
    units: list[str]


def find_header(text: str) -> Header | None:
    """The first line that names a latitude and a longitude; titles may stand above it."""
    for number, line in enumerate(text.split("\n", 200)[:200]):
        for delimiter in ",;\t|":
            with suppress(csv.Error):
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
                pairs = [match.groups("") for cell in cells if (match := _NAME_AND_UNIT.fullmatch(cell.strip()))]
                roles = {role(name, {}) for name, _ in pairs}
                if {"lat", "lon"} <= roles or {"y", "x"} <= roles:
                    return Header(number, delimiter, [name for name, _ in pairs], [unit for _, unit in pairs])
    return None


def read_table(path: Path, reading: Reading) -> Source:
    frame, units = _rows(decode_text(path.read_bytes()))
    roles = {name: role(name, {}) for name in frame}
    axes = {kind: [name for name in frame if roles[name] == kind] for kind in ("time", "depth", "lat", "lon")}
    axes |= {
        kind: [n for n in frame if roles[n] == other] for kind, other in (("lat", "y"), ("lon", "x")) if not axes[kind]
    }
    if doubled := next((names for names in axes.values() if len(names) > 1), None):
        raise GridError(f"the columns {' and '.join(doubled)} give the same coordinate. Keep one, or join them.")
    used = {kind: names[0] for kind, names in axes.items() if names}
    others = {name: {"units": units[name]} for name in frame if name not in used.values()}
    if not others:
        raise GridError("it has coordinates but no column of values. Add the chlorophyll's.")
    name = choose_variable(others, reading)

    numbers = _numbers(frame[[column for column in (*used.values(), name) if column != used.get("time")]])
    variables, positions = {}, []
    for kind, column in used.items():
        values = _dates(frame[column]) if kind == "time" else numbers[column].to_numpy()
        if (gaps := pd.isna(values)).any():
            raise GridError(f"line {frame.index[gaps][0]} has no {column}. Fill it in, or remove the line.")
        axis, position = np.unique(values, return_inverse=True)
        if kind in ("lat", "lon") and not fit_axis(axis, 1, True, kind == "lon").regular:
            raise GridError(
                f"its {column} values are not evenly spaced: these are points, not a grid. Give a gridded product."
            )
        variables[kind] = xr.Variable(kind, axis)
        positions.append(position)
    cube = _cube(positions, numbers[name])
    reading.notes.append(f"A table of {len(frame):,} rows, one for each cell.")
    variables[name] = xr.Variable(tuple(used), cube, others[name])
    reading.variable = name
    return read_cf(Contents(variables, {}), reading)


def _rows(text: str) -> tuple[pd.DataFrame, dict[str, str]]:
    """The cells as text, indexed by line number, and each column's unit."""
    header = find_header(text)
    if header is None:
        raise GridError("no line names a latitude and a longitude column. Add a header line.")
    kept = {position: name for position, name in enumerate(header.names) if name}
    if len(set(kept.values())) < len(kept):
        raise GridError("two of its columns have the same name. Rename or remove one.")
    body = text.split("\n", header.line + 1)[header.line + 1 :]
    reader = csv.reader(io.StringIO("".join(body)), delimiter=header.delimiter, skipinitialspace=True)
    rows = {}
    try:
        for row in reader:
            cells, line = [cell.strip() for cell in row], header.line + 1 + reader.line_num
            if not any(cells) or (cells[0].startswith("#") and cells[0].lower() not in _MISSING):
                continue
            if len(cells) <= max(kept) or any(cells[len(header.names) :]):
                raise GridError(
                    f"line {line} has {len(cells)} fields, but the header has {len(header.names)}. If the file is "
                    "cut short, download it again; if it has decimal commas, save it with semicolons."
                )
            rows[line] = [cells[position] for position in kept]
    except csv.Error as error:
        raise GridError(f"it is not valid CSV ({error}). Look for an unclosed quotation mark.") from error
    frame = pd.DataFrame(list(rows.values()), list(rows), list(kept.values()), dtype=object)
    units = {name: header.units[position] for position, name in kept.items()}
    place = next(name for name in frame if role(name, {}) in ("lat", "y"))
    if len(frame) and not re.search(r"\d", frame[place].iloc[0]):  # ERDDAP's second line
        units, frame = frame.iloc[0].to_dict(), frame.iloc[1:]
    if frame.empty:
        raise GridError("it has a header but no rows. Download it again.")
    return frame, units


def _numbers(frame: pd.DataFrame) -> pd.DataFrame:
    cells = frame.stack()
    marks = [cells[cells.str.contains(mark, regex=False)] for mark in ",."]
    if all(len(marked) for marked in marks):
        (comma_line, _), (point_line, _) = (marked.index[0] for marked in marks)
        raise GridError(
            f"line {comma_line} has '{marks[0].iloc[0]}' and line {point_line} has '{marks[1].iloc[0]}', so the "
            "decimal mark is unclear. Use one mark throughout, and no thousands separator."
        )
    text = cells.str.replace(",", ".").str.replace("\N{MINUS SIGN}", "-")
    missing = text.str.lower().isin(_MISSING)
    unreadable = pd.to_numeric(text, errors="coerce").isna() & ~missing
    if unreadable.any():
        line, column = unreadable.idxmax()
        raise GridError(f"line {line} has '{cells[line, column]}' for {column}. Write a number, or leave it empty.")
    return text.mask(missing, "nan").astype(float).unstack()


def _dates(column: pd.Series) -> np.ndarray:
    texts = column.unique()
    known: dict[str, Any] = {text: dates.parse_date(text) for text in texts}
    if any(date is None for date in known.values()):
        if all(re.fullmatch(r"\d{1,3}", text) for text in texts):
            return column.to_numpy(int)
        readings = [found for day_first in (True, False) if (found := _local_dates(texts, day_first))]
        if not readings or readings[0] != readings[-1]:
            text = next(text for text, date in known.items() if date is None)
            problem = "could have the day or the month first" if readings else "is not a date"
            raise GridError(
                f"line {column.index[column == text][0]} has '{text}', which {problem}. Write dates as 2019-05-16."
            )
        known = readings[0]
    return np.array([known[text] for text in column], "M8[s]")


def _local_dates(texts: Any, day_first: bool) -> dict[str, Any] | None:
    order, found = "%d/%m/%Y" if day_first else "%m/%d/%Y", {}
    for text in texts:
        for clock in ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p"):
            with suppress(ValueError):
                found[text] = np.datetime64(datetime.strptime(re.sub("[.-]", "/", text), order + clock), "s")
    return found if len(found) == len(texts) else None


def _cube(positions: list[np.ndarray], values: pd.Series) -> np.ndarray:
    shape = [int(position.max()) + 1 for position in positions]
    if np.prod(shape, dtype=float) > 100 * len(values) + 10_000:
        raise GridError("its rows fill almost none of a grid: these are points. Give a gridded product.")
    cube = np.full(shape, np.nan)
    cube[tuple(positions)] = values
    lost = ~np.isclose(cube[tuple(positions)], values, rtol=0, atol=0, equal_nan=True)
    if lost.any():
        raise GridError(f"line {values.index[lost][0]} and a later one give different values for one cell. Keep one.")
    return cube
