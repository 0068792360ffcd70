"""Numbers, units and tables as people read them, for the terminal, the figures and the report."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_LARGE_NUMBERS = {"trillion": 1e12, "billion": 1e9, "million": 1e6}


class TextTable(NamedTuple):
    """A table for people, which the terminal and the report each lay out in their own way."""

    header: list[str]
    rows: list[list[str]]

    @classmethod
    def of(cls, rows: Iterable[Mapping[str, str]]) -> "TextTable":
        """From rows that each have the same labels, in the order of the columns."""
        rows = list(rows)
        header = list(rows[0]) if rows else []
        return cls(header, [[row[label] for label in header] for row in rows])


def number(value: float | None, digits: int = 4) -> str:
    """A number to about so many significant `digits`, with a word for millions and above."""
    if value is None or math.isnan(value):
        return "n/a"
    if abs(value) >= 1e15:
        return f"{value:.{digits}g}"
    for word, size in _LARGE_NUMBERS.items():
        if abs(value) >= size:
            return f"{number(value / size, digits)} {word}"
    return f"{value:,.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value:.{digits}g}"


def optional(value: float | None, form: str) -> str:
    """A number that may be lacking, in a format such as ".2f" or ".0%"."""
    return "n/a" if value is None or math.isnan(value) else format(value, form)


def roughly(value: float) -> str:
    """To three significant digits, for a sentence."""
    return number(float(f"{value:.3g}"), 3)


def told_apart(first: float | None, second: float | None) -> tuple[str, str]:
    """Two numbers with the fewest digits, from four to six, at which they differ; or with four if they do not."""
    digits = next((digits for digits in (4, 5, 6) if number(first, digits) != number(second, digits)), 4)
    return number(first, digits), number(second, digits)


def change(before: float | None, after: float | None) -> str:
    """A change as a percentage or, beyond 1,000%, as a multiple."""
    if before is None or after is None or before <= 0:
        return "n/a"
    if after >= 11 * before:
        return f"{number(after / before, 3)} times"
    share = after / before - 1
    if -1 < share < -0.9995:  # which is not yet all
        return f"{math.ceil(share * 1e5) / 1e5:.3%}"
    return f"{share:+.3%}" if 5e-6 <= abs(share) < 1e-3 else f"{share:+.1%}"


def share_changed(share: float | None) -> str:
    return change(1, None if share is None else 1 + share)


def percent(share: float) -> str:
    """A share of a whole, which is called none or all only if it is."""
    return "under 1%" if 0 < share < 0.005 else "over 99%" if 0.995 <= share < 1 - 1e-9 else f"{share:.0%}"


def fine_percent(share: float) -> str:
    """Like `percent`, but with a decimal near none and near all."""
    if share in (0, 1) or 0.0095 <= abs(share) <= 0.995:
        return f"{share:.0%}"
    return f"{share:.1%}" if abs(share) > 1e-3 else "under 0.1%"


def joined(*parts: str) -> str:
    """The parts of a heading that are not empty, with commas between them."""
    return ", ".join(part for part in parts if part)


def unit(text: str) -> str:
    """A unit with its powers raised. It is empty for a pure number."""
    return "" if text == "1" else re.sub(r"(?<=[a-z])-?\d", lambda power: power[0].translate(_SUPERSCRIPTS), text)


def words(name: str) -> str:
    """A variable's name as a heading."""
    return name.replace("_", " ").capitalize()


def printable(text: str) -> str:
    """Text without control characters, so that a name from a file cannot steer the terminal."""
    return "".join(character if character.isprintable() else " " for character in text)


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """A table for the terminal, in columns that are aligned on the left."""
    cells = [[printable(str(cell)) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ["  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) for row in cells]
    return "\n".join(line.rstrip() for line in lines)
