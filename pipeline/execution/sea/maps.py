"""Open one map of a run as a connected sea."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from planktide.errors import EmptyMapError
from planktide.execution.regions import CellRegion, Region
from planktide.execution.sea.region import SeaRegion
from planktide.execution.tile_tasks import DaskExecutor
from planktide.execution.workers import Workers
from planktide.execution.workspace.progress import Progress
from planktide.grids.readers.points import on_steps
from planktide.grids.space.sea import Geometry
from planktide.inputs.blocks import Block
from planktide.inputs.coast import Coast, read_coast
from planktide.inputs.job import Coupling, Job
from planktide.inputs.limits import USUAL_PASSES
from planktide.inputs.sea_map import WaterMotion, sea_inputs
from planktide.models.declaration.inputs import Given, Value
from planktide.models.solvers.problem import Problem
from planktide.models.transport import tiles

log = logging.getLogger(__name__)


def read_sea(job: Job, block: Block, progress: Progress, workers: Workers) -> Region:
    """The sea of a block, which is one whole map."""
    assert job.coupling is not None
    assert job.grid is not None
    coupling, grid, whole = job.coupling, job.grid, replace(job, boundary=None)  # water moves outside the zones too
    if coupling.points and coupling.load_times:
        start = job.blocks.window(block)[-3].start if len(coupling.load_times) > 1 else 0
        coupling = replace(coupling, points=on_steps(coupling.points, coupling.load_times[start]))
    coast, whole = read_coast(whole, block) if coupling.fine or job.unfilled else (None, whole)
    given, area = whole.read(block)
    motions = [WaterMotion(0.0, 0.0, coupling.diffusivity)] * job.problem.steps
    if coupling.currents:
        distinct = {}
        for key, pair in {id(pair[0]): pair for pair in coupling.currents}.items():
            east, north = (whole.read_raster(raster, block, area).reshape(grid.shape) for raster in pair)
            distinct[key] = WaterMotion(east, north, coupling.diffusivity)
        motions = [distinct[id(east)] for east, _ in coupling.currents]
    shape, shares = job.blocks.shape_of(block), job.share_inside(grid)
    try:
        geometry = Geometry.of(grid)
        region = sea_region(job.problem, shape, geometry, given, motions, coupling, progress, workers, shares, coast)
    except EmptyMapError as error:
        if len(job.times) < 2:
            raise
        log.warning("%s counts as having no data. %s", job.label(block), error)  # one cloudy date ends no series
        return CellRegion(job.problem, {}, present=np.zeros(shape, bool))
    region.observations = np.where(shares > 0, whole.observations(block, given, area), np.nan)
    return region


def sea_region(
    problem: Problem,
    shape: tuple[int, ...],
    geometry: Geometry,
    given: Given,
    motions: Sequence[WaterMotion],
    coupling: Coupling,
    progress: Progress,
    workers: Workers,
    shares: Value = 1.0,
    coast: Coast | None = None,
) -> Region:
    """One map, whose block has the `shape`. If it has no sea with data, it is a region with no cells."""
    inputs = sea_inputs(problem, geometry, given, motions, coupling, shares, coast)
    if inputs is None:
        return CellRegion(problem, {}, present=np.zeros(shape, bool))
    if len(inputs.mesh.sea_cells) >= tiles.LEAST_CELLS:
        inputs = replace(inputs, executor=DaskExecutor(workers, progress, progress.pace(USUAL_PASSES)))
    return SeaRegion(problem, shape, inputs, geometry, coupling, progress)
