"""What a table's other columns are: amounts and their units, identifiers, and the labels that tell its rows apart."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from planktide.grids.errors import GridError
from planktide.grids.readers.tables.numbers import amounts_in, looks_numeric
from planktide.grids.readers.tables.positions import axis_named
from planktide.grids.readers.tables.table import MISSING, Column, Table, listed, some, words_of
from planktide.grids.units import (
    UnclearUnit,
    Unit,
    joined,
    names_a_substance,
    parse_unit,
    unit_of_heading,
    units_mentioned,
)

_IDENTIFIER = r".*(?<!ac)(?<!qu)(?<!sol)id|(.* )?(no|nr|number|code|cd)|index|row|rank|fid ?\d*"
_UNITS = r"(.* )?(units?|uom|einheit|unit[eé]|unidad)( code| name| of measure(ment)?)?"
_SUBSTANCE = (
    r"(.* )?(nutrient|parameter|param|pollutant|characteristic|substance|analyte|determinand|constituent|variable|"
    r"species|indicator|contaminant|chemical)s?( (name|type|code|cd|desc\w*|label))?"
)
_NUMBERED = r"outfall|outlet|pipe|station|site|sector|permit|plant|facility"
_POWER_OF_TEN = r"unit mult\w*|power ?code( code)?|scalar id|exponent"  # as in SDMX, where 3 stands for thousands
_MULTIPLIER = rf"{_POWER_OF_TEN}|multipliers?|(scalar|scale|scaling) factor|scaling"
_SUM = r"(sub ?)?tota(ls?|le|al|lt)|sum(me?|ma)?|(ins)?gesamt(summe|fracht)?|ensemble"
_TOTAL = rf"(grand )?({_SUM})|all( sources| sectors)?|mean|average|annual"
_MAY_BE_A_TOTAL = rf"\b({_SUM}|overall|combined)\b|^all\b"
_ROUNDING = 0.02  # by which a published total may differ from the sum of its parts


def is_identifier(column: Column) -> bool:
    is_numbered = re.fullmatch(_NUMBERED, column.words) and not column.unit and all(map(str.isalnum, column.sample))
    return bool(is_numbered or re.fullmatch(_IDENTIFIER, column.words))


def _is_multiplier(column: Column) -> bool:
    return bool(re.fullmatch(_MULTIPLIER, column.words) and column.sample)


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
        and not _is_multiplier(column)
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
        and not _is_multiplier(column)
    ]


def is_total(column: Column) -> np.ndarray:
    """Where a label says that its row sums up others."""
    return _has_label(column, rf"^({_TOTAL})$")


def is_a_sum(label: str) -> bool:
    return bool(re.fullmatch(_TOTAL, words_of(label)))


def _has_label(column: Column, pattern: str) -> np.ndarray:
    found = column.rows_where(lambda label: re.search(pattern, words_of(label)))
    return found & ~found.all()


def may_have_totals(column: Column) -> bool:
    """If not, `totals_among` would find none."""
    return bool(is_total(column).any() or _has_label(column, _MAY_BE_A_TOTAL).any())


def totals_among(table: Table, column: Column, rows: np.ndarray, values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Which of some `rows` sum up others of their group, with a warning that those are left out.

    A label such as "Total direct discharges" could be a firm's name. So it must be borne out by the `values`, which
    mostly have to be the sum of the rows just above or just below.
    """
    is_sure = is_total(column)[rows]
    in_doubt = _has_label(column, _MAY_BE_A_TOTAL)[rows] & ~is_sure
    adds_up = np.zeros(len(rows), bool)
    if in_doubt.any():
        for own in pd.Series(groups).groupby(groups).indices.values():
            parts = own[~(is_sure | in_doubt)[own]]
            for row in own[in_doubt[own]]:
                first = 0 if len(parts) == 1 else 1  # among many, a firm's load may well equal its neighbour's
                sums = [np.nancumsum(values[side])[first:] for side in (parts[parts < row][::-1], parts[parts > row])]
                adds_up[row] = np.isclose(np.concatenate(sums), values[row], rtol=_ROUNDING, atol=0).any()
    labels = column.labels[rows]
    found = is_sure | (in_doubt & (pd.Series(adds_up).groupby(labels).transform("mean") >= 0.5).to_numpy())
    if (kept := in_doubt & ~found).any():
        table.warn(
            f"{some(labels[kept])} in {column.name} is named like a total, but is not the sum of the rows beside it, "
            "and is kept. If it is a total, remove it."
        )
    if found.any():
        where = table.where(np.isin(np.arange(len(table)), rows[found]))
        table.warn(f"a total of other rows stands in {where}, which is left out.")
    return found


def multipliers(table: Table, column: Column) -> np.ndarray | float:
    """What each value is to be multiplied by, where another column says that it is in thousands or the like."""
    found = {other: _sizes(table, other) for other in table.columns if other is not column and _is_multiplier(other)}
    if not found:
        return 1.0
    (first, sizes), *others = found.items()
    if any((other != sizes).any() for _, other in others):
        raise GridError(f"{listed(list(found))} give different multipliers. Keep one of those columns.")
    if (sizes == 1).all():
        return 1.0
    of_units = column_of_units(table, column)
    said = [column.heading, column.unit_below, *(of_units.distinct[1] if of_units else [])]
    if any(unit.factor != 1 for text in [*said, table.options.unit or ""] for unit in units_mentioned(text)):
        raise GridError(f"both {first.name} and the unit of {column.name} give a factor. Keep one of them.")
    table.warn(f"{column.label} is multiplied by {some(f'{size:,.10g}' for size in sizes)}, as {first.name} says.")
    return sizes


def _sizes(table: Table, column: Column) -> np.ndarray:
    numbers = amounts_in(table, column).values
    is_exponent = np.isin(numbers, range(-12, 13)) & bool(re.fullmatch(_POWER_OF_TEN, column.words))
    sizes = np.where(is_exponent, (10.0 ** np.where(is_exponent, numbers, 0)).round(12), numbers)
    for text in pd.unique(column.cells[np.isnan(numbers)]):
        if re.fullmatch(r"units?|ones?", text, re.IGNORECASE) or text.lower() in MISSING:
            sizes[column.cells == text] = 1
        else:
            with suppress(UnclearUnit):
                unit = parse_unit(text)
                sizes[column.cells == text] = np.nan if unit.terms else unit.factor
    if (unclear := ~np.isin(sizes, [float(f"1e{power}") for power in range(-12, 13)])).any():
        raise GridError(f"{table.quote(column, unclear)}, which is no power of ten. Multiply it out, and remove it.")
    return sizes


def substances_in(column: Column) -> list[str]:
    """Its different labels, if it says what each row measures."""
    values = list({value.casefold(): value for value in column.distinct[1] if value.lower() not in MISSING}.values())
    is_short = len(values) <= 20 and all(len(value.split()) <= 4 for value in values)
    by_values = is_short and "name" not in column.words.split() and all(map(names_a_substance, values))
    return values if re.fullmatch(_SUBSTANCE, column.words) or by_values else []


def check_one_substance(labels: Sequence[Column]) -> None:
    """Refuse rows that measure different things, such as nitrogen and phosphorus."""
    for column in labels:
        if len(values := substances_in(column)) > 1:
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
    if stated := table.options.unit:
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
    codes, texts = units.distinct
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
