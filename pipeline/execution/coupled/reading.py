"""Read one whole map of a run with transport."""

from dataclasses import replace

import numpy as np

from planktide.grids.space.sea import Geometry
from planktide.inputs.job import Job
from planktide.inputs.sea import SeaInputs, Stirring, sea_inputs


def read_map(job: Job, position: tuple[int, ...], geometry: Geometry) -> tuple[SeaInputs | None, np.ndarray | None]:
    """The sea, if the map has data, and the observed input as it was given, if it was."""
    assert job.coupling is not None
    coupling, grid = job.coupling, geometry.grid
    whole, block = replace(job, whole_maps=True, boundary=None), (*position, 0, 0)  # water moves outside the zones too
    given, area = whole.read(block)
    observations = None
    if job.observed in job.rasters or job.observed in job.numbers:
        observations = np.broadcast_to(whole.observations(block, given, area), whole.blocks.shape_of(block))
        observations = np.where(observations > 0, observations, np.nan).reshape(grid.shape)

    stirring = [Stirring(0.0, 0.0, coupling.diffusivity)] * job.problem.steps
    if coupling.currents:
        distinct = {}
        for key, pair in {id(pair[0]): pair for pair in coupling.currents}.items():
            east, north = (whole.read_raster(raster, block, area).reshape(grid.shape) for raster in pair)
            distinct[key] = Stirring(east, north, coupling.diffusivity)
        stirring = [distinct[id(east)] for east, _ in coupling.currents]
    inputs = sea_inputs(job.problem, geometry, given, stirring, job.share_inside(grid))
    if inputs is None or not inputs.shares.any():
        return None, observations
    return inputs.with_sources(coupling.points, grid, coupling.reach_km) if coupling.points else inputs, observations
