"""Read a grid that is laid out in a CSV as on a map, as NASA NEO's are: a line for each latitude."""

import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from planktide.grids.errors import GridError
from planktide.grids.readers.options import Reading
from planktide.grids.readers.rasters.cf import read_cf
from planktide.grids.readers.rasters.containers import Contents
from planktide.grids.readers.rasters.native import NativeRaster
from planktide.grids.space import longitudes
from planktide.grids.text import decode_text

_NUMBER = r'\s*"?[-+]?\d+(?:[.,]\d*)?(?:[eE][-+]?\d+)?"?\s*'
_CORNER = r'\s*"?(?:lat\w*\s*[/\\]\s*lon\w*|lat\w*|y|)"?\s*'
_GLOBAL_WIDTHS = (360, 720, 1440, 3600)  # NEO's sizes, in which it also offers the values with no coordinates


def is_matrix(text: str) -> bool:
    return _layout(_from_the_first_row(text)) is not None


def _from_the_first_row(text: str) -> str:
    """Without any title above a first line that says what it is, and with plain minus signs."""
    corner = re.search(r'^"?lat\w*\s*[/\\]\s*lon', text[:65536], re.IGNORECASE | re.MULTILINE)
    return text[corner.start() if corner else 0 :].lstrip("\n").replace("\N{MINUS SIGN}", "-")


def _layout(text: str) -> tuple[str, bool] | None:
    """The delimiter, and whether the first line and column hold coordinates."""
    line = text.split("\n", 1)[0].rstrip(",;\t ")
    for delimiter in ";\t,":
        corner, *cells = line.split(delimiter)
        if len(cells) < 2 or not all(re.fullmatch(_NUMBER, cell) for cell in cells[:-1]):
            continue
        if re.fullmatch(_CORNER, corner, re.IGNORECASE):
            return delimiter, True
        if re.fullmatch(_NUMBER, corner) and len(cells) + 1 in _GLOBAL_WIDTHS:
            return delimiter, False
    return None


def read_matrix(path: Path, reading: Reading) -> NativeRaster:
    text = _from_the_first_row(decode_text(path.read_bytes()))
    delimiter, labelled = _layout(text) or (",", False)
    if labelled:
        text = "nan" + text[text.index(delimiter) :]
    if delimiter != ",":
        if "," in text and "." in text:
            raise GridError("it has both points and commas in its numbers. Use one decimal mark, and no separator.")
        text = text.replace(",", ".")
    if len({line.count(delimiter) for line in text.split("\n") if line.strip()}) > 1:
        raise GridError("its lines differ in length, so it is cut short or damaged. Download it again.")
    try:
        frame = pd.read_csv(io.StringIO(text), sep=delimiter, header=None, dtype=float, skipinitialspace=True)
    except ValueError as error:
        raise GridError(f"it is laid out as a map, but not all its cells are numbers ({error}).") from error
    numbers = frame.to_numpy()

    if labelled:
        numbers = frame.dropna(how="all").dropna(how="all", axis="columns").to_numpy()
        lat, lon, values = numbers[1:, 0], numbers[0, 1:], numbers[1:, 1:]
        reading.notes.append(
            "A table laid out as a map, with longitudes in its first line and latitudes down its side."
        )
    elif numbers.shape[1] == 2 * len(numbers):
        step, values = longitudes.TURN / numbers.shape[1], numbers
        lat, lon = (
            90 - step * (np.arange(len(values)) + 0.5),
            step * (np.arange(values.shape[1]) + 0.5) - longitudes.HALF_TURN,
        )
        reading.warnings.append("It has no coordinates. By its size it is taken to be NASA NEO's globe, north first.")
    else:
        raise GridError("it is a block of numbers with no coordinates. Download NEO's 'CSV for Excel', or a GeoTIFF.")
    variables = {
        "lat": xr.Variable("lat", lat),
        "lon": xr.Variable("lon", lon),
        "values": xr.Variable(("lat", "lon"), values),
    }
    return read_cf(Contents(variables, {}), reading)
