"""Find the chlorophyll in a table of samples: its column, or the rows of its parameter."""

import re
from typing import NamedTuple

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
_PLAIN, _PROBE = 1, 3
_ANY_VALUE = r"((the|monthly|annual|mean|average|median|results?|measured?|observed|value|conc\w*|obs\w*|y|0)[ _.]*)+"
_NO_VALUE = r"\b(depth|limit|mdl|lo[dq]|rl|pql|rep\w*|time)\b"
_RECENT = 120  # months


class Kind(NamedTuple):
    """One kind of chlorophyll. Several columns of it are those of stations, or of replicates."""

    name: str
    rows: np.ndarray
    columns: list[Column]

    @property
    def rank(self) -> int:
        words = f"{words_of(self.name)} {self.name.lower()}"
        return next((rank for pattern, rank in _KINDS if re.search(pattern, words)), _PLAIN)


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


def chlorophyll_in(table: Table, months: np.ndarray) -> list[Kind]:
    """Its kinds, from the most preferred on. `months` numbers each row's own."""
    chosen = table.named(table.options.column, "+") if table.options.column else []
    amounts, every_row = value_columns(table), np.ones(len(table), bool)
    if named := [column for column in chosen or amounts if is_chlorophyll(f"{column.heading} {column.unit}")]:
        if chosen:
            return [Kind(listed(chosen), every_row, chosen)]
        kinds = [Kind(column.heading, ~column.rows_where(is_missing), [column]) for column in named]
        best = [kind.columns[0] for kind in kinds if kind.rank == min(own.rank for own in kinds)]
        if len(best) > 1:
            raise _several_columns(best)
        return _by_preference(table, kinds, months)

    columns = chosen or [column for column in amounts if not re.search(_NO_VALUE, column.words)]
    if len(columns) != 1 and not chosen:
        raise _several_columns(columns or table.columns)
    if not (parameters := parameter_column(table)):
        if chosen or re.fullmatch(_ANY_VALUE, columns[0].name, re.IGNORECASE):
            return [Kind(listed(columns), every_row, columns)]
        raise _not_named(columns[0].name, columns[0])

    names = list({name.casefold(): name for name in parameters.distinct[1] if not is_missing(name)}.values())
    if not (own_names := list(filter(is_chlorophyll, names)) or (names if chosen and len(names) == 1 else [])):
        if len(names) == 1:
            raise _not_named(names[0], columns[0])
        raise GridError(
            f"none of its rows is named as chlorophyll in {parameters.name}: {some(names)}. If one of those is, say "
            f"so, as in 'FILE:{columns[0].name}:{parameters.name}={names[0]}'."
        )
    labels = np.char.lower(parameters.labels.astype(str))
    usable = _in_a_concentration(table, columns[0])
    kinds = [Kind(name, labels == name.lower(), columns) for name in own_names]
    is_chosen = np.any([kind.rows for kind in kinds], axis=0)
    if (is_chosen & usable).any() and (others := is_chosen & ~usable).any():
        table.warn(f"the unit of chlorophyll is no concentration in {table.where(others)}. That is left out.")
        kinds = [kind._replace(rows=kind.rows & usable) for kind in kinds]
    return _by_preference(table, kinds, months)


def _several_columns(columns: list[Column]) -> GridError:
    both = "+".join(column.name for column in columns[:2])
    return GridError(
        f"no one column is its chlorophyll, among {listed(columns)}. Name one as FILE:COLUMN. Or average those of "
        f"stations or replicates, as in 'FILE:{both}'."
    )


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


def _by_preference(table: Table, kinds: list[Kind], months: np.ndarray) -> list[Kind]:
    """A probe's readings are too unlike a laboratory's to fill its gaps, so only one of the two is used."""

    def recent_months(own: list[Kind]) -> int:
        return len({month for kind in own for month in months[kind.rows & (months > last - _RECENT)].tolist()})

    kinds = sorted((kind for kind in kinds if kind.rows.any()), key=lambda kind: kind.rank) or kinds
    last = max(months[kind.rows].max(initial=0) for kind in kinds)
    used, others = ([kind for kind in kinds if (kind.rank == _PROBE) == is_probe] for is_probe in (False, True))
    if 2 * recent_months(used) < recent_months(others) or not used:
        used, others = others, used
    if others:
        table.warn(f"its chlorophyll is {some(own.name for own in used)}, and not {some(own.name for own in others)}.")
    return used
