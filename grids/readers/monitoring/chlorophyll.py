"""Find the chlorophyll in a table of samples: its column, or the rows of its parameter."""

import re
from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from planktide.grids.errors import GridError
from planktide.grids.readers.tables.kinds import column_of_units, label_columns, substances_in
from planktide.grids.readers.tables.series import value_columns
from planktide.grids.readers.tables.table import Column, Table, is_missing, listed, some, words_of
from planktide.grids.units import concentration

_CHLOROPHYLL = r"chl(?!ori|ore\b)|[ck]h?lorof|cphl|\bp?(32209|32211|70953|32210|32230|32316|62361)\b"
_SOMETHING_ELSE = (
    r"\b(b|c[123]?|chl[bc]\d?|ratio|periphyton|benthic|sediment|rfu|relative|sd|se|std\w*|err\w*|limit|mdl|lo[dq])\b"
    r"|^ph(a?e|æ)o"
)
_KINDS = (  # each with its rank. The first that fits holds
    (r"probe|sensor|sonde|\bctd\b|fluor(?!ometri)|in situ|in vivo|32316|62361", 3),
    (r"\bun ?c(orr\w*)?\b|\bunc ?ch|not corrected|trichromatic|\btotal\b|32210|32230", 2),
    (r"\bcorr\w*|free of|\bactive\b|32209|32211|70953", 0),
)
_PLAIN = 1
_ANY_VALUE = r"((the|monthly|annual|mean|average|median|results?|measured?|observed|value|conc\w*|obs\w*|y|0)[ _.]*)+"
_NO_VALUE = r"\b(depth|limit|mdl|lo[dq]|rl|pql|rep\w*|time)\b"
_RECENT = 120  # months

Candidate = TypeVar("Candidate", str, Column)


def is_chlorophyll(name: str) -> bool:
    words = words_of(name)
    return bool(re.search(_CHLOROPHYLL, f"{words} {name}".lower()) and not re.search(_SOMETHING_ELSE, words))


def parameter_column(table: Table) -> Column | None:
    """That which says what each row measures."""
    found = [column for column in label_columns(table, []) if substances_in(column) or column.words == "parm cd"]
    return next((own for own in found if any(map(is_chlorophyll, own.distinct[1]))), next(iter(found), None))


def has_chlorophyll(table: Table) -> bool:
    parameters = parameter_column(table)
    names = [*(column.heading for column in table.columns), *(parameters.distinct[1] if parameters else ())]
    return any(map(is_chlorophyll, names))


def chlorophyll_in(table: Table, months: np.ndarray) -> tuple[np.ndarray, list[Column], str]:
    """Its rows, the columns whose sum it is, and what the table calls it. `months` numbers each row's own."""
    chosen = table.named(table.options.column, "+") if table.options.column else []
    amounts = value_columns(table)
    every_row = np.ones(len(table), bool)
    if named := [column for column in chosen or amounts if is_chlorophyll(f"{column.heading} {column.unit}")]:
        filled = {column: ~column.rows_where(is_missing) for column in named}
        columns = chosen or [_preferred(table, filled, months, "Name one as FILE:COLUMN.")]
        return every_row, columns, " + ".join(column.name for column in columns)

    columns = chosen or [column for column in amounts if not re.search(_NO_VALUE, column.words)]
    if len(columns) != 1 and not chosen:
        raise GridError(
            f"it has no column of chlorophyll, but {listed(columns or table.columns)}. Name one as FILE:COLUMN."
        )
    if not (parameters := parameter_column(table)):
        if chosen or re.fullmatch(_ANY_VALUE, columns[0].name, re.IGNORECASE):
            return every_row, columns, " + ".join(column.name for column in columns)
        raise _not_named(columns[0].name, columns[0])

    names = list({name.casefold(): name for name in parameters.distinct[1] if not is_missing(name)}.values())
    if not (kinds := list(filter(is_chlorophyll, names)) or (names if chosen and len(names) == 1 else [])):
        if len(names) == 1:
            raise _not_named(names[0], columns[0])
        raise GridError(
            f"none of its rows is named as chlorophyll in {parameters.name}: {some(names)}. If one of those is, say "
            f"so, as in 'FILE:{columns[0].name}:{parameters.name}={names[0]}'."
        )
    usable = _in_a_concentration(table, columns[0])
    rows = {kind: parameters.rows_where(lambda name, kind=kind: name.casefold() == kind.casefold()) for kind in kinds}  # type: ignore[misc]
    rows = {kind: own & usable for kind, own in rows.items() if (own & usable).any()} or rows
    kind = _preferred(table, rows, months, f"Pick one, as in 'FILE:{parameters.name}={kinds[0]}'.")
    every_unit = parameters.rows_where(lambda name: name.casefold() == kind.casefold())
    if (others := every_unit & ~rows[kind]).any():
        table.warn(f"the unit of {kind} is no concentration in {table.where(others)}. That is left out.")
    return rows[kind], columns, kind


def _not_named(name: str, column: Column) -> GridError:
    return GridError(
        f"it has {name}, which is not named as chlorophyll. Give a series of that or, if this is one, say so with "
        f"--variable '{column.name}'."
    )


def _in_a_concentration(table: Table, column: Column) -> np.ndarray:
    """As opposed to rows of chlorophyll on a stone, in mg/m2, or of a probe's raw readings."""

    def is_one(unit: str) -> bool:
        try:
            return concentration("" if is_missing(unit) else unit)[0] is None
        except GridError:
            return False

    units = None if table.options.unit or column.unit else column_of_units(table, column)
    return units.rows_where(is_one) if units else np.ones(len(table), bool)


def _preferred(table: Table, rows: Mapping[Candidate, np.ndarray], months: np.ndarray, advice: str) -> Candidate:
    """That which is corrected for pheophytin comes first, and a probe's last, among those with a record to go by."""
    names = {own: own if isinstance(own, str) else own.heading for own in rows}
    ranks = {
        own: next((rank for pattern, rank in _KINDS if re.search(pattern, f"{words_of(name)} {name.lower()}")), _PLAIN)
        for own, name in names.items()
    }
    last = max(months[own].max(initial=0) for own in rows.values())
    counts = {own: len(set(months[its & (months > last - _RECENT)])) for own, its in rows.items()}
    sampled = [own for own in rows if 2 * counts[own] >= max(counts.values())]
    best = [own for own in sampled if ranks[own] == min(map(ranks.__getitem__, sampled))]
    if len(best) > 1:
        raise GridError(f"it has several kinds of chlorophyll: {some(names[own] for own in best)}. {advice}")
    if others := [name for own, name in names.items() if own is not best[0]]:
        why = ", which is corrected for pheophytin" if ranks[best[0]] == 0 else ""
        why = ", which has most of the recent months" if ranks[best[0]] > min(ranks.values()) else why
        table.warn(
            f"of its kinds of chlorophyll, only '{names[best[0]]}' is used{why}. That leaves out {some(others)}."
        )
    return best[0]
