"""The columns that give each source a value of its own, such as a price or a bound; and those that only seem to."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

import numpy as np

from planktide.grids.errors import GridError
from planktide.grids.readers.sources.over_time import Points
from planktide.grids.readers.tables.numbers import looks_numeric, measurements
from planktide.grids.readers.tables.table import Column, Table, is_missing, listed, name_and_unit, words_of
from planktide.grids.units import UnclearUnit, parse_unit, tonnes_a_year_in, units_mentioned

PER_TONNE = "t-1"

_SIGNS = "$€£% "
_BEARS_ON_A_PLAN = (
    r"\b(prices?|costs?|capital|capex|opex|reduc\w+|remov\w+|abate\w*|cuts?|treatment|efficiency|growth|change|"
    r"increase|controllable|reducible|treatable|achievable|feasible)\b|^(max(imum)?|min(imum)?|cap|limit)$"
)
_YES_OR_NO = {"yes", "no", "y", "n", "true", "false"}


def bears_on_a_plan(column: Column) -> bool:
    """By its name. LOT, in capitals, is the limit of technology."""
    return bool(re.search(_BEARS_ON_A_PLAN, column.words)) or column.name == "LOT"


def without_signs(column: Column) -> Column:
    """As a spreadsheet shows money and shares."""
    cells = [cell.strip(_SIGNS) if cell.strip(_SIGNS) != cell else cell for cell in column.cells]  # numbers stay exact
    return replace(column, cells=np.fromiter(cells, object, len(cells)))


def own_values(table: Table, column: Column, key: str, unit: str) -> np.ndarray:
    """In the `unit` of the model's input `key`. A share may be in per cent, and a price for any unit of mass."""
    if key == Points.FLOW:  # only its changes are used, so its unit does not matter
        table.note(f"the column {column.name} gives the flow of water.")
        return measurements(table, column)
    bare = without_signs(column) if any(cell.strip(_SIGNS) != cell for cell in column.sample) else column
    values, gives = measurements(table, bare), f"the column {column.name} gives each source's own {key}"
    in_percent = column.rows_where(lambda cell: cell.endswith("%")) | bool(re.search("%|per ?cent", column.heading))
    if key == Points.CHANGE and re.search(
        r"(/|\bper )\s*(y|a\b|decade)|annual|yearly", f"{column.heading} {column.unit}"
    ):
        raise GridError(
            f"'{column.heading}' is a rate, but {key} is the whole change to plan for. Write it as in +30%."
        )
    if in_percent.any() and (key == Points.CHANGE or key.endswith(("_max", "_min"))):
        table.note(f"{gives} in per cent, and is divided by 100.")
        return np.where(in_percent, values / 100, values)
    if key == Points.CHANGE and (unclear := (values >= 1) | (values < -1)).any():
        raise GridError(f"{table.quote(column, unclear)}, which may be a factor or a percentage. Write it as in +30%.")
    if in_percent.any() or any(own.factor != 1 for own in units_mentioned(column.unit)):
        raise GridError(f"'{column.heading}' has a factor, but {key} is taken as it is written. Multiply it out.")
    if unit.endswith(PER_TONNE) and (tonnes := _tonnes_priced(table, column)) != 1:
        table.note(f"{gives}, converted to a price for each tonne.")
        return values / tonnes
    if units_mentioned(f"per {column.unit}") + re.findall(r"^t\b", column.unit) and unit in ("", "1"):
        raise GridError(f"'{column.heading}' is a mass, but {key} is a pure number. Give it as a share of the load.")
    unconverted = (
        f", whose unit '{column.unit}' is not converted" if column.unit and not unit.endswith(PER_TONNE) else ""
    )
    (table.warn if unconverted else table.note)(f"{gives}{unconverted}.")
    return values


def check_prices_name_their_mass(table: Table, prices: Iterable[Column], load_unit: str) -> None:
    """Beside loads in pounds or kilograms, a bare price may be meant for one of those."""
    mass = re.search("pound|kilogram", load_unit)
    for price in prices:
        if mass and not re.search(r"/|\bper\b|-1", price.unit):
            table.warn(
                f"{price.name} has no unit, so it is taken for a tonne. If it is for a {mass[0]}, as the loads are, "
                f"head it '{price.name} (per {mass[0]})'."
            )


def _tonnes_priced(table: Table, price: Column) -> float:
    """In the mass that a price is for, by its heading and by any row of units."""
    written = price.unit_below, name_and_unit(price.heading)[1]
    if len(sizes := {_tonnes_in(table, price, unit) for unit in written} - {None}) > 1:
        raise GridError(f"'{price.heading}' has the unit {price.unit_below} below it. Give it one unit.")
    return next(iter(sizes), None) or 1.0


def _tonnes_in(table: Table, price: Column, written: str) -> float | None:
    """None if it names no mass. A price for a mass a year is the same number."""
    money, *per = re.split(r"/|\bper\b|\s(?=\S+-1)", written, maxsplit=1)
    if re.fullmatch(r"\s*([kKM]|mn|bn)\s?([$€£]|USD|EUR|GBP)\s*|\s*([$€£]|USD|EUR|GBP)\s?([kKmM]|mn|bn)\s*", money):
        raise GridError(f"'{price.heading}' has a factor in its money. Multiply it out.")
    if not per:
        return None
    try:
        unit = parse_unit(re.sub(r"\^?-1\b|\b(removed|reduced|abated)\b", "", per[0]))
        if not unit.term("mass") or unit.kind not in ("total", "load") or unit.substance not in ("", "N", "P"):
            raise UnclearUnit(f"'{per[0].strip()}' is no mass")
        if unit.has_any_ton:
            table.warn(f"{price.name} is for a ton, which is taken as metric. For a US ton, write short ton.")
        return tonnes_a_year_in(unit if unit.kind == "load" else unit.per("year"))
    except UnclearUnit as error:
        raise GridError(
            f"the unit of '{price.heading}' is unclear: {error}. Head it as in {price.name} ($/kg)."
        ) from None


def currency_of(columns: Iterable[Column]) -> str:
    """The sign or the code that their headings or their first cells give, if any."""
    texts = " ".join(f"{column.heading} {column.unit_below} {''.join(column.sample[:1])}" for column in columns)
    found = re.search(r"\b(USD|EUR|GBP|AUD|CAD|NZD|SEK|DKK|NOK|CHF|PLN|CNY|JPY|INR|BRL|ZAR|MAD)\b|[$€£¥]", texts)
    return found[0] if found else ""


def check_unused(table: Table, unused: Sequence[Column], lacking: Collection[str], is_for_a_plan: bool) -> None:
    """A column such as "Price per tonne" was probably meant for a quantity that no column gives."""
    ignored = table.named(table.options.ignore, ",") if table.options.ignore else []
    unused = [column for column in unused if column not in ignored and column.headings]
    amounts = [
        column
        for column in unused
        if not all(map(is_missing, column.sample))
        and looks_numeric(without_signs(replace(column, cells=column.cells[:999])))
    ]
    switches = [column for column in unused if column.sample and set(map(str.lower, column.sample)) <= _YES_OR_NO]
    if is_for_a_plan and (meant := list(filter(bears_on_a_plan, [*amounts, *switches]))):
        others = f" The model also takes {', '.join(sorted(lacking))}." if lacking else ""
        raise GridError(
            f"{listed(meant)} would bear on the plan, but is not understood.{others} Rename it, or leave it out with "
            f"'FILE:ignore={','.join(column.name for column in meant)}'."
        )
    for column in amounts:
        words = {"price" if word in ("cost", "costs", "prices") else word for word in column.words.split()}
        if keys := sorted(
            key for key in lacking if words & (set(words_of(key).split()) - {"min", "max", "first", "load"})
        ):
            table.warn(f"the column {column.name} is not used. If it is {' or '.join(keys)}, call it that.")
    if is_for_a_plan and amounts and not table.options.column:
        table.guess(f"it has columns that are not used: {listed(amounts)}.")
