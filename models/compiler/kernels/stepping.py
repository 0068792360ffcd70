"""Take a model through its steps: states forward, adjoints back. Every compiled program begins with this file.

Every array is a table with one column for each cell. A trajectory is stored step after step, so that the states of
step k begin at row k * STATES. Nothing here checks an index: `Cells` sizes every table.
"""

from typing import TYPE_CHECKING

import numpy as np
from numba import float64, njit

from planktide.models.compiler.lanes import (
    LANES,
    Rows,
    absolute,
    load,
    maximum,
    minimum,
    prefetch,
    rows,
    store,
    total,
)

if TYPE_CHECKING:  # at run time, these names are further down the same generated file
    from planktide.models.compiler.kernels.equations import (
        CONTINUOUS,
        CONTROLS,
        INITIAL,
        STATES,
        STEADY,
        constants_at,
        dynamics,
        dynamics_adjoint,
        later,
        length_at,
        payoff,
        payoff_gradients,
        terminal,
        terminal_gradient,
    )

Table = np.ndarray
CELL_TABLE = float64[:, :]  # in a kernel's signature: a table with a column for each cell
LANE_TABLE = float64[:, ::1]  # and a table to work in, which is `LANES` wide
KERNELS: dict[str, tuple[object, ...]] = {}  # each program adds its entry points, with their arguments' types

inline = njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, error_model="numpy", _nrt=False)
routine = njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, error_model="numpy", _nrt=False)
kernel = njit(cache=True, nogil=True, no_cfunc_wrapper=True, error_model="numpy", _nrt=False)


@inline
def stages(x: Rows, u: Rows, c: Rows, h: Rows) -> tuple[Rows, Rows, Rows, Rows]:
    """The inner points of a Runge-Kutta sub-step, and the weighted sum of the first three rates."""
    k1 = dynamics(x, u, c)
    x2 = x + 0.5 * h * k1
    k2 = dynamics(x2, u, later(c, 0.5 * h))
    x3 = x + 0.5 * h * k2
    k3 = dynamics(x3, u, later(c, 0.5 * h))
    return x2, x3, x + h * k3, k1 + 2.0 * (k2 + k3)


@inline
def advance(x: Rows, u: Rows, c: Rows, h: Rows) -> Rows:
    """The states after one step of a discrete model, or after a Runge-Kutta sub-step of length `h`."""
    if not CONTINUOUS:
        return dynamics(x, u, c)
    _, _, x4, rates = stages(x, u, c, h)
    return x + h * (1 / 6) * (rates + dynamics(x4, u, later(c, h)))


@inline
def retreat(x: Rows, u: Rows, c: Rows, h: Rows, adjoint: Rows) -> tuple[Rows, Rows]:
    """Carry the adjoint back through `advance`, exactly. Gives the earlier adjoint and the gradient in u."""
    if not CONTINUOUS:
        return dynamics_adjoint(x, u, c, adjoint)
    x2, x3, x4, _ = stages(x, u, c, h)
    sixth = h * (1 / 6) * adjoint
    a4, g4 = dynamics_adjoint(x4, u, later(c, h), sixth)
    a3, g3 = dynamics_adjoint(x3, u, later(c, 0.5 * h), 2.0 * sixth + h * a4)
    a2, g2 = dynamics_adjoint(x2, u, later(c, 0.5 * h), 2.0 * sixth + 0.5 * h * a3)
    a1, g1 = dynamics_adjoint(x, u, c, sixth + 0.5 * h * a2)
    return adjoint + a1 + a2 + a3 + a4, g1 + g2 + g3 + g4


@inline
def forward(constants: Table, controls: Table, cell: int, substeps: int, path: Table) -> tuple[Rows, Rows, Rows]:
    """Fill `path` with the states. Gives the benefit, the cost, and whether all states are populations."""
    x = load(constants, INITIAL, cell, STATES)
    benefit, cost, deficit = rows(0.0), rows(0.0), 0.0 * x
    row, steps, share = 0, controls.shape[0] // CONTROLS, 1 / substeps
    for k in range(steps):
        c, u = constants_at(constants, k, cell), load(controls, k * CONTROLS, cell, CONTROLS)
        h = length_at(constants, k, cell) * share
        earned, spent = payoff(x, u, c)
        benefit, cost = benefit + earned, cost + spent
        for substep in range(substeps if CONTINUOUS else 1):
            store(path, row, 0, x)
            row += STATES
            x = advance(x, u, later(c, float(substep) * h), h)
        deficit = deficit + (absolute(x) - x)  # stays zero unless a state is negative, infinite or NaN
    store(path, row, 0, x)
    benefit = benefit + terminal(x, constants_at(constants, steps, cell))
    return benefit, cost, (total(deficit) == 0.0) & (absolute(benefit - cost) < np.inf)


@inline
def record_run(
    constants: Table, controls: Table, cell: int, substeps: int, path: Table, states: Table, totals: Table
) -> tuple[Rows, Rows]:
    """Go `forward`, and store each step's `states` and the three `totals`. Gives the benefit and the cost."""
    benefit, cost, feasible = forward(constants, controls, cell, substeps, path)
    store(totals, 0, cell, benefit)
    store(totals, 1, cell, cost)
    store(totals, 2, cell, feasible)
    for row in range(0, states.shape[0], STATES):
        store(states, row, cell, load(path, row * substeps, 0, STATES))
    return benefit, cost


@inline
def backward(constants: Table, controls: Table, cell: int, substeps: int, path: Table, gradients: Table) -> None:
    """Fill `gradients` with dH/du, the objective's gradient, from the `path` that `forward` left."""
    row, steps, share = path.shape[0] - STATES, controls.shape[0] // CONTROLS, 1 / substeps
    x = load(path, row, 0, STATES)
    adjoint = terminal_gradient(x, constants_at(constants, steps, cell))
    for k in range(steps - 1, -1, -1):
        c, u = constants_at(constants, k, cell), load(controls, k * CONTROLS, cell, CONTROLS)
        h = length_at(constants, k, cell) * share
        in_x, gradient = payoff_gradients(load(path, row - substeps * STATES, 0, STATES), u, c)
        for substep in range(substeps - 1 if CONTINUOUS else 0, -1, -1):
            row -= STATES
            adjoint, through_states = retreat(load(path, row, 0, STATES), u, later(c, float(substep) * h), h, adjoint)
            gradient = gradient + through_states
        adjoint = adjoint + in_x
        store(gradients, k * CONTROLS, cell, gradient)
    for j in range(STEADY):  # every step gets the mean, so that an update leaves such a control steady
        mean = rows(0.0)
        for k in range(steps):
            mean = mean + load(gradients, k * CONTROLS + j, cell, 1) * (1 / steps)
        for k in range(steps):
            store(gradients, k * CONTROLS + j, cell, mean)


@inline
def clip(u: Rows, lower: Rows, upper: Rows) -> Rows:
    return minimum(upper, maximum(lower, u))


@inline
def copy_cell(source: Table, cell: int, target: Table, to: int, count: int) -> None:
    for row in range(count):
        target[row, np.uintp(to)] = source[row, np.uintp(cell)]


@inline
def look_ahead(table: Table, cell: int) -> None:
    """A table has more rows than the processor can follow by itself, so ask for the coming cells early."""
    for row in range(table.shape[0]):
        prefetch(table, row, cell + 2 * LANES)
