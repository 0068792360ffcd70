"""A table of measures, and a plan that names sources or measures."""

import re
from contextlib import suppress
from dataclasses import replace
from io import StringIO
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from planktide.grids.errors import GridError
from planktide.grids.origins import InMemory, Origin
from planktide.grids.readers.estuary.columns import (
    amounts,
    check_unused,
    known_columns,
    names_of,
    size_of_its_unit,
    without_totals,
)
from planktide.grids.readers.sources.over_time import plain_name
from planktide.grids.readers.sources.own_values import currency_of, without_signs
from planktide.grids.readers.sources.substances import nutrient_in
from planktide.grids.readers.tables.numbers import looks_numeric
from planktide.grids.readers.tables.table import Column, Table, is_missing, listed
from planktide.grids.readers.tables.times import time_columns
from planktide.grids.text import decode_text
from planktide.grids.units import units_mentioned

_COLUMNS = {
    "measure": r"(measure|project)( name)?|name",
    "source": r"source( name)?",
    "removes": r"((tn|nitrogen|load) )?remov(es|ed)( .*)?",
    "efficiency": r"(removal )?efficiency( pct| percent)?",
    "capital_cost": r"capital( cost)?( \w{3})?|capex",
    "yearly_cost": r"(yearly|annual|operating|running) cost( \w{3})?|opex",
    "lifetime": r"(useful |design )?life ?(time|span)?( years?| yr)?",
    "group": r"group",
    "divisible": r"(is )?divisible",
    "locked": r"lock(ed)?",
}
_BEARS_ON_A_CHOICE = r"cost|price|o m\b|maint|remov|reduc|effic|\blife|lock|requir|commit|exclu|mandat|altern|[$€£]"
_OTHER_PERIODS = r"(?i)(/ ?|per )(mo|d|w|q)|month|week|daily|quarter"
_NO_GROUP = r"(?i)n|no|none|false|0"
_DECIDES = r"\b(cut|reduction|share|percent|value|selected|build|include|decision)\b"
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
    nutrient: str  # N or P, if the heading of the tonnes names one


def measures_in(table: Table) -> MeasureTable:
    table = without_totals(table)
    columns = known_columns(table, _COLUMNS, ("measure", "source"))
    check_unused(table, columns, _COLUMNS, _BEARS_ON_A_CHOICE)
    removes = _tonnes(table, columns.get("removes"))
    efficiency = shares_in(table, columns.get("efficiency"))
    money = [columns.get(key) for key in ("capital_cost", "yearly_cost")]
    capital, yearly = (_money(table, column) for column in money)
    if money[0] and re.search(r"(?i)(/ ?|per )[ya]", money[0].heading):
        raise GridError(f"'{money[0].heading}' is for each year. Give the whole capital, or call it yearly_cost.")
    lasting = columns.get("lifetime")
    lifetime = amounts(table, lasting, "yr" if lasting and lasting.unit else "")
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
    groups = ["" if is_missing(group) or re.fullmatch(_NO_GROUP, group) else plain_name(group) for group in groups]
    return MeasureTable(
        names_of(table, columns["measure"]),
        columns["source"].labels,
        *(removes, efficiency, capital, yearly, lifetime),
        groups=tuple(groups),
        is_divisible=is_divisible,
        is_in=is_in,
        is_out=is_out,
        currency=currency_of(filter(None, money)),
        nutrient=nutrient_in(columns["removes"].heading) if "removes" in columns else "",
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
    if re.search(_OTHER_PERIODS, f"{column.heading} {unit}"):
        raise GridError(f"'{column.heading}' is not for a year. Give each measure's cost for a whole year.")
    if (errors := column.rows_where(lambda cell: cell.startswith("#"))).any():
        raise GridError(f"{table.quote(column, errors)}. Write its cost, which may be 0.")
    values = amounts(table, without_signs(column), "")
    if (values == 0).any() and (blank := np.isnan(values)).any():
        table.warn(f"{column.label} is 0 for some measures, but empty in {table.where(blank)}. That counts as 0 too.")
    return values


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


def list_in(origin: Origin) -> Origin:
    """A list of measures whose first row has its headings, as an object; or any other `origin` as it is.

    Such a list may have no numbers, by which the reader of files tells rows from notes.
    """
    if not (isinstance(origin, Path) and origin.is_file() and origin.suffix.lower() in (".csv", ".txt", ".xlsx")):
        return origin
    with suppress(ValueError):  # the reader of files will say what is wrong
        if origin.suffix.lower() == ".xlsx":
            frame = pd.read_excel(origin, dtype=str, engine="calamine")
        else:
            text = decode_text(origin.read_bytes())
            separator = next((own for own in ";\t," if own in text.partition("\n")[0]), "\x1f")
            frame = pd.read_csv(StringIO(text), sep=separator, dtype=str, index_col=False)
        if any(re.fullmatch(_NAMES, str(heading).strip().lower()) for heading in frame.columns):
            return InMemory(frame.dropna(how="all"), origin.name)
    return origin


def plan_in(table: Table, headings: tuple[str, ...]) -> dict[str, float]:
    """By name, from the column with one of some `headings` or the like. A bare list has 1 for each."""
    if not (names := names_in_a_plan(table := without_totals(table))):
        raise GridError("it has no column of names. Add one, called name.")
    if table.options.column:
        found = table.named(table.options.column, "+")
    else:
        found = [own for heading in headings for own in table.columns if own.words == heading.replace("_", " ")][:1]
        others = [
            own for own in table.columns if own is not names and own.sample and not re.fullmatch(_NAMES, own.words)
        ]
        found = found or [own for own in others if re.search(_DECIDES, own.words)]
        if len(found) > 1 or (others and not found):
            raise GridError(f"it has no column '{headings[0]}', but {listed(others)}. Name one as FILE:COLUMN.")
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
