"""The first and second derivatives of the kernels in `reaction.py`, for the second-order sweep of a sea.

A table of `derivatives` has a row for the gradient in each entry of the point, and then the Hessian row by row.
"""

from typing import TYPE_CHECKING

from numba import intp

from planktide.models.compiler.kernels.common import CELL_TABLE, LANE_TABLE, Table, inline, kernel
from planktide.models.compiler.lanes import LANES, load, maximum, store
from planktide.models.compiler.matrices import Matrix, clear, entries, matrix

if TYPE_CHECKING:  # at run time, these names are in the same generated file
    from planktide.models.compiler.kernels.equations import (
        CONTINUOUS,
        CONTROLS,
        CORNERS,
        KERNELS,
        POINT,
        STATES,
        add_payoff_derivatives,
        add_terminal_derivatives,
        constants_at,
        corner_sizes,
        later,
        length_at,
    )
    from planktide.models.compiler.kernels.second_order import pull_back_map, pull_back_runge_kutta
    from planktide.models.compiler.kernels.stepping import advance


@inline
def store_derivatives(derivatives: Table, cell: int, gradient: Matrix, hessian: Matrix) -> None:
    store(derivatives, 0, cell, entries(gradient, (0, 0), POINT))
    for i in range(POINT):
        store(derivatives, (i + 1) * POINT, cell, entries(hessian, (i, 0), POINT))


@kernel
def differentiate_reaction(
    constants: Table, controls: Table, before: Table, adjoints: Table, derivatives: Table, path: Table,
    k: int, part: int, parts: int, substeps: int,
) -> None:  # fmt: skip
    """Those of ``adjoints . (the states after a part of step k)``, in the states `before` it and in the controls."""
    gradient, hessian, first = matrix(1, POINT), matrix(POINT, POINT), part * substeps
    for cell in range(0, constants.shape[1], LANES):
        c, u = constants_at(constants, k, cell), load(controls, 0, cell, CONTROLS)
        h, x = length_at(constants, k, cell) * (1 / (parts * substeps)), load(before, 0, cell, STATES)
        clear(gradient)
        clear(hessian)
        gradient[0, 0] = load(adjoints, 0, cell, STATES)
        if CONTINUOUS:
            for substep in range(substeps):
                store(path, substep * STATES, 0, x)
                x = advance(x, u, later(c, float(first + substep) * h), h)
            for substep in range(substeps - 1, -1, -1):
                x = load(path, substep * STATES, 0, STATES)
                pull_back_runge_kutta(x, u, later(c, float(first + substep) * h), h, gradient, hessian)
        else:
            pull_back_map(x, u, c, gradient, hessian)
        store_derivatives(derivatives, cell, gradient, hessian)


@kernel
def differentiate_benefit(
    constants: Table, controls: Table, states: Table, derivatives: Table, k: int, steps: int
) -> None:
    """Those of step `k`'s benefit or, after the last step, of the terminal value."""
    gradient, hessian = matrix(1, POINT), matrix(POINT, POINT)
    for cell in range(0, constants.shape[1], LANES):
        c, x = constants_at(constants, k, cell), load(states, 0, cell, STATES)
        clear(gradient)
        clear(hessian)
        if k < steps:
            add_payoff_derivatives(x, load(controls, 0, cell, CONTROLS), c, gradient, hessian)
        else:
            add_terminal_derivatives(x, c, gradient, hessian)
        store_derivatives(derivatives, cell, gradient, hessian)


@kernel
def measure_corners(constants: Table, controls: Table, states: Table, sizes: Table, k: int) -> None:
    """Raise `sizes` to how large the two sides are that meet in each corner, at the start of step `k`."""
    for cell in range(0, constants.shape[1], LANES):
        x, u = load(states, 0, cell, STATES), load(controls, 0, cell, CONTROLS)
        found = corner_sizes(x, u, constants_at(constants, k, cell))
        store(sizes, 0, cell, maximum(found, load(sizes, 0, cell, CORNERS)))


KERNELS["differentiate_reaction"] = (*[CELL_TABLE] * 5, LANE_TABLE, *[intp] * 4)
KERNELS["differentiate_benefit"] = (*[CELL_TABLE] * 4, intp, intp)
KERNELS["measure_corners"] = (*[CELL_TABLE] * 4, intp)
