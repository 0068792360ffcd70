"""The levels of a sea's zones, and its cost, as functions of one vector of decisions.

A *decision* is a control at one site and step, or at all steps if it is steady. It runs from 0 at the control's lower
bound to 1 at its upper. A zone's level is the model's `level`, averaged by area and over the season's steps.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from planktide.models.control_space import ControlSpace
from planktide.models.transport.dynamics import Dynamics
from planktide.models.transport.levels import ControlsAndDischarge, Levels, WeightedSum
from planktide.models.transport.year import receptors_of

_NEGLIGIBLE = 1e-12  # of a zone's whole response; a Jacobian leaves out the decisions that do less


@dataclass(frozen=True)
class Outcome:
    """What one plan gives."""

    decisions: np.ndarray
    schedule: np.ndarray  # (steps, controls), as `ControlSpace` lays them out
    cost: float
    levels: np.ndarray  # of each zone; NaN if the run fails
    in_cells: Levels

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.levels).all() and np.isfinite(self.cost))


class Response(NamedTuple):
    """The first derivatives of some zones' levels."""

    jacobian: sparse.csr_array  # in the decisions
    supported: np.ndarray  # (zones, sources): each source's discharge times the derivative in it


class ZoneLevels:
    """`areas` has the km2 of each of the mesh's cells that lie in each zone, and `season` the weight of each step."""

    def __init__(
        self, dynamics: Dynamics, control_space: ControlSpace, areas: sparse.csr_array, season: np.ndarray
    ) -> None:
        self.dynamics, self.control_space, self.areas, self.season = dynamics, control_space, areas, season
        cells = np.flatnonzero(np.bincount(areas.indices))  # as `np.unique`, with no sort
        self.weights = sparse.csr_array(sparse.diags_array(1 / areas.sum(axis=1)) @ areas[:, cells])
        self.receptors = receptors_of(dynamics, cells, season)

        shape = dynamics.steps, len(control_space.declared)
        self._lower, self._width = (
            np.broadcast_to(control_space.lower, shape),
            np.broadcast_to(control_space.upper, shape).copy(),
        )
        self._width -= self._lower
        self._is_free, places = self._width > 0, np.arange(shape[0] * shape[1]).reshape(shape)
        first, self._decision = np.unique(
            np.where(control_space.steady, places[0], places)[self._is_free], return_inverse=True
        )
        self._first = np.unravel_index(first, shape)
        self.declared = control_space.declared[self._first[1]]  # each decision's position among the model's controls

    def __len__(self) -> int:
        return self.weights.shape[0]

    def decisions_of(self, schedule: np.ndarray) -> np.ndarray:
        """The nearest that are within the bounds."""
        shares = (schedule - self._lower)[self._first] / self._width[self._first]
        return shares.clip(0, 1)

    def schedule_of(self, decisions: np.ndarray) -> np.ndarray:
        schedule = self._lower.copy()
        schedule[self._is_free] += self._width[self._is_free] * decisions[self._decision]
        return np.minimum(schedule, self.control_space.upper)

    def _by_decision(self, by_control: np.ndarray, order: int = 1) -> np.ndarray:
        """A derivative of some `order` in each decision, from that in each control."""
        return np.bincount(self._decision, (by_control * self._width**order)[self._is_free], len(self.declared))

    def at(self, decisions: np.ndarray) -> Outcome:
        return self.under(self.schedule_of(decisions), decisions)

    def under(self, schedule: np.ndarray, decisions: np.ndarray | None = None) -> Outcome:
        in_cells, at_sources = self.control_space.split(schedule)
        levels = self.receptors.levels(in_cells, self.control_space.discharge(at_sources))
        decisions = self.decisions_of(schedule) if decisions is None else decisions
        return Outcome(decisions, schedule, self.cost_of(schedule), self.weights @ levels.values, levels)

    def cost_of(self, schedule: np.ndarray) -> float:
        return self.control_space.cost_and_charge(schedule)[0]

    @cached_property
    def today(self) -> Outcome:
        """With every control at zero."""
        return self.under(np.zeros(self._lower.shape))

    @cached_property
    def cheapest(self) -> Outcome:
        schedule = self.control_space.join(*(sites.cheapest for sites in self.control_space.kinds)) + np.zeros(
            self._lower.shape
        )
        return self.under(schedule) if schedule.any() else self.today

    @np.errstate(all="ignore")
    def cost_derivatives(self, decisions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient, and the curvature in each decision alone where that is above zero."""
        schedule = self.schedule_of(decisions)
        gradient = self._by_decision(self.control_space.marginal_cost(schedule))
        if not np.isfinite(gradient).all():  # as that of a root is at zero
            schedule = self.schedule_of(decisions.clip(1e-4, 1 - 1e-4))
            gradient = self._by_decision(self.control_space.marginal_cost(schedule))
        curvature = self._by_decision(self.control_space.cost_curvature(schedule), 2)
        return gradient, np.where((curvature > 0) & (curvature < np.inf), curvature, 0)

    @cached_property
    def is_free_of_cost(self) -> np.ndarray:
        """For each decision, whether the cost is level in it, at both bounds and between. A fixed charge is a cost."""
        slopes = [self.cost_derivatives(np.full(len(self.declared), share))[0] for share in (0.0, 0.5, 1.0)]
        return ~np.any(slopes, axis=0) & ~self.control_space.has_threshold.any()

    def _sums(self, weights: sparse.csr_array) -> list[WeightedSum]:
        ends = weights.indptr[1:-1]
        return list(map(WeightedSum, np.split(weights.indices, ends), np.split(weights.data, ends)))

    def _in_decisions(self, outcome: Outcome, in_cells: np.ndarray, in_discharge: np.ndarray) -> np.ndarray:
        return self._by_decision(
            self.control_space.join(in_cells, self.control_space.through_loads(outcome.schedule, in_discharge))
        )

    def gradient(self, outcome: Outcome, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the sum of the zones' levels times their `prices`: in the decisions, and in the discharges."""
        weights = prices @ self.weights
        cells = np.flatnonzero(weights)
        if not len(cells):
            return np.zeros(len(self.declared)), np.zeros(self.dynamics.outlets.untreated.shape)
        (found,) = outcome.in_cells.gradients([WeightedSum(cells, weights[cells])])
        return self._in_decisions(outcome, *found), found.in_discharge

    def response(self, outcome: Outcome, zones: Sequence[int] | np.ndarray | None = None) -> Response:
        """Of some `zones`, or of all. Each takes one adjoint pass, however many sources there are."""
        weights = self.weights if zones is None else sparse.csr_array(self.weights[np.asarray(zones)])
        discharge, rows, supported = self.control_space.discharge(self.control_space.split(outcome.schedule)[1]), [], []
        for found in outcome.in_cells.gradients(self._sums(weights)):
            row = self._in_decisions(outcome, *found)
            rows.append(sparse.csr_array(np.where(abs(row) > _NEGLIGIBLE * abs(row).sum(), row, 0)[None]))
            supported.append((found.in_discharge * discharge).sum(axis=(0, 1)))
        return Response(sparse.csr_array(sparse.vstack(rows)), np.array(supported))

    def without_any(self) -> np.ndarray:
        """Today's levels if no source discharged."""
        in_cells = self.control_space.split(self.today.schedule)[0]
        return self.weights @ self.receptors.levels(in_cells, 0 * self.dynamics.outlets.untreated).values

    def without_each(self, sources: Sequence[int] | np.ndarray) -> np.ndarray:
        """Today's levels if one of the `sources` discharged nothing, along (zones, sources)."""
        untreated, in_cells = self.dynamics.outlets.untreated, self.control_space.split(self.today.schedule)[0]
        return self._levels_of([(in_cells, untreated * (np.arange(untreated.shape[-1]) != one)) for one in sources])

    def levels_under(self, schedules: Sequence[np.ndarray]) -> np.ndarray:
        """Along (zones, schedules). That is quicker than one at a time, and gives no gradients."""
        parts = map(self.control_space.split, schedules)
        return self._levels_of([(in_cells, self.control_space.discharge(at_sources)) for in_cells, at_sources in parts])

    def _levels_of(self, plans: Sequence[ControlsAndDischarge]) -> np.ndarray:
        return self.weights @ np.reshape(self.receptors.each_levels(plans), (-1, len(self.receptors.cells))).T
