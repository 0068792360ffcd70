"""A cap on a plan's cost, and the bracketing search for the price, or the level of a control, that spends it."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

_SMOOTH_TRIALS = 6  # enough for interpolation to meet a cap where spending is smooth
_MOST_TRIALS = 120

Budget = float | str  # an amount, or a percentage such as "25%"
Cost = TypeVar("Cost", float, np.ndarray)


def cap_of(budget: Budget, unconstrained: Cost) -> Cost:
    """A percentage is of the cost with no budget."""
    if isinstance(budget, str):
        return unconstrained * float(budget.removesuffix("%")) / 100
    return np.full_like(unconstrained, budget) if isinstance(unconstrained, np.ndarray) else budget


def ends_of(window: tuple[float, float], caps: np.ndarray) -> np.ndarray:
    """The lower and the upper, also for a cap below zero."""
    return np.sort([window[0] * caps, window[1] * caps], axis=0)


def _last_true(mask: np.ndarray) -> np.ndarray:
    """Its position along the first dimension."""
    return len(mask) - 1 - mask[::-1].argmax(axis=0)


def meet_caps(
    spending: Callable[[np.ndarray], np.ndarray],
    known: list[tuple[np.ndarray, np.ndarray]],
    caps: np.ndarray,
    window: tuple[float, float],
    finest: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each map: an x whose spending is within `window` of its cap; that spending; and an x that spends more.

    Spending rises with x, roughly as its square. Where it jumps, the two values of x lie on either side, a share of
    `finest` apart. `known` pairs values of x with their spending, and has both ends.
    """
    points = np.array(known)
    xs, spent = (np.take_along_axis(points[:, i], points[:, 0].argsort(axis=0), axis=0) for i in (0, 1))
    least, most = ends_of(window, caps)
    fits = spent <= most
    fits[0], fits[-1] = True, spent[-1] <= np.maximum(caps, most)
    below = _last_true(fits)
    above, maps = np.minimum(below + 1, len(xs) - 1), np.arange(len(caps))
    low, low_spent, high, high_spent = xs[below, maps], spent[below, maps], xs[above, maps], spent[above, maps]

    def root(amount: np.ndarray) -> np.ndarray:
        return np.sqrt(np.clip(amount - spent[0], 0, 1e300))

    for attempt in range(_MOST_TRIALS):
        searching = (low_spent < least) & (high - low > (finest if attempt >= _SMOOTH_TRIALS else 1e-12) * high)
        if not searching.any():
            break
        along = (root((least + most) / 2) - root(low_spent)) / np.maximum(root(high_spent) - root(low_spent), 1e-300)
        # Where interpolation has not done it quickly there is a jump, which only halving closes in on.
        along = 0.5 if attempt >= _SMOOTH_TRIALS and attempt % 3 else np.clip(along, 1e-3, 1 - 1e-3)
        x = np.where(searching, low + along * (high - low), low)
        found = spending(x)
        under, over = searching & (found <= most), searching & ~(found <= most)
        low, low_spent = np.where(under, x, low), np.where(under, found, low_spent)
        high, high_spent = np.where(over, x, high), np.where(over, found, high_spent)
    return low, low_spent, high
