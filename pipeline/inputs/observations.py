"""The inputs of a calibration: chlorophyll by month, and any loads that fed it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from planktide.grids.fields import composite
from planktide.grids.time.dates import Date, months_from
from planktide.inputs.blocks import Window
from planktide.inputs.runs import GriddedZones, Provenance
from planktide.inputs.waters import Bay, LoadHistory, SeaMaps
from planktide.models.loads.monthly import MonthlyLoads
from planktide.result.calibration import Period

if TYPE_CHECKING:  # the geographic libraries are slow to import, and a bay needs none
    from planktide.grids.raster import Raster
    from planktide.grids.space.grid import Grid


@dataclass(frozen=True)
class Months:
    first: Date
    positions: np.ndarray  # of each time's month, counted from the first

    @property
    def count(self) -> int:
        return int(self.positions.max()) + 1

    @property
    def dates(self) -> list[Date]:
        """Of every month from the first to the last."""
        return months_from(self.first.year, self.first.month, self.count)

    def label(self, position: int) -> str:
        year, month = divmod(12 * self.first.year + self.first.month - 1 + position, 12)
        return f"{year:04}-{month + 1:02}"

    def period(self, start: int = 0, stop: int | None = None) -> Period:
        stop = self.count if stop is None else stop
        return Period(first=self.label(start), last=self.label(stop - 1), months=stop - start)


@dataclass(frozen=True)
class Observations:
    """Of cells along any dimensions. One site's samples have none."""

    series: Raster | xr.Variable  # a field for each month that has data; or an array with time first
    months: Months
    sizes: Mapping[str, int]
    coordinates: Mapping[str, xr.Variable]

    @property
    def grid(self) -> Grid | None:
        return None if isinstance(self.series, xr.Variable) else self.series.grid

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())

    def read(self, window: Window) -> np.ndarray:
        """Each month's mean, along (months, cells), with NaN for a month that has no value."""
        positions, cells = self.months.positions, math.prod(part.stop - part.start for part in window)
        monthly = np.full((self.months.count, cells), np.nan)
        if isinstance(self.series, xr.Variable):
            values = self.series[(slice(None), *window)].values.reshape(len(positions), cells)
            for month in np.unique(positions):
                monthly[month] = composite(values[positions == month], positive=True)
        else:
            for month, field in zip(positions, self.series.fields, strict=True):
                monthly[month] = field.read(*window).ravel()
        return monthly


@dataclass(frozen=True)
class ObservedLoads:
    """The water body that a run of the model would solve, and the loads that entered it."""

    water: SeaMaps | Bay
    zones: GriddedZones  # in which the response is tested
    history: LoadHistory  # of the years that bear on the observations
    as_given: MonthlyLoads  # of all years
    declaration: dict[str, Any] | None  # of the model, unless it is built in


@dataclass(frozen=True)
class CalibrationInputs:
    observations: Observations
    held_out: int  # the last months, on which the hindcast is scored
    loads: ObservedLoads | None
    provenance: Provenance
