"""One step of a model, forward and adjoint, for a solver that does its own work between the steps.

Each is given the constants of that step, as those of step 0.
"""

from typing import TYPE_CHECKING

from numba import intp

from planktide.models.compiler.lanes import LANES, load, store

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
        kernel,
        retreat,
    )


@kernel
def step_forward(constants: Table, states: Table, controls: Table, following: Table, substeps: int) -> None:
    """Fill `following` with the states one step after `states`."""
    for column in range(0, constants.shape[1], LANES):
        c, u = constants_at(constants, 0, column), load(controls, 0, column, CONTROLS)
        h = length_at(constants, 0, column) * (1 / substeps)
        x = load(states, 0, column, STATES)
        for substep in range(substeps):
            x = advance(x, u, later(c, float(substep) * h), h)
        store(following, 0, column, x)


@kernel
def step_adjoint(
    constants: Table, states: Table, controls: Table, adjoints: Table, slopes: Table, path: Table, substeps: int
) -> None:
    """Fill `slopes` with the gradient of ``adjoints . step_forward``: first in the states, then in the controls."""
    for column in range(0, constants.shape[1], LANES):
        c, u = constants_at(constants, 0, column), load(controls, 0, column, CONTROLS)
        h = length_at(constants, 0, column) * (1 / substeps)
        x = load(states, 0, column, STATES)
        for substep in range(substeps):
            store(path, substep * STATES, 0, x)
            x = advance(x, u, later(c, float(substep) * h), h)
        adjoint, slope = load(adjoints, 0, column, STATES), 0.0 * u
        for substep in range(substeps - 1, -1, -1):
            x = load(path, substep * STATES, 0, STATES)
            adjoint, through_states = retreat(x, u, later(c, float(substep) * h), h, adjoint)
            slope = slope + through_states
        store(slopes, 0, column, adjoint)
        store(slopes, STATES, column, slope)


@kernel
def step_values(constants: Table, states: Table, controls: Table, values: Table) -> None:
    """Fill `values` with the rows of a `StepValues`, in the order of its fields."""
    for column in range(0, constants.shape[1], LANES):
        c, u = constants_at(constants, 0, column), load(controls, 0, column, CONTROLS)
        x = load(states, 0, column, STATES)
        benefit, cost = payoff(x, u, c)
        in_states, in_controls = payoff_slopes(x, u, c)
        store(values, 0, column, benefit)
        store(values, 1, column, cost)
        store(values, 2, column, terminal(x, c))
        store(values, 3, column, terminal_slope(x, c))
        store(values, 3 + STATES, column, in_states)
        store(values, 3 + 2 * STATES, column, in_controls)


KERNELS["step_forward"] = (*[CELL_TABLE] * 4, intp)
KERNELS["step_adjoint"] = (*[CELL_TABLE] * 5, LANE_TABLE, intp)
KERNELS["step_values"] = (CELL_TABLE,) * 4
