"""Sources: named points with loads, from a file or from a table in memory."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from planktide.grids.errors import GridError
from planktide.grids.readers.tables.files import open_table, table_of
from planktide.grids.readers.tables.source_loads import Points
from planktide.grids.readers.tables.sources import STEP, Wanted, sources_in
from planktide.grids.readers.tables.table import Choices, Table
from planktide.grids.readers.vectors.layers import files_of


def read_points(path: Path, picks: str | None, wanted: Wanted, day_order: str | None = None) -> Points:
    """`picks` is what follows the file's name: the column of loads, and any further choices."""
    if not path.exists():
        raise GridError(f"The sources file {path} does not exist. Check the path.")
    try:
        return replace(sources_in(open_table(path, Choices.of(picks, day_order)), wanted), files=files_of(path))
    except GridError as error:
        raise GridError(f"Cannot read sources from {path}: {error}") from error


def points_of(table: object, wanted: Wanted) -> Points:
    """From a DataFrame with a row for each point, or a Dataset along one dimension and perhaps the steps."""
    if not isinstance(table, pd.DataFrame | xr.Dataset):
        raise GridError(
            f"sources is a {type(table).__name__}, but must be a pandas.DataFrame or an xarray.Dataset with the "
            f"columns lon, lat and {', '.join(wanted.loads)}. planktide.run takes a file."
        )
    try:
        return sources_in(_from_memory(table), wanted)
    except GridError as error:
        raise GridError(f"Cannot use the table of sources: {error}") from error


def on_steps(points: Points, groups: Sequence[Sequence[int]]) -> Points:
    """Dated loads at each step, as the mean over that step's group of positions among their times."""

    def by_step(values: np.ndarray) -> np.ndarray:
        if values.ndim == 1:
            return values
        means = np.array([pd.DataFrame(values[list(group)]).mean().to_numpy() for group in groups])
        return means[0] if np.array_equal(means, np.broadcast_to(means[0], means.shape), equal_nan=True) else means

    loads, own = ({key: by_step(values) for key, values in part.items()} for part in (points.loads, points.own))
    return replace(points, loads=loads, own=own, times=(), filled={})


def _from_memory(table: pd.DataFrame | xr.Dataset) -> Table:
    stated = {}
    if isinstance(table, xr.Dataset):
        if "interval" in table.dims and STEP not in table.dims:
            table = table.rename({"interval": STEP})
        if len(set(table.dims) - {STEP}) != 1:
            raise GridError(
                f"it has the dimensions {', '.join(map(str, table.dims))}. "
                f"Give it one for the sources, and at most '{STEP}' besides."
            )
        stated = {
            str(name): str(array.attrs["units"]) for name, array in table.variables.items() if "units" in array.attrs
        }
        table = table.to_dataframe(sorted(table.dims, key=lambda dim: dim == STEP))
    # An index that only counts the rows says nothing. Any other may name the sources, or their steps.
    telling = [
        name for name in table.index.names if name == STEP or table.index.get_level_values(name).dtype.kind not in "iu"
    ]
    if telling:
        table = table.reset_index(telling if table.index.nlevels > 1 else None, allow_duplicates=True)
    if not table.size or table.columns.duplicated().any():
        raise GridError("it is empty, or two of its columns have the same name. Give a row for each source.")
    return table_of(table, "sources", Choices(), "row", stated)
