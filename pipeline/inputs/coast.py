"""One map's land and water, and its sources' mouths. Both are found on the input's own grid, before any --coarsen."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import binary_dilation

from planktide.grids.fields import Field
from planktide.grids.raster import Raster
from planktide.grids.readers.sources.over_time import Points
from planktide.grids.space.coarse_cells import CoarseCells, blocks_of, coarse_cells
from planktide.grids.space.grid import Grid
from planktide.grids.space.mouths import find_mouths
from planktide.grids.space.placement import TOO_SMALL, Mouths
from planktide.grids.space.sea import Geometry, goes_round_the_globe, open_water
from planktide.grids.space.waters import Waters
from planktide.inputs.blocks import Block
from planktide.inputs.cells import Layers, once_each, read_raster
from planktide.inputs.waters import EAST, NORTH, FineGrid, SeaMaps
from planktide.models.declaration.estimands import BASELINE
from planktide.models.declaration.inputs import has_data
from planktide.models.declaration.model import Model
from planktide.models.transport.mesh import Mesh

_MOST_NAMED = 3
_ESTIMATED_SIDE = 1000  # cells, along the grid on which the share of sea is estimated

Masks = Mapping[str, np.ndarray]  # by input, the cells in which it has a value


@dataclass(frozen=True)
class Coast:
    """On the grid that is solved."""

    sea: np.ndarray
    unsolved: np.ndarray  # where there is water, but of a body that has no data
    wraps: bool
    mouths: Mouths | None
    coarse: CoarseCells | None = None
    warnings: tuple[str, ...] = ()

    def mesh(self, geometry: Geometry) -> Mesh:
        mesh = Mesh(self.sea, geometry.grid.areas(), geometry.lengths, self.wraps)
        if self.coarse is None:
            return mesh
        areas = 1e6 * geometry.at_faces(mesh.grid_areas, mesh.grid_areas)
        spacings = np.divide(areas, mesh.lengths, out=np.zeros(len(areas)), where=mesh.lengths > 0)
        lengths = mesh.lengths * self.coarse.openings
        return Mesh(self.sea, self.coarse.areas, lengths, self.wraps, spacings * self.coarse.spacings)


def coast_of(
    model: Model,
    grid: Grid,
    points: Points | None,
    reach_km: float,
    known: Masks,
    unfilled: Masks,
    with_current: np.ndarray,
) -> Coast:
    """Cells with data are water, whatever the shoreline says. What --fill supplies is no such data."""
    observed = model.traits.observed.name
    as_read = [where for name, where in known.items() if name not in unfilled]
    if observed in known:
        certain = unfilled.get(observed, known[observed])
    elif known:
        certain = np.logical_and.reduce(as_read or list(unfilled.values()))
    else:
        certain = with_current
    waters = Waters.of(grid, certain, known.values() or [certain])
    sea = waters.with_data
    mouths = find_mouths(points, waters, reach_km) if points and sea.any() else None
    return Coast(sea, (waters.bodies > 0) & ~sea, goes_round_the_globe(grid), mouths)


def read_coast(seas: SeaMaps, block: Block) -> tuple[Coast, SeaMaps]:
    """The coast of a block, and the maps from which to read its inputs: with --coarsen, as means over water."""
    layers, model = seas.fine.layers if seas.fine else seas.layers, seas.problem.model
    rasters = {**layers.each_once, **seas.fine.currents} if seas.fine else seas.rasters_read
    grid, areas = layers.grid, layers.grid.areas()
    window = (*seas.map_window(block), *(slice(0, size) for size in grid.shape))

    def where_known(rasters: Mapping[str, Raster]) -> dict[str, np.ndarray]:
        read = ((name, read_raster(raster, window, areas)) for name, raster in rasters.items())
        return {name: has_data(model, {name: values.reshape(grid.shape)}) for name, values in read}

    known = where_known(rasters)
    unfilled = where_known(layers.unfilled)
    observed = seas.parameters.observed
    with_current = known.pop(EAST, areas > 0) & known.pop(NORTH, True)
    if baseline := seas.calibrated_baseline:
        known[observed] = known[observed] | unfilled.get(baseline, known[baseline])
    if model.repeats and (by_month := model.calibrated.get(BASELINE, "")) in known:  # of which this is only January
        known[by_month] = known[by_month] | known.get(observed, False)
    coast = coast_of(model, grid, seas.sources_of(block), seas.reach_km, known, unfilled, with_current)
    if seas.fine is None:
        return coast, seas
    entering = coast.mouths.cells[coast.mouths.left_out == ""] if coast.mouths else np.empty(0, int)
    coarse = coarse_cells(grid, coast.sea, round(seas.grid.x.step / grid.x.step), entering)
    return _coarsened(coast, coarse, grid, seas.grid), replace(seas, layers=_over_water(seas.layers, seas.fine, coarse))


def _coarsened(coast: Coast, coarse: CoarseCells, fine: Grid, grid: Grid) -> Coast:
    factor, mouths = round(grid.x.step / fine.x.step), coast.mouths
    if mouths:
        cells = np.where(mouths.cells < 0, -1, coarse.owners.ravel()[mouths.cells])
        lon, lat = grid.centres(cells)
        left_out = np.where((mouths.left_out == "") & (cells < 0), TOO_SMALL, mouths.left_out)
        mouths = mouths._replace(cells=cells, lon=lon, lat=lat, left_out=left_out)

    sea, has_water = coarse.areas > 0, np.zeros(grid.shape, bool)
    rows, columns = blocks_of(fine.shape, factor)
    down, across = np.nonzero(coast.unsolved)
    has_water[rows[down], columns[across]] = True
    warnings = []
    if len(coarse.closed):
        places = (f"{lon:.2f}, {lat:.2f}" for lon, lat in zip(*fine.centres(coarse.closed[:_MOST_NAMED]), strict=True))
        warnings.append(
            f"Cells of --coarsen {factor} cannot keep open {len(coarse.closed):,} of the passages that the input's "
            f"grid has, such as at longitude and latitude {'; '.join(places)}. If they matter, use a smaller --coarsen."
        )
    return Coast(sea, has_water & ~sea, coast.wraps, mouths, coarse, tuple(warnings))


@dataclass(frozen=True)
class _MeansOverWater:
    field: Field  # on the fine grid
    cells: CoarseCells
    positive: bool

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        values = self.field.read(slice(None), slice(None))
        return self.cells.means(np.where(values > 0, values, np.nan) if self.positive else values)[rows, columns]


def _over_water(coarse: Layers, fine: FineGrid, cells: CoarseCells) -> Layers:
    """With each value a mean over the cell's own water, and not over land or a lake in the same block."""

    def averaged(raster: Raster) -> Raster:
        fields = tuple(_MeansOverWater(field, cells, raster.positive) for field in raster.fields)
        return replace(raster, fields=fields)

    names = fine.averaged
    rasters = {name: averaged(raster) for name, raster in fine.layers.rasters.items() if name in names}
    forcings = {name: once_each(averaged, by_step) for name, by_step in fine.layers.forcings.items() if name in names}
    return replace(coarse, rasters={**coarse.rasters, **rasters}, forcings={**coarse.forcings, **forcings})


def sea_cells_on(grid: Grid) -> float:
    """Roughly, by the shoreline, with the cells along it that may have data."""
    if (factor := -(-max(grid.shape) // _ESTIMATED_SIDE)) > 1:
        return float(binary_dilation(open_water(grid.coarsened(factor))).mean()) * grid.size
    return float(binary_dilation(open_water(grid)).sum())
