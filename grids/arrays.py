"""The grid of xarray objects that a user has in memory."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from planktide.grids.axes import fit_axis, spacing
from planktide.grids.errors import GridError
from planktide.grids.grid import Grid
from planktide.grids.readers.containers import Contents
from planktide.grids.readers.horizontal import horizontal
from planktide.grids.readers.source import Reading, ReadOptions


@dataclass(frozen=True)
class ArrayGrid:
    """A grid whose rows and columns the arrays may have in any order."""

    grid: Grid
    dims: tuple[str, str]
    rows: np.ndarray  # for each of the grid's, its position in the arrays
    columns: np.ndarray

    @classmethod
    def of(cls, coordinates: Mapping[str, xr.Variable], sizes: Mapping[Hashable, int]) -> "ArrayGrid":
        """From the arrays' coordinates, and the `sizes` of their dimensions."""
        mapping = {"grid_mapping": "spatial_ref"} if "spatial_ref" in coordinates else {}
        data = xr.Variable(tuple(sizes), np.broadcast_to(0.0, tuple(sizes.values())), mapping)
        try:
            dims, y, x, crs = horizontal(data, Contents(dict(coordinates), {}), Reading(Path(), ReadOptions()))
        except GridError as error:
            raise GridError(
                "none of them has one. Give a DataArray with the coordinates lat and lon, or with y, x and a CRS, as "
                "planktide.open_raster does."
            ) from error
        stated = coordinates[dims[0]].attrs.get("cell_size") if dims[0] in coordinates else None
        if y.ndim == 1 and (lone := spacing(y) or spacing(x) or stated):
            degrees = crs.is_geographic
            down, across = fit_axis(y, lone, degrees), fit_axis(x, lone, degrees, wraps=degrees)
            fits = zip((down, across), dims, strict=True)
            if all(fit.regular and sorted(fit.positions) == list(range(sizes[dim])) for fit, dim in fits):
                return cls(Grid(down.axis, across.axis, crs), dims, down.positions, across.positions)
        raise GridError(f"their {' and '.join(dims)} are not evenly spaced. Interpolate onto a grid on which they are.")
