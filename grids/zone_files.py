"""Read zones from vector files, as portals deliver them: in archives, in folders, and with poor sidecars."""

import re
import shutil
import tempfile
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from difflib import get_close_matches
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyproj
import shapely

from planktide.grids import archives, longitudes
from planktide.grids.errors import GridError
from planktide.grids.grid import LONLAT, transformer
from planktide.grids.zones import Zones, polygons

_NAME_FIELDS = ("name", "title", "geoname", "zone", "label", "provdescr")
_VECTOR_FILES = (".shp", ".gpkg", ".geojson", ".json", ".kml", ".gml", ".fgb", ".gdb", ".tab")
_MOST_NAMED = 12  # zones in one warning


class Layer(NamedTuple):
    crs: pyproj.CRS | None
    geometries: np.ndarray  # as WKB
    columns: dict[str, np.ndarray]


def read_zones(path: Path, field: str | None = None, keep: Sequence[str] = (), layer: str | None = None) -> Zones:
    """Zones named by `field`; only those that match a name or a wildcard in `keep`. Namesakes are merged."""
    layers = [_read_layer(file, name, path) for file, name in _chosen_layers(path, layer)]
    features: list[tuple[str, shapely.Geometry, pyproj.CRS | None]] = []
    for one in layers:
        names = _names(one.columns, field, len(one.geometries), len(features), path)
        features += [(name, geometry, one.crs) for name, geometry in zip(names, one.geometries, strict=True)]
    wanted = _matching([name for name, _, _ in features], keep, path)

    groups: dict[str, list[shapely.MultiPolygon]] = {}
    problems: dict[str, list[str]] = {}
    for name, geometry, crs in features:
        if name in wanted:
            shape, problem = _clean(shapely.from_wkb(geometry, on_invalid="fix"), crs, path)
            if problem:
                problems.setdefault(problem, []).append(name)
            if not shape.is_empty:
                groups.setdefault(name, []).append(shape)
    if not groups:
        raise GridError(f"{path} has no polygon among the chosen zones. Zones must be areas, not points or lines.")

    warnings = [f"Zones {problem}: {'; '.join(dict.fromkeys(named))}." for problem, named in problems.items()]
    if merged := [f"{name} ({len(shapes)})" for name, shapes in groups.items() if len(shapes) > 1]:
        warnings.append(
            f"{len(merged):,} zones are merged from features that share a name: {'; '.join(merged[:_MOST_NAMED])}. To "
            "keep those apart, name them by another field with --zone-field."
        )
    sidecars = [path.with_suffix(suffix) for suffix in (".dbf", ".prj", ".cpg")]
    shapes = tuple(polygons(shapely.union_all(shapes)) for shapes in groups.values())
    return Zones(tuple(groups), shapes, (path, *filter(Path.exists, sidecars)), tuple(warnings))


def _cannot_read(path: Path, error: Exception) -> GridError:
    return GridError(
        f"Cannot read zones from {path} ({str(error).split(';')[0]}). Give GeoJSON in UTF-8, a GeoPackage, KML, or a "
        "shapefile with its .shx, .dbf and .prj."
    )


def _vector_files(path: Path) -> list[Path]:
    if not path.exists():
        raise GridError(f"The zones file {path} does not exist. Check the path.")
    if not archives.is_archive(path):
        return [path]
    try:
        folder = archives.unpack(path)
    except GridError as error:
        raise GridError(f"Cannot read zones from {path}: {error}") from error
    return sorted(file for file in folder.rglob("*") if file.suffix.lower() in _VECTOR_FILES)


def _chosen_layers(path: Path, wanted: str | None) -> list[tuple[Path, str]]:
    """The layers of polygons to read. KML's folders are one set of zones, and so are the parts of a split layer."""
    import pyogrio  # brings in a second GDAL, which nothing else needs

    found = []
    for file in _vector_files(path):
        try:
            found += [
                (file, name) for name, kind in pyogrio.list_layers(file) if kind and not re.search("Point|Line", kind)
            ]
        except (RuntimeError, ValueError) as error:
            if file == path or file.suffix.lower() != ".json":  # in an archive, that may be a note
                raise _cannot_read(path, error) from error
    if not found:
        raise GridError(f"{path} has no polygons. Zones must be areas, not points or lines.")
    chosen = [(file, name) for file, name in found if wanted in (name, None)]
    is_kml = all(file.suffix.lower() == ".kml" for file, _ in found)
    if not chosen or (len({name for _, name in chosen}) > 1 and not is_kml):
        names = ", ".join(dict.fromkeys(name for _, name in found))
        raise GridError(f"{path} has the polygon layers {names}. Name one of them as FILE:LAYER.")
    return [(file, name) for file, name in chosen if file.suffix == chosen[0][0].suffix]  # not one layer in two formats


def _read_layer(file: Path, name: str, path: Path) -> Layer:
    import pyogrio

    try:
        try:
            meta, _, geometries, values = pyogrio.raw.read(file, layer=name, force_2d=True)
        except pyogrio.errors.CRSError:  # GDAL stops at a .prj that it cannot parse, so read a copy without it
            with tempfile.TemporaryDirectory() as folder:
                for part in file.parent.iterdir():
                    if part.stem == file.stem and part.suffix.lower() != ".prj":
                        shutil.copy(part, folder)
                meta, _, geometries, values = pyogrio.raw.read(Path(folder, file.name), force_2d=True)
    except (RuntimeError, ValueError, IndexError) as error:
        raise _cannot_read(path, error) from error

    columns = dict(zip(meta["fields"], values, strict=True))
    if file.suffix.lower() == ".shp" and not file.with_suffix(".cpg").exists():
        columns = _as_utf8_if_it_is(columns)
    return Layer(pyproj.CRS(meta["crs"]) if meta["crs"] else _crs_by_its_code(file, path), geometries, columns)


def _crs_by_its_code(file: Path, path: Path) -> pyproj.CRS | None:
    """The CRS that a .prj file names last, for when its own definition cannot be parsed."""
    definition = file.with_suffix(".prj")
    if file.suffix.lower() != ".shp" or not definition.exists() or not definition.stat().st_size:
        return None
    if code := re.search(
        r'(?:AUTHORITY|ID)\[\s*"(\w+)"\s*,\s*"?(\d+)"?\s*\]\s*\]\s*$', definition.read_text(errors="replace")
    ):
        with suppress(pyproj.exceptions.CRSError):
            return pyproj.CRS(f"{code[1]}:{code[2]}")
    raise GridError(f"The .prj file of {path} cannot be read. Replace it, as with ogr2ogr -a_srs EPSG:...")


def _as_utf8_if_it_is(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A shapefile that names no encoding is read as Latin-1. Text that is valid UTF-8 is never so by chance."""

    def recoded(value: object) -> object:
        return value.encode("latin-1").decode() if isinstance(value, str) else value

    repaired = {}
    for name, values in columns.items():
        try:
            repaired[str(recoded(name))] = (
                np.array(list(map(recoded, values)), object) if values.dtype == object else values
            )
        except UnicodeError:
            repaired[name] = values
    return repaired


def _names(columns: dict[str, np.ndarray], field: str | None, count: int, before: int, path: Path) -> list[str]:
    by_case = {name.lower(): name for name in columns}
    if field is not None and field.lower() not in by_case:
        raise GridError(f"{path} has no field '{field}'. Choose from: {', '.join(columns)}.")
    field = _name_field(columns) if field is None else field if field in columns else by_case[field.lower()]
    values = [None] * count if field is None else columns[field]
    return [f"zone {before + row + 1}" if _is_blank(value) else str(value) for row, value in enumerate(values)]


def _is_blank(value: object) -> bool:
    return value in (None, "") or value != value


def _name_field(columns: dict[str, np.ndarray]) -> str | None:
    """The field that most likely names the features: by its own name, and then by telling them apart."""
    filled = {name: values for name, values in columns.items() if not all(map(_is_blank, values))}
    by_case = {name.lower(): name for name in filled}
    if customary := next((by_case[name] for name in _NAME_FIELDS if name in by_case), None):
        return customary

    def merit(name: str) -> tuple[bool, bool, bool, int, bool]:
        texts = Counter(map(str, filled[name]))
        is_code = bool(re.search(r"(?<![a-z])(f?id|uu?id|code)(?![a-z])|id$", name, re.IGNORECASE))
        says_name = bool(re.search("name|nom|title|label", name, re.IGNORECASE))
        is_short = max(map(len, texts)) <= 100
        return filled[name].dtype == object and is_short, says_name, not is_code, len(texts), "name" in name.lower()

    return max(filled, key=merit, default=None)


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


def _clean(
    geometry: shapely.Geometry | None, crs: pyproj.CRS | None, path: Path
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
