"""Find a lasting step in a source's yearly loads, such as a plant that opens, closes or is upgraded.

Wet and dry years come in runs, so the test is strict. docs/validation.md says how often weather passes it.
"""

import numpy as np

_LEVEL = 1e-5  # of Student's two-sided test. It assumes independent years, and is tried at every year of every source
_WINDOWS = (10, 5)  # years before a step. The shorter may leave out an earlier step
_LEAST_SPREAD = 0.01  # of ln(load)
_LASTING = 2  # years
_RECENT = 36  # months
_TREND_LEVEL = 1e-3


def latest_step(loads: np.ndarray, least: np.ndarray) -> int | None:
    """The position of the first whole year after it, among a source's yearly `loads`. It is over the `least` change."""
    if np.ptp(loads) <= least.min():
        return None
    for first in range(len(loads) - 1, _LASTING - 1, -1):
        after = loads[first:]
        for last in (first, first - 1):  # the year of the step itself may lie between the two levels
            if last < _LASTING:
                continue
            for window in _WINDOWS:
                earlier = slice(max(last - window, 0), last)
                before, change = loads[earlier], after.mean() - loads[earlier].mean()
                is_large = abs(change) > least[earlier].mean()
                is_between = last == first or 0.2 < (loads[last] - before.mean()) / (change or 1) < 0.8
                is_lasting = len(after) >= _LASTING or not before.any()
                if is_large and is_between and is_lasting and _are_two_levels(before, after, 0.1 * least.mean()):
                    return first
    return None


def recent_step(loads: np.ndarray, least: float) -> int | None:
    """The position of the first month after it, among a source's monthly `loads`, if that is 12 to 36 from their end.

    Whole years would blur so recent a step. A month with no load is NaN, and the step is over the `least` change.
    """
    end = len(np.trim_zeros(~np.isnan(loads), "b"))
    for first in range(end - 12, max(end - _RECENT, 12 * min(_WINDOWS)) - 1, -1):
        before, after = (own[~np.isnan(own)] for own in (loads[first - 12 * min(_WINDOWS) : first], loads[first:end]))
        if len(after) < 9 or len(before) < 36 or _overlap(before, after) or abs(after.mean() - before.mean()) <= least:
            continue
        for window in _WINDOWS:
            years = np.ma.masked_invalid(loads[first % 12 : first].reshape(-1, 12)[-window:]).mean(axis=1).compressed()
            if _are_two_levels(years, after.mean(keepdims=True), 0.1 * least):
                return first
    return None


def has_a_trend(loads: np.ndarray) -> bool:
    """Whether a straight line through these yearly loads has a slope, by Student's test."""
    if len(loads) < min(_WINDOWS) or not np.ptp(loads):
        return False
    correlation, freedom = np.corrcoef(np.arange(len(loads)), loads)[0, 1], len(loads) - 2
    return _two_sided_p(correlation * np.sqrt(freedom / max(1 - correlation**2, 1e-12)), freedom) < _TREND_LEVEL


def _two_sided_p(t: float, freedom: int) -> float:
    """Of Student's test."""
    from scipy.special import stdtr  # slow to import, and a mistake in the inputs is told before that

    return float(2 * stdtr(freedom, -abs(t)))


def _overlap(before: np.ndarray, after: np.ndarray) -> bool:
    return bool(before.min() <= after.max() and after.min() <= before.max())


def _are_two_levels(before: np.ndarray, after: np.ndarray, trace: float) -> bool:
    """A `trace` is added to each load, so that zero has a logarithm."""
    if not before.any():
        return bool(after.all())
    if _overlap(before, after):
        return False
    if not after.any():
        return True
    logs = np.log(np.concatenate([before, after]) + trace)
    count = len(before) + len(after)
    one, other = np.split(logs, [len(before)])
    squares = ((one - one.mean()) ** 2).sum() + ((other - other.mean()) ** 2).sum()
    years = np.arange(count)
    of_a_trend = ((logs - np.polyval(np.polyfit(years, logs, 1), years)) ** 2).sum()
    error = max(np.sqrt(squares / (count - 2)), _LEAST_SPREAD) * np.sqrt(1 / len(one) + 1 / len(other))
    return bool(squares < of_a_trend / 2 and _two_sided_p((other.mean() - one.mean()) / error, count - 2) < _LEVEL)
