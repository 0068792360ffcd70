"""Vector files as portals deliver them: in archives, in folders, and with poor sidecars.

`what` is the plural that error messages call a file's content, such as "zones".
"""

from __future__ import annotations

import re
import shutil
import tempfile
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from planktide.grids.errors import GridError
from planktide.grids.origins import InMemory, Origin
from planktide.grids.readers import archives
from planktide.grids.readers.vectors.geojson import geojson_of

if TYPE_CHECKING:  # slow to import, and every table is checked against the names here
    import pyproj

VECTOR_FILES = (".shp", ".gpkg", ".geojson", ".json", ".kml", ".gml", ".fgb", ".gdb", ".tab")
_NAME_FIELDS = ("name", "title", "geoname", "zone", "label", "provdescr")


class Layer(NamedTuple):
    crs: pyproj.CRS | None
    geometries: np.ndarray  # as WKB
    columns: dict[str, np.ndarray]


def files_of(origin: Origin) -> tuple[Path, ...]:
    """A file and its sidecars. An object in memory has none."""
    if isinstance(origin, InMemory):
        return ()
    sidecars = [origin.with_suffix(suffix) for suffix in (".dbf", ".prj", ".cpg")]
    return origin, *filter(Path.exists, sidecars)


def layers_in(path: Path, what: str, is_wanted: Callable[[str], bool]) -> list[tuple[Path, str]]:
    """The file and the name of each layer whose type of geometry is wanted."""
    import pyogrio  # brings in a second GDAL, which nothing else needs

    found = []
    for file in _vector_files(path, what):
        try:
            found += [(file, name) for name, kind in pyogrio.list_layers(file) if kind and is_wanted(kind)]
        except (RuntimeError, ValueError) as error:
            if file == path or file.suffix.lower() != ".json":  # in an archive, that may be a note
                raise _cannot_read(path, error, what) from error
    return found


def _cannot_read(origin: Origin, error: Exception, what: str) -> GridError:
    return GridError(
        f"Cannot read {what} from {origin} ({str(error).split(';')[0]}). Give GeoJSON in UTF-8, a GeoPackage, KML, or "
        "a shapefile with its .shx, .dbf and .prj."
    )


def _vector_files(path: Path, what: str) -> list[Path]:
    if not path.exists():
        raise GridError(f"The {what} file {path} does not exist. Check the path.")
    if not archives.is_archive(path):
        return [path]
    try:
        folder = archives.unpack(path)
    except GridError as error:
        raise GridError(f"Cannot read {what} from {path}: {error}") from error
    return sorted(file for file in folder.rglob("*") if file.suffix.lower() in VECTOR_FILES)


def read_layer(file: Path, name: str, path: Path, what: str) -> Layer:
    import pyogrio
    import pyproj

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
        raise _cannot_read(path, error, what) from error

    columns = dict(zip(meta["fields"], values, strict=True))
    if file.suffix.lower() == ".shp" and not file.with_suffix(".cpg").exists():
        columns = _as_utf8_if_it_is(columns)
    return Layer(pyproj.CRS(meta["crs"]) if meta["crs"] else _crs_by_its_code(file, path), geometries, columns)


def layer_in_memory(origin: InMemory, what: str) -> Layer:
    """GDAL reads the features from their GeoJSON, as it would from a file."""
    import pyogrio
    import pyproj

    try:
        content = geojson_of(origin.data)
    except GridError as error:
        raise GridError(f"Cannot read {what} from {origin}: {error}") from error
    try:
        meta, _, geometries, values = pyogrio.raw.read(content, force_2d=True)
    except (RuntimeError, ValueError, IndexError) as error:
        raise _cannot_read(origin, error, what) from error
    crs = pyproj.CRS(meta["crs"]) if meta["crs"] else None
    return Layer(crs, geometries, dict(zip(meta["fields"], values, strict=True)))


def _crs_by_its_code(file: Path, path: Path) -> pyproj.CRS | None:
    """The CRS that a .prj file names last, for when its own definition cannot be parsed."""
    import pyproj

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


def names_of(
    columns: dict[str, np.ndarray], field: str | None, count: int, before: int, origin: Origin, word: str
) -> list[str]:
    """Each feature's name. One that has none is called `word` with its number, counted on from `before`."""
    by_case = {name.lower(): name for name in columns}
    if field is not None and field.lower() not in by_case:
        raise GridError(f"{origin} has no field '{field}'. Choose from: {', '.join(columns)}.")
    field = name_field(columns) if field is None else field if field in columns else by_case[field.lower()]
    values = [None] * count if field is None else columns[field]
    return [f"{word} {before + row + 1}" if _is_blank(value) else str(value) for row, value in enumerate(values)]


def _is_blank(value: object) -> bool:
    return value in (None, "") or value != value


def name_field(columns: dict[str, np.ndarray]) -> str | None:
    """The field that most likely names the features: by its own name, and then by telling them apart."""
    filled = {name: values for name, values in columns.items() if not all(map(_is_blank, values))}
    by_case = {name.lower(): name for name in filled}
    if customary := next((by_case[name] for name in _NAME_FIELDS if name in by_case), None):
        return customary

    def merit(name: str) -> tuple[bool, bool, bool, int, bool]:
        texts = Counter(map(str, filled[name]))
        is_code = bool(re.search(r"(?<![a-z])(f?id|uu?id|code)(?![a-z])|id$", name, re.IGNORECASE))
        says_name = bool(re.search("name|nom|title|label|_nm$", name, re.IGNORECASE))
        is_short = max(map(len, texts)) <= 100
        return filled[name].dtype == object and is_short, says_name, not is_code, len(texts), "name" in name.lower()

    return max(filled, key=merit, default=None)
