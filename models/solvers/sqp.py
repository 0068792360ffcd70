"""Sequential quadratic programming (SciPy's SLSQP) with the adjoint gradient: a slow, independent check."""

import numpy as np

from planktide.models.solvers.cells import Cells, Optimum
from planktide.models.solvers.tables import padded

_ROUNDS = 6  # SLSQP stops on the objective's change; a restart rescales it and resets its Hessian


def sqp(cells: Cells, start: np.ndarray) -> Optimum:
    """Solve each cell in turn, and judge the answer by the same residual as the sweep's."""
    controls, iterations = padded(start), np.zeros(len(cells))
    for index in range(len(cells)):
        cell, u = cells.take(slice(index, index + 1)), controls[:, index : index + 1]
        for _ in range(_ROUNDS):
            if cell.sweep(padded(u), limit=0).converged[0] or not cell.simulate(u).feasible[0]:
                break
            u[:, 0], count = _improve(cell, u[:, 0])
            iterations[index] += count
    verdict = cells.sweep(controls, limit=0)
    return Optimum(verdict.controls, verdict.converged, verdict.residual, iterations)


def _improve(cell: Cells, start: np.ndarray) -> tuple[np.ndarray, int]:
    from scipy.optimize import Bounds, minimize  # slow to import, and the default method has no use for it

    lower, upper, curvature = (np.tile(a[:, 0], cell.steps) for a in (cell.lower, cell.upper, cell.curvature))
    first = cell.simulate(start[:, None])
    size = abs(first.benefit[0]) + abs(first.cost[0] * cell.weight[0]) or 1.0
    origin = first.benefit[0] - first.cost[0] * cell.weight[0]
    # SLSQP starts from an identity Hessian, so measure each control in units where that is about right.
    unit = 1 / np.sqrt(np.maximum(curvature / size, 0.1 / cell.steps / np.maximum(upper - lower, 1e-15) ** 2))

    def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
        run = cell.simulate(np.clip(z * unit, lower, upper)[:, None], gradient=True)
        if not run.feasible[0]:
            return 1e3, np.zeros_like(z)  # far worse than the start, so the line search steps back
        return (origin - run.benefit[0] + run.cost[0] * cell.weight[0]) / size, -run.gradient[:, 0] * unit / size

    bounds = Bounds(lower / unit, upper / unit)
    options = {"ftol": 1e-17, "maxiter": 1000}
    found = minimize(loss, start / unit, jac=True, method="SLSQP", bounds=bounds, options=options)
    better = loss(found.x)[0] <= 1e-13
    return (np.clip(found.x * unit, lower, upper) if better else start), found.nit
