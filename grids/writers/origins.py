"""Save an object that stood in the place of a file, as one from which its reader gets the same values."""

import csv
import hashlib
import io
import re
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import xarray as xr

from planktide.grids.errors import GridError, failed_writes_explained
from planktide.grids.origins import InMemory
from planktide.grids.readers.rasters.containers import as_stored
from planktide.grids.readers.tables.files import table_of
from planktide.grids.readers.tables.frames import dimensions_of_space, frame_of
from planktide.grids.readers.tables.table import ExactNumber, TableOptions
from planktide.grids.readers.vectors.geojson import geojson_of, has_features

_HASHED_AT_ONCE = 2**24  # values


def file_name(origin: InMemory) -> str:
    """The name that `save` gives it, which depends only on its content. Nothing is written."""
    return _name_and_content(origin)[0]


def save(origin: InMemory, folder: Path) -> Path:
    """Write a raster or a calibration as NetCDF, a table as CSV, and features as GeoJSON, unless the file is there."""
    name, content = _name_and_content(origin)
    path, draft = folder / name, folder / f".{uuid.uuid4().hex}-{name}"
    if path.exists():
        return path
    folder.mkdir(parents=True, exist_ok=True)
    try:
        if isinstance(content, bytes):
            draft.write_bytes(content)
        else:
            with failed_writes_explained():
                content.to_netcdf(draft, engine="netcdf4")
        return draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _name_and_content(origin: InMemory) -> tuple[str, bytes | xr.Dataset]:
    data = origin.data
    if isinstance(data, xr.DataArray | xr.Dataset) and (_is_calibration(data) or len(dimensions_of_space(data)) > 1):
        dataset = _as_netcdf(data)
        return f"array-{_digest(dataset)}.nc", dataset
    try:
        pattern, text = ("zones-{}.geojson", geojson_of(data)) if has_features(data) else ("table-{}.csv", _csv(data))
    except GridError as error:
        raise GridError(f"Cannot save {origin}: {error}") from error
    return pattern.format(hashlib.sha256(text).hexdigest()[:16]), text


def _is_calibration(data: xr.DataArray | xr.Dataset) -> bool:
    return isinstance(data, xr.Dataset) and "calibration_version" in data.attrs


def _as_netcdf(data: xr.DataArray | xr.Dataset) -> xr.Dataset:
    dataset = as_stored(data)
    for variable in dataset.variables.values():
        if _is_calibration(data) and variable.dtype.kind in "OUT":
            variable.encoding = {"dtype": "S1"}
    return dataset


def _csv(data: object) -> bytes:
    columns = table_of(frame_of(data), "", TableOptions(), "row").columns
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(column.heading for column in columns)
    for cells in zip(*(column.cells for column in columns), strict=True):
        # A blank line would be passed over, and not read as a gap.
        writer.writerow(map(_unambiguous, cells) if any(cells) else ["NaN"] * len(cells))
    return text.getvalue().encode()


def _unambiguous(cell: str) -> str:
    """In a file, 1.234 could have thousands, and 1.2340 cannot."""
    return f"{cell}0" if isinstance(cell, ExactNumber) and re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", cell) else cell


def _digest(dataset: xr.Dataset) -> str:
    """Of the values themselves, since the name of a dask array differs from one process to the next."""
    digest = hashlib.sha256(_described(dataset.attrs))
    for name, variable in dataset.variables.items():
        is_text = variable.dtype.kind in "OUT"
        layout = (name, name in dataset.coords, variable.dims, variable.shape, is_text or variable.dtype.str)
        digest.update(repr(layout).encode() + _described(variable.attrs))
        for values in _slabs(variable):
            digest.update(repr(values.tolist()).encode() if is_text else values.tobytes())
    return digest.hexdigest()[:16]


def _described(attributes: Mapping[str, object]) -> bytes:
    return repr({key: np.asarray(attributes[key]).tolist() for key in sorted(attributes)}).encode()


def _slabs(variable: xr.Variable) -> Iterator[np.ndarray]:
    """Its values in order, in parts that fit in memory."""
    if variable.size <= _HASHED_AT_ONCE:
        yield variable.values
        return
    count = _HASHED_AT_ONCE * len(variable) // variable.size
    for first in range(0, len(variable), count or 1):
        yield from _slabs(variable[first : first + count] if count else variable[first])
