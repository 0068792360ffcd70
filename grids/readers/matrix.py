"""Read a grid that is laid out in a CSV as on a map, as NASA NEO's are: a line for each latitude."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from planktide.grids.errors import GridError
from planktide.grids.readers.options import Reading
from planktide.grids.readers.rasters.cf import read_cf
from planktide.grids.readers.rasters.containers import Contents
from planktide.grids.readers.rasters.native import NativeRaster
from planktide.grids.readers.tables.content import from_the_first_row, matrix_layout
from planktide.grids.space import longitudes
from planktide.grids.text import decode_text


def read_matrix(path: Path, reading: Reading) -> NativeRaster:
    text = from_the_first_row(decode_text(path.read_bytes()))
    delimiter, labelled = matrix_layout(text) or (",", False)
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
        lat = 90 - step * (np.arange(len(values)) + 0.5)
        lon = step * (np.arange(values.shape[1]) + 0.5) - longitudes.HALF_TURN
        reading.warnings.append("It has no coordinates. By its size it is taken to be NASA NEO's globe, north first.")
    else:
        raise GridError("it is a block of numbers with no coordinates. Download NEO's 'CSV for Excel', or a GeoTIFF.")
    variables = {
        "lat": xr.Variable("lat", lat),
        "lon": xr.Variable("lon", lon),
        "values": xr.Variable(("lat", "lon"), values),
    }
    return read_cf(Contents(variables, {}), reading)
