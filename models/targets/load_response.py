"""A load response: each zone's level under given load reductions, its Jacobian, and the cost.

That is all that the search for an allocation sees. `zones.py` has the response of a model in a water body.

The reductions are one vector of *decisions*, each of which runs from 0 at its lower bound to 1 at its upper.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np
from scipy import sparse


@dataclass(frozen=True)
class Outcome:
    """What some decisions give. A response may add to it whatever it needs for the derivatives there."""

    decisions: np.ndarray
    cost: float
    levels: np.ndarray  # of each zone; NaN if the run fails

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.levels).all() and np.isfinite(self.cost))


AnyOutcome = TypeVar("AnyOutcome", bound=Outcome)


class LoadResponse(Protocol[AnyOutcome]):
    """Levels and cost as smooth functions of the decisions. The cost is a sum of terms in a few decisions each."""

    kinds: np.ndarray  # for each decision, the number of its control. A uniform reduction treats a kind alike
    ranges: np.ndarray  # for each decision, its upper bound less its lower, in the control's unit

    @property
    def today(self) -> AnyOutcome:
        """With no reduction, even if the bounds demand one."""

    @property
    def cheapest(self) -> AnyOutcome:
        """With the decisions that cost least."""

    @property
    def is_free_of_cost(self) -> np.ndarray:
        """For each decision, whether the cost does not depend on it."""

    def at(self, decisions: np.ndarray) -> AnyOutcome:
        """The levels and the cost."""

    def jacobian(self, outcome: AnyOutcome, zones: np.ndarray | None = None) -> sparse.csr_array:
        """Of the levels of some `zones`, or of all, along (zones, decisions)."""

    def cost(self, decisions: np.ndarray) -> float:
        """Without finding the levels."""

    def cost_derivatives(self, decisions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient, and the curvature in each decision alone where that is above zero."""

    # The next two follow from those above. A response overrides them where it has a quicker way.

    def gradient(self, outcome: AnyOutcome, prices: np.ndarray) -> np.ndarray:
        """Of the sum of the zones' levels times their `prices`."""
        return prices @ self.jacobian(outcome)

    def levels_at(self, plans: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The zones' levels under each of several vectors of decisions."""
        return [self.at(decisions).levels for decisions in plans]
