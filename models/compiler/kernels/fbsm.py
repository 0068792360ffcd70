"""The forward-backward sweep, for `LANES` cells at once. `solvers/sweep.py` states the same method in NumPy."""

from typing import TYPE_CHECKING

import numpy as np
from numba import float64, intp

from planktide.models.compiler.kernels.common import (
    CELL_TABLE,
    LANE_TABLE,
    Table,
    clip,
    copy_cell,
    inline,
    kernel,
    look_ahead,
)
from planktide.models.compiler.kernels.line_search import MEMORY, ROUNDING, SUFFICIENT
from planktide.models.compiler.lanes import (
    LANES,
    Rows,
    absolute,
    first_lane,
    largest,
    load,
    maximum,
    minimum,
    rows,
    store,
    total,
    true_lanes,
    where,
)

if TYPE_CHECKING:  # at run time, these names are in the same generated file
    from planktide.models.compiler.kernels.equations import (
        CHANGING,
        CONSTANTS,
        CONTROLS,
        CURVATURE,
        INITIAL,
        KERNELS,
        LOWER,
        STATES,
        STEADY,
        UPPER,
        WEIGHT,
        bounds_at,
        constants_at,
        length_at,
        terminal_gradient,
    )
    from planktide.models.compiler.kernels.maximum import examine
    from planktide.models.compiler.kernels.stepping import (
        at_the_end,
        backward,
        record_run,
        step_back,
        step_forward,
        with_step_counted,
    )

# The rows of a lane's own record. The first three are reported for each cell.
CONVERGED, RESIDUAL, SWEEPS, FINISHED = range(4)
LENGTH = 4  # of the next step, in units of the Hamiltonian's own update
FRACTION = 5  # of that step which is tried, below 1 after a refusal
VALUE = 6  # the objective of the best controls
REFERENCE = 7  # the lagging objective that a step must beat
SCALE = 8  # the size of the objective: benefit plus cost
KEPT = 9  # whether the last step was accepted
CELL = 10  # the cell that the lane is working on, or infinity
REACH = 11  # a row for each control: `LENGTH` over the cost's curvature
RECORD = REACH + CONTROLS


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
def move_and_go_forward(
    constants: Table, best: Table, best_gradients: Table, trial: Table, path: Table, record: Table, substeps: int
) -> tuple[Rows, tuple[Rows, Rows, Rows]]:
    """Write the controls to try into `trial`. Gives the gain that their gradients promise, and what `forward` gives.

    The target is the Hamiltonian's control update, taken `LENGTH` times as far and projected onto the bounds. The trial
    goes a `FRACTION` of the way there. Each step's states must wait for the last's, so in one loop the move is free.
    """
    x, c = load(constants, INITIAL, 0, STATES), constants_at(constants, 0, 0)
    steps, (lower, upper) = best.shape[0] // CONTROLS, bounds_at(constants, 0, 0)
    fraction, reach = load(record, FRACTION, 0, 1), load(record, REACH, 0, CONTROLS)
    fresh = load(record, SWEEPS, 0, 1) < 0.0
    promised, sums = 0.0 * lower, (rows(0.0), rows(0.0), 0.0 * x)
    for k in range(steps):
        if CHANGING:
            c, (lower, upper) = constants_at(constants, k, 0), bounds_at(constants, k, 0)
        u, gradient = load(best, k * CONTROLS, 0, CONTROLS), load(best_gradients, k * CONTROLS, 0, CONTROLS)
        target = clip(u + reach * gradient, lower, upper)
        promised = promised + gradient * (target - u)
        u = where(fresh, u, target - (1.0 - fraction) * (target - u))
        store(trial, k * CONTROLS, 0, u)
        after = step_forward(x, u, c, length_at(constants, k, 0), substeps, path, k)
        sums, x = with_step_counted(sums, x, u, c, after), after
    return fraction * total(promised), at_the_end(sums, x, constants_at(constants, steps, 0), path)


@inline
def go_back_and_measure(
    constants: Table, best: Table, best_gradients: Table, trial: Table, gradients: Table, path: Table, metric: Rows,
    length: Rows, substeps: int,
) -> tuple[Rows, Rows, Rows]:  # fmt: skip
    """Fill `gradients` as `backward` does, at the `trial` controls. The `metric` is the cost's curvature.

    Gives the residual, the gain that one more update promises, and the length of the step after one of this `length`.
    """
    steps, (lower, upper), inverse = best.shape[0] // CONTROLS, bounds_at(constants, 0, 0), 1.0 / metric
    c = constants_at(constants, steps, 0)
    adjoint = terminal_gradient(load(path, path.shape[0] - STATES, 0, STATES), c)
    if STEADY:  # such a control's gradient is known only after all steps
        backward(constants, trial, 0, substeps, path, gradients)
    moved = turned = 0.0 * lower
    bend = residual = gain = rows(0.0)
    for k in range(steps - 1, -1, -1):
        if CHANGING:
            c, (lower, upper) = constants_at(constants, k, 0), bounds_at(constants, k, 0)
        u = load(trial, k * CONTROLS, 0, CONTROLS)
        if STEADY:
            gradient = load(gradients, k * CONTROLS, 0, CONTROLS)
        else:
            adjoint, gradient = step_back(adjoint, u, c, length_at(constants, k, 0), substeps, path, k)
            store(gradients, k * CONTROLS, 0, gradient)
        move = u - load(best, k * CONTROLS, 0, CONTROLS)
        # Controls held at a bound say nothing of the objective's shape.
        turn = where(move == 0.0, 0.0, load(best_gradients, k * CONTROLS, 0, CONTROLS) - gradient)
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
    sweeps, scale, length = load(record, SWEEPS, 0, 1), load(record, SCALE, 0, 1), load(record, LENGTH, 0, 1)
    fresh = sweeps < 0.0  # a lane just filled only evaluates its starting controls

    promise, outcome = move_and_go_forward(constants, best, best_gradients, trial, path, record, substeps)
    benefit, cost, feasible = outcome[0], outcome[1] * load(constants, WEIGHT, 0, 1), outcome[2]
    value, before, reference = benefit - cost, load(record, VALUE, 0, 1), load(record, REFERENCE, 0, 1)
    keep = fresh | (feasible & (value >= reference + SUFFICIENT * promise - ROUNDING * scale))
    scale = where(keep, absolute(benefit) + absolute(cost), scale)

    metric = curvature(constants, scale, best.shape[0] // CONTROLS)
    residual, gain, spectral = go_back_and_measure(
        constants, best, best_gradients, trial, gradients, path, metric, length, substeps
    )
    length, fraction = where(fresh, 1.0, where(keep, spectral, length)), rows(1.0)
    if true_lanes(keep == 0.0):  # refusals are rare, so undoing them costs less than choosing in every lane
        store(record, KEPT, 0, keep)
        for lane in range(LANES):
            if not record[KEPT, lane]:
                copy_cell(best, lane, trial, lane, best.shape[0])
                copy_cell(best_gradients, lane, gradients, lane, best.shape[0])
        # A refused step shrinks to the top of the parabola through what is known.
        shrink = where(feasible, minimum(maximum(0.5 * promise / (before + promise - value), 0.1), 0.5), 0.5)
        fraction = where(keep, 1.0, load(record, FRACTION, 0, 1) * shrink)
        residual = where(keep, residual, load(record, RESIDUAL, 0, 1))

    # The second test keeps a small residual from hiding a gain where the objective is steep.
    converged = keep & feasible & (residual <= tolerance) & (gain <= 0.01 * tolerance * scale)
    hopeless = (fresh & (feasible == 0.0)) | (fraction < 1e-14) | (keep & ((gain < np.inf) == 0.0))
    store(record, CONVERGED, 0, converged)
    store(record, RESIDUAL, 0, residual)
    store(record, SWEEPS, 0, sweeps + 1.0)
    store(record, FINISHED, 0, converged | hopeless | (sweeps + 1.0 >= limit))
    store(record, LENGTH, 0, length)
    store(record, REACH, 0, length * (1.0 / metric))
    store(record, FRACTION, 0, fraction)
    store(record, VALUE, 0, where(keep, value, before))
    store(record, REFERENCE, 0, where(fresh, value, where(keep, value + MEMORY * (reference - value), reference)))
    store(record, SCALE, 0, scale)


@kernel
def optimise(
    constants: Table,
    controls: Table,
    report: Table,
    states: Table,
    totals: Table,
    findings: Table,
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
    """Improve every cell's `controls` in place, and `examine` them. The tables after `findings` are `LANES` wide zeros.

    A lane takes the next cell as soon as its own has finished, so a slow cell holds up no other. A batch is examined as
    soon as all its cells have finished, while they are still in the cache.
    """
    store(record, FINISHED, 0, rows(1.0))
    store(record, CELL, 0, rows(np.inf))
    # Numba would compile all that these counters are passed to twice: for a literal zero, and then for any number.
    count, waiting, examined = constants.shape[1], intp(0), intp(0)
    while True:
        finished = true_lanes(load(record, FINISHED, 0, 1))
        while finished:
            lane, finished = first_lane(finished), finished & (finished - 1)
            if record[CELL, lane] < count:
                cell = int(record[CELL, lane])
                copy_cell(best, lane, controls, cell, best.shape[0])
                copy_cell(record, lane, report, cell, FINISHED)
                record[CELL, lane] = np.inf
            if waiting < count:
                if waiting % LANES == 0:
                    look_ahead(constants, waiting)
                    look_ahead(controls, waiting)
                    look_ahead(states, waiting - 2 * LANES)
                copy_cell(constants, waiting, lane_constants, lane, constants.shape[0] if CHANGING else CONSTANTS)
                copy_cell(controls, waiting, best, lane, best.shape[0])
                record[CELL, lane], record[SWEEPS, lane] = waiting, -1.0
                waiting += 1
        while not true_lanes(load(record, CELL, 0, 1) < examined + LANES):
            if examined >= count:
                return
            examine(constants, controls, examined, states, totals, findings, path, substeps)
            examined += LANES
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


KERNELS["optimise"] = (*[CELL_TABLE] * 6, *[LANE_TABLE] * 7, intp, float64, intp)
KERNELS["simulate"] = (*[CELL_TABLE] * 5, LANE_TABLE, intp)
