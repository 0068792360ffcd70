"""Solve a job's blocks into its store, leaving alone those that an earlier try finished."""

import logging
import math
import time
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from planktide import schema
from planktide.budget import cell_prices
from planktide.directory import Record, Workspace
from planktide.grids.store import Array, Store
from planktide.job import Block, Job
from planktide.models.inputs import CHLOROPHYLL, has_data
from planktide.models.solvers.cells import solve_cells
from planktide.models.solvers.problem import Output
from planktide.scheduling import Workers
from planktide.totals import Totals, block_totals, combine

log = logging.getLogger(__name__)

_LARGEST_CHUNK = 2**18  # values
_STAGES = ("reading", "solving", "totalling", "writing")


def result_arrays(job: Job) -> dict[str, Array]:
    problem, described, arrays = job.problem, schema.variable_attributes(job.problem.model), {}
    extras = [CHLOROPHYLL] * (CHLOROPHYLL in {*job.rasters, *job.numbers}) + ["cell_area"] * bool(job.grid)
    links = (
        {"grid_mapping": "spatial_ref", "coordinates": "spatial_ref" + " time" * (len(job.times) == 1)}
        if job.grid
        else {}
    )
    for name, output in (problem.outputs | dict.fromkeys(extras, Output())).items():
        shape, chunks = problem.shape(output, job.shape), problem.shape(output, job.block_shape)
        if output.dimension and math.prod(chunks) > _LARGEST_CHUNK:  # so that one step can be read without the others
            chunks = (1, *job.block_shape)
        dims = (*filter(None, [output.dimension]), *job.sizes)
        arrays[name] = Array(dims, shape, chunks, output.dtype or job.dtype, described[name] | links)
    return arrays


def result_store(job: Job, workspace: Workspace, attrs: Mapping[str, Any]) -> Store:
    described = schema.variable_attributes(job.problem.model)
    coordinates = {
        name: xr.Variable(name, values, described[name]) for name, values in {**job.problem.axes, **job.sweeps}.items()
    }
    coordinates |= ({"time": _time(job.times)} if job.times else {}) | (job.grid.coordinates() if job.grid else {})
    return Store(workspace.store, result_arrays(job), coordinates, attrs)


def _time(times: tuple[Any, ...]) -> xr.Variable:
    values = np.array(times)
    if values.dtype.kind != "M":
        return xr.Variable(
            "time", values.astype("int32"), {"long_name": "position in the input, which has no dates", "units": "1"}
        )
    attrs = {
        "standard_name": "time",
        "long_name": "date of the input",
        "units": "seconds since 1970-01-01",
        "calendar": "standard",
    }
    seconds = values.astype("M8[s]").astype(float)
    return xr.Variable("time", seconds, attrs | {"axis": "T"}) if len(times) > 1 else xr.Variable((), seconds[0], attrs)


def solve_blocks(
    job: Job, store: Store, workspace: Workspace, prices: np.ndarray | None, workers: Workers
) -> tuple[Totals, dict[str, float]]:
    """The totals of the whole result, and the seconds that its blocks spent on each stage."""
    store.create()
    blocks = job.blocks()
    left = [block for block in blocks if not ((record := workspace.record(block)) and store.holds(record.checksums))]
    if len(left) < len(blocks):
        log.info("Resuming: %d of %d blocks are already finished.", len(blocks) - len(left), len(blocks))
    list(workers.each(partial(_solve_block, job, store, workspace, prices), left, "Solving" if job.shape else None))
    store.tidy()
    seconds = dict.fromkeys(_STAGES, 0.0)

    def finished(block: Block) -> tuple[tuple[slice, ...], Totals]:
        record = workspace.record(block)
        if record is None:
            raise OSError(f"the record of block {block} is not there; is {workspace.path} on shared storage?")
        seconds.update({stage: seconds[stage] + spent for stage, spent in record.seconds.items()})
        return job.map_window(block), record.totals

    return combine(job.maps, map(finished, blocks)), seconds


def _solve_block(job: Job, store: Store, workspace: Workspace, prices: np.ndarray | None, block: Block) -> None:
    clock = [time.perf_counter()]
    given, area = job.read(block)
    present = has_data(given)
    clock.append(time.perf_counter())

    if present.any():
        values = solve_cells(
            job.problem, given, dtype=job.dtype, price=0.0 if prices is None else cell_prices(job, block, prices)
        )
        values |= {"cell_area": np.where(present, area, np.nan).astype(job.dtype)} if job.grid else {}
    else:  # floats that are not written read as NaN
        values = {
            name: np.full(present.shape, out.empty, out.dtype) for name, out in job.problem.outputs.items() if out.dtype
        }
    if CHLOROPHYLL in store.arrays:
        values[CHLOROPHYLL] = np.broadcast_to(
            np.where(given[CHLOROPHYLL] > 0, given[CHLOROPHYLL], np.nan).astype(job.dtype), present.shape
        )
    clock.append(time.perf_counter())

    totals = block_totals(values, job.grid_of(block), job.zone_shapes if present.any() else ())
    clock.append(time.perf_counter())

    checksums = store.write(block, values)
    stages = np.diff([*clock, time.perf_counter()])
    workspace.finish(block, Record(checksums, totals, dict(zip(_STAGES, stages, strict=True))))
