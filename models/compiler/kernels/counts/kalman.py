"""The extended Kalman filter of a model's counts. `estimation/counts/filtering.py` says what each table holds.

It is compiled for a model's sensitivity equations, whose second half of states carries a small change in the first.
The covariance is kept in the populations' own units, so that one of them may be zero. Rescaled as it is here, it is
that of a filter in logarithms.
"""

from typing import TYPE_CHECKING

from numba import boolean, float64, intp

from planktide.models.compiler.kernels.common import CELL_TABLE, LANE_TABLE, Table, inline, kernel
from planktide.models.compiler.lanes import LANES, Rows, exp, load, log, maximum, rows, store, where

if TYPE_CHECKING:  # at run time, these names are in the same generated file
    import numpy as np

    from planktide.models.compiler.kernels.equations import CONTROLS, KERNELS, STATES, constants_at, later
    from planktide.models.compiler.kernels.stepping import advance

N = STATES // 2  # of the model's own states

# Where each section begins in the table of work. The mean is first, and then the change that it carries.
COVARIANCE, JACOBIAN, PRODUCT, GAINS, WORK = (STATES + squares * N * N for squares in range(5))


@inline
def at(work: Table, row: int) -> Rows:
    return load(work, row, 0, 1)


@inline
def predict(work: Table, u: Rows, c: Rows, offset: float, length: float, substeps: int, variance: Rows) -> None:
    """Carry the mean and the covariance through one piece of time, whose process noise has that `variance`."""
    before, h = load(work, 0, 0, N), rows(length / substeps)
    for column in range(N):
        store(work, 0, 0, before)
        for i in range(N):
            store(work, N + i, 0, rows(1.0 * (i == column)))
        x = load(work, 0, 0, STATES)
        for substep in range(substeps):
            x = advance(x, u, later(c, offset + float(substep) * h), h)
        store(work, 0, 0, x)
        store(work, JACOBIAN + column * N, 0, load(work, N, 0, N))
    for source, target in ((COVARIANCE, PRODUCT), (PRODUCT, COVARIANCE)):  # each is the Jacobian times a transpose
        for j in range(N):
            column_j = 0.0 * load(work, source, 0, N)
            for k in range(N):
                column_j = column_j + load(work, JACOBIAN + k * N, 0, N) * at(work, source + k * N + j)
            store(work, target + j * N, 0, column_j)
    for i in range(N):
        diagonal = COVARIANCE + i * (N + 1)
        store(work, diagonal, 0, at(work, diagonal) + variance * at(work, i) * at(work, i))


@inline
def correct(work: Table, state: int, count: float, is_limit: bool, least: float, error: Rows) -> tuple[Rows, Rows]:
    """Take in one count, whose `error` is a variance. Gives how far it is above its prediction, and that variance.

    Counts are lognormal if `least`, which stands in for a population of zero, is above zero.
    """
    x, own = load(work, 0, 0, N), at(work, state)
    slope = 1.0 / (own + least) if least else rows(1.0)
    innovation = log(count * slope) if least else count - own
    gains = load(work, COVARIANCE + state * N, 0, N) * slope
    variance = at(work, COVARIANCE + state * (N + 1)) * slope * slope + error
    weight = where(innovation < 0.0, 1.0, 0.0) / variance if is_limit else 1.0 / variance
    change = gains * weight * innovation
    factors = exp(change / (x + least)) if least else 0.0 * x + 1.0
    store(work, 0, 0, x * factors if least else maximum(x + change, 0.0))
    store(work, GAINS, 0, gains)
    store(work, PRODUCT, 0, factors)
    for j in range(N):
        column = load(work, COVARIANCE + j * N, 0, N) - gains * at(work, GAINS + j) * weight
        store(work, COVARIANCE + j * N, 0, column * factors * at(work, PRODUCT + j))
    return innovation, variance


@kernel
def filter_counts(
    constants: Table,
    pieces: "np.ndarray",
    substeps: "np.ndarray",
    firsts: "np.ndarray",
    counted: "np.ndarray",
    counts: "np.ndarray",
    are_limits: "np.ndarray",
    least: float,
    controls: Table,
    start: Table,
    moments: Table,
    innovations: Table,
    work: Table,
) -> None:
    """`start` has the first mean and covariance, and then the variances of process noise and of observation error."""
    for cell in range(0, start.shape[1], LANES):
        u = load(controls, 0, cell, CONTROLS)
        store(work, 0, 0, load(start, 0, cell, N))
        for row in range(N * N):
            store(work, COVARIANCE + row, 0, load(start, N + row, cell, 1))
        process, error = load(start, N + N * N, cell, 1), load(start, N + N * N + 1, cell, 1)
        for edge in range(len(substeps) + 1):
            if edge:
                offset, length, exposure = pieces[edge - 1, 0], pieces[edge - 1, 1], pieces[edge - 1, 2]
                c = constants_at(constants, edge - 1, 0)
                predict(work, u, c, offset, length, substeps[edge - 1], exposure * process)
            for count in range(firsts[edge], firsts[edge + 1]):
                miss, variance = correct(work, counted[count], counts[count], are_limits[count], least, error)
                store(innovations, 2 * count, cell, miss)
                store(innovations, 2 * count + 1, cell, variance)
            store(moments, edge * (N + N * N), cell, load(work, 0, 0, N))
            for j in range(N):
                store(moments, edge * (N + N * N) + N + j * N, cell, load(work, COVARIANCE + j * N, 0, N))


KERNELS["filter_counts"] = (
    *(CELL_TABLE, float64[:, ::1], intp[::1], intp[::1], intp[::1], float64[::1], boolean[::1], float64),
    *(CELL_TABLE, CELL_TABLE, CELL_TABLE, CELL_TABLE, LANE_TABLE),
)
