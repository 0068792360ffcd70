"""Put a current from a model's curved grid on a regular one, and find the angle by which its components are turned.

Each component is interpolated from its own points, which centres a staggered pair. With the grid's x at the angle a,
anticlockwise from east, the eastward current is then u cos a - v sin a, and the northward one u sin a + v cos a.
"""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from planktide.grids.raster import Raster
from planktide.grids.readers.components import Frame, WrongMotion
from planktide.grids.readers.options import Reading
from planktide.grids.readers.rasters.curvilinear import CurvedGrid, on_sphere
from planktide.grids.readers.rasters.decoder import Decoder
from planktide.grids.readers.rasters.native import ComponentRaster, NativeRaster, canonical

_SAME_POINT = 2e-7  # Earth radii, or about a metre
_SLIGHT = 2.0  # degrees; a grid that is turned by less has nearly the same current in either frame
_SKEWED, _TOO_SKEWED = 5.0, 30.0  # degrees by which a grid's lines typically miss a right angle
_POLAR = 80.0  # degrees of latitude, past which east turns too fast for an angle to be averaged between cells
_AGREES = 5.0  # degrees by which a file's own angle may typically differ from that of its coordinates


class Regridded(NamedTuple):
    along_x: list[Raster]
    along_y: list[Raster]
    angle: Raster | None  # in radians, unless the components are eastward and northward already


def regrid_pair(along_x: list[ComponentRaster], along_y: list[ComponentRaster]) -> Regridded:
    """All the files of each component have the same coordinates."""
    (u, reading, _), (v, _, _) = along_x[0], along_y[0]
    grids = [CurvedGrid.of(native.y, native.x) for native in (u, v)]
    is_staggered = u.y.shape != v.y.shape or bool((abs(grids[0].points - grids[1].points) > _SAME_POINT).any())
    y, x, cell = grids[0].regular_axes()
    places = [grid.positions(y, x) for grid in grids]
    if not np.isfinite(places[0] + places[1]).any():
        raise WrongMotion(f"{u.name} and {v.name} cover different places. Give both components of one model's grid.")

    x_axes, y_axes = (_headings(grids[0].sides[..., axis, :], grids[0].points) for axis in (1, 0))
    turn = float(np.nanpercentile(abs(np.angle(x_axes, deg=True)), 95))
    frame = _frame(along_x, along_y, is_staggered, turn)
    kind = "curved, staggered" if is_staggered else "curved"
    said = (
        f"Its {grids[0].located.sum():,} cells lie on a {kind} grid. Each component is "
        f"interpolated from its own points to regular cells of {cell[1]:.4g} x {cell[0]:.4g} degrees."
    )
    angle = None
    if frame is Frame.GRID:
        headings, source = _heading_of_x(u, x_axes, y_axes, reading)
        angles = _angles_at(y, x, places[0], headings, grids[0].points)
        said += (
            f" {u.name} and {v.name} run along its lines, and are turned to east and north by {source}, which is "
            f"up to {np.degrees(np.nanmax(abs(angles))):.0f} degrees."
        )
        angle = _as_raster(angles, replace(u, y=y, x=x, cell=cell), reading)
    reading.warnings.append(said)

    # A staggered grid has no value on a side that is a coast, so the cell's other side must serve up to there.
    least = 1e-3 if is_staggered else 0.5
    rasters = [
        [
            canonical(replace(native, y=y, x=x, cell=cell, gathered=(at[0], at[1]), least_weight=least), own)
            for native, own, _ in files
        ]
        for files, at in zip((along_x, along_y), places, strict=True)
    ]
    return Regridded(rasters[0], rasters[1], angle)


def angle_on_straight_axes(u: NativeRaster, reading: Reading) -> Raster | None:
    """That of a current along a model's grid, if it was interpolated to longitudes and latitudes but never turned."""
    if u.angle is None or (turn := np.nanmax(abs(np.angle(u.angle, deg=True)))) < _SLIGHT:
        reading.notes.append("The components run along the grid's x and y, which point east and north.")
        return None
    reading.warnings.append(
        f"Its axes point east and north, but its variable angle says that the components are turned by up to "
        f"{turn:.0f} degrees, so they are turned back by that. If they are east and north already, give them the "
        "standard names eastward_sea_water_velocity and northward_sea_water_velocity."
    )
    return _as_raster(np.angle(u.angle), u, reading)


def _as_raster(angles: np.ndarray, like: NativeRaster, reading: Reading) -> Raster:
    slices = [xr.Variable(like.dims, angles)]
    native = NativeRaster("angle", "rad", slices, None, like.dims, like.y, like.x, Decoder(), cell=like.cell)
    return canonical(native, Reading(reading.origin, reading.options))


def _frame(along_x: list[ComponentRaster], along_y: list[ComponentRaster], is_staggered: bool, turn: float) -> Frame:
    """Whether the pair follows the grid or the compass. `turn` is how far those differ, in degrees."""
    (u, reading, _), (v, _, _) = along_x[0], along_y[0]
    components = [own.component for own in (*along_x, *along_y)]
    frames, pair = {component.frame for component in components}, f"{u.name} and {v.name}"
    advice = (
        "the standard names sea_water_x_velocity and sea_water_y_velocity if they run along the grid, or "
        "eastward_sea_water_velocity and northward_sea_water_velocity if not."
    )
    if {Frame.COMPASS, Frame.GRID} <= frames:
        raise WrongMotion(f"of {pair}, some run along its curved grid and some by the compass. Give a matching pair.")
    if disputed := [component for component in components if component.is_disputed]:
        frame, is_guess, why = disputed[0].frame, True, "though some of their attributes say otherwise"
    elif Frame.GRID in frames:
        return Frame.GRID
    elif Frame.COMPASS in frames:
        frame, is_guess, why = Frame.COMPASS, is_staggered, "as they say, though they lie on a staggered grid"
    elif is_staggered:
        frame, is_guess, why = Frame.GRID, True, "since they lie on the sides of its cells"
    elif re.search(r"grid_?U(?![a-zA-Z])", " ".join([*reading.names, *u.dims])):
        frame, is_guess, why = Frame.GRID, True, "as they do in NEMO's grid_U and grid_V"
    elif Frame.ZONAL in frames:
        frame, is_guess, why = Frame.COMPASS, True, "since they are called zonal and meridional"
    elif u.angle is not None:
        frame, is_guess, why = Frame.GRID, True, "since the file gives the grid's angle"
    elif turn < _SLIGHT:
        return Frame.COMPASS
    else:
        raise WrongMotion(
            f"its curved grid is turned by up to {turn:.0f} degrees, and {pair} do not say whether they run along it "
            f"or to the east and north. Give them {advice}"
        )
    if is_guess and turn >= _SLIGHT:
        way = "along the grid's lines" if frame is Frame.GRID else "to the east and north"
        reading.warnings.append(f"{pair} are taken to run {way}, {why}. To settle that, give them {advice}")
    return frame


def _heading_of_x(u: NativeRaster, x_axes: np.ndarray, y_axes: np.ndarray, reading: Reading) -> tuple[np.ndarray, str]:
    """Where the grid's x points in each cell, and what says so."""
    by_y = y_axes / 1j  # where x would point if it were square to y
    skew = float(np.nanmedian(abs(np.angle(by_y * x_axes.conj(), deg=True))))
    if skew > _TOO_SKEWED:
        fault = "its rows or columns are mirrored" if skew > 90 else f"its lines are {skew:.0f} degrees from square"
        raise WrongMotion(
            f"{u.name} runs along a curved grid, but {fault}, so its direction is unclear. Give the file as the model "
            "wrote it, or turn both components to east and north first."
        )
    headings = x_axes + by_y  # halfway between the two
    if u.angle is not None:
        difference = float(np.nanmedian(abs(np.angle(u.angle * headings.conj(), deg=True))))
        if difference <= _AGREES:
            return np.where(np.isnan(u.angle) | (abs(u.y) > _POLAR), headings, u.angle), "the file's own angle"
        reading.warnings.append(
            f"Its variable angle is typically {difference:.0f} degrees from the direction of its own grid, and is not "
            "used. Check its unit."
        )
    if skew > _SKEWED:
        reading.warnings.append(
            f"Its grid's lines are typically {skew:.0f} degrees from square, so the current's direction may be off by "
            "half of that."
        )
    return headings, "the angle of its coordinates"


def _compass(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The unit vectors to the east and to the north, at points on the sphere."""
    lon = np.arctan2(points[..., 1], points[..., 0])
    east = np.stack([-np.sin(lon), np.cos(lon), np.zeros_like(lon)], axis=-1)
    return east, np.cross(points, east)


def _headings(vectors: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The directions of vectors along the sphere, as complex numbers of length 1: east is 1, and north is i."""
    east, north = (np.sum(vectors * unit, axis=-1) for unit in _compass(points))
    return np.exp(1j * np.arctan2(north, east))


def _angles_at(
    y: np.ndarray, x: np.ndarray, places: np.ndarray, headings: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """The angle in each regular cell. It is interpolated as a vector in space, which is smooth across a pole."""
    from scipy.ndimage import map_coordinates

    east, north = _compass(points)
    vectors = np.nan_to_num(headings.real[..., None] * east + headings.imag[..., None] * north)
    at = np.nan_to_num(places)
    moved = np.stack([map_coordinates(vectors[..., axis], at, order=1, mode="nearest") for axis in range(3)], axis=-1)
    angles = np.angle(_headings(moved, on_sphere(*np.meshgrid(y, x, indexing="ij"))))
    return np.where(np.isnan(places[0]), np.nan, angles)
