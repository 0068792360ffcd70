"""The optimum of one coupled sea at a shadow price, and the `Trials` of a budget's search that follow from it."""

from functools import cached_property

import numpy as np

from planktide.execution.budget import Outcome
from planktide.execution.coupled.progress import Progress
from planktide.models.costs import cheapest_controls
from planktide.models.transport.choices import Choices
from planktide.models.transport.sweep import SeaOptimum, Sweep

_TIE_BREAK = 1e-5


class SeaTrials:
    """If the sea fails at any price, it has no result at all."""

    maps = 1

    def __init__(self, choices: Choices, sweep: Sweep, starts: int, progress: Progress) -> None:
        self.choices, self._sweep, self._starts, self._progress = choices, sweep, starts, progress
        self.has_failed = False
        self._last: tuple[float, SeaOptimum, float] | None = None  # a price, and what `solve` gave for it

    def solve(self, price: float) -> tuple[SeaOptimum, float]:
        """The best controls, and how far below them the worst start ended."""
        if self._last and self._last[0] == price:
            return self._last[1:]
        choices, weight = self.choices, 1 + price
        # Sites differ a little in price, or with a linear cost all that are alike would switch at once.
        scatter = np.arange(len(choices.sizes)) * 0.6180339887498949 % 1
        choices.weigh_cost(1 + price * (1 + _TIE_BREAK * scatter) if price else 1.0)
        start = self._progress.begin(price)
        if start is None and self._last and self._last[1].converged and self._sweep.has_curvature_everywhere:
            earlier, found, _ = self._last  # with a quadratic cost, the controls go roughly as one over the weight
            start = choices.idle + (found.controls - choices.idle) * (1 + earlier) / weight if earlier < 1e6 else None
        self._last = None
        if start is not None:
            start = choices.schedule(np.clip(start, choices.lower, choices.upper))
        best = self._sweep.solve(start)
        values = [best.objective] if best.converged else []
        for seed in range(1, self._starts):
            other = self._sweep.solve(choices.random_schedule(seed))
            if other.converged:
                best = other if other.objective > max(values, default=-np.inf) else best
                values.append(other.objective)
        self._last = price, best, float(np.ptp(values)) if values else 0.0
        return self._last[1:]

    def forget_left_out(self) -> None:
        self.has_failed = False

    def at_prices(self, prices: np.ndarray | float, leanings: bool = False) -> Outcome:
        price = float(np.ravel(prices)[0])
        sums = self._progress.trial(price)
        if sums is None and not self.has_failed:
            sums = self._sums_at(price)
            self._progress.keep_trial(price, sums)
        self.has_failed = self.has_failed or not sums
        if self.has_failed or not sums:
            sums = [0.0, 0.0, len(self.choices.sea.mesh.columns), *[0.0] * len(self.choices.model.controls)]
        spent, gain, failed, *by_control = np.reshape(sums, (-1, 1))
        return Outcome(spent, gain, failed, np.array(by_control))

    def _sums_at(self, price: float) -> list[float]:
        """The fields of an `Outcome` in a row, or nothing if the sweep fails."""
        optimum, _ = self.solve(price)
        if not optimum.converged:
            return []
        leanings = (optimum.controls - self._cheapest).mean(axis=0) @ self.choices.sizes
        return [optimum.cost, self._gain(optimum.benefit), 0.0, *leanings.tolist()]

    @cached_property
    def _benefit_without_control(self) -> float | None:
        outcome = self.choices.follow(None)
        return outcome.benefit if outcome.path.feasible else None

    def _gain(self, benefit: float) -> float:
        return 0.0 if self._benefit_without_control is None else benefit - self._benefit_without_control

    @cached_property
    def _cheapest(self) -> np.ndarray:
        choices = self.choices
        cheapest = choices.by_control(list(cheapest_controls(choices.model, choices.values).values()))
        return np.clip(cheapest, choices.lower, choices.upper)

    def _uniform(self, levels: np.ndarray, rising: np.ndarray) -> np.ndarray:
        bounds = np.where(rising, self.choices.upper, self.choices.lower)
        return self._cheapest + levels[0] * (bounds - self._cheapest)

    def uniform_cost(self, levels: np.ndarray, rising: np.ndarray) -> np.ndarray:
        return np.array([0.0 if self.has_failed else self.choices.costs(self._uniform(levels, rising)).sum()])

    def uniform_gain(self, levels: np.ndarray, rising: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        outcome = self.choices.follow(self.choices.schedule(self._uniform(levels, rising)))
        failed = 0 if outcome.path.feasible else len(self.choices.sea.mesh.columns)
        return np.array([0.0 if self.has_failed else self._gain(outcome.benefit)]), np.array([failed])
