"""One plan through good and bad years: after each step, every state is multiplied by a shock. See `risk/paths.py`."""

from typing import TYPE_CHECKING

from numba import intp

from planktide.models.compiler.kernels.common import CELL_TABLE, LANE_TABLE, Table, kernel
from planktide.models.compiler.lanes import LANES, load, maximum, store, where

if TYPE_CHECKING:  # at run time, these names are in the same generated file
    from planktide.models.compiler.kernels.equations import (
        CONTROLS,
        INITIAL,
        KERNELS,
        STATES,
        constants_at,
        later,
        length_at,
    )
    from planktide.models.compiler.kernels.stepping import retreat, step_forward


@kernel
def follow_shocks(
    constants: Table,
    plan: Table,
    shocks: Table,
    states: Table,
    weights: Table,
    gradients: Table,
    path: Table,
    substeps: int,
) -> None:
    """Fill `states`. One that is below zero is stored so, and goes on from zero.

    If `gradients` has any rows, fill it with the gradient in the plan of the sum of ``weights * states`` from step 1.
    """
    steps = plan.shape[0] // CONTROLS
    for cell in range(0, states.shape[1], LANES):
        x = load(constants, INITIAL, cell, STATES)
        store(states, 0, cell, x)
        for k in range(steps):
            c, u = constants_at(constants, k, cell), load(plan, k * CONTROLS, 0, CONTROLS)
            x = step_forward(x, u, c, length_at(constants, k, cell), substeps, path, k)
            x = x * load(shocks, k * STATES, cell, STATES)
            store(states, (k + 1) * STATES, cell, x)
            x = maximum(x, 0.0)

        adjoint = 0.0 * x
        for k in range(steps - 1 if gradients.shape[0] else -1, -1, -1):
            c, u = constants_at(constants, k, cell), load(plan, k * CONTROLS, 0, CONTROLS)
            adjoint = where(load(states, (k + 1) * STATES, cell, STATES) >= 0.0, adjoint, 0.0)
            adjoint = (adjoint + load(weights, k * STATES, cell, STATES)) * load(shocks, k * STATES, cell, STATES)
            h, gradient = length_at(constants, k, cell) * (1 / substeps), 0.0 * u
            for substep in range(substeps - 1, -1, -1):
                x = load(path, (k * substeps + substep) * STATES, 0, STATES)
                adjoint, through_states = retreat(x, u, later(c, float(substep) * h), h, adjoint)
                gradient = gradient + through_states
            store(gradients, k * CONTROLS, cell, gradient)


KERNELS["follow_shocks"] = (CELL_TABLE, LANE_TABLE, *[CELL_TABLE] * 4, LANE_TABLE, intp)
