"""The zones that have water in a water body, and so have a level."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from planktide.errors import RunError
from planktide.execution.sea.region import WaterRegion
from planktide.grids.text import first_few
from planktide.inputs.cells import CellInputs
from planktide.inputs.runs import GriddedZones
from planktide.result.calibration import outline_of
from planktide.result.totals import ZoneCells

_MOST_NAMED = 8
_LEAST_INSIDE = 0.9  # of a zone, that lies in the run's box


@dataclass(frozen=True)
class WetZones:
    """With no zones, the whole water body is the one."""

    positions: np.ndarray  # among all the zones
    names: list[str]
    outlines: list[list[float]]  # by which a run knows a calibration's zone
    areas: sparse.csr_array  # in km2, along (zones, packed cells)
    warnings: list[str]


def wet_zones(
    cells: CellInputs,
    zones: GriddedZones,
    covered: Sequence[ZoneCells],
    region: WaterRegion,
    needed: np.ndarray | bool = False,
) -> WetZones:
    """From the cells that each zone has `covered`. One that is `needed` is refused if it is dry."""
    areas = region.zone_areas(covered, len(zones))
    names, has_water = np.array(zones.names_in(cells), object), np.diff(areas.indptr) > 0
    if (dry := ~has_water & (needed | ~has_water.any())).any():
        raise RunError(
            f"The zone '{names[dry][0]}' has no water that this run solves, so it has no level. Check that it lies in "
            "the box, and that it is not all land or smaller than the cells of the coast."
        )
    warnings = []
    if not has_water.all():
        named = first_few(names[~has_water], _MOST_NAMED)
        warnings.append(f"Zones that have no water here, and so no level and no target: {named}.")
    if (cut := has_water & (_shares_inside(cells, zones) < _LEAST_INSIDE)).any():
        named = first_few(names[cut], _MOST_NAMED)
        warnings.append(f"Zones that reach beyond the box, whose level is that of the part inside: {named}.")
    kept = np.flatnonzero(has_water)
    outlines = [outline_of(zones.shapes[position] if zones else None) for position in kept]
    return WetZones(kept, list(names[kept]), outlines, sparse.csr_array(areas[kept]), warnings)


def _shares_inside(cells: CellInputs, zones: GriddedZones) -> np.ndarray:
    """Of each zone as it was read, since its shape on the grid has already lost most of what lies beyond."""
    if not (cells.grid and zones.as_read):
        return np.ones(1)
    from planktide.grids.space.zones import coverage

    inside = np.zeros(len(zones))
    areas = np.broadcast_to(cells.grid.areas(), cells.grid.shape).ravel()
    for position, covered, shares in coverage(zones.shapes, cells.grid):
        inside[position] = areas[covered] @ shares
    return np.asarray(inside / zones.as_read.areas())
