"""Sources: named points with loads, from a file or from a table in memory, and their places in the sea."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from planktide.grids.errors import GridError
from planktide.grids.readers.tables.files import open_table, table_of
from planktide.grids.readers.tables.source_loads import Points
from planktide.grids.readers.tables.sources import STEP, Wanted, sources_in
from planktide.grids.readers.tables.table import Choices, Table
from planktide.grids.readers.vectors.layers import files_of
from planktide.grids.space.grid import ELLIPSOID, Grid
from planktide.grids.space.sea import in_space

_NEARNESS = (1, 2, 3, 4, 3, 2, 1)  # weights of the cells around one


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


class Placement(NamedTuple):
    """Where each source enters the sea. One that lies off the grid has no cell, and an infinite distance."""

    cells: np.ndarray  # flat positions in the grid, or -1
    moved_km: np.ndarray  # to the centre of that cell, or 0 if the source lies in it
    lon: np.ndarray  # of that centre
    lat: np.ndarray


def place(points: Points, grid: Grid, sea: np.ndarray, receiving: np.ndarray | None = None) -> Placement:
    """A source that is not in a cell of the `sea` is moved to the nearest, or to the nearest that is `receiving`.

    Of cells that are equally near, it takes the one with most sea around it, whichever way the map is turned.
    """
    from scipy.ndimage import binary_erosion, correlate  # slow to import
    from scipy.spatial import KDTree

    x, y = grid.from_degrees(points.lon, points.lat)
    x, y = (np.where(np.isfinite(values), values, -1e12) for values in (x, y))
    rows, columns = grid.y.index(y), grid.x.index(x)
    on_grid = (rows >= 0) & (columns >= 0)
    cells = np.where(on_grid, rows * grid.x.size + columns, -1)
    ashore = on_grid & ~sea.ravel()[cells]

    if ashore.any():
        receiving = sea if receiving is None else receiving
        shore = np.flatnonzero(receiving & ~binary_erosion(receiving, np.ones((3, 3))))
        nearest = range(1, min(len(shore), 4) + 1)
        metres, found = KDTree(in_space(*grid.centres(shore))).query(
            in_space(points.lon[ashore], points.lat[ashore]), nearest
        )
        around = correlate(sea.astype("int16"), np.outer(_NEARNESS, _NEARNESS)).ravel()[shore[found]]
        best = np.where(metres < metres[:, :1] + 1e-3, around, -1).argmax(axis=1)
        cells[ashore] = shore[found[np.arange(len(found)), best]]
    lon, lat = grid.centres(cells)
    distances = np.where(ashore, ELLIPSOID.inv(points.lon, points.lat, lon, lat)[2] / 1e3, 0)
    return Placement(cells, np.where(on_grid, distances, np.inf), lon, lat)
