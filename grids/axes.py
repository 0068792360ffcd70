"""Fit a regular, ascending axis to coordinates as files have them: reversed, jittered, wrapped or gapped."""

from typing import NamedTuple

import numpy as np

from planktide.grids import longitudes
from planktide.grids.errors import GridError
from planktide.grids.grid import Axis


class Fit(NamedTuple):
    axis: Axis
    positions: np.ndarray  # for each cell of the axis, its position in the file, or -1
    regular: bool


def spacing(values: np.ndarray) -> float | None:
    """The usual distance between neighbours, leaving gaps aside; None if there is only one value."""
    gaps = np.diff(np.unique(values))
    return float(np.median(gaps[gaps < 1.5 * gaps.min()])) if len(gaps) else None


def fit_axis(values: np.ndarray, lone_step: float, degrees: bool, wraps: bool = False) -> Fit:
    """The regular axis that `values` stand for. `lone_step` is the cell size if there is only one value."""
    if not np.isfinite(values).all():
        raise GridError("its coordinates have missing values. Download or export it again.")
    values, order = np.unique(longitudes.continuous(values) if wraps else values, return_index=True)
    if len(values) == 1:
        return Fit(Axis(float(values[0]), lone_step, 1), order, True)
    cells = np.concatenate([[0], np.cumsum(np.rint(np.diff(values) / spacing(values)))]).astype(int)
    step = (values[-1] - values[0]) / cells[-1]
    error = abs(values - values[0] - step * cells).max()
    if error > 0.25 * step or cells[-1] > 1000 * len(values):
        return _nearest(values, order)
    start = values[0]
    if degrees:
        start, step = _snap(values, cells, step, max(2 * error, min(longitudes.SINGLE_PRECISION, 0.02 * step)))
    index = np.full(cells[-1] + 1, -1)
    index[cells] = order
    if wraps:  # some global files repeat their first column
        index = index[: longitudes.columns_round_the_globe(step)]
    return Fit(Axis(float(start), float(step), len(index)), index, True)


def _snap(values: np.ndarray, cells: np.ndarray, step: float, slack: float) -> tuple[float, float]:
    """The round start and step, such as 1/24 of a degree, that rounded coordinates stand for."""
    for exact in (1 / max(round(1 / step), 1), float(f"{step:.3g}"), step):
        for start in (round(2 * values[0] / exact) * exact / 2, values[0]):
            if abs(values - start - exact * cells).max() <= slack:
                return start, exact
    return values[0], step


def _nearest(values: np.ndarray, order: np.ndarray) -> Fit:
    """A regular axis as fine as the closest of some uneven values, in which each cell takes the nearest."""
    count = min(int(np.ceil(np.ptp(values) / np.diff(values).min())), 8 * len(values))
    axis = Axis(float(values[0]), float(np.ptp(values) / count), count + 1)
    return Fit(axis, order[np.searchsorted((values[1:] + values[:-1]) / 2, axis.values)], False)
