"""Find the table among a sheet's rows: its header, its row of units and its data, apart from titles and notes."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from itertools import compress, count
from typing import NamedTuple

import numpy as np
import pandas as pd

from planktide.grids.errors import GridError
from planktide.grids.readers.tables.positions import axis_named
from planktide.grids.readers.tables.sheets import Row, Rows, Sheet
from planktide.grids.readers.tables.table import (
    MISSING,
    SAMPLE,
    Column,
    Table,
    TableOptions,
    count_lines,
    letter_of,
    name_and_unit,
    shortened,
    too_many,
)
from planktide.grids.readers.tables.times import names_a_time
from planktide.grids.units import is_only_a_unit, is_unit

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_VALUE = re.compile(  # a number, a date or an angle, however it is written
    r"(?![NSEW]\d+$)"  # a name, such as the parameter W1
    r"[<>≤≥=\s]*[-+\N{MINUS SIGN}\N{EN DASH}]?[NSEW]?\s?[.,]?\d[-+\d.,:/\s'\"°º\N{PRIME}\N{DOUBLE PRIME}"
    r"\N{RIGHT SINGLE QUOTATION MARK}\N{RIGHT DOUBLE QUOTATION MARK}eETZ*†]*([NSEW%]|[ap]m|UTC|GMT)?"
    rf"|(\d{{1,4}}(st|nd|rd|th)?[-./ ]*)?(?i:{_MONTH})[-./, ]*\d[-\d,:/. ]*",
)
_RDB_FORMAT = re.compile(r"\d*[sdnSDN]")


class Header(NamedTuple):
    """Positions among a sheet's rows."""

    first: int  # of the rows that hold only words
    data: int  # the first row after those
    merit: tuple[bool, int]  # whether it names a time or a place, and how many values stand in rows of its width


def find_header(whole: Rows, line: int | None = None) -> Header | None:
    """The rows of words that best head the values below them; or those from a `line` that the user names."""
    if line is not None:
        if line not in whole.lines:
            return None
        first = int(np.searchsorted(whole.lines, line))
        data = _end_of_words(whole, first + 1)
        return Header(first, data, _merit([_uncommented(whole[first])], list(whole.at(slice(data, SAMPLE)))))
    rows, found, place = list(whole.at(slice(SAMPLE))), [], 0
    while place < len(rows):
        data = _end_of_words(rows, place)
        words = [row for row in rows[place:data] if not _is_comment(row)]
        if not words and data > place:  # as NOAA's buoys write it
            words = [_uncommented(row) for row in rows[max(place, data - 2) : data]]
        end = next((later for later in range(data, len(rows)) if _could_head(rows[later], rows[data])), len(rows))
        if words and data < len(rows) and (merit := _merit(words, rows[data:end]))[1]:
            found.append(Header(place, data, merit))
        place = max(end, place + 1)
    if not found:
        return None
    best = max(found, key=lambda header: header.merit)
    # Of tables that are alike, the first is taken, so that the others are seen as its neighbours.
    return next(
        header
        for header in found
        if header.merit[0] == best.merit[0] and _are_alike(rows[header.data], rows[best.data])
    )


def table_in(sheet: Sheet, header: Header, name: str, options: TableOptions, strict: bool = False) -> Table:
    """If it is `strict`, a row of the wrong length is refused, and not only counted."""
    rows, word = sheet.rows, "line" if sheet.separator else "row"
    heading_rows, units, data = _heading_rows(rows, header, is_named=options.header is not None)
    width = max(len(row.cells) for row in heading_rows)
    remarks = [row for row in rows.at(slice(data)) if row.line not in {own.line for own in [*heading_rows, *units]}]
    body, passed_over = _body(rows.at(slice(data, None)), heading_rows, width, word, options.header is not None)

    headings = _headings(heading_rows, width)
    is_short = body.lengths <= max(place for place, parts in enumerate(headings) if parts)
    is_unclear = body.lengths > width
    is_unclear[is_unclear] = [any(row.cells[width:]) for row in body.at(is_unclear)]
    if strict or sheet.separator == " ":
        is_unclear |= is_short
    if is_unclear.any() and (strict or too_many(int(is_unclear.sum()), len(body)) or is_unclear.all()):
        first = body[int(is_unclear.argmax())]
        raise GridError(
            f"line {first.line} has {len(first.cells)} fields, but the header has {width}. If the file is cut short, "
            "download it again; if it has decimal commas, save it with semicolons."
        )
    left_out = body.lines[is_unclear].tolist()
    short = body.lines[is_short & ~is_unclear].tolist()
    body = body.at(~is_unclear)

    cells, lines = [body.column(place) for place in range(width)], body.lines
    below = [name_and_unit(cell)[1] if cell[:1] in "([" else cell for cell in units[0].cells] if units else []
    below = ["" if unit.lower() in MISSING - {"mm", "nm"} else unit for unit in (below + [""] * width)[:width]]
    columns = [
        Column(letter_of(place), parts, cells[place], below[place], _unmerged(sheet, place, cells[place], lines))
        for place, parts in enumerate(headings)
        if parts or any(cells[place])
    ]
    texts = [(row.line, " ".join(filter(None, row.cells))) for row in remarks + passed_over]
    table = Table(name, columns, lines, options, word, sheet.separator, texts)

    if left_out:
        table.warn(f"the cells of {count_lines(left_out)} do not match the header in number. That is left out.")
    if short:
        table.warn(f"cells are lacking in {count_lines(short)}. The last ones are taken as empty.")
    if hidden := [row.line for row in passed_over if _is_comment(row) and len(row.cells) == width and _values(row)]:
        table.warn(f"a # begins {count_lines(hidden, word)}, which is therefore left out as a comment.")
    top = heading_rows[0].line
    if above := [row.line for row in remarks if not _is_comment(row) and _are_alike(row, body[0])]:
        table.warn(f"the values in {count_lines(above, word)} stand above the header, and are left out.")
    last = max(row.line for row in [*heading_rows, *units])
    decided = f"its header is {word} {top}" if last == top else f"its header is {word}s {top} to {last}"
    if notes := [(line, text) for line, text in texts if line > lines[-1]]:
        decided += f". From {word} {notes[0][0]} ('{shortened(notes[0][1], 40)}'), the rest is taken as notes"
    (table.guess if notes else table.note)(f"{decided}.")
    return table


def _is_comment(row: Row) -> bool:
    return row.cells[0].startswith("#") and row.cells[0].lower() not in MISSING


def _uncommented(row: Row) -> Row:
    if not _is_comment(row):
        return row
    first = row.cells[0].lstrip("# ")
    return Row(row.line, [first, *row.cells[1:]] if first else row.cells[1:] or [""])


@lru_cache(2**14)  # a sample's cells are asked about many times, and most are repeats
def _is_value(cell: str) -> bool:
    return bool(_VALUE.fullmatch(cell))


def _values(row: Row) -> list[int]:
    """The positions of its numbers, dates and angles."""
    return list(compress(count(), map(_is_value, row.cells)))


def _filled(row: Row) -> list[int]:
    return [place for place, cell in enumerate(row.cells) if cell]


def _are_alike(row: Row, other: Row) -> bool:
    return len(row.cells) == len(other.cells) and _values(row) == _values(other)


def _is_words(row: Row) -> bool:
    """Whether it has no values, other than years or months as headings, and the 1 that is a unit."""
    values = [row.cells[place] for place in _values(row)]
    if not values:
        return any(cell.lower() not in MISSING for cell in row.cells)
    words = [cell for cell in row.cells if cell and cell not in values]
    if set(values) == {"1"} and any(re.fullmatch(r"UTC|degrees?_\w+", word) for word in words):
        return True
    if {"lon", "lat"} <= {axis_named(word) for word in words if word.lower() not in ("x", "y")}:
        return True
    if not (words and all(value.isdecimal() and len(value) <= 4 for value in values)):
        return False
    numbers = list(map(int, values))
    is_years = (
        len(numbers) >= 3 and 1800 <= min(numbers) <= max(numbers) <= 2200 and set(np.diff(numbers)) in ({1}, {-1})
    )
    return is_years or (numbers == list(range(1, 13)) and any(map(names_a_time, words)))


def _is_hashed_name(row: Row) -> bool:
    """As in "#1 outfall,27.7,-82.6,400"."""
    is_name = re.match(r"#\s?\d", row.cells[0]) and not _VALUE.fullmatch(row.cells[0].lstrip("# "))
    return bool((is_name or re.fullmatch(r"#\d{1,3}", row.cells[0])) and _values(row))


def _end_of_words(rows: Sequence[Row] | Rows, place: int) -> int:
    while place < len(rows) and (
        not _is_hashed_name(rows[place]) if _is_comment(rows[place]) else _is_words(rows[place])
    ):
        place += 1
    return place


def _could_head(row: Row, earlier: Row) -> bool:
    """Whether a row among data could begin another table."""
    words = [cell for cell in row.cells if cell.lower() not in MISSING]
    return not _is_comment(row) and len(words) >= min(2, len(earlier.cells)) and _is_words(row)


def _known_names(row: Row) -> list[int]:
    names = (name_and_unit(cell)[0] for cell in row.cells)
    return [place for place, name in enumerate(names) if len(name) < 40 and (names_a_time(name) or axis_named(name))]


def _merit(words: Sequence[Row], data: Sequence[Row]) -> tuple[bool, int]:
    def fits(row: Row, heading: Row) -> bool:
        return _filled(heading)[-1] < len(row.cells) and not any(row.cells[len(heading.cells) :])

    merits = [(False, 0)]
    values = [(row, _values(row)) for row in data if not _is_comment(row) or _is_hashed_name(row)]
    for heading in filter(_filled, words[-8:]):
        if len(heading.cells) == 1 and len(re.findall("[,;\t|]", heading.cells[0])) > 1:
            continue  # it is split at the wrong separator
        counts = Counter(place for row, places in values if fits(row, heading) for place in places)
        named = sum(count for place, count in counts.items() if heading.cells[place])
        # A row that is too long or too short is a poor sign, but it is the only one in a file that is damaged.
        named = 2 * named or min(1, len(values) * (len(heading.cells) > 1))
        merits.append((any(counts[place] for place in _known_names(heading)), named))
    return max(merits)


def _heading_rows(rows: Rows, header: Header, is_named: bool) -> tuple[list[Row], list[Row], int]:
    """The rows of headings, the row of units if there is one, and the position of the first row of data."""
    block, data = list(rows.at(slice(header.first, header.data))), header.data
    following = list(rows.at(slice(data, data + 50)))
    if is_named:
        words = [_uncommented(block[0]), *(row for row in block[1:] if not _is_comment(row))]
    else:
        words = [row for row in block if not _is_comment(row)]
        if not words or _merit(words, following[:20]) < _merit([_uncommented(block[-1])], following[:20]):
            words = [row for row in map(_uncommented, block[-2:]) if _filled(row)]
    sample = [row for row in following if _values(row)]
    numeric = {place for row in sample for place in _values(row)}
    textual = {place for row in sample for place in _filled(row) if row.cells[place].lower() not in MISSING} - numeric

    def is_units(row: Row) -> bool:
        cells = [cell for cell in row.cells if cell]
        return any(map(is_unit, cells)) and not any(row.cells[place] for place in textual if place < len(row.cells))

    def rank(row: Row) -> tuple[bool, int, bool, int]:
        is_known = bool(set(_known_names(row)) & numeric) and len(_filled(row)) >= min(2, len(numeric))
        return is_known, len(_filled(row)), not is_units(row), -row.line if is_known else row.line

    def heads_columns(row: Row) -> bool:
        return _filled(row) != [0]

    names = (
        words[0]
        if is_named
        else max((row for row in words[-8:] if not _is_rdb_format(row)), key=rank, default=words[0])
    )
    headings, at = [names], words.index(names)
    units: list[Row] = []
    filled = [cell for cell in names.cells if cell]
    is_whole = len(set(filled)) == len(filled) and numeric - {0} <= set(_filled(names))
    for row in reversed(words[:at]):
        if is_whole or not heads_columns(row) or row.line != headings[0].line - 1:
            break
        headings.insert(0, row)
    for row in words[at + 1 :]:
        if _is_rdb_format(row):
            continue
        has_name = any(row.cells[place] for place in textual if place < len(row.cells))
        only_units = row is words[-1] and all(map(is_only_a_unit, filter(None, row.cells)))
        if not units and (is_whole or only_units) and any(map(is_unit, row.cells)):
            units.append(row)
        elif not is_whole and heads_columns(row) and not units:
            headings.append(row)
        elif not units and not has_name and (heads_columns(row) or len(names.cells) == 1):
            units.append(row)
        elif has_name:  # a row of data that has no values
            return headings, units, int(np.searchsorted(rows.lines, row.line))
    if not units and data + 1 < len(rows) and _is_units_with_a_number(rows[data], rows[data + 1]):
        return headings, [rows[data]], data + 1
    return headings, units, data


def _is_rdb_format(row: Row) -> bool:
    return all(_RDB_FORMAT.fullmatch(cell) for cell in row.cells) and any(cell[0].isdecimal() for cell in row.cells)


def _is_units_with_a_number(row: Row, following: Row) -> bool:
    """As ERDDAP's are for salinity, whose unit is 1e-3."""
    worded = [row.cells[place] for place in set(_values(following)) & set(_filled(row)) - set(_values(row))]
    are_factors = all(re.fullmatch(r"10*|1[eE][-+]?\d+|0\.0*1", row.cells[place]) for place in _values(row))
    return are_factors and any(map(is_unit, worded))


def _headings(rows: Sequence[Row], width: int) -> list[tuple[str, ...]]:
    """Each column's headings from the top. One in an upper row holds until the next in its row or above it."""
    cells = [[" ".join(cell.split()) for cell in (row.cells + [""] * width)[:width]] for row in rows]
    headings, held = [], [""] * len(rows)
    for place in range(width):
        own = [row[place] for row in cells]
        first_new = next((level for level, cell in enumerate(own) if cell), 0)
        held = held[:first_new] + own[first_new:]
        headings.append(tuple(dict.fromkeys(filter(None, held))))
    return headings


def _body(rows: Rows, headings: Sequence[Row], width: int, word: str, may_end_early: bool) -> tuple[Rows, list[Row]]:
    """The rows of data, and the comments and notes among and below them."""
    first_rows = list(rows.at(slice(SAMPLE)))
    sample = [row for row in first_rows if not _is_comment(row) or _is_hashed_name(row)] or first_rows
    counts = Counter(place for row in sample for place in _values(row))
    numeric = {place for place, count in counts.items() if 2 * count >= max(counts.values())}

    def has_values(row: Row) -> bool:
        return any(place < len(row.cells) and _VALUE.fullmatch(row.cells[place]) for place in numeric)

    def is_note(row: Row, earlier: Row) -> bool:
        is_sentence = bool(re.search(r"[^\W\d]{2}.*[ :]|^[*†]", row.cells[0])) and not _VALUE.fullmatch(row.cells[0])
        is_apart = row.line > earlier.line + 1 or len(row.cells) != width
        if has_values(row):
            return is_sentence and (0 in numeric or (is_apart and len(_values(row)) < len(numeric) / 2))
        return (is_apart and any(cell.lower() not in MISSING for cell in row.cells)) or (
            is_sentence
            and (0 in numeric or ((_filled(row) == [0] and len(row.cells[0].split()) > 3) or ":" in row.cells[0]))
        )

    # Most rows have a value, and begin like neither a comment nor the header. Only the others are looked at one by one.
    is_data = _with_values(rows, sorted(numeric, key=lambda place: len(set(rows.at(slice(SAMPLE)).column(place)))))
    is_data &= (firsts := rows.column(0)) != headings[0].cells[0]
    is_data &= firsts.astype("U1") != "#"
    passed_over: list[Row] = []
    for place in np.flatnonzero(~is_data).tolist():
        row, is_first = rows[place], len(passed_over) == place
        if _is_comment(row) and not (_is_hashed_name(row) and 0 not in numeric):
            passed_over.append(row)
        elif (has_values(row) and row.cells != headings[0].cells) or is_first:
            is_data[place] = True
        elif row.cells == headings[0].cells and has_values(rows[place - 1]):
            passed_over.append(row)  # as where files were joined
        elif _heads_another_table(row, rows.at(slice(place + 1, place + 4)), numeric, headings[0]):
            if not may_end_early:
                raise GridError(
                    f"another table begins at {word} {row.line}. Say which to read, by adding :header="
                    f"{headings[0].line} or :header={row.line} to the file's name."
                )
            passed_over.append(row)
            is_data[place:] = False
            break
        else:
            is_data[place] = True
    if not is_data.any():
        raise GridError("it has a header but no rows. Download it again.")

    body = rows.at(is_data)
    end = len(body)
    while end > 1 and (not has_values(body[end - 1]) or is_note(body[end - 1], body[end - 2])):
        end -= 1
    end = next((place for place in range(end, len(body)) if is_note(body[place], body[place - 1])), len(body))
    return body.at(slice(end)), sorted([*passed_over, *body.at(slice(end, None))])


def _with_values(rows: Rows, places: Sequence[int]) -> np.ndarray:
    """Whether each row has a value in one of some columns. It is quickest if the first has few different cells."""
    found = np.zeros(len(rows), bool)
    for place in places:
        codes, cells = pd.factorize(rows.at(~found).column(place))
        found[~found] = np.array(list(map(_is_value, cells)), bool)[codes]
    return found


def _heads_another_table(row: Row, following: Rows, numeric: set[int], heading: Row) -> bool:
    """Whether it has different words over most of the values that follow it, and a time or a place among them."""
    data = next((later for later in following if _values(later) and not _is_words(later)), None)
    if data is None or len(data.cells) != len(row.cells):
        return False
    words = {row.cells[place] for place in _values(data) if row.cells[place].lower() not in MISSING}
    shares_names = bool(set(row.cells) & set(heading.cells) - {""})
    return len(words) > len(_values(data)) / 2 and (shares_names or bool(_known_names(row)))


def _unmerged(sheet: Sheet, place: int, cells: np.ndarray, lines: np.ndarray) -> np.ndarray | None:
    ranges = [(first, last) for column, first, last in sheet.merged if column == place and first >= lines[0]]
    if not ranges:
        return None
    filled = cells.copy()
    for first, last in ranges:
        start, stop = np.searchsorted(lines, [first, last + 1])
        if start < stop and lines[start] == first:
            filled[start:stop] = [cells[start]] * (stop - start)
    return filled
