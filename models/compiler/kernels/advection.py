"""Advection and diffusion: sub-steps in which each cell becomes a weighted sum of itself and its four neighbours.

The adjoint is this same kernel with the weights of the reversed flow. `transport/mesh.py` describes the layout.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from numba import float64, intp

from planktide.models.compiler.lanes import (
    LANES,
    Rows,
    lanes_after,
    lanes_before,
    load,
    prefetch,
    store,
    unstack,
)

if TYPE_CHECKING:  # at run time, these names are in the same generated file
    from planktide.models.compiler.kernels.stepping import CELL_TABLE, KERNELS, LANE_TABLE, Table, inline, kernel

CACHED_CELLS = 50_000  # a smaller sea stays in the processor's outer cache, and fetching ahead only costs time


def mixer(count: int) -> Callable[..., None]:
    """The sub-step for `count` states at once, which share the loading of the weights."""

    @inline
    def mix(old: Table, new: Table, state: int, weights: Table, neighbours: np.ndarray, first: int, stop: int) -> None:
        here = load(old, state, first * LANES, count)
        earlier = load(old, state, (first - 1) * LANES, count)
        for tile in range(first, stop):
            own, west, east, south, north = unstack(load(weights, 5 * tile, 0, 5))
            later = load(old, state, (tile + 1) * LANES, count)
            below, above = neighbours[np.uintp(tile), 0], neighbours[np.uintp(tile), 1]
            mixed = own * here + south * load(old, state, below, count) + north * load(old, state, above, count)
            mixed = mixed + west * lanes_before(earlier, here) + east * lanes_after(here, later)
            store(new, state, tile * LANES, mixed)
            earlier, here = here, later

    return mix


mix_1, mix_2, mix_3, mix_4 = map(mixer, (1, 2, 3, 4))


@inline
def mix_tiles(
    old: Table, new: Table, moving: np.ndarray, weights: Table, neighbours: np.ndarray, first: int, stop: int
) -> None:
    """One sub-step for the tiles from `first` up to `stop`."""
    for group in range(len(moving)):
        state, count = moving[group, 0], moving[group, 1]
        if count == 1:
            mix_1(old, new, state, weights, neighbours, first, stop)
        elif count == 2:
            mix_2(old, new, state, weights, neighbours, first, stop)
        elif count == 3:
            mix_3(old, new, state, weights, neighbours, first, stop)
        else:
            mix_4(old, new, state, weights, neighbours, first, stop)


@inline
def fetch_tiles(states: Table, spare: Table, weights: Table, first: int, stop: int) -> None:
    """Start bringing some tiles into the cache."""
    for tile in range(first, stop):
        for row in range(5):
            prefetch(weights, 5 * tile + row, 0)
        for row in range(states.shape[0]):
            prefetch(states, row, tile * LANES)
            prefetch(spare, row, tile * LANES)


@inline
def cross_the_seam(old: Table, new: Table, moving: np.ndarray, source: int, target: int, weight: float) -> None:
    for group in range(len(moving)):
        for state in range(moving[group, 0], moving[group, 0] + moving[group, 1]):
            new[state, target] += weight * old[state, source]


@inline
def add_to(target: Table, row: int, cell: int, values: Rows) -> None:
    store(target, row, cell, load(target, row, cell, 1) + values)


@kernel
def advect_and_diffuse(
    states: Table,
    spare: Table,
    moving: np.ndarray,
    weights: Table,
    neighbours: np.ndarray,
    starts: np.ndarray,
    seam: np.ndarray,
    seam_weights: Table,
    inlets: np.ndarray,
    inlet_starts: np.ndarray,
    added: Table,
    gauges: np.ndarray,
    gauge_starts: np.ndarray,
    seen: Table,
    substeps: int,
    depth: int,
    rows_in_a_band: int,
    strips: int,
) -> None:
    """Take some rows of `states` through some sub-steps. `moving` lists them in groups: a first row, and up to 4.

    In each grid row, the two cells `seam` exchange water round the globe. `inlets` and `gauges` each list a state and
    the first cell of a tile. Each sub-step adds a gauge's values to its row of `seen`, and afterwards adds an inlet's
    row of `added` to its values.

    The grid is crossed by a wave of `depth` sub-steps, each a band behind the last. So a band's values are still in the
    processor's cache when they are next needed, however large the sea is. Meanwhile, each sub-step fetches a share of a
    band ahead of the wave. A band may be cut into `strips`, each with its own entry in the three lists of starts.
    """
    parts = len(starts) - 1
    bands = parts // strips
    for done in range(0, substeps, depth):
        levels = min(depth, substeps - done)
        for leading in range(parts + (levels - 1) * strips):
            front, strip = divmod(leading, strips)
            coming, beyond = starts[min(leading + 2 * strips, parts)], starts[min(leading + 2 * strips + 1, parts)]
            share = (beyond - coming) // levels + 1
            for level in range(max(0, front - bands + 1), min(levels, front + 1)):
                if states.shape[1] > CACHED_CELLS:
                    first = coming + level * share
                    fetch_tiles(states, spare, weights, first, min(first + share, beyond))
                band, part = front - level, leading - level * strips
                old, new = (spare, states) if (done + level) % 2 else (states, spare)
                mix_tiles(old, new, moving, weights, neighbours, starts[part], starts[part + 1])
                for inlet in range(inlet_starts[part], inlet_starts[part + 1]):
                    add_to(new, inlets[np.uintp(inlet), 0], inlets[np.uintp(inlet), 1], load(added, inlet, 0, 1))
                for gauge in range(gauge_starts[part], gauge_starts[part + 1]):
                    add_to(seen, gauge, 0, load(old, gauges[np.uintp(gauge), 0], gauges[np.uintp(gauge), 1], 1))
                for row in range(band * rows_in_a_band, min((band + 1) * rows_in_a_band, len(seam))):
                    if seam[row, 0] and strip == 0:
                        cross_the_seam(old, new, moving, seam[row, 1], seam[row, 0], seam_weights[row, 0])
                    if seam[row, 0] and strip == strips - 1:
                        cross_the_seam(old, new, moving, seam[row, 0], seam[row, 1], seam_weights[row, 1])
    for group in range(len(moving) if substeps % 2 else 0):
        for state in range(moving[group, 0], moving[group, 0] + moving[group, 1]):
            for cell in range(0, states.shape[1], LANES):
                store(states, state, cell, load(spare, state, cell, 1))


_LIST, _PAIRS = intp[::1], intp[:, ::1]
KERNELS["advect_and_diffuse"] = (
    *(CELL_TABLE, CELL_TABLE, _PAIRS, LANE_TABLE, _PAIRS, _LIST, _PAIRS, float64[:, ::1]),
    *(_PAIRS, _LIST, LANE_TABLE) * 2,
    *[intp] * 4,
)
