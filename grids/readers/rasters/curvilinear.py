"""Put an ocean model's curvilinear grid on a regular one of its own resolution.

Its cells tile the sea, unlike a swath's pixels. So each regular cell takes the value of the model cell that it lies
in, which keeps the coast where it is.
"""

import math
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from planktide.grids.errors import GridError
from planktide.grids.readers.options import Reading
from planktide.grids.readers.rasters.native import NativeRaster
from planktide.grids.space import longitudes

_COARSE = 0.03  # degrees; no ocean-colour sensor has pixels this large
_SMALL = 100_000  # cells, below which the regular grid is shifted to fit the model's area best


def is_coarse(lat: np.ndarray, lon: np.ndarray) -> bool:
    sides = [np.linalg.norm(np.diff(on_sphere(lat, lon), axis=axis), axis=-1) for axis in (0, 1)]
    return all(np.isfinite(side).any() and np.degrees(np.nanmedian(side)) > _COARSE for side in sides)


def regrid(native: NativeRaster, reading: Reading) -> NativeRaster:
    grid = CurvedGrid.of(native.y, native.x)
    y, x, (dy, dx) = grid.regular_axes()
    rows, columns = np.rint(grid.positions(y, x))
    reading.warnings.append(
        f"Its {grid.located.sum():,} cells lie on a curved grid. Each regular cell of {dx:.4g} x {dy:.4g} degrees "
        "takes the value of the one that it lies in. For any other method, regrid the file first."
    )
    return replace(native, y=y, x=x, cell=(dy, dx), gathered=(rows, columns))


@dataclass(frozen=True)
class CurvedGrid:
    """The cells of a grid whose latitudes and longitudes are maps."""

    lat: np.ndarray
    lon: np.ndarray
    points: np.ndarray  # on the unit sphere
    sides: np.ndarray  # each cell's extent along the two dimensions
    located: np.ndarray
    tree: Any  # of the located points

    @classmethod
    def of(cls, lat: np.ndarray, lon: np.ndarray) -> "CurvedGrid":
        from scipy.spatial import KDTree

        located = (abs(lat) <= 90) & (abs(lon) <= 2 * longitudes.TURN)
        if located.sum() < 4 or min(located.shape) < 2:
            raise GridError("too few of its cells have a latitude and longitude to make a grid. Export it with them.")
        lat = np.where(located, lat, np.nan)
        lon = longitudes.about_their_mean(np.where(located, lon, np.nan))
        points = on_sphere(lat, lon)
        sides = np.stack([_side(points, axis) for axis in (0, 1)], axis=-2)
        located &= np.isfinite(sides).all(axis=(-2, -1))
        return cls(lat, lon, points, sides, located, KDTree(points[located]))

    def regular_axes(self) -> tuple[np.ndarray, np.ndarray, tuple[float, float]]:
        """The latitudes, the longitudes and the cell of the regular grid that stands for this one."""
        sides = self.sides[self.located]
        areas = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=-1)
        dy, dx = _resolution(self.lat[self.located], sides, areas)

        def candidate(shift_y: float, shift_x: float) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
            """A regular grid: how far its area is from the model's, its axes, and which of its cells are covered."""
            y = _axis(np.nanmin(self.lat), np.nanmax(self.lat), dy, shift_y)
            y = y[abs(y) < 90]
            x = _axis(np.nanmin(self.lon), np.nanmax(self.lon), dx, shift_x)[: longitudes.columns_round_the_globe(dx)]
            covered = ~np.isnan(self.positions(y, x)[0])
            narrowing = np.cos(np.radians(y))[:, None]
            area = np.sum(covered * narrowing) * math.radians(dy) * math.radians(dx)
            return abs(area - areas.sum()), y, x, covered

        shifts = np.arange(4) / 4 if len(areas) < _SMALL else [0.5]
        _, y, x, covered = min((candidate(*shift) for shift in product(shifts, repeat=2)), key=lambda grid: grid[0])
        rows, columns = (np.flatnonzero(covered.any(axis=axis)) for axis in (1, 0))
        return y[rows[0] : rows[-1] + 1], x[columns[0] : columns[-1] + 1], (dy, dx)

    def positions(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The fractional row and column at each regular cell, which round to its nearest cell's; NaN outside."""
        targets = on_sphere(*np.meshgrid(y, x, indexing="ij"))
        cells = np.argwhere(self.located)[self.tree.query(targets)[1]]
        rows, columns = cells[..., 0], cells[..., 1]
        offset, own = targets - self.points[rows, columns], self.sides[rows, columns]
        gram = np.einsum("...ik,...jk->...ij", own, own) + 1e-30 * np.eye(2)
        along = np.linalg.solve(gram, np.einsum("...ik,...k->...i", own, offset)[..., None])[..., 0]  # in cells
        surrounded = np.pad(self.located, 1)
        inside = np.linalg.norm(offset, axis=-1) <= np.linalg.norm(own, axis=-1).sum(axis=-1)
        for axis, step in enumerate(np.eye(2, dtype=int)):
            neighbour = cells + 1 + np.sign(along[..., axis]).astype(int)[..., None] * step
            has_neighbour = surrounded[neighbour[..., 0], neighbour[..., 1]]
            inside &= (abs(along[..., axis]) <= 0.505) | has_neighbour
            along[..., axis] *= has_neighbour
        places = np.where(inside[..., None], cells + along.clip(-0.499, 0.499), np.nan)
        return np.moveaxis(places, -1, 0).astype("float32")


def on_sphere(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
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
