"""Sources: named points with loads, from a file or from a table in memory, and their places in the sea."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from planktide.grids.errors import GridError
from planktide.grids.readers import archives
from planktide.grids.readers.coordinates import role
from planktide.grids.readers.tables.text import as_numbers, find_header, looks_numeric, name_and_unit, read_cells
from planktide.grids.readers.vectors.layers import VECTOR_FILES, files_of, layers_in, names_of, read_layer
from planktide.grids.space import longitudes
from planktide.grids.space.grid import ELLIPSOID, LONLAT, Grid, transformer
from planktide.grids.space.sea import in_space
from planktide.grids.text import decode_text
from planktide.grids.units import tonnes_a_year_in

LOAD, STEP = "load", "step"

_UNNAMED = "\0"  # begins the name that is made up for a row which has none
_LOAD_NAMES = r"loads?([_ ].*)?|.*[_ ]loads?|tonnes?(_per_year)?"
_IDENTIFIERS = r".*id|no|number|index|row|rank|year|fid_?\d*"
_NEARNESS = (1, 2, 3, 4, 3, 2, 1)  # weights of the cells around one
_COORDINATE_WORDS = {"lon": r"lon|long|lng|longitude", "lat": r"lat|latitude"}


@dataclass(frozen=True)
class Points:
    """Each array has a value for every point, after the steps if the table has a row for each of those."""

    names: tuple[str, ...]
    lon: np.ndarray
    lat: np.ndarray
    loads: Mapping[str, np.ndarray]  # in tonnes a year
    own: Mapping[str, np.ndarray]  # the further columns that were asked for and found; NaN where a cell is empty
    files: tuple[Path, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def total_loads(self) -> np.ndarray:
        """Of each point, as a mean over any steps."""
        return np.sum([np.atleast_2d(load).mean(axis=0) for load in self.loads.values()], axis=0)


class Wanted(NamedTuple):
    """The columns that a model reads."""

    loads: Sequence[str]
    further: Mapping[str, str]  # for each optional quantity, a pattern for its column's name
    steps: int


class _Table(NamedTuple):
    frame: pd.DataFrame  # of text, indexed by its rows' numbers; the columns `lon` and `lat` are in degrees
    units: dict[str, str]
    lon: str
    lat: str
    row: str  # what a row is called
    warnings: tuple[str, ...] = ()


def read_points(path: Path, column: str | None, wanted: Wanted) -> Points:
    """`column` holds the load, if there is only one and the file names it otherwise."""
    if not path.exists():
        raise GridError(f"The sources file {path} does not exist. Check the path.")
    is_vector = path.suffix.lower() in VECTOR_FILES or path.is_dir() or archives.is_archive(path)
    table = _from_vectors(path) if is_vector else None
    try:
        return replace(_points(table or _from_text(path), column, wanted, path), files=files_of(path))
    except GridError as error:
        raise GridError(f"Cannot read sources from {path}: {error}") from error


def points_of(table: object, wanted: Wanted) -> Points:
    """From a DataFrame with a row for each point, or a Dataset along one dimension and perhaps the steps."""
    if not isinstance(table, pd.DataFrame | xr.Dataset):
        raise GridError(
            f"sources is a {type(table).__name__}, but must be a pandas.DataFrame or an xarray.Dataset with the "
            f"columns lon, lat and {', '.join(wanted.loads)}. planktide.run takes a file."
        )
    try:
        return _points(_from_memory(table), None, wanted, Path("the table"))
    except GridError as error:
        raise GridError(f"Cannot use the table of sources: {error}") from error


def _points(table: _Table, column: str | None, wanted: Wanted, path: Path) -> Points:
    frame = table.frame
    found = {key: name for key, pattern in wanted.further.items() if (name := _column_like(frame, pattern))}
    step = _column_like(frame, STEP)
    others = [table.lon, table.lat, *found.values(), *filter(None, [step])]
    loads = _load_columns(frame, column, wanted.loads, others)
    used = list(dict.fromkeys([*others, *loads.values()]))
    numbers = as_numbers(frame[used])
    _check(numbers, table.lon, table.lat, loads.values(), table.row)

    notes, factors = [], {}
    for key, name in loads.items():
        factors[key] = tonnes_a_year_in(table.units.get(name) or "t/yr")
        if factors[key] is None:
            raise GridError(
                f"its loads are in '{table.units[name]}', which is no rate such as t/yr or kg/day. Convert them."
            )
        unit = f"converted from {table.units[name]} to" if factors[key] != 1 else "in"
        notes.append(f"Loads are the column {name} of {path.name}, {unit} tonnes a year.")
    notes += [f"The column {name} gives each source's own {key}." for key, name in found.items()]

    labels = {name: frame[name].to_numpy() for name in frame if name not in used}
    lon, lat, labels = numbers[table.lon].to_numpy(), numbers[table.lat].to_numpy(), _likely_labels(labels)
    rows = np.arange(len(numbers))
    if step:
        names = names_of(labels, None, len(rows), 0, path, _UNNAMED)
        names = ["" if name.startswith(_UNNAMED) else name for name in names]
        rows = _rows_by_step(numbers[step].to_numpy(), list(zip(names, lon, lat, strict=True)), wanted.steps)
        notes.append(f"The column {step} says at which step each row holds, so there are {len(rows[0]):,} sources.")
    first = np.atleast_2d(rows)[0]

    def by_point(name: str) -> np.ndarray:
        values = numbers[name].to_numpy()[rows]
        is_steady = np.array_equal(
            values, np.broadcast_to(numbers[name].to_numpy()[first], values.shape), equal_nan=True
        )
        return numbers[name].to_numpy()[first] if is_steady else values

    return Points(
        tuple(names_of({key: values[first] for key, values in labels.items()}, None, len(first), 0, path, "source")),
        lon[first],
        lat[first],
        {key: by_point(name) * (factors[key] or 1) for key, name in loads.items()},
        {key: by_point(name) for key, name in found.items()},
        (),
        tuple(notes),
        table.warnings,
    )


def _rows_by_step(steps: np.ndarray, places: list[tuple[str, float, float]], count: int) -> np.ndarray:
    """The row of each point at each of `count` steps. Rows with one name and position are of one point."""
    rows: dict[tuple[object, ...], dict[float, int]] = {}
    seen: Counter[tuple[object, ...]] = Counter()  # points that are alike in both are told apart by their order
    for row, (step, place) in enumerate(zip(steps, places, strict=True)):
        rows.setdefault((*place, seen[*place, step]), {})[step] = row
        seen[*place, step] += 1
    for (_, lon, lat, _), by_step in rows.items():
        if set(by_step) - {count} != set(range(count)):
            raise GridError(
                f"the source at {lon}, {lat} has the steps {', '.join(f'{step:g}' for step in sorted(by_step))}, but "
                f"the run needs one row for each from 0 to {count - 1}. Give those, or change the number of steps."
            )
    return np.array([[by_step[step] for by_step in rows.values()] for step in range(count)])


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
    lon, lat = _coordinates(header.names)
    return _Table(*read_cells(text, header), lon, lat, "line", tuple(warnings))


def _coordinates(names: list[str]) -> tuple[str, str]:
    lon, lat = (_coordinate(names, kind) for kind in _COORDINATE_WORDS)
    if not (lon and lat):
        raise GridError(f"it has no longitude and latitude, but {', '.join(names)}. Name those columns lon and lat.")
    if len(lon) > 1 or len(lat) > 1:
        raise GridError(f"it has several coordinates: {', '.join(lon + lat)}. Name the source's own lon and lat.")
    return lon[0], lat[0]


def _from_memory(table: pd.DataFrame | xr.Dataset) -> _Table:
    stated = {}
    if isinstance(table, xr.Dataset):
        if "interval" in table.dims and STEP not in table.dims:
            table = table.rename({"interval": STEP})
        if len(set(table.dims) - {STEP}) != 1:
            raise GridError(
                f"it has the dimensions {', '.join(map(str, table.dims))}. "
                f"Give it one for the sources, and at most '{STEP}' besides."
            )
        stated = {
            str(name): str(array.attrs["units"]) for name, array in table.variables.items() if "units" in array.attrs
        }
        table = table.to_dataframe(sorted(table.dims, key=lambda dim: dim == STEP))
    # An index that only counts the rows says nothing. Any other may name the sources, or their steps.
    telling = [
        name for name in table.index.names if name == STEP or table.index.get_level_values(name).dtype.kind not in "iu"
    ]
    if telling:
        table = table.reset_index(telling if table.index.nlevels > 1 else None, allow_duplicates=True)
    names, units = zip(*(name_and_unit(str(name)) for name in table.columns), strict=True) if table.size else ((), ())
    if not names or len(set(names)) < len(names):
        raise GridError("it is empty, or two of its columns have the same name. Give a row for each source.")
    frame = _as_text(table.set_axis(names, axis=1))
    return _Table(frame, dict(zip(names, units, strict=True)) | stated, *_coordinates(list(names)), "row")


def _as_text(frame: pd.DataFrame) -> pd.DataFrame:
    text = frame.astype(object).map(lambda value: "" if pd.isna(value) else str(value)).astype(object)
    return text.set_axis(range(1, len(frame) + 1))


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
    return _Table(_as_text(pd.concat(frames)), {}, _LON, _LAT, "feature")


_LON, _LAT = "the longitude", "the latitude"


def _column_like(frame: pd.DataFrame, pattern: str) -> str | None:
    return next((name for name in frame if re.fullmatch(pattern, name, re.IGNORECASE)), None)


def _load_columns(frame: pd.DataFrame, chosen: str | None, loads: Sequence[str], others: list[str]) -> dict[str, str]:
    """The column of each of the `loads`. Of several, none is guessed."""
    if len(loads) == 1:
        return {loads[0]: _load_column(frame, chosen, loads[0], others)}
    if chosen:
        raise GridError(
            f"the model has the loads {', '.join(loads)}. Give the file a column for each, and drop :{chosen}."
        )
    columns = {name: name if name in frame else _column_like(frame, re.escape(name)) or "" for name in loads}
    if lacking := [name for name, column in columns.items() if not column]:
        raise GridError(f"it has no column '{lacking[0]}', but {', '.join(frame)}. Add one, in tonnes a year.")
    return columns


def _load_column(frame: pd.DataFrame, wanted: str | None, usual: str, others: list[str]) -> str:
    """The column that is `wanted`; else the one with the `usual` name, one named as a load, or the only amounts."""
    if wanted in frame:
        return str(wanted)
    if named := _column_like(frame, re.escape(wanted or usual)):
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
    if wanted is None and usual == LOAD and len(likely) == 1:
        return likely[0]
    if not amounts:
        raise GridError(f"it has no column of loads. Add one, named {usual}, in tonnes a year.")
    raise GridError(f"it has no column '{wanted or usual}', but {', '.join(amounts)}. Name the loads as FILE:COLUMN.")


def _check(numbers: pd.DataFrame, lon: str, lat: str, loads: Iterable[str], row: str) -> None:
    rules = {
        lon: (numbers[lon].abs() <= longitudes.TURN, "a longitude in degrees"),
        lat: (numbers[lat].abs() <= 90, "a latitude in degrees"),
        **{load: ((numbers[load] >= 0) & (numbers[load] < np.inf), "a load of 0 or more") for load in loads},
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


def place(points: Points, grid: Grid, sea: np.ndarray, receiving: np.ndarray | None = None) -> Placement:
    """A source that is not in a cell of the `sea` is moved to the nearest, or to the nearest that is `receiving`.

    Of cells that are equally near, it takes the one with most sea around it, whichever way the map is turned.
    """
    from scipy.ndimage import binary_erosion, correlate  # slow to import
    from scipy.spatial import KDTree

    x, y = grid.from_degrees(points.lon, points.lat)
    x, y = (np.where(np.isfinite(values), values, -1e12) for values in (x, y))
    rows, columns = grid.y.index(y), grid.x.index(x)
    on_grid = (rows >= 0) & (columns >= 0)
    cells = np.where(on_grid, rows * grid.x.size + columns, -1)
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
