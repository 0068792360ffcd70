"""Advection and diffusion: sub-steps in which each cell becomes a weighted sum of itself and its four neighbours.

It is compiled once for each number of `STATES` that move together, which share the loading of the weights.
The adjoint is this same kernel with the weights of the reversed flow. `transport/layout.py` describes the layout.
"""

from typing import TYPE_CHECKING

import numpy as np
from numba import float64, intp, types, uint32, uintp

from planktide.models.compiler.kernels.common import CELL_TABLE, LANE_TABLE, Table, inline, kernel, routine
from planktide.models.compiler.lanes import (
    LANES,
    Rows,
    lanes_after,
    lanes_before,
    load,
    rows,
    store,
    two_lanes_after,
    two_lanes_before,
    unstack,
)

if TYPE_CHECKING:  # at run time, these names are in the same generated file
    from planktide.models.compiler.kernels.equations import KERNELS, STATES

# Some places in the order of their batches, where each batch's places start, and a value or a row of them for each
Listed = tuple[np.ndarray, np.ndarray, np.ndarray]
Lists = tuple[Listed, Listed, Listed, Listed]  # the seam, the leaps, the inlets and the gauges


@inline
def add_to(target: Table, row: int, cell: int, values: Rows) -> None:
    store(target, row, cell, load(target, row, cell, 1) + values)


@inline
def has_any(lists: Lists, first: int, stop: int) -> bool:
    seam, leaps, inlets, gauges = lists[0][1], lists[1][1], lists[2][1], lists[3][1]
    return (
        seam[first] + leaps[first] + inlets[first] + gauges[first]
        != seam[stop] + leaps[stop] + inlets[stop] + gauges[stop]
    )


@inline
def at_listed_places(old: Table, new: Table, state: int, first: int, stop: int, lists: Lists) -> None:
    """The rest of a sub-step, in the batches from `first` up to `stop`."""
    seam, leaps, inlets, gauges = lists
    places, starts, values = seam
    for link in range(starts[first], starts[stop]):
        for row in range(state, state + STATES):
            new[row, places[link, 0]] += values[link] * old[row, places[link, 1]]
    places, starts, weights = leaps
    for batch in range(starts[first], starts[stop]):
        cell, to_the_west, to_the_east = places[batch, 0], places[batch, 1], places[batch, 2]
        west, east = unstack(load(weights, 2 * batch, 0, 2))
        for row in range(state, state + STATES):
            earlier, here, later = (
                load(old, row, to_the_west, 1),
                load(old, row, cell, 1),
                load(old, row, to_the_east, 1),
            )
            add_to(new, row, cell, west * two_lanes_before(earlier, here) + east * two_lanes_after(here, later))
    places, starts, added = inlets
    for inlet in range(starts[first], starts[stop]):
        if state <= places[inlet, 0] < state + STATES:
            add_to(new, places[inlet, 0], places[inlet, 1], load(added, inlet, 0, 1))
    places, starts, seen = gauges
    for gauge in range(starts[first], starts[stop]):
        if state <= places[gauge, 0] < state + STATES:
            add_to(seen, gauge, 0, load(old, places[gauge, 0], places[gauge, 1], 1))


@inline
def mix(old: Table, new: Table, weights: Table, neighbours: np.ndarray, batch: int, beside: tuple) -> None:
    earlier, here, later = beside
    own, west, east, south, north = unstack(load(weights, 5 * batch, 0, 5))
    below, above = neighbours[uintp(2 * batch)], neighbours[uintp(2 * batch + 1)]
    mixed = own * here + south * load(old, 0, below, STATES) + north * load(old, 0, above, STATES)
    store(new, 0, batch * LANES, mixed + west * lanes_before(earlier, here) + east * lanes_after(here, later))


@inline
def mix_stretch(old: Table, new: Table, weights: Table, neighbours: np.ndarray, wave: np.ndarray, at: int) -> None:
    batch, last = intp(wave[uintp(at + 1)]), intp(wave[uintp(at + 2)]) - 1
    earlier, here = load(old, 0, wave[uintp(at + 3)], STATES), load(old, 0, batch * LANES, STATES)
    while batch != last:
        later = load(old, 0, (batch + 1) * LANES, STATES)
        mix(old, new, weights, neighbours, batch, (earlier, here, later))
        earlier, here, batch = here, later, batch + 1
    mix(old, new, weights, neighbours, last, (earlier, here, load(old, 0, wave[uintp(at + 4)], STATES)))


@routine
def cross(
    even: Table,
    odd: Table,
    state: int,
    weights: Table,
    neighbours: np.ndarray,
    wave: np.ndarray,
    span: tuple[int, int, int],
    lists: Lists,
) -> None:
    """One wave of sub-steps. The `span` has the number of sub-steps before this wave, in it, and in all."""
    own_even, own_odd, (done, levels, substeps) = even[state:], odd[state:], span
    for at in range(0, len(wave), 6):
        level, first, stop = wave[uintp(at)], wave[uintp(at + 1)], wave[uintp(at + 2)]
        # A row of the halo is left once it can no longer reach the tile's own. The first sub-step fills all rows.
        if level >= levels or (done + level + wave[uintp(at + 5)] >= substeps and done + level > 0):
            continue
        if level & 1:
            mix_stretch(own_odd, own_even, weights, neighbours, wave, at)
        else:
            mix_stretch(own_even, own_odd, weights, neighbours, wave, at)
        if has_any(lists, first, stop):
            old, new = (odd, even) if level & 1 else (even, odd)
            at_listed_places(old, new, state, first, stop, lists)


@kernel
def advect_and_diffuse(
    states: Table,
    spare: Table,
    state: int,
    weights: Table,
    neighbours: np.ndarray,
    wave: np.ndarray,
    lists: Lists,
    substeps: int,
    depth: int,
) -> None:
    """Take `STATES` rows of `states`, from the row `state` on, through some sub-steps.

    The seam lists the cells that take water from round the globe, each with the cell that it takes it from, and its
    weight. The leaps list the first cells of a batch and of those beside it, with two rows of weights for the second
    cells to the west and east. Inlets and gauges each list a state and the first cell of a batch. Each sub-step adds a
    gauge's states to its row of values, and afterwards adds an inlet's row of values to its states.

    The sea is crossed by waves of up to `depth` sub-steps, in the order that `Layout.wave` gives.
    """
    done = intp(0)  # not a literal, for which Numba would compile `cross` a second time
    for row in range(state, state + STATES):
        store(spare, row, 0, rows(0.0))
    for waves_left in range(-(-substeps // depth), 0, -1):
        levels = (substeps - done) // waves_left
        even, odd = (spare, states) if done % 2 else (states, spare)
        cross(even, odd, state, weights, neighbours, wave, (done, levels, substeps), lists)
        done += levels
    if substeps % 2:
        for cell in range(LANES, states.shape[1] - LANES, LANES):
            store(states, state, cell, load(spare, state, cell, STATES))


_LIST, _PLACES = uint32[::1], uint32[:, ::1]
KERNELS["advect_and_diffuse"] = (
    *(CELL_TABLE, CELL_TABLE, intp, LANE_TABLE, _LIST, _LIST),
    types.Tuple((types.Tuple((_PLACES, _LIST, float64[::1])), *[types.Tuple((_PLACES, _LIST, LANE_TABLE))] * 3)),
    *[intp] * 2,
)
