"""Sources of a pollutant: named points with loads, from a CSV or a vector file, and their places in the sea."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely

from planktide.grids.errors import GridError
from planktide.grids.readers import archives
from planktide.grids.readers.coordinates import role
from planktide.grids.readers.tables.text import as_numbers, find_header, looks_numeric, read_cells
from planktide.grids.readers.vectors.layers import VECTOR_FILES, files_of, layers_in, names_of, read_layer
from planktide.grids.space import longitudes
from planktide.grids.space.grid import ELLIPSOID, LONLAT, Grid, transformer
from planktide.grids.space.sea import in_space
from planktide.grids.text import decode_text
from planktide.grids.units import tonnes_a_year_in

LOAD = "load"

_LOAD_NAMES = r"loads?([_ ].*)?|.*[_ ]loads?|tonnes?(_per_year)?"
_IDENTIFIERS = r".*id|no|number|index|row|rank|year|fid_?\d*"
_COORDINATE_WORDS = {"lon": r"lon|long|lng|longitude", "lat": r"lat|latitude"}


@dataclass(frozen=True)
class Points:
    names: tuple[str, ...]
    lon: np.ndarray
    lat: np.ndarray
    loads: np.ndarray  # in tonnes a year
    own: Mapping[str, np.ndarray]  # the further columns that were asked for and found; NaN where a cell is empty
    files: tuple[Path, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


class _Table(NamedTuple):
    frame: pd.DataFrame  # of text, indexed by line or by feature; the columns `lon` and `lat` are in degrees
    units: dict[str, str]
    lon: str
    lat: str
    warnings: tuple[str, ...] = ()


def read_points(path: Path, column: str | None, further: Mapping[str, str]) -> Points:
    """`column` holds the loads. `further` maps each optional quantity to a pattern for its column's name."""
    if not path.exists():
        raise GridError(f"The sources file {path} does not exist. Check the path.")
    is_vector = path.suffix.lower() in VECTOR_FILES or path.is_dir() or archives.is_archive(path)
    table = _from_vectors(path) if is_vector else None
    try:
        table = table or _from_text(path)
        found = {key: name for key, pattern in further.items() if (name := _column_like(table.frame, pattern))}
        load = _load_column(table.frame, column, others=[table.lon, table.lat, *found.values()])
        wanted = list(dict.fromkeys([table.lon, table.lat, load, *found.values()]))
        numbers = as_numbers(table.frame[wanted])
        _check(numbers, table.lon, table.lat, load, "feature" if is_vector else "line")
        factor = tonnes_a_year_in(table.units.get(load) or "t/yr")
        if factor is None:
            raise GridError(
                f"its loads are in '{table.units[load]}', which is no rate such as t/yr or kg/day. Convert them."
            )
    except GridError as error:
        raise GridError(f"Cannot read sources from {path}: {error}") from error

    labels = {name: table.frame[name].to_numpy() for name in table.frame if name not in wanted}
    unit = f"converted from {table.units[load]} to" if factor != 1 else "in"
    notes = [f"Loads are the column {load} of {path.name}, {unit} tonnes a year."]
    notes += [f"The column {name} gives each source's own {key}." for key, name in found.items()]
    return Points(
        tuple(names_of(_likely_labels(labels), None, len(numbers), 0, path, "source")),
        numbers[table.lon].to_numpy(),
        numbers[table.lat].to_numpy(),
        numbers[load].to_numpy() * factor,
        {key: numbers[name].to_numpy() for key, name in found.items()},
        files_of(path),
        tuple(notes),
        table.warnings,
    )


def _likely_labels(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The columns of text and of identifiers. Any other number is no name."""
    return {
        name: values
        for name, values in columns.items()
        if not looks_numeric(pd.Series(values)) or re.fullmatch(f"{_IDENTIFIERS}|.*name", name, re.IGNORECASE)
    }


def _coordinate(names: list[str], kind: str) -> list[str]:
    """The columns that may be the longitude or the latitude: plain names, else those such as mouth_lon, else x or y."""
    plain = [name for name in names if role(name, {}) == kind]
    within = [name for name in names if re.search(rf"(?<![a-z])({_COORDINATE_WORDS[kind]})(?![a-z])", name, re.I)]
    return plain or within or [name for name in names if role(name, {}) == {"lon": "x", "lat": "y"}[kind]]


def _from_text(path: Path) -> _Table:
    content = path.read_bytes()
    text, warnings = decode_text(content), []
    if "\N{REPLACEMENT CHARACTER}" in text:  # as Excel saves a CSV on Windows
        text = decode_text(content.decode("cp1252", "replace").encode())
        warnings.append(
            f"{path.name} is not Unicode, and is read as Western text. If names look wrong, save it as UTF-8."
        )
    header = find_header(
        text, lambda names: all(_coordinate(names, kind) for kind in _COORDINATE_WORDS) and len(names) > 1
    )
    if header is None:
        raise GridError(
            "no line names its longitude and latitude columns. Add a first line, such as name,lon,lat,load."
        )
    lon, lat = (_coordinate(header.names, kind) for kind in _COORDINATE_WORDS)
    if len(lon) > 1 or len(lat) > 1:
        raise GridError(f"it has several coordinates: {', '.join(lon + lat)}. Name the source's own lon and lat.")
    return _Table(*read_cells(text, header), lon[0], lat[0], tuple(warnings))


def _from_vectors(path: Path) -> _Table:
    layers = layers_in(path, "sources", lambda kind: not re.search("Polygon|Line", kind))
    if len({name for _, name in layers}) > 1 and any(file.suffix.lower() != ".kml" for file, _ in layers):
        raise GridError(f"{path} has the point layers {', '.join(name for _, name in layers)}. Export one of them.")
    frames = []
    for file, name in (layer for layer in layers if layer[0].suffix == layers[0][0].suffix):
        layer = read_layer(file, name, path, "sources")
        shapes = shapely.from_wkb(layer.geometries)
        if ((shapely.get_dimensions(shapes) != 0) | (shapely.get_num_coordinates(shapes) != 1)).any():
            raise GridError(f"Some features of {path} are not single points. Give one point for each source.")
        x, y = shapely.get_coordinates(shapes).T
        lon, lat = transformer(layer.crs, LONLAT).transform(x, y) if layer.crs else (x, y)
        frames.append(pd.DataFrame({**layer.columns, _LON: lon, _LAT: lat}))
    if not sum(map(len, frames)):
        raise GridError(f"{path} has no points. Sources must be points, not lines or areas.")
    frame = pd.concat(frames)
    frame = frame.astype(object).map(lambda value: "" if pd.isna(value) else str(value)).astype(object)
    return _Table(frame.set_axis(range(1, len(frame) + 1)), {}, _LON, _LAT)


_LON, _LAT = "the longitude", "the latitude"


def _column_like(frame: pd.DataFrame, pattern: str) -> str | None:
    return next((name for name in frame if re.fullmatch(pattern, name, re.IGNORECASE)), None)


def _load_column(frame: pd.DataFrame, wanted: str | None, others: list[str]) -> str:
    """The column that is `wanted`; else the one that is named as a load, or the only one of amounts."""
    if wanted in frame:
        return str(wanted)
    if named := _column_like(frame, re.escape(wanted or LOAD)):
        return named
    amounts = [
        name
        for name in frame
        if name not in others
        and looks_numeric(frame[name])
        and (frame[name] != "").any()
        and not re.fullmatch(_IDENTIFIERS, name, re.IGNORECASE)
        and not any(_coordinate([name], kind) for kind in _COORDINATE_WORDS)
    ]
    likely = [name for name in amounts if re.fullmatch(_LOAD_NAMES, name, re.IGNORECASE)] or amounts
    if wanted is None and len(likely) == 1:
        return likely[0]
    if not amounts:
        raise GridError(f"it has no column of loads. Add one, named {LOAD}, in tonnes a year.")
    raise GridError(f"it has no column '{wanted or LOAD}', but {', '.join(amounts)}. Name the loads as FILE:COLUMN.")


def _check(numbers: pd.DataFrame, lon: str, lat: str, load: str, row: str) -> None:
    rules = {
        lon: (numbers[lon].abs() <= longitudes.TURN, "a longitude in degrees"),
        lat: (numbers[lat].abs() <= 90, "a latitude in degrees"),
        load: ((numbers[load] >= 0) & (numbers[load] < np.inf), "a load of 0 or more"),
    }
    for name, (is_right, need) in rules.items():
        if not is_right.all():
            place = is_right.idxmin()
            value = "nothing" if np.isnan(numbers[name][place]) else f"{numbers[name][place]:g}"
            raise GridError(f"{row} {place} has {value} for {name}. Write {need}.")


class Placement(NamedTuple):
    """Where each source enters the sea. One that lies off the grid has no cell, and an infinite distance."""

    cells: np.ndarray  # flat positions in the grid, or -1
    moved_km: np.ndarray  # to the centre of that cell, or 0 if the source lies in it
    lon: np.ndarray  # of that centre
    lat: np.ndarray


def place(points: Points, grid: Grid, sea: np.ndarray) -> Placement:
    """A source that is not in a cell of the `sea` is moved to the nearest."""
    from scipy.spatial import KDTree  # slow to import

    x, y = grid.from_degrees(points.lon, points.lat)
    x, y = (np.where(np.isfinite(values), values, -1e12) for values in (x, y))
    rows, columns = grid.y.index(y), grid.x.index(x)
    on_grid = (rows >= 0) & (columns >= 0)
    cells = np.where(on_grid, rows * grid.x.size + columns, -1)
    ashore = on_grid & ~sea.ravel()[cells]

    def centres(flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return grid.to_degrees(grid.x.values[flat % grid.x.size], grid.y.values[flat // grid.x.size])

    if ashore.any():
        wet = np.flatnonzero(sea)
        cells[ashore] = wet[KDTree(in_space(*centres(wet))).query(in_space(points.lon[ashore], points.lat[ashore]))[1]]
    lon, lat = centres(cells)
    distances = np.where(ashore, ELLIPSOID.inv(points.lon, points.lat, lon, lat)[2] / 1e3, 0)
    return Placement(cells, np.where(on_grid, distances, np.inf), lon, lat)
