"""The control space of one problem: the controls of its cells and of any sources, side by side in one array."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from planktide.models.controls import Sites


@dataclass(frozen=True)
class ControlSpace:
    """A schedule has the shape (steps, controls). Each of the model's controls stands in it once for every site."""

    cells: Sites
    sources: Sites
    weights: tuple[np.ndarray, np.ndarray] = (np.ones(1), np.ones(1))  # that multiply the costs of those two
    held: np.ndarray | None = None  # (steps, controls): where both bounds are those of doing nothing

    @property
    def kinds(self) -> tuple[Sites, Sites]:
        return self.cells, self.sources

    def split(self, schedule: np.ndarray) -> list[np.ndarray]:
        """The schedules of the cells and of the sources, each of the shape (steps, controls, sites)."""
        first = len(self.cells.controls) * len(self.cells)
        parts = zip((schedule[:, :first], schedule[:, first:]), self.kinds, strict=True)
        return [part.reshape(len(part), *sites.shape[1:]) for part, sites in parts]

    def join(self, in_cells: np.ndarray, at_sources: np.ndarray) -> np.ndarray:
        """The reverse of `split`. The steps keep a length of 1 if they have it in both."""
        steps = max(len(in_cells), len(at_sources))
        parts = zip((in_cells, at_sources), self.kinds, strict=True)
        return np.hstack([np.broadcast_to(part, (steps, *sites.shape[1:])).reshape(steps, -1) for part, sites in parts])

    def of_each_control(self, in_cells: np.ndarray, at_sources: np.ndarray) -> np.ndarray:
        """From a value for each site."""
        return self.join(in_cells[None, None], at_sources[None, None])[0]

    @cached_property
    def declared(self) -> np.ndarray:
        """The position of each control among the model's."""
        counts = [len(sites) for sites in self.kinds for _ in sites.controls]
        return np.repeat(np.arange(len(counts), dtype="int16"), counts)

    @cached_property
    def site_of(self) -> np.ndarray:
        """For each control, the position of its source. Those of all the cells get the one after the last."""
        return self.of_each_control(np.array([len(self.sources)]), np.arange(len(self.sources)))

    @cached_property
    def steady(self) -> np.ndarray:
        return np.array([name in sites.steady for sites in self.kinds for name in sites.controls])[self.declared]

    @cached_property
    def lower(self) -> np.ndarray:
        return self._unless_held(self.join(self.cells.lower, self.sources.lower))

    @cached_property
    def upper(self) -> np.ndarray:
        return self._unless_held(self.join(self.cells.upper, self.sources.upper))

    def _unless_held(self, bounds: np.ndarray) -> np.ndarray:
        if self.held is None:
            return bounds
        return np.where(self.held, self.join(*(np.clip(0.0, s.lower, s.upper) for s in self.kinds)), bounds)

    @cached_property
    def has_threshold(self) -> np.ndarray:
        """For each control, whether it is a source's and starting to use it has a cost that no gradient shows.

        A fixed charge is one such, and a cost that rises as a root is another. Doing nothing is then a local optimum.
        """
        sources = self.sources
        idle = np.clip(0.0, sources.lower, sources.upper)
        found = np.zeros(sources.shape[1:], bool)
        for position, alone in enumerate(np.eye(len(sources.controls))[..., None]):
            for bound in (sources.lower, sources.upper):
                # The rise of a smooth cost falls a thousandfold from one of these moves to the next.
                far, near = (
                    sources.costs(idle + x * alone * (bound - idle)) - sources.costs(idle) for x in (1e-6, 1e-9)
                )
                found[position] |= (near > 2e-3 * far) & (near > 1e-12 * abs(sources.costs(idle)))
        return self.join(np.zeros((1, 1, 1), bool), found[None])[0]

    def tied(self, values: np.ndarray) -> np.ndarray:
        """With the mean over the steps for each steady control, so that a move along `values` leaves it steady."""
        return np.where(self.steady, values.mean(axis=0), values) if self.cells.steady else values

    def with_rounded_corners(self, schedule: np.ndarray, sharpness: float) -> ControlSpace:
        cells, sources = (
            sites.with_rounded_corners(own, sharpness)
            for sites, own in zip(self.kinds, self.split(schedule), strict=True)
        )
        return replace(self, cells=cells, sources=sources)

    def discharge(self, at_sources: np.ndarray, *controls: str) -> np.ndarray:
        """Of each load in tonnes a year, or its derivative in some `controls`, of the shape (steps, loads, sources)."""
        sources = self.sources
        found = sources.at(sources.discharge, at_sources, *controls)
        return np.broadcast_to(found, (sources.steps, len(sources.discharge), len(sources)))

    @cached_property
    def largest_discharge(self) -> np.ndarray:
        return np.fmax(*(abs(self.discharge(bounds)) for bounds in (self.sources.lower, self.sources.upper)))

    def charges(self, schedule: np.ndarray) -> list[np.ndarray]:
        """What the objective counts for the cost of each cell, and of each source."""
        parts = zip(self.kinds, self.split(schedule), self.weights, strict=True)
        return [weight * sites.costs(own) for sites, own, weight in parts]

    def cost_and_charge(self, schedule: np.ndarray) -> tuple[float, float]:
        charges = self.charges(schedule)
        cost = sum((charge / weight).sum() for charge, weight in zip(charges, self.weights, strict=True))
        return float(cost), float(sum(charge.sum() for charge in charges))

    def site_costs(self, schedule: np.ndarray) -> np.ndarray:
        """The charge by `site_of`."""
        in_cells, at_sources = self.charges(schedule)
        return np.append(at_sources, in_cells.sum()) if self.cells.controls else at_sources

    def stakes(self, schedule: np.ndarray, *benefits: np.ndarray) -> list[np.ndarray]:
        """The size of the objective that each cell and each source bears on, from their `benefits`."""
        return [benefit + abs(charge) for benefit, charge in zip(benefits, self.charges(schedule), strict=True)]

    def _charge_derivatives(self, schedule: np.ndarray, order: int) -> list[np.ndarray]:
        parts = zip(self.kinds, self.split(schedule), self.weights, strict=True)
        return [weight * sites.cost_derivatives(own, order) for sites, own, weight in parts]

    def marginal_cost(self, schedule: np.ndarray) -> np.ndarray:
        """The gradient of the charge."""
        return self.tied(np.where(self.upper > self.lower, self.join(*self._charge_derivatives(schedule, 1)), 0))

    def cost_curvature(self, schedule: np.ndarray) -> np.ndarray:
        """Of the charge, in each control alone."""
        return self.tied(self.join(*self._charge_derivatives(schedule, 2)))

    def gradient(self, schedule: np.ndarray, in_cells: np.ndarray, in_discharge: np.ndarray) -> np.ndarray:
        """Of the objective, from that of the benefit in the cells' controls and in the sources' discharge."""
        marginal = self._charge_derivatives(schedule, 1)
        gradient = self.join(in_cells - marginal[0], self.through_loads(schedule, in_discharge) - marginal[1])
        return self.tied(np.where(self.upper > self.lower, gradient, 0))

    def through_loads(self, schedule: np.ndarray, in_discharge: np.ndarray) -> np.ndarray:
        """A gradient in the sources' controls, from that in their discharge."""
        _, at_sources = self.split(schedule)
        gradient = np.zeros(at_sources.shape)
        for position, name in enumerate(self.sources.controls):
            gradient[:, position] = (in_discharge * self.discharge(at_sources, name)).sum(axis=1)
        return gradient
