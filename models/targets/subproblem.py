"""One step of the search for a least cost: a quadratic model of the cost under linear models of the levels.

Clarabel's interior-point method solves it. All is scaled so that the cost and each zone's response are about 1.
"""

from typing import NamedTuple

import clarabel
import numpy as np
from scipy import sparse

_SOLVED = (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved)  # the tolerances asked for are very tight
_SLACK = 1e-8  # of a zone's response; a target with more to spare has no price
_AT_A_BOUND = 1e-8
_SLIGHT = 1e-3  # of a decision's range
_AT_FIRST = 12  # zones
_UNBALANCED = 1e-5  # the share of a decision's marginal cost that its marginal worth may miss and still balance it


class Subproblem(NamedTuple):
    """Minimise gradient . d + curvature . d**2 / 2, with lower <= d <= upper and excess + jacobian d <= 0."""

    gradient: np.ndarray
    curvature: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    excess: np.ndarray  # of each level over its limit
    jacobian: sparse.csr_array
    cost_scale: float
    were_priced: np.ndarray | bool = False  # the zones that had a price at the last step

    def solve(self, softness: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray] | None:
        """The step and each zone's price, or None if no step is found that meets all the limits.

        With a `softness`, a limit can be missed by s, at a cost of s**2 / (2 softness).
        """
        reach = abs(self.jacobian) @ np.maximum(self.upper, -self.lower)
        if softness is None and (self.excess > reach).any():
            return None
        can_bind = (self.excess + reach > 0) & (reach > 0)
        # Most zones are met by what is done for a few, and each one in the solver costs much. So they join the
        # working set as needed.
        are_few = can_bind.sum() <= _AT_FIRST
        working = can_bind.copy() if are_few else can_bind & self.were_priced
        while found := self._solve_for(np.flatnonzero(working), reach, softness):
            excess = self.excess + self.jacobian @ found[0]
            misses = np.divide(excess, reach, out=np.zeros(len(reach)), where=can_bind & ~working)
            if not (misses > 0).any():
                return found
            worst = np.argsort(-misses)[: max(_AT_FIRST, working.sum() // 2)]
            working[worst] |= misses[worst] > 0
        return None

    def _solve_for(
        self, zones: np.ndarray, reach: np.ndarray, softness: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """With the limits of some `zones` alone. Their `reach` is the most that any step could move their levels."""
        prices, step = np.zeros(len(self.excess)), np.zeros(len(self.gradient))
        if not len(zones):
            return self._best_at(prices, step), prices
        jacobian = sparse.csr_array(sparse.diags_array(1 / reach[zones]) @ self.jacobian[zones])
        used = np.unique(jacobian.indices)
        scaled = None if softness is None else softness[zones] * self.cost_scale / reach[zones] ** 2
        if (found := self._interior_point(used, jacobian[:, used], self.excess[zones] / reach[zones], scaled)) is None:
            return None
        step[used], prices[zones] = found[0], found[1] * self.cost_scale / reach[zones]
        step = self._best_at(prices, step)
        return step if softness is not None else self._onto_the_limits(step, np.flatnonzero(prices)), prices

    def _onto_the_limits(self, step: np.ndarray, binding: np.ndarray) -> np.ndarray:
        """Make up for what `_best_at` did to the `binding` levels, by the cheapest move of decisions between bounds."""
        free, rows = np.flatnonzero((step > self.lower) & (step < self.upper)), self.jacobian[binding]
        if not (len(free) and len(binding)):
            return step
        ease = np.maximum(self.curvature + 1e-3 * abs(self.gradient), 1e-12 * self.cost_scale)[free] ** -0.5
        move = np.zeros(len(step))
        move[free] = (
            ease * np.linalg.lstsq(rows[:, free].toarray() * ease, -self.excess[binding] - rows @ step, 1e-7)[0]
        )
        return np.clip(step + move, self.lower, self.upper) if abs(move).max() < _SLIGHT else step

    def _interior_point(
        self, used: np.ndarray, jacobian: sparse.csr_array, excess: np.ndarray, softness: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray] | None:
        count, zones = len(used), len(excess)
        curvature, gradient, box = self.curvature[used], self.gradient[used], sparse.eye_array(count)
        blocks = [[jacobian], [box], [-box]]
        curvature, gradient = curvature / self.cost_scale, gradient / self.cost_scale
        if softness is not None:  # each miss is a further unknown, in units of the root of its softness
            blocks = [[jacobian, sparse.diags_array(-np.sqrt(softness))], [box, None], [-box, None]]
            curvature = np.append(curvature, np.ones(zones))
            gradient = np.append(gradient, np.zeros(zones))
        right_side = np.concatenate([-excess, self.upper[used], -self.lower[used]])
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
        matrices = sparse.csc_matrix(sparse.diags_array(curvature)), sparse.csc_matrix(sparse.block_array(blocks))
        cones = [clarabel.NonnegativeConeT(len(right_side))]
        solution = clarabel.DefaultSolver(matrices[0], gradient, matrices[1], right_side, cones, settings).solve()
        step = np.array(solution.x)[:count]
        prices = np.array(solution.z)[:zones]
        slack = np.array(solution.s)[:zones]
        if solution.status not in _SOLVED or not np.isfinite(step).all():
            return None
        if softness is None and (excess + jacobian @ step > 1e-7).any():  # it stalled at the edge of what can be met
            return None
        return step, np.where((slack > _SLACK) & (slack > prices), 0, prices)

    @np.errstate(divide="ignore", invalid="ignore")
    def _best_at(self, prices: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Each decision's own best step at these prices, where `step` is not that already.

        An interior point stops short of the bounds, and is least exact for the sources that cost least.
        """
        worth = prices @ self.jacobian
        marginal = self.gradient + self.curvature * step + worth
        is_off = abs(marginal) > _UNBALANCED * (abs(self.gradient) + abs(self.curvature * step) + abs(worth))
        step = np.where(is_off, step - marginal / self.curvature, step)
        step = np.where(step > self.upper - _AT_A_BOUND * (marginal < 0), self.upper, step)
        return np.where(step < self.lower + _AT_A_BOUND * (marginal > 0), self.lower, step)
