"""A table's loads: which columns hold them, and what they are in tonnes a year."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from planktide.grids.errors import GridError
from planktide.grids.readers.sources.substances import check_can_be_added, nutrient_in, share_that_is
from planktide.grids.readers.tables.kinds import amount_columns, column_of_units, multipliers, units_by_row
from planktide.grids.readers.tables.numbers import measurements
from planktide.grids.readers.tables.table import Column, Table, listed, shortened, some, words_of
from planktide.grids.readers.tables.times import SPREAD
from planktide.grids.units import (
    Term,
    UnclearUnit,
    Unit,
    element_in,
    is_in_moles,
    names_a_substance,
    periods_in,
    tonnes_a_year_in,
    unit_of_heading,
    units_mentioned,
)

LOAD = "load"
UNEVEN = "uneven"  # in place of a period, for rows that are dated but are not each a day, a month or a year

_TONNES = Unit((Term("mass", "tonne", 1),))
_LOAD_WORDS = r"\b(loads?|loadings?|ld|flux|emissions?|fracht|carga)\b"
_OTHER_AMOUNTS = (
    r"\b(flow|streamflow|q|runoff|volume|dis|conc|concentration|yield|area|pop|population|depth|elevation|"
    r"temp|temperature|cost|price|entering)\b"  # the load that enters a treatment plant is counted in people
)
NOT_THE_LOAD = (
    r"\b(limits?|allow\w*|permit\w*|max\w*|min\w*|target|cap|capacity|exceed\w*|excess|over|reduc\w+|removed|"
    r"incoming|influent|design|cumulative|lower|upper|error|sd|se|ci|uncertainty|change|rank)\b"
)
_RUNNING_TOTAL = r"\b(ac)?cumulat\w+|\bto date\b|\bytd\b|\brunning (total|sum)"
_OTHER_PERIOD = r"\b(\d\d?\d? ?(day|week|month|year)s?|rolling|moving|quarter(ly)?|season(al)?|semi ?annual)\b"
_PERIOD_OF_A_LOAD = r"\b(daily|weekly|monthly|annual|yearly)( \w+){0,3}? (load|flux|discharge|emission)"
_NOT_LOADS = {
    "yield": "a yield, and not a load. Multiply it by the area that it is of",
    "concentration": "a concentration, and not a load. Multiply it by the flow",
    "flow": "a flow, and not a load. Multiply it by the concentration",
    "other": "no load",
}
_STATE = "State the whole unit, as in FILE:unit=kg/yr."


def load_columns(table: Table, loads: Sequence[str], apart: Sequence[Column]) -> dict[str, list[Column]]:
    """For each of a model's `loads`, the columns whose sum it is. Of several loads, none is guessed."""
    chosen = table.options.column
    if len(loads) == 1:
        return {loads[0]: table.named(chosen, "+") if chosen else [_only_load(table, loads[0], apart)]}
    if chosen:
        raise GridError(
            f"the model has the loads {', '.join(loads)}. Give the file a column for each, and drop :{chosen}."
        )
    found = {name: _called(table, name) for name in loads}
    if lacking := [name for name, column in found.items() if not column]:
        raise GridError(f"it has no column '{lacking[0]}', but {listed(table.columns)}. Add one, in tonnes a year.")
    return {name: [column] for name, column in found.items() if column}


def _called(table: Table, name: str) -> Column | None:
    return table.find(name) if any(column.name.lower() == name.lower() for column in table.columns) else None


def _only_load(table: Table, usual: str, apart: Sequence[Column]) -> Column:
    """The column with the `usual` name; else the only one that has a load's name or unit, or could be a load at all."""
    if called := _called(table, usual) or _called(table, SPREAD):
        return called
    # With no column of numbers, one that is headed as a load is taken, so that its refusal quotes a cell.
    amounts = amount_columns(table, apart) or [c for c in table.columns if c not in apart and is_load(table, c)]
    if not amounts:
        raise GridError(f"it has no column of loads. Add one, named {usual}, in tonnes a year.")
    verdicts = {column: is_load(table, column) for column in amounts}
    likely = [column for column in amounts if verdicts[column]] or [c for c in amounts if verdicts[c] is None]
    if usual == LOAD and len(likely) == 1 and not re.search(NOT_THE_LOAD, likely[0].words):
        return likely[0]
    if not likely:
        raise GridError(
            f"none of its columns is a load, by its name or its unit: {listed(amounts)}. A flow, a concentration or a "
            "yield is not one. Add a column in tonnes a year or, if one is, name it as FILE:COLUMN."
        )
    raise GridError(f"it has no column '{usual}', but {listed(likely)}. Name the loads as FILE:COLUMN.")


def is_load(table: Table, column: Column) -> bool | None:
    """By its unit or else its name; None if neither tells."""
    with suppress(GridError):
        unit = unit_of_heading(column.headings, column.unit_below)
        if unit.kind != "other":
            return unit.kind in ("load", "total")
    if units_mentioned(column.unit):
        return True  # a unit that was only partly understood, which choosing the column will show
    if re.search(_OTHER_AMOUNTS, column.words) and not re.search(f"{_LOAD_WORDS}(?! entering)", column.words):
        return False
    if re.search(r"\bdischarged?\b", column.words) and not re.search(_LOAD_WORDS, column.words):
        return names_a_substance(column.words)
    return True if re.search(_LOAD_WORDS, column.words) or units_mentioned(column.words) else None


def in_tonnes_a_year(
    table: Table,
    columns: Sequence[Column],
    period: Callable[[], str | None],
    nutrient: str = "",
    of_rows: Sequence[str] = (),
) -> np.ndarray:
    """The sum of some `columns` in each row, which is a gap if one of them is.

    `period` gives the time that a row stands for: a day, a month, a year, `UNEVEN`, or None if the rows have no dates.
    A `nutrient`, N or P, is what the loads must be of. `of_rows` has what another column says that the rows measure.
    """
    check_can_be_added([*(substance_heading(column) for column in columns if len(columns) > 1), *of_rows])
    total, substances = np.zeros(len(table)), set()
    for column in columns:
        values = measurements(table, column) * multipliers(table, column)
        name = column.label
        try:
            units, rows = units_by_row(table, column)
            if (lacking := (rows < 0) & ~np.isnan(values)).any():
                table.warn(f"{name} has no unit in {table.where(lacking)}. That is a gap.")
            used = {row: _as_a_rate(table, column, units[row], period) for row in np.unique(rows[rows >= 0]).tolist()}
            element = element_in(column.words)
            factors = {row: _in_tonnes(table, column, unit, nutrient, of_rows) for row, unit in used.items()}
        except UnclearUnit as error:
            raise GridError(f"the unit of {name} is unclear: {error}. {_STATE}") from error
        total += values * np.array([factors.get(row, np.nan) for row in range(len(units))] + [np.nan])[rows]
        substances |= {nutrient or unit.substance or element for unit in used.values()} - {""}
        if any(unit.has_any_ton for unit in used.values()):
            table.warn(
                f"{name} is in tons, which are taken as metric. US tons are 9% less; for those, add "
                f"':unit={str(next(iter(used.values()))).replace('ton', 'short ton')}'."
            )
        converted = f"converted from {some(used.values())} to" if set(factors.values()) != {1} else "in"
        shown = column.name if len(column.headings) == 1 else f"{column.letter} ({outline(column)})"
        table.note(f"loads are the column {shown}, {converted} tonnes a year.")
    if len(substances) > 1:
        raise GridError(
            f"its loads are weighed as {' and as '.join(sorted(substances))}, which cannot be added. Pick one."
        )
    if len(columns) > 1:
        table.note(f"its {len(columns)} columns of loads are added up. Where one has a gap, so has the sum.")
    return total


def own_unit(table: Table, *columns: Column) -> tuple[str, float] | None:
    """The one rate that some columns of loads are written in, with its size in tonnes a year."""
    found = {unit for column in columns for unit in units_by_row(table, column)[0] if unit}
    if len(found) != 1 or (unit := found.pop()).kind != "load" or is_in_moles(unit) or len(unit.substance) > 1:
        return None
    return str(unit), tonnes_a_year_in(unit)


def substance_heading(column: Column) -> str:
    """The part of its heading that may say what it is of. In a table with a column for each river, a name does not."""
    return column.heading if column.name != SPREAD else ""


def _in_tonnes(table: Table, column: Column, unit: Unit, nutrient: str, of_rows: Sequence[str]) -> float:
    """The size of a column's `unit`, in tonnes a year of the `nutrient`."""
    names = [f"{substance_heading(column)} {label}".strip() for label in of_rows or [""]]
    if is_in_moles(unit) and nutrient and {nutrient_in(name) for name in names} == {nutrient}:
        return tonnes_a_year_in(replace(unit, substance=nutrient))
    shares = {share_that_is(nutrient, name, unit.substance, bool(table.options.unit)) for name in names}
    if len(shares) > 1:
        raise GridError(f"{some(of_rows)} are weighed as different compounds. Give them all as {nutrient}.")
    return shares.pop() * tonnes_a_year_in(unit, element_in(column.words))


def outline(column: Column) -> str:
    return " / ".join(shortened(heading, 50) for heading in column.headings)


def _as_a_rate(table: Table, column: Column, unit: Unit, period: Callable[[], str | None]) -> Unit:
    """A whole unit of load, from one that may lack its time or be lacking altogether."""
    is_stated = bool(table.options.unit)
    if column.is_declared and not unit:
        raise GridError(
            f"it does not say what {column.label} is weighed in, which was chosen when it was made. State that, as in "
            "FILE:unit=kg/day or FILE:unit=lb/day."
        )
    if not is_stated:
        _check_remarks(table, column, unit)
        if re.search(_RUNNING_TOTAL, column.words):
            raise GridError(f"{column.label} is a running total, and no load. Give the load of each row's own period.")
    if unit.kind == "load":
        return unit
    if other := re.search(_OTHER_PERIOD, column.words):
        raise UnclearUnit(f"its heading says '{other[0]}', and gives no rate")
    named = periods_in(column.headings) | {term.name for term in unit.terms if term.kind == "time"}
    if not unit.term("mass") and all(term.kind == "time" for term in unit.terms):
        if unit.factor != 1 or named - {"year"}:
            raise UnclearUnit("its heading does not say what the load is weighed in")
        if not named and period() not in (None, "year"):
            raise UnclearUnit("none is given, so a row could hold a total for its date or a yearly rate")
        if is_load(table, column) is False:
            table.warn(f"{column.label} is named like a flow or a concentration, but is taken as a load.")
        table.guess(f"{column.label} states no unit of mass, so it is taken to be in tonnes a year.")
        return _TONNES.per("year")
    if unit.kind != "total":
        of_units = None if is_stated else column_of_units(table, column)
        pick = f", or pick the rows of loads by {of_units.name}" if of_units else ""
        raise GridError(
            f"{column.label} is in {unit}, which is no rate such as t/yr or kg/day: it is "
            f"{_NOT_LOADS[unit.kind]}{pick}."
        )
    if len(named) > 1:
        raise UnclearUnit(f"its heading speaks of a {' and of a '.join(sorted(named))}")
    if named:
        return unit.per(named.pop())
    if (own := period()) not in (None, UNEVEN):
        _check_period(table, column, str(own))
        table.guess(f"{column.label} is a mass and each row is a {own}, so it is that {own}'s total.")
        return unit.per(str(own))
    if own is None and unit.terms == _TONNES.terms and unit.factor == 1 and not column.unit:
        table.warn(f"{column.label} is in tonnes and names no time, so it is taken as a year's.")
        return unit.per("year")
    raise UnclearUnit(f"it is in {unit}, and nothing says over what time")


def _check_period(table: Table, column: Column, own: str) -> None:
    """A mass in a row for a month is not that month's total under a title such as "Mean daily load"."""
    said = {
        period: f"{table.row} {line} says '{shortened(text)}'"
        for line, text in table.remarks
        for period in periods_in(found[0] for found in re.findall(_PERIOD_OF_A_LOAD, words_of(text)))
        | set(re.findall(r"\bper (day|week|month|year)\b", text.lower()))
    }
    if said and own not in said:
        raise UnclearUnit(f"each row is a {own}, but {next(iter(said.values()))}")
    if others := [says for period, says in said.items() if period != own]:
        table.warn(f"{column.label} is taken as each {own}'s total, though {others[0]}. If it is not, add :unit=.")


def _check_remarks(table: Table, column: Column, unit: Unit) -> None:
    """A title or a note may hold the unit, or a factor, that the column's own heading lacks."""
    for line, text in table.remarks:
        for mentioned in units_mentioned(text):
            mass = mentioned.term("mass")
            says = f"{table.row} {line} says '{shortened(text)}'"
            is_yearly = mass and mass.name == "tonne" and not re.search(r"\b(da(y|ily)|month|week|d\b)", text, re.I)
            if not unit.term("mass") and not is_yearly:
                raise UnclearUnit(f"its heading gives none, but {says}")
            if not mass and unit.factor == 1:
                table.warn(f"{says}, but no factor is applied to {column.label}. If one should be, add :unit=.")
