"""Tell a table of series or of samples from a raster, by its content."""

import re
import zipfile
from contextlib import suppress
from pathlib import Path

import pandas as pd
import xarray as xr

from planktide.grids.errors import GridError
from planktide.grids.origins import InMemory, Origin
from planktide.grids.readers import archives
from planktide.grids.readers.estuary.measures import names_in_a_plan
from planktide.grids.readers.tables.content import is_matrix, names_a_place
from planktide.grids.readers.tables.files import TEXT_FILES, WORKBOOKS, layout_of, open_table, table_of, table_of_text
from planktide.grids.readers.tables.frames import dimensions_of_space, frame_of
from planktide.grids.readers.tables.portals import portal_of
from planktide.grids.readers.tables.positions import axis_named
from planktide.grids.readers.tables.series import STATION, differing_positions
from planktide.grids.readers.tables.sheets import MOST_BYTES, is_workbook
from planktide.grids.readers.tables.table import Table, TableOptions, name_and_unit, words_of
from planktide.grids.readers.tables.times import names_a_time, time_columns
from planktide.grids.text import decode_text

_HEAD = 2**17  # bytes


def is_series(origin: Origin, picks: str | None = None) -> bool:
    """Whether it is a table that says nothing of place, or is of one place or of stations. Any other is a raster."""
    picks_rows = "=" in (picks or "")
    if isinstance(origin, InMemory):
        return _is_series_in_memory(origin.data, picks_rows)
    if not origin.is_file():
        return False
    if is_workbook(origin):
        return True
    with suppress(GridError):
        if not archives.is_archive(origin):
            return _is_series_in_text(origin, picks_rows)
        if _holds_only_tables(origin):
            files = [file for file in archives.unpack(origin).rglob("*") if file.is_file()]
            files = [file for file in files if file.suffix.lower() != ".txt"] or files  # which may be notes
            return len(files) == 1 and is_series(files[0], picks)
    return False


def names_its_rows(origin: Origin, picks: str | None) -> bool:
    """Whether it is a table with a row for each of some names, and none for times."""
    if isinstance(origin, InMemory):
        is_a_table = isinstance(origin.data, pd.DataFrame | pd.Series)
    else:
        is_a_table = (
            origin.suffix.lower() in TEXT_FILES + WORKBOOKS
            and origin.is_file()
            and origin.stat().st_size < MOST_BYTES // 16
        )
    with suppress(GridError):
        return is_a_table and bool(names_in_a_plan(open_table(origin, TableOptions.of(picks))))
    return False


def _holds_only_tables(archive: Path) -> bool:
    names = [archive.stem]
    if zipfile.is_zipfile(archive):
        with zipfile.ZipFile(archive) as opened:
            names = [name for name in opened.namelist() if not name.endswith("/")]
    return all(Path(name).suffix.lower() in TEXT_FILES + WORKBOOKS for name in names)


def _is_series_in_memory(data: object, picks_rows: bool) -> bool:
    if isinstance(data, xr.DataArray | xr.Dataset):
        return bool(data.dims) and len(dimensions_of_space(data)) <= (1 if picks_rows else 0)
    if not isinstance(data, pd.DataFrame | pd.Series):
        return False
    if picks_rows or data.empty:
        return True
    frame = frame_of(data)
    if _is_of_stations(table_of(frame.head(), "", TableOptions(), "row")):
        return True
    places = frame.loc[:, [bool(axis_named(name_and_unit(heading)[0])) for heading in frame.columns]]
    return places.empty or not differing_positions(table_of(places.drop_duplicates(), "", TableOptions(), "row"))


def _is_series_in_text(path: Path, picks_rows: bool) -> bool:
    with path.open("rb") as file:
        content = file.read(_HEAD)
    head = decode_text(content)
    if is_matrix(head) or re.match(r"\s*(ncols\s|[<{])", head, re.IGNORECASE) or "\0" in head:
        return False
    if path.suffix.lower() not in TEXT_FILES and not (
        (header := layout_of(head, TableOptions())[1]) and header.merit[0]
    ):
        return False  # it names no time and no place
    if picks_rows or not names_a_place(head):
        return True
    if _is_of_stations(
        table_of_text(head.rpartition("\n")[0].encode() if len(content) == _HEAD else content, "", TableOptions())
    ):
        return True
    return path.stat().st_size <= MOST_BYTES // 16 and not _is_a_grid(open_table(path, TableOptions()))


def _is_of_stations(table: Table) -> bool:
    has_dates = time_columns(table) or any(names_a_time(column.name) for column in table.columns)
    has_stations = any(re.fullmatch(STATION, words_of(column.name)) for column in table.columns)
    return bool(portal_of(table) or (has_dates and has_stations))


def _is_a_grid(table: Table) -> bool:
    """As opposed to one place, or to scattered ones that were each sampled again and again."""
    if not (coordinates := differing_positions(table)):
        return False
    places = len(set(zip(*(column.labels for column in coordinates), strict=True)))
    are_scattered = len(coordinates) == 2 and all(len(column.distinct[1]) > 0.75 * places for column in coordinates)
    return not (are_scattered and time_columns(table) and len(table) >= 6 * places)
