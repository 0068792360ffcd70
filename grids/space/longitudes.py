"""Arithmetic on longitudes, in degrees. No other module adds or subtracts a turn of the globe by itself.

A grid's longitudes ascend without a jump: they start within -180..180, and run on past 180 if it crosses the
antimeridian.
"""

from typing import TypeVar

import numpy as np

TURN = 360
HALF_TURN = 180
SINGLE_PRECISION = 1e-4  # how far float32 arithmetic can move a coordinate near 180

Degrees = TypeVar("Degrees", float, np.ndarray)


def excess(longitude: Degrees) -> Degrees:
    """The whole turns by which a longitude lies outside -180..180."""
    return TURN * ((longitude + HALF_TURN) // TURN)


def wrap(longitude: Degrees) -> Degrees:
    """The same meridian, from -180 up to but not including 180."""
    return longitude - excess(longitude)


def eastward(start: float, longitude: Degrees) -> Degrees:
    """How far east of `start` a longitude lies, from 0 up to 360."""
    return (longitude - start) % TURN


def shift_towards(target: float, longitude: float) -> int:
    """The whole turns that, added to `longitude`, bring it nearest to `target`."""
    return TURN * round((target - longitude) / TURN)


def east_of(west: float, east: float) -> float:
    """An eastern edge that is not below its western one: past 180 if the box crosses the antimeridian."""
    return east + TURN if east < west else east


def columns_round_the_globe(step: float) -> int:
    return round(TURN / step)


def unwrap(path: np.ndarray) -> np.ndarray:
    """The longitudes along a path, with every jump at the antimeridian taken out."""
    return np.unwrap(path, period=TURN)


def about_their_mean(longitudes: np.ndarray) -> np.ndarray:
    """Scattered longitudes, each within half a turn of their circular mean. NaN stays NaN."""
    centre = np.degrees(np.angle(np.exp(1j * np.radians(longitudes[np.isfinite(longitudes)])).mean()))
    return longitudes - excess(longitudes - centre)


def continuous(columns: np.ndarray) -> np.ndarray:
    """A grid's longitudes, in their own order, renumbered to start just after their widest gap and have no jump."""
    wrapped, is_repeat = wrap(columns), columns >= columns.min() + TURN - SINGLE_PRECISION
    ordered = np.unique(wrapped[~is_repeat])
    gaps = np.diff(ordered, prepend=ordered[-1] - TURN)
    west = ordered[0] if 1.5 * gaps[0] >= gaps.max() else ordered[gaps.argmax()]
    renumbered = np.where(wrapped < west, wrapped + TURN, wrapped)
    # Some grids go on past a whole turn. A column that is repeated differs from its twin by rounding.
    for repeat in np.flatnonzero(is_repeat):
        renumbered[repeat] = renumbered[abs(columns - (columns[repeat] - TURN)).argmin()]
    return renumbered


def narrowest_span(wests: np.ndarray, easts: np.ndarray, least_gap: float = 1.0) -> tuple[float, float]:
    """The west and east of the narrowest band that holds all the given ones, or of the globe if that leaves no gap."""
    widths = {float(west): float((eastward(west, wests) + (easts - wests)).max()) for west in np.unique(wrap(wests))}
    west = min(widths, key=widths.__getitem__)
    if widths[west] >= TURN - least_gap:
        return -HALF_TURN, HALF_TURN
    return west, west + widths[west]
