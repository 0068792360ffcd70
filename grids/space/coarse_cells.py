"""Coarse cells that keep the connections of a fine grid's water.

Land cuts a *block* of fine cells into *pieces* of water. The block's coarse cell is one of those, and each other one
joins a neighbouring cell that its water reaches, as small cells are merged in a cut-cell method. So a coarse cell is
always one connected water, and a coarse face is as long as the fine faces between two such waters.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse import csgraph

from planktide.grids.space.grid import Grid
from planktide.grids.space.sea import goes_round_the_globe

_LONGEST_DETOUR = 4  # coarse faces; a passage that has no way round within these is closed
_SURROUNDINGS = 7  # the side, in blocks, of the square in which the choice of a block's piece has its effects
_MOST_ROUNDS = 100


@dataclass(frozen=True)
class CoarseCells:
    """Faces are listed as in a `Geometry`. Positions are flat."""

    shape: tuple[int, int]
    owners: np.ndarray  # for each fine cell, the coarse one that holds its water, or -1
    areas: np.ndarray  # of each coarse cell's water, in km2
    openings: np.ndarray  # the share of each face that water crosses
    spacings: np.ndarray  # between the centres of the water on its two sides, in coarse cells
    closed: np.ndarray  # a fine cell at each passage that no choice of pieces keeps open, the worst first

    def means(self, values: np.ndarray) -> np.ndarray:
        """Of the fine values that are not NaN, over each cell's own water."""
        known = (self.owners >= 0) & ~np.isnan(values)
        total, count = (np.bincount(self.owners[known], part, self.areas.size) for part in (values[known], None))
        return (total / np.where(count > 0, count, np.nan)).reshape(self.shape)


def blocks_of(shape: tuple[int, ...], factor: int) -> list[np.ndarray]:
    """The coarse row of each fine row, and likewise the columns. Any that are left over belong to the last."""
    return [np.minimum(np.arange(size) // factor, size // factor - 1) for size in shape]


def coarse_cells(grid: Grid, wet: np.ndarray, factor: int, needed: np.ndarray) -> CoarseCells:
    """A body of water that is outweighed in all its blocks has no cell, unless it holds a `needed` fine cell."""
    pieces = _Pieces(wet, factor, goes_round_the_globe(grid))
    owner = pieces.best_owners(pieces.labels.ravel()[needed])
    owners, (rows, columns) = owner.astype("int32")[pieces.labels], pieces.shape
    held = owners >= 0

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(owners[held], np.broadcast_to(values, wet.shape)[held], rows * columns).reshape(rows, -1)

    beside, above = np.zeros((rows, columns + 1)), np.zeros((rows + 1, columns))
    row, column = np.divmod(owner[pieces.second], columns)
    up, across = pieces.offsets(owner)
    for faces, is_crossed in ((beside, (across == 1) & (up == 0)), (above, (up == 1) & (across == 0))):
        np.add.at(faces, (row[is_crossed], column[is_crossed]), pieces.widths[is_crossed])
    for faces, fine, axis in ((beside, owners, 1), (above.T, owners.T, 0)):
        if not (axis and pieces.wraps):
            for end in (0, -1):  # the edges of the box
                place = np.divmod(fine[:, end][fine[:, end] >= 0], columns)
                np.add.at(faces[:, end], place[1 - axis][place[axis] == end % pieces.shape[axis]], 1)

    counts, spacings = np.maximum(total(np.ones(1)), 1), []
    for axis, index in ((1, np.arange(wet.shape[1])), (0, np.arange(wet.shape[0])[:, None])):
        between = np.diff(total(index) / counts, axis=axis).clip(factor / 2) / factor
        spacings.append(np.pad(between, [(1 - axis,) * 2, (axis,) * 2], constant_values=1).ravel())

    losses = pieces.losses(owner)
    worst = np.argsort(-losses, kind="stable")[: np.count_nonzero(losses)]
    openings = np.concatenate([beside.ravel(), above.ravel()]) / factor
    closed = pieces.places[worst[pieces.first[worst] < pieces.second[worst]]]
    return CoarseCells(pieces.shape, owners, total(grid.areas()), openings, np.concatenate(spacings), closed)


class _Pieces:
    """The pieces, with land as the first, and the links between those that touch. Each link is listed both ways."""

    def __init__(self, wet: np.ndarray, factor: int, wraps: bool) -> None:
        rows, columns = blocks_of(wet.shape, factor)
        self.shape, self.wraps = (int(rows[-1]) + 1, int(columns[-1]) + 1), wraps
        apart = np.ix_(np.arange(len(rows)) + rows, np.arange(len(columns)) + columns)  # with land between blocks
        spread = np.zeros(np.add(wet.shape, self.shape), bool)
        spread[apart] = wet
        self.labels = labels = ndimage.label(spread)[0][apart]
        self.sizes = np.bincount(labels[wet], minlength=1)
        self.blocks = np.zeros(len(self.sizes), int)
        self.blocks[labels] = rows[:, None] * self.shape[1] + columns

        fine = np.arange(wet.size).reshape(wet.shape)
        north, east = (np.flatnonzero(np.diff(blocks)) + 1 for blocks in (rows, columns))
        east = np.append(east, 0) if wraps else east
        one, other = (np.append(fine[north - back], fine[:, east - back]) for back in (1, 0))
        is_open = wet.ravel()[one] & wet.ravel()[other]
        one, other = np.append(one[is_open], other[is_open]), np.append(other[is_open], one[is_open])
        keys = labels.ravel()[one].astype(int) * len(self.sizes) + labels.ravel()[other]
        keys, found, self.widths = np.unique(keys, return_index=True, return_counts=True)
        (self.first, self.second), self.places = np.divmod(keys, len(self.sizes)), one[found]

    @cached_property
    def ranks(self) -> np.ndarray:
        """Higher for a larger piece, and then for one with more water beyond it. Turning the map changes none."""
        keys = [self.sizes.astype(float)]
        for _ in range(3):
            keys.append(np.bincount(self.first, self.widths * keys[-1][self.second], len(self.sizes)))
        wet = self.labels > 0
        up, across = (abs(2 * np.arange(size) - size + 1) for size in wet.shape)
        from_the_middle = np.bincount(self.labels[wet], (up[:, None] ** 2 + across**2)[wet], len(self.sizes))
        return np.lexsort([from_the_middle, *keys[::-1]]).argsort()

    def offsets(self, owner: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the columns from the cell at one end of each link to that at the other."""
        (row, column), (other_row, other_column) = (
            np.divmod(owner[ends], self.shape[1]) for ends in (self.first, self.second)
        )
        across, half = other_column - column, self.shape[1] // 2
        return other_row - row, (across + half) % self.shape[1] - half if self.wraps else across

    def owners(self, chosen: np.ndarray) -> np.ndarray:
        """The cell of each piece, or -1, if each block is its `chosen` one. The rest join by their widest links."""
        owner = np.full(len(self.sizes), -1)
        owner[chosen[chosen > 0]] = np.flatnonzero(chosen)
        loose = np.flatnonzero(owner[self.first] < 0)
        loose = loose[np.lexsort([-self.ranks[self.second[loose]], -self.widths[loose]])]
        while len(links := loose[(owner[self.first[loose]] < 0) & (owner[self.second[loose]] >= 0)]):
            joining, widest = np.unique(self.first[links], return_index=True)
            owner[joining] = owner[self.second[links[widest]]]
        return owner

    def losses(self, owner: np.ndarray) -> np.ndarray:
        """For each link, 0 if the coarse cells keep it. Else it grows with the gap and the cells that it parts."""
        one, other, size = owner[self.first], owner[self.second], self.shape[0] * self.shape[1]
        gaps = np.abs(self.offsets(owner)).sum(axis=0) - 1
        losses, lost = np.zeros(len(gaps)), np.flatnonzero(gaps > 0)
        if len(lost):
            faces = sparse.csr_array((np.ones(np.sum(gaps == 0)), (one[gaps == 0], other[gaps == 0])), (size, size))
            reached = sparse.csr_array((np.ones(len(lost)), (np.arange(len(lost)), one[lost])), (len(lost), size))
            for _ in range(_LONGEST_DETOUR):
                reached = reached + reached @ faces
            bodies = csgraph.connected_components(faces, directed=False)[1]
            ends = bodies[[one[lost], other[lost]]]
            parted = np.where(ends[0] == ends[1], 0, np.bincount(bodies)[ends].min(axis=0))
            losses[lost] = (reached[np.arange(len(lost)), other[lost]] == 0) * gaps[lost] * (1 + parted.clip(0, 100))
        return losses

    def best_owners(self, needed: np.ndarray) -> np.ndarray:
        """Each block is its largest piece, unless another keeps a passage open or a `needed` piece on the grid."""
        by_rank, size = self.ranks.argsort(), self.shape[0] * self.shape[1]

        def best_of(pieces: np.ndarray) -> np.ndarray:
            ranks = np.zeros(size, int)
            np.maximum.at(ranks, self.blocks[pieces], self.ranks[pieces])
            return ranks.reshape(self.shape)

        def trouble(chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """The pieces that might cure a loss, and the sum of the losses around each block."""
            owner = self.owners(chosen)
            losses = np.bincount(self.first, self.losses(owner), len(owner))
            losses[needed[(owner[needed] < 0) & (needed > 0)]] = 1
            in_cells = np.isin(owner, owner[(losses > 0) & (owner >= 0)])
            by_block = np.bincount(self.blocks, losses, size).reshape(self.shape)
            around = ndimage.correlate(by_block, np.ones((_SURROUNDINGS,) * 2), mode="constant")
            return ((losses > 0) | in_cells) & (chosen[self.blocks] != np.arange(len(owner))), around.ravel()

        chosen, untried = by_rank[best_of(self.sizes > 0).ravel()], self.sizes > 0
        for _ in range(_MOST_ROUNDS):
            candidates, before = trouble(chosen)
            if not (ranks := best_of(candidates & untried)).any():
                break
            # Those that are tried together lie so far apart that each is judged alone.
            is_tried = (ranks > 0) & (ranks == ndimage.maximum_filter(ranks, 2 * _SURROUNDINGS - 1, mode="constant"))
            untried[by_rank[ranks[is_tried]]] = False
            trial = np.where(is_tried.ravel(), by_rank[ranks.ravel()], chosen)
            chosen = np.where(trouble(trial)[1] < before, trial, chosen)
        return self.owners(chosen)
