"""What happens within the cells of a coupled sea, between the moves of its water.

A step is cut into parts, each of some sub-steps. `counted` has two rows: 1 where a column is sea, and the share of its
area that the objective counts. States and adjoints are kept at zero in the other columns, whatever the equations give.

Most constants are the same in every cell, and on a large sea it takes longer to fetch them than to use them. So `react`
and `react_back` read a `tile` of the table of constants, into which they copy only the rows that are `varying`.
"""

from typing import TYPE_CHECKING

import numpy as np
from numba import intp

from planktide.models.compiler.lanes import LANES, load, prefetch, store, where

if TYPE_CHECKING:  # at run time, these names are in the same generated file
    from planktide.models.compiler.kernels.equations import (
        CONTROLS,
        STATES,
        constants_at,
        later,
        length_at,
        payoff,
        payoff_slopes,
        terminal,
        terminal_slope,
    )
    from planktide.models.compiler.kernels.stepping import (
        CELL_TABLE,
        KERNELS,
        LANE_TABLE,
        Table,
        advance,
        inline,
        kernel,
        look_ahead,
        retreat,
    )

IS_SEA, SHARE = range(2)
AHEAD = 16 * LANES  # a cell takes so little time here that its values must be asked for this much earlier


@inline
def fill_tile(constants: Table, tile: Table, varying: np.ndarray, column: int) -> None:
    for row in varying:
        prefetch(constants, row, column + AHEAD)
        store(tile, row, 0, load(constants, row, column, 1))


@kernel
def react(
    constants: Table, counted: Table, controls: Table, tile: Table, varying: np.ndarray, states: Table, before: Table,
    k: int, part: int, parts: int, substeps: int,
) -> None:  # fmt: skip
    """Take `states` through one part of step `k`, and keep what they were `before`."""
    share = 1 / (parts * substeps)
    for column in range(0, constants.shape[1], LANES):
        fill_tile(constants, tile, varying, column)
        c, u = constants_at(tile, k, 0), load(controls, 0, column, CONTROLS)
        h = length_at(tile, k, 0) * share
        look_ahead(before, column + AHEAD)
        look_ahead(states, column + AHEAD)
        x = load(states, 0, column, STATES)
        store(before, 0, column, x)
        for substep in range(part * substeps, (part + 1) * substeps):
            x = advance(x, u, later(c, float(substep) * h), h)
        store(states, 0, column, where(load(counted, IS_SEA, column, 1), x, 0.0))


@kernel
def react_back(
    constants: Table, counted: Table, controls: Table, tile: Table, varying: np.ndarray, before: Table, adjoints: Table,
    slopes: Table, path: Table, k: int, part: int, parts: int, substeps: int,
) -> None:  # fmt: skip
    """Carry the `adjoints` back through `react`, and add the slopes in the controls to `slopes`."""
    share, first = 1 / (parts * substeps), part * substeps
    for column in range(0, constants.shape[1], LANES):
        fill_tile(constants, tile, varying, column)
        c, u = constants_at(tile, k, 0), load(controls, 0, column, CONTROLS)
        h = length_at(tile, k, 0) * share
        look_ahead(before, column + AHEAD)
        look_ahead(adjoints, column + AHEAD)
        x = load(before, 0, column, STATES)
        store(path, 0, 0, x)
        for substep in range(1, substeps):
            x = advance(x, u, later(c, float(first + substep - 1) * h), h)
            store(path, substep * STATES, 0, x)
        adjoint, slope = load(adjoints, 0, column, STATES), load(slopes, 0, column, CONTROLS)
        for substep in range(substeps - 1, -1, -1):
            x = load(path, substep * STATES, 0, STATES)
            adjoint, through_states = retreat(x, u, later(c, float(first + substep) * h), h, adjoint)
            slope = slope + through_states
        is_sea = load(counted, IS_SEA, column, 1)
        store(adjoints, 0, column, where(is_sea, adjoint, 0.0))
        store(slopes, 0, column, where(is_sea, slope, 0.0))


@kernel
def earn(constants: Table, counted: Table, controls: Table, states: Table, totals: Table, k: int, steps: int) -> None:
    """Add step `k`'s benefit and cost to the two rows of `totals`. After the last step, add the terminal value."""
    for column in range(0, constants.shape[1], LANES):
        c, x = constants_at(constants, k, column), load(states, 0, column, STATES)
        benefit = terminal(x, c)
        cost = 0.0 * load(counted, SHARE, column, 1)
        if k < steps:
            benefit, cost = payoff(x, load(controls, 0, column, CONTROLS), c)
        share = load(counted, SHARE, column, 1)
        store(totals, 0, column, load(totals, 0, column, 1) + where(share, benefit, 0.0))
        store(totals, 1, column, load(totals, 1, column, 1) + where(share, cost, 0.0))


@kernel
def earn_back(
    constants: Table, counted: Table, controls: Table, states: Table, adjoints: Table, slopes: Table, k: int, steps: int
) -> None:
    """Add the slopes of what `earn` counts to `adjoints` and to `slopes`, for each km2 of a cell's whole area."""
    for column in range(0, constants.shape[1], LANES):
        c, x = constants_at(constants, k, column), load(states, 0, column, STATES)
        share, in_states = load(counted, SHARE, column, 1), terminal_slope(x, c)
        if k < steps:
            in_states, in_controls = payoff_slopes(x, load(controls, 0, column, CONTROLS), c)
            store(slopes, 0, column, load(slopes, 0, column, CONTROLS) + where(share, share * in_controls, 0.0))
        store(adjoints, 0, column, load(adjoints, 0, column, STATES) + where(share, share * in_states, 0.0))


_IN_CELLS = (*[CELL_TABLE] * 3, LANE_TABLE, intp[::1])
KERNELS["react"] = (*_IN_CELLS, *[CELL_TABLE] * 2, *[intp] * 4)
KERNELS["react_back"] = (*_IN_CELLS, *[CELL_TABLE] * 3, LANE_TABLE, *[intp] * 4)
KERNELS["earn"] = (*[CELL_TABLE] * 5, intp, intp)
KERNELS["earn_back"] = (*[CELL_TABLE] * 6, intp, intp)
