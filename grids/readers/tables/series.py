"""Read one column of a CSV file that has a row for each step or date, and no coordinates."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from planktide.grids.errors import GridError
from planktide.grids.readers.tables.matrix import is_matrix
from planktide.grids.readers.tables.text import Header, as_numbers, find_header, looks_numeric, read_cells
from planktide.grids.readers.tables.times import time_columns, times_of_rows
from planktide.grids.text import decode_text
from planktide.grids.time import dates
from planktide.grids.time.dates import Index, Time

_STEP = r"steps?|intervals?|k"
_ROW_LABEL = rf"{_STEP}|t|times?|dates?|months?|years?"


class Series(NamedTuple):
    column: str
    unit: str
    times: list[Time]  # ascending
    values: np.ndarray  # NaN where a cell is empty
    lines: list[int]  # in the file


def is_series(path: Path) -> bool:
    """Whether a file is a table that says nothing of place."""
    if path.suffix.lower() not in (".csv", ".tsv", ".txt") or not path.is_file():
        return False
    with path.open("rb") as file:
        head = decode_text(file.read(65536))
    return not (find_header(head) or is_matrix(head) or re.match(r"\s*ncols\s", head, re.IGNORECASE))


def read_series(path: Path, column: str | None, name: str, day_order: str | None = None) -> Series:
    """The `column` if one is named; else that called `name`, or the only one of values."""
    try:
        text = decode_text(path.read_bytes())
        frame, units = read_cells(text, _header(text, column or name))
        labels = [label for label in frame if re.fullmatch(_STEP, label, re.IGNORECASE)][:1]
        in_time = time_columns(frame, units)
        chosen = _column(frame, column, name, others=[*labels, *in_time])
        values = as_numbers(frame[[chosen]])[chosen].to_numpy()
        labels = labels or [label for label in in_time if label != chosen]
        times, rows = _times(frame, labels, units, day_order)
    except GridError as error:
        raise GridError(f"Cannot read {path}: {error}") from error
    order = np.argsort(rows)
    return Series(chosen, units[chosen], dates.with_spans(times), values[order], frame.index[order].tolist())


def _header(text: str, wanted: str) -> Header:
    def is_name(cell: str) -> bool:
        return bool(re.match(r"[^\W\d]", cell))

    tests: list[Callable[[list[str]], bool]] = [
        lambda names: wanted.lower() in map(str.lower, names),
        lambda names: len(names) > 1 and any(re.fullmatch(_ROW_LABEL, name, re.IGNORECASE) for name in names),
        lambda names: len(names) > 1 and all(map(is_name, names)),
        lambda names: len(names) == 1 and is_name(names[0]),
    ]
    for test in tests:
        if header := find_header(text, test):
            return header
    raise GridError(f"no line names its columns. Add a first line, such as step,{wanted}.")


def _column(frame: pd.DataFrame, column: str | None, name: str, others: list[str]) -> str:
    by_case = {label.lower(): label for label in frame}
    if (column or name) in frame:
        return column or name
    if (column or name).lower() in by_case:
        return by_case[(column or name).lower()]
    candidates = [label for label in frame if label not in others and looks_numeric(frame[label])]
    if column or len(candidates) != 1:
        raise GridError(f"it has no column '{column or name}', but {', '.join(frame)}. Name one as FILE:COLUMN.")
    return candidates[0]


def _times(
    frame: pd.DataFrame, labels: list[str], units: dict[str, str], day_order: str | None
) -> tuple[list[Time], np.ndarray]:
    """The times, and each row's position among them."""
    if not labels:
        return dates.numbered(len(frame)), np.arange(len(frame))
    times, rows = times_of_rows(frame, labels, units, day_order)
    if len(times) < len(frame):
        line = frame.index[pd.Series(rows).duplicated().to_numpy()][0]
        raise GridError(f"line {line} repeats the {' and '.join(labels)} of an earlier line. Keep one row for each.")
    if isinstance(times[0], Index) and times[0].month is None:
        numbers = np.sort(as_numbers(frame[labels[:1]]).to_numpy().ravel())
        if numbers[0] > 1 or (np.diff(numbers) != 1).any():
            raise GridError(f"its {labels[0]} does not count from 0 or 1 in ones. Give a row for every step.")
    return times, rows
