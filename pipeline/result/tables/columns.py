"""How a table's variables are declared, named, and found again among those of the cells.

Each has the attribute `table`. A name that the model has taken gets a trailing underscore, so a user's state, control
or swept input may be called `year` or `member`. Code knows a variable by its *key*, which is its name without that.
"""

from collections.abc import Container, Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from planktide.models.declaration.model import Model
from planktide.result.sources import ZONE
from planktide.result.variables import PLANNED, RUNS, mean_name, of_run

TABLE = "table"
YEAR, MEMBER, VARIED, FLOOR, POINT, UNIFORM_POINT = "year", "member", "varied", "floor", "point", "uniform_point"
OPTION, LOAD_SOURCE, LOAD_TIME, SUBSTANCE = "option", "load_source", "load_month", "load_kind"
RISK_RUN, RISK_STATE, RISK_STEP = "risk_run", "risk_state", "risk_step"
MEASURE, ALTERNATIVE = "measure", "alternative"
TRIAL_SOURCE, TRIAL_LEVEL, TRIAL_COST = "trial_source", "trial_level_point", "trial_cost_point"
MAPS = "..."  # among a column's dimensions, it stands for those of the result's maps

Arrays = dict[str, ArrayLike]  # by key. A number that has no value is NaN
Table = dict[str, xr.Variable]  # by key, and as lazy as their Dataset

_AXES = {
    ZONE: "position of the zone, from 0",
    YEAR: "year",
    MEMBER: "position of the member in the ensemble, from 0",
    VARIED: "position among the varied inputs, from 0",
    FLOOR: "position among the states that have floors, from 0",
    POINT: "position along a zone's cost curve, from 0",
    OPTION: "position among the reliabilities that were costed, from 0",
    LOAD_SOURCE: "position of the source in its table, from 0",
    LOAD_TIME: "months since the January of the first year of loads",
    SUBSTANCE: "position among the model's loads, from 0",
    MEASURE: "position of the measure in its table, from 0",
    ALTERNATIVE: "position among the next best plans, from 0",
    TRIAL_SOURCE: "position among the result's sources, from 0",
    TRIAL_LEVEL: "position among uniform cuts from none to all, from 0",
    TRIAL_COST: "position among a source's cuts from none to its largest, from 0",
    RISK_RUN: "position of the run, from 0",
    RISK_STATE: "position of the state, from 0",
    RISK_STEP: "step, from 0",
    UNIFORM_POINT: "position along the cost curve of a uniform reduction, from 0",
}
_STORED_AS = {"b": "int8", "i": "int32", "f": "float64", "U": "str"}  # CF has neither booleans nor 64-bit integers


class Column(NamedTuple):
    dims: tuple[str, ...]
    long_name: str
    units: str | None = "1"  # None for text
    is_label: bool = False  # which makes it a coordinate


ZONE_NAME = {"zone_name": Column((ZONE,), "name of the zone", None, is_label=True)}
DRAWS = {
    "varied_name": Column((VARIED,), "name of the varied input", None, is_label=True),
    "varied_low": Column((VARIED,), "lower end of its range; NaN if it is drawn from a calibration's uncertainty"),
    "varied_high": Column((VARIED,), "upper end of its range; NaN likewise"),
    "member_input": Column((MEMBER, VARIED), "the member's draw of each varied input, in that input's unit"),
}


def table_dataset(
    table: str, columns: Mapping[str, Column], arrays: Arrays, taken: Container[object] = (), maps: Sequence[str] = ()
) -> xr.Dataset:
    """Those of the `columns` that the `arrays` fill. The years are `arrays[YEAR]`, and other axes count from 0.

    The `maps` come first in an array, and last in its variable.
    """

    def name_of(key: str) -> str:
        return name_of(f"{key}_") if key in taken else key

    if unknown := set(arrays) - {*columns, YEAR}:
        raise KeyError(f"The table '{table}' has no column {unknown.pop()}.")
    variables: Table = {}
    coordinates: Table = {}
    for key, column in columns.items():
        values = np.asarray(arrays.get(key, ()))
        if not values.size:  # NetCDF has no dimension of length 0
            continue
        own_dims = [dim for dim in column.dims if dim != MAPS]
        dims = [*(maps if MAPS in column.dims else ()), *map(name_of, own_dims)]
        units = {} if column.units is None else {"units": column.units}
        attributes = {"long_name": column.long_name, **units, TABLE: table}
        variable = xr.Variable(dims, values.astype(_STORED_AS[values.dtype.kind]), attributes)
        variable = variable.transpose(*map(name_of, own_dims), ...)  # CF wants other dimensions ahead of time
        (coordinates if column.is_label else variables)[name_of(key)] = variable
        for dim in own_dims:
            places = np.asarray(arrays[YEAR] if dim == YEAR else range(variable.sizes[name_of(dim)]), "int32")
            about = {"long_name": _AXES[dim], "units": "1", TABLE: table}
            coordinates[name_of(dim)] = xr.Variable(name_of(dim), places, about)
    return xr.Dataset(variables, coordinates)


def table_in(data: xr.Dataset, table: str) -> Table:
    """It is empty if the result has no such table."""
    return {str(name).rstrip("_"): own for name, own in data.variables.items() if own.attrs.get(TABLE) == table}


def without_tables(data: xr.Dataset, *tables: str) -> xr.Dataset:
    return data.drop_vars([name for name, own in data.variables.items() if own.attrs.get(TABLE) in tables])


def names_taken_by(model: Model) -> set[str]:
    """All that a result may call a variable or a dimension, after the model's own names."""
    names = {*model.inputs, *model.controls, *map(mean_name, model.controls)}
    return names | {of_run(name, run) for name, run in product(model.inputs, (*RUNS, PLANNED))}


def draw_arrays(draws: Mapping[str, ArrayLike], ranges: Mapping[str, Sequence[float]]) -> Arrays:
    """The `DRAWS`, from each varied input's values along the members, and the ranges of those that have one."""
    names = list(draws or ranges)
    low, high = np.array([ranges.get(name, (np.nan, np.nan)) for name in names], float).reshape(-1, 2).T
    inputs = np.array(list(draws.values()), float).T
    return {"varied_name": names, "varied_low": low, "varied_high": high, "member_input": inputs}


def varied_ranges(table: Table) -> dict[str, tuple[float, float]]:
    """The reverse, for the ranges."""
    if "varied_name" not in table:
        return {}
    names, lows, highs = (table[key].values.tolist() for key in ("varied_name", "varied_low", "varied_high"))
    return {name: (low, high) for name, low, high in zip(names, lows, highs, strict=True) if not np.isnan(low)}


def or_none(number: float) -> float | None:
    """JSON has neither NaN nor infinity."""
    return float(number) if np.isfinite(number) else None
