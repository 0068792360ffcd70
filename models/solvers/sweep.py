"""The forward-backward sweep for one problem, in plain NumPy, to be read beside the papers.

A sea is solved by this very code. For independent cells, `compiler/kernels/fbsm.py` fuses the same method with the
model's equations, and the tests hold that kernel to this file, sweep by sweep.

With the Hamiltonian H = benefit(x, u) - cost(u) + adjoint' . step(x, u), one sweep is

    forward:   x[k + 1] = step(x[k], u[k])
    backward:  adjoint[N] = d terminal / dx,    adjoint[k] = dH/dx
    update:    u[k] <- clip(u[k] + length * (dH/du) / curvature of the cost)

For a quadratic cost and a length of 1, the update is the papers' control law. The papers then average the old and
the new controls. Here the length is Barzilai and Borwein's, and a step that does not pay is shortened.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from planktide.models.compiler.kernels.line_search import MEMORY, ROUNDING, SUFFICIENT

Watcher = Callable[[int, float, np.ndarray], None]  # is told the sweeps so far, the residual and the best controls


@dataclass(frozen=True)
class Pass:
    """One pass forward and back. The arrays broadcast to (steps, controls)."""

    controls: np.ndarray
    gradient: np.ndarray  # dH/du, which is that of the objective
    curvature: np.ndarray  # of the cost, as `usable_curvature` gives it
    objective: float
    scale: float  # the size of the objective: benefit plus cost
    feasible: bool


AnyPass = TypeVar("AnyPass", bound=Pass)


class Swept(NamedTuple, Generic[AnyPass]):
    best: AnyPass
    converged: bool
    residual: float
    sweeps: int


def usable_curvature(own: np.ndarray, stake: np.ndarray | float, width: np.ndarray, steps: int) -> np.ndarray:
    """The cost's `own` curvature or, where it has next to none, a stand-in from the `width` of the bounds.

    With the stand-in, a residual of r means that moving a control across its whole range at every step would gain
    about r / 10 of its `stake`, the part of the objective that it bears on.
    """
    stand_in = np.maximum(0.1 * stake / steps, 1e-200) / np.maximum(width**2, 1e-30)
    return np.where((own > 1e-3 * stand_in) & (own < np.inf), own, stand_in)


@dataclass(frozen=True)
class Sweep(Generic[AnyPass]):
    forward_and_back: Callable[[np.ndarray], AnyPass]
    lower: np.ndarray
    upper: np.ndarray
    longest: float = field(default=1e12, kw_only=True)  # of the step lengths

    def update(self, current: Pass, length: float) -> np.ndarray:
        """How far the control law would move each control, within its bounds."""
        target = current.controls + length * current.gradient / current.curvature
        return np.clip(target, self.lower, self.upper) - current.controls

    def next_length(self, old: Pass, new: Pass, length: float) -> float:
        """Barzilai and Borwein's long step, or their short one where the two differ much."""
        move = new.controls - old.controls
        turn = np.where(move == 0, 0, old.gradient - new.gradient)  # a control at a bound says nothing of the shape
        bend = np.vdot(move, turn)
        if not bend > 0:
            return min(4 * length, self.longest)
        long = np.vdot(move, move * new.curvature) / bend
        short = bend / np.vdot(turn, turn / new.curvature)
        return float(np.clip(short if short < long / 2 else long, 1e-12, self.longest))

    def optimise(
        self,
        start: np.ndarray,
        limit: int,
        tolerance: float,
        watch: Watcher | None = None,
        is_enough: Callable[[AnyPass, np.ndarray], bool] | None = None,
    ) -> Swept[AnyPass]:
        """Make at most `limit` sweeps. They have converged when the projected gradient is zero: a first-order test.

        They end early where the best pass, with its next `update`, `is_enough`.
        """
        best = self.forward_and_back(start)
        reference, length, fraction, sweeps = best.objective, 1.0, 1.0, 0
        while True:
            move = self.update(best, 1.0)
            residual, gain = float(abs(move).max()), float(np.vdot(best.gradient, move))
            if watch:
                watch(sweeps, residual, best.controls)
            # The second test keeps a small residual from hiding a gain where the objective is steep.
            converged = best.feasible and residual <= tolerance and gain <= 0.01 * tolerance * best.scale
            is_hopeless = not (best.feasible and np.isfinite(gain)) or fraction < 1e-14
            if converged or is_hopeless or sweeps >= limit or (is_enough and is_enough(best, move)):
                return Swept(best, converged, residual, sweeps)

            sweeps += 1
            move = fraction * self.update(best, length)
            promise = float(np.vdot(best.gradient, move))
            trial = self.forward_and_back(np.clip(best.controls + move, self.lower, self.upper))
            if trial.feasible and trial.objective >= reference + SUFFICIENT * promise - ROUNDING * best.scale:
                length, fraction = self.next_length(best, trial, length), 1.0
                reference = trial.objective + MEMORY * (reference - trial.objective)  # it lags, after Zhang and Hager
                best = trial
            elif trial.feasible:  # go to the top of the parabola through what is known
                fraction *= float(np.clip(0.5 * promise / (best.objective + promise - trial.objective), 0.1, 0.5))
            else:
                fraction *= 0.5
            del trial  # a sea's controls and gradient can be large
