"""The forward-backward sweep for a whole sea at once.

It is the method of `solvers/reference.py` with one step length for all sites: the Hamiltonian's own update of the
controls, stretched by Barzilai and Borwein's rule, and guarded by a non-monotone line search on the total objective.
Schedules can be large, so they are worked on step by step.
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from planktide.models.compiler.kernels.line_search import MEMORY, ROUNDING, SUFFICIENT
from planktide.models.solvers.cells import TOLERANCE
from planktide.models.transport.choices import Choices, Outcome

MAX_SWEEPS = 1000

_PROBES = (1e-4, 1e-2, 0.1, 0.5, 1.0)  # shares of the way to a bound

Watcher = Callable[[int, float, np.ndarray], None]  # is told the sweeps so far, the residual and the best controls


@dataclass(frozen=True)
class SeaOptimum:
    controls: np.ndarray
    converged: bool
    residual: float
    sweeps: int
    objective: float = -np.inf  # with the cost weighted
    benefit: float = np.nan
    cost: float = np.nan


class Sweep:
    """Finds the best controls of one sea, at any weight of cost."""

    def __init__(self, choices: Choices, watcher: Watcher | None = None) -> None:
        self.choices, self._watcher = choices, watcher
        self._curvature = choices.cost_curvature()
        self._latest: Outcome | None = None
        self._first_slopes: np.ndarray | None = None  # the steepest of each control and site, where the sweep began

    def solve(self, start: np.ndarray | None = None) -> SeaOptimum:
        """From a schedule `start`, which is overwritten, or from doing as little as is feasible."""
        if start is not None and self._first_slopes is None and not self.has_curvature_everywhere:
            self._climb(self._idle(), limit=0)  # only to find the slopes that stand in for curvature
        found = self._climb(self._idle() if start is None else start, MAX_SWEEPS)
        if found.converged and start is None and (better := self._probe(found)) is not None:
            found = self._climb(better, MAX_SWEEPS, found.sweeps)
        return found

    @property
    def has_curvature_everywhere(self) -> bool:
        return bool(((self._curvature > 0) | (self.choices.lower == self.choices.upper)).all())

    def _objective(self, controls: np.ndarray) -> float:
        self._latest = latest = self.choices.follow(controls, into=self._latest and self._latest.path)
        return (
            latest.benefit - float(np.sum(self.choices.weight * latest.site_costs)) if latest.path.feasible else -np.inf
        )

    def _steady_levels(self, controls: np.ndarray, which: np.ndarray) -> Iterator[np.ndarray]:
        """Schedules in which the controls `which` are some way towards one of their bounds."""
        choices = self.choices
        for share in _PROBES:
            for bound in (choices.upper, choices.lower):
                if (which & (bound != choices.idle)).any():
                    yield choices.schedule(np.where(which, choices.idle + share * (bound - choices.idle), controls))

    def _idle(self) -> np.ndarray:
        return self.choices.schedule(self.choices.idle)

    def _rescued(self, controls: np.ndarray) -> tuple[np.ndarray, float]:
        """The first steady controls that keep every population alive, or else those given."""
        count = controls.shape[1]
        groups = np.unique(np.vstack([np.ones(count, bool), np.eye(count, dtype=bool)]), axis=0)[::-1, :, None]
        for trial in (trial for group in groups for trial in self._steady_levels(self.choices.idle, group)):
            if (value := self._objective(trial)) > -np.inf:
                return trial, value
        return controls, -np.inf

    def _probe(self, found: SeaOptimum) -> np.ndarray | None:
        """Better controls, if one that had no slope anywhere was left at a minimum."""
        assert self._first_slopes is not None
        unused = (found.controls == self.choices.idle).all(axis=(0, 2)) & ~self._first_slopes.any(axis=1)
        enough = found.objective + 1e-12 * abs(found.objective)
        trials = self._steady_levels(found.controls, unused[:, None])
        return next((trial for trial in trials if self._objective(trial) > enough), None)

    def _metric(self, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cost's curvature, and where it has next to none.

        There, a stand-in makes a slope as steep as the first one move a control across its whole range.
        """
        choices = self.choices
        if self._first_slopes is None:
            self._first_slopes = np.max([abs(slope) for slope in slopes], axis=0)
        width = (choices.upper - choices.lower).max(axis=0)
        steepest = np.where(self._first_slopes > 0, self._first_slopes, self._first_slopes.max(initial=0) or 1.0)
        stand_in, own = steepest / np.where(width > 0, width, 1), choices.weight * self._curvature
        lacking = own <= 1e-3 * stand_in
        return np.broadcast_to(np.where(lacking, stand_in, own), slopes.shape), np.broadcast_to(lacking, slopes.shape)

    def _climb(self, best: np.ndarray, limit: int, sweeps: int = 0) -> SeaOptimum:
        choices = self.choices
        if (value := self._objective(best)) == -np.inf:
            best, value = self._rescued(best)
        if value == -np.inf:
            return SeaOptimum(best, False, np.nan, sweeps)
        assert self._latest is not None
        slopes, trial, new_slopes = (choices.schedule(0.0) for _ in range(3))
        choices.slopes(best, self._latest, slopes)
        update = _Update(choices, *self._metric(slopes))
        lengths, reference, fraction = deque([1.0], maxlen=10), value, 1.0
        benefit, cost = self._latest.benefit, self._latest.cost
        while True:
            scale = abs(benefit) + abs(benefit - value)
            residual, gain = update.distance(best, slopes, max(lengths))
            if self._watcher:
                self._watcher(sweeps, residual, best)
            converged = residual <= TOLERANCE and gain <= 0.01 * TOLERANCE * scale
            if converged or sweeps >= limit or fraction < 1e-14 or not np.isfinite(gain):
                return SeaOptimum(best, converged, residual, sweeps, value, benefit, cost)

            sweeps += 1
            promise = update.propose(best, slopes, lengths[-1], fraction, trial)
            found = self._objective(trial)
            if not found >= reference + SUFFICIENT * promise - ROUNDING * scale:
                # To the top of the parabola through what is known.
                fraction *= float(np.clip(0.5 * promise / (value + promise - found), 0.1, 0.5))
                continue
            choices.slopes(trial, self._latest, new_slopes)
            lengths.append(update.next_length(best, slopes, trial, new_slopes, lengths[-1]))
            best, slopes, trial, new_slopes = trial, new_slopes, best, slopes
            value, reference, fraction = found, found + MEMORY * (reference - found), 1.0
            benefit, cost = self._latest.benefit, self._latest.cost


class _Update:
    """The arithmetic of a sweep on schedules."""

    def __init__(self, choices: Choices, metric: np.ndarray, lacks_curvature: np.ndarray) -> None:
        self._metric, self._lacks_curvature, self._sizes = metric, lacks_curvature, choices.sizes
        self._lower, self._upper = (np.broadcast_to(bound, metric.shape) for bound in (choices.lower, choices.upper))

    def _move(self, controls: np.ndarray, slopes: np.ndarray, step: int, length: float | np.ndarray) -> np.ndarray:
        target = controls[step] + length * slopes[step] / self._metric[step]
        return np.clip(target, self._lower[step], self._upper[step]) - controls[step]

    def _total(self, values: np.ndarray) -> float:
        return float(np.einsum("cs,s->", values, self._sizes))

    def distance(self, controls: np.ndarray, slopes: np.ndarray, longest: float) -> tuple[float, float]:
        """The residual, and the gain that one more update promises.

        Where the cost has no curvature, the `longest` of the last step lengths measures that of the objective.
        """
        residual, gain = 0.0, 0.0
        for step in range(len(controls)):
            move = self._move(controls, slopes, step, np.where(self._lacks_curvature[step], longest, 1.0))
            residual, gain = max(residual, float(abs(move).max(initial=0))), gain + self._total(move * slopes[step])
        return residual, gain

    def propose(self, best: np.ndarray, slopes: np.ndarray, length: float, fraction: float, trial: np.ndarray) -> float:
        """Write the controls to try, and give the gain that their slopes promise."""
        promise = 0.0
        for step in range(len(best)):
            move = fraction * self._move(best, slopes, step, length)
            trial[step] = np.clip(best[step] + move, self._lower[step], self._upper[step])
            promise += self._total(move * slopes[step])
        return promise

    def next_length(
        self, old: np.ndarray, old_slopes: np.ndarray, new: np.ndarray, new_slopes: np.ndarray, length: float
    ) -> float:
        """Barzilai and Borwein's long step, or their short one where the two differ much."""
        moved = turned = bend = 0.0
        for step, metric in enumerate(self._metric):
            move = new[step] - old[step]
            turn = np.where(move == 0, 0, old_slopes[step] - new_slopes[step])  # a control at a bound says nothing
            moved, turned = moved + self._total(move * move * metric), turned + self._total(turn * turn / metric)
            bend += self._total(move * turn)
        if bend <= 0:
            return min(4 * length, 1e12)
        long, short = moved / bend, bend / turned
        return float(np.clip(short if short < 0.5 * long else long, 1e-12, 1e12))
