"""The adjoint of one step, from which SQP builds the Jacobian of its floors. It is given that step's constants."""

from typing import TYPE_CHECKING

from numba import intp

from planktide.models.compiler.kernels.common import CELL_TABLE, LANE_TABLE, Table, kernel
from planktide.models.compiler.lanes import LANES, load, store

if TYPE_CHECKING:  # at run time, these names are in the same generated file
    from planktide.models.compiler.kernels.equations import (
        CONTROLS,
        KERNELS,
        STATES,
        constants_at,
        later,
        length_at,
    )
    from planktide.models.compiler.kernels.stepping import advance, retreat


@kernel
def step_adjoint(
    constants: Table, states: Table, controls: Table, adjoints: Table, gradients: Table, path: Table, substeps: int
) -> None:
    """Fill `gradients` with the gradient of ``adjoints . (the next states)``: in the states, then in the controls."""
    for cell in range(0, constants.shape[1], LANES):
        c, u = constants_at(constants, 0, cell), load(controls, 0, cell, CONTROLS)
        h = length_at(constants, 0, cell) * (1 / substeps)
        x = load(states, 0, cell, STATES)
        for substep in range(substeps):
            store(path, substep * STATES, 0, x)
            x = advance(x, u, later(c, float(substep) * h), h)
        adjoint, gradient = load(adjoints, 0, cell, STATES), 0.0 * u
        for substep in range(substeps - 1, -1, -1):
            x = load(path, substep * STATES, 0, STATES)
            adjoint, through_states = retreat(x, u, later(c, float(substep) * h), h, adjoint)
            gradient = gradient + through_states
        store(gradients, 0, cell, adjoint)
        store(gradients, STATES, cell, gradient)


KERNELS["step_adjoint"] = (*[CELL_TABLE] * 5, LANE_TABLE, intp)
