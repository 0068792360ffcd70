"""The chlorophyll that a calibration is fitted to: a series of images, or of one site's samples, by month."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from planktide.errors import RunError
from planktide.estimation.series import Months, months_of
from planktide.grids.time.dates import Date
from planktide.inputs.planning.bay import Samples, is_bay, read_samples
from planktide.scenario.options import Scenario

if TYPE_CHECKING:  # the geographic libraries are slow to import, and a bay needs none
    from planktide.grids.raster import Raster
    from planktide.grids.space.grid import Grid


@dataclass(frozen=True)
class Observations:
    """A site is taken as a map of one cell."""

    source: Raster | Samples  # a raster has a field for each month that has data
    months: Months

    @property
    def grid(self) -> Grid | None:
        return None if isinstance(self.source, Samples) else self.source.grid

    @property
    def shape(self) -> tuple[int, int]:
        return self.grid.shape if self.grid else (1, 1)

    @property
    def files(self) -> tuple[Path, ...]:
        return (self.source.file,) if isinstance(self.source, Samples) else self.source.files

    @property
    def months_with_data(self) -> int:
        return len(np.unique(self.months.positions))

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        """Of shape (months, cells), with NaN for a month that has no value."""
        count, positions = self.months.count, self.months.positions
        if isinstance(self.source, Samples):
            samples = np.bincount(positions, minlength=count)
            return (np.bincount(positions, self.source.values, count) / np.where(samples, samples, np.nan))[:, None]
        series = np.full((count, (rows.stop - rows.start) * (columns.stop - columns.start)), np.nan)
        for position, field in zip(positions, self.source.fields, strict=True):
            series[position] = field.read(rows, columns).ravel()
        return series


def open_observations(scenario: Scenario) -> Observations:
    if is_bay(scenario):
        samples = read_samples(scenario)
        return Observations(samples, months_of(samples.times, samples.file.name))
    from planktide.grids.stacks import selected
    from planktide.inputs.rasters import open_input

    if scenario.composite not in (None, "day", "month"):
        raise RunError(f"--composite {scenario.composite} leaves no months to fit. Use --composite day or month.")
    raster = open_input(scenario)
    raster.check_date_is_clear()
    months_of(raster.times, raster.name)  # refuses a series that has no dates, or is coarser than monthly
    if len({time.middle.start_of("month") for time in raster.times if isinstance(time, Date)}) < len(raster.times):
        raster = selected(raster, composite="month")
    return Observations(raster, months_of(raster.times, raster.name))
