"""Find a lasting step in a source's yearly loads, such as a plant that opens, closes or is upgraded.

Wet and dry years come in runs, so the test is strict. docs/targets.md gives it, and how often weather passes it.
"""

import numpy as np
from scipy.special import stdtr

LEAST_SHARE = 0.1  # of the total load, by which a step must move it

_LEVEL = 1e-5  # of Student's two-sided test. It assumes independent years, and is tried at every year of every source
_WINDOWS = (10, 5)  # years before a step. The shorter may leave out an earlier step
_LEAST_SPREAD = 0.01  # of ln(load)
_LASTING = 2  # years


def latest_step(loads: np.ndarray, totals: np.ndarray) -> int | None:
    """The position of the first whole year after it, among one source's yearly `loads`. `totals` are of all sources."""
    if np.ptp(loads) <= LEAST_SHARE * totals.min():
        return None
    for first in range(len(loads) - 1, _LASTING - 1, -1):
        after = loads[first:]
        for last in (first, first - 1):  # the year of the step itself may lie between the two levels
            for window in _WINDOWS if last >= _LASTING else ():
                earlier = slice(max(last - window, 0), last)
                before, change = loads[earlier], after.mean() - loads[earlier].mean()
                is_large = abs(change) > LEAST_SHARE * totals[earlier].mean()
                is_between = last == first or 0.2 < (loads[last] - before.mean()) / (change or 1) < 0.8
                if is_large and is_between and _are_two_levels(before, after, 0.01 * totals.mean()):
                    return first
    return None


def _are_two_levels(before: np.ndarray, after: np.ndarray, trace: float) -> bool:
    """A `trace` is added to each load, so that zero has a logarithm."""
    if not before.any():
        return bool(after.all())
    if len(after) < _LASTING or (before.min() <= after.max() and after.min() <= before.max()):
        return False
    if not after.any():
        return True
    logs, count = np.log(np.concatenate([before, after]) + trace), len(before) + len(after)
    one, other = np.split(logs, [len(before)])
    squares = ((one - one.mean()) ** 2).sum() + ((other - other.mean()) ** 2).sum()
    years = np.arange(count)
    of_a_trend = ((logs - np.polyval(np.polyfit(years, logs, 1), years)) ** 2).sum()
    error = max(np.sqrt(squares / (count - 2)), _LEAST_SPREAD) * np.sqrt(1 / len(one) + 1 / len(other))
    return bool(squares < of_a_trend / 2 and 2 * stdtr(count - 2, -abs(other.mean() - one.mean()) / error) < _LEVEL)
