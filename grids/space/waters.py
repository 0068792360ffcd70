"""The separate bodies of water on a grid: seas, lakes, and bays that the grid cuts off."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse import csgraph

from planktide.grids.space.coastlines import lakes
from planktide.grids.space.grid import Grid
from planktide.grids.space.sea import centres_in, goes_round_the_globe, open_water


@dataclass(frozen=True)
class Waters:
    """Water passes between cells that share a side. The arrays after `bodies` are by body, with land as the first."""

    grid: Grid
    bodies: np.ndarray  # (rows, columns): 0 on land
    cells: np.ndarray  # how many
    areas: np.ndarray  # in km2
    is_lake: np.ndarray  # the shoreline takes it for a lake, or for land
    is_at_edge: np.ndarray
    has_data: np.ndarray

    @classmethod
    def of(cls, grid: Grid, certain: np.ndarray, known: Iterable[np.ndarray]) -> "Waters":
        """Cells that are `certain` are water whatever the shoreline says. Each input is `known` in some cells."""
        areas, wet, lake, ocean = grid.areas(), certain, ~certain, certain
        if not certain.all():
            by_shoreline, lake = open_water(grid), centres_in(lakes(grid), grid)
            wet, ocean = certain | by_shoreline, by_shoreline & ~lake
        bodies = _bodies(wet & (areas > 0), goes_round_the_globe(grid))
        count = int(bodies.max()) + 1

        def cells_in(where: np.ndarray) -> np.ndarray:
            return np.bincount(bodies[where], minlength=count) * (np.arange(count) > 0)

        wet, rim = bodies > 0, np.ones(grid.shape, bool)
        rim[1:-1, 1:-1] = False
        has_data = np.logical_and.reduce([cells_in(where) > 0 for where in (wet, *known)])
        is_lake = cells_in(ocean) <= cells_in(lake)
        return cls(
            grid,
            bodies,
            cells_in(wet),
            np.bincount(bodies[wet], areas[wet], count),
            is_lake,
            cells_in(rim) > 0,
            has_data,
        )

    @property
    def with_data(self) -> np.ndarray:
        """The cells of the bodies in which every input has a value somewhere."""
        return self.has_data[self.bodies]


def _bodies(wet: np.ndarray, wraps: bool) -> np.ndarray:
    bodies, count = ndimage.label(wet)
    if not wraps:
        return bodies
    west, east = bodies[wet[:, 0] & wet[:, -1]][:, [0, -1]].T
    seam = sparse.csr_array((np.ones(len(west)), (west, east)), shape=(count + 1, count + 1))
    return csgraph.connected_components(seam, directed=False)[1][bodies]
