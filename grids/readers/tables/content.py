"""Tell from its first lines whether a text file holds a grid: as a matrix, or with a row for each cell."""

import re

from planktide.grids.readers.coordinates import role
from planktide.grids.readers.tables.sheets import SEPARATORS, split
from planktide.grids.readers.tables.table import name_and_unit

_LINES_ABOVE_HEADER = 200  # at most
_NUMBER = r'\s*"?[-+]?\d+(?:[.,]\d*)?(?:[eE][-+]?\d+)?"?\s*'
_CORNER = r'\s*"?(?:lat\w*\s*[/\\]\s*lon\w*|lat\w*|y|)"?\s*'
_GLOBAL_WIDTHS = (360, 720, 1440, 3600)  # NEO's sizes, in which it also offers the values with no coordinates


def names_a_place(text: str) -> bool:
    """Whether one of the first lines names a latitude and a longitude, or an x and a y."""
    head = "\n".join(text.split("\n", _LINES_ABOVE_HEADER)[:_LINES_ABOVE_HEADER])
    for separator in set(SEPARATORS) - {" "}:
        for row in split(head, separator).rows:
            roles = {role(name_and_unit(cell)[0], {}) for cell in row.cells if cell[:1].isalpha()}
            if {"lat", "lon"} <= roles or {"y", "x"} <= roles:
                return True
    return False


def is_matrix(text: str) -> bool:
    return matrix_layout(from_the_first_row(text)) is not None


def from_the_first_row(text: str) -> str:
    """Without any title above a first line that says what it is, and with plain minus signs."""
    corner = re.search(r'^"?lat\w*\s*[/\\]\s*lon', text[:65536], re.IGNORECASE | re.MULTILINE)
    return text[corner.start() if corner else 0 :].lstrip("\n").replace("\N{MINUS SIGN}", "-")


def matrix_layout(text: str) -> tuple[str, bool] | None:
    """The delimiter, and whether the first line and column hold coordinates."""
    line = text.split("\n", 1)[0].rstrip(",;\t ")
    for delimiter in ";\t,":
        corner, *cells = line.split(delimiter)
        if len(cells) < 2 or not all(re.fullmatch(_NUMBER, cell) for cell in cells[:-1]):
            continue
        if re.fullmatch(_CORNER, corner, re.IGNORECASE):
            return delimiter, True
        if re.fullmatch(_NUMBER, corner) and len(cells) + 1 in _GLOBAL_WIDTHS:
            return delimiter, False
    return None
