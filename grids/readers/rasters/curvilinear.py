"""Put an ocean model's curvilinear grid on a regular one of its own resolution.

Its cells tile the sea, unlike a swath's pixels. So each regular cell takes the value of the model cell that it lies
in, which keeps the coast where it is.
"""

import math
from dataclasses import replace
from itertools import product

import numpy as np

from planktide.grids.errors import GridError
from planktide.grids.readers.options import Reading
from planktide.grids.readers.rasters.native import NativeRaster
from planktide.grids.space import longitudes

_COARSE = 0.03  # degrees; no ocean-colour sensor has pixels this large
_SMALL = 100_000  # cells, below which the regular grid is shifted to fit the model's area best


def is_coarse(lat: np.ndarray, lon: np.ndarray) -> bool:
    sides = [np.linalg.norm(np.diff(_points(lat, lon), axis=axis), axis=-1) for axis in (0, 1)]
    return all(np.isfinite(side).any() and np.degrees(np.nanmedian(side)) > _COARSE for side in sides)


def regrid(native: NativeRaster, reading: Reading) -> NativeRaster:
    from scipy.spatial import KDTree

    located = (abs(native.y) <= 90) & (abs(native.x) <= 2 * longitudes.TURN)
    if located.sum() < 4 or min(located.shape) < 2:
        raise GridError("too few of its cells have a latitude and longitude to make a grid. Export it with them.")
    lat, lon = np.where(located, native.y, np.nan), longitudes.about_their_mean(np.where(located, native.x, np.nan))
    points = _points(lat, lon)
    sides = np.stack([_side(points, axis) for axis in (0, 1)], axis=-2)  # each cell's extent along the two dimensions
    located &= np.isfinite(sides).all(axis=(-2, -1))
    areas = np.linalg.norm(np.cross(sides[..., 0, :], sides[..., 1, :]), axis=-1)
    dy, dx = _resolution(lat[located], sides[located], areas[located])
    tree, places = KDTree(points[located]), np.argwhere(located)

    def candidate(shift_y: float, shift_x: float) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        """A regular grid: how far its area is from the model's, its axes, and the model cell under each of its own."""
        y = _axis(np.nanmin(lat), np.nanmax(lat), dy, shift_y)
        y = y[abs(y) < 90]
        x = _axis(np.nanmin(lon), np.nanmax(lon), dx, shift_x)[: longitudes.columns_round_the_globe(dx)]
        targets = _points(*np.meshgrid(y, x, indexing="ij"))
        cells = places[tree.query(targets)[1]]
        cells[~_lies_in(targets, cells, points, sides, located)] = -1
        covered, narrowing = cells[..., 0] >= 0, np.cos(np.radians(y))[:, None]
        area = np.sum(covered * narrowing) * math.radians(dy) * math.radians(dx)
        return abs(area - areas[located].sum()), y, x, cells

    shifts = np.arange(4) / 4 if located.sum() < _SMALL else [0.5]
    _, y, x, cells = min((candidate(*shift) for shift in product(shifts, repeat=2)), key=lambda grid: grid[0])
    rows, columns = (np.flatnonzero((cells[..., 0] >= 0).any(axis=axis)) for axis in (1, 0))
    rows, columns = (np.arange(used[0], used[-1] + 1) for used in (rows, columns))
    cells = cells[np.ix_(rows, columns)].astype("int32")
    reading.warnings.append(
        f"Its {located.sum():,} cells lie on a curved grid. Each regular cell of {dx:.4g} x {dy:.4g} degrees takes the "
        "value of the one that it lies in. For any other method, regrid the file first."
    )
    return replace(native, y=y[rows], x=x[columns], cell=(dy, dx), gathered=(cells[..., 0], cells[..., 1]))


def _points(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """Places on the unit sphere, where neither the antimeridian nor a pole is special."""
    lat, lon = np.radians(lat), np.radians(lon)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def _side(points: np.ndarray, axis: int) -> np.ndarray:
    """The vector across each cell along one dimension, from whichever neighbours it has."""
    steps = np.diff(points, axis=axis, prepend=np.nan, append=np.nan)
    before, after = np.delete(steps, -1, axis), np.delete(steps, 0, axis)
    return (np.where(np.isnan(before), after, before) + np.where(np.isnan(after), before, after)) / 2


def _resolution(lat: np.ndarray, sides: np.ndarray, areas: np.ndarray) -> tuple[float, float]:
    """The typical cell's height and width in degrees, each a whole fraction of a turn."""
    lengths = np.linalg.norm(sides, axis=-1)
    upright = abs(sides[..., 2]).argmax(axis=-1)  # which of its sides runs more nearly north
    heights = np.take_along_axis(lengths, upright[:, None], -1)[:, 0]
    with np.errstate(all="ignore"):
        widths = areas / heights / np.cos(np.radians(lat))
    dy, dx = (
        longitudes.TURN / round(longitudes.TURN / float(f"{np.degrees(np.nanmedian(a)):.2g}"))
        for a in (heights, widths)
    )
    return dy, dx


def _axis(low: float, high: float, step: float, shift: float) -> np.ndarray:
    return (np.arange(math.floor(low / step) - 2, math.ceil(high / step) + 2) + shift) * step


def _lies_in(
    targets: np.ndarray, cells: np.ndarray, points: np.ndarray, sides: np.ndarray, located: np.ndarray
) -> np.ndarray:
    """Whether each target is inside the model's grid, given its nearest cell."""
    rows, columns = cells[..., 0], cells[..., 1]
    offset, own = targets - points[rows, columns], sides[rows, columns]
    gram = np.einsum("...ik,...jk->...ij", own, own) + 1e-30 * np.eye(2)
    along = np.linalg.solve(gram, np.einsum("...ik,...k->...i", own, offset)[..., None])[..., 0]  # in cells
    surrounded = np.pad(located, 1)
    inside = np.linalg.norm(offset, axis=-1) <= np.linalg.norm(own, axis=-1).sum(axis=-1)
    for axis, step in enumerate(np.eye(2, dtype=int)):
        neighbour = cells + 1 + np.sign(along[..., axis]).astype(int)[..., None] * step
        inside &= (abs(along[..., axis]) <= 0.505) | surrounded[neighbour[..., 0], neighbour[..., 1]]
    return inside
