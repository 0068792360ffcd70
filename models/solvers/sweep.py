"""The forward-backward sweep, written once for every model.

`codegen` appends a model's equations to a copy of this file, and Numba compiles the two together.
Every array is a table with one column per cell; trajectories are stored step after step.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from numba import njit

from planktide.models.solvers.lanes import (
    LANES,
    Rows,
    absolute,
    largest,
    load,
    maximum,
    minimum,
    prefetch,
    rows,
    store,
    total,
    where,
)

if TYPE_CHECKING:  # what `codegen` appends
    CONTINUOUS: bool
    STATES: int  # counts
    CONTROLS: int
    CONSTANTS: int
    INITIAL: int  # first rows in a table of constants
    LOWER: int
    UPPER: int
    CURVATURE: int
    SUBSTEP: int
    WEIGHT: int
    dynamics: Any  # (x, u, c): the next state, or the rate of change
    dynamics_adjoint: Any  # (x, u, c, adjoint): the adjoint times the Jacobians in x and in u
    payoff: Any  # (x, u, c): benefit and cost
    payoff_slopes: Any  # (x, u, c): the gradients of benefit - weight * cost in x and in u
    terminal: Any  # (x, c)
    terminal_slope: Any  # (x, c)

Table = np.ndarray
inline = njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, error_model="numpy", _nrt=False)
kernel = njit(cache=True, nogil=True, no_cfunc_wrapper=True, error_model="numpy", _nrt=False)

# Rows of a lane's own record. The first three are reported for each cell.
CONVERGED, RESIDUAL, SWEEPS, FINISHED, LENGTH, FRACTION, VALUE, REFERENCE, SCALE, KEPT, CELL = range(11)
RECORD = 11

SUFFICIENT = 1e-4  # share of the predicted gain that a step must deliver (Armijo)
MEMORY = 0.85  # how far the line search's reference lags the objective (Zhang and Hager)
ROUNDING = 1e-13  # changes of the objective below this share of its size are noise


@inline
def stages(x: Rows, u: Rows, c: Rows, h: Rows) -> Any:
    """The inner points of a Runge-Kutta sub-step, and the weighted sum of the first three rates."""
    k1 = dynamics(x, u, c)
    x2 = x + 0.5 * h * k1
    k2 = dynamics(x2, u, c)
    x3 = x + 0.5 * h * k2
    k3 = dynamics(x3, u, c)
    return x2, x3, x + h * k3, k1 + 2.0 * (k2 + k3)


@inline
def advance(x: Rows, u: Rows, c: Rows, h: Rows) -> Rows:
    if not CONTINUOUS:
        return dynamics(x, u, c)
    _, _, x4, rates = stages(x, u, c, h)
    return x + h * (1 / 6) * (rates + dynamics(x4, u, c))


@inline
def retreat(x: Rows, u: Rows, c: Rows, h: Rows, adjoint: Rows) -> Any:
    """Carry the adjoint back through `advance`, exactly. Gives the earlier adjoint and the slope in u."""
    if not CONTINUOUS:
        return dynamics_adjoint(x, u, c, adjoint)
    x2, x3, x4, _ = stages(x, u, c, h)
    sixth = h * (1 / 6) * adjoint
    a4, g4 = dynamics_adjoint(x4, u, c, sixth)
    a3, g3 = dynamics_adjoint(x3, u, c, 2.0 * sixth + h * a4)
    a2, g2 = dynamics_adjoint(x2, u, c, 2.0 * sixth + 0.5 * h * a3)
    a1, g1 = dynamics_adjoint(x, u, c, sixth + 0.5 * h * a2)
    return adjoint + a1 + a2 + a3 + a4, g1 + g2 + g3 + g4


@inline
def forward(constants: Table, controls: Table, column: int, substeps: int, path: Table) -> Any:
    """Fill `path` with the states. Gives the benefit, the cost, and whether all states are populations."""
    x = load(constants, INITIAL, column, STATES)
    h = load(constants, SUBSTEP, column, 1) * (1 / substeps)
    benefit, cost, deficit = rows(0.0), rows(0.0), 0.0 * x
    row = 0
    for k in range(controls.shape[0] // CONTROLS):
        c, u = load(constants, 0, column, CONSTANTS), load(controls, k * CONTROLS, column, CONTROLS)
        earned, spent = payoff(x, u, c)
        benefit, cost = benefit + earned, cost + spent
        for _ in range(substeps if CONTINUOUS else 1):
            store(path, row, 0, x)
            row += STATES
            x = advance(x, u, c, h)
            deficit = deficit + (absolute(x) - x)  # stays zero unless a state is negative, infinite or NaN
    store(path, row, 0, x)
    benefit = benefit + terminal(x, load(constants, 0, column, CONSTANTS))
    return benefit, cost, (total(deficit) == 0.0) & (absolute(benefit - cost) < np.inf)


@inline
def backward(constants: Table, controls: Table, column: int, substeps: int, path: Table, slopes: Table) -> None:
    """Fill `slopes` with dH/du, the objective's gradient, from the `path` that `forward` left."""
    h = load(constants, SUBSTEP, column, 1) * (1 / substeps)
    row = path.shape[0] - STATES
    x = load(path, row, 0, STATES)
    adjoint = terminal_slope(x, load(constants, 0, column, CONSTANTS))
    for k in range(controls.shape[0] // CONTROLS - 1, -1, -1):
        c, u = load(constants, 0, column, CONSTANTS), load(controls, k * CONTROLS, column, CONTROLS)
        in_x, slope = payoff_slopes(load(path, row - substeps * STATES, 0, STATES), u, c)
        for _ in range(substeps if CONTINUOUS else 1):
            row -= STATES
            adjoint, through_states = retreat(load(path, row, 0, STATES), u, c, h, adjoint)
            slope = slope + through_states
        adjoint = adjoint + in_x
        store(slopes, k * CONTROLS, column, slope)


@inline
def clip(u: Rows, lower: Rows, upper: Rows) -> Rows:
    return minimum(upper, maximum(lower, u))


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
def copy_column(source: Table, column: int, target: Table, to: int, count: int) -> None:
    for row in range(count):
        target[row, np.uintp(to)] = source[row, np.uintp(column)]


@inline
def look_ahead(table: Table, column: int) -> None:
    """A table has more rows than the processor can follow by itself, so ask for the coming cells early."""
    for row in range(table.shape[0]):
        prefetch(table, row, column + 2 * LANES)


@inline
def sweep(
    constants: Table,
    best: Table,
    best_slopes: Table,
    trial: Table,
    slopes: Table,
    path: Table,
    record: Table,
    substeps: int,
    tolerance: float,
    limit: int,
) -> None:
    """In every lane: try one step from the best controls, keep or shorten it, and test for the end.

    Afterwards `trial` and `slopes` hold the best controls and their gradient.
    """
    steps = best.shape[0] // CONTROLS
    lower, upper = load(constants, LOWER, 0, CONTROLS), load(constants, UPPER, 0, CONTROLS)
    sweeps, scale = load(record, SWEEPS, 0, 1), load(record, SCALE, 0, 1)
    length, fraction = load(record, LENGTH, 0, 1), load(record, FRACTION, 0, 1)
    fresh = sweeps < 0.0  # a lane just filled only evaluates its starting controls

    # The Hamiltonian's control update, `length` times as far, projected; a `fraction` of it is tried.
    reach, promised = length / curvature(constants, scale, steps), 0.0 * lower
    for row in range(0, steps * CONTROLS, CONTROLS):
        u, slope = load(best, row, 0, CONTROLS), load(best_slopes, row, 0, CONTROLS)
        target = clip(u + reach * slope, lower, upper)
        promised = promised + slope * (target - u)
        store(trial, row, 0, where(fresh, u, target - (1.0 - fraction) * (target - u)))
    promise = fraction * total(promised)

    benefit, cost, feasible = forward(constants, trial, 0, substeps, path)
    backward(constants, trial, 0, substeps, path, slopes)
    cost = cost * load(constants, WEIGHT, 0, 1)
    value, before, reference = benefit - cost, load(record, VALUE, 0, 1), load(record, REFERENCE, 0, 1)
    keep = fresh | (feasible & (value >= reference + SUFFICIENT * promise - ROUNDING * scale))
    scale = where(keep, absolute(benefit) + absolute(cost), scale)

    store(record, KEPT, 0, keep)
    for lane in range(LANES):  # refusals are rare, so undoing them costs less than choosing in every lane
        if not record[KEPT, lane]:
            copy_column(best, lane, trial, lane, best.shape[0])
            copy_column(best_slopes, lane, slopes, lane, best.shape[0])

    metric = curvature(constants, scale, steps)
    inverse = 1.0 / metric
    moved = turned = 0.0 * lower
    bend = residual = gain = rows(0.0)
    for row in range(0, steps * CONTROLS, CONTROLS):
        u, slope = load(trial, row, 0, CONTROLS), load(slopes, row, 0, CONTROLS)
        move = u - load(best, row, 0, CONTROLS)
        # Controls held at a bound say nothing of the objective's shape.
        turn = where(move == 0.0, 0.0, load(best_slopes, row, 0, CONTROLS) - slope)
        moved, turned, bend = moved + move * move, turned + turn * turn, bend + total(move * turn)
        update = clip(u + slope * inverse, lower, upper) - u
        residual, gain = maximum(residual, largest(absolute(update))), gain + total(slope * update)

    # Barzilai and Borwein's long step, or their short one where the two differ much.
    long, short = total(moved * metric) / bend, bend / total(turned * inverse)
    spectral = clip(where(bend > 0.0, where(short < 0.5 * long, short, long), 4.0 * length), 1e-12, 1e12)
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
    best_slopes: Table,
    trial: Table,
    slopes: Table,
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
                copy_column(best, lane, controls, cell, best.shape[0])
                copy_column(record, lane, report, cell, FINISHED)
                record[CELL, lane] = -1.0
                busy -= 1
            if waiting < constants.shape[1]:
                if waiting % LANES == 0:
                    look_ahead(constants, waiting)
                    look_ahead(controls, waiting)
                copy_column(constants, waiting, lane_constants, lane, CONSTANTS)
                copy_column(controls, waiting, best, lane, best.shape[0])
                record[CELL, lane], record[SWEEPS, lane] = waiting, -1.0
                waiting, busy = waiting + 1, busy + 1
        if not busy:
            return
        sweep(lane_constants, best, best_slopes, trial, slopes, path, record, substeps, tolerance, limit)
        best, best_slopes, trial, slopes = trial, slopes, best, best_slopes


@kernel
def simulate(
    constants: Table, controls: Table, states: Table, totals: Table, slopes: Table, path: Table, substeps: int
) -> None:
    """States, and benefit, cost and feasibility, under given controls; the gradient too if `slopes` has rows."""
    for column in range(0, constants.shape[1], LANES):
        look_ahead(constants, column)
        look_ahead(controls, column)
        look_ahead(states, column)
        benefit, cost, feasible = forward(constants, controls, column, substeps, path)
        store(totals, 0, column, benefit)
        store(totals, 1, column, cost)
        store(totals, 2, column, feasible)
        for row in range(0, states.shape[0], STATES):
            store(states, row, column, load(path, row * substeps, 0, STATES))
        if slopes.shape[0]:
            backward(constants, controls, column, substeps, path, slopes)
