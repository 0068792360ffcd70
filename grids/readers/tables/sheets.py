"""The cells of a file as rows of text: delimited text in any dialect, and the sheets of Excel workbooks."""

import csv
import datetime
import io
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from planktide.grids.errors import GridError
from planktide.grids.readers.tables.table import ExactNumber, letter_of
from planktide.grids.text import decode_text

MOST_ROWS = 2_000_000
MOST_COLUMNS = 2_000
MOST_CELLS = 20_000_000
MOST_BYTES = 256 * 2**20  # unpacked

SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}

_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c\s[^<>]*?\br=["\']([A-Za-z]+)(\d+)["\'][^<>]*(?<!/)>')
_SMALLER = "Keep only the rows and columns that the run needs."


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True, eq=False)
class Rows:
    """Many rows, whose cells stand end to end in one array, so that a whole column can be taken at once."""

    cells: np.ndarray
    starts: np.ndarray  # of each row among the cells
    lengths: np.ndarray
    lines: np.ndarray

    @classmethod
    def of(cls, rows: Iterable[tuple[list[Any], int]], as_cell: Callable[[Any], str]) -> "Rows":
        """From each row's values, which `as_cell` turns into text, and its last line. Blank rows are left out."""
        cells: list[str] = []
        edges, last_lines = [0], [0]
        for values, line in rows:
            cells += map(as_cell, values)
            edges.append(len(cells))
            last_lines.append(line)
        cells.append("")  # so that even a sheet with no cell has one to take
        bounds, lines = np.array(edges), np.array(last_lines)[:-1] + 1
        whole = cls(np.fromiter(cells, object, len(cells)), bounds[:-1], np.diff(bounds), lines)
        is_filled = whole.column(0) != ""
        is_filled[~is_filled] = [any(row.cells) for row in whole.at(~is_filled)]
        return whole.at(is_filled)

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, place: int) -> Row:
        return Row(int(self.lines[place]), self.cells[self.starts[place] :][: self.lengths[place]].tolist())

    def __iter__(self) -> Iterator[Row]:
        return map(self.__getitem__, range(len(self)))

    def at(self, which: slice | np.ndarray) -> "Rows":
        return Rows(self.cells, self.starts[which], self.lengths[which], self.lines[which])

    def column(self, place: int) -> np.ndarray:
        """With an empty cell in each row that is too short to have one."""
        cells = self.cells.take(self.starts + place, mode="clip")
        cells[self.lengths <= place] = ""
        return cells


class Sheet(NamedTuple):
    rows: Rows
    separator: str | None = None  # None in a workbook
    merged: Sequence[tuple[int, int, int]] = ()  # the column, the first line and the last of cells merged downwards


def check_size(rows: int = 0, columns: int = 0, unpacked: int = 0) -> None:
    limits = {
        "rows": (rows, MOST_ROWS),
        "columns": (columns, MOST_COLUMNS),
        "cells": (rows * columns, MOST_CELLS),
        "bytes, unpacked": (unpacked, MOST_BYTES),
    }
    for what, (number, most) in limits.items():
        if number > most:
            raise GridError(f"it has {number:,} {what}, and a table's limit is {most:,}. {_SMALLER}")


def text_of(content: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its encoding had to be guessed. See `decode_text` for why no library guesses it."""
    if encoding:
        try:
            return decode_text(content.decode(encoding).encode()), False
        except (LookupError, UnicodeError) as error:
            raise GridError(f"it cannot be read as {encoding} ({error}). Name another, such as cp1251.") from error
    text = decode_text(content)
    is_legacy = "\N{REPLACEMENT CHARACTER}" in text and b"\0" not in content and b"\xef\xbf\xbd" not in content
    if is_legacy:  # as Excel saves a CSV on Windows
        text = decode_text(content.removeprefix(b"\xef\xbb\xbf").decode("cp1252", "replace").encode())
    return text, is_legacy


def split(text: str, separator: str) -> Sheet:
    """A quoted cell may hold line breaks, unless some quotation mark is left open. Then every line is a row."""
    stripped = lru_cache(2**12)(str.strip)  # so that cells which repeat are one object, and quick to compare
    spaced = text.replace("\t", " ") if separator == " " else text
    lines = (line.strip(" ") + "\n" for line in spaced.split("\n"))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    try:
        rows = Rows.of(((cells, reader.line_num) for cells in reader), stripped)
    except csv.Error:
        rows = Rows.of(zip((_cells(line, separator) for line in text.split("\n")), count(1)), stripped)
    return Sheet(rows, separator)


def _cells(line: str, separator: str) -> list[str]:
    line = " ".join(line.split()) if separator == " " else line
    with suppress(csv.Error):
        if line.count('"') % 2 == 0:
            return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip().removeprefix('"') for cell in line.split(separator)]


def is_workbook(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        head = file.read(4)
    if head != b"PK\x03\x04":
        return head == _OLD_WORKBOOK
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return "xl/workbook.xml" in archive.namelist()
    return path.suffix.lower() in (".xlsx", ".xlsm")


def sheets_of(path: Path) -> dict[str, tuple[Callable[[], Sheet], bool]]:
    """For each sheet of a workbook, by its name: how to read it, and whether it is hidden."""
    import python_calamine as calamine

    damaged = (calamine.CalamineError, zipfile.BadZipFile, OSError, EOFError, RuntimeError, NotImplementedError)

    def refusal(error: Exception) -> GridError:
        return GridError(f"the workbook is damaged or has a password ({error}). Download it again, or save it as CSV.")

    def read(name: str) -> Sheet:
        try:
            sheet = book.get_sheet_by_name(name, load_merged_cells=True)
            values, ranges = sheet.to_python(skip_empty_area=False), sheet.merged_cell_ranges
        except damaged as error:
            raise refusal(error) from error
        rows = Rows.of(zip(values, count(1)), cell_text)
        merged = [(column, first + 1, last + 1) for (first, column), (last, _) in ranges if last > first]
        return Sheet(rows, None, merged)

    try:
        if zipfile.is_zipfile(path):
            _check_extent(path)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(path.read_bytes()))
    except damaged as error:
        raise refusal(error) from error
    return {
        sheet.name: (lambda name=sheet.name: read(name), sheet.visible != calamine.SheetVisibleEnum.Visible)  # type: ignore[misc]
        for sheet in book.sheets_metadata
        if sheet.typ == calamine.SheetTypeEnum.WorkSheet
    }


def _check_extent(path: Path) -> None:
    """A sheet is held in memory as far as its furthest cell, so that is looked for before it is loaded."""
    positions = {letter_of(position).encode(): position + 1 for position in range(16_384)}
    with zipfile.ZipFile(path) as archive:
        check_size(unpacked=sum(member.file_size for member in archive.infolist()))
        for member in archive.infolist():
            content = archive.read(member)  # which fails if it is larger than it says
            rows = columns = 0
            for cell in _FILLED_CELL.finditer(content):
                rows = max(rows, int(cell[2]))
                columns = max(columns, positions.get(cell[1].upper(), len(positions)))
            check_size(rows, columns)


def cell_text(value: Any) -> str:
    """A value of a workbook, a point file or a DataFrame, as a table's cell."""
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, bytes):
        return value.decode(errors="replace").strip()
    if value is None or (np.ndim(value) == 0 and pd.isna(value)):
        return ""
    if isinstance(value, float | np.floating):
        return ExactNumber(str(value).removesuffix(".0"))
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ", "seconds").removesuffix(" 00:00:00")
    return str(value)
