"""The forward-backward sweep for one cell, in plain NumPy, to be read beside the papers.

No run uses this file. It states the method of `kernels/fbsm.py` without vector lanes or generated code, and takes
its own derivatives from the declaration. The tests hold the kernel to it, sweep by sweep.

With the Hamiltonian H = benefit(x, u) - cost(u) + adjoint' . step(x, u), one sweep is

    forward:   x[k + 1] = step(x[k], u[k])
    backward:  adjoint[N] = d terminal / dx,    adjoint[k] = dH/dx
    update:    u[k] <- clip(u[k] + length * (dH/du) / curvature of the cost)

For a quadratic cost and a length of 1, the update is the papers' control law. The papers then average the old and
the new controls. Here the length is Barzilai and Borwein's, and a step that does not pay is shortened.
"""

from typing import NamedTuple

import numpy as np
import sympy

from planktide.models.declaration.inputs import Values
from planktide.models.declaration.model import Model
from planktide.models.declaration.tracing import symbol


class Pass(NamedTuple):
    """One pass forward and back, under some controls."""

    controls: np.ndarray  # (steps, controls)
    slopes: np.ndarray  # dH/du, which is the objective's gradient
    objective: float
    scale: float  # the size of the objective: benefit plus cost
    feasible: bool


class ReferenceSweep:
    """The sweep for one cell of a model with discrete steps. `values` holds every input as a number."""

    def __init__(self, model: Model, values: Values) -> None:
        x, u = sympy.Matrix([symbol(name) for name in model.states]), sympy.Matrix([*map(symbol, model.controls)])
        adjoint = sympy.Matrix(sympy.symbols(f"_adjoint:{len(x)}"))
        numbers = {symbol(name): float(value) for name, value in values.items() if name not in model.states}
        step = sympy.Matrix(model.dynamics).subs(numbers)
        benefit, cost, terminal = (formula.subs(numbers) for formula in (model.benefit, model.cost, model.terminal))
        hamiltonian = benefit - cost + adjoint.dot(step)

        self.step = sympy.lambdify([x, u], [list(step), benefit, cost])
        self.slopes = sympy.lambdify([x, u, adjoint], [list(hamiltonian.diff(x)), list(hamiltonian.diff(u))])
        self.terminal = sympy.lambdify([x], [terminal, list(terminal.diff(x))])
        self.initial = [values[name] for name in model.states]
        self.lower = np.array([values[f"{name}_min"] for name in model.controls])
        self.upper = np.array([values[f"{name}_max"] for name in model.controls])
        middle = dict(zip(u, (self.lower + self.upper) / 2, strict=True))
        self.cost_curvature = np.array([float(cost.diff(control, 2).subs(middle)) for control in u])

    def forward_and_back(self, controls: np.ndarray) -> Pass:
        states, benefit, cost = [self.initial], 0.0, 0.0
        for u in controls:
            following, earned, spent = self.step(states[-1], u)
            states.append(following)
            benefit, cost = benefit + earned, cost + spent
        final_value, adjoint = self.terminal(states[-1])
        benefit += final_value

        slopes = np.empty_like(controls)
        for k in reversed(range(len(controls))):
            adjoint, slopes[k] = self.slopes(states[k], controls[k], adjoint)
        feasible = bool(np.array(states).min() >= 0 and np.isfinite(benefit - cost))
        return Pass(controls, slopes, benefit - cost, abs(benefit) + abs(cost), feasible)

    def curvature(self, current: Pass) -> np.ndarray:
        """The cost's own curvature or, where it has next to none, a stand-in from the width of the bounds."""
        stand_in = 0.1 * current.scale / len(current.controls) / np.maximum((self.upper - self.lower) ** 2, 1e-30)
        return np.where(self.cost_curvature > 1e-3 * stand_in, self.cost_curvature, stand_in)

    def update(self, current: Pass, length: float) -> np.ndarray:
        """How far the control law would move each control, within its bounds."""
        target = current.controls + length * current.slopes / self.curvature(current)
        return np.clip(target, self.lower, self.upper) - current.controls

    def next_length(self, old: Pass, new: Pass, length: float) -> float:
        """Barzilai and Borwein's long step, or their short one where the two differ much."""
        move = new.controls - old.controls
        turn = np.where(move == 0, 0, old.slopes - new.slopes)
        bend = np.sum(move * turn)
        if bend <= 0:
            return min(4 * length, 1e12)
        long, short = np.sum(move**2 * self.curvature(new)) / bend, bend / np.sum(turn**2 / self.curvature(new))
        return float(np.clip(short if short < long / 2 else long, 1e-12, 1e12))

    def has_converged(self, current: Pass, tolerance: float) -> bool:
        move = self.update(current, 1.0)
        return bool(abs(move).max() <= tolerance and np.sum(current.slopes * move) <= 0.01 * tolerance * current.scale)

    def optimise(self, start: np.ndarray, limit: int, tolerance: float) -> tuple[np.ndarray, int]:
        """The controls after at most `limit` sweeps from a feasible `start`, and the number of sweeps made."""
        best = self.forward_and_back(start)
        reference, length, fraction = best.objective, 1.0, 1.0
        for sweeps in range(limit):
            if self.has_converged(best, tolerance):
                return best.controls, sweeps
            move = fraction * self.update(best, length)
            promise = float(np.sum(best.slopes * move))
            trial = self.forward_and_back(best.controls + move)
            if trial.feasible and trial.objective >= reference + 1e-4 * promise - 1e-13 * best.scale:
                length, fraction = self.next_length(best, trial, length), 1.0
                reference = trial.objective + 0.85 * (reference - trial.objective)  # it lags, after Zhang and Hager
                best = trial
            elif trial.feasible:  # go to the top of the parabola through what is known
                fraction *= float(np.clip(0.5 * promise / (best.objective + promise - trial.objective), 0.1, 0.5))
            else:
                fraction *= 0.5
        return best.controls, limit
