"""The backward sweep to second order: Riccati's recursion, which carries curvature as the adjoints carry gradients.

A *point* is a step's states followed by its controls. The value of all that follows a step is held as a quadratic:
a `gradient` of 1 x POINT and a symmetric `hessian` of POINT x POINT. Between steps only the parts of the states are
used, and those of any steady controls, which are carried back like states and chosen at the first step.
"""

from typing import TYPE_CHECKING

from planktide.models.compiler.kernels.common import Table, inline
from planktide.models.compiler.lanes import Rows, load, rows, total
from planktide.models.compiler.matrices import Matrix, clear, entries, matrix, rows_from

if TYPE_CHECKING:  # at run time, these names are in the same generated file
    from planktide.models.compiler.kernels.equations import (
        CONTINUOUS,
        CONTROLS,
        POINT,
        STATES,
        STEADY,
        add_dynamics_curvature,
        add_payoff_derivatives,
        add_terminal_derivatives,
        fill_jacobian,
        later,
    )
    from planktide.models.compiler.kernels.stepping import stages

STAGES = 4  # of Runge-Kutta


@inline
def start_at_the_end(x: Rows, c: Rows, gradient: Matrix, hessian: Matrix) -> None:
    """Set the quadratic to that of the terminal value."""
    clear(gradient)
    clear(hessian)
    add_terminal_derivatives(x, c, gradient, hessian)


@inline
def pull_back_step(
    path: Table, row: int, substeps: int, u: Rows, c: Rows, h: Rows, gradient: Matrix, hessian: Matrix
) -> None:
    """Turn a quadratic in the next states into one in this step's point, and add the step's own payoff.

    The step's sub-steps begin at `row` of the `path`.
    """
    if CONTINUOUS or STEADY:
        for i in range(STATES + STEADY, POINT):
            gradient[0, i] = 0.0
            for j in range(POINT):
                hessian[i, j] = hessian[j, i] = 0.0
    if CONTINUOUS:
        for substep in range(substeps - 1, -1, -1):
            x = load(path, row + substep * STATES, 0, STATES)
            pull_back_runge_kutta(x, u, later(c, float(substep) * h), h, gradient, hessian)
    elif STEADY:
        pull_back_map_with_controls(load(path, row, 0, STATES), u, c, gradient, hessian)
    else:
        pull_back_map(load(path, row, 0, STATES), u, c, gradient, hessian)
    add_payoff_derivatives(load(path, row, 0, STATES), u, c, gradient, hessian)


@inline
def pull_back_map(x: Rows, u: Rows, c: Rows, gradient: Matrix, hessian: Matrix) -> None:
    """Through one step of a discrete model: hessian <- J' hessian J + gradient . (the step's second derivatives)."""
    transposed = matrix(POINT, STATES)
    fill_jacobian(x, u, c, transposed)
    product = matrix(POINT, STATES)
    for i in range(POINT):
        row = transposed[i, 0] * entries(hessian, (0, 0), STATES)
        for state in range(1, STATES):
            row = row + transposed[i, state] * entries(hessian, (state, 0), STATES)
        product[i, 0] = row

    adjoint = entries(gradient, (0, 0), STATES)
    for i in range(POINT):
        column = entries(transposed, (i, 0), STATES)
        gradient[0, i] = total(adjoint * column)
        for j in range(POINT):
            if j <= i:
                hessian[i, j] = hessian[j, i] = total(column * entries(product, (j, 0), STATES))
    add_dynamics_curvature(x, u, c, adjoint, hessian)


@inline
def pull_back_map_with_controls(x: Rows, u: Rows, c: Rows, gradient: Matrix, hessian: Matrix) -> None:
    """As `pull_back_map`, for a quadratic that already depends on controls which the step leaves as they are."""
    transposed, pulled = matrix(POINT, STATES), matrix(POINT, POINT)
    fill_jacobian(x, u, c, transposed)
    clear(pulled)
    add_transformed(hessian, transposed, 0, pulled)
    add_dynamics_curvature(x, u, c, entries(gradient, (0, 0), STATES), pulled)
    replace_quadratic(transposed, 0, pulled, gradient, hessian)


@inline
def replace_quadratic(tangents: Matrix, first: int, pulled: Matrix, gradient: Matrix, hessian: Matrix) -> None:
    """gradient <- T' gradient and hessian <- pulled, with T as in `add_transformed`."""
    adjoint = entries(gradient, (0, 0), STATES)
    for i in range(POINT):
        carried = total(adjoint * entries(tangents, (first + i, 0), STATES))
        gradient[0, i] = gradient[0, i] + carried if i >= STATES else carried
        hessian[i, 0] = entries(pulled, (i, 0), POINT)


@inline
def pull_back_runge_kutta(x: Rows, u: Rows, c: Rows, h: Rows, gradient: Matrix, hessian: Matrix) -> None:
    """Through one sub-step, during which the controls stay as they are."""
    places = matrix(STAGES, STATES)
    x2, x3, x4, _ = stages(x, u, c, h)
    places[0, 0], places[1, 0], places[2, 0], places[3, 0] = x, x2, x3, x4

    # Blocks of POINT rows: each stage's transposed Jacobian, and how its place and at last the next states move.
    jacobians, tangents = matrix(STAGE_ROWS, STATES), matrix(TANGENT_ROWS, STATES)
    clear(tangents)
    for block in range(STAGES + 1):
        for state in range(STATES):
            tangents[block * POINT + state, state] = 1.0
    for stage in range(STAGES):
        first = stage * POINT
        at_stage = later(c, stage_time(stage) * h)
        fill_jacobian(entries(places, (stage, 0), STATES), u, at_stage, rows_from(jacobians, first))
        for i in range(POINT):
            rate = entries(jacobians, (first + i, 0), STATES) if i >= STATES else 0.0 * x
            for state in range(STATES):
                rate = rate + tangents[first + i, state] * entries(jacobians, (first + state, 0), STATES)
            add_to_row(tangents, STAGES * POINT + i, h * stage_weight(stage) * rate)
            if stage < STAGES - 1:
                add_to_row(tangents, first + POINT + i, h * stage_lead(stage) * rate)

    pulled, curvature, onward = matrix(POINT, POINT), matrix(POINT, POINT), matrix(1, STATES)
    clear(pulled)
    add_transformed(hessian, tangents, STAGES * POINT, pulled)
    adjoint = entries(gradient, (0, 0), STATES)
    clear(onward)  # the adjoint of the next stage's place
    for stage in range(STAGES - 1, -1, -1):
        weight = h * (stage_weight(stage) * adjoint + stage_lead(stage) * entries(onward, (0, 0), STATES))
        clear(curvature)
        at_stage = later(c, stage_time(stage) * h)
        add_dynamics_curvature(entries(places, (stage, 0), STATES), u, at_stage, weight, curvature)
        add_transformed(curvature, tangents, stage * POINT, pulled)
        for state in range(STATES):
            onward[0, state] = total(weight * entries(jacobians, (stage * POINT + state, 0), STATES))
    replace_quadratic(tangents, STAGES * POINT, pulled, gradient, hessian)


STAGE_ROWS = STAGES * (STATES + CONTROLS)
TANGENT_ROWS = (STAGES + 1) * (STATES + CONTROLS)


@inline
def stage_weight(stage: int) -> float:
    """A stage's share in the sub-step."""
    return 1 / 3 if 0 < stage < STAGES - 1 else 1 / 6


@inline
def stage_time(stage: int) -> float:
    """How far into the sub-step a stage lies."""
    return 0.5 if 0 < stage < STAGES - 1 else stage / (STAGES - 1)


@inline
def stage_lead(stage: int) -> float:
    """How far along this stage's rate the next stage's place lies, in sub-steps."""
    return 1.0 if stage == 2 else 0.5


@inline
def add_to_row(target: Matrix, row: int, values: Rows) -> None:
    target[row, 0] = entries(target, (row, 0), STATES) + values


@inline
def add_transformed(hessian: Matrix, tangents: Matrix, first: int, target: Matrix) -> None:
    """target += T' hessian T, where T keeps the controls, and moves the states as the block at `first` says."""
    column = matrix(1, POINT)
    for j in range(POINT):
        product = entries(hessian, (j, 0), POINT) if j >= STATES else 0.0 * entries(target, (0, 0), POINT)
        for state in range(STATES):
            product = product + tangents[first + j, state] * entries(hessian, (state, 0), POINT)
        column[0, 0] = product
        for i in range(POINT):
            own = column[0, i] if i >= STATES else rows(0.0)
            through_states = total(entries(tangents, (first + i, 0), STATES) * entries(column, (0, 0), STATES))
            target[i, j] = target[i, j] + own + through_states


@inline
def eliminate(control: int, inverse: Rows, gradient: Matrix, hessian: Matrix) -> None:
    """Give one control its best response to the entries before it in the point, and take it out of the quadratic.

    `inverse` is one over its concavity, or zero to hold it still. The response is ``inverse * gradient[0, control]``
    plus ``inverse * hessian[control, i]`` for each unit by which the entry i moves.
    """
    for i in range(POINT):
        if i < control:
            response = inverse * hessian[control, i]
            gradient[0, i] = gradient[0, i] + response * gradient[0, control]
            for j in range(POINT):
                if j <= i:
                    hessian[i, j] = hessian[j, i] = hessian[i, j] + response * hessian[control, j]
