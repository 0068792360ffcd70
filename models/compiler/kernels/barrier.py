"""The forward-backward sweep to second order, with a barrier at each bound and floor, for `LANES` cells at once.

Each iteration sweeps back with Riccati's recursion and forward with the feedback that it gives (differential dynamic
programming). The objective is given `BARRIER` times the logarithm of every distance to a bound or a floor. Whenever
the controls are centred for that weight, it is cut tenfold. Nothing here depends on a unit or on an idle bound.

A floor is *elastic*: a state may lie below it at a price. Where the start is below a floor, that price is raised until
a plan keeps every floor, or until it is clear that none nearby does.

The corners of minimum, maximum and abs are rounded, and sharpened again as the barrier is cut.
"""

from typing import TYPE_CHECKING

import numpy as np
from numba import intp

from planktide.models.compiler.kernels.common import CELL_TABLE, LANE_TABLE, Table, clip, kernel, routine, update
from planktide.models.compiler.lanes import (
    LANES,
    Rows,
    absolute,
    largest,
    load,
    log,
    maximum,
    minimum,
    rows,
    sqrt,
    store,
    total,
    true_lanes,
    where,
)
from planktide.models.compiler.matrices import entries, matrix

if TYPE_CHECKING:  # at run time, these names are in the same generated file
    from planktide.models.compiler.kernels.equations import (
        CONTINUOUS,
        CONTROLS,
        CORNERS,
        INITIAL,
        KERNELS,
        POINT,
        STATES,
        STEADY,
        WEIGHT,
        bounds_at,
        constants_at,
        corner_sizes,
        later,
        length_at,
        payoff,
        terminal,
    )
    from planktide.models.compiler.kernels.second_order import eliminate, pull_back_step, start_at_the_end
    from planktide.models.compiler.kernels.stepping import advance

# The rows of a batch's record. The first are reported for each cell, followed by each floor's price.
CONVERGED, FEASIBLE, RESIDUAL, ITERATIONS, VIOLATION = range(5)
PRICE = 5
BARRIER = PRICE + STATES  # the weight of the logarithms, in units of the objective
CURVED_BARRIER = BARRIER + 1  # that used for their curvature; the old weight, on the first step after a cut
STIFFNESS = BARRIER + 2  # a floor's price below it, in barrier weights for each size of its state
SHARPNESS = BARRIER + 3  # how widely corners are rounded, as a share of their size
DAMPING = BARRIER + 4  # added to the concavity where it falls short; the last that was needed
CAUTION = BARRIER + 5  # the least damping, after a step that had to be cut short
OBJECTIVE, SCALE = BARRIER + 6, BARRIER + 7  # of the current plan
CUTS, POLISHED, REFUSALS, SINCE_CENTRED, LAST_VIOLATION, FINISHED = range(BARRIER + 8, BARRIER + 14)
FLOOR = BARRIER + 14  # from here on, what the caller gives: floors, states' sizes, controls' reach, first weight
SIZE = FLOOR + STATES
REACH = SIZE + STATES
FIRST_WEIGHT = REACH + CONTROLS
CORNER_SIZE = FIRST_WEIGHT + 1
RECORD = CORNER_SIZE + CORNERS
GIVEN = CORNER_SIZE - FLOOR

GAP = 1e-9  # the share of the objective that all the barriers together may cost at the end
USUAL_WEIGHT = 0.1  # and at the start
LEAST_SCALE = 1e-50  # where the optimum's objective is exactly zero, the cuts end here
ABSENT = 1e-60  # a state this near its floor, as a share of its size, is past the barrier's reach
PATIENCE = 150  # iterations in which the controls must centre for one weight
NEAREST = 0.02  # one step may bring a control this much of its distance from a bound, and no nearer
RESPONSE = POINT + 1  # a control's rows in a table of responses: one for each entry of the point, then its own step

# The rows of what `sweep_back` knows of each state and of each control
BARRIER_GRADIENT, BARRIER_CONCAVITY, IS_POPULATION = range(3)
AT_LOWER, AT_UPPER, LEAST_MOVE = range(2, 5)


@routine
def elastic(gap: Rows, width: Rows) -> tuple[Rows, Rows]:
    """Write a state's `gap` above its floor as clearance minus shortfall, both positive, as the barrier prefers."""
    half = 0.5 * absolute(gap)
    root = sqrt(half * half + width * width) + half
    large, small = width + root, width + width * (width / root)
    return where(gap > 0.0, large, small), where(gap > 0.0, small, large)


@routine
def elastic_width(record: Table) -> Rows:
    """The distance over which a floor's barrier turns into its price. It is minute once the floors are kept."""
    kept = 1e-8 * minimum(load(record, BARRIER, 0, 1) / load(record, SCALE, 0, 1), 1.0)
    # Above zero a population can be smaller by any factor, and still needs the barrier.
    kept = where((load(record, FLOOR, 0, STATES) == 0.0) & (load(record, VIOLATION, 0, 1) == 0.0), 1e-80, kept)
    share = where(load(record, FEASIBLE, 0, 1), kept, 1.0 / load(record, STIFFNESS, 0, 1))
    return share * load(record, SIZE, 0, STATES)


@routine
def has_barrier(record: Table, x: Rows) -> Rows:
    """A population that is absent has no room above its floor of zero, and needs none."""
    return (absolute(x) > ABSENT * load(record, SIZE, 0, STATES)) | (load(record, FLOOR, 0, STATES) > 0.0)


@routine
def room(constants: Table, k: int, u: Rows) -> tuple[Rows, Rows]:
    """How far controls are from their lower and upper bounds, but never less than rounding can tell."""
    least = 4e-16 * absolute(u) + 1e-100
    lower, upper = bounds_at(constants, k, 0)
    return maximum(u - lower, least), maximum(upper - u, least)


@routine
def follow(
    constants: Table,
    record: Table,
    plan: Table,
    responses: Table,
    length: Rows,
    trial: Table,
    steps: int,
    substeps: int,
) -> tuple[Rows, Rows, Rows]:
    """Sweep forward into `trial`, along `length` times the Newton step from `plan`, with feedback.

    Gives the objective, its size, and how far the floors are missed. A plan holds the controls, then the states at
    the end of each step, then the path through every sub-step.
    """
    ends, path = steps * CONTROLS, steps * POINT
    floor, size = load(record, FLOOR, 0, STATES), load(record, SIZE, 0, STATES)
    moves, limits = matrix(1, POINT), matrix(2, CONTROLS)
    x = load(constants, INITIAL, 0, STATES)
    objective, scale, violation = rows(0.0), rows(0.0), rows(0.0)
    for k in range(steps):
        c, h = constants_at(constants, k, 0), length_at(constants, k, 0) * (1 / substeps)
        lower, upper = bounds_at(constants, k, 0)
        old = load(plan, k * CONTROLS, 0, CONTROLS)
        limits[0, 0], limits[1, 0] = (1.0 - NEAREST) * (lower - old), (1.0 - NEAREST) * (upper - old)
        moves[0, 0] = x - load(plan, path, 0, STATES)
        for j in range(STEADY if k else 0, CONTROLS):  # a steady control keeps its move from the first step
            first = (k * CONTROLS + j) * RESPONSE
            move = length * load(responses, first + POINT, 0, 1)
            for i in range(STATES + j):
                move = move + where(moves[0, i] == 0.0, 0.0, moves[0, i] * load(responses, first + i, 0, 1))
            moves[0, STATES + j] = clip(where(move == move, move, 0.0), limits[0, j], limits[1, j])
        u = clip(old + entries(moves, (0, STATES), CONTROLS), lower, upper)
        store(trial, k * CONTROLS, 0, u)

        benefit, cost = payoff(x, u, c)
        cost = cost * load(constants, WEIGHT, 0, 1)
        objective, scale = objective + (benefit - cost), scale + absolute(benefit) + absolute(cost)
        for substep in range(substeps if CONTINUOUS else 1):
            store(trial, path, 0, x)
            path += STATES
            x = advance(x, u, later(c, float(substep) * h), h)
        store(trial, ends + k * STATES, 0, x)
        violation = violation + total(maximum(0.0, floor * (1.0 - 1e-10) - x) / size)
        x = where(x < 0.0, 1e-12 * size, x)  # the equations mean nothing below zero, and often run away there
    store(trial, path, 0, x)
    final = terminal(x, constants_at(constants, steps, 0))
    return objective + final, scale + absolute(final), violation


@routine
def barrier_change(constants: Table, record: Table, plan: Table, trial: Table, steps: int) -> Rows:
    """By how much the barriers are higher in `trial` than in `plan`."""
    floor, width = load(record, FLOOR, 0, STATES), elastic_width(record)
    change = rows(0.0)
    for k in range(steps):
        lower, upper = bounds_at(constants, k, 0)
        below, above = room(constants, k, load(plan, k * CONTROLS, 0, CONTROLS))
        new_below, new_above = room(constants, k, load(trial, k * CONTROLS, 0, CONTROLS))
        change = change + total(where(upper > lower, log((new_below / below) * (new_above / above)), 0.0))

        row = steps * CONTROLS + k * STATES
        clearance, shortfall = elastic(load(plan, row, 0, STATES) - floor, width)
        new_clearance, new_shortfall = elastic(load(trial, row, 0, STATES) - floor, width)
        logarithms = log((new_clearance / clearance) * (new_shortfall / shortfall))
        counted = has_barrier(record, load(plan, row, 0, STATES))
        change = change + total(where(counted, logarithms - (new_shortfall - shortfall) / width, 0.0))
    return load(record, BARRIER, 0, 1) * change


@routine
def sweep_back(
    constants: Table, record: Table, plan: Table, responses: Table, damping: Rows, steps: int, substeps: int
) -> tuple[Rows, Rows]:
    """Fill `responses` with the Newton step and its feedback, and the record with the floors' prices.

    Gives the gradient along that step, and whether every control was concave with this `damping`.
    """
    barrier, curved = load(record, BARRIER, 0, 1), load(record, CURVED_BARRIER, 0, 1)
    floor, width, reach = load(record, FLOOR, 0, STATES), elastic_width(record), load(record, REACH, 0, CONTROLS)
    stride = substeps * STATES
    gradient, hessian = matrix(1, POINT), matrix(POINT, POINT)
    by_state, by_control = matrix(3, STATES), matrix(5, CONTROLS)

    last = load(plan, steps * POINT + steps * stride, 0, STATES)
    start_at_the_end(last, constants_at(constants, steps, 0), gradient, hessian)
    promise, concave, moving, prices = rows(0.0), rows(1.0), rows(0.0), 0.0 * floor
    for k in range(steps - 1, -1, -1):
        x = load(plan, steps * CONTROLS + k * STATES, 0, STATES)
        clearance, shortfall = elastic(x - floor, width)
        counted = has_barrier(record, x)
        push = where(counted, barrier / clearance, 0.0)
        prices = prices + push
        by_state[IS_POPULATION, 0] = x >= 0.0  # a state below zero was lifted, so nothing later depends on it
        by_state[BARRIER_GRADIENT, 0] = push
        by_state[BARRIER_CONCAVITY, 0] = where(counted, curved / (clearance * clearance + shortfall * shortfall), 0.0)
        for i in range(STATES):
            gradient[0, i] = where(by_state[IS_POPULATION, i], gradient[0, i], 0.0) + by_state[BARRIER_GRADIENT, i]
            hessian[i, 0] = where(by_state[IS_POPULATION, i] & (x >= 0.0), entries(hessian, (i, 0), STATES), 0.0)
            hessian[i, i] = hessian[i, i] - by_state[BARRIER_CONCAVITY, i]

        u = load(plan, k * CONTROLS, 0, CONTROLS)
        c, h = constants_at(constants, k, 0), length_at(constants, k, 0) * (1 / substeps)
        lower, upper = bounds_at(constants, k, 0)
        pull_back_step(plan, steps * POINT + k * stride, substeps, u, c, h, gradient, hessian)
        # A control's barrier is mu (ln below + ln above), whose concavity is mu (1 / below**2 + 1 / above**2).
        # Levenberg's damping has that same shape near a bound, and elsewhere the scale of the control's reach.
        below, above = room(constants, k, u)
        nearness = 1.0 / (below * below) + 1.0 / (above * above)
        levenberg_term = damping * (nearness + 1.0 / (reach * reach + u * u))
        by_control[BARRIER_GRADIENT, 0] = barrier * (1.0 / below - 1.0 / above)
        by_control[BARRIER_CONCAVITY, 0] = curved * nearness + levenberg_term
        by_control[AT_LOWER, 0], by_control[AT_UPPER, 0] = below > u - lower, above > upper - u  # to within rounding
        by_control[LEAST_MOVE, 0] = 1e-14 * (absolute(u) + 0.01 * reach)  # a smaller one is rounding
        for j in range(CONTROLS - 1, -1, -1):
            entry, first = STATES + j, (k * CONTROLS + j) * RESPONSE
            pull = gradient[0, entry] + by_control[BARRIER_GRADIENT, j]
            pivot = by_control[BARRIER_CONCAVITY, j] - hessian[entry, entry]
            if j < STEADY and k > 0:
                gradient[0, entry], hessian[entry, entry] = pull, -pivot
                continue
            held = where(pull > 0.0, by_control[AT_UPPER, j], by_control[AT_LOWER, j])
            inverse = where(held, 0.0, 1.0 / pivot)
            concave = concave & (held | (pivot > 0.0))
            promise = promise + pull * (pull * inverse)
            moving = moving | (absolute(inverse * pull) > by_control[LEAST_MOVE, j])
            store(responses, first, 0, inverse * entries(hessian, (entry, 0), POINT))
            store(responses, first + POINT, 0, inverse * pull)
            gradient[0, entry] = pull
            eliminate(entry, inverse, gradient, hessian)
    store(record, PRICE, 0, where(load(record, FINISHED, 0, 1), load(record, PRICE, 0, STATES), prices))
    return where(moving, promise, 0.0), concave & (promise < np.inf)


@routine
def newton_step(
    constants: Table, record: Table, plan: Table, responses: Table, steps: int, substeps: int
) -> tuple[Rows, Rows]:
    """`sweep_back` with the least damping that makes every control concave. Gives its gradient and that damping."""
    barrier, last, damping = load(record, BARRIER, 0, 1), load(record, DAMPING, 0, 1), load(record, CAUTION, 0, 1)
    promise = concave = rows(0.0)
    for _ in range(50):
        promise, concave = sweep_back(constants, record, plan, responses, damping, steps, substeps)
        settled = concave | load(record, FINISHED, 0, 1)
        if not true_lanes(settled == 0.0):
            break
        damping = where(settled, damping, maximum(6.0 * damping, maximum(0.25 * last, barrier)))
    store(record, DAMPING, 0, where(damping > 0.0, damping, 0.25 * last))
    return where(concave, promise, np.inf), damping


@routine
def keep(record: Table, plan: Table, trial: Table, which: Rows, objective: Rows, scale: Rows, violation: Rows) -> None:
    """Make `trial` the plan in the lanes `which`."""
    for row in range(plan.shape[0]):
        store(plan, row, 0, where(which, load(trial, row, 0, 1), load(plan, row, 0, 1)))
    update(record, OBJECTIVE, which, objective)
    update(record, SCALE, which, maximum(scale, LEAST_SCALE))
    update(record, VIOLATION, which, violation)


@routine
def line_search(
    constants: Table,
    record: Table,
    plan: Table,
    responses: Table,
    trial: Table,
    promise: Rows,
    steps: int,
    substeps: int,
) -> Rows:
    """Take as much of the Newton step as pays. Gives that share, which is zero where none did."""
    noise = 1e-14 * load(record, SCALE, 0, 1) + 1e-3 * load(record, BARRIER, 0, 1)
    may_miss_floors = load(record, VIOLATION, 0, 1) > 0.0
    searching, length = load(record, FINISHED, 0, 1) == 0.0, rows(1.0)
    objective = scale = violation = rows(0.0)
    for attempt in range(30):
        objective, scale, violation = follow(constants, record, plan, responses, length, trial, steps, substeps)
        gain = objective - load(record, OBJECTIVE, 0, 1) + barrier_change(constants, record, plan, trial, steps)
        pays = (gain >= 0.01 * length * promise - noise) & (gain < np.inf) & (may_miss_floors | (violation == 0.0))
        searching = searching & (pays == 0.0)
        if not true_lanes(searching):
            break
        length = where(searching, length * (0.5 if attempt < 4 else 0.25), length)
    taken = (searching == 0.0) & (load(record, FINISHED, 0, 1) == 0.0)
    keep(record, plan, trial, taken, objective, scale, violation)
    return where(taken, length, 0.0)


@routine
def reshape_corners(
    constants: Table, record: Table, plan: Table, responses: Table, trial: Table, which: Rows, steps: int, substeps: int
) -> None:
    """Round the corners as the record says, and run the plan again in the lanes `which`."""
    widths = load(record, SHARPNESS, 0, 1) * load(record, CORNER_SIZE, 0, CORNERS) + 1e-100
    store(constants, constants.shape[0] - CORNERS, 0, widths)
    objective, scale, violation = follow(constants, record, plan, responses, rows(0.0), trial, steps, substeps)
    keep(record, plan, trial, which, objective, scale, violation)


@routine
def begin(
    constants: Table, record: Table, plan: Table, responses: Table, trial: Table, steps: int, substeps: int
) -> None:
    """Run the starting controls, and set the barrier and the corners' sizes from what they give."""
    everywhere = rows(1.0)
    reshape_corners(constants, record, plan, responses, trial, everywhere, steps, substeps)
    sizes = load(record, CORNER_SIZE, 0, CORNERS)
    for k in range(steps + 1):
        x = load(plan, steps * POINT + k * substeps * STATES, 0, STATES)
        u = load(plan, min(k, steps - 1) * CONTROLS, 0, CONTROLS)
        sizes = maximum(corner_sizes(x, u, constants_at(constants, k, 0)), sizes)
    store(record, CORNER_SIZE, 0, sizes)
    first_weight = load(record, FIRST_WEIGHT, 0, 1)
    store(record, SHARPNESS, 0, minimum(0.3 * first_weight, 0.03))
    reshape_corners(constants, record, plan, responses, trial, everywhere, steps, substeps)

    feasible = load(record, VIOLATION, 0, 1) == 0.0
    weight = where(feasible, minimum(first_weight, USUAL_WEIGHT), 100.0 * first_weight)
    barrier = weight * load(record, SCALE, 0, 1) / (steps * (POINT + CONTROLS))
    store(record, FEASIBLE, 0, feasible)
    store(record, BARRIER, 0, barrier)
    store(record, CURVED_BARRIER, 0, barrier)
    store(record, STIFFNESS, 0, rows(100.0))
    store(record, LAST_VIOLATION, 0, rows(np.inf))
    store(record, RESIDUAL, 0, rows(np.inf))
    store(record, FINISHED, 0, (barrier + load(record, VIOLATION, 0, 1) < np.inf) == 0.0)


@routine
def review(record: Table, promise: Rows, damping: Rows, length: Rows, steps: int, limit: int) -> Rows:
    """After a step: cut the barrier, stiffen the floors or finish. Gives the lanes whose corners must be sharpened."""
    active = load(record, FINISHED, 0, 1) == 0.0
    barrier, scale = load(record, BARRIER, 0, 1), load(record, SCALE, 0, 1)
    violation, was_feasible = load(record, VIOLATION, 0, 1), load(record, FEASIBLE, 0, 1)
    count = steps * (POINT + CONTROLS)
    usual = minimum(load(record, FIRST_WEIGHT, 0, 1), USUAL_WEIGHT) * scale / count
    last = maximum(GAP / count, 1e-13) * scale

    was_cut = load(record, CURVED_BARRIER, 0, 1) > barrier
    centred = active & (promise <= 0.5 * barrier) & (damping <= 100.0 * barrier) & (was_cut == 0.0)
    at_the_end = was_feasible & (barrier <= 1.5 * last)
    cut = centred & was_feasible & (at_the_end == 0.0)
    stiffen = centred & (was_feasible == 0.0) & (violation > 0.0)

    # Until the first cut the barrier keeps up with the objective, which may grow far beyond that of the start.
    new_barrier = where(load(record, CUTS, 0, 1) == 0.0, maximum(barrier, usual), barrier)
    new_barrier = where((was_feasible == 0.0) & (violation == 0.0), usual, new_barrier)
    update(record, CURVED_BARRIER, active, where(cut, barrier, new_barrier))
    update(record, BARRIER, active, where(cut, maximum(0.1 * barrier, last), new_barrier))
    update(record, CUTS, cut, rows(1.0))
    update(record, FEASIBLE, active & (violation == 0.0), rows(1.0))
    update(record, SHARPNESS, cut | stiffen, maximum(0.05 * load(record, SHARPNESS, 0, 1), 1e-13))

    stiffness = load(record, STIFFNESS, 0, 1)
    stuck_below = (violation > 0.99 * load(record, LAST_VIOLATION, 0, 1)) & (violation * stiffness > 1e3 * count)
    hopeless = stiffen & (stuck_below | (stiffness > 1e14))
    update(record, STIFFNESS, stiffen, 10.0 * stiffness)
    update(record, LAST_VIOLATION, stiffen, violation)

    # A few more steps at the last weight make the floors' prices accurate.
    polished = load(record, POLISHED, 0, 1) + (centred & at_the_end)
    converged = centred & at_the_end & (violation == 0.0) & ((polished > 4.0) | (promise <= 1e-8 * barrier))
    store(record, POLISHED, 0, polished)
    # Rounding can keep the last two weights from centring. The plan that was centred before them then stands.
    since_centred = where(centred, 0.0, load(record, SINCE_CENTRED, 0, 1) + 1.0)
    nearly_there = was_feasible & load(record, CUTS, 0, 1) & (barrier <= 15.0 * last) & (violation == 0.0)
    converged = converged | (nearly_there & (since_centred > PATIENCE / 5))
    store(record, SINCE_CENTRED, 0, since_centred)

    refusals = where(length > 0.0, 0.0, load(record, REFUSALS, 0, 1) + 1.0)
    relaxed = where(load(record, CAUTION, 0, 1) > barrier, 0.1 * load(record, CAUTION, 0, 1), 0.0)
    wary = maximum(damping, barrier) * where(length > 0.0, 4.0, 1e3)
    store(record, REFUSALS, 0, refusals)
    store(record, CAUTION, 0, where(length < 0.05, wary, where(length < 0.3, load(record, CAUTION, 0, 1), relaxed)))

    iterations = load(record, ITERATIONS, 0, 1) + active
    given_up = (refusals > 5.0) | (since_centred > PATIENCE) | (iterations >= limit)
    store(record, ITERATIONS, 0, iterations)
    update(record, RESIDUAL, active, (where(converged, 0.0, promise) + barrier * count) / scale)
    update(record, CONVERGED, active, converged)
    update(record, FINISHED, active, converged | hopeless | given_up)
    return (cut | stiffen) & (load(record, FINISHED, 0, 1) == 0.0)


@kernel
def optimise_inside(
    constants: Table,
    controls: Table,
    given: Table,
    report: Table,
    lane_constants: Table,
    record: Table,
    plan: Table,
    trial: Table,
    responses: Table,
    substeps: int,
    limit: int,
) -> None:
    """Improve every cell's `controls` in place, from a start strictly inside their bounds.

    `given` holds the record's rows from `FLOOR` on. The tables after `report` are `LANES` wide.
    """
    steps, cells = controls.shape[0] // CONTROLS, constants.shape[1]
    for first in range(0, cells, LANES):
        for table in (lane_constants, record, plan, responses):
            for row in range(table.shape[0]):
                store(table, row, 0, rows(0.0))
        for lane in range(LANES):
            cell = min(first + lane, cells - 1)  # spare lanes repeat the last cell
            for row in range(constants.shape[0]):
                lane_constants[row, lane] = constants[row, cell]
            for row in range(controls.shape[0]):
                plan[row, lane] = controls[row, cell]
            for row in range(GIVEN):
                record[FLOOR + row, lane] = given[row, cell]

        begin(lane_constants, record, plan, responses, trial, steps, substeps)
        while true_lanes(load(record, FINISHED, 0, 1) == 0.0):
            promise, damping = newton_step(lane_constants, record, plan, responses, steps, substeps)
            length = line_search(lane_constants, record, plan, responses, trial, promise, steps, substeps)
            sharpened = review(record, promise, damping, length, steps, limit)
            sharpened = sharpened & largest(load(record, CORNER_SIZE, 0, CORNERS) > 0.0)
            if true_lanes(sharpened):
                reshape_corners(lane_constants, record, plan, responses, trial, sharpened, steps, substeps)

        for row in range(controls.shape[0]):
            store(controls, row, first, load(plan, row, 0, 1))
        for row in range(report.shape[0]):
            store(report, row, first, load(record, row, 0, 1))


KERNELS["optimise_inside"] = (*[CELL_TABLE] * 4, *[LANE_TABLE] * 5, intp, intp)
