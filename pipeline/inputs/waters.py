"""The inputs of cells that water connects: a gridded sea, or a bay that is one well-mixed box."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from planktide.grids.time import dates
from planktide.grids.time.dates import Date
from planktide.inputs.blocks import Block, Blocks
from planktide.inputs.cells import CellInputs, Layers, MapInputs, read_raster
from planktide.models.declaration.inputs import Value
from planktide.result.reader import formatted

if TYPE_CHECKING:  # the geographic libraries are slow to import, and a bay needs none
    from planktide.grids.raster import Raster
    from planktide.grids.readers.sources.over_time import Points
    from planktide.grids.space.grid import Grid
    from planktide.models.water.network import Segments

EAST, NORTH = "eastward current", "northward current"  # no input of a model has a space in its name


class Motion(NamedTuple):
    """The water's currents in m/s and its diffusivity in m2/s, during one step."""

    east: float | xr.Variable | Raster
    north: float | xr.Variable | Raster
    diffusivity: float | xr.Variable


class FineGrid(NamedTuple):
    """With --coarsen, the input's own grid, on which the coast is found."""

    layers: Layers
    averaged: frozenset[str]  # the inputs that are read from it, and averaged over each coarse cell's water
    currents: Mapping[str, Raster]  # of the first step, if nothing else shows where the sea is


@dataclass(frozen=True)
class SeaMaps(MapInputs):
    """Each map is one connected sea, so it is one block."""

    motions: tuple[Motion, ...]  # of each step; steps that are alike share one
    reach_km: float  # how far a source on land may be moved to the sea
    fine: FineGrid | None
    sea_cells: float  # roughly
    at_once: int  # how many such seas the memory holds

    @property
    def blocks(self) -> Blocks:
        return Blocks(self.shape, (*[1] * len(self.maps), *self.shape[-2:]))

    @property
    def rasters_read(self) -> dict[str, Raster]:
        first = zip((EAST, NORTH), self.motions[0], strict=False)
        return self.layers.each_once | {name: own for name, own in first if not isinstance(own, float | xr.Variable)}

    @property
    def has_currents(self) -> bool:
        return EAST in self.rasters_read

    @property
    def diffusivity(self) -> float:
        """As it is reported: NaN if it varies."""
        asked = self.motions[0].diffusivity
        return asked if isinstance(asked, float) else np.nan

    def simulated_area(self, part: Grid) -> np.ndarray:
        """Water moves outside the boundary too."""
        return part.areas()

    def read_field(self, field: float | xr.Variable | Raster, block: Block, area: np.ndarray) -> Value:
        """One of a `Motion`'s, on a block's map."""
        if isinstance(field, float):
            return field
        if isinstance(field, xr.Variable):
            values = np.asarray(self.read_array(field, block))
        else:
            values = read_raster(field, self.blocks.window(block), area)
        return values.reshape(values.shape[-2:])

    def sources_of(self, block: Block) -> Points | None:
        if not self.sources:
            return None
        return self.sources[block[-3] if len(self.sources) > 1 else 0]

    def label(self, block: Block) -> str:
        """The swept values and the date of a block's map."""
        parts = []
        for dim, position in zip(self.dims[:-2], block, strict=False):
            if dim == "time" and self.layers.times:
                parts.append(dates.label(self.layers.times[position]))
            elif dim in self.coordinates:
                parts.append(f"{dim} = {formatted(self.coordinates[dim].values[position])}")
        return ", ".join(parts)


@dataclass(frozen=True)
class Bay(CellInputs):
    """One well-mixed box, or linked segments along one dimension. It has samples, and no map."""

    names: tuple[str, ...]
    segments: Segments | None  # None for one box, whose size is not known
    entered: np.ndarray  # the segment of each source

    @property
    def has_areas(self) -> bool:
        return self.segments is not None


@dataclass(frozen=True)
class LoadHistory:
    """The loads of whole calendar years, along (months, sources). A month that has none takes the usual loads."""

    first_year: int
    loads: Mapping[str, np.ndarray]  # in tonnes a year
    observed: np.ndarray  # for each month
    is_given: np.ndarray  # for each month and source: its load is the table's, and fills no gap
    flow: np.ndarray | None  # in the table's unit; NaN where it has none

    def position_of(self, month: Date) -> int:
        """Among these months. It may lie before the first, or after the last."""
        return 12 * (month.year - self.first_year) + month.month - 1

    def has_loads(self, first: Date, count: int) -> np.ndarray:
        """For each of `count` months from the `first`, whether its loads were observed."""
        return np.isin(self.position_of(first) + np.arange(count), np.flatnonzero(self.observed))
