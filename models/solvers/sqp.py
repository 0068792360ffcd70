"""Sequential quadratic programming (SciPy's SLSQP), one cell at a time: a slow solver to check the sweep by.

It shares the model's first derivatives with the sweep, and nothing of its verdict. An answer has converged when it
meets the Karush-Kuhn-Tucker conditions, measured with curvatures from finite differences, and when a restart from
a disturbed copy finds nothing better.
"""

from typing import NamedTuple

import numpy as np

from planktide.models.solvers.cells import Cells
from planktide.models.solvers.domain import Answer, Optimum, copy_problems
from planktide.models.solvers.starting import Candidate, best_nearby, just_inside, state_sizes

_ROUNDS = 12  # SLSQP stops on the objective's change; a restart rescales it and resets its Hessian
_ENOUGH = 1e-9  # a gain below this share of the objective's size is none
_CLEARANCE = 1e-10  # of a state's size, kept above its floor because SLSQP meets a constraint only to within rounding
_ACTIVE = 1e-7  # a state this near its floor, as a share of its size, is on it


def sqp(cells: Cells, start: np.ndarray, into: np.ndarray | None = None) -> Answer:
    converged, residual, iterations = np.zeros((3, len(cells)))
    optimum = Optimum(start, converged > 0, residual, iterations, np.zeros(cells.floors.shape))
    for index in range(len(cells)):
        one = slice(index, index + 1)
        copy_problems(optimum, one, _solve(cells.take(one), start[:, one]))
    return Answer(optimum, cells.simulate(optimum.controls, into=into))


def _solve(cell: Cells, start: np.ndarray) -> Optimum:
    best = Candidate.of(cell, start.copy())
    if not best.feasible[0] or _is_stationary(cell, start):
        best = best_nearby(cell, start)
    iterations, converged, disturb = 0, False, True
    for _ in range(_ROUNDS):
        disturbed, reach = just_inside(cell, best.controls, gentleness=10 if iterations else 1)
        origin = disturbed if disturb else best.controls
        controls, count = _Programme(cell, origin[:, 0], reach).improve()
        plan = Candidate.of(cell, controls[:, None])
        iterations += count
        gained = plan.beats(best, _ENOUGH)[0]
        if plan.beats(best)[0]:
            best = plan
        promise, prices = _Programme(cell, best.controls[:, 0], reach).optimality()
        stationary = bool(best.feasible[0] and promise <= _ENOUGH)
        converged = stationary and disturb and not gained
        if converged:
            break
        disturb = stationary or not (gained or disturb)
    return Optimum(best.controls, np.array([converged]), np.array([promise]), np.array([iterations]), prices[:, None])


def _is_stationary(cell: Cells, controls: np.ndarray) -> bool:
    """Whether some control has a gradient of zero at any step."""
    gradient = cell.simulate(controls, gradient=True).gradient.reshape(cell.steps, -1)
    return bool((gradient == 0).all(axis=0).any())


class _Point(NamedTuple):
    objective: float
    scale: float
    gradient: np.ndarray
    states: np.ndarray  # (steps + 1, states)


class _Programme:
    """One cell as a nonlinear programme, in units that suit the controls `origin`."""

    def __init__(self, cell: Cells, origin: np.ndarray, reach: np.ndarray) -> None:
        self.cell, self.origin = cell, origin
        self.lower = cell.schedule(cell.lower)[:, 0]
        self.upper = cell.schedule(cell.upper)[:, 0]
        self.reach = np.tile(reach[:, 0] + abs(origin).reshape(cell.steps, -1).max(axis=0), cell.steps)
        self.sizes = state_sizes(cell, origin[:, None])[:, 0]
        self.first = self._evaluate(origin)
        self.scale = self.first.scale if 0 < self.first.scale < np.inf else 1.0
        # Where the objective is linear, a control is taken to matter over its reach.
        self.curvature = np.fmax(self._curvatures(), 0.1 * self.scale / cell.steps / self.reach**2)

    def _evaluate(self, controls: np.ndarray) -> _Point:
        run = self.cell.simulate(controls[:, None], gradient=True)
        gradient = run.gradient[:, 0]
        if not np.isfinite(gradient).all():  # as that of a square root at zero: take it from just inside
            gradient = self.cell.simulate(self._inside(controls)[:, None], gradient=True).gradient[:, 0]
        benefit, cost = float(run.benefit[0]), float(self.cell.charge(run)[0])
        return _Point(benefit - cost, abs(benefit) + abs(cost), gradient, run.states[..., 0])

    def _inside(self, controls: np.ndarray) -> np.ndarray:
        margin = np.minimum(1e-14 * self.reach, (self.upper - self.lower) / 2)
        return np.clip(controls, self.lower + margin, self.upper - margin)

    def _curvatures(self) -> np.ndarray:
        """How fast each control's own gradient changes, over a small move the way that it points."""
        count = len(self.origin)
        moves = np.where(self.first.gradient > 0, 1e-5, -1e-5) * self.reach
        moves = np.clip(self.origin + moves, self.lower, self.upper) - self.origin
        copies = self.cell.take(np.zeros(count, int))
        gradients = copies.simulate(self.origin[:, None] + np.diag(moves), gradient=True).gradient
        with np.errstate(all="ignore"):
            curvatures = abs((np.diagonal(gradients) - self.first.gradient) / moves)
        return np.where(np.isfinite(curvatures), curvatures, 0)

    def _clearances(self, states: np.ndarray) -> np.ndarray:
        """Each state's height above its floor at each step from 1 on, as a share of its size."""
        return np.nan_to_num((states[1:] - self.cell.floors[:, 0]) / self.sizes, nan=-1e3).clip(-1e6, 1e6).ravel()

    def _clearance_jacobian(self, controls: np.ndarray, states: np.ndarray) -> np.ndarray:
        """The Jacobian of `_clearances`, from the adjoint of every step and every state in one call."""
        steps, count = self.cell.steps, states.shape[1]
        schedule = self._inside(controls).reshape(steps, -1)
        copies = self.cell.take(np.zeros(steps * count, int))
        step = np.repeat(np.arange(steps), count)
        in_states, in_controls = copies.step_adjoint(
            states[step].T, schedule[step].T, np.tile(np.eye(count), steps), step
        )
        in_states, in_controls = (
            np.where(np.isfinite(a), a, 0).T.reshape(steps, count, -1) for a in (in_states, in_controls)
        )
        jacobian = np.zeros((steps + 1, count, *schedule.shape))
        with np.errstate(all="ignore"):
            for k in range(steps):
                jacobian[k + 1] = np.tensordot(in_states[k], jacobian[k], axes=1)
                jacobian[k + 1, :, k] = in_controls[k]
        return np.nan_to_num(jacobian[1:] / self.sizes[:, None, None]).reshape(steps * count, -1)

    def improve(self) -> tuple[np.ndarray, int]:
        """The controls at which SLSQP stops, and its number of iterations."""
        from scipy.optimize import Bounds, minimize  # slow to import, and the default method has no use for it

        unit = np.sqrt(self.scale / self.curvature)  # in which SLSQP's first Hessian, the identity, is about right
        offset = self.first.objective if np.isfinite(self.first.objective) else 0.0

        def controls(z: np.ndarray) -> np.ndarray:
            return np.clip(self.origin + np.nan_to_num(z) * unit, self.lower, self.upper)

        def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
            point = self._evaluate(controls(z))
            value = (offset - point.objective) / self.scale
            if not (value < 1e6 and np.isfinite(value + point.gradient.sum())):
                return 1e6, np.zeros_like(z)  # far worse than the start, so the line search steps back
            return value, -point.gradient * unit / self.scale

        # A state that is next to nothing, or that no control moves, cannot be kept clear of its floor.
        movable = abs(self._clearance_jacobian(self.origin, self.first.states) * unit).max(axis=1) > 1e-7
        kept_clear = np.where(movable, _CLEARANCE, -_CLEARANCE)
        floors = {
            "type": "ineq",
            "fun": lambda z: self._clearances(self._evaluate(controls(z)).states) - kept_clear,
            "jac": lambda z: self._clearance_jacobian(controls(z), self._evaluate(controls(z)).states) * unit,
        }
        bounds = Bounds((self.lower - self.origin) / unit, (self.upper - self.origin) / unit)
        options = {"ftol": 1e-15, "maxiter": 300}
        start = np.zeros(len(unit))
        with np.errstate(all="ignore"):
            found = minimize(loss, start, jac=True, method="SLSQP", bounds=bounds, constraints=floors, options=options)
        return self._onto_bounds(controls(found.get("x", start))), found.get("nit", 0)

    def _onto_bounds(self, controls: np.ndarray) -> np.ndarray:
        """Undo the rounding of the change of units."""
        controls = np.where(controls - self.lower < 1e-15 * self.reach, self.lower, controls)
        return np.where(self.upper - controls < 1e-15 * self.reach, self.upper, controls)

    def optimality(self) -> tuple[float, np.ndarray]:
        """The share of the objective that a step from `origin` still promises, and the price of each floor."""
        from scipy.optimize import nnls

        prices = np.zeros(self.first.states[1:].size)
        if not np.isfinite(self.first.gradient).all():
            return np.inf, prices[: len(self.sizes)]
        unit = np.sqrt(self.scale / self.curvature)
        pull = self.first.gradient * unit / self.scale
        floor_gradients = self._clearance_jacobian(self.origin, self.first.states) * unit
        clearances = self._clearances(self.first.states)

        # The multipliers that best balance the pull. Each constraint is charged for its slack, which is gain forgone.
        on_floor = np.flatnonzero((clearances < _ACTIVE) & (abs(floor_gradients).max(axis=1) > 0))
        normals = np.vstack([floor_gradients[on_floor], np.eye(len(unit)), -np.eye(len(unit))])
        slacks = np.hstack(
            [clearances[on_floor].clip(0), (self.origin - self.lower) / unit, (self.upper - self.origin) / unit]
        )
        near = np.flatnonzero(slacks <= _ACTIVE * np.maximum(np.linalg.norm(normals, axis=1), 1))
        multipliers = np.zeros(len(normals))
        if len(near):
            lengths = np.linalg.norm(normals[near], axis=1)
            multipliers[near] = nnls((normals[near] / lengths[:, None]).T, -pull, maxiter=50 * len(near))[0] / lengths
        slacks[: len(on_floor)] = (slacks[: len(on_floor)] - 2 * _CLEARANCE).clip(0)
        promise = np.sum((pull + normals.T @ multipliers) ** 2) + multipliers @ slacks
        prices[on_floor] = multipliers[: len(on_floor)]
        return float(promise), prices.reshape(self.cell.steps, -1).sum(axis=0) * self.scale / self.sizes
