"""Fit a regular, ascending axis to coordinates as files have them: reversed, jittered, wrapped or gapped."""

from typing import NamedTuple

import numpy as np

from planktide.grids.errors import GridError
from planktide.grids.space import longitudes
from planktide.grids.space.grid import Axis


class FittedAxis(NamedTuple):
    axis: Axis
    positions: np.ndarray  # for each cell of the axis, its position in the file, or -1
    regular: bool
    moved: float = 0.0  # the furthest that a regular axis has moved a cell, in cells


def spacing(values: np.ndarray) -> float | None:
    """The usual distance between neighbours, leaving gaps aside; None if there is only one value."""
    gaps = np.diff(np.unique(values))
    return float(np.median(gaps[gaps < 1.5 * gaps.min()])) if len(gaps) else None


def fit_axis(
    values: np.ndarray, lone_step: float, degrees: bool, wraps: bool = False, sparse: bool = False
) -> FittedAxis:
    """The regular axis that `values` stand for. `lone_step` is the cell size if there is only one value.

    A wide gap is cells that are absent. But unless the values are `sparse`, a run of wide gaps is wider cells.
    """
    if not np.isfinite(values).all():
        raise GridError("its coordinates have missing values. Download or export it again.")
    values, order = np.unique(longitudes.continuous(values) if wraps else values, return_index=True)
    if len(values) == 1:
        return FittedAxis(Axis(float(values[0]), lone_step, 1), order, True)
    cells = np.concatenate([[0], np.cumsum(np.rint(np.diff(values) / spacing(values)))]).astype(int)
    step = (values[-1] - values[0]) / cells[-1]
    error = abs(values - values[0] - step * cells).max()
    if error > 0.25 * step or cells[-1] > 1000 * len(values) or (not sparse and _has_wider_cells(np.diff(cells))):
        fit = _nearest(values, order)
        return _within_the_globe(fit, wraps) if degrees else fit
    start = values[0]
    if degrees:
        start, step = _snap(values, cells, step, max(2 * error, min(longitudes.SINGLE_PRECISION, 0.02 * step)))
    index = np.full(cells[-1] + 1, -1)
    index[cells] = order
    if wraps:  # some global files repeat their first column
        index = index[: longitudes.columns_round_the_globe(step)]
    return FittedAxis(Axis(float(start), float(step), len(index)), index, True, error / step)


def _within_the_globe(fit: FittedAxis, wraps: bool) -> FittedAxis:
    """Without the cells that the outermost ones' widths have put past a pole, or round the globe a second time."""
    values = fit.axis.values
    kept = np.flatnonzero(values < values[0] + longitudes.TURN - fit.axis.step / 2 if wraps else abs(values) <= 90)
    return FittedAxis(fit.axis[kept[0] : kept[-1] + 1], fit.positions[kept], False)


def _snap(values: np.ndarray, cells: np.ndarray, step: float, slack: float) -> tuple[float, float]:
    """The round start and step, such as 1/24 of a degree, that rounded coordinates stand for."""
    for exact in (1 / max(round(1 / step), 1), float(f"{step:.3g}"), step):
        for start in (round(2 * values[0] / exact) * exact / 2, values[0]):
            if abs(values - start - exact * cells).max() <= slack:
                return start, exact
    return values[0], step


def _has_wider_cells(gaps: np.ndarray) -> bool:
    """Whether `gaps`, in cells, widen for a stretch. Those left by dropping empty rows are scattered and unequal."""
    wide = gaps > 1
    # Wider cells show as a run of equal wide gaps, or as gaps that grow by one cell at a time.
    steady = wide[2:] & (gaps[2:] == gaps[1:-1]) & (gaps[2:] == gaps[:-2])
    changes = np.count_nonzero(np.diff(gaps))
    gradual = wide.sum() >= 3 and changes > 0 and abs(np.diff(gaps)).max() <= 1 and changes <= 2 * gaps.max()
    seldom_changes = changes <= max(len(gaps) / 4, 2)
    has_wide_neighbours = (wide[1:] & wide[:-1]).any()
    return bool((steady.any() and seldom_changes) or (gradual and has_wide_neighbours))


def _nearest(values: np.ndarray, order: np.ndarray) -> FittedAxis:
    """A regular axis as fine as the closest of some uneven values, in which each cell takes the one that it lies in."""
    gaps = np.diff(values)
    neighbours = np.maximum(np.append(gaps[1:], 0), np.append(0, gaps[:-1]))
    reach = np.where(gaps > 3 * neighbours, neighbours, gaps) / 2  # nothing reaches across a hole
    lows = values - np.append(reach[0], reach)
    highs = values + np.append(reach, reach[-1])
    count = min(int(np.ceil((highs[-1] - lows[0]) / gaps.min() - 1e-6)), 8 * len(values))
    step = float(highs[-1] - lows[0]) / count
    axis = Axis(float(lows[0]) + step / 2, step, count)
    inside = np.minimum(np.searchsorted(highs, axis.values), len(values) - 1)
    return FittedAxis(axis, np.where(axis.values >= lows[inside] - 1e-6 * step, order[inside], -1), False)
