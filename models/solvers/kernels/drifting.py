"""Move the water of a coupled sea: sub-steps in which each cell becomes a weighted sum of itself and its neighbours.

The adjoint is this same kernel with the weights of the reversed flow. `transport/mesh.py` describes the layout.
"""

from typing import TYPE_CHECKING

import numpy as np
from numba import float64, intp

from planktide.models.solvers.kernels.lanes import LANES, load, store, unstack

if TYPE_CHECKING:  # at run time, these names are in the same generated file
    from planktide.models.solvers.kernels.stepping import CELL_TABLE, KERNELS, LANE_TABLE, Table, inline, kernel


@inline
def mix_row(
    old: Table, new: Table, moving: np.ndarray, weights: Table, neighbours: np.ndarray, first: int, stop: int
) -> None:
    """One sub-step for the tiles from `first` up to `stop`."""
    for tile in range(first, stop):
        own, west, east, south, north = unstack(load(weights, 5 * tile, 0, 5))
        column, below, above = tile * LANES, neighbours[np.uintp(tile), 0], neighbours[np.uintp(tile), 1]
        for state in moving:
            along = west * load(old, state, column - 1, 1) + east * load(old, state, column + 1, 1)
            across = south * load(old, state, below, 1) + north * load(old, state, above, 1)
            store(new, state, column, own * load(old, state, column, 1) + along + across)


@kernel
def drift(
    states: Table,
    spare: Table,
    moving: np.ndarray,
    weights: Table,
    neighbours: np.ndarray,
    starts: np.ndarray,
    seam: np.ndarray,
    seam_weights: Table,
    taps: np.ndarray,
    tap_starts: np.ndarray,
    added: Table,
    seen: Table,
    substeps: int,
    depth: int,
) -> None:
    """Take the rows `moving` of `states` through some sub-steps.

    In each grid row, the two columns `seam` exchange water round the globe. At the columns `taps`, each sub-step first
    adds the states to `seen`, and afterwards adds `added` to them.

    The grid is crossed by a wave of `depth` sub-steps, each a row behind the last. So a row's values are still in the
    processor's cache when they are next needed, however large the sea is.
    """
    rows = len(starts) - 1
    for done in range(0, substeps, depth):
        levels = min(depth, substeps - done)
        for front in range(rows + levels - 1):
            for level in range(max(0, front - rows + 1), min(levels, front + 1)):
                row = front - level
                old, new = (spare, states) if (done + level) % 2 else (states, spare)
                mix_row(old, new, moving, weights, neighbours, starts[row], starts[row + 1])
                first, last = np.uintp(seam[row, 0]), np.uintp(seam[row, 1])
                for state in moving:
                    own = np.uintp(state)
                    if first:
                        new[own, first] += seam_weights[row, 0] * old[own, last]
                        new[own, last] += seam_weights[row, 1] * old[own, first]
                    for tap in range(np.uintp(tap_starts[row]), np.uintp(tap_starts[row + 1])):
                        seen[own, tap] += old[own, np.uintp(taps[tap])]
                        new[own, np.uintp(taps[tap])] += added[own, tap]
    if substeps % 2:
        for state in moving:
            for column in range(0, states.shape[1], LANES):
                store(states, state, column, load(spare, state, column, 1))


_LIST, _PAIRS, _PLAIN = intp[::1], intp[:, ::1], float64[:, ::1]
KERNELS["drift"] = (
    *(CELL_TABLE, CELL_TABLE, _LIST, LANE_TABLE, _PAIRS, _LIST),
    *(_PAIRS, _PLAIN, _LIST, _LIST, _PLAIN, _PLAIN, intp, intp),
)
