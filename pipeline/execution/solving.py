"""Solve a job's blocks into its store, leaving alone those that an earlier try finished."""

import logging
import math
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from planktide.execution.cells import solve_cells
from planktide.execution.checkpoints import Record, Workspace
from planktide.execution.ensemble import replay
from planktide.execution.overviews import keep_overview
from planktide.execution.trials import cell_prices
from planktide.execution.workers import Workers
from planktide.grids.time import dates
from planktide.grids.writers.store import Array, Store
from planktide.inputs.blocks import Block
from planktide.inputs.job import Job
from planktide.models.declaration.inputs import Given, has_data
from planktide.models.solvers.problem import Status
from planktide.result.overview import Detail
from planktide.result.totals import Sums, Totals, Window, ZoneCells, zone_cells
from planktide.result.variables import (
    AREA_VARIABLE,
    AXES,
    CELL_AREA,
    ENSEMBLE_VARIABLES,
    FILLED,
    FILLED_VARIABLE,
    STATUS,
    axes,
    input_variable,
    planned_variables,
    solved_variables,
)

log = logging.getLogger(__name__)

_LARGEST_CHUNK = 2**18  # values; beyond this, each step gets its own chunk, to be read without the others


def stored_arrays(job: Job) -> dict[str, Array]:
    """The shape, chunks and attributes of each variable that the job stores."""
    problem = job.problem
    variables = solved_variables(problem)
    if job.observed in job.rasters or job.observed in job.numbers:
        variables[job.observed] = input_variable(problem.model, job.observed)
    if job.fills_start and not job.coupling:
        variables[FILLED] = FILLED_VARIABLE
    if job.planned:
        variables |= {name: variable for name, (_, variable) in planned_variables(problem).items()}
    if job.members:
        variables |= ENSEMBLE_VARIABLES
    links = {}
    if job.grid:
        variables[CELL_AREA] = AREA_VARIABLE
        scalars = "spatial_ref time" if len(job.times) == 1 else "spatial_ref"
        links = {"grid_mapping": "spatial_ref", "coordinates": scalars}

    arrays = {}
    for name, variable in variables.items():
        chunks = variable.shape(problem, job.blocks.block_shape)
        if variable.dimension and math.prod(chunks) > _LARGEST_CHUNK:
            chunks = (1, *job.blocks.block_shape)
        dims, shape = variable.dims(tuple(job.sizes)), variable.shape(problem, job.shape)
        arrays[name] = Array(dims, shape, chunks, variable.dtype or job.dtype, variable.attributes | links)
    return arrays


def result_store(job: Job, workspace: Workspace) -> Store:
    """With no attributes yet, since some of those describe the solved cells."""
    coordinates = {name: xr.Variable(name, values, AXES[name].attributes) for name, values in axes(job.problem).items()}
    for name, values in job.sweeps.items():
        dim = job.sweep_dim(name)
        coordinates[dim] = xr.Variable(dim, values, input_variable(job.problem.model, name).attributes)
    if job.times:
        coordinates["time"] = dates.time_coordinate(job.times)
    if job.grid:
        coordinates |= job.grid.coordinates()
    return Store(workspace.store, stored_arrays(job), coordinates, {})


def solve_blocks(
    job: Job, store: Store, workspace: Workspace, prices: np.ndarray | None, detail: Detail | None, workers: Workers
) -> tuple[Totals, Sums, dict[str, float]]:
    """Give the totals of the whole result, those of any members, and the seconds spent on each stage.

    With a `detail`, each block's overview is kept too.
    """
    store.prepare()
    blocks = job.blocks.all()
    unfinished = [block for block in blocks if not is_finished(store, workspace, block)]
    if len(unfinished) < len(blocks):
        log.info("Resuming: %d of %d blocks are already finished.", len(blocks) - len(unfinished), len(blocks))
    work = partial(_solve_block, job, store, workspace, prices, detail)
    list(workers.each(work, unfinished, "Solving" if job.shape else None))
    return add_up_records(job, store, workspace)


def add_up_records(job: Job, store: Store, workspace: Workspace) -> tuple[Totals, Sums, dict[str, float]]:
    """What `solve_blocks` gives, once every block is finished."""
    store.tidy()
    seconds: Counter[str] = Counter()
    members = Sums(np.zeros((*job.maps, 1 + len(job.zone_shapes))))

    def read_record(block: Block) -> tuple[Window, Totals]:
        record = workspace.record(block)
        if record is None:
            raise OSError(f"the record of block {block} is not there; is {workspace.path} on shared storage?")
        seconds.update(record.seconds)
        if record.members:
            members.add(record.members, job.map_window(block))
        return job.map_window(block), record.totals

    totals = Totals.of_blocks(job.maps, len(job.zone_shapes), map(read_record, job.blocks.all()))
    return totals, members, dict(seconds)


def is_finished(store: Store, workspace: Workspace, block: Block) -> bool:
    record = workspace.record(block)
    return record is not None and store.holds(record.checksums)


def _solve_block(
    job: Job, store: Store, workspace: Workspace, prices: np.ndarray | None, detail: Detail | None, block: Block
) -> None:
    seconds: dict[str, float] = {}
    with timed(seconds, "reading"):
        given, area = job.read(block)
    with timed(seconds, "solving"):
        zones = zone_cells(job.grid_of(block), job.zone_shapes) if has_data(job.problem.model, given).any() else []
        values, members = _block_values(job, workspace, block, given, area, prices, zones)
        if job.observed in store.arrays:
            observations = job.observations(block, given, area)
            observed = np.where(observations > 0, observations, np.nan).astype(job.dtype)
            values[job.observed] = np.broadcast_to(observed, job.blocks.shape_of(block))
        if job.fills_start:
            no_data = values[STATUS] == Status.NO_DATA
            values[FILLED] = np.where(no_data, np.nan, np.isnan(values[job.observed])).astype(job.dtype)
    with timed(seconds, "totalling"):
        totals = Totals.of_block(values, bool(job.grid), zones, len(job.zone_shapes))
        if detail:
            keep_overview(workspace, store, detail, block, values)
    with timed(seconds, "writing"):
        checksums = store.write(block, values)
    workspace.finish(block, Record(checksums, totals, seconds, members))


def _block_values(
    job: Job,
    workspace: Workspace,
    block: Block,
    given: Given,
    area: np.ndarray,
    prices: np.ndarray | None,
    zones: list[ZoneCells],
) -> tuple[dict[str, np.ndarray], Sums | None]:
    """The block's variables, and each member's totals if there are members."""
    problem, present = job.problem, has_data(job.problem.model, given)
    planned = planned_variables(problem) if job.planned else {}
    if not present.any():  # only the integers need writing, since floats that are not written read as NaN
        variables = solved_variables(problem) | {name: variable for name, (_, variable) in planned.items()}
        return {name: np.full(present.shape, v.empty, v.dtype) for name, v in variables.items() if v.dtype}, None

    solve = partial(solve_cells, problem, given, dtype=job.dtype, with_schedules=bool(job.members))
    if prices is None:
        values = solve()
    else:
        values = solve(price=cell_prices(job, block, prices), left_out=workspace.left_out(block, present.shape))
    members = None
    if job.members:
        maps, members = replay(job, block, given, area, values, zones)
        values = {name: values[name] for name in solved_variables(problem)} | maps
    if planned:
        followed = solve_cells(replace(problem, follows_plan=True), given, dtype=job.dtype)
        values |= {name: followed[source] for name, (source, _) in planned.items()}
    if job.grid:
        values[CELL_AREA] = np.where(present, area, np.nan).astype(job.dtype)
    return values, members


@contextmanager
def timed(seconds: dict[str, float], stage: str) -> Iterator[None]:
    started = time.perf_counter()
    yield
    seconds[stage] = time.perf_counter() - started
