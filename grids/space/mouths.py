"""Which water each source enters, and what is doubtful about that."""

from typing import NamedTuple, Protocol

import numpy as np
import shapely
from scipy.ndimage import binary_erosion, correlate
from scipy.spatial import KDTree

from planktide.grids.space.coastlines import lakes
from planktide.grids.space.grid import ELLIPSOID, Grid
from planktide.grids.space.placement import NO_DATA, OUTSIDE, Doubt, Mouths, beyond
from planktide.grids.space.sea import in_space
from planktide.grids.space.waters import Waters

_FEWEST_CELLS = 5  # a smaller body of water is a flaw of the grid, and no source is moved into it
_SMALL_KM2 = 2_000  # a smaller one that ends within the box is a lagoon or a bay that the grid cuts off
_INLAND_SEA_KM2 = 50_000  # a larger lake counts as a sea
_FAR_KM, _FAR_CELLS = 25, 2  # a move is far if it is over both
_NEIGHBOURS, _NEIGHBOURHOOD_KM = 3, 100
_NEARNESS = (1, 2, 3, 4, 3, 2, 1)  # weights of the cells around one


class Positions(Protocol):
    """Of some sources, in degrees."""

    @property
    def lon(self) -> np.ndarray: ...

    @property
    def lat(self) -> np.ndarray: ...


class Placement(NamedTuple):
    """Where each source enters the sea. One that lies off the grid has no cell, and an infinite distance."""

    cells: np.ndarray  # flat positions in the grid, or -1
    moved_km: np.ndarray  # to the centre of that cell, or 0 if the source lies in it
    lon: np.ndarray  # of that centre
    lat: np.ndarray


def cells_at(grid: Grid, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Their flat positions, or -1 off the grid."""
    x, y = (np.where(np.isfinite(values), values, -1e12) for values in grid.from_degrees(lon, lat))
    rows, columns = grid.y.index(y), grid.x.index(x)
    return np.where((rows >= 0) & (columns >= 0), rows * grid.x.size + columns, -1)


def place(points: Positions, grid: Grid, sea: np.ndarray, receiving: np.ndarray | None = None) -> Placement:
    """A source that is not in a cell of the `sea` is moved to the nearest, or to the nearest that is `receiving`.

    Of cells that are equally near, it takes the one with most sea around it, whichever way the map is turned.
    """
    cells = cells_at(grid, points.lon, points.lat)
    on_grid = cells >= 0
    ashore = on_grid & ~sea.ravel()[cells]

    if ashore.any():
        receiving = sea if receiving is None else receiving
        shore = np.flatnonzero(receiving & ~binary_erosion(receiving, np.ones((3, 3))))
        nearest = range(1, min(len(shore), 4) + 1)
        metres, found = KDTree(in_space(*grid.centres(shore))).query(
            in_space(points.lon[ashore], points.lat[ashore]), nearest
        )
        around = correlate(sea.astype("int16"), np.outer(_NEARNESS, _NEARNESS)).ravel()[shore[found]]
        best = np.where(metres < metres[:, :1] + 1e-3, around, -1).argmax(axis=1)
        cells[ashore] = shore[found[np.arange(len(found)), best]]
    lon, lat = grid.centres(cells)
    distances = np.where(ashore, ELLIPSOID.inv(points.lon, points.lat, lon, lat)[2] / 1e3, 0)
    return Placement(cells, np.where(on_grid, distances, np.inf), lon, lat)


def find_mouths(points: Positions, waters: Waters, reach_km: float) -> Mouths:
    """A source stays in the water that it lies in. One on land goes to the nearest sea, past any lake."""
    grid, bodies = waters.grid, waters.bodies.ravel()
    is_tiny = waters.cells < min(_FEWEST_CELLS, waters.cells[waters.has_data].max())
    is_small = is_tiny | (~waters.is_at_edge & (waters.areas < min(_SMALL_KM2, waters.areas.max())))
    is_water = waters.has_data | ~is_small  # a sea under cloud still takes its own rivers
    is_lake = waters.is_lake & (waters.areas < _INLAND_SEA_KM2)
    is_sea, is_observed = is_water & ~is_tiny, waters.has_data & ~is_tiny
    is_of_lakes = waters.areas[is_observed & waters.is_lake].sum() > waters.areas[is_observed & ~waters.is_lake].sum()
    is_lake &= not is_of_lakes

    wet, receiving = is_water[waters.bodies], is_sea & ~is_lake
    nearest = placed = place(points, grid, wet)
    cell_km = np.sqrt(waters.areas / np.maximum(waters.cells, 1))[bodies[nearest.cells]]
    is_moved = np.isfinite(nearest.moved_km) & (nearest.moved_km > 0)
    if (astray := is_moved & ~receiving[bodies[nearest.cells]]).any():
        # A lake's own shore may lie in a cell of land.
        astray &= ~(is_lake[bodies[nearest.cells]] & (nearest.moved_km < 2 * cell_km) & _in_a_lake(points, waters))
        to_the_sea = place(points, grid, wet, receiving[waters.bodies])
        placed = Placement(*(np.where(astray, *pair) for pair in zip(to_the_sea, nearest, strict=True)))

    body = bodies[placed.cells]
    causes = {
        OUTSIDE: placed.cells < 0,
        beyond(reach_km): placed.moved_km > reach_km,
        NO_DATA: ~waters.has_data[body],
    }
    left_out = np.select(list(causes.values()), list(causes), "")
    doubts = {
        Doubt.FAR: placed.moved_km > np.maximum(_FAR_KM, _FAR_CELLS * cell_km),
        Doubt.PAST_NEARER_WATER: astray & ~is_tiny[bodies[nearest.cells]],
        Doubt.APART: is_moved & _is_apart(points, body, left_out == ""),
        Doubt.LAKE: is_lake[body] & ~is_tiny[body],
        Doubt.CUT_OFF: is_tiny[body] | (is_small & ~waters.is_lake)[body],
    }
    return Mouths(*placed, np.sum([doubt.value * where for doubt, where in doubts.items()], axis=0), left_out)


def _in_a_lake(points: Positions, waters: Waters) -> np.ndarray:
    places = shapely.points(*waters.grid.from_degrees(points.lon, points.lat))
    inside, _ = shapely.STRtree(shapely.get_parts(lakes(waters.grid))).query(places, "within")
    return np.isin(np.arange(len(places)), inside)


def _is_apart(points: Positions, body: np.ndarray, enters: np.ndarray) -> np.ndarray:
    """Whether a source has neighbours, and none of the nearest enters its own body of water."""
    is_apart, body = np.zeros(len(body), bool), body[enters]
    if len(set(body)) > 1:
        places = in_space(points.lon[enters], points.lat[enters])
        _, found = KDTree(places).query(places, _NEIGHBOURS + 1, distance_upper_bound=1e3 * _NEIGHBOURHOOD_KM)
        theirs = np.append(body, -1)[found]  # its own is among them
        is_apart[enters] = ((theirs >= 0).sum(axis=1) > 1) & ((theirs == body[:, None]).sum(axis=1) == 1)
    return is_apart
