"""Named polygons, and the share of each cell that they cover."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import shapely
from exactextract import exact_extract
from exactextract.feature import JSONFeatureSource
from exactextract.raster import NumPyRasterSource
from shapely import affinity

from planktide.grids import longitudes
from planktide.grids.errors import GridError
from planktide.grids.grid import LONLAT, Grid, transformer
from planktide.grids.regions import Box

_NAME_FIELDS = ("name", "title", "geoname", "zone", "label", "provdescr")


@dataclass(frozen=True)
class Zones:
    names: tuple[str, ...]
    shapes: tuple[shapely.MultiPolygon, ...]  # in longitude and latitude, continuous across the antimeridian
    files: tuple[Path, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def box(self) -> Box:
        """The narrowest box round all zones, which may cross the antimeridian."""
        bounds = shapely.bounds(shapely.get_parts(self.shapes))
        west, east = longitudes.narrowest_span(bounds[:, 0], bounds[:, 2])
        return west, max(float(bounds[:, 1].min()), -90), east, min(float(bounds[:, 3].max()), 90)

    def areas(self) -> np.ndarray:
        """In km2. Edges are straight in longitude and latitude, as they are when cells are matched."""
        equal_area = pyproj.Proj("+proj=cea +ellps=WGS84 +units=km +over")
        return shapely.area(shapely.transform(shapely.segmentize(self.shapes, 0.05), equal_area, interleaved=False))

    def on(self, grid: Grid) -> list[shapely.MultiPolygon]:
        """Each zone's part on `grid`, in the grid's own coordinates."""
        return [on_grid(shape, grid) for shape in self.shapes]

    def to_geojson(self) -> str:
        features = [
            {"type": "Feature", "properties": {"name": name}, "geometry": shape.__geo_interface__}
            for name, shape in zip(self.names, self.shapes, strict=True)
        ]
        return json.dumps({"type": "FeatureCollection", "features": features})

    @classmethod
    def from_geojson(cls, text: str) -> "Zones":
        """The reverse of `to_geojson`."""
        features = json.loads(text)["features"]
        return cls(
            tuple(f["properties"]["name"] for f in features),
            tuple(shapely.geometry.shape(f["geometry"]) for f in features),
        )


def polygons(shape: Any) -> shapely.MultiPolygon:
    parts = shapely.get_parts(shapely.get_parts(shape))
    return shapely.MultiPolygon([part for part in parts if isinstance(part, shapely.Polygon) and part.area > 0])


def on_grid(shape: Any, grid: Grid) -> shapely.MultiPolygon:
    west, south, east, north = grid.box
    margin = 0.05 * (north - south)
    # A projection would fold what lies past its seam back across the whole map.
    sideways = margin if grid.geographic else min(margin, (longitudes.TURN - 1e-6 - (east - west)) / 2)
    frame = shapely.box(west - sideways, south - margin, east + sideways, north + margin)
    copies = [affinity.translate(shape, shift) for shift in (-longitudes.TURN, 0, longitudes.TURN)]
    inside = polygons(shapely.union_all(shapely.intersection(copies, frame)))
    if grid.geographic or inside.is_empty:
        return inside
    dense = shapely.segmentize(inside, (north - south) / 200)
    return polygons(
        shapely.make_valid(shapely.transform(dense, transformer(LONLAT, grid.crs).transform, interleaved=False))
    )


def polygons_within(shape: Any, grid: Grid) -> shapely.MultiPolygon:
    """The part inside `grid` of a shape that is already in its coordinates."""
    return polygons(shapely.intersection(shape, shapely.box(*grid.bounds)))


def coverage(shapes: Sequence[Any], grid: Grid) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """For each shape that touches `grid`: its position, the flat indices of its cells, and their covered shares."""
    rows, columns = grid.shape
    for position, shape in enumerate(shapes):
        part = polygons_within(shape, grid)
        if part.is_empty:
            continue
        cells = NumPyRasterSource(np.arange(rows * columns, dtype=float).reshape(grid.shape)[::-1].copy(), *grid.bounds)
        feature = {"type": "Feature", "properties": {}, "geometry": part.__geo_interface__}
        found = exact_extract(cells, JSONFeatureSource([feature]), ["values", "coverage"])[0]["properties"]
        share = np.asarray(found["coverage"], float)
        real = share > 1e-6  # not a sliver left by rounding along a shared edge
        yield position, np.asarray(found["values"], int)[real], share[real]


def read_zones(path: Path, field: str | None = None, keep: Sequence[str] = (), layer: str | None = None) -> Zones:
    """Zones named by `field`; only those that match a name or wildcard in `keep`. Namesakes are merged."""
    crs, geometries, columns = _read(path, layer)
    names = _names(columns, field, len(geometries), path)
    wanted = _matching(names, keep, path)
    groups: dict[str, list[Any]] = {}
    problems: dict[str, list[str]] = {}
    for name, geometry in zip(names, geometries, strict=True):
        if name in wanted:
            shape, problem = _clean(shapely.from_wkb(geometry, on_invalid="fix"), crs, path)
            if problem:
                problems.setdefault(problem, []).append(name)
            if not shape.is_empty:
                groups.setdefault(name, []).append(shape)
    if not groups:
        raise GridError(f"{path} has no polygon among the chosen zones. Zones must be areas, not points or lines.")
    return Zones(
        tuple(groups),
        tuple(polygons(shapely.union_all(shapes)) for shapes in groups.values()),
        (path, *(side for end in (".dbf", ".prj") if (side := path.with_suffix(end)).exists())),
        tuple(f"Zones {problem}: {'; '.join(dict.fromkeys(named))}." for problem, named in problems.items()),
    )


def _read(path: Path, layer: str | None) -> tuple[pyproj.CRS | None, np.ndarray, dict[str, np.ndarray]]:
    import pyogrio  # brings in a second GDAL, which nothing else needs

    if not path.exists():
        raise GridError(f"The zones file {path} does not exist. Check the path.")
    try:
        layers = [name for name, kind in pyogrio.list_layers(path) if kind and not re.search("Point|Line", kind)]
        chosen = [name for name in layers if layer in (name, None)]
        meta, _, geometries, values = pyogrio.raw.read(path, layer=next(iter(chosen), 0), force_2d=True)
    except (RuntimeError, ValueError, IndexError) as error:
        raise GridError(
            f"Cannot read zones from {path} ({str(error).split(';')[0]}). Give GeoJSON in UTF-8, a GeoPackage, or a "
            "shapefile with its .shx, .dbf and .prj."
        ) from error
    if not layers:
        raise GridError(f"{path} has no polygons. Zones must be areas, not points or lines.")
    if len(chosen) != 1:
        raise GridError(f"{path} has the polygon layers {', '.join(layers)}. Name one of them as FILE:LAYER.")
    return (
        pyproj.CRS(meta["crs"]) if meta["crs"] else None,
        geometries,
        dict(zip(meta["fields"], values, strict=True)),
    )


def _names(columns: dict[str, np.ndarray], field: str | None, count: int, path: Path) -> list[str]:
    by_case = {name.lower(): name for name in columns}
    if field is None:
        texts = [name for name, values in columns.items() if values.dtype == object]
        field = next((by_case[name] for name in _NAME_FIELDS if name in by_case), next(iter(texts or columns), None))
    elif field.lower() not in by_case:
        raise GridError(f"{path} has no field '{field}'. Choose from: {', '.join(columns)}.")
    values = [None] * count if field is None else columns[field if field in columns else by_case[field.lower()]]
    return [
        f"zone {row + 1}" if value in (None, "") or value != value else str(value) for row, value in enumerate(values)
    ]


def _matching(names: list[str], keep: Sequence[str], path: Path) -> set[str]:
    wanted = set()
    for pattern in keep or ["*"]:
        found = {pattern} & set(names) or {name for name in names if fnmatchcase(name.lower(), pattern.lower())}
        if not found:
            near = [name for name in names if pattern.lower() in name.lower()]
            near = near or get_close_matches(pattern, names, n=5, cutoff=0)
            raise GridError(
                f"{path} has no zone '{pattern}'. The nearest are: {'; '.join(near[:8])}. A * matches any text."
            )
        wanted |= found
    return wanted


def _clean(geometry: Any, crs: pyproj.CRS | None, path: Path) -> tuple[shapely.MultiPolygon, str | None]:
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
        raise GridError(f"The coordinates in {path} do not fit its CRS. Give it the right one, such as its .prj file.")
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
