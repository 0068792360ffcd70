"""Whether a zone's chlorophyll follows its loads beyond chance, and whether it follows their concentration.

Arrays are the zone's means of logarithms by month, with NaN for a month that is not tested. Months within a year are
alike, so every test takes the year as its unit.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from planktide.models.estimation import LEVEL, MOST_ERROR
from planktide.models.estimation.skill import INTERVAL_SHARE

LEAST_YEARS = 5  # for any test
LEAST_MONTHS_IN_A_YEAR = 6

_DRIFT = 25  # months, over which a level is followed
_RESAMPLES = 2000
_LEAST_CHANGE = 1e-3  # of ln concentration; less is rounding


class Skill(NamedTuple):
    """Each error is a root mean square, divided by that of the same fit with no response to the loads."""

    error_monthly: float
    error_yearly: float
    yearly_spread: float  # the error itself
    p_value: float  # NaN with too few years

    @property
    def is_shown(self) -> bool:
        """A gain that is steady but tiny passes the tests, and says nothing of use."""
        return self.p_value <= LEVEL and self.error_monthly <= MOST_ERROR


def yearly_means(values: np.ndarray, years: np.ndarray) -> np.ndarray:
    """NaN for a year with too few months. `years` counts from 0."""
    counts = np.bincount(years, ~np.isnan(values))
    return np.bincount(years, np.nan_to_num(values)) / np.where(counts >= LEAST_MONTHS_IN_A_YEAR, counts, np.nan)


def skill_of(observed: np.ndarray, predicted: np.ndarray, usual: np.ndarray, years: np.ndarray) -> Skill:
    """A claim of skill must pass two tests, so its p-value is the larger of theirs.

    In leave-one-year-out cross-validation, the loads must predict better than the baseline does. A trend in both series
    would do that alone, so their ups and downs must also agree once the drift of each is taken out.
    """
    errors, without = observed - predicted, observed - usual
    by_year, without_by_year = yearly_means(errors, years), yearly_means(without, years)
    is_counted = ~np.isnan(by_year)
    agreement = _without_drift(without) * _without_drift(predicted - usual)
    p_values = [
        _p_above_zero(np.bincount(years, np.nan_to_num(gains))[is_counted])
        for gains in (without**2 - errors**2, agreement)
    ]
    with np.errstate(all="ignore"):
        ratios = (
            np.sqrt(np.nansum(a**2) / np.nansum(b**2)) for a, b in ((errors, without), (by_year, without_by_year))
        )
        spread = np.sqrt(np.nansum(by_year**2) / is_counted.sum())
    return Skill(*map(float, (*ratios, spread, np.max(p_values))))


class ForwardTest(NamedTuple):
    """Each is NaN if no later year is observed."""

    predicted: float  # the change in the geometric mean from the early years to the later ones, as a share
    observed: float
    error: float  # the yearly root mean square, divided by that of predicting no change
    p_value: float  # of the claim that the error is the smaller


@np.errstate(all="ignore")
def forward_test(observed: np.ndarray, predicted: np.ndarray, unchanged: np.ndarray, years: np.ndarray) -> ForwardTest:
    """Both predictions are by a fit to the early years alone. A trend in both series can pass, as it should here."""
    seen, foreseen = (yearly_means(values - unchanged, years) for values in (observed, predicted))
    seen, foreseen = seen[~np.isnan(seen)], foreseen[~np.isnan(seen)]
    squares, without = (seen - foreseen) ** 2, seen**2
    change, actual = (float(np.expm1(values.sum() / len(values))) for values in (foreseen, seen))
    return ForwardTest(change, actual, float(np.sqrt(squares.sum() / without.sum())), _p_above_zero(without - squares))


def _without_drift(values: np.ndarray) -> np.ndarray:
    def around(part: np.ndarray) -> np.ndarray:
        return np.convolve(np.pad(part, _DRIFT // 2), np.ones(_DRIFT), "valid")

    return values - around(np.nan_to_num(values)) / np.maximum(around(1.0 * ~np.isnan(values)), 1)


def _p_above_zero(sums: np.ndarray) -> float:
    """Student's one-sided test."""
    if len(sums) < LEAST_YEARS:
        return np.nan
    error = sums.std(ddof=1) / np.sqrt(len(sums))
    return float(stdtr(len(sums) - 1, -sums.mean() / error)) if error > 0 else 1.0


def concentration_effect(anomalies: np.ndarray, years: np.ndarray) -> tuple[float, float, float] | None:
    """The slope of ln chlorophyll on ln concentration at one flow, and its interval from resampling whole years.

    `anomalies` has those of chlorophyll, flow and concentration. Gives None where the slope cannot be told.
    """
    is_known = ~np.isnan(anomalies).any(axis=0)
    (chlorophyll, *causes), (own_years, year) = anomalies[:, is_known], np.unique(years[is_known], return_inverse=True)
    if len(own_years) < LEAST_YEARS or causes[1].std() < _LEAST_CHANGE:
        return None
    terms = np.array([np.ones(len(year)), *causes, chlorophyll])
    by_year = np.einsum("it,jt,yt->yij", terms[:3], terms, year == np.arange(len(own_years))[:, None])
    counts = np.random.default_rng(0).multinomial(
        len(own_years), np.full(len(own_years), 1 / len(own_years)), _RESAMPLES
    )
    sums = np.tensordot(np.vstack([np.ones(len(own_years)), counts]), by_year, 1)
    slopes = (np.linalg.pinv(sums[..., :3]) @ sums[..., 3:])[:, 2, 0]
    low, high = np.quantile(slopes[1:], [(1 - INTERVAL_SHARE) / 2, (1 + INTERVAL_SHARE) / 2])
    return float(slopes[0]), float(low), float(high)
