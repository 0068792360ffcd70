"""Today's water: the chlorophyll that was observed in the reference period, and the loads that go with it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from planktide.grids.readers.sources.over_time import Points

if TYPE_CHECKING:  # the geographic libraries are slow to import, and a bay needs none
    from planktide.grids.raster import Raster


Loads = Mapping[str, np.ndarray]  # by column, in tonnes a year: along (months, sources), or the sources alone


@dataclass(frozen=True)
class Record:
    """The monthly means of the reference period. A season that crosses the new year counts in the year of its end."""

    years: Sequence[int]  # of the rows; there are none if no row has enough months to count as a year
    months: Sequence[Sequence[np.ndarray | Raster | None]]  # a row for each year, from January to December


@dataclass(frozen=True, kw_only=True)
class PeriodicLoads(Points):
    """The sources of a periodic year. Their `loads` are those to plan for: the `present` ones, with any growth."""

    present: Loads
    observed: Loads  # that fed the reference period's chlorophyll. They differ from the present ones after a late step
    usual: Loads  # of which the river share is a share: those that it was fitted with, or else the `observed` ones
    is_background: np.ndarray  # for each source: the calibration had it, and the run does not list it
    anchored: str | None  # the input that is scaled until the `observed` loads give its values as the level
    mismatch: float  # with a calibration's yearly loads, as a share of all of those
