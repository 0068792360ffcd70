"""The load response of a model in water: its zones' levels and its cost, with derivatives from the adjoint.

A decision is a control at one site and step, or at all steps if it is steady. A zone's level is the model's `level`,
averaged by area and over the season's steps.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from planktide.models.control_space import ControlSpace
from planktide.models.targets.load_response import LoadResponse, Outcome
from planktide.models.transport.dynamics import Dynamics
from planktide.models.transport.levels import Gradient, Intervention, Levels
from planktide.models.transport.year import PeriodicSteadyState, receptors_of
from planktide.models.water.body import WeightedSum

MOST_EXACT = 12  # sources, whose contributions are found by a run without them

_NEGLIGIBLE = 1e-12  # of a zone's whole response; a Jacobian leaves out the decisions that do less


@dataclass(frozen=True)
class SimulatedOutcome(Outcome):
    schedule: np.ndarray  # (steps, controls), as `ControlSpace` lays them out
    in_cells: Levels


class Sensitivity(NamedTuple):
    """The first derivatives of some zones' levels."""

    jacobian: sparse.csr_array  # in the decisions
    supported: np.ndarray  # (zones, sources): each source's discharge times the derivative in it


class Apportionment(NamedTuple):
    """Source apportionment: how much of today's level in each zone each source supports."""

    falls: np.ndarray  # (zones, sources): in the level, if that source alone were wholly removed
    is_exact: np.ndarray  # for each source; the others' are of first order


class ZoneLevels(LoadResponse[SimulatedOutcome]):
    """`areas` has the km2 of each cell that lie in each zone, and `season` the weight of each step."""

    def __init__(
        self,
        dynamics: Dynamics | PeriodicSteadyState,
        control_space: ControlSpace,
        areas: sparse.csr_array,
        season: np.ndarray,
    ) -> None:
        self.dynamics, self.control_space, self.areas, self.season = dynamics, control_space, areas, season
        cells = np.flatnonzero(np.bincount(areas.indices))  # as `np.unique`, with no sort
        self.weights = sparse.csr_array(sparse.diags_array(1 / areas.sum(axis=1)) @ areas[:, cells])
        self.receptors = receptors_of(dynamics, cells, season)

        shape = dynamics.steps, len(control_space.declared)
        self._lower = np.broadcast_to(control_space.lower, shape)
        self._width = control_space.upper - self._lower
        self._is_free = self._width > 0
        # All steps of a steady control share the decision of its first.
        places = np.arange(shape[0] * shape[1]).reshape(shape)
        deciding = np.where(control_space.steady, places[0], places)[self._is_free]
        first, self._decision = np.unique(deciding, return_inverse=True)
        self._first = np.unravel_index(first, shape)
        self.kinds, self.ranges = control_space.declared[self._first[1]], self._width[self._first]

    def decisions_of(self, schedule: np.ndarray) -> np.ndarray:
        """The nearest that are within the bounds."""
        shares = (schedule - self._lower)[self._first] / self.ranges
        return shares.clip(0, 1)

    def schedule_of(self, decisions: np.ndarray) -> np.ndarray:
        schedule = self._lower.copy()
        schedule[self._is_free] += self._width[self._is_free] * decisions[self._decision]
        return np.minimum(schedule, self.control_space.upper)

    def _by_decision(self, by_control: np.ndarray, order: int = 1) -> np.ndarray:
        """A derivative of some `order` in each decision, from that in each control."""
        return np.bincount(self._decision, (by_control * self._width**order)[self._is_free], len(self.kinds))

    def at(self, decisions: np.ndarray) -> SimulatedOutcome:
        return self.under(self.schedule_of(decisions), decisions)

    def under(self, schedule: np.ndarray, decisions: np.ndarray | None = None) -> SimulatedOutcome:
        levels = self.receptors.levels(*self.intervention(schedule))
        decisions = self.decisions_of(schedule) if decisions is None else decisions
        cost, _ = self.control_space.cost_and_charge(schedule)
        return SimulatedOutcome(decisions, cost, self.weights @ levels.values, schedule, levels)

    def intervention(self, schedule: np.ndarray) -> Intervention:
        in_cells, at_sources = self.control_space.split(schedule)
        return Intervention(in_cells, self.control_space.discharge(at_sources))

    def cost(self, decisions: np.ndarray) -> float:
        return self.control_space.cost_and_charge(self.schedule_of(decisions))[0]

    @cached_property
    def today(self) -> SimulatedOutcome:
        """With every control at zero."""
        return self.under(np.zeros(self._lower.shape))

    @cached_property
    def cheapest(self) -> SimulatedOutcome:
        by_kind = [sites.cheapest for sites in self.control_space.kinds]
        schedule = self.control_space.join(*by_kind) + np.zeros(self._lower.shape)
        return self.under(schedule) if schedule.any() else self.today

    @np.errstate(all="ignore")
    def cost_derivatives(self, decisions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        schedule = self.schedule_of(decisions)
        gradient = self._by_decision(self.control_space.marginal_cost(schedule))
        if not np.isfinite(gradient).all():  # as that of a root is at zero
            schedule = self.schedule_of(decisions.clip(1e-4, 1 - 1e-4))
            gradient = self._by_decision(self.control_space.marginal_cost(schedule))
        curvature = self._by_decision(self.control_space.cost_curvature(schedule), 2)
        return gradient, np.where((curvature > 0) & (curvature < np.inf), curvature, 0)

    @cached_property
    def is_free_of_cost(self) -> np.ndarray:
        """The cost must be level in it, at both bounds and between. A fixed charge is a cost."""
        slopes = [self.cost_derivatives(np.full(len(self.kinds), share))[0] for share in (0.0, 0.5, 1.0)]
        return ~np.any(slopes, axis=0) & ~self.control_space.has_threshold.any()

    def _sums(self, weights: sparse.csr_array) -> list[WeightedSum]:
        ends = weights.indptr[1:-1]
        return list(map(WeightedSum, np.split(weights.indices, ends), np.split(weights.data, ends)))

    def _in_decisions(self, outcome: SimulatedOutcome, gradient: Gradient) -> np.ndarray:
        at_sources = self.control_space.through_loads(outcome.schedule, gradient.in_discharge)
        return self._by_decision(self.control_space.join(gradient.in_cells, at_sources))

    def _priced_gradient(self, outcome: SimulatedOutcome, prices: np.ndarray) -> Gradient:
        weights = prices @ self.weights
        if not len(cells := np.flatnonzero(weights)):
            return Gradient(*(np.zeros(part.shape) for part in self.intervention(outcome.schedule)))
        (gradient,) = outcome.in_cells.gradients([WeightedSum(cells, weights[cells])])
        return gradient

    def gradient(self, outcome: SimulatedOutcome, prices: np.ndarray) -> np.ndarray:
        """It takes one adjoint pass, however many zones there are."""
        return self._in_decisions(outcome, self._priced_gradient(outcome, prices))

    def discharge_gradient(self, outcome: SimulatedOutcome, prices: np.ndarray) -> np.ndarray:
        """The same in the sources' discharge, along (steps, loads, sources)."""
        return self._priced_gradient(outcome, prices).in_discharge

    def jacobian(self, outcome: SimulatedOutcome, zones: np.ndarray | None = None) -> sparse.csr_array:
        """Each zone takes one adjoint pass, however many sources there are."""
        if zones is None and outcome is self.today:
            return self._sensitivity_today.jacobian
        return self._sensitivity(outcome, self.weights if zones is None else self.weights[zones]).jacobian

    @cached_property
    def _sensitivity_today(self) -> Sensitivity:
        """It serves both the search and the apportionment."""
        return self._sensitivity(self.today, self.weights)

    def _sensitivity(self, outcome: SimulatedOutcome, weights: sparse.csr_array) -> Sensitivity:
        discharge, rows, supported = self.intervention(outcome.schedule).discharge, [], []
        for gradient in outcome.in_cells.gradients(self._sums(weights)):
            row = self._in_decisions(outcome, gradient)
            rows.append(sparse.csr_array(np.where(abs(row) > _NEGLIGIBLE * abs(row).sum(), row, 0)[None]))
            supported.append((gradient.in_discharge * discharge).sum(axis=(0, 1)))
        return Sensitivity(sparse.csr_array(sparse.vstack(rows)), np.array(supported))

    def levels_at(self, plans: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Several are transported at once."""
        return list(self._levels_under([self.intervention(self.schedule_of(own)) for own in plans]).T)

    def _levels_under(self, plans: Sequence[Intervention]) -> np.ndarray:
        """Along (zones, plans)."""
        return self.weights @ np.reshape(self.receptors.each_levels(plans), (-1, len(self.receptors.cells))).T

    def levels_under_cuts(self, cuts: Sequence[np.ndarray]) -> np.ndarray:
        """Along (zones, plans), if each source lost that share of its discharge, whatever its bounds."""
        in_cells, discharge = self.intervention(self.today.schedule)
        return self._levels_under([Intervention(in_cells, discharge * (1 - own)) for own in cuts])

    @property
    def supported(self) -> np.ndarray:
        """Along (zones, sources): the fall in today's level without each source, to first order."""
        return self._sensitivity_today.supported

    def levels_given(self, discharge: np.ndarray) -> np.ndarray:
        """With no control, if the sources had this `discharge`."""
        in_cells, own = self.intervention(self.today.schedule)
        if np.array_equal(discharge, own):
            return self.today.levels
        return self.weights @ self.receptors.levels(in_cells, discharge).values

    def apportionment(self) -> Apportionment:
        """It is of first order for the smaller sources, and for any without which the run fails."""
        today, falls = self.today.levels, self._sensitivity_today.supported.copy()
        in_cells, discharge = self.intervention(self.today.schedule)
        sources = np.arange(falls.shape[1])
        largest_share = (abs(falls) / np.maximum(abs(today), 1e-300)[:, None]).max(axis=0)
        largest = np.argsort(-largest_share, kind="stable")[:MOST_EXACT]
        without = self._levels_under([Intervention(in_cells, discharge * (sources != one)) for one in largest])
        has_run = np.isfinite(without).all(axis=0)
        falls[:, largest[has_run]] = today[:, None] - without[:, has_run]
        return Apportionment(falls, np.isin(sources, largest[has_run]))
