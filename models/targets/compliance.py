"""The chance of compliance: how often a coming year meets a target, from the years that were observed.

A year's level is lognormal, with the mean and the spread of the observed years, and a plan multiplies it by one factor.
The chance is that of Student's prediction interval, widened by the error of that factor.
docs/methods/loads.md has the formula.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.optimize import brentq
from scipy.special import stdtr, stdtrit

from planktide.models.targets import LEAST_YEARS

_SCANNED = 400  # levels between a target and the lowest, since the chance need not rise all the way
_NO_CHANGE = 1e-6  # of a level
_NO_SPREAD = 1e-12


@dataclass(frozen=True)
class Compliance:
    """The first dimension of each array is the zones'. A method takes any array of levels that ends with that one."""

    observed: np.ndarray  # the mean level of the reference period
    yearly: np.ndarray  # along (zones, years); NaN where a zone's year was not observed
    response_error: np.ndarray  # the standard error of the change that a plan makes, as a share of that change

    @property
    def years(self) -> np.ndarray:
        return np.count_nonzero(~np.isnan(self.yearly), axis=1)

    def under(self, levels: np.ndarray) -> np.ndarray:
        """Each observed year, if the long-term mean had been at these `levels`."""
        return self.yearly * (levels / self.observed)[:, None]

    @np.errstate(all="ignore")
    def _distribution(self, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The centre and the scale of a coming year's logarithm. Both are NaN with too few years."""
        logs = np.log(self.yearly)
        count = np.where(self.years >= LEAST_YEARS, self.years, np.nan)
        mean = np.nansum(logs, axis=1) / count
        variance = np.nansum((logs - mean[:, None]) ** 2, axis=1) / (count - 1)
        error = self.response_error * (self.observed / levels - 1)  # of ln(levels / observed), to first order
        scale = np.sqrt(variance * (1 + 1 / count) + error**2)
        return mean + np.log(levels / self.observed), np.maximum(scale, _NO_SPREAD)

    @np.errstate(all="ignore")
    def chance(self, levels: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """That a coming year is within its target, if the long-term mean is at these `levels`."""
        centre, scale = self._distribution(levels)
        return stdtr(self.years - 1, (np.log(targets) - centre) / scale)

    def percentile(self, levels: np.ndarray, percent: float) -> np.ndarray:
        centre, scale = self._distribution(levels)
        return np.exp(centre + scale * stdtrit(self.years - 1, percent / 100))

    def for_the_mean(self, targets: np.ndarray, reliability: float, lowest: np.ndarray) -> np.ndarray:
        """The highest long-term means, within the `targets`, at which a year meets those with the `reliability`.

        Where no level down to the `lowest` does so, it is the one with the best chance.
        """
        limits = targets.copy()
        for zone in np.flatnonzero((targets < np.inf) & (self.years >= LEAST_YEARS) & (lowest < targets)):
            alone = Compliance(self.observed[[zone]], self.yearly[[zone]], self.response_error[[zone]])
            limits[zone] = alone._limit(targets[zone], reliability, lowest[zone])
        return limits

    def _limit(self, target: float, reliability: float, lowest: float) -> float:
        def surplus(levels: np.ndarray | float) -> np.ndarray:
            return self.chance(np.asarray(levels)[..., None], np.array([target]))[..., 0] - reliability

        levels = np.geomspace(target, max(lowest, 1e-3 * target), _SCANNED)
        surpluses = surplus(levels)
        if not (surpluses >= 0).any():
            return float(levels[surpluses.argmax()])
        first = int(np.argmax(surpluses >= 0))
        return brentq(surplus, levels[first], levels[first - 1], xtol=1e-12 * target) if first else target

    @np.errstate(all="ignore")
    def with_spread_of(self, members: np.ndarray, levels: np.ndarray, includes_own: bool) -> Self:
        """With the error of an ensemble's levels, along (members, zones), under a plan that gives these `levels`.

        Unless the members' spread `includes_own` error, that is added to it. An ensemble never lessens the error.
        """
        change = abs(self.observed / levels - 1)
        error = np.hypot(np.log(members).std(axis=0) / change, 0 if includes_own else self.response_error)
        is_known = (change > _NO_CHANGE) & np.isfinite(error)
        return replace(self, response_error=np.maximum(np.where(is_known, error, 0), self.response_error))
