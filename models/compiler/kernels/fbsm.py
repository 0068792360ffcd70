"""The forward-backward sweep, for `LANES` cells at once. `solvers/sweep.py` states the same method in NumPy."""

from typing import TYPE_CHECKING

import numpy as np
from numba import float64, intp

from planktide.models.compiler.kernels.line_search import MEMORY, ROUNDING, SUFFICIENT
from planktide.models.compiler.lanes import (
    LANES,
    Rows,
    absolute,
    largest,
    load,
    maximum,
    minimum,
    rows,
    store,
    total,
    where,
)

if TYPE_CHECKING:  # at run time, these names are in the same generated file
    from planktide.models.compiler.kernels.equations import (
        CHANGING,
        CONSTANTS,
        CONTROLS,
        CURVATURE,
        LOWER,
        UPPER,
        WEIGHT,
        bounds_at,
    )
    from planktide.models.compiler.kernels.stepping import (
        CELL_TABLE,
        KERNELS,
        LANE_TABLE,
        Table,
        backward,
        clip,
        copy_cell,
        forward,
        inline,
        kernel,
        look_ahead,
        record_run,
    )

# The rows of a lane's own record. The first three are reported for each cell.
CONVERGED, RESIDUAL, SWEEPS, FINISHED = range(4)
LENGTH = 4  # of the next step, in units of the Hamiltonian's own update
FRACTION = 5  # of that step which is tried, below 1 after a refusal
VALUE = 6  # the objective of the best controls
REFERENCE = 7  # the lagging objective that a step must beat
SCALE = 8  # the size of the objective: benefit plus cost
KEPT = 9  # whether the last step was accepted
CELL = 10  # the cell that the lane is working on, or -1
RECORD = 11


@inline
def curvature(constants: Table, scale: Rows, steps: int) -> Rows:
    """The cost's curvature in each control or, where it has next to none, a stand-in.

    With the stand-in, a residual of r means that moving a control across its whole range at every step
    would gain about r / 10 of the objective.
    """
    width = load(constants, UPPER, 0, CONTROLS) - load(constants, LOWER, 0, CONTROLS)
    stand_in = maximum(scale * (0.1 / steps), 1e-200) / maximum(width * width, 1e-30)
    own = load(constants, CURVATURE, 0, CONTROLS) * load(constants, WEIGHT, 0, 1)
    return where(own > 1e-3 * stand_in, own, stand_in)


@inline
def propose(constants: Table, best: Table, best_gradients: Table, trial: Table, record: Table, fresh: Rows) -> Rows:
    """Write the controls to try into `trial`, and give the gain that their gradients promise.

    The target is the Hamiltonian's control update, taken `LENGTH` times as far and projected onto the bounds.
    The trial goes a `FRACTION` of the way there.
    """
    steps = best.shape[0] // CONTROLS
    lower, upper = load(constants, LOWER, 0, CONTROLS), load(constants, UPPER, 0, CONTROLS)
    fraction = load(record, FRACTION, 0, 1)
    reach = load(record, LENGTH, 0, 1) / curvature(constants, load(record, SCALE, 0, 1), steps)
    promised = 0.0 * lower
    for row in range(0, steps * CONTROLS, CONTROLS):
        if CHANGING:
            lower, upper = bounds_at(constants, row // CONTROLS, 0)
        u, gradient = load(best, row, 0, CONTROLS), load(best_gradients, row, 0, CONTROLS)
        target = clip(u + reach * gradient, lower, upper)
        promised = promised + gradient * (target - u)
        store(trial, row, 0, where(fresh, u, target - (1.0 - fraction) * (target - u)))
    return fraction * total(promised)


@inline
def measure(
    constants: Table, best: Table, best_gradients: Table, trial: Table, gradients: Table, scale: Rows, length: Rows
) -> tuple[Rows, Rows, Rows]:
    """At the `trial` controls: the residual, the gain that one more update promises, and the next step's length."""
    steps = best.shape[0] // CONTROLS
    lower, upper = load(constants, LOWER, 0, CONTROLS), load(constants, UPPER, 0, CONTROLS)
    metric = curvature(constants, scale, steps)
    inverse = 1.0 / metric
    moved = turned = 0.0 * lower
    bend = residual = gain = rows(0.0)
    for row in range(0, steps * CONTROLS, CONTROLS):
        if CHANGING:
            lower, upper = bounds_at(constants, row // CONTROLS, 0)
        u, gradient = load(trial, row, 0, CONTROLS), load(gradients, row, 0, CONTROLS)
        move = u - load(best, row, 0, CONTROLS)
        # Controls held at a bound say nothing of the objective's shape.
        turn = where(move == 0.0, 0.0, load(best_gradients, row, 0, CONTROLS) - gradient)
        moved, turned, bend = moved + move * move, turned + turn * turn, bend + total(move * turn)
        update = clip(u + gradient * inverse, lower, upper) - u
        residual, gain = maximum(residual, largest(absolute(update))), gain + total(gradient * update)

    # Barzilai and Borwein's long step, or their short one where the two differ much.
    long, short = total(moved * metric) / bend, bend / total(turned * inverse)
    spectral = clip(where(bend > 0.0, where(short < 0.5 * long, short, long), 4.0 * length), 1e-12, 1e12)
    return residual, gain, spectral


@inline
def sweep(
    constants: Table,
    best: Table,
    best_gradients: Table,
    trial: Table,
    gradients: Table,
    path: Table,
    record: Table,
    substeps: int,
    tolerance: float,
    limit: int,
) -> None:
    """In every lane: try one step from the best controls, keep or shorten it, and test for the end.

    Afterwards `trial` and `gradients` hold the best controls and their gradient.
    """
    sweeps, scale = load(record, SWEEPS, 0, 1), load(record, SCALE, 0, 1)
    length, fraction = load(record, LENGTH, 0, 1), load(record, FRACTION, 0, 1)
    fresh = sweeps < 0.0  # a lane just filled only evaluates its starting controls

    promise = propose(constants, best, best_gradients, trial, record, fresh)
    benefit, cost, feasible = forward(constants, trial, 0, substeps, path)
    backward(constants, trial, 0, substeps, path, gradients)
    cost = cost * load(constants, WEIGHT, 0, 1)
    value, before, reference = benefit - cost, load(record, VALUE, 0, 1), load(record, REFERENCE, 0, 1)
    keep = fresh | (feasible & (value >= reference + SUFFICIENT * promise - ROUNDING * scale))
    scale = where(keep, absolute(benefit) + absolute(cost), scale)

    store(record, KEPT, 0, keep)
    for lane in range(LANES):  # refusals are rare, so undoing them costs less than choosing in every lane
        if not record[KEPT, lane]:
            copy_cell(best, lane, trial, lane, best.shape[0])
            copy_cell(best_gradients, lane, gradients, lane, best.shape[0])

    residual, gain, spectral = measure(constants, best, best_gradients, trial, gradients, scale, length)
    # A refused step shrinks to the top of the parabola through what is known.
    shrink = where(feasible, minimum(maximum(0.5 * promise / (before + promise - value), 0.1), 0.5), 0.5)
    fraction = where(keep, 1.0, fraction * shrink)

    # The second test keeps a small residual from hiding a gain where the objective is steep.
    converged = keep & feasible & (residual <= tolerance) & (gain <= 0.01 * tolerance * scale)
    hopeless = (fresh & (feasible == 0.0)) | (fraction < 1e-14) | ((gain < np.inf) == 0.0)
    store(record, CONVERGED, 0, converged)
    store(record, RESIDUAL, 0, residual)
    store(record, SWEEPS, 0, sweeps + 1.0)
    store(record, FINISHED, 0, converged | hopeless | (sweeps + 1.0 >= limit))
    store(record, LENGTH, 0, where(fresh, 1.0, where(keep, spectral, length)))
    store(record, FRACTION, 0, fraction)
    store(record, VALUE, 0, where(keep, value, before))
    store(record, REFERENCE, 0, where(fresh, value, where(keep, value + MEMORY * (reference - value), reference)))
    store(record, SCALE, 0, scale)


@kernel
def optimise(
    constants: Table,
    controls: Table,
    report: Table,
    lane_constants: Table,
    best: Table,
    best_gradients: Table,
    trial: Table,
    gradients: Table,
    path: Table,
    record: Table,
    substeps: int,
    tolerance: float,
    limit: int,
) -> None:
    """Improve every cell's `controls` in place. The tables after `report` are zeros, `LANES` wide.

    A lane takes the next cell as soon as its own has finished, so a slow cell holds up no other.
    """
    for lane in range(LANES):
        record[FINISHED, lane], record[CELL, lane] = 1.0, -1.0
    waiting, busy = 0, 0
    while True:
        for lane in range(LANES):
            if not record[FINISHED, lane]:
                continue
            cell = int(record[CELL, lane])
            if cell >= 0:
                copy_cell(best, lane, controls, cell, best.shape[0])
                copy_cell(record, lane, report, cell, FINISHED)
                record[CELL, lane] = -1.0
                busy -= 1
            if waiting < constants.shape[1]:
                if waiting % LANES == 0:
                    look_ahead(constants, waiting)
                    look_ahead(controls, waiting)
                copy_cell(constants, waiting, lane_constants, lane, constants.shape[0] if CHANGING else CONSTANTS)
                copy_cell(controls, waiting, best, lane, best.shape[0])
                record[CELL, lane], record[SWEEPS, lane] = waiting, -1.0
                waiting, busy = waiting + 1, busy + 1
        if not busy:
            return
        sweep(lane_constants, best, best_gradients, trial, gradients, path, record, substeps, tolerance, limit)
        best, best_gradients, trial, gradients = trial, gradients, best, best_gradients


@kernel
def simulate(
    constants: Table, controls: Table, states: Table, totals: Table, gradients: Table, path: Table, substeps: int
) -> None:
    """States, and benefit, cost and feasibility, under given controls; the gradient too if `gradients` has rows."""
    for cell in range(0, constants.shape[1], LANES):
        look_ahead(constants, cell)
        look_ahead(controls, cell)
        look_ahead(states, cell)
        record_run(constants, controls, cell, substeps, path, states, totals)
        if gradients.shape[0]:
            backward(constants, controls, cell, substeps, path, gradients)


KERNELS["optimise"] = (*[CELL_TABLE] * 3, *[LANE_TABLE] * 7, intp, float64, intp)
KERNELS["simulate"] = (*[CELL_TABLE] * 5, LANE_TABLE, intp)
