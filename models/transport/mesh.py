"""The cells of a sea and the faces between them. Cells are numbered as `layout.py` describes."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from planktide.models.compiler.lanes import LANES
from planktide.models.transport.layout import Layout

OUTSIDE = -1  # in place of a cell, beyond the edge of the grid
NARROW = 4  # times as high as it is wide, as a cell of a geographic grid is beyond 75.5 degrees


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


class SecondNeighbours(NamedTuple):
    """Pairs of narrow cells that have one other between them, in a row.

    Diffusion may take a wide stencil there, which exchanges water between them directly. That exchange is a *leap*.
    """

    faces: np.ndarray  # (leaps, 2): the western and the eastern face that each crosses
    west: np.ndarray  # the cells at its two ends
    east: np.ndarray

    @property
    def crosses_the_seam(self) -> np.ndarray:
        return self.east < self.west


@dataclass(frozen=True)
class Mesh:
    """A sea on a grid. The grid's faces are listed row by row: those between its columns, and then between its rows."""

    sea: np.ndarray  # (rows, columns)
    grid_areas: np.ndarray  # in km2
    lengths: np.ndarray  # of all faces, in metres
    wraps: bool = False  # the grid goes round the globe
    spacings: np.ndarray | None = None  # across all faces, in metres, if cells are partly land; else their areas tell

    @cached_property
    def layout(self) -> Layout:
        whole_batches = np.pad(self.sea, [(0, 0), (0, -self.sea.shape[1] % LANES)])
        return Layout(np.asarray(whole_batches.reshape(len(self.sea), -1, LANES).any(axis=2)), self.wraps)

    @property
    def width(self) -> int:
        """The number of cells."""
        return self.layout.width

    @cached_property
    def cell_at(self) -> np.ndarray:
        """For each place on the grid, the number of its cell, or 0 on land."""
        batch, lane = np.divmod(np.arange(self.sea.shape[1]), LANES)
        return np.where(self.sea, self.layout.numbers[:, batch] * LANES + lane, 0)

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
    def seam(self) -> np.ndarray:
        """The first and last cells of each row in which they are neighbours round the globe."""
        ends = self.cell_at[:, [0, -1]]
        return ends[self.wraps & ends.all(axis=1)]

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
    def second_neighbours(self) -> SecondNeighbours:
        faces = self.faces
        narrow = np.flatnonzero(faces.is_inner & ~faces.is_across_rows & (faces.conductance > NARROW))
        eastern_face = np.full(self.width, -1)
        eastern_face[faces.low[narrow]] = narrow
        pairs = np.column_stack([narrow, eastern_face[faces.high[narrow]]])
        pairs = pairs[(pairs[:, 1] >= 0) & (faces.low[narrow] != faces.high[pairs[:, 1]])]
        return SecondNeighbours(pairs, faces.low[pairs[:, 0]], faces.high[pairs[:, 1]])

    @cached_property
    def leaping_batches(self) -> np.ndarray:
        return np.unique(np.append(self.second_neighbours.west, self.second_neighbours.east) // LANES)

    @cached_property
    def across_the_seam(self) -> np.ndarray:
        """All pairs of cells that exchange water there: those of the `seam`, and then any `second_neighbours`."""
        leaps = self.second_neighbours
        return np.vstack([self.seam, np.column_stack([leaps.east, leaps.west])[leaps.crosses_the_seam]])

    @cached_property
    def edge(self) -> np.ndarray:
        """The cells that have a face on the edge of the grid."""
        return np.unique(np.maximum(self.faces.low, self.faces.high)[~self.faces.is_inner])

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
