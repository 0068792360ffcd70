"""What a run must be told of its calibration."""

import numpy as np
import xarray as xr

from planktide.grids.raster import Raster, crop
from planktide.grids.readers.files import open_stack
from planktide.grids.space.grid import BLOCK, Grid
from planktide.grids.time.dates import describe_months
from planktide.result.calibration import UNOBSERVED, describe_unobserved


def unobserved_months(baseline: Raster, groups: list[list[list[int]]], grid: Grid, repeats: bool) -> list[str]:
    """A warning, if a run on `grid` uses the baseline of a month that was never observed.

    `groups` has the positions of the baseline's months, for each step and each start.
    """
    with xr.open_dataset(baseline.files[0], engine="netcdf4", decode_cf=False) as data:
        if UNOBSERVED not in data:
            return [
                "It is from an earlier planktide, which did not mark months that were never observed, and could put "
                "their baseline far too high. If this sea has polar night, ice or lasting cloud, calibrate it again."
            ]
    marks = open_stack(baseline.files[0], chlorophyll=False, variable=UNOBSERVED)
    marks = marks.placed(crop(marks.grid, grid.box) or marks.grid)
    used = sorted({position for step in groups for group in step for position in group})
    cells, by_month = 0, np.zeros(12, int)  # the positions are the months, from January on
    for window in marks.grid.windows(BLOCK):
        unobserved = np.array([marks.fields[position].read(*window).ravel() == 1 for position in used])
        cells += int(np.count_nonzero(unobserved.any(axis=0)))
        by_month[used] += unobserved.sum(axis=1)
    if not cells:
        return []

    if repeats:
        return [
            f"In {cells:,} of the calibrated cells, some months were never observed: {describe_unobserved(by_month)}. "
            "Their baseline is interpolated, so the levels there rest on no observation."
        ]
    starts = {position + 1 for group in groups[0] for position in group if by_month[position] > by_month.max() / 2}
    start = f"starts in {describe_months(starts)} and " if starts else ""
    return [
        f"The run {start}passes through months that were never observed in {cells:,} of the calibrated cells: "
        f"{describe_unobserved(by_month)}. The baseline there is interpolated, not fitted, so gains in those months "
        "rest on no observation. To leave them out, choose another start or fewer --steps."
    ]
