"""The adjoint of the kernels in `reaction.py`. Adjoints and gradients are for each km2 of a cell's whole area."""

from typing import TYPE_CHECKING

import numpy as np
from numba import intp

from planktide.models.compiler.lanes import LANES, load, store, where

if TYPE_CHECKING:  # at run time, these names are in the same generated file
    from planktide.models.compiler.kernels.equations import (
        CONTROLS,
        STATES,
        constants_at,
        later,
        length_at,
        payoff_slopes,
        terminal_slope,
    )
    from planktide.models.compiler.kernels.reaction import AHEAD, IN_CELLS, IS_SEA, SHARE, fill_tile
    from planktide.models.compiler.kernels.stepping import (
        CELL_TABLE,
        KERNELS,
        LANE_TABLE,
        Table,
        advance,
        kernel,
        look_ahead,
        retreat,
    )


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
def earn_back(
    constants: Table, counted: Table, controls: Table, states: Table, adjoints: Table, slopes: Table, k: int, steps: int
) -> None:
    """Add the gradient of what `earn` counts to `adjoints` and to `slopes`."""
    for column in range(0, constants.shape[1], LANES):
        c, x = constants_at(constants, k, column), load(states, 0, column, STATES)
        share, in_states = load(counted, SHARE, column, 1), terminal_slope(x, c)
        if k < steps:
            in_states, in_controls = payoff_slopes(x, load(controls, 0, column, CONTROLS), c)
            store(slopes, 0, column, load(slopes, 0, column, CONTROLS) + where(share, share * in_controls, 0.0))
        store(adjoints, 0, column, load(adjoints, 0, column, STATES) + where(share, share * in_states, 0.0))


KERNELS["react_back"] = (*IN_CELLS, *[CELL_TABLE] * 3, LANE_TABLE, *[intp] * 4)
KERNELS["earn_back"] = (*[CELL_TABLE] * 6, intp, intp)
