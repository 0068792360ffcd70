"""Solve a job's blocks into its store, leaving alone those that an earlier try finished."""

import logging
import math
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from planktide.execution.domains import open_region
from planktide.execution.ensemble import replay
from planktide.execution.mapped import Mapped, mapped_variables
from planktide.execution.regions import Region, Solved, solve_region
from planktide.execution.trials import Pricing
from planktide.execution.verification import verify_block
from planktide.execution.workers import Workers
from planktide.execution.workspace.checkpoints import Record, Workspace
from planktide.execution.workspace.overviews import keep_overview
from planktide.grids.time import dates
from planktide.grids.writers.store import Array, Store
from planktide.inputs.blocks import Block
from planktide.inputs.job import Job
from planktide.models.solvers.problem import Status
from planktide.result.overview import Detail
from planktide.result.sea import SeaDescription, empty_sea
from planktide.result.sources import SOURCE, SourceArrays, zones_that_pay
from planktide.result.totals import Sums, Totals, Window, ZoneCells, zone_cells
from planktide.result.variables import (
    AREA_VARIABLE,
    AXES,
    CELL_AREA,
    COST,
    ENSEMBLE_VARIABLES,
    FILLED,
    FILLED_VARIABLE,
    STATUS,
    Variable,
    axes,
    input_variable,
    planned_variables,
    solved_variables,
)

log = logging.getLogger(__name__)

_LARGEST_CHUNK = 2**18  # values; beyond this, each step gets its own chunk, to be read without the others


def _own_variables(job: Job) -> dict[str, Variable]:
    """Those that solving the job gives."""
    problem = job.problem
    variables = solved_variables(problem)
    if job.observed in job.rasters or job.observed in job.numbers:
        variables[job.observed] = input_variable(problem.model, job.observed)
    if job.fills_start:
        variables.setdefault(FILLED, FILLED_VARIABLE)
    if job.planned:
        variables |= {name: variable for name, (_, variable) in planned_variables(problem).items()}
    if job.ranges_gain:
        variables |= ENSEMBLE_VARIABLES
    return variables | {CELL_AREA: AREA_VARIABLE} if job.grid else variables


def _mapped(job: Job) -> dict[str, Mapped]:
    return mapped_variables(job, {*_own_variables(job), *job.sizes, *AXES, SOURCE, "time"})


def _stored_variables(job: Job) -> dict[str, Variable]:
    return _own_variables(job) | {name: mapped.variable for name, mapped in _mapped(job).items()}


def stored_arrays(job: Job) -> dict[str, Array]:
    """The shape, chunks and attributes of each variable that the job stores."""
    problem, links = job.problem, {}
    variables = _stored_variables(job)
    if job.grid:
        scalars = "spatial_ref time" if len(job.times) == 1 else "spatial_ref"
        links = {"grid_mapping": "spatial_ref", "coordinates": scalars}

    arrays = {}
    for name, variable in variables.items():
        chunks = variable.shape(problem, job.chunks.block_shape)
        if variable.dimension and math.prod(chunks) > _LARGEST_CHUNK:
            chunks = (1, *job.chunks.block_shape)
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


class Finished(NamedTuple):
    """What the records of all the blocks add up to."""

    totals: Totals
    members: Sums
    seconds: dict[str, float]  # spent on each stage
    seas: list[SeaDescription]  # of each map, in a run with transport
    sources: list[SourceArrays]  # likewise


def solve_blocks(
    job: Job, store: Store, workspace: Workspace, pricing: Pricing | None, detail: Detail | None, workers: Workers
) -> Finished:
    """With a `detail`, each block's overview is kept too."""
    store.prepare()
    blocks = job.blocks.all()
    unfinished = [block for block in blocks if not _is_finished(store, workspace, block)]
    if len(unfinished) < len(blocks):
        log.info("Resuming: %d of %d blocks are already finished.", len(blocks) - len(unfinished), len(blocks))
    work = partial(_finish_block, job, store, workspace, pricing, detail, workers.within_each(len(unfinished)))
    has_a_bar = job.shape and not (job.coupling and len(blocks) == 1)  # a lone sea tells its own progress
    list(workers.each(work, unfinished, "Solving" if has_a_bar else None))
    store.tidy()

    seconds: Counter[str] = Counter()
    members, seas, sources = Sums(np.zeros((*job.maps, 1 + len(job.zone_shapes)))), [], []

    def read_record(block: Block) -> tuple[Window, Totals]:
        record = workspace.record(block)
        if record is None:
            raise OSError(f"the record of block {block} is not there; is {workspace.path} on shared storage?")
        seconds.update(record.seconds)
        if record.members:
            members.add(record.members, job.map_window(block))
        if job.coupling:
            seas.append(record.sea or empty_sea(job.coupling.diffusivity, bool(job.coupling.currents)))
            sources.append(record.sources)
        return job.map_window(block), record.totals

    totals = Totals.of_blocks(job.maps, len(job.zone_shapes), map(read_record, blocks))
    return Finished(totals, members, dict(seconds), seas, sources)


def _is_finished(store: Store, workspace: Workspace, block: Block) -> bool:
    record = workspace.record(block)
    return record is not None and store.holds(record.checksums)


def _finish_block(
    job: Job,
    store: Store,
    workspace: Workspace,
    pricing: Pricing | None,
    detail: Detail | None,
    workers: Workers,
    block: Block,
) -> None:
    """Open, solve, replay, verify and store one block."""
    seconds: dict[str, float] = {}
    with timed(seconds, "reading"):
        region = open_region(job, workspace, block, workers)
    water = region.areas if job.coupling and job.coupling.fine and region.width else None
    zones, members = zone_cells(job.grid_of(block), job.zone_shapes, water) if region.width else [], None
    with timed(seconds, "solving"):
        solved = (
            _solve(job, workspace, block, region, pricing, zones, workers)
            if region.width
            else _without_data(job, region)
        )
        if job.ranges_gain and (solved.values[STATUS] == Status.CONVERGED).any():
            members = replay(job, region, solved, zones, workers)
        _add_observations(job, region, store, solved)
        values = solved.values = {
            name: a.astype(store.arrays[name].dtype, copy=False) for name, a in solved.values.items()
        }
    with timed(seconds, "verifying"):
        verify_block(region, solved)
    with timed(seconds, "totalling"):
        totals = Totals.of_block(values, bool(job.grid), zones, len(job.zone_shapes))
        if detail:
            keep_overview(workspace, store, detail, block, values)
    with timed(seconds, "writing"):
        for name, mapped in _mapped(job).items() if region.width else ():
            values[name] = mapped.values(region, values).astype(store.arrays[name].dtype, copy=False)
        checksums: dict[str, int] = {}
        for chunk, window in job.chunks.within(job.blocks.window(block)):
            checksums |= store.write(chunk, {name: array[..., *window] for name, array in values.items()})  # type: ignore[arg-type]
    workspace.finish(block, Record(checksums, totals, seconds, members, solved.sea, solved.sources))


def _without_data(job: Job, region: Region) -> Solved:
    """Only the integers need writing, since floats that are not written read as NaN."""
    whole = {name: variable for name, variable in _stored_variables(job).items() if variable.dtype}
    return Solved({name: np.full(region.shape, variable.empty, variable.dtype) for name, variable in whole.items()})


def _solve(
    job: Job,
    workspace: Workspace,
    block: Block,
    region: Region,
    pricing: Pricing | None,
    zones: list[ZoneCells],
    workers: Workers,
) -> Solved:
    """For any targets or at any budget's `pricing`, and beside any plan of the user's own."""
    own_plan = region.given_plan() if job.planned else None
    price, remainder = pricing.of_block(job, block) if pricing else (0.0, None)
    if job.targets:
        from planktide.execution.sea.region import WaterRegion  # SciPy's solvers are slow to import
        from planktide.execution.targets.planning import solve_for_targets

        assert isinstance(region, WaterRegion)
        history = job.coupling.history if job.coupling else None
        solved, decision, warnings = solve_for_targets(job, job.targets, history, region, zones, own_plan, workers)
        if solved.sea:
            solved.sea["decision"] = decision
            solved.sea["warnings"] += warnings
    else:
        solved = solve_region(
            job.problem,
            region,
            price=price,
            remainder=remainder,
            left_out=workspace.left_out(block, region.shape) if pricing else None,
            dtype=job.dtype,
            with_plan=bool(job.members),
            in_detail=True,
        )
    if own_plan is not None:
        followed = solve_region(job.problem, region, own_plan, dtype=job.dtype)
        solved.values |= {name: followed.values[source] for name, (source, _) in planned_variables(job.problem).items()}
        if solved.sources:
            solved.sources["plan_cost"] = followed.sources[COST]
    if job.grid:
        solved.values[CELL_AREA] = region.areas
    if solved.sources and job.grid and job.zones:
        places = job.grid.from_degrees(solved.sources["lon"], solved.sources["lat"])
        covered = {zone.zone: region.covered_at_sources(zone) for zone in zones}
        solved.sources["zones"] = zones_that_pay(covered, job.zone_shapes, *places)
    return solved


def _add_observations(job: Job, region: Region, store: Store, solved: Solved) -> None:
    """The observed input as its files have it, and where a start was filled in for want of it."""
    values = solved.values
    if job.observed in store.arrays:
        observations = np.broadcast_to(region.observations, region.shape)
        values[job.observed] = np.where(observations > 0, observations, np.nan)
        if FILLED in store.arrays:
            values[FILLED] = np.where(values[STATUS] == Status.NO_DATA, np.nan, np.isnan(values[job.observed]))
    if solved.sea and job.grid:
        solved.sea["cells_filled"] = int(np.nansum(values[FILLED]))


@contextmanager
def timed(seconds: dict[str, float], stage: str) -> Iterator[None]:
    started = time.perf_counter()
    yield
    seconds[stage] = time.perf_counter() - started
