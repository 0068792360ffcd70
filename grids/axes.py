"""Fit a regular, ascending axis to coordinates as files have them: reversed, jittered, wrapped or gapped."""

from typing import NamedTuple

import numpy as np

from planktide.grids.errors import GridError
from planktide.grids.grid import Axis

_FLOAT32_DEGREES = 1e-4  # how far single-precision arithmetic moves a coordinate near 180


class Fit(NamedTuple):
    axis: Axis
    positions: np.ndarray  # for each cell of the axis, its position in the file, or -1
    regular: bool


def spacing(values: np.ndarray) -> float | None:
    gaps = np.diff(np.unique(values))
    return float(np.median(gaps[gaps < 1.5 * gaps.min()])) if len(gaps) else None


def fit_axis(values: np.ndarray, lone_step: float, degrees: bool, wraps: bool = False) -> Fit:
    """`lone_step` is the cell size if there is only one value."""
    if not np.isfinite(values).all():
        raise GridError("its coordinates have missing values. Download or export it again.")
    values, order = np.unique(_continuous(values) if wraps else values, return_index=True)
    if len(values) == 1:
        return Fit(Axis(float(values[0]), lone_step, 1), order, True)
    cells = np.concatenate([[0], np.cumsum(np.rint(np.diff(values) / spacing(values)))]).astype(int)
    step = (values[-1] - values[0]) / cells[-1]
    error = abs(values - values[0] - step * cells).max()
    if error > 0.25 * step or cells[-1] > 1000 * len(values):
        return _nearest(values, order)
    start = values[0]
    if degrees:
        start, step = _snap(values, cells, step, max(2 * error, min(_FLOAT32_DEGREES, 0.02 * step)))
    index = np.full(cells[-1] + 1, -1)
    index[cells] = order
    if wraps:  # some global files repeat their first column
        index = index[: round(360 / step)]
    return Fit(Axis(float(start), float(step), len(index)), index, True)


def _continuous(longitudes: np.ndarray) -> np.ndarray:
    """Longitudes with no jump, starting in -180..180 just after their widest gap."""
    wrapped = longitudes - 360 * np.floor((longitudes + 180) / 360)
    ordered = np.unique(wrapped)
    gaps = np.diff(ordered, prepend=ordered[-1] - 360)
    west = ordered[0] if 1.5 * gaps[0] >= gaps.max() else ordered[gaps.argmax()]
    continuous = np.where(wrapped < west, wrapped + 360, wrapped)
    if np.ptp(longitudes) >= 360 - _FLOAT32_DEGREES:  # a repeated column differs from its twin by rounding
        continuous[longitudes.argmax()] = continuous[longitudes.argmin()]
    return continuous


def _snap(values: np.ndarray, cells: np.ndarray, step: float, slack: float) -> tuple[float, float]:
    """The round start and step, such as 1/24 of a degree, that rounded coordinates stand for."""
    for exact in (1 / max(round(1 / step), 1), float(f"{step:.3g}"), step):
        for start in (round(2 * values[0] / exact) * exact / 2, values[0]):
            if abs(values - start - exact * cells).max() <= slack:
                return start, exact
    return values[0], step


def _nearest(values: np.ndarray, order: np.ndarray) -> Fit:
    count = min(int(np.ceil(np.ptp(values) / np.diff(values).min())), 8 * len(values))
    axis = Axis(float(values[0]), float(np.ptp(values) / count), count + 1)
    return Fit(axis, order[np.searchsorted((values[1:] + values[:-1]) / 2, axis.values)], False)
