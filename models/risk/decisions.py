"""One cell's plan as a vector of decision variables, with its bounds, its constraints and its objective."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from planktide.models.errors import ModelError
from planktide.models.risk.paths import Margins
from planktide.models.solvers.cells import Cells
from planktide.models.solvers.domain import below


class ChanceConstraint(NamedTuple):
    """All but a share `risk` of the paths must have the `least` margin."""

    margins: Margins
    risk: float
    least: float = 0.0


class Rank(NamedTuple):
    """Of a decision. The smaller is the better, in this order."""

    breach: float  # of the budget, and of the central path's floors
    shortfall: float  # of the required margin
    loss: float  # the central path's objective, with its sign changed


@dataclass(frozen=True)
class DecisionProblem:
    """A *decision* has a variable for each control at each step, but only one for a control that is steady.

    The *central path* is that of the cell's own inputs, with no process noise.
    """

    cell: Cells  # of one problem, on sub-steps that are fine enough
    budget: float = np.inf
    chance_constraint: ChanceConstraint | None = None

    @cached_property
    def _places(self) -> np.ndarray:
        """For each entry of a plan, its place in a decision."""
        entries = np.arange(self.cell.unknowns).reshape(self.cell.steps, -1)
        return np.unique(np.where(self.cell.steady, entries[0], entries), return_inverse=True)[1].ravel()

    def plan(self, decision: np.ndarray) -> np.ndarray:
        return decision[..., self._places]

    def decision(self, by_step: np.ndarray) -> np.ndarray:
        """From what broadcasts to (steps, controls)."""
        plan = np.broadcast_to(by_step, (self.cell.steps, len(self.cell.declared))).ravel()
        return np.asarray(plan[np.unique(self._places, return_index=True)[1]])

    def gradients(self, in_the_plan: np.ndarray) -> np.ndarray:
        """In a decision, from those along a last dimension in a plan."""
        return np.asarray(in_the_plan @ (self._places[:, None] == np.arange(self._places.max() + 1)))

    @cached_property
    def controls(self) -> np.ndarray:
        """For each variable of a decision, the position of its control."""
        return self.decision(self.cell.declared)

    @cached_property
    def are_whole(self) -> np.ndarray:
        model = self.cell.model
        return np.array([name in model.integers for name in model.controls])[self.controls]

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        lower = self.decision(self.cell.lower[..., 0])
        upper = self.decision(self.cell.upper[..., 0])
        lower = np.where(self.are_whole, np.ceil(lower - 1e-9), lower) + 0.0
        upper = np.where(self.are_whole, np.floor(upper + 1e-9), upper) + 0.0
        if (crossed := lower > upper).any():
            name = self.cell.model.controls[self.controls[crossed][0]]
            raise ModelError(
                f"{name} is a whole number, and there is none between {name}_min and {name}_max. Widen them."
            )
        return lower, upper

    def cost(self, decision: np.ndarray) -> float:
        return float(self.cell.simulate(self.plan(decision)[:, None]).cost[0])

    def breaches_and_losses(self, candidates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of each row of `candidates`, which are tried side by side."""
        path = self.cell.take(np.zeros(len(candidates), int)).simulate(self.plan(candidates).T)
        floors = self.cell.floors
        with np.errstate(all="ignore"):
            sizes = np.maximum(np.maximum(floors, abs(path.states[0])), 1e-300)
            deficits = np.where(below(floors, path.states[1:]), (floors - path.states[1:]) / sizes, 0)
            excess = np.where(path.cost > self.budget, (path.cost - self.budget) / (abs(self.budget) or 1), 0)
            breaches, losses = deficits.sum(axis=(0, 1)) + excess, path.cost - path.benefit
        return np.where(np.isfinite(breaches + losses), breaches, np.inf), np.nan_to_num(losses, nan=np.inf)

    def shortfall(self, decision: np.ndarray) -> float:
        if not (needed := self.chance_constraint):
            return 0.0
        return max(needed.least - needed.margins.quantile(self.plan(decision), needed.risk)[0], 0.0)

    def rank(self, decision: np.ndarray) -> Rank:
        (breach,), (loss,) = self.breaches_and_losses(decision[None])
        return Rank(float(breach), self.shortfall(decision), float(loss))

    def standing(self, decision: np.ndarray) -> Rank:
        """Its rank among the ends of separate searches, where one that falls short is judged by its chance."""
        rank, needed = self.rank(decision), self.chance_constraint
        if not (needed and rank.shortfall):
            return rank
        return rank._replace(shortfall=2 - round(needed.margins.chance(self.plan(decision)), 3))
