"""Test whether the controls that the sweep has reached are a maximum, with the objective's exact curvature.

The test uses no width of bounds and no unit. A Newton step from a maximum promises next to no gain, and at a minimum
or a saddle the objective is not concave in some control.
"""

from typing import TYPE_CHECKING

import numpy as np

from planktide.models.compiler.kernels.common import Table, clip, inline
from planktide.models.compiler.lanes import absolute, largest, load, minimum, rows, store, where
from planktide.models.compiler.matrices import entries, matrix

if TYPE_CHECKING:  # at run time, these names are in the same generated file
    from planktide.models.compiler.kernels.equations import (
        CONTINUOUS,
        CONTROLS,
        LOWER,
        POINT,
        STATES,
        STEADY,
        UPPER,
        WEIGHT,
        bounds_at,
        constants_at,
        length_at,
    )
    from planktide.models.compiler.kernels.second_order import eliminate, pull_back_step, start_at_the_end
    from planktide.models.compiler.kernels.stepping import record_run

NEGLIGIBLE = 1e-13  # a share of the objective that is lost in rounding
LEVEL, ROOM_BELOW, ROOM_ABOVE, SUMMED_GRADIENT = range(4)  # the rows of what is known of each control


@inline
def examine(
    constants: Table, controls: Table, cell: int, states: Table, totals: Table, findings: Table, path: Table,
    substeps: int,
) -> None:  # fmt: skip
    """For one batch, fill `states` and `totals` as `simulate` does, and `findings` with the rows of a `Findings`."""
    steps = controls.shape[0] // CONTROLS
    stride = substeps * STATES if CONTINUOUS else STATES
    gradient, hessian = matrix(1, POINT), matrix(POINT, POINT)
    by_control = matrix(4, CONTROLS)
    benefit, cost = record_run(constants, controls, cell, substeps, path, states, totals)
    scale = absolute(benefit) + absolute(cost * load(constants, WEIGHT, cell, 1))
    noise = scale * (NEGLIGIBLE / controls.shape[0]) + 1e-200
    lower, upper = load(constants, LOWER, cell, CONTROLS), load(constants, UPPER, cell, CONTROLS)
    width = upper - lower

    lowest = load(path, steps * stride, 0, STATES)
    start_at_the_end(lowest, constants_at(constants, steps, cell), gradient, hessian)
    promise, energy, least_concave, moved = rows(0.0), rows(0.0), rows(1.0), 0.0 * lower
    by_control[SUMMED_GRADIENT, 0] = moved
    for k in range(steps - 1, -1, -1):
        lowest = minimum(lowest, load(path, (k + 1) * stride, 0, STATES))
        u = load(controls, k * CONTROLS, cell, CONTROLS)
        lower, upper = bounds_at(constants, k, cell)
        h = length_at(constants, k, cell) * (1 / substeps)
        pull_back_step(path, k * stride, substeps, u, constants_at(constants, k, cell), h, gradient, hessian)
        by_control[LEVEL, 0], by_control[ROOM_BELOW, 0], by_control[ROOM_ABOVE, 0] = u, u - lower, upper - u
        steepness = absolute(entries(gradient, (0, STATES), CONTROLS))
        by_control[SUMMED_GRADIENT, 0] = entries(by_control, (SUMMED_GRADIENT, 0), CONTROLS) + steepness
        moved = moved + absolute(u - clip(0.0 * lower, lower, upper))
        for j in range(CONTROLS - 1, -1, -1):
            if j < STEADY and k > 0:
                continue
            # After Coleman and Li, a bound in the way adds to the concavity. With g the gradient and d the
            # distance to the bound that it points at, the Newton step is g / (concavity + |g| / d). Both parts of
            # that fraction are multiplied by |g| d, so that nothing is divided by a distance of zero.
            in_control, concavity = gradient[0, STATES + j], -hessian[STATES + j, STATES + j]
            below, above = by_control[ROOM_BELOW, j], by_control[ROOM_ABOVE, j]
            gain_to_bound = absolute(in_control) * where(in_control > 0.0, above, below) + noise
            pivot = where(below + above > 0.0, concavity * gain_to_bound + in_control * in_control, np.inf)
            inverse = gain_to_bound / pivot
            least_concave = minimum(least_concave, pivot)
            promise = promise + in_control * in_control * inverse
            energy = energy + absolute(concavity) * by_control[LEVEL, j] * by_control[LEVEL, j]
            eliminate(STATES + j, inverse, gradient, hessian)

    flat = entries(by_control, (SUMMED_GRADIENT, 0), CONTROLS) * width <= 1e-9 * scale
    store(findings, 0, cell, where(least_concave > 0.0, promise, np.inf))
    store(findings, 1, cell, scale)
    store(findings, 2, cell, energy)
    store(findings, 3, cell, largest(flat & (moved == 0.0) & (width > 0.0)))
    store(findings, 4, cell, lowest)
