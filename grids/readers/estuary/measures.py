"""A table of measures, and a plan that names sources or measures."""

import csv
import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from planktide.grids.errors import GridError
from planktide.grids.origins import Origin
from planktide.grids.readers.estuary.columns import amounts, known_columns, names_of, size_of_its_unit
from planktide.grids.readers.sources.own_values import currency_of, without_signs
from planktide.grids.readers.tables.kinds import amount_columns
from planktide.grids.readers.tables.numbers import looks_numeric
from planktide.grids.readers.tables.table import Column, Table, is_missing, listed
from planktide.grids.readers.tables.times import time_columns
from planktide.grids.units import units_mentioned

_COLUMNS = {
    "measure": r"(measure|project)( name)?|name",
    "source": r"source( name)?",
    "removes": r"removes( .*)?",
    "efficiency": r"efficiency( pct| percent)?",
    "capital_cost": r"capital( cost)?( \w{3})?|capex",
    "yearly_cost": r"(yearly|annual|operating|running) cost( \w{3})?|opex",
    "lifetime": r"life ?(time|span)?( years?| yr)?",
    "group": r"group",
    "divisible": r"(is )?divisible",
    "locked": r"lock(ed)?",
}
_BEARS_ON_A_CHOICE = r"cost|price|o m\b|maint|remov|reduc|effic|\blife|lock|requir|commit|exclu|mandat"
_NAMES = r"name|source|measure|project|index"
_YES, _NO = r"(?i)y|yes|true|1|x|in", r"(?i)n|no|false|0|out"


class MeasureTable(NamedTuple):
    """Each array has a value for every measure. A number is NaN where its cell is empty."""

    names: tuple[str, ...]
    sources: np.ndarray  # their names
    removes: np.ndarray  # tonnes a year
    efficiency: np.ndarray
    capital_cost: np.ndarray
    yearly_cost: np.ndarray
    lifetime: np.ndarray  # years
    groups: tuple[str, ...]
    is_divisible: np.ndarray
    is_in: np.ndarray  # locked so
    is_out: np.ndarray
    currency: str


def measures_in(table: Table) -> MeasureTable:
    columns = known_columns(table, _COLUMNS, ("measure", "source"))
    ignored = table.named(table.options.ignore, ",") if table.options.ignore else []
    others = [own for own in table.columns if own not in (*columns.values(), *ignored)]
    if meant := [own for own in others if re.search(_BEARS_ON_A_CHOICE, own.words) and own.sample]:
        raise GridError(
            f"{listed(meant)} would bear on the choice, but is not understood. Call it one of {', '.join(_COLUMNS)}, "
            f"or leave it out with ':ignore={meant[0].name}'."
        )
    removes, efficiency = _tonnes(table, columns.get("removes")), shares_in(table, columns.get("efficiency"))
    money = [columns.get(key) for key in ("capital_cost", "yearly_cost")]
    capital, yearly = (_money(table, column) for column in money)
    lifetime = amounts(table, columns.get("lifetime"), "")
    faults = {
        "has both removes and an efficiency. Keep one": (removes > 0) & (efficiency > 0),
        "has neither removes nor an efficiency. Give it one": np.isnan(removes) & np.isnan(efficiency),
        "has no cost. Give it a capital_cost or a yearly_cost, which may be 0": np.isnan(capital) & np.isnan(yearly),
        "has a lifetime of 0. Give it in years, or leave it empty": lifetime == 0,
    }
    for fault, rows in faults.items():
        if rows.any():
            raise GridError(f"'{columns['measure'].labels[rows][0]}', in {table.where(rows)}, {fault}.")
    is_divisible, _ = _answers(table, columns.get("divisible"), _YES, _NO, "yes or no")
    is_in, is_out = _answers(table, columns.get("locked"), "(?i)in", "(?i)out", "in or out")
    groups = columns["group"].labels if "group" in columns else [""] * len(table)
    return MeasureTable(
        names_of(table, columns["measure"]),
        columns["source"].labels,
        *(removes, efficiency, capital, yearly, lifetime),
        groups=tuple("" if is_missing(group) else " ".join(group.casefold().split()) for group in groups),
        is_divisible=is_divisible,
        is_in=is_in,
        is_out=is_out,
        currency=currency_of(filter(None, money)),
    )


def _tonnes(table: Table, column: Column | None) -> np.ndarray:
    """A mass with no time is that of a year."""
    if column and column.unit and "/" not in column.unit and not re.search(r"\bper\b|-1", column.unit):
        column = replace(column, unit_below=f"{column.unit}/yr")
    if column and re.search(r"(?<!short )(?<!long )(?<!metric )\btons?\b", column.unit, re.IGNORECASE):
        table.warn(f"{column.label} is in tons, which are taken as metric. For US ones, write short tons.")
    return amounts(table, column, "t/yr")


def _money(table: Table, column: Column | None) -> np.ndarray:
    if column is None:
        return amounts(table, None, "")
    unit = f"{column.unit} "
    if units_mentioned(f"per {unit}") or re.search(r"/ ?t\b|^[kKmM][$€£A-Z ]|[$€£] ?[kKmM]\b", unit):
        raise GridError(f"'{column.heading}' has a factor or a mass. Give each measure's whole cost, in plain money.")
    return amounts(table, without_signs(column), "")


def shares_in(table: Table, column: Column | None) -> np.ndarray:
    """From 0 to 1, whether they are written so or in per cent."""
    values = own_numbers(table, column)
    if column and (beyond := values > 1).any():
        raise GridError(f"{table.quote(column, beyond)}, which is more than all. Write a share as 0.3 or as 30%.")
    return values


def own_numbers(table: Table, column: Column | None) -> np.ndarray:
    if column is None:
        return amounts(table, None, "")
    in_percent = column.rows_where(lambda cell: cell.endswith("%")) | bool(re.search("%|per ?cent|pct", column.heading))
    return amounts(table, without_signs(column), "") / np.where(in_percent, 100, 1)


def _answers(table: Table, column: Column | None, yes: str, no: str, words: str) -> tuple[np.ndarray, np.ndarray]:
    if column is None:
        return np.zeros(len(table), bool), np.zeros(len(table), bool)
    is_yes, is_no = (column.rows_where(re.compile(pattern).fullmatch) for pattern in (yes, no))
    if (unclear := ~(is_yes | is_no | column.rows_where(is_missing))).any():
        raise GridError(f"{table.quote(column, unclear)}. Write {words}, or leave it empty.")
    return is_yes, is_no


def names_in_a_plan(table: Table) -> Column | None:
    """The column that names each row's source or measure, if its rows are not times."""
    found = [
        own
        for own in table.columns
        if re.fullmatch(_NAMES, own.words) and not (own.words == "index" and looks_numeric(own))
    ]
    return None if time_columns(table) or not found else min(found, key=lambda own: own.words == "source")


def listed_in(origin: Origin) -> dict[str, float] | None:
    """With 1 for each name, if it is a text with a heading and then a name on each line. That has no numbers by which
    the reader of tables could tell its rows from notes."""
    if not (isinstance(origin, Path) and origin.suffix.lower() in (".csv", ".txt")):
        return None
    rows = csv.reader(origin.read_text("utf-8-sig", "replace").splitlines())
    heading, *names = [name for row in rows if (name := ",".join(row).strip(" ,"))] or [""]
    return dict.fromkeys(_as_written(tuple(names)), 1.0) if re.fullmatch(_NAMES, heading.lower()) else None


def plan_in(table: Table, headings: tuple[str, ...]) -> dict[str, float]:
    """By name, from the column with one of some `headings`, or the only one of numbers. A bare list has 1 for each."""
    if not (names := names_in_a_plan(table)):
        raise GridError("it has no column of names. Add one, called name.")
    if table.options.column:
        found = table.named(table.options.column, "+")
    else:
        found = [own for heading in headings for own in table.columns if own.words == heading.replace("_", " ")][:1]
        found = found or [own for own in table.columns if own is not names]
        found = found if len(found) < 2 else amount_columns(table, [names])
    if len(found) > 1:
        raise GridError(f"it has no column '{headings[0]}', but {listed(found)}. Name one as FILE:COLUMN.")
    if not found:
        return dict.fromkeys(names_of(table, names), 1.0)
    if looks_numeric(without_signs(found[0])):
        if size_of_its_unit(found[0], "t/yr") if re.search("[a-z]/", found[0].unit) else None:
            raise GridError(f"{found[0].label} is a load. Give the share of each source's load, as in 0.3 or 30%.")
        values = own_numbers(table, found[0])
    else:
        values = 1.0 * _answers(table, found[0], _YES, _NO, "a number, yes or no")[0]
    return dict(zip(_as_written(names_of(table, names)), np.nan_to_num(values).tolist(), strict=True))


def _as_written(names: tuple[str, ...]) -> list[str]:
    """Without the apostrophe by which a saved plan keeps a spreadsheet from running a name."""
    return [re.sub(r"^'(?=\s*[-=+@])", "", name) for name in names]
