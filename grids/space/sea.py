"""The sea on a grid: where the water is, how long the cells' faces are, and which way they face."""

from dataclasses import dataclass

import numpy as np
import pyproj
import shapely
from rasterio import Affine
from rasterio.features import geometry_mask

from planktide.grids.space import longitudes
from planktide.grids.space.coastlines import land
from planktide.grids.space.grid import LONLAT, Axis, Grid, transformer
from planktide.grids.space.regions import widened

# Nearer to a pole than this, a geographic grid's cells are so narrow that exchange across them must be slowed.
POLAR_LATITUDE = 84
_ALONG_A_LINE, _SHORE_CELLS = 64, 400  # how finely a line, and the shore around it, are sampled
_KM_IN_A_DEGREE = 111


def open_water(grid: Grid) -> np.ndarray:
    """Where a cell's centre is not on land, by the shoreline."""
    return ~centres_in(land(grid), grid)


def centres_in(shape: shapely.Geometry, grid: Grid) -> np.ndarray:
    if shape.is_empty:
        return np.zeros(grid.shape, bool)
    return geometry_mask([shape], grid.shape, Affine(*grid.north_up), invert=True)[::-1]


def goes_round_the_globe(grid: Grid) -> bool:
    return grid.geographic and abs(grid.x.size * grid.x.step - longitudes.TURN) < grid.x.step / 2


def in_space(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Points of the ellipsoid, in metres from the Earth's centre along a last dimension."""
    return np.stack(transformer(LONLAT, "EPSG:4978").transform(lon, lat, np.zeros_like(lon)), axis=-1)


@dataclass(frozen=True)
class Geometry:
    """A grid's true shape. Its faces are listed row by row: those between its columns, and then between its rows."""

    grid: Grid
    lengths: np.ndarray  # of the faces, in metres; zero where one is off the globe
    axes: np.ndarray  # (2, 2, rows, columns): the eastward and northward parts of a unit step along x, and along y

    @classmethod
    def of(cls, grid: Grid) -> "Geometry":
        with np.errstate(invalid="ignore"):
            corners = in_space(*grid.to_degrees(*np.meshgrid(grid.x.edges, grid.y.edges)))
            upward, along = np.diff(corners, axis=0), np.diff(corners, axis=1)
            lengths = np.concatenate([np.linalg.norm(sides, axis=-1).ravel() for sides in (upward, along)])
            lengths = np.where(np.isfinite(lengths) & (lengths > 1e-3), lengths, 0)
            if grid.geographic:
                return cls(grid, lengths, np.broadcast_to(np.eye(2)[..., None, None], (2, 2, *grid.shape)))
            lon, lat = np.radians(grid.to_degrees(*np.meshgrid(grid.x.values, grid.y.values)))
            east = np.stack([-np.sin(lon), np.cos(lon), np.zeros_like(lon)], axis=-1)
            north = np.stack([-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)], axis=-1)
            steps = (along[:-1] + along[1:], upward[:, :-1] + upward[:, 1:])
            axes = np.array([[(step * compass).sum(axis=-1) for compass in (east, north)] for step in steps])
            return cls(grid, lengths, np.nan_to_num(axes / np.linalg.norm(axes, axis=1, keepdims=True)))

    @property
    def slowing(self) -> np.ndarray:
        """For each face, the share of the current that crosses it, which is 1 except near a pole."""
        rows, columns = self.grid.shape
        shares = np.ones(len(self.lengths))
        if self.grid.geographic:
            narrowness = np.cos(np.radians(self.grid.y.values)) / np.cos(np.radians(POLAR_LATITUDE))
            shares[: rows * (columns + 1)] = np.repeat(narrowness.clip(0, 1), columns + 1)
        return shares

    @property
    def _normals(self) -> np.ndarray:
        """Like `axes`, but at right angles to the faces that a step along x, and along y, crosses."""
        (x_east, x_north), (y_east, y_north) = self.axes[..., :1, :1] if self.grid.geographic else self.axes
        return np.array([[y_north, -y_east], [-x_north, x_east]]) * np.sign(x_east * y_north - x_north * y_east)

    def fluxes(self, east: np.ndarray, north: np.ndarray) -> np.ndarray:
        """Through each face, in m2/s, from velocities in m/s at the cells' centres."""
        along_x, along_y = (normal[0] * east + normal[1] * north for normal in self._normals)
        return self.at_faces(along_x, along_y) * self.lengths * self.slowing

    def at_faces(self, for_columns: np.ndarray, for_rows: np.ndarray) -> np.ndarray:
        """For each face, the mean of the cells on its sides, taken from one field or the other."""
        beside = np.pad(for_columns, [(0, 0), (1, 1)], "wrap" if goes_round_the_globe(self.grid) else "edge")
        above = np.pad(for_rows, [(1, 1), (0, 0)], "edge")
        return np.concatenate([(beside[:, :-1] + beside[:, 1:]).ravel(), (above[:-1] + above[1:]).ravel()]) / 2

    def velocities(self, fluxes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The reverse of `fluxes`: eastward and northward, at the cells' centres."""
        rows, columns = self.grid.shape
        speeds = np.divide(fluxes, self.lengths, out=np.zeros(len(fluxes)), where=self.lengths > 0)
        beside, above = speeds[: rows * (columns + 1)].reshape(rows, -1), speeds[rows * (columns + 1) :]
        above = above.reshape(-1, columns)
        if goes_round_the_globe(self.grid):
            beside[:, -1] = beside[:, 0]
        along_x, along_y = (beside[:, :-1] + beside[:, 1:]) / 2, (above[:-1] + above[1:]) / 2
        # Solve (along_x, along_y) = normals @ (east, north) in each cell, by Cramer's rule.
        (x_east, x_north), (y_east, y_north) = self._normals
        determinant = x_east * y_north - x_north * y_east
        with np.errstate(invalid="ignore", divide="ignore"):
            east = (y_north * along_x - x_north * along_y) / determinant
            north = (x_east * along_y - y_east * along_x) / determinant
        return east, north


def is_over_water(grid: Grid, lines: np.ndarray, km: np.ndarray, reach_km: float) -> np.ndarray:
    """Whether each line, from the edge of the grid to a source, has no land but for its last `reach_km`."""
    margin = km.max() / _KM_IN_A_DEGREE
    narrowing = max(np.cos(np.radians(abs(lines[1::2]).max())), 0.05)
    west, south, east, north = widened(grid.box, margin / narrowing, margin)
    y, x = (
        Axis(low + (high - low) / _SHORE_CELLS / 2, (high - low) / _SHORE_CELLS, _SHORE_CELLS)
        for low, high in ((south, north), (west, east))
    )
    water = open_water(Grid(y, x, pyproj.CRS(LONLAT)))
    shares = np.linspace(0, 1, _ALONG_A_LINE)[:, None]
    lon, lat = lines[0] + shares * longitudes.wrap(lines[2] - lines[0]), lines[1] + shares * (lines[3] - lines[1])
    is_land = ~water[y.index(lat), x.index(lon, wraps=True)]
    # The land at either end is the shore, where the shoreline may differ from the data.
    first, last = (np.logical_and.accumulate(part, axis=0) for part in (is_land, is_land[::-1]))
    km_ashore = (first | last[::-1]).mean(axis=0) * km
    return ~(is_land & ~first & ~last[::-1]).any(axis=0) & (km_ashore <= reach_km)
