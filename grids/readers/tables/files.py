"""Open a table: delimited text, a workbook, a file of points, or a table in memory."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from planktide.grids.errors import GridError
from planktide.grids.origins import InMemory, Origin
from planktide.grids.readers import archives
from planktide.grids.readers.tables.frames import frame_of
from planktide.grids.readers.tables.layout import Header, find_header, table_in
from planktide.grids.readers.tables.portals import tidy
from planktide.grids.readers.tables.positions import OWN_POSITION, in_degrees
from planktide.grids.readers.tables.sheets import (
    SEPARATORS,
    Sheet,
    cell_text,
    check_size,
    is_workbook,
    sheets_of,
    split,
    text_of,
)
from planktide.grids.readers.tables.table import SAMPLE, Column, Table, TableOptions, letter_of, some
from planktide.grids.readers.tables.workbooks import as_it_is_shown
from planktide.grids.readers.vectors.geojson import has_features
from planktide.grids.readers.vectors.layers import VECTOR_FILES, Layer, layer_in_memory, layers_in, read_layer

TEXT_FILES = (".csv", ".tsv", ".txt", ".rdb", ".dat")
WORKBOOKS = (".xlsx", ".xlsm", ".xls")

_HEAD = 2**18  # characters, in which the header must lie
_NO_SHEETS = "it is no workbook, so it has no sheets. Drop :sheet=."


def open_table(origin: Origin, options: TableOptions) -> Table:
    """The rows that the `options` ask for. An error says what "it" lacks, and leaves the file's name to the caller."""
    return tidy(whole_table(origin, options).filtered())


def whole_table(origin: Origin, options: TableOptions) -> Table:
    """With all its rows and columns."""
    if isinstance(origin, InMemory):
        return _from_memory(origin, options)
    if not origin.exists():
        raise GridError("it does not exist. Check the path.")
    try:
        return _open(origin, origin.name, options)
    except OSError as error:
        raise GridError(f"{error.strerror or error}. Check it, or download it again.") from error


def _from_memory(origin: InMemory, options: TableOptions) -> Table:
    if options.sheet:
        raise GridError(_NO_SHEETS)
    if has_features(origin.data):
        return _from_points([layer_in_memory(origin, "sources")], origin.name, options)
    frame = frame_of(origin.data)
    check_size(*frame.shape)
    return table_of(frame, origin.name, options, "row")


def _open(path: Path, name: str, options: TableOptions) -> Table:
    if path.suffix.lower() in (".ods", ".xlsb", ".numbers"):
        raise GridError("this kind of workbook cannot be read. Save it as .xlsx or as CSV.")
    if is_workbook(path):
        return _from_workbook(path, name, options)
    if archives.is_archive(path):
        files = [file for file in sorted(archives.unpack(path).rglob("*")) if file.is_file()]
        if not any(file.suffix.lower() in VECTOR_FILES for file in files):
            tables = [file for file in files if file.suffix.lower() in TEXT_FILES + WORKBOOKS] or files
            tables = [file for file in tables if file.suffix.lower() != ".txt"] or tables  # which may be notes
            if len(tables) != 1:
                held = some(file.name for file in tables) or "nothing"
                raise GridError(f"the archive holds {held}. Unpack it, and name one table.")
            return _open(tables[0], name, options)
    if options.sheet:
        raise GridError(_NO_SHEETS)
    if path.is_dir() or archives.is_archive(path) or (path.suffix.lower() in VECTOR_FILES and not _is_tab_text(path)):
        return _from_points(_point_layers(path), path.name, options)
    check_size(unpacked=path.stat().st_size)
    return table_of_text(path.read_bytes(), name, options)


def _is_tab_text(path: Path) -> bool:
    """MapInfo's files and tab-separated text share an ending."""
    with path.open("rb") as file:
        return path.suffix.lower() == ".tab" and not file.read(6).lower().startswith(b"!table")


def table_of_text(content: bytes, name: str, options: TableOptions, is_grid: bool = False) -> Table:
    """A grid may have any number of rows, and none of the wrong length."""
    text, is_guessed = text_of(content, options.encoding)
    if "\0" in text[:_HEAD] or re.match(r"\s*<(\?xml|!doctype|html|table)", text, re.IGNORECASE):
        raise GridError("it is not delimited text, a workbook or a file of points. Save it as CSV.")
    separator, header = layout_of(text, options)
    if not is_grid:
        longest = max(line.count(separator) + 1 if separator != " " else len(line.split()) for line in _head(text))
        check_size(text.count("\n") - 1, longest)
    if header is None:
        raise _no_header(options)
    sheet = split(text, separator)
    header = find_header(sheet.rows, _line(options)) or header
    table = table_in(sheet, header, name, options, strict=is_grid)
    if separator != ",":
        table.note(f"its cells are separated by {SEPARATORS[separator]}.")
    if is_guessed:
        table.warn("it is not Unicode, and is read as Western text. If names look wrong, add :encoding=, as in cp1251.")
    return table


def layout_of(text: str, options: TableOptions) -> tuple[str, Header | None]:
    """The separator under which most values stand below a heading, and that header."""
    head = "\n".join(_head(text, (_line(options) or 0) + SAMPLE // 3))
    tried = [separator for separator in SEPARATORS if separator in head or separator in ",;"]
    headers = {separator: find_header(split(head, separator).rows, _line(options)) for separator in tried}
    best = max(tried, key=lambda separator: header.merit if (header := headers[separator]) else (False, -1))
    return best, headers[best]


def _head(text: str, lines: int = SAMPLE) -> list[str]:
    return text[: max(_HEAD, 400 * lines)].split("\n", lines)[:lines]


def _line(options: TableOptions) -> int | None:
    return int(options.header) if options.header else None


def _no_header(options: TableOptions) -> GridError:
    if options.header:
        return GridError(f"line {options.header} is empty, or beyond its end. Correct :header=.")
    return GridError(
        "no line of names stands above rows of values. Add one, such as date,value or name,lon,lat,load. If it has "
        "one, give that line's number, as in FILE:header=3."
    )


def _from_workbook(path: Path, name: str, options: TableOptions) -> Table:
    check_size(unpacked=path.stat().st_size)
    sheets = sheets_of(path)
    if options.sheet:
        asked = [own for own in sheets if own.strip().casefold() == options.sheet.casefold()]
        if not asked:
            raise GridError(f"it has no sheet '{options.sheet}'. Choose from: {some(sheets)}.")
    else:
        asked = [own for own, (_, is_hidden) in sheets.items() if not is_hidden]
    found: dict[str, tuple[Sheet, Header]] = {}
    for own in asked:
        sheet = sheets[own][0]()
        check_size(len(sheet.rows), int(sheet.rows.lengths.max(initial=0)))
        if header := find_header(sheet.rows, _line(options)):
            found[own] = sheet, header
    # A sheet of notes may hold a few numbers, but it names no time or place.
    tables = [own for own, (_, header) in found.items() if header.merit[0]] or list(found)
    if not tables:
        raise _no_header(options)
    if len(tables) > 1:
        raise GridError(f"several sheets hold a table: {some(tables)}. Name one, as in FILE:sheet={tables[0]}.")
    table = as_it_is_shown(table_in(*found[tables[0]], name, options), path, tables[0])
    if len(sheets) > 1:
        table.note(f"the sheet '{tables[0]}' is read, of {some(sheets)}.")
    return table


def table_of(frame: pd.DataFrame, name: str, options: TableOptions, row: str) -> Table:
    """From plain columns. `row` is what messages call a row."""
    columns = []
    for place, heading in enumerate(map(str, frame.columns)):
        values: Any = frame.iloc[:, place].to_numpy()
        cells = np.empty(len(values), object)
        cells[:] = list(map(cell_text, values))
        columns.append(Column(letter_of(place), (heading,), cells))
    return Table(name, columns, np.arange(1, len(frame) + 1), options, row)


def _point_layers(path: Path) -> list[Layer]:
    layers = layers_in(path, "sources", lambda kind: not re.search("Polygon|Line", kind))
    if len({name for _, name in layers}) > 1 and any(file.suffix.lower() != ".kml" for file, _ in layers):
        raise GridError(f"it has the point layers {', '.join(name for _, name in layers)}. Export one of them.")
    return [read_layer(file, name, path, "sources") for file, name in layers if file.suffix == layers[0][0].suffix]


def _from_points(layers: Sequence[Layer], name: str, options: TableOptions) -> Table:
    import shapely  # slow to import, and no other kind of table needs it

    frames = []
    for layer in layers:
        check_size(len(layer.geometries), len(layer.columns))
        shapes = shapely.from_wkb(layer.geometries)
        present = ~(shapely.is_missing(shapes) | shapely.is_empty(shapes))
        if ((shapely.get_dimensions(shapes) != 0) | (shapely.get_num_coordinates(shapes) != 1))[present].any():
            raise GridError("some of its features are not single points. Give one point for each source.")
        x, y = np.full((2, len(shapes)), np.nan)
        x[present], y[present] = shapely.get_coordinates(shapes).T
        crs = options.crs or layer.crs
        frames.append(
            pd.DataFrame(layer.columns | dict(zip(OWN_POSITION, in_degrees(x, y, crs) if crs else (x, y), strict=True)))
        )
    if not sum(map(len, frames)):
        raise GridError("it has no points. Sources must be points, not lines or areas.")
    return table_of(pd.concat(frames), name, replace(options, crs=None), "feature")
