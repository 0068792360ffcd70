"""How the kernels find a sea's cells in memory, and the order in which transport visits them.

Each row of the grid is cut into *batches* of `LANES` cells, and only the batches that have sea are kept, one after
another. Cells are numbered in that order, with any land that pads a batch. So a cell's western and eastern neighbours
stand beside it, and its southern and northern ones are in two other batches, in the same lane. An empty batch is at
each end.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from planktide.models.compiler.lanes import LANES
from planktide.models.compiler.tables import lane_table

DEPTH = 32  # sub-steps in one wave

# A patch of so many batches stays in the processor's nearest cache, with its weights.
_PATCH_BATCHES, _PATCH_COLUMNS = 48, 12


@dataclass(frozen=True)
class Layout:
    kept: np.ndarray  # (rows, batches across the grid): whether each is kept
    closes: bool  # the ends of a row are neighbours
    own_rows: range | None = None  # of a tile; the others are in its halo

    @cached_property
    def numbers(self) -> np.ndarray:
        """Of each batch among those that are kept, or 0, which is the empty one."""
        return np.where(self.kept, self.kept.cumsum().reshape(self.kept.shape), 0)

    @cached_property
    def width(self) -> int:
        """The number of cells."""
        return (int(np.count_nonzero(self.kept)) + 2) * LANES

    def _beside(self, rows: int, columns: int) -> np.ndarray:
        """For each batch, the one that lies so far to its north and east."""
        around = np.roll(np.pad(self.numbers, 1), (-rows, -columns), (0, 1))[1:-1, 1:-1]
        return np.pad(around[self.kept], 1)

    @cached_property
    def neighbours(self) -> np.ndarray:
        """For each batch, the first cells of the batches to its south and to its north."""
        return np.column_stack([self._beside(-1, 0), self._beside(1, 0)]).astype(np.uint32) * LANES

    @cached_property
    def sideways(self) -> tuple[np.ndarray, np.ndarray]:
        """For each batch, those to its west and to its east."""
        return self._beside(0, -1), self._beside(0, 1)

    @cached_property
    def wave(self) -> np.ndarray:
        """The order in which `DEPTH` sub-steps cross the sea, as stretches of batches.

        Each has its sub-step, its first batch and the one after its last, the first cells to its west and east, and how
        many rows it lies beyond the `own_rows`.

        The sea is taken in small patches, and a patch takes all the sub-steps before the next begins. With each
        sub-step it slides one row south and one batch west, so that all that it needs has been worked out, and most of
        that is still in the cache (time skewing). Rows that close on themselves have no west to slide to, so they are
        taken whole, as are short ones.
        """
        rows, across = self.kept.shape
        in_a_row = max(self.width // LANES // rows, 1)
        is_cut = in_a_row > 1.5 * _PATCH_COLUMNS and not self.closes
        wide = _PATCH_COLUMNS if is_cut else across + DEPTH
        high = max(_PATCH_BATCHES // (_PATCH_COLUMNS if is_cut else in_a_row), 1)
        south, west, substep, row = np.ix_(
            range(0, rows + DEPTH, high), range(0, across + DEPTH, wide), range(DEPTH), range(min(high, rows + DEPTH))
        )
        row = south + row - substep
        before = np.append(0, self.kept.cumsum()) + 1
        first, stop = (
            before[row.clip(0, rows - 1) * across + (end - substep).clip(0, across)] for end in (west, west + wide)
        )
        is_used = (first < stop) & (row >= 0) & (row < rows)
        own = self.own_rows or range(rows)
        beyond = abs(row - row.clip(own[0], own[-1]))
        substep, beyond, first, stop = (
            np.broadcast_to(v, is_used.shape)[is_used] for v in (substep, beyond, first, stop)
        )

        begins = np.ones(len(first) + 1, bool)  # where a stretch does not merely carry on from the last
        begins[1:-1] = (substep[1:] != substep[:-1]) | (beyond[1:] != beyond[:-1]) | (first[1:] != stop[:-1]) | is_cut
        substep, beyond, first, stop = substep[begins[:-1]], beyond[begins[:-1]], first[begins[:-1]], stop[begins[1:]]
        to_the_west, to_the_east = self.sideways
        beside = LANES * to_the_west[first], LANES * to_the_east[stop - 1]
        return np.column_stack([substep, first, stop, *beside, beyond]).astype(np.uint32)

    def starts_of(self, batches: np.ndarray) -> np.ndarray:
        """For a list that is sorted by its `batches`, where each batch's entries start, and where the last's end."""
        return np.append(0, np.bincount(batches, minlength=self.width // LANES).cumsum()).astype(np.uint32)


class Taps:
    """Some states in some cells, at which something is added or measured in each sub-step.

    The kernel works on whole batches, so their values go through a table with a row for each batch and state.
    """

    def __init__(self, layout: Layout, states: np.ndarray | Sequence[int], cells: np.ndarray | Sequence[int]) -> None:
        """The two broadcast together. They may repeat a place."""
        self.states, self.cells = np.broadcast_arrays(np.asarray(states, np.intp), np.asarray(cells, np.intp))
        batches, lanes = np.divmod(self.cells, LANES)
        count = self.states.max(initial=0) + 1
        is_used = np.zeros(layout.width // LANES * count, bool)
        is_used[keys := batches * count + self.states] = True
        self._places = (is_used.cumsum() - 1)[keys] * LANES + lanes
        batches, states = np.divmod(np.flatnonzero(is_used), count)
        self.batches = np.column_stack([states, batches * LANES]).astype(np.uint32)
        self.starts = layout.starts_of(batches)

    def table(self, values: np.ndarray | None = None) -> np.ndarray:
        """Of zeros, or with the sum of the `values` at each place."""
        filled = lane_table(len(self.batches))
        if values is not None:
            np.add.at(filled.reshape(-1), self._places, values)
        return filled

    def summed(self, values: np.ndarray) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
        """The distinct places, as an index into a table of states, and the sum of the `values` at each."""
        index, which = self._distinct
        return index, np.bincount(which, values.ravel())

    @cached_property
    def _distinct(self) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
        _, first, which = np.unique(self._places, return_index=True, return_inverse=True)
        return (self.states.ravel()[first], self.cells.ravel()[first]), which.ravel()

    def values_in(self, filled: np.ndarray) -> np.ndarray:
        return filled.reshape(-1)[self._places]
