"""What can be chosen in one cell, and how good each choice is."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from planktide.models.errors import ModelError
from planktide.models.risk.paths import Margins
from planktide.models.solvers.cells import Cells
from planktide.models.solvers.domain import below


class Requirement(NamedTuple):
    """All but a share `risk` of the paths must have the `least` margin."""

    margins: Margins
    risk: float
    least: float = 0.0


class Rank(NamedTuple):
    """Of a choice. The smaller is the better, in this order."""

    breach: float  # of the budget, and of the central path's floors
    shortfall: float  # of the required margin
    loss: float  # the central path's objective, with its sign changed


@dataclass(frozen=True)
class Choices:
    """A *choice* has a number for each control at each step, but only one for a control that is steady.

    The *central path* is that of the cell's own inputs, with no process noise.
    """

    cell: Cells  # of one problem, on sub-steps that are fine enough
    budget: float = np.inf
    requirement: Requirement | None = None

    @cached_property
    def _places(self) -> np.ndarray:
        """For each entry of a plan, its place in a choice."""
        entries = np.arange(self.cell.unknowns).reshape(self.cell.steps, -1)
        return np.unique(np.where(self.cell.steady, entries[0], entries), return_inverse=True)[1].ravel()

    def plan(self, choice: np.ndarray) -> np.ndarray:
        return choice[..., self._places]

    def choice(self, by_step: np.ndarray) -> np.ndarray:
        """From what broadcasts to (steps, controls)."""
        plan = np.broadcast_to(by_step, (self.cell.steps, len(self.cell.declared))).ravel()
        return np.asarray(plan[np.unique(self._places, return_index=True)[1]])

    def gradients(self, in_the_plan: np.ndarray) -> np.ndarray:
        """In a choice, from those along a last dimension in a plan."""
        return np.asarray(in_the_plan @ (self._places[:, None] == np.arange(self._places.max() + 1)))

    @cached_property
    def controls(self) -> np.ndarray:
        """For each number of a choice, the position of its control."""
        return self.choice(self.cell.declared)

    @cached_property
    def are_whole(self) -> np.ndarray:
        model = self.cell.model
        return np.array([name in model.integers for name in model.controls])[self.controls]

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = self.choice(self.cell.lower[..., 0]), self.choice(self.cell.upper[..., 0])
        lower = np.where(self.are_whole, np.ceil(lower - 1e-9), lower) + 0.0
        upper = np.where(self.are_whole, np.floor(upper + 1e-9), upper) + 0.0
        if (crossed := lower > upper).any():
            name = self.cell.model.controls[self.controls[crossed][0]]
            raise ModelError(
                f"{name} is a whole number, and there is none between {name}_min and {name}_max. Widen them."
            )
        return lower, upper

    def cost(self, choice: np.ndarray) -> float:
        return float(self.cell.simulate(self.plan(choice)[:, None]).cost[0])

    def breaches_and_losses(self, choices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of each row of `choices`, which are tried side by side."""
        path, floors = self.cell.take(np.zeros(len(choices), int)).simulate(self.plan(choices).T), self.cell.floors
        with np.errstate(all="ignore"):
            sizes = np.maximum(np.maximum(floors, abs(path.states[0])), 1e-300)
            deficits = np.where(below(floors, path.states[1:]), (floors - path.states[1:]) / sizes, 0)
            excess = np.where(path.cost > self.budget, (path.cost - self.budget) / (abs(self.budget) or 1), 0)
            breaches, losses = deficits.sum(axis=(0, 1)) + excess, path.cost - path.benefit
        return np.where(np.isfinite(breaches + losses), breaches, np.inf), np.nan_to_num(losses, nan=np.inf)

    def shortfall(self, choice: np.ndarray) -> float:
        if not (needed := self.requirement):
            return 0.0
        return max(needed.least - needed.margins.quantile(self.plan(choice), needed.risk)[0], 0.0)

    def rank(self, choice: np.ndarray) -> Rank:
        (breach,), (loss,) = self.breaches_and_losses(choice[None])
        return Rank(float(breach), self.shortfall(choice), float(loss))

    def standing(self, choice: np.ndarray) -> Rank:
        """Its rank among the ends of separate searches, where one that falls short is judged by its chance."""
        rank, needed = self.rank(choice), self.requirement
        if not (needed and rank.shortfall):
            return rank
        return rank._replace(shortfall=2 - round(needed.margins.chance(self.plan(choice)), 3))
