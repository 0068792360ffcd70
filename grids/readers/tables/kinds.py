"""What a table's other columns are: amounts and their units, identifiers, and the labels that tell its rows apart."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from planktide.grids.errors import GridError
from planktide.grids.readers.tables.numbers import looks_numeric
from planktide.grids.readers.tables.positions import axis_named
from planktide.grids.readers.tables.table import MISSING, Column, Table, listed, some
from planktide.grids.readers.tables.units import (
    UnclearUnit,
    Unit,
    joined,
    names_a_substance,
    parse_unit,
    unit_of_heading,
)

_IDENTIFIER = r".*(?<!ac)(?<!qu)(?<!sol)id|(.* )?(no|nr|number|code|cd)|index|row|rank|fid ?\d*"
_UNITS = r"(.* )?(units?|uom|einheit|unit[eé]|unidad)( code| name| of measure(ment)?)?"
_SUBSTANCE = (
    r"(.* )?(nutrient|parameter|param|pollutant|characteristic|substance|analyte|determinand|constituent|variable|"
    r"species|indicator|contaminant|chemical)s?( (name|type|code|cd|desc\w*|label))?"
)
_TOTAL = r"(grand |sub-? ?)?totals?|sum|all( sources| sectors)?|mean|average|annual"


def is_identifier(column: Column) -> bool:
    return bool(re.fullmatch(_IDENTIFIER, column.words))


def amount_columns(table: Table, apart: Sequence[Column]) -> list[Column]:
    """The columns of numbers that are no identifier or coordinate, and none of those set `apart`."""
    has_place = {"lon", "lat"} <= {axis_named(column.name) for column in table.columns}
    return [
        column
        for column in table.columns
        if column not in apart
        and column.headings
        and column.sample
        and looks_numeric(column)
        and not is_identifier(column)
        and not (has_place and axis_named(column.name))
    ]


def label_columns(table: Table, apart: Sequence[Column]) -> list[Column]:
    """The columns of text and of identifiers, other than of units."""
    return [
        column
        for column in table.columns
        if column not in apart
        and (not looks_numeric(column) or is_identifier(column) or column.words.endswith("name"))
        and not re.fullmatch(_UNITS, column.words)
    ]


def is_total(column: Column) -> np.ndarray:
    """Where a label says that its row sums up others."""
    codes, labels = pd.factorize(column.labels)
    found = np.array([bool(re.fullmatch(_TOTAL, label, re.IGNORECASE)) for label in labels])
    return found[codes] & ~found.all()


def check_one_substance(table: Table, labels: Sequence[Column]) -> None:
    """Refuse rows that measure different things, such as nitrogen and phosphorus."""
    for column in labels:
        values = [value for value in pd.unique(column.labels) if value.lower() not in MISSING]
        if len({value.casefold() for value in values}) < 2:
            continue
        is_short = len(values) <= 20 and all(len(value.split()) <= 4 for value in values)
        by_values = is_short and "name" not in column.words.split() and all(map(names_a_substance, values))
        if re.fullmatch(_SUBSTANCE, column.words) or by_values:
            raise GridError(
                f"its rows differ in {column.name}: {some(values)}. Pick one, as in 'FILE:{column.name}={values[0]}'."
            )


def column_of_units(table: Table, column: Column) -> Column | None:
    """The column that gives another's unit in each row: the one named for it, the only one, or the next."""
    found = [other for other in table.columns if re.fullmatch(_UNITS, other.words) and other.sample]
    amounts = [other for other in table.columns if other is not column and other not in found and other.words]

    def is_named_for(units: Column, other: Column) -> bool:
        return f" {other.words} " in f" {units.words} "

    if own := [units for units in found if is_named_for(units, column)]:
        return own[0]
    found = [
        units for units in found if not any(is_named_for(units, other) and looks_numeric(other) for other in amounts)
    ]
    following = [units for units in found if table.columns.index(units) == table.columns.index(column) + 1]
    if len(found) > 1 and not following:
        raise GridError(f"{listed(found)} could each be the unit of {column.name}. State it, as in FILE:unit=kg/yr.")
    return next(iter(following or found), None)


def units_by_row(table: Table, column: Column) -> tuple[list[Unit], np.ndarray]:
    """The different units of a column, and each row's position among them, or -1 where it lacks one.

    A unit that the user states replaces whatever the file says.
    """
    same = np.zeros(len(table), int)
    if stated := table.choices.unit:
        unit = parse_unit(stated)
        try:
            own = unit_of_heading(column.headings, column.unit_below)
            joined(own, unit)
        except UnclearUnit:
            table.warn(f"the heading '{column.heading}' is overruled by :unit={stated}.")
        else:
            if own.factor not in (1, unit.factor):
                table.warn(f"the factor in '{column.heading}' is overruled by :unit={stated}.")
        return [unit], same
    own = unit_of_heading(column.headings, column.unit_below)
    if not (units := column_of_units(table, column)):
        return [own], same
    codes, texts = pd.factorize(units.labels)
    found = []
    for text in texts:
        try:
            found.append(Unit() if text.lower() in MISSING else parse_unit(text))
        except UnclearUnit:
            if not own:
                raise
            found.append(Unit())
    if own and not any(unit.kind in (own.kind, "load", "total") for unit in found if unit):
        return [own], same  # that column is of another's units
    table.note(f"the unit of {column.name} is in the column {units.name}: {some(texts)}.")
    whole = [joined(own, unit) for unit in found]
    return whole, np.where(np.array([bool(unit) for unit in whole])[codes], codes, -1)
