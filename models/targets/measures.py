"""Measures: projects that each remove some tonnes from one source, or a share of its load, at a cost of their own."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

IN, OUT = 1, -1  # of a measure that is locked


def annuity(rate: float, years: np.ndarray) -> np.ndarray:
    """The capital recovery factor: the yearly payment that repays 1 over so many `years`."""
    return rate / -np.expm1(-years * np.log1p(rate)) if rate else 1 / years


@dataclass(frozen=True)
class Measures:
    """Each array has a value for every measure. A *choice* has a number from 0 to 1 for each."""

    names: tuple[str, ...]
    sources: np.ndarray  # the position of its source
    removes: np.ndarray  # tonnes a year; 0 for one that has an efficiency
    efficiency: np.ndarray  # the share of the load that reaches it; 0 for one that removes tonnes
    cost: np.ndarray  # a year, with its capital annualised
    groups: tuple[str, ...]  # of each of which one at most is chosen; empty for one in none
    is_divisible: np.ndarray
    locked: np.ndarray  # `IN`, `OUT` or 0

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def members(self) -> list[np.ndarray]:
        """Of each group that has several."""
        groups = np.array(self.groups, object)
        return [own for name in sorted(set(self.groups) - {""}) if len(own := np.flatnonzero(groups == name)) > 1]

    @cached_property
    def in_series(self) -> list[np.ndarray]:
        """For each source that has some, its measures with an efficiency. Those that are divisible come last."""
        own = np.flatnonzero(self.efficiency)
        own = own[np.argsort(self.is_divisible[own], kind="stable")]
        return [own[self.sources[own] == source] for source in np.unique(self.sources[own])]

    def reaching(self, chosen: np.ndarray) -> np.ndarray:
        """The share of its source's load that the earlier ones in its series leave to each measure."""
        left = np.ones(len(self))
        for series in self.in_series:
            left[series[1:]] = np.cumprod(1 - (self.efficiency * chosen)[series[:-1]])
        return left

    def shares(self, chosen: np.ndarray, loads: np.ndarray) -> np.ndarray:
        """Of its source's load that each removes, before any bound on their sum."""
        by_tonnes = self.removes / np.maximum(loads[self.sources], 1e-300)
        return np.asarray(chosen * (by_tonnes + self.efficiency * self.reaching(chosen)))

    def by_source(self, values: np.ndarray, count: int) -> np.ndarray:
        return np.bincount(self.sources, values, count)
