"""The stages of a run, from a scenario to a finished folder."""

import json
import logging
import time
import tomllib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from planktide.errors import RunError
from planktide.execution import budget
from planktide.execution.checkpoints import Workspace, checksum, open_workspace
from planktide.execution.checks import InputReport, check_inputs, check_size
from planktide.execution.folder import check_free, locked, publish
from planktide.execution.job import Job
from planktide.execution.planning import plan
from planktide.execution.solving import result_store, solve_blocks, stored_arrays
from planktide.execution.workers import Workers, workers
from planktide.grids.writers.store import write_atomically
from planktide.models.inputs import resolve
from planktide.models.solvers.kernels.cache import compiled, equations_hash
from planktide.result import files
from planktide.result.description import Allocation, RunDescription, model_attributes, run_attributes
from planktide.result.reader import Result, open_result
from planktide.result.summary import Seconds, Summary
from planktide.result.totals import Totals
from planktide.scenario.loading import to_toml
from planktide.scenario.options import OPTIONS, Scenario
from planktide.version import __version__

log = logging.getLogger(__name__)

WriteOutputs = Callable[[Result, Totals, Path, Seconds], Summary]  # fills a folder from a stored result

_GDAL_CACHE_BYTES = 128 * 2**20  # its default, a twentieth of the machine's memory, would fill on a large file


def carry_out(scenario: Scenario, folder: Path, write_outputs: WriteOutputs) -> Summary:
    """Check and solve a scenario, then put its result and what `write_outputs` makes of it into `folder`."""
    check_free(folder, scenario.overwrite)
    job = plan(scenario)
    check_size(job, folder, scenario.format)
    with workers(scenario.workers, scenario.scheduler) as pool, _bounded_reading(job):
        pool.check_sees(job.files)
        report = check_inputs(job, pool)
        for warning in report.warnings:
            log.warning("%s", warning)
        compiled(job.problem.model)
        try:
            with locked(folder):
                check_free(folder, scenario.overwrite, job.files)
                return _solve_and_publish(scenario, job, report, pool, folder, write_outputs)
        except OSError as error:
            raise RunError(
                f"Cannot write to {folder}: {error.strerror or error}. Put that right and run the same command "
                "again; finished blocks are kept."
            ) from error


@contextmanager
def _bounded_reading(job: Job) -> Iterator[None]:
    if job.grid is None:
        yield
        return
    import rasterio

    with rasterio.Env(GDAL_CACHEMAX=_GDAL_CACHE_BYTES):
        yield


def _solve_and_publish(
    scenario: Scenario, job: Job, report: InputReport, pool: Workers, folder: Path, write_outputs: WriteOutputs
) -> Summary:
    started = time.perf_counter()
    toml = _stored_scenario(scenario, job)
    checksums = {str(file): checksum(file) for file in job.files}
    workspace = open_workspace(folder, _decisive_facts(job, toml, checksums))
    pool.check_sees([workspace.path])

    allocations = _allocate_budget(scenario, job, report, pool, workspace)
    prices = np.reshape([allocation["shadow_price"] for allocation in allocations], job.maps) if allocations else None
    budget_warnings = budget.shortfalls(allocations)
    for warning in budget_warnings:
        log.warning("%s", warning)

    description = RunDescription(
        notes=report.notes,
        warnings=report.warnings + budget_warnings,
        synthetic=any(raster.synthetic for raster in job.rasters.values()),
        budget=allocations,
        missing=report.missing,
    )
    uniform = resolve(job.problem.model, job.numbers, unknown=[*job.rasters, *job.sweeps])
    attributes = model_attributes(job.problem, uniform) | run_attributes(toml, checksums, description)
    store = result_store(job, workspace, attributes)
    totals, in_blocks = solve_blocks(job, store, workspace, prices, pool)
    solved = time.perf_counter()

    result = store.to_zarr() if scenario.format == "zarr" else store.to_netcdf(workspace.path / files.NETCDF)
    seconds: Seconds = {"in_blocks": in_blocks, "blocks": solved - started, "assembling": time.perf_counter() - solved}
    with open_result(result, job.zones) as stored:
        summary = write_outputs(stored, totals, workspace.outputs, seconds)
    publish(workspace, result, folder)
    return summary


def _stored_scenario(scenario: Scenario, job: Job) -> str:
    if job.grid:
        from planktide.execution.rasters import with_wildcards_filled

        scenario = with_wildcards_filled(scenario)
    return to_toml(scenario, job.problem.model)


def _decisive_facts(job: Job, toml: str, checksums: dict[str, str]) -> list[object]:
    """All that must be the same for a run to carry on from another's blocks."""
    settings = {key: value for key, value in tomllib.loads(toml).items() if OPTIONS[key].decides_numbers}
    chunks = {name: array.chunks for name, array in stored_arrays(job).items()}
    return [__version__, equations_hash(job.problem.model), settings, checksums, chunks]


def _allocate_budget(
    scenario: Scenario, job: Job, report: InputReport, pool: Workers, workspace: Workspace
) -> list[Allocation]:
    """Each map's allocation. They are kept beside the blocks, so that a resumed run does not search again."""
    if scenario.budget is None:
        return []
    file = workspace.path / "budget.json"
    if not file.exists():
        write_atomically(file, json.dumps(budget.allocate(job, scenario.budget, report.occupied, pool)).encode())
    return json.loads(file.read_text())
