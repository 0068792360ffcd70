"""The canonical grid: two regular, ascending axes and a coordinate reference system."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
import pyproj
import xarray as xr

from planktide.grids.space import longitudes
from planktide.grids.space.regions import Box

LONLAT = "EPSG:4326"
ELLIPSOID = pyproj.Geod(ellps="WGS84")
BLOCK = 512  # cells along each side of what is read, solved and stored at once


@dataclass(frozen=True)
class Axis:
    """Evenly spaced cells, in ascending order."""

    start: float  # centre of the first cell
    step: float
    size: int

    @property
    def values(self) -> np.ndarray:
        return np.round(self.start + self.step * np.arange(self.size), 10)

    @property
    def edges(self) -> np.ndarray:
        return self.start + self.step * (np.arange(self.size + 1) - 0.5)

    @property
    def span(self) -> tuple[float, float]:
        return self.start - self.step / 2, self.start + self.step * (self.size - 0.5)

    def __getitem__(self, part: slice) -> Axis:
        first, stop, _ = part.indices(self.size)
        return Axis(self.start + first * self.step, self.step, max(stop - first, 0))

    def between(self, low: float, high: float) -> Axis:
        """The centres from `low` to `high` on this axis continued both ways."""
        first = math.ceil((low - self.start) / self.step - 1e-6)
        last = math.floor((high - self.start) / self.step + 1e-6)
        return Axis(self.start + first * self.step, self.step, max(last - first + 1, 0))

    def index(self, values: np.ndarray, wraps: bool = False) -> np.ndarray:
        """The cell that holds each value, or -1. Longitudes wrap."""
        offset = longitudes.eastward(self.span[0], values) if wraps else values - self.span[0]
        cells = np.floor(offset / self.step).astype(int)
        return np.where((cells >= 0) & (cells < self.size), cells, -1)

    def lines_up_with(self, other: Axis, wraps: bool = False) -> bool:
        """Whether the two axes have the same cells, to a hundredth of one, wherever they overlap."""
        offset = other.start - self.start
        cells = (longitudes.wrap(offset) if wraps else offset) / self.step
        drift = abs(other.step / self.step - 1) * max(self.size, other.size)
        return drift < 0.01 and abs(cells - round(cells)) < 0.01


@dataclass(frozen=True)
class Grid:
    y: Axis
    x: Axis
    crs: pyproj.CRS

    @classmethod
    def of(cls, data: xr.DataArray | xr.Dataset) -> Grid | None:
        """The grid of something that carries `coordinates()`."""
        if "spatial_ref" not in data.coords:
            return None
        crs = pyproj.CRS(data["spatial_ref"].attrs["crs_wkt"])
        axes = (data[name] for name in (("lat", "lon") if crs.is_geographic else ("y", "x")))
        y, x = (Axis(float(axis[0]), float(axis.attrs["cell_size"]), axis.size) for axis in axes)
        return cls(y, x, crs)

    @property
    def geographic(self) -> bool:
        return self.crs.is_geographic

    @property
    def dims(self) -> tuple[str, str]:
        return ("lat", "lon") if self.geographic else ("y", "x")

    @property
    def shape(self) -> tuple[int, int]:
        return self.y.size, self.x.size

    @property
    def size(self) -> int:
        return self.y.size * self.x.size

    @property
    def bounds(self) -> Box:
        (south, north), (west, east) = self.y.span, self.x.span
        return west, south, east, north

    @property
    def box(self) -> Box:
        """The extent in longitude and latitude."""
        if self.geographic:
            return self.bounds
        west, south, east, north = self.bounds
        to_degrees = transformer(self.crs, LONLAT).transform
        if np.isfinite(to_degrees([west, west, east, east], [south, north, south, north])).all():
            return convert_box(self.bounds, self.crs, LONLAT)
        # A world map, whose corners are off the globe. Its seam is opposite the projection's origin.
        centre = round(float(np.nan_to_num(to_degrees(0, 0)[0], posinf=0)), 6)
        return centre - longitudes.HALF_TURN, -90, centre + longitudes.HALF_TURN, 90

    @property
    def cell_in_degrees(self) -> tuple[float, float]:
        """A cell's mean width and height."""
        west, south, east, north = self.box
        return (east - west) / self.x.size, (north - south) / self.y.size

    @property
    def north_up(self) -> tuple[float, ...]:
        """The affine transform of this grid's values with their rows reversed, as GDAL has them."""
        return self.x.step, 0.0, self.x.span[0], 0.0, -self.y.step, self.y.span[1]

    @property
    def resolution(self) -> str:
        unit = "degrees" if self.geographic else self.crs.axis_info[0].unit_name
        return f"{self.x.step:.6g} x {self.y.step:.6g} {unit}"

    def window(self, rows: slice, columns: slice) -> Grid:
        return Grid(self.y[rows], self.x[columns], self.crs)

    def coarsened(self, factor: int) -> Grid:
        """With each block of `factor` by `factor` cells as one. The last blocks may reach beyond this grid."""
        y, x = (
            Axis(axis.span[0] + axis.step * factor / 2, axis.step * factor, math.ceil(axis.size / factor))
            for axis in (self.y, self.x)
        )
        return Grid(y, x, self.crs)

    def windows(self, side: int = BLOCK) -> Iterator[tuple[slice, slice]]:
        for row, column in product(range(0, self.y.size, side), range(0, self.x.size, side)):
            yield slice(row, min(row + side, self.y.size)), slice(column, min(column + side, self.x.size))

    def positions_of(self, other: Grid) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of this grid that hold each of those of `other`, in the same CRS; -1 if none."""
        return self.y.index(other.y.values), self.x.index(other.x.values, self.geographic)

    def from_degrees(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points in this grid's own coordinates. Longitudes run on from its western edge."""
        if self.geographic:
            return self.x.span[0] + longitudes.eastward(self.x.span[0], lon), lat
        return transformer(LONLAT, self.crs).transform(lon, lat)

    def to_degrees(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The longitudes and latitudes of points in this grid's coordinates."""
        return (x, np.clip(y, -90, 90)) if self.geographic else transformer(self.crs, LONLAT).transform(x, y)

    def centres(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The longitudes and latitudes of the cells at some flat positions."""
        return self.to_degrees(self.x.values[cells % self.x.size], self.y.values[cells // self.x.size])

    def bounds_in(self, crs: pyproj.CRS) -> Box:
        """The box that holds this grid, in the coordinates of `crs`."""
        if self.crs.equals(crs, ignore_axis_order=True):
            return self.bounds
        return self.box if crs.is_geographic else convert_box(self.bounds, self.crs, crs)

    def shares_crs(self, other: Grid) -> bool:
        return self.crs.equals(other.crs, ignore_axis_order=True)

    def lines_up_with(self, other: Grid) -> bool:
        return (
            self.shares_crs(other) and self.y.lines_up_with(other.y) and self.x.lines_up_with(other.x, self.geographic)
        )

    def areas(self) -> np.ndarray:
        """True cell areas on the WGS 84 ellipsoid, in km2."""
        return self._geographic_areas() if self.geographic else self._projected_areas()

    def _geographic_areas(self) -> np.ndarray:
        sine = np.sin(np.radians(np.clip(self.y.edges, -90, 90)))
        e = math.sqrt(ELLIPSOID.es)
        from_equator = ELLIPSOID.b**2 / 2 * (sine / (1 - (e * sine) ** 2) + np.arctanh(e * sine) / e)
        return np.broadcast_to((np.diff(from_equator) * math.radians(self.x.step) / 1e6)[:, None], self.shape)

    def _projected_areas(self) -> np.ndarray:
        """Half the cross product of each cell's diagonals in Earth-centred space, which is right in any projection."""
        x, y = np.meshgrid(self.x.edges, self.y.edges)
        corners = np.stack(transformer(self.crs, "EPSG:4978").transform(x, y, np.zeros_like(x)), axis=-1)
        with np.errstate(invalid="ignore"):
            normal = np.cross(corners[1:, 1:] - corners[:-1, :-1], corners[1:, :-1] - corners[:-1, 1:])
        areas = np.linalg.norm(normal, axis=-1) / 2e6
        rows, columns = np.nonzero(~np.isfinite(areas))
        if len(rows):  # on the rim of a world map: the scale at the centre serves, and beyond the rim is nothing
            projection, metres = pyproj.Proj(self.crs), self.crs.axis_info[0].unit_conversion_factor
            scale = projection.get_factors(*projection(self.x.values[columns], self.y.values[rows], inverse=True))
            areas[rows, columns] = np.nan_to_num(self.x.step * self.y.step * metres**2 / 1e6 / scale.areal_scale)
        return areas

    def coordinates(self) -> dict[str, xr.Variable]:
        """CF coordinates, with the CRS where rioxarray and GDAL look for it."""
        if self.geographic:
            labels = [("latitude", "degrees_north"), ("longitude", "degrees_east")]
        else:
            metres = self.crs.axis_info[0].unit_conversion_factor
            labels = [(f"projection_{a}_coordinate", "m" if metres == 1 else f"{metres!r} m") for a in "yx"]
        coordinates = {}
        for dim, axis, letter, (name, units) in zip(self.dims, (self.y, self.x), "YX", labels, strict=True):
            attrs = {"standard_name": name, "long_name": name.replace("_", " "), "units": units, "axis": letter}
            coordinates[dim] = xr.Variable(dim, axis.values, attrs | {"cell_size": axis.step})
        described = {"long_name": "coordinate reference system", **self.crs.to_cf()}
        return coordinates | {"spatial_ref": xr.Variable((), np.int32(0), described)}


def name_of(crs: pyproj.CRS) -> str:
    """Its own name or, where the file gave it none, that of its projection."""
    unnamed = crs.name.lower() in ("unknown", "undefined", "unnamed", "")
    return crs.coordinate_operation.method_name if unnamed and crs.coordinate_operation else crs.name


def transformer(source: pyproj.CRS | str, target: pyproj.CRS | str) -> pyproj.Transformer:
    return pyproj.Transformer.from_crs(source, target, always_xy=True)


def convert_box(box: Box, source: pyproj.CRS | str, target: pyproj.CRS | str) -> Box:
    """The box in `target` that holds all of `box`."""
    west, south, east, north = transformer(source, target).transform_bounds(*box, densify_pts=101)
    return west, south, longitudes.east_of(west, east), north
