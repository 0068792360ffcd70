"""The estimands: what a calibration estimates, under the names that it stores them by, and what is assumed without one.

A model's parameter takes one of them by ``Parameter(..., calibrated=NAME)``, or by having its name.
This module imports no scientific library.
"""

from collections.abc import Iterable

BASELINE = "baseline"  # the seasonal cycle of chlorophyll, as geometric means
RECOVERY = "recovery"  # the rate at which an anomaly decays
SPREAD = "spread"  # the root mean square of the anomalies of ln chlorophyll
MEAN_RATIO = "mean_ratio"  # each month's arithmetic mean, divided by its baseline
RIVER_SHARE = "river_share"  # the parameter of the response to loads
SHARE_ERROR = "river_share_error"  # its standard error
SHARE_DEVIATION = "share_deviation"  # standard errors by which the true share lies above it; drawn, and never stored
ESTIMANDS = (BASELINE, RECOVERY, SPREAD, MEAN_RATIO, RIVER_SHARE, SHARE_ERROR, SHARE_DEVIATION)

BAY_SHARE = 0.35  # the prior river share where no plume can say how much of a place the sources reach
PRIOR_ERROR = 1 / 3  # the standard error of a prior river share, divided by that share


def share_deviation_range() -> tuple[float, float]:
    """The ends of a uniform distribution with a standard deviation of 1, for a river share that is only assumed."""
    half_width = round(3**0.5, 2)
    return -half_width, half_width


def share_deviation_spread(shares: Iterable[float | None], errors: Iterable[float | None], has_skill: bool) -> float:
    """The standard deviation of the normal distribution that a fitted river share is drawn from, in standard errors.

    `shares` and `errors` are those of the zones, and None where one has none. Unless some zone `has_skill` in the
    cross-validation, the share is at least as uncertain as a prior one.
    """
    if has_skill:
        return 1.0
    shares_in_errors = [abs(share or 0) / error for share, error in zip(shares, errors, strict=True) if error]
    return max(1.0, PRIOR_ERROR * min(shares_in_errors, default=0))
