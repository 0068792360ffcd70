"""Sources: named points with loads, from a file or from a table in memory."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from planktide.grids.errors import GridError
from planktide.grids.origins import InMemory, Origin
from planktide.grids.readers.sources.flows import with_loads_from_flow
from planktide.grids.readers.sources.loads import LOAD
from planktide.grids.readers.sources.over_time import Points
from planktide.grids.readers.sources.reports import tidy_loads
from planktide.grids.readers.sources.rows import SourceColumns, sources_in
from planktide.grids.readers.sources.substances import nutrient_in
from planktide.grids.readers.tables.files import open_table, whole_table
from planktide.grids.readers.tables.portals import tidy
from planktide.grids.readers.tables.table import Table, TableOptions
from planktide.grids.readers.vectors.layers import files_of
from planktide.grids.time.date_text import DAY_FIRST


def loads_table(whole: Table) -> Table:
    """The rows that the user asks for, made tidy, with a load in place of any concentration that has a flow."""
    return with_loads_from_flow(tidy(tidy_loads(whole.filtered(), whole)))


def read_points(origin: Origin, picks: str | None, wanted: SourceColumns, day_order: str | None = None) -> Points:
    """`picks` is what follows a file's name: the column of loads, and any further choices."""
    if isinstance(origin, Path) and not origin.exists():
        raise GridError(f"The sources file {origin} does not exist. Check the path.")
    try:
        points = sources_in(loads_table(whole_table(origin, TableOptions.of(picks, day_order))), wanted)
    except GridError as error:
        what = f"sources from {origin}" if isinstance(origin, Path) else origin
        raise GridError(f"Cannot read {what}: {error}") from error
    return replace(points, files=files_of(origin))


def names_a_nutrient(origin: Origin, picks: str | None) -> bool:
    """Whether a table's loads are headed as one. A table that cannot be read is not, and is refused when it is used."""
    with suppress(GridError):
        points = read_points(origin, picks, SourceColumns([LOAD], {}, None, positions=False), DAY_FIRST)
        return any(map(nutrient_in, points.headings))
    with suppress(GridError):  # its loads can be told from its prices only once the model is known
        return any(nutrient_in(own.heading) for own in open_table(origin, TableOptions.of(picks)).columns)
    return False


def points_of(table: object, wanted: SourceColumns) -> Points:
    """For `planktide.solve`, which takes no file."""
    if isinstance(table, str | Path):
        raise GridError("sources must be a pandas.DataFrame or an xarray.Dataset. planktide.run takes a file.")
    return read_points(InMemory(table, "sources"), None, wanted)


def on_steps(points: Points, groups: Sequence[Sequence[int]]) -> Points:
    """Dated loads at each step, as the mean over that step's group of positions among their times."""

    def by_step(values: np.ndarray) -> np.ndarray:
        if values.ndim == 1:
            return values
        means = np.array([pd.DataFrame(values[list(group)]).mean().to_numpy() for group in groups])
        return means[0] if np.array_equal(means, np.broadcast_to(means[0], means.shape), equal_nan=True) else means

    loads, own = ({key: by_step(values) for key, values in part.items()} for part in (points.loads, points.own))
    return replace(points, loads=loads, own=own, times=(), filled={})
