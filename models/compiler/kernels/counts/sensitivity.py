"""The states at any times, in a model whose controls hold still. `estimation/counts/` makes those its unknowns."""

from typing import TYPE_CHECKING

from numba import float64, intp

from planktide.models.compiler.kernels.common import CELL_TABLE, LANE_TABLE, Table, kernel
from planktide.models.compiler.lanes import LANES, load, rows, store

if TYPE_CHECKING:  # at run time, these names are in the same generated file
    import numpy as np

    from planktide.models.compiler.kernels.equations import CONTROLS, KERNELS, STATES, constants_at, later
    from planktide.models.compiler.kernels.stepping import advance


@kernel
def follow(
    constants: Table,
    offsets: "np.ndarray",
    lengths: "np.ndarray",
    substeps: "np.ndarray",
    restarts: Table,
    controls: Table,
    states: Table,
) -> None:
    """Fill `states` with those at the end of each piece of time, from the start that its first rows hold.

    All cells share the first batch of `constants`, which has a step for each piece. A piece begins its offset into
    that step. `restarts` has two blocks of rows for each piece: the states are first multiplied by one, and the other
    is added.
    """
    for cell in range(0, states.shape[1], LANES):
        x, u = load(states, 0, cell, STATES), load(controls, 0, cell, CONTROLS)
        for k in range(len(lengths)):
            x = x * load(restarts, 2 * k * STATES, 0, STATES) + load(restarts, (2 * k + 1) * STATES, 0, STATES)
            c, h = constants_at(constants, k, 0), rows(lengths[k] / substeps[k])
            for substep in range(substeps[k]):
                x = advance(x, u, later(c, offsets[k] + float(substep) * h), h)
            store(states, (k + 1) * STATES, cell, x)


KERNELS["follow"] = (CELL_TABLE, float64[::1], float64[::1], intp[::1], LANE_TABLE, CELL_TABLE, CELL_TABLE)
