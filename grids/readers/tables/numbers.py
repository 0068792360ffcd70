"""A column's cells as numbers: its decimal mark, its gaps, and its values below detection."""

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from planktide.grids.errors import GridError
from planktide.grids.readers.tables.quality import codes_of
from planktide.grids.readers.tables.table import (
    Column,
    ExactNumber,
    Table,
    Uncalculated,
    Verdict,
    by_shape,
    is_missing,
    some,
)

_SPACES = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
_AMOUNT = re.compile(  # an E before it or a star after it marks an estimate
    rf"(?P<bound>[<>≤≥]=?)?\s*(?:E\s?(?=\d))?(?P<sign>[-+\N{{MINUS SIGN}}\N{{EN DASH}}])?"
    rf"(?P<digits>\d(?:[\d.,{_SPACES}]*[\d.,])?|[.,]\d+)(?P<power>[eE][-+]?\d+)?\s*[*†]*"
)
_OTHER = {".": ",", ",": "."}
_WITH_MARK = {  # thousands are grouped in threes, or as in India
    mark: re.compile(
        rf"(?:\d*|[1-9]\d{{0,2}}([{other}{_SPACES}])\d{{3}}(?:\1\d{{3}})*"
        rf"|[1-9]\d?(?:[{other}]\d\d)+[{other}]\d{{3}})(?:[{mark}]\d*)?"
    )
    for mark, other in _OTHER.items()
}
# A number that `float` reads, once its decimal mark is a point
_BARE = {mark: re.compile(rf"[-+]?(\d+([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?") for mark in _OTHER}
_WORDS = {".": "point", ",": "comma"}
_NOT_DETECTED = re.compile(r"<?\s*(n\.?d\.?|b\.?d\.?l?\.?|lo[dq]|m?dl|rl|not detected|non-?detect|trace)", re.I)
_NO_DISCHARGE = re.compile(r"no[ -](discharge|flow)|NODI[ :=]*[C27]", re.IGNORECASE)
_NO_DATA = re.compile(r"NODI[ :=]*\w\w?", re.IGNORECASE)  # any other indicator of a discharge monitoring report
_LIMIT = r"(.* )?((detection|reporting|quantitation|quantification) limit|mdl|lo[dq]|rl|dl)"
_NO_MEASUREMENT = r"\b(depth|years?|month|day|date|time|station|site|id|no|lat\w*|lon|longitude)\b"
_SURE_CODE = re.compile(r"-9{3,}(\.9*)?|-99\.99|-3276[78]|-8{4,}|-7{4,}")
_LIKELY_CODE = re.compile(r"-?(9{2,}(\.9*)?|9\.99+)|-888|-777|-666")
_FAR = 5  # times the largest of a column's other values
_HUGE = 1e20  # the least of NetCDF's and GIS's fill values
_OUTCOMES = {  # what a value is multiplied by, and what is said
    Verdict.BLANK: (np.nan, "is of a blank, or of no sample of the water, in {where}: {codes}. That is left out."),
    Verdict.REJECTED: (np.nan, "is rejected in {where}: {codes}. That is left out."),
    Verdict.ZERO: (0.0, "has no discharge in {where}. That counts as zero."),
    Verdict.BELOW: (0.5, "is below detection in {where}. That counts as half the limit."),
    Verdict.ABOVE: (1.0, "is above its range in {where}. That counts as the limit, which is too low."),
    Verdict.UNKNOWN: (
        1.0,
        "has a code that is not known in {where}: {codes}. It is kept, unless you add :reject=CODE.",
    ),
    Verdict.DOUBTED: (1.0, "is qualified in {where}: {codes}. It is kept, unless you add :reject=CODE."),
}


class Amounts(NamedTuple):
    values: np.ndarray  # NaN where a cell holds none
    below: np.ndarray  # where it is marked as less than the value
    above: np.ndarray
    unreadable: np.ndarray


def is_amount(cell: str) -> bool:
    return isinstance(cell, ExactNumber | Uncalculated) or bool(
        (match := _AMOUNT.fullmatch(cell)) and _marks_that_fit(match)
    )


def looks_numeric(column: Column) -> bool:
    """Whether at least half of the cells that are filled in are numbers."""
    shapes = [(cell, count) for cell, count in column.sample_shapes if not _verdict_of_text(cell)]
    return 2 * sum(count for cell, count in shapes if is_amount(cell)) >= sum(count for _, count in shapes)


def amounts_in(table: Table, column: Column, cells: np.ndarray | None = None) -> Amounts:
    """The numbers as they are written, in the column's own cells unless other `cells` are given."""
    cells = column.cells if cells is None else cells
    codes, examples = by_shape(cells)
    if formula := next((text for text in examples if isinstance(text, Uncalculated)), None):
        raise GridError(
            f"{column.label} has formulas with no stored value, such as {formula}, since no spreadsheet has worked "
            "them out. Open it in Excel or LibreOffice, recalculate, and save it."
        )
    matches = [None if isinstance(text, ExactNumber) else _AMOUNT.fullmatch(text) for text in examples]
    mark = _decimal_mark(table, column, [match for match in matches if match])

    is_bare = np.array([isinstance(text, ExactNumber) or _BARE[mark].fullmatch(text) for text in examples], bool)[codes]
    is_dressed = np.array(matches, bool)[codes] & ~is_bare
    values = np.full(len(cells), np.nan)
    values[is_bare] = cells[is_bare] if mark == "." else [cell.replace(",", ".") for cell in cells[is_bare]]
    values[is_dressed] = [_value(_AMOUNT.fullmatch(cell), mark) for cell in cells[is_dressed]]
    values[np.isinf(values)] = np.nan
    bounds = np.array([(match["bound"] or " ")[0] if match else " " for match in matches])
    below, above = np.isin(bounds, ["<", "≤"]), np.isin(bounds, [">", "≥"])
    blank = np.array(list(map(is_missing, examples)), bool)
    return Amounts(values, below[codes], above[codes], np.isnan(values) & ~blank[codes])


def exact_numbers(table: Table, column: Column) -> np.ndarray:
    """For a column in which anything but a number or a blank is a fault."""
    values, below, above, unreadable = amounts_in(table, column)
    if (bad := below | above | unreadable).any():
        raise GridError(f"{table.quote(column, bad)}. Write a number, or leave it empty.")
    return values


def with_its_codes(table: Table, column: Column, of_samples: bool = False) -> Column:
    def is_an_amount(other: Column) -> bool:
        is_measured = not re.search(_NO_MEASUREMENT, other.words) and not re.fullmatch(_LIMIT, other.words)
        return bool(other.sample) and is_measured and looks_numeric(other)

    return replace(column, codes=codes_of(table, column, is_an_amount, of_samples))


def _verdict_of_text(cell: str) -> Verdict:
    """Of what stands in a number's place. Only a code that is known has one other than the first."""
    patterns = {Verdict.BELOW: _NOT_DETECTED, Verdict.ZERO: _NO_DISCHARGE, Verdict.DOUBTED: _NO_DATA}
    return next((verdict for verdict, pattern in patterns.items() if pattern.fullmatch(cell)), Verdict.GOOD)


def measurements(table: Table, column: Column) -> np.ndarray:
    """A column's values, with NaN for gaps. Warnings count all that was not a plain number, except for blanks."""
    (values, below, above, unreadable), name = amounts_in(table, column), column.label
    verdicts, written = with_its_codes(table, column).codes or (0, column.cells)
    of_cells = np.select([below, above], [Verdict.BELOW, Verdict.ABOVE], Verdict.GOOD)
    of_cells[unreadable] = list(map(_verdict_of_text, column.cells[unreadable]))
    verdicts = np.maximum(verdicts, of_cells)
    if (unreadable := unreadable & (of_cells == Verdict.GOOD) & (verdicts < Verdict.BELOW)).any():
        table.check_few(column, unreadable, "Write a number, or leave it empty.")
        table.warn(
            f"{name} is no number in {table.where(unreadable)}: {some(column.cells[unreadable])}. That is a gap."
        )
    if (coded := _codes_for_no_data(table, name, values)).any():
        table.warn(
            f"{name} is {some(column.cells[coded])} in {table.where(coded)}, which is taken as a code for a gap. To "
            "keep it, add :missing=none."
        )
        values[coded] = np.nan

    undetected = verdicts == Verdict.BELOW
    limits = [own for own in table.columns if own is not column and re.fullmatch(_LIMIT, own.words)]
    if undetected.any() and len(limits) == 1 and limits[0].unit in ("", column.unit):
        values = np.where(undetected & ~below, np.fmax(values, amounts_in(table, limits[0]).values), values)
    if (unlimited := undetected & np.isnan(values)).any():
        table.warn(f"{name} is below detection in {table.where(unlimited)}, and no limit is given. That is a gap.")
    for verdict, (factor, finding) in _OUTCOMES.items():
        if (own := (verdicts == verdict) & (~np.isnan(values) | (verdict == Verdict.ZERO))).any():
            say = table.note if verdict == Verdict.UNKNOWN and table.options.reject else table.warn
            say(f"{name} {finding.format(where=table.where(own), codes=some(written[own]))}")
            values[own] = 0 if verdict == Verdict.ZERO else factor * values[own]
    return values


def _value(match: re.Match[str] | None, mark: str) -> float:
    if not (match and _WITH_MARK[mark].fullmatch(match["digits"])):
        return np.nan
    digits = re.sub(rf"[^\d{mark}]", "", match["digits"]).replace(",", ".")
    return float(digits + (match["power"] or "")) * (1 if match["sign"] in (None, "+") else -1)


def _marks_that_fit(match: re.Match[str]) -> str:
    """The decimal marks with which this is a number. A number with an exponent has no thousands."""
    digits = match["digits"]
    if digits.isdecimal():
        return ".,"
    return "".join(
        mark
        for mark, pattern in _WITH_MARK.items()
        if pattern.fullmatch(digits) and not (match["power"] and _OTHER[mark] in digits)
    )


def _marks_shown(matches: Iterable[re.Match[str]]) -> dict[str, str]:
    """The decimal marks that some cell can only be read with, and one such cell for each."""
    return {fits: match[0] for match in matches if len(fits := _marks_that_fit(match)) == 1}


def _decimal_mark(table: Table, column: Column, matches: list[re.Match[str]]) -> str:
    """What settles a cell such as 1,200: the user, the column's other cells, the other columns, or the separator."""
    if table.options.decimal:
        return "." if table.options.decimal == "point" else ","
    shown = _marks_shown(matches)
    if len(shown) == 2:
        raise GridError(
            f"{column.name} has both '{shown[',']}' and '{shown['.']}', so the decimal mark is unclear. Use one mark "
            "throughout."
        )
    unclear = [match for match in matches if re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", match["digits"])]
    if not unclear:
        return next(iter(shown), ".")
    example = next((match for match in unclear if "," in match["digits"]), unclear[0])
    written = example["digits"][-4]
    mark, is_sure = (
        (next(iter(shown)), True) if shown else _mark_from_elsewhere(table, column, matches, unclear, written)
    )
    if mark is None:
        raise GridError(
            f"'{example[0]}' in {column.name} could have decimals or thousands. Say which is the decimal mark, by "
            "adding :decimal=point or :decimal=comma to the file's name."
        )
    reading = f"'{example[0]}' in {column.name} is read as {_value(example, mark):g}"
    if not is_sure:
        table.warn(
            f"{reading}, since {table.separator} separates the cells. If not, add :decimal={_WORDS[_OTHER[mark]]}."
        )
    elif mark == written and not shown and _looks_grouped(matches, unclear):
        table.warn(
            f"{reading}, though others have no decimals. If it has thousands, add :decimal={_WORDS[_OTHER[mark]]}."
        )
    elif "," in (written, mark):
        table.note(f"{reading}, since its decimal mark is a {_WORDS[mark]}.")
    return mark


def _looks_grouped(matches: list[re.Match[str]], unclear: list[re.Match[str]]) -> bool:
    """No program writes decimals as both 950 and 1,200."""
    has_whole = any(match["digits"].isdecimal() and int(match["digits"]) >= 10 for match in matches)
    return has_whole and any(match["digits"].endswith("0") for match in unclear)


def _mark_from_elsewhere(
    table: Table, column: Column, matches: list[re.Match[str]], unclear: list[re.Match[str]], written: str
) -> tuple[str | None, bool]:
    """The mark, or None if the signs disagree or there are none; and whether more than the separator shows it."""
    signs: set[str] = set()
    for other in (other for other in table.columns if other.letter != column.letter):
        texts = [cell.strip("NSEW° ") for cell in other.sample if not isinstance(cell, ExactNumber)]  # angles count too
        if 2 * sum(map(is_amount, texts)) >= len(texts):
            signs |= set(_marks_shown(filter(None, map(_AMOUNT.fullmatch, texts))))
    if written == "." and table.separator != ";" and not signs:
        return ".", True
    if (written == "," or table.separator == ";") and _looks_grouped(matches, unclear):
        signs.add(_OTHER[written])
    elif written == "," and table.separator == ";" and signs:
        signs.add(",")
    if signs:
        return (signs.pop() if len(signs) == 1 else None), True
    if table.separator == ";":
        return (written if written == "," or not all(m["digits"].endswith("0") for m in unclear) else None), False
    return ("." if table.separator == "," else None), False


def _codes_for_no_data(table: Table, name: str, values: np.ndarray) -> np.ndarray:
    """-999 and its kin always are. A value such as 999 or -99 is one if it lies far from all the others."""
    if stated := table.options.missing:
        try:
            return np.isin(values, [] if stated == "none" else [float(code) for code in stated.split(",")])
        except ValueError:
            raise GridError(f":missing= cannot be '{stated}'. Give numbers with commas between, or none.") from None
    with np.errstate(all="ignore"):
        could_be = (values <= -666) | (values >= _HUGE) | (np.log10(abs(values)) % 1 > np.log10(9.89))  # 99 leads
    written = {value: f"{value:.12g}" for value in np.unique(values[could_be]).tolist()}
    codes = [value for value, text in written.items() if _SURE_CODE.fullmatch(text) or abs(value) >= _HUGE]
    likely = [value for value, text in written.items() if _LIKELY_CODE.fullmatch(text) and value not in codes]
    others = values[~np.isnan(values) & ~np.isin(values, codes + likely)]
    if len(others):
        for value in likely:
            is_far = abs(value) > _FAR * np.abs(others).max()
            if (is_far and len(others) >= 5) or (value <= -99 and (is_far or others.min() >= 0)):
                codes.append(value)
            elif is_far and value >= 999:
                table.warn(
                    f"{name} is {value:g} in {table.where(values == value)}. If that is a gap, add :missing={value:g}."
                )
    return np.isin(values, codes)
