"""The cells of a CSV file, as ERDDAP writes it and as spreadsheets save it again."""

import csv
import io
import re
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import pandas as pd

from planktide.grids.errors import GridError
from planktide.grids.readers.coordinates import role

MISSING = ("", "nan", "na", "n/a", "#n/a", "#num!", "null", "none", "-", "--")
_NAME_AND_UNIT = re.compile(r"(.*?)\s*(?:[(\[](.*)[)\]])?", re.DOTALL)
_LINES_ABOVE_HEADER = 200  # at most


class Header(NamedTuple):
    line: int
    delimiter: str
    names: list[str]
    units: list[str]


def names_a_place(names: list[str]) -> bool:
    roles = {role(name, {}) for name in names}
    return {"lat", "lon"} <= roles or {"y", "x"} <= roles


def name_and_unit(heading: str) -> tuple[str, str]:
    """The unit is what stands in brackets at its end, if anything."""
    match = _NAME_AND_UNIT.fullmatch(heading.strip())
    assert match is not None
    return match[1], match[2] or ""


def find_header(text: str, is_header: Callable[[list[str]], bool] = names_a_place) -> Header | None:
    """The first line whose names pass the test. Titles may stand above it."""
    for number, line in enumerate(text.split("\n", _LINES_ABOVE_HEADER)[:_LINES_ABOVE_HEADER]):
        for delimiter in ",;\t|":
            with suppress(csv.Error):
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
                pairs = [name_and_unit(cell) for cell in cells]
                names, units = [name for name, _ in pairs], [unit for _, unit in pairs]
                if is_header(names):
                    return Header(number, delimiter, names, units)
    return None


def read_cells(text: str, header: Header) -> tuple[pd.DataFrame, dict[str, str]]:
    """The cells as text, indexed by line number, and each column's unit."""
    kept = {position: name for position, name in enumerate(header.names) if name}
    if len(set(kept.values())) < len(kept):
        raise GridError("two of its columns have the same name. Rename or remove one.")
    body = text.split("\n", header.line + 1)[header.line + 1 :]
    reader = csv.reader(io.StringIO("".join(body)), delimiter=header.delimiter, skipinitialspace=True)
    rows = {}
    try:
        for row in reader:
            cells, line = [cell.strip() for cell in row], header.line + 1 + reader.line_num
            if not any(cells) or (cells[0].startswith("#") and cells[0].lower() not in MISSING):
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
    if len(frame) and _is_row_of_units(frame.iloc[0]):
        units, frame = frame.iloc[0].to_dict(), frame.iloc[1:]
    if frame.empty:
        raise GridError("it has a header but no rows. Download it again.")
    return frame, units


def _is_row_of_units(row: pd.Series) -> bool:
    """As ERDDAP's second line is. It has words, and no number or date; a unit of 1 is no number."""
    cells = [cell for cell in row if cell.lower() not in MISSING]
    return any(cell != "1" for cell in cells) and all(
        cell == "1" or not re.match(r"[-+.]?\d[-+\d.,:/ eETZ]*$", cell) for cell in cells
    )


def looks_numeric(column: pd.Series) -> bool:
    """Whether most of the cells that are filled in are numbers."""
    filled = column[~column.str.lower().isin(MISSING)]
    return bool(filled.empty or pd.to_numeric(_with_points(filled), errors="coerce").notna().mean() > 0.5)


def as_numbers(frame: pd.DataFrame) -> pd.DataFrame:
    cells = frame.stack()
    with_comma, with_point = (cells[cells.str.contains(mark, regex=False)] for mark in ",.")
    if len(with_comma) and len(with_point):
        raise GridError(
            f"line {with_comma.index[0][0]} has '{with_comma.iloc[0]}' and line {with_point.index[0][0]} has "
            f"'{with_point.iloc[0]}', so the decimal mark is unclear. Use one mark throughout, and no "
            "thousands separator."
        )
    text = _with_points(cells)
    missing = text.str.lower().isin(MISSING)
    unreadable = pd.to_numeric(text, errors="coerce").isna() & ~missing
    if unreadable.any():
        line, column = unreadable.idxmax()
        raise GridError(f"line {line} has '{cells[line, column]}' for {column}. Write a number, or leave it empty.")
    return text.mask(missing, "nan").astype(float).unstack()


def _with_points(cells: pd.Series) -> pd.Series:
    return cells.str.replace(",", ".").str.replace("\N{MINUS SIGN}", "-")
