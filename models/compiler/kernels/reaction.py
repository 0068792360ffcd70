"""The reaction: what happens within the cells of a sea, between spells of advection and diffusion.

A step is cut into parts, each of some sub-steps. `counted` has two rows: 1 where a cell is sea, and the share of its
area that the objective counts. States and adjoints are kept at zero on land, whatever the equations give.

Most constants are the same in every cell, and on a large sea it takes longer to fetch them than to use them. So `react`
and `react_back` read a `tile` of the table of constants, into which they copy only the rows that are `varying`.
"""

from typing import TYPE_CHECKING

import numpy as np
from numba import intp

from planktide.models.compiler.kernels.common import CELL_TABLE, LANE_TABLE, Table, inline, kernel, look_ahead
from planktide.models.compiler.lanes import LANES, load, prefetch, store, where

if TYPE_CHECKING:  # at run time, these names are in the same generated file
    from planktide.models.compiler.kernels.equations import (
        CONTROLS,
        KERNELS,
        STATES,
        constants_at,
        later,
        length_at,
        payoff,
        terminal,
    )
    from planktide.models.compiler.kernels.stepping import advance

IS_SEA, SHARE = range(2)
AHEAD = 16 * LANES  # a cell takes so little time here that its values must be asked for this much earlier


@inline
def fill_tile(constants: Table, tile: Table, varying: np.ndarray, cell: int) -> None:
    for row in varying:
        prefetch(constants, row, cell + AHEAD)
        store(tile, row, 0, load(constants, row, cell, 1))


@kernel
def react(
    constants: Table, counted: Table, controls: Table, tile: Table, varying: np.ndarray, states: Table, before: Table,
    k: int, part: int, parts: int, substeps: int,
) -> None:  # fmt: skip
    """Take `states` through one part of step `k`, and keep what they were `before`."""
    share = 1 / (parts * substeps)
    for cell in range(0, constants.shape[1], LANES):
        fill_tile(constants, tile, varying, cell)
        c, u = constants_at(tile, k, 0), load(controls, 0, cell, CONTROLS)
        h = length_at(tile, k, 0) * share
        look_ahead(before, cell + AHEAD)
        look_ahead(states, cell + AHEAD)
        x = load(states, 0, cell, STATES)
        store(before, 0, cell, x)
        for substep in range(part * substeps, (part + 1) * substeps):
            x = advance(x, u, later(c, float(substep) * h), h)
        store(states, 0, cell, where(load(counted, IS_SEA, cell, 1), x, 0.0))


@kernel
def earn(constants: Table, counted: Table, controls: Table, states: Table, benefit: Table, k: int, steps: int) -> None:
    """Add step `k`'s benefit to `benefit`, in the cells that count. After the last step, add the terminal value."""
    for cell in range(0, constants.shape[1], LANES):
        c, x = constants_at(constants, k, cell), load(states, 0, cell, STATES)
        earned = payoff(x, load(controls, 0, cell, CONTROLS), c)[0] if k < steps else terminal(x, c)
        store(benefit, 0, cell, load(benefit, 0, cell, 1) + where(load(counted, SHARE, cell, 1), earned, 0.0))


IN_CELLS = (*[CELL_TABLE] * 3, LANE_TABLE, intp[::1])  # the first arguments of `react`, and of its adjoint
KERNELS["react"] = (*IN_CELLS, *[CELL_TABLE] * 2, *[intp] * 4)
KERNELS["earn"] = (*[CELL_TABLE] * 5, intp, intp)
