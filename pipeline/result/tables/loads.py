"""Sources' loads in every month of some years, and the variables in which a calibration keeps them."""

import numpy as np
import xarray as xr

from planktide.models.loads.monthly import MonthlyLoads
from planktide.result.tables.columns import LOAD_SOURCE, LOAD_TIME, SUBSTANCE, Arrays, Column, table_dataset, table_in

_TABLE = "loads"
_COLUMNS = {
    "load_name": Column((LOAD_SOURCE,), "name of the source", None, is_label=True),
    "load_east": Column((LOAD_SOURCE,), "its longitude; NaN in a bay", "degree"),
    "load_north": Column((LOAD_SOURCE,), "its latitude; NaN in a bay", "degree"),
    "load_segment": Column((LOAD_SOURCE,), "the segment that it enters", None, is_label=True),
    "load_first_year": Column((), "year of the first month of loads"),
    "load_count": Column((), "number of values of load, by which a selection of them is known"),
    "load": Column(
        (SUBSTANCE, LOAD_SOURCE, LOAD_TIME), "load that was fitted with; NaN where none was given", "t year-1"
    ),
}


def loads_dataset(loads: MonthlyLoads) -> xr.Dataset:
    by_month = loads.values.reshape(-1, *loads.values.shape[2:]).transpose(1, 2, 0)
    arrays: Arrays = {"load_name": loads.names, "load_east": loads.lon, "load_north": loads.lat}
    arrays |= {"load_segment": loads.segments, "load_count": by_month.size}
    return table_dataset(_TABLE, _COLUMNS, {**arrays, "load_first_year": loads.years[0], "load": by_month})


def holds_all_its_loads(data: xr.Dataset) -> bool:
    """Whether any are all there, and in their order."""
    if "load" not in (table := table_in(data, _TABLE)):
        return not table
    dims = _COLUMNS["load"].dims
    are_in_order = all(dim in data.dims and (data[dim] == np.arange(data.sizes[dim])).all() for dim in dims)
    return are_in_order and table["load"].size == int(table.get("load_count", table["load"].size))


def loads_in(data: xr.Dataset) -> MonthlyLoads | None:
    """None for a calibration that had no loads, or that is from before they were kept."""
    if not (table := {key: variable.values for key, variable in table_in(data, _TABLE).items()}):
        return None
    by_month = data["load"].transpose(LOAD_TIME, SUBSTANCE, LOAD_SOURCE).values
    values = by_month.reshape(-1, 12, *by_month.shape[1:])
    years = int(table["load_first_year"]) + np.arange(len(values))
    names, segments = (tuple(map(str, table.get(key, ()))) for key in ("load_name", "load_segment"))
    return MonthlyLoads(names, table["load_east"], table["load_north"], years, values, segments)
