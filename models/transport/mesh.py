"""The cells of a sea and the faces between them, packed for the kernels.

Each row of the grid is cut into *tiles* of `LANES` cells, and only the tiles that have sea are kept, one after another.
Cells are numbered in that order, with any land that pads a tile. So a cell's western and eastern neighbours stand
beside it, and its southern and northern ones are in two other tiles, in the same lane. An empty tile is at each end.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from planktide.models.compiler.lanes import LANES

OUTSIDE = -1  # in place of a cell, beyond the edge of the grid
_TILES_IN_A_BAND = 48
_TILES_IN_A_STRIP = 16


class Faces(NamedTuple):
    """The faces that water can cross. Each has a low side, to its west or south, and a high side."""

    position: np.ndarray  # among all faces of the grid
    low: np.ndarray  # the cells on its two sides
    high: np.ndarray
    is_across_rows: np.ndarray
    area: np.ndarray  # its length times the distance between their centres, in m2
    conductance: np.ndarray  # its length over the distance between their centres

    @property
    def is_inner(self) -> np.ndarray:
        return (self.low != OUTSIDE) & (self.high != OUTSIDE)


@dataclass(frozen=True)
class Mesh:
    """A sea on a grid. The grid's faces are listed row by row: those between its columns, and then between its rows."""

    sea: np.ndarray  # (rows, columns)
    grid_areas: np.ndarray  # in km2
    lengths: np.ndarray  # of all faces, in metres
    wraps: bool = False  # the grid goes round the globe
    spacings: np.ndarray | None = None  # across all faces, in metres, if cells are partly land; else their areas tell

    @cached_property
    def _tiles(self) -> np.ndarray:
        """The number of each of the grid's tiles among those kept, or 0, which is the empty one."""
        kept = np.pad(self.sea, [(0, 0), (0, -self.sea.shape[1] % LANES)]).reshape(len(self.sea), -1, LANES).any(axis=2)
        return np.where(kept, kept.cumsum().reshape(kept.shape), 0)

    @cached_property
    def width(self) -> int:
        """The number of cells."""
        return (int(self._tiles.max()) + 2) * LANES

    @cached_property
    def cell_at(self) -> np.ndarray:
        """For each place on the grid, the number of its cell, or 0 on land."""
        tile, lane = np.divmod(np.arange(self.sea.shape[1]), LANES)
        return np.where(self.sea, self._tiles[:, tile] * LANES + lane, 0)

    @cached_property
    def sea_cells(self) -> np.ndarray:
        """Those that are sea, in ascending order."""
        return self.cell_at[self.sea]

    @cached_property
    def grid_position(self) -> np.ndarray:
        """For each cell, its flat position in the grid. One that is not sea is given a cell that is."""
        cells = np.flatnonzero(self.sea)
        found = np.full(self.width, cells[0])
        found[self.sea_cells] = cells
        return found

    @cached_property
    def areas(self) -> np.ndarray:
        """For each cell, in km2, and 0 where it is not sea."""
        areas = np.zeros(self.width)
        areas[self.sea_cells] = self.grid_areas[self.sea]
        return areas

    @cached_property
    def rows_in_a_band(self) -> int:
        """The kernel takes this many rows of the grid at a time, so that short rows are not mostly overhead."""
        return max(_TILES_IN_A_BAND * len(self.sea) // (self.width // LANES), 1)

    @cached_property
    def strips(self) -> int:
        """A band of one long row is cut into so many parts, which stay in the processor's nearest cache."""
        in_a_row = self.width // LANES / len(self.sea)
        return max(round(in_a_row / _TILES_IN_A_STRIP), 1) if self.rows_in_a_band == 1 else 1

    @cached_property
    def band_starts(self) -> np.ndarray:
        """The first tile of each strip of each band, and the end of the last."""
        before = np.append(0, (self._tiles > 0).cumsum()).astype(np.intp) + 1
        rows, across = self._tiles.shape
        corners = np.add.outer(
            np.arange(0, rows, self.rows_in_a_band) * across, np.arange(self.strips) * across // self.strips
        )
        return np.append(before[corners.ravel()], before[-1])

    @cached_property
    def neighbours(self) -> np.ndarray:
        """For each tile, the first cells of the tiles to its south and to its north."""
        around, kept = np.pad(self._tiles, [(1, 1), (0, 0)]), self._tiles > 0
        found = np.zeros((self.width // LANES, 2), np.intp)
        found[1:-1] = np.column_stack([around[:-2][kept], around[2:][kept]]) * LANES
        return found

    @cached_property
    def seam(self) -> np.ndarray:
        """For each row of the grid, its first and last cells if they are neighbours round the globe, or zeros."""
        ends = self.cell_at[:, [0, -1]]
        return np.ascontiguousarray(ends * (self.wraps & ends.all(axis=1, keepdims=True)), np.intp)

    @cached_property
    def faces(self) -> Faces:
        around = np.pad(self.cell_at, 1, constant_values=OUTSIDE)
        if self.wraps:  # the first face of a row is the seam, and the last would repeat it
            around[1:-1, 0], around[1:-1, -1] = self.cell_at[:, -1], 0
        low = np.concatenate([around[1:-1, :-1].ravel(), around[:-1, 1:-1].ravel()])
        high = np.concatenate([around[1:-1, 1:].ravel(), around[1:, 1:-1].ravel()])
        position = np.flatnonzero((low != 0) & (high != 0) & (self.lengths > 0))
        low, high = low[position], high[position]
        area = 1e6 * (self.areas[low] + self.areas[high]) / np.where((low == OUTSIDE) | (high == OUTSIDE), 1, 2)
        if self.spacings is not None:
            area = (self.lengths * self.spacings)[position]
        is_across_rows = position >= around[1:-1, 1:].size
        return Faces(position, low, high, is_across_rows, area, self.lengths[position] ** 2 / area)

    @cached_property
    def bodies(self) -> np.ndarray:
        """For each cell, a number that it shares with all those that its water can reach."""
        return csgraph.connected_components(self._links(), directed=False)[1]

    def nearest(self, known: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """For each cell, the nearest by water of the cells that are `known`, or a negative number if none is.

        Of those that are equally near, it is the one with the least of the `values`, whichever way the map is turned.
        """
        origins, links = self.sea_cells[known[self.sea_cells]], self._links()
        links = (links + links.T).tocsr()
        links.data = np.ceil(100 * links.data)  # whole centimetres, so that equal ways have equal sums
        if values is not None:
            handicaps = np.zeros(self.width)  # of under a centimetre, for the step out of an origin
            handicaps[origins] = np.unique(values[origins], return_inverse=True)[1] / len(origins)
            links.data += np.repeat(handicaps, np.diff(links.indptr))
        return csgraph.dijkstra(links, True, origins, return_predecessors=True, min_only=True)[2]

    def _links(self) -> sparse.csr_array:
        faces, inner = self.faces, self.faces.is_inner
        distances = (faces.area / self.lengths[faces.position])[inner]
        ends = faces.low[inner].astype("int32"), faces.high[inner].astype("int32")
        return sparse.csr_array((distances, ends), shape=(self.width, self.width))

    def packed(self, values: np.ndarray) -> np.ndarray:
        """Values on the grid, after any other dimensions, by cell."""
        return values.reshape(*values.shape[:-2], -1)[..., self.grid_position]

    def on_the_grid(self, values: np.ndarray, empty: float = np.nan) -> np.ndarray:
        """The reverse of `packed`, with `empty` on land."""
        return np.where(self.sea, values[..., self.cell_at], empty)
