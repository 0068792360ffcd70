"""The adjoint of the kernels in `reaction.py`. Adjoints and gradients are for each km2 of a cell's whole area."""

from typing import TYPE_CHECKING

import numpy as np
from numba import intp

from planktide.models.compiler.kernels.common import CELL_TABLE, LANE_TABLE, Table, kernel, look_ahead
from planktide.models.compiler.lanes import LANES, load, store, where

if TYPE_CHECKING:  # at run time, these names are in the same generated file
    from planktide.models.compiler.kernels.equations import (
        CONTROLS,
        KERNELS,
        STATES,
        constants_at,
        later,
        length_at,
        payoff_gradients,
        terminal_gradient,
    )
    from planktide.models.compiler.kernels.reaction import AHEAD, IN_CELLS, IS_SEA, SHARE, fill_tile
    from planktide.models.compiler.kernels.stepping import advance, retreat


@kernel
def react_back(
    constants: Table, counted: Table, controls: Table, tile: Table, varying: np.ndarray, before: Table, adjoints: Table,
    gradients: Table, path: Table, k: int, part: int, parts: int, substeps: int,
) -> None:  # fmt: skip
    """Carry the `adjoints` back through `react`, and add the gradients in the controls to `gradients`."""
    share, first = 1 / (parts * substeps), part * substeps
    for cell in range(0, constants.shape[1], LANES):
        fill_tile(constants, tile, varying, cell)
        c, u = constants_at(tile, k, 0), load(controls, 0, cell, CONTROLS)
        h = length_at(tile, k, 0) * share
        look_ahead(before, cell + AHEAD)
        look_ahead(adjoints, cell + AHEAD)
        x = load(before, 0, cell, STATES)
        store(path, 0, 0, x)
        for substep in range(1, substeps):
            x = advance(x, u, later(c, float(first + substep - 1) * h), h)
            store(path, substep * STATES, 0, x)
        adjoint, gradient = load(adjoints, 0, cell, STATES), load(gradients, 0, cell, CONTROLS)
        for substep in range(substeps - 1, -1, -1):
            x = load(path, substep * STATES, 0, STATES)
            adjoint, through_states = retreat(x, u, later(c, float(first + substep) * h), h, adjoint)
            gradient = gradient + through_states
        is_sea = load(counted, IS_SEA, cell, 1)
        store(adjoints, 0, cell, where(is_sea, adjoint, 0.0))
        store(gradients, 0, cell, where(is_sea, gradient, 0.0))


@kernel
def earn_back(
    constants: Table,
    counted: Table,
    controls: Table,
    states: Table,
    adjoints: Table,
    gradients: Table,
    k: int,
    steps: int,
) -> None:
    """Add the gradient of what `earn` counts to `adjoints` and to `gradients`."""
    for cell in range(0, constants.shape[1], LANES):
        c, x = constants_at(constants, k, cell), load(states, 0, cell, STATES)
        share, in_states = load(counted, SHARE, cell, 1), terminal_gradient(x, c)
        if k < steps:
            in_states, in_controls = payoff_gradients(x, load(controls, 0, cell, CONTROLS), c)
            store(gradients, 0, cell, load(gradients, 0, cell, CONTROLS) + where(share, share * in_controls, 0.0))
        store(adjoints, 0, cell, load(adjoints, 0, cell, STATES) + where(share, share * in_states, 0.0))


KERNELS["react_back"] = (*IN_CELLS, *[CELL_TABLE] * 3, LANE_TABLE, *[intp] * 4)
KERNELS["earn_back"] = (*[CELL_TABLE] * 6, intp, intp)
