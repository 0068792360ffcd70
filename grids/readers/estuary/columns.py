"""What the tables of segments and of measures share: columns that are known by their names, each in its own unit."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from planktide.grids.errors import GridError
from planktide.grids.origins import Origin
from planktide.grids.readers.sources.over_time import plain_name
from planktide.grids.readers.tables.numbers import exact_numbers
from planktide.grids.readers.tables.table import Column, Table, listed
from planktide.grids.units import UnclearUnit, converter, parse_unit, unit_of_heading


@contextmanager
def reading(origin: Origin) -> Iterator[None]:
    try:
        yield
    except GridError as error:
        raise GridError(f"Cannot read {origin}: {error}") from error


def known_columns(table: Table, patterns: Mapping[str, str], needed: tuple[str, ...]) -> dict[str, Column]:
    """By the key of the pattern that each one's words fit. A unit may follow them, as in area_km2."""
    found: dict[str, Column] = {}
    for key, pattern in patterns.items():
        fitting = [own for own in table.columns if re.fullmatch(pattern, own.words) and own not in found.values()]
        if len(fitting) > 1 and key != needed[0]:
            raise GridError(f"{listed(fitting)} could each be its {key}. Keep one.")
        if fitting:
            found[key] = next((own for own in fitting if own.words == key), fitting[0])
        elif key in needed:
            raise GridError(f"it has no column '{key}', but {listed(table.columns)}. Add one.")
    return found


def without_totals(table: Table) -> Table:
    is_total = table.columns[0].rows_where(re.compile(r"(?i)(grand |sub-?)?totals?:?|sum").fullmatch)
    if is_total.any():
        table.note(f"{table.where(is_total)} is a total, and is left out.")
    return table.at(~is_total)


def check_unused(table: Table, columns: Mapping[str, Column], known: Iterable[str], that_matter: str) -> None:
    """Refuse any other column whose heading fits the pattern of those `that_matter`, and name the rest."""
    ignored = table.named(table.options.ignore, ",") if table.options.ignore else []
    others = [own for own in table.columns if own not in (*columns.values(), *ignored) and own.sample]
    if meant := [own for own in others if re.search(that_matter, f"{own.words} {own.unit} {own.sample[0][:1]}")]:
        raise GridError(
            f"{listed(meant)} would bear on the plan, but is not understood. Call it one of {', '.join(known)}, "
            f"or leave it out with ':ignore={meant[0].name}'."
        )
    if others:
        table.warn(f"{listed(others)} is not used. The columns that are read are {', '.join(known)}.")


def names_of(table: Table, column: Column) -> tuple[str, ...]:
    """Each row must have its own."""
    names = list(map(plain_name, column.labels))
    if (bad := np.array([not name or name in names[:row] for row, name in enumerate(names)])).any():
        raise GridError(f"{table.quote(column, bad)}, but each row needs a name of its own. Rename it.")
    return tuple(column.labels)


def size_of_its_unit(column: Column, unit: str) -> float | None:
    """In `unit`; or None if it states none."""
    try:
        stated = parse_unit(column.unit) if column.unit else unit_of_heading(column.headings)
    except UnclearUnit as error:
        raise GridError(f"the unit of {column.label} is unclear: {error}. Write it as in ({unit}).") from error
    if not stated:
        return None
    if not (convert := converter(stated, parse_unit(unit))):
        raise GridError(f"{column.label} is in {stated}, which cannot be converted to {unit}. Correct its heading.")
    return float(convert(np.ones(1))[0])


def amounts(table: Table, column: Column | None, unit: str) -> np.ndarray:
    """In `unit`, which is also that of a column that states none. None is below zero, and an empty cell is NaN."""
    if column is None:
        return np.full(len(table), np.nan)
    values = exact_numbers(table, column)
    if (negative := values < 0).any():
        raise GridError(f"{table.quote(column, negative)}, which is below zero. Correct it.")
    size = size_of_its_unit(column, unit) if unit else 1.0
    if size is None:
        table.guess(f"{column.label} states no unit, so it is taken to be in {unit}.")
    return values * (size or 1.0)
