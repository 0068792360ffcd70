"""Take a model through its steps: states forward, adjoints back. Every program of a model begins with this file.

Every array is a table with one column for each cell. A trajectory is stored step after step, so that the states of
step k begin at row k * STATES. Nothing here checks an index: `Cells` sizes every table.
"""

from typing import TYPE_CHECKING

import numpy as np

from planktide.models.compiler.kernels.common import Table, inline
from planktide.models.compiler.lanes import Rows, absolute, load, rows, store, total

if TYPE_CHECKING:  # at run time, these names are further down the same generated file
    from planktide.models.compiler.kernels.equations import (
        CHANGING,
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
def step_forward(x: Rows, u: Rows, c: Rows, length: Rows, substeps: int, path: Table, k: int) -> Rows:
    """The states after step `k`, which lasts so long. Those before each of its sub-steps go into the `path`."""
    count, h = substeps if CONTINUOUS else 1, length * (1 / substeps)
    for substep in range(count):
        store(path, (k * count + substep) * STATES, 0, x)
        x = advance(x, u, later(c, float(substep) * h), h)
    return x


@inline
def step_back(adjoint: Rows, u: Rows, c: Rows, length: Rows, substeps: int, path: Table, k: int) -> tuple[Rows, Rows]:
    """The adjoint before step `k`, and dH/du in it."""
    count, h = substeps if CONTINUOUS else 1, length * (1 / substeps)
    in_x, gradient = payoff_gradients(load(path, k * count * STATES, 0, STATES), u, c)
    for substep in range(count - 1, -1, -1):
        x = load(path, (k * count + substep) * STATES, 0, STATES)
        adjoint, through_states = retreat(x, u, later(c, float(substep) * h), h, adjoint)
        gradient = gradient + through_states
    return adjoint + in_x, gradient


@inline
def with_step_counted(sums: tuple[Rows, Rows, Rows], x: Rows, u: Rows, c: Rows, after: Rows) -> tuple[Rows, Rows, Rows]:
    """The sums are of benefit, of cost, and of a deficit that stays zero unless a state is negative or not finite."""
    earned, spent = payoff(x, u, c)
    return sums[0] + earned, sums[1] + spent, sums[2] + (absolute(after) - after)


@inline
def at_the_end(sums: tuple[Rows, Rows, Rows], x: Rows, c: Rows, path: Table) -> tuple[Rows, Rows, Rows]:
    """The benefit, the cost, and whether all states are populations."""
    store(path, path.shape[0] - STATES, 0, x)
    benefit, cost = sums[0] + terminal(x, c), sums[1]
    return benefit, cost, (total(sums[2]) == 0.0) & (absolute(benefit - cost) < np.inf)


@inline
def forward(constants: Table, controls: Table, cell: int, substeps: int, path: Table) -> tuple[Rows, Rows, Rows]:
    """Fill `path` with the states. Gives what `at_the_end` does."""
    x, c = load(constants, INITIAL, cell, STATES), constants_at(constants, 0, cell)
    sums, steps = (rows(0.0), rows(0.0), 0.0 * x), controls.shape[0] // CONTROLS
    for k in range(steps):
        if CHANGING:
            c = constants_at(constants, k, cell)
        u = load(controls, k * CONTROLS, cell, CONTROLS)
        after = step_forward(x, u, c, length_at(constants, k, cell), substeps, path, k)
        sums, x = with_step_counted(sums, x, u, c, after), after
    return at_the_end(sums, x, constants_at(constants, steps, cell), path)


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
    steps = controls.shape[0] // CONTROLS
    c = constants_at(constants, steps, cell)
    adjoint = terminal_gradient(load(path, path.shape[0] - STATES, 0, STATES), c)
    for k in range(steps - 1, -1, -1):
        if CHANGING:
            c = constants_at(constants, k, cell)
        u = load(controls, k * CONTROLS, cell, CONTROLS)
        adjoint, gradient = step_back(adjoint, u, c, length_at(constants, k, cell), substeps, path, k)
        store(gradients, k * CONTROLS, cell, gradient)
    for j in range(STEADY):  # every step gets the mean, so that an update leaves such a control steady
        mean = rows(0.0)
        for k in range(steps):
            mean = mean + load(gradients, k * CONTROLS + j, cell, 1) * (1 / steps)
        for k in range(steps):
            store(gradients, k * CONTROLS + j, cell, mean)
