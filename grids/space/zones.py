"""Named polygons, and the share of each cell that they cover."""

import json
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pyproj
import shapely
from exactextract import exact_extract
from exactextract.feature import JSONFeatureSource
from exactextract.raster import NumPyRasterSource
from shapely import affinity

from planktide.grids.space import longitudes
from planktide.grids.space.grid import LONLAT, Grid, transformer
from planktide.grids.space.regions import Box
from planktide.grids.text import agreeing

_MOST_NAMED = 12  # zones in one warning


@dataclass(frozen=True)
class Zones:
    names: tuple[str, ...]
    shapes: tuple[shapely.MultiPolygon, ...]  # in longitude and latitude, continuous across the antimeridian
    files: tuple[Path, ...] = ()
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    problems: Mapping[str, Sequence[str]] = field(default_factory=dict)  # what was wrong, and with which zones
    merged: Mapping[str, int] = field(default_factory=dict)  # the zones that several features make up, and how many

    def about_repairs(self, passed_over: Container[str] = ()) -> list[str]:
        """Warnings of what was done to the file's features, apart from those of the zones that are `passed_over`."""
        warnings = [
            f"Zones {problem}: {'; '.join(named)}."
            for problem, names in self.problems.items()
            if (named := [name for name in dict.fromkeys(names) if name not in passed_over])
        ]
        if merged := [f"{name} ({count})" for name, count in self.merged.items() if name not in passed_over]:
            start = agreeing(len(merged), f"{len(merged):,} [zone is|zones are] merged from features that share a name")
            warnings.append(
                f"{start}: {'; '.join(merged[:_MOST_NAMED])}. To keep those apart, name them by another field with "
                "--zone-field."
            )
        return warnings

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


def polygons(shape: shapely.Geometry) -> shapely.MultiPolygon:
    """The parts of a shape that have an area."""
    parts = shapely.get_parts(shapely.get_parts(shape))
    has_area = (shapely.get_type_id(parts) == shapely.GeometryType.POLYGON) & (shapely.area(parts) > 0)
    return shapely.multipolygons(parts[has_area]) if has_area.any() else shapely.MultiPolygon()


def frame_around(grid: Grid) -> Box:
    """The grid's box of longitude and latitude, with a margin."""
    west, south, east, north = grid.box
    margin = 0.05 * (north - south)
    # A projection would fold what lies past its seam back across the whole map.
    sideways = margin if grid.geographic else min(margin, (longitudes.TURN - 1e-6 - (east - west)) / 2)
    return west - sideways, south - margin, east + sideways, north + margin


def on_grid(shape: shapely.Geometry, grid: Grid) -> shapely.MultiPolygon:
    """The part on and just around `grid` of a shape in longitude and latitude, in the grid's own coordinates."""
    copies = [affinity.translate(shape, shift) for shift in (-longitudes.TURN, 0, longitudes.TURN)]
    inside = shapely.union_all(shapely.intersection(copies, shapely.box(*frame_around(grid))))
    return in_own_coordinates(polygons(inside), grid)


def in_own_coordinates(shape: shapely.MultiPolygon, grid: Grid) -> shapely.MultiPolygon:
    """A shape in longitude and latitude that lies within the `frame_around` a grid."""
    if grid.geographic or shape.is_empty:
        return shape
    _, south, _, north = grid.box
    dense = shapely.segmentize(shape, (north - south) / 200)
    return polygons(
        shapely.make_valid(shapely.transform(dense, transformer(LONLAT, grid.crs).transform, interleaved=False))
    )


def polygons_within(shape: shapely.Geometry, grid: Grid) -> shapely.MultiPolygon:
    """The part inside `grid` of a shape that is already in its coordinates."""
    return polygons(shapely.intersection(shape, shapely.box(*grid.bounds)))


def coverage(shapes: Sequence[shapely.Geometry], grid: Grid) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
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


def water_in_cover(covered: np.ndarray, water: np.ndarray) -> np.ndarray:
    """The km2 of water in each km2 that zones cover, given both as shares of cells that are partly land.

    Zones at sea follow the coast, so they are taken to cover a cell's water before its land.
    """
    has_all_the_water = (covered > 0) & (covered > np.minimum(water, 1 - 1e-5))
    return np.divide(water, covered, out=np.ones(covered.shape), where=has_all_the_water)
