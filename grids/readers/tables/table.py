"""A table as columns of text, what its user has said about it, and the record of what is decided."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from planktide.grids.errors import GridError
from planktide.grids.text import GUESS

MISSING = frozenset(
    {
        *("", "nan", "na", "n/a", "n.a.", "null", "none", "missing", "no data", "nodata", "nr", "ns", "nm", "mm"),
        *("-", "--", "---", "\N{EN DASH}", "\N{EM DASH}", ".", "..", "...", ":", "?", "*", "**", "***"),
        *("#n/a", "#num!", "#value!", "#div/0!", "#ref!"),  # a spreadsheet's
        *("ice", "eqp", "ssn", "bkw", "dis", "rat", "mnt", "fld"),  # the U.S. Geological Survey's
    }
)
SAMPLE = 1000  # rows, from which a table's layout and a column's kind are told
BAD_SHARE = 0.1  # of the rows. More bad ones than this, and than one, show that the table was misunderstood

_KEYWORDS = (
    *("sheet", "header", "encoding", "decimal", "missing", "unit"),
    *("dates", "years", "names", "position", "crs", "sum", "ignore", "incomplete", "codes", "reject"),
)
_NAME_AND_UNIT = re.compile(r"(.*?)\s*[(\[](.*)[)\]]", re.DOTALL)
_MOST_LISTED = 12
_ONES = bytes.maketrans(b"23456789", b"11111111")


class ExactNumber(str):
    """A number that its file holds as a number, so that its decimal mark is not in doubt."""

    __slots__ = ()


class Uncalculated(str):
    """A workbook's formula that has no stored value."""

    __slots__ = ()


class Verdict(IntEnum):
    """What a quality code says of a value. Of several, the last in this order holds."""

    GOOD = 0
    DOUBTED = 1  # but usable, such as an estimate
    UNKNOWN = 2
    ABOVE = 3  # the range of its method
    BELOW = 4  # detection
    ZERO = 5  # since nothing was discharged
    REJECTED = 6
    BLANK = 7  # or a spike, or anything else that is no sample of the water


class Codes(NamedTuple):
    """Of each value in a column."""

    verdicts: np.ndarray
    written: np.ndarray


@dataclass(frozen=True)
class TableOptions:
    """What follows a table's file name, as in ``FILE:COLUMN:unit=kg/day:Nutrient=TN``."""

    column: str | None = None
    sheet: str | None = None
    header: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    missing: str | None = None
    unit: str | None = None
    dates: str | None = None
    years: str | None = None
    names: str | None = None
    position: str | None = None
    crs: str | None = None
    sum: str | None = None
    ignore: str | None = None
    incomplete: str | None = None
    codes: str | None = None
    reject: str | None = None
    zones: str | None = None  # the column of --zone-field
    filters: tuple[tuple[str, str], ...] = ()  # a column, and a value that it must have
    day_order: str | None = None  # from --dates

    @classmethod
    def of(cls, text: str | None, day_order: str | None = None) -> "TableOptions":
        """A colon begins a new choice only before NAME=, so that one can stand in a heading or in EPSG:4326."""
        parts = [part.strip() for part in re.split(r":(?=[^:=]+=)", text or "")]
        column = None if "=" in parts[0] else parts.pop(0) or None
        pairs = [(key.strip(), value.strip()) for key, _, value in (part.partition("=") for part in parts)]
        stated = {key: value for key, value in pairs if key in _KEYWORDS}
        for key, value in stated.items():
            if not value or sum(key == other for other, _ in pairs) > 1:
                raise GridError(f":{key}= needs one value. Give it once.")
        if stated.get("decimal", "point") not in ("point", "comma"):
            raise GridError(f":decimal= cannot be '{stated['decimal']}'. Write point or comma.")
        if stated.get("incomplete", "drop") != "drop":
            raise GridError(f":incomplete= cannot be '{stated['incomplete']}'. Write drop.")
        if not re.fullmatch(r"[1-9]\d{0,8}", stated.get("header", "1")):
            raise GridError(f":header= cannot be '{stated['header']}'. Give the number of a line, from 1.")
        filters = tuple(pair for pair in pairs if pair[0] not in _KEYWORDS)
        return cls(column, **stated, filters=filters, day_order=day_order)


@dataclass(frozen=True, eq=False)
class Column:
    letter: str
    headings: tuple[str, ...]  # from the top, if the header has several rows
    cells: np.ndarray  # of text
    unit_below: str = ""  # in a row of units
    merged: np.ndarray | None = None  # the cells, with a merged one's text in each row that it spans
    codes: Codes | None = None  # if a portal's layout says which are its own
    is_declared: bool = False  # by such a layout, to be the depth of each sample, or a load

    @property
    def heading(self) -> str:
        return " / ".join(self.headings) or f"column {self.letter}"

    @property
    def name(self) -> str:
        return name_and_unit(self.headings[-1])[0] if self.headings else ""

    @property
    def label(self) -> str:
        """What a message calls it."""
        return self.name if len(self.headings) == 1 and self.name else f"column {self.letter}"

    @property
    def unit(self) -> str:
        """As it is written, in a row of units or in brackets."""
        return self.unit_below or (name_and_unit(self.headings[-1])[1] if self.headings else "")

    @cached_property
    def words(self) -> str:
        """Its name in small letters, with a space between words however they were joined."""
        return words_of(self.name)

    @property
    def labels(self) -> np.ndarray:
        """The cells as names, dates or positions. Those hold for every row of a merged cell, and amounts do not."""
        return self.cells if self.merged is None else self.merged

    @cached_property
    def sample(self) -> list[str]:
        """Some cells that are filled in, from all parts of the table."""
        filled = [cell for cell in self.cells[:: len(self.cells) // SAMPLE + 1] if cell.lower() not in MISSING]
        return filled or [cell for cell in pd.unique(self.cells) if cell.lower() not in MISSING][:SAMPLE]

    @cached_property
    def sample_shapes(self) -> list[tuple[str, int]]:
        """An example of each way in which the `sample` is written, with how many of its cells are written so."""
        codes, examples = by_shape(np.fromiter(self.sample, object))
        return list(zip(examples, np.bincount(codes).tolist(), strict=True))

    @cached_property
    def distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's position among the different `labels`, and those."""
        return pd.factorize(self.labels)

    def rows_where(self, test: Callable[[str], object]) -> np.ndarray:
        """Whether each row's label passes a test, which is made once for each different one."""
        codes, labels = self.distinct
        return np.fromiter(map(test, labels), bool, len(labels))[codes]

    def at(self, rows: np.ndarray) -> "Column":
        merged, codes = self.merged, self.codes and Codes(*(own[rows] for own in self.codes))
        return replace(self, cells=self.cells[rows], merged=None if merged is None else merged[rows], codes=codes)


@dataclass(frozen=True, eq=False)
class Table:
    """As in `Reading`, a note only interprets the table, and a warning says what was removed, changed or doubted."""

    name: str
    columns: list[Column]
    lines: np.ndarray  # the number of each row in its file
    options: TableOptions = field(default_factory=TableOptions)
    row: str = "line"  # what a row is called
    separator: str | None = None
    remarks: Sequence[tuple[int, str]] = ()  # the titles, comments and notes, with their lines
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    epoch: str = "1899-12-30"  # from which Excel counts days

    def __len__(self) -> int:
        return len(self.lines)

    def note(self, text: str) -> None:
        if (text := f"{self.name}: {text}") not in self.notes:
            self.notes.append(text)

    def guess(self, text: str) -> None:
        """A note on what the table itself does not settle."""
        self.note(text + GUESS)

    def warn(self, text: str) -> None:
        if (text := f"{self.name}: {text}") not in self.warnings:
            self.warnings.append(text)

    def at(self, rows: np.ndarray) -> "Table":
        """Some of its rows, with the same record."""
        return replace(self, columns=[column.at(rows) for column in self.columns], lines=self.lines[rows])

    def where(self, rows: np.ndarray) -> str:
        """The rows that are marked, as a message names them."""
        return count_lines(np.unique(self.lines[rows]).tolist(), self.row)

    def quote(self, column: Column, rows: np.ndarray) -> str:
        """The first of the cells that are marked, as a message names it."""
        first = int(np.argmax(rows))
        cell = f"'{shortened(column.labels[first])}'" if column.labels[first] else "nothing"
        return f"{self.row} {self.lines[first]} has {cell} for {column.label}"

    def check_few(self, column: Column, bad: np.ndarray, advice: str) -> None:
        """Refuse the table unless the `bad` cells are a few among good ones."""
        if bad.all() or too_many(int(bad.sum()), len(self)):
            more = f", and {bad.sum() - 1:,} more of its {len(self):,} rows are as unclear" if bad.sum() > 1 else ""
            raise GridError(f"{self.quote(column, bad)}{more}. {advice}")

    def find(self, text: str) -> Column | None:
        """The column that is printed so, with or without its unit; else the one with that letter."""
        wanted = _plain(text)
        for fits in (
            lambda column: column.heading == text,
            lambda column: column.name == text,
            lambda column: wanted in (_plain(column.heading), _plain(column.name)),
            lambda column: wanted == _plain(f"{column.name} ({column.unit})"),
            lambda column: any(wanted in (_plain(part), _plain(name_and_unit(part)[0])) for part in column.headings),
            lambda column: column.letter == text,
        ):
            found = list(filter(fits, self.columns))
            if len(found) > 1:
                raise GridError(f"several columns are called '{text}': {listed(found)}. Name one by its letter.")
            if found:
                return found[0]
        return None

    def named(self, text: str, joined_by: str) -> list[Column]:
        """The columns of a list, such as AF+AK. The mark that joins them may stand in their names too."""
        parts, found = text.split(joined_by), []
        while parts:
            for count in range(len(parts), 0, -1):
                if column := self.find(joined_by.join(parts[:count]).strip()):
                    found.append(column)
                    del parts[:count]
                    break
            else:
                raise self.lacks(parts[0].strip())
        if len(set(found)) < len(found):
            raise GridError(f"'{text}' names one column twice. Name it once.")
        return found

    def lacks(self, text: str) -> GridError:
        return GridError(f"it has no column '{text}', but {listed(self.columns)}. Name one as FILE:COLUMN.")

    def filtered(self) -> "Table":
        """The rows that the user has asked for. Filters on one column are alternatives."""
        kept: dict[Column, np.ndarray] = {}
        for name, value in self.options.filters:
            if not (column := self.find(name)):
                raise GridError(
                    f"it has no column '{name}' to pick rows by, but {listed(self.columns)}. Name one of those, or "
                    f"one of the choices {', '.join(_KEYWORDS)}."
                )
            codes, labels = column.distinct
            fits = np.array([_plain(label) == _plain(value) for label in labels])[codes]
            if not fits.any():
                raise GridError(f"no row has '{value}' for {column.name}. Choose from: {some(labels)}.")
            kept[column] = kept.get(column, False) | fits
        if not kept:
            return self
        rows = np.logical_and.reduce(list(kept.values()))
        asked = ", ".join(f"{name}={value}" for name, value in self.options.filters)
        if not rows.any():
            raise GridError(f"no row has all of {asked}. Drop one of those.")
        self.note(f"{rows.sum():,} of its {len(self):,} rows have {asked}, and only those are used.")
        return self.at(rows)


def by_shape(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's position among some examples, and those. Cells share one if they differ only in the digits 1 to 9.

    Such cells are written alike, and even a million numbers have few shapes. All that are `ExactNumber` have one.
    """
    shapes = [
        b"\xff" if type(cell) is ExactNumber else cell.encode(errors="surrogatepass").translate(_ONES) for cell in cells
    ]
    codes, _ = pd.factorize(np.fromiter(shapes, object, len(cells)))
    return codes, cells[~pd.Index(codes).duplicated()]


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def too_many(bad: int, rows: int) -> bool:
    return bad > max(1, BAD_SHARE * rows)


def name_and_unit(heading: str) -> tuple[str, str]:
    """The unit is what stands in brackets at its end, if anything."""
    match = _NAME_AND_UNIT.fullmatch(heading.strip())
    return (match[1], match[2]) if match else (heading.strip(), "")


def words_of(name: str) -> str:
    apart = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", name)
    return " ".join(re.findall(r"[^\W_]+", apart)).lower()


def letter_of(position: int) -> str:
    """A column's letter in a spreadsheet, from its position counted from 0."""
    before, last = divmod(position, 26)
    return (letter_of(before - 1) if before else "") + chr(ord("A") + last)


def listed(columns: Sequence[Column]) -> str:
    """Columns as a message offers them. Letters are given where the headings alone would not do."""
    headings = [shortened(column.heading) for column in columns]
    if len(set(headings)) < len(headings) or any(len(column.headings) > 1 for column in columns):
        headings = [f"{column.letter} ({heading})" for column, heading in zip(columns, headings, strict=True)]
    more = len(headings) - 2 * _MOST_LISTED
    return ", ".join(headings[: 2 * _MOST_LISTED]) + (f" and {more:,} more" if more > 0 else "")


def some(texts: Iterable[object]) -> str:
    distinct = list(dict.fromkeys(map(str, texts)))
    more = len(distinct) - _MOST_LISTED
    shown = ", ".join(shortened(text) or "(empty)" for text in distinct[:_MOST_LISTED])
    return shown + (f" and {more:,} more" if more > 0 else "")


def count_lines(lines: Sequence[int], row: str = "line") -> str:
    if len(lines) == 1:
        return f"{row} {lines[0]}"
    return f"{len(lines):,} {row}s ({', '.join(map(str, lines[:5]))}{', ...' if len(lines) > 5 else ''})"


def shortened(text: str, length: int = 70) -> str:
    return text if len(text) <= length else f"{text[: length // 2 - 2]}...{text[-length // 2 + 2 :]}"


def _plain(text: str) -> str:
    return " ".join(text.casefold().split())
