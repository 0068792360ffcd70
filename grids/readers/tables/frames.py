"""A pandas or xarray object as plain columns: those that it would have as a CSV file."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from planktide.grids.errors import GridError
from planktide.grids.readers.tables.positions import axis_named
from planktide.grids.readers.tables.table import name_and_unit
from planktide.grids.readers.tables.times import STEP, names_a_time

_UNNAMED = "value"  # the heading of a Series or a DataArray that has no name


def frame_of(data: object) -> pd.DataFrame:
    """With its index among its columns, its units in its headings, and its dates on their own clock."""
    if isinstance(data, xr.DataArray | xr.Dataset):
        frame = _from_xarray(data)
    elif isinstance(data, pd.Series):
        frame = _from_series(data)
    elif isinstance(data, pd.DataFrame):
        frame = _with_its_units(data)
    else:
        raise GridError(
            f"it is a {type(data).__name__}, but a table must be a pandas.DataFrame or Series, or an xarray.Dataset or "
            "DataArray."
        )
    if frame.empty:
        raise GridError("it is empty. Give it a row for each time or source.")
    own = [frame.iloc[:, place].rename(_heading(label)) for place, label in enumerate(frame.columns)]
    columns = [_plain(column) for column in own]
    levels = [_plain(level) for level in _index_columns(frame.index)]
    # set_index(drop=False) leaves a copy of the index among the columns.
    levels = [level for level in levels if not any(level.name == c.name and level.equals(c) for c in columns)]
    return pd.concat([*levels, *columns], axis=1)


def dimensions_of_space(data: xr.DataArray | xr.Dataset) -> list[Hashable]:
    """All but those of time. A series has none, a table of sources has one, and a raster has more."""
    data = _without_bounds(data)
    return [dim for dim in data.dims if not (names_a_time(str(dim)) or _is_dated(data[dim]))]


def _is_dated(coordinate: xr.DataArray) -> bool:
    return isinstance(coordinate.to_index(), pd.DatetimeIndex | pd.PeriodIndex | xr.CFTimeIndex)


def _without_bounds(data: Any) -> Any:
    bounds = [(own.attrs | own.encoding).get("bounds") for own in data.coords.values()]
    return data.drop_vars(filter(None, bounds), errors="ignore")


def _heading(label: Hashable, unit: object = None) -> str:
    parts = label if isinstance(label, tuple) else (label,)
    heading = " ".join(" / ".join(str(part) for part in parts if part != "").split())
    return f"{heading} ({unit})" if unit and name_and_unit(heading)[1] != unit else heading


def _with_its_units(frame: pd.DataFrame) -> pd.DataFrame:
    """Its attribute `units` gives one for some headings, or that of the only column of values that states none."""
    units = frame.attrs.get("units")
    stated = {label: name_and_unit(_heading(label))[1] for label in frame.columns}
    if not units or units in stated.values():  # pandas hands a column's attributes on to a frame that is made from it
        return frame
    if not isinstance(units, Mapping):
        numbers = [label for label in frame.select_dtypes("number") if not stated[label]]
        values = [label for label in numbers if not (names_a_time(_heading(label)) or axis_named(_heading(label)))]
        if len(values) > 1:
            raise GridError(
                f"its attrs['units'] is '{units}', and it has {len(values)} columns of values. Say which has that "
                f"unit, as in attrs['units'] = {{{values[0]!r}: '{units}'}}."
            )
        units = dict.fromkeys(values, units)
    return frame.set_axis([_heading(label, None if stated[label] else units.get(label)) for label in frame], axis=1)


def _from_series(series: pd.Series) -> pd.DataFrame:
    """It has no column that could date its rows, so an index of numbers does, unless that only counts them."""
    index = series.index
    if index.name is None and index.dtype.kind in "iuf" and not index.equals(pd.RangeIndex(len(index))):
        series = series.rename_axis("t")
    return series.to_frame(_heading(series.name or _UNNAMED, series.attrs.get("units")))


def _from_xarray(data: xr.DataArray | xr.Dataset) -> pd.DataFrame:
    """A row for each source at each time."""
    if isinstance(data, xr.DataArray):
        data = data.drop_vars([data.name], errors="ignore").to_dataset(name=data.name or _UNNAMED)
    dataset = _without_bounds(data)
    if "interval" in dataset.dims and STEP not in dataset.dims:
        dataset = dataset.rename({"interval": STEP})
    of_space = dimensions_of_space(dataset)
    of_time = [dim for dim in dataset.dims if dim not in of_space]
    if len(of_space) > 1 or not dataset.dims:
        raise GridError(
            f"it has the dimensions ({', '.join(map(str, dataset.dims))}), but a table lies along time, along its "
            "sources, or along both. Select or average the others."
        )
    dataset = dataset.drop_vars([name for name, own in dataset.coords.items() if _is_left_by_a_selection(own)])
    numbered = [dim for dim in dataset.dims if dataset[dim].dtype.kind in "iu"]
    unused = [dim for dim in numbered if dim == "time" and "month" in dataset.coords]  # as in a climatology
    for dim in set(of_space) & set(numbered):
        if of_time and not any(_identifies(dataset[name]) for name in _along_only(dataset, dim)):
            dataset = dataset.assign_coords({dim: [f"{dim} {number}" for number in dataset[dim].values]})
        else:
            unused.append(dim)
    frame = dataset.to_dataframe([*of_space, *of_time]).reset_index().drop(columns=unused)
    return frame.rename(columns=lambda name: _heading(name, dataset[name].attrs.get("units")))


def _identifies(variable: xr.DataArray) -> bool:
    """Whether it holds names or positions."""
    return variable.dtype.kind not in "iufb" or bool(axis_named(str(variable.name)))


def _is_left_by_a_selection(coordinate: xr.DataArray) -> bool:
    """As a depth or a grid mapping is. It would be taken for a column of values."""
    return not (coordinate.dims or _identifies(coordinate) or names_a_time(str(coordinate.name)))


def _along_only(dataset: xr.Dataset, dim: Hashable) -> list[Hashable]:
    return [name for name, variable in dataset.variables.items() if variable.dims == (dim,)]


def _index_columns(index: pd.Index) -> list[pd.Series]:
    """Each level, but for one of whole numbers with no name, which only counts the rows."""
    columns = []
    for level in map(index.get_level_values, range(index.nlevels)):
        if isinstance(level, pd.TimedeltaIndex):
            columns.append(pd.Series(level / pd.Timedelta(days=1), name="day"))
        elif level.name is not None:
            columns.append(pd.Series(level, name=_heading(level.name)))
        elif isinstance(level, pd.DatetimeIndex | pd.PeriodIndex | xr.CFTimeIndex):
            columns.append(pd.Series(level, name="year" if level.dtype == "period[Y]" else "date"))
        elif level.dtype.kind not in "iu":
            columns.append(pd.Series(level, name="index"))
    return columns


def _plain(column: pd.Series) -> pd.Series:
    """A period other than a calendar month or year is dated by its start."""
    column = column.reset_index(drop=True)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = pd.Series(np.asarray(column), name=column.name)
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return column.dt.tz_localize(None)
    if isinstance(column.dtype, pd.PeriodDtype) and column.dtype not in ("period[M]", "period[Y]"):
        return column.dt.start_time
    return column
