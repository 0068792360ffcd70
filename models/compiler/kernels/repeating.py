"""The reaction in a year that repeats, and its adjoint. `transport/year.py` describes the scheme.

The cells do not affect each other. So a short *stretch* of them goes through all its years while it is in the cache,
and stops as soon as its own year is like the last.

`states` holds the start of the year and the end of each step. `means` holds each step's mean of each load, which the
states in the rows `loaded` take before the step. `work` has a row for each state.
"""

from typing import TYPE_CHECKING

import numpy as np
from numba import float64, intp

from planktide.models.compiler.kernels.common import CELL_TABLE, LANE_TABLE, Table, inline, kernel
from planktide.models.compiler.lanes import LANES, Rows, absolute, load, rows, store, total, true_lanes

if TYPE_CHECKING:  # at run time, these names are in the same generated file
    from planktide.models.compiler.kernels.equations import CONTROLS, KERNELS, STATES, constants_at, length_at
    from planktide.models.compiler.kernels.stepping import advance, retreat

STRETCH = 16 * LANES


@inline
def in_any_cell(mask: Rows, cell: int, stop: int) -> bool:
    """Of the batch that begins at `cell`. The lanes from `stop` on are padding."""
    return true_lanes(mask) & ((1 << min(stop - cell, LANES)) - 1) != 0


@inline
def before_step(states: Table, means: Table, loaded: np.ndarray, work: Table, k: int, cell: int) -> Rows:
    store(work, 0, 0, load(states, k * STATES, cell, STATES))
    for position, row in enumerate(loaded):
        store(work, row, 0, load(means, k * len(loaded) + position, cell, 1))
    return load(work, 0, 0, STATES)


@inline
def during_step(constants: Table, controls: Table, k: int, cell: int) -> tuple[Rows, Rows, Rows]:
    """The controls, the constants and the step's length."""
    return load(controls, k * CONTROLS, cell, CONTROLS), constants_at(constants, k, cell), length_at(constants, k, cell)


@kernel
def repeat_years(
    constants: Table, controls: Table, means: Table, loaded: np.ndarray, states: Table, work: Table, small: Table,
    tolerance: float, most: int,
) -> bool:  # fmt: skip
    """Go on from the end of the year in `states`, for one year or more. Gives whether `most` were enough everywhere.

    A stretch stops when no state differs from that of a year before by over `tolerance` times its size plus what is
    `small`, or when one is no population.
    """
    steps, cells, were_enough = controls.shape[0] // CONTROLS, states.shape[1], True
    for first in range(0, cells, STRETCH):
        stop, goes_on, years = min(first + STRETCH, cells), True, 0
        while goes_on and years < most:
            for cell in range(first, stop, LANES):
                store(states, 0, cell, load(states, steps * STATES, cell, STATES))
            for k in range(steps):
                for cell in range(first, stop, LANES):
                    x = before_step(states, means, loaded, work, k, cell)
                    u, c, h = during_step(constants, controls, k, cell)
                    store(states, (k + 1) * STATES, cell, advance(x, u, c, h))
            differs, has_failed = False, False
            for cell in range(first, stop, LANES):
                start, end = load(states, 0, cell, STATES), load(states, steps * STATES, cell, STATES)
                allowed = tolerance * (absolute(end) + load(small, 0, 0, STATES))
                differs |= in_any_cell(total(absolute(end - start) > allowed), cell, stop)
                has_failed |= in_any_cell(total(absolute(end) - end), cell, stop)  # which is NaN if one is not finite
            goes_on, years = differs and not has_failed, years + 1
        were_enough &= not goes_on
    return were_enough


@kernel
def repeat_years_back(
    constants: Table, controls: Table, means: Table, loaded: np.ndarray, states: Table, work: Table, seeds: Table,
    adjoints: Table, in_controls: Table, in_means: Table, tolerance: float, most: int,
) -> bool:  # fmt: skip
    """The gradients of a sum whose own, in the `states`, is `seeds`. Gives whether `most` years were enough everywhere.

    It goes on from the `adjoints`, which hold two sets. A stretch stops when no adjoint differs from that of a year
    later by over `tolerance` times its own size. Each state has its own unit, so none is measured against another.
    """
    steps, cells, were_enough = controls.shape[0] // CONTROLS, states.shape[1], True
    for first in range(0, cells, STRETCH):
        stop, goes_on, years = min(first + STRETCH, cells), True, 0
        while goes_on and years < most:
            for k in range(steps - 1, -1, -1):
                for cell in range(first, stop, LANES):
                    x = before_step(states, means, loaded, work, k, cell)
                    u, c, h = during_step(constants, controls, k, cell)
                    at_the_end = load(adjoints, 0, cell, STATES) + load(seeds, (k + 1) * STATES, cell, STATES)
                    adjoint, gradient = retreat(x, u, c, h, at_the_end)
                    store(adjoints, 0, cell, adjoint)
                    store(in_controls, k * CONTROLS, cell, gradient)
                    for position, row in enumerate(loaded):
                        store(in_means, k * len(loaded) + position, cell, load(adjoints, row, cell, 1))
                        store(adjoints, row, cell, rows(0.0))
            goes_on, years = False, years + 1
            for cell in range(first, stop, LANES):
                adjoint, a_year_later = load(adjoints, 0, cell, STATES), load(adjoints, STATES, cell, STATES)
                differs = absolute(adjoint - a_year_later) > tolerance * absolute(adjoint)
                goes_on |= in_any_cell(total(differs), cell, stop)
                store(adjoints, STATES, cell, adjoint)
        were_enough &= not goes_on
    return were_enough


_IN_A_YEAR = (*[CELL_TABLE] * 3, intp[::1], CELL_TABLE, LANE_TABLE)
KERNELS["repeat_years"] = (*_IN_A_YEAR, LANE_TABLE, float64, intp)
KERNELS["repeat_years_back"] = (*_IN_A_YEAR, *[CELL_TABLE] * 4, float64, intp)
