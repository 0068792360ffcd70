"""What the values of an Excel sheet do not tell: percentages, formulas that were never worked out, and its epoch."""

import re
import warnings
import zipfile
from dataclasses import replace
from pathlib import Path

from planktide.grids.readers.tables.table import ExactNumber, Table, Uncalculated

_FROM_1904 = rb'date1904="(1|true)"'
_TO_BE_CALCULATED = rb'fullCalcOnLoad="(1|true)"'  # as libraries write it, with nothing or 0 for each formula
_WITH_NO_VALUE = rb'<c(?![^>]*t="str")[^>]*><f[^>]*(/>|>[^<]*</f>)(<v\s*/>|<v></v>)?</c>'
_A_TOTAL = r"=(SUM|SUBTOTAL|AVERAGE)\((\d+,)?\$?{0}\$?\d+:\$?{0}\$?\d+\)"  # of its own column


def as_it_is_shown(table: Table, path: Path, sheet: str) -> Table:
    """openpyxl is far slower than the reader of the values, so it is asked only where it has something to add."""
    if not zipfile.is_zipfile(path):
        return table
    with zipfile.ZipFile(path) as archive:
        book = archive.read("xl/workbook.xml")
        sheets = [archive.read(name) for name in archive.namelist() if name.startswith("xl/worksheets/")]
    if re.search(_FROM_1904, book):
        table = replace(table, epoch="1904-01-01")
    sheets = [own for own in sheets if re.search(rb"<f[ >]", own)]
    is_stale = any(re.search(_TO_BE_CALCULATED, book) or re.search(_WITH_NO_VALUE, own) for own in sheets)
    in_percent = {own.letter for own in table.columns if re.search("%|per ?cent", f"{own.heading} {own.unit}", re.I)}
    if not (is_stale or in_percent):
        return table

    import openpyxl

    rows = {line: row for row, line in enumerate(table.lines.tolist())}
    cells = {column.letter: column.cells.copy() for column in table.columns}
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of styles and extensions that it would not write back
        for cell in (cell for row in openpyxl.load_workbook(file, read_only=True)[sheet].rows for cell in row):
            if cell.value is None or cell.row not in rows or (letter := cell.column_letter) not in cells:
                continue
            text = cells[letter][rows[cell.row]]
            if is_stale and cell.data_type == "f" and text in ("", "0"):
                is_a_total = re.fullmatch(_A_TOTAL.format(letter), str(cell.value))
                cells[letter][rows[cell.row]] = "" if is_a_total else Uncalculated(cell.value)
            elif (
                letter in in_percent and isinstance(text, ExactNumber) and re.search(r'(?<!["\\])%', cell.number_format)
            ):
                cells[letter][rows[cell.row]] = ExactNumber(f"{100 * float(text):.15g}")
    return replace(table, columns=[replace(column, cells=cells[column.letter]) for column in table.columns])
