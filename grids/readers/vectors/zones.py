"""Read zones from vector files, and repair their polygons."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyproj
import shapely

from planktide.grids.errors import GridError
from planktide.grids.origins import Origin
from planktide.grids.readers.vectors.layers import Layer, files_of, layer_in_memory, layers_in, names_of, read_layer
from planktide.grids.space import longitudes
from planktide.grids.space.grid import LONLAT, transformer
from planktide.grids.space.zones import Zones, polygons
from planktide.grids.text import names_matching


def read_zones(origin: Origin, field: str | None = None, keep: Sequence[str] = (), layer: str | None = None) -> Zones:
    """Zones named by `field`; only those that match a name or a wildcard in `keep`. Namesakes are merged."""
    features: list[tuple[str, shapely.Geometry, pyproj.CRS | None]] = []
    for one in _layers(origin, layer):
        names = names_of(one.columns, field, len(one.geometries), len(features), origin, "zone")
        features += [(name, geometry, one.crs) for name, geometry in zip(names, one.geometries, strict=True)]
    wanted = names_matching([name for name, _, _ in features], keep, origin)

    groups: dict[str, list[shapely.MultiPolygon]] = {}
    problems: dict[str, list[str]] = {}
    for name, geometry, crs in features:
        if name in wanted:
            shape, problem = _clean(shapely.from_wkb(geometry, on_invalid="fix"), crs, origin)
            if problem:
                problems.setdefault(problem, []).append(name)
            if not shape.is_empty:
                groups.setdefault(name, []).append(shape)
    if not groups:
        raise GridError(f"{origin} has no polygon among the chosen zones. Zones must be areas, not points or lines.")

    merged = {name: len(shapes) for name, shapes in groups.items() if len(shapes) > 1}
    shapes = tuple(polygons(shapely.union_all(shapes)) for shapes in groups.values())
    return Zones(tuple(groups), shapes, files_of(origin), problems=problems, merged=merged)


def _layers(origin: Origin, wanted: str | None) -> list[Layer]:
    if isinstance(origin, Path):
        return [read_layer(file, name, origin, "zones") for file, name in _chosen_layers(origin, wanted)]
    if wanted:
        raise GridError(f"{origin} has no layers to choose '{wanted}' from. Give only the features of that layer.")
    layer = layer_in_memory(origin, "zones")
    if not (shapely.get_dimensions(shapely.from_wkb(layer.geometries, on_invalid="fix")) == 2).any():
        raise _no_polygons(origin)
    return [layer]


def _no_polygons(origin: Origin) -> GridError:
    return GridError(f"{origin} has no polygons. Zones must be areas, not points or lines.")


def _chosen_layers(path: Path, wanted: str | None) -> list[tuple[Path, str]]:
    """The layers of polygons to read. KML's folders are one set of zones, and so are the parts of a split layer."""
    found = layers_in(path, "zones", lambda kind: not re.search("Point|Line", kind))
    if not found:
        raise _no_polygons(path)
    chosen = [(file, name) for file, name in found if wanted in (name, None)]
    is_kml = all(file.suffix.lower() == ".kml" for file, _ in found)
    if not chosen or (len({name for _, name in chosen}) > 1 and not is_kml):
        names = ", ".join(dict.fromkeys(name for _, name in found))
        raise GridError(f"{path} has the polygon layers {names}. Name one of them as FILE:LAYER.")
    return [(file, name) for file, name in chosen if file.suffix == chosen[0][0].suffix]  # not one layer in two formats


def _clean(
    geometry: shapely.Geometry | None, crs: pyproj.CRS | None, origin: Origin
) -> tuple[shapely.MultiPolygon, str | None]:
    """A valid shape in longitude and latitude, and what had to be done to it."""
    parts = [
        part
        for part in shapely.get_parts(shapely.get_parts(geometry))
        if isinstance(part, shapely.Polygon) and part.length
    ]
    shape, problem = shapely.MultiPolygon(parts), None
    projected = bool(parts) and crs is not None and crs.is_projected
    if parts and crs is not None and not crs.equals(LONLAT, ignore_axis_order=True):
        dense = shapely.segmentize(shape, shape.length / 500) if projected else shape
        shape = shapely.transform(dense, transformer(crs, LONLAT).transform, interleaved=False)
    if parts and not (np.abs(shape.bounds) <= (361, 90.01, 541, 90.01)).all():
        raise GridError(
            f"The coordinates in {origin} do not fit its CRS. Give it the right one, such as its .prj file."
        )
    repaired = []
    for part in shapely.get_parts(shape):
        jumps = abs(np.diff(shapely.get_coordinates(part.exterior)[:, 0]))
        # An edge from -180 to 180 may be a band round the globe; one from 179 to -179 is not.
        if (jumps > 180).any() and (projected or not part.is_valid or ((jumps > 300) & (jumps < 359.999)).any()):
            part, problem = _unwrapped(part), "taken to cross the antimeridian"
        if not part.is_valid:
            part, problem = shapely.make_valid(part, method="structure"), "with invalid polygons, repaired"
        repaired.append(part)
    globe = shapely.box(-720, -90, 720, 90)  # rounding puts some vertices past a pole
    whole = polygons(shapely.intersection(shapely.union_all(repaired), globe))
    return whole, "with no polygon, left out" if whole.is_empty else problem


def _unwrapped(polygon: shapely.Polygon) -> shapely.Polygon:
    """A polygon across the antimeridian, with longitudes that run on past it."""
    rings: list[np.ndarray] = []
    for ring in shapely.get_rings(polygon):
        points = shapely.get_coordinates(ring)
        points[:, 0] = longitudes.unwrap(points[:, 0])
        if rings:
            points[:, 0] += longitudes.shift_towards(rings[0][:, 0].mean(), points[:, 0].mean())
        if abs(points[-1, 0] - points[0, 0]) > 180:  # it goes round a pole
            pole = 90 * np.sign(points[:, 1].mean())
            points = np.vstack([points, (points[-1, 0], pole), (points[0, 0], pole)])
        rings.append(points)
    return shapely.Polygon(rings[0], rings[1:])
