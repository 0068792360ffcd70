"""`run`: from a scenario to a finished output directory."""

import json
import logging
import os
import re
import time
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from planktide import __version__, budget, directory, schema
from planktide.errors import RunError
from planktide.grids.store import write_atomically
from planktide.job import Job, plan
from planktide.models.inputs import resolve
from planktide.models.solvers.cache import compiled, equations_hash
from planktide.products import write_products
from planktide.results import open_result
from planktide.scenario import Scenario, load_scenario
from planktide.scheduling import Workers, workers
from planktide.storing import result_arrays, result_store, solve_blocks
from planktide.survey import Survey, check_size, survey

log = logging.getLogger(__name__)

Source = str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | Mapping[str, Any]
_GDAL_CACHE_BYTES = 128 * 2**20  # its default, a twentieth of the machine's memory, would fill on a large file


def run(scenario_or_case: Source, output: str | os.PathLike[str] | None = None, **options: Any) -> xr.Dataset:
    """Do what ``planktide run`` does, and give the stored result, opened lazily.

    `scenario_or_case` is a scenario file, a case's name, one or more rasters, or a mapping with a scenario
    file's keys. `options` are those keys too, and override it: ``region="morocco", set={"delta1": 0.25}``.
    Cells that fail raise no error; look at `status`.
    """
    summary, folder = execute(scenario_or_case, options | {"output": output})
    if summary["cells"]["failed"]:
        log.warning("%s cells failed. %s", f"{summary['cells']['failed']:,}", " ".join(summary["failures"]))
    return open_result(folder).data


def execute(source: Source, options: Mapping[str, Any]) -> tuple[dict[str, Any], Path]:
    """The run's summary, and its directory."""
    scenario = load_scenario(source, options)
    folder = Path(scenario.output or _default_folder(source, scenario)).absolute()
    directory.check_free(folder, scenario.overwrite)
    job = plan(scenario)
    check_size(job, folder, copies={"zarr": 1, "netcdf": 2, "geotiff": 3}[scenario.format])
    with workers(scenario.workers, scenario.scheduler) as team, _bounded_reading(job):
        team.check_sees(job.files)
        found = survey(job, team)
        for warning in found.warnings:
            log.warning("%s", warning)
        compiled(job.problem.model)
        try:
            with directory.locked(folder):
                directory.check_free(folder, scenario.overwrite, job.files)
                return _work(scenario, job, found, team, folder), folder
        except OSError as error:
            raise RunError(
                f"Cannot write to {folder}: {error.strerror or error}. Put that right and run the same command "
                "again; finished blocks are kept."
            ) from error


def _default_folder(source: Source, scenario: Scenario) -> str:
    first = source[0] if source and isinstance(source, list | tuple) else source
    if not isinstance(first, str | os.PathLike):
        first = scenario.model if isinstance(scenario.model, str) else scenario.model.name
    return re.sub(r"[^\w.-]", "_", Path(first).stem) + "-result"


@contextmanager
def _bounded_reading(job: Job) -> Iterator[None]:
    if job.grid is None:
        yield
        return
    import rasterio

    with rasterio.Env(GDAL_CACHEMAX=_GDAL_CACHE_BYTES):
        yield


def _work(scenario: Scenario, job: Job, found: Survey, team: Workers, folder: Path) -> dict[str, Any]:
    model, started = job.problem.model, time.perf_counter()
    if job.grid:
        from planktide.geography import with_files_named

        scenario = with_files_named(scenario)
    toml, checksums = scenario.to_toml(model), {str(file): directory.checksum(file) for file in job.files}
    decisive = {key: value for key, value in tomllib.loads(toml).items() if key not in ("figures", "format")}
    chunks = [array.chunks for array in result_arrays(job).values()]
    workspace = directory.open_workspace(folder, [__version__, equations_hash(model), decisive, checksums, chunks])
    team.check_sees([workspace.path])

    allocations = [] if scenario.budget is None else _allocations(job, scenario.budget, found, team, workspace)
    prices = np.reshape([a["shadow_price"] for a in allocations], job.maps) if allocations else None
    for warning in budget.shortfalls(allocations):
        log.warning("%s", warning)
    attrs = schema.global_attributes(job.problem, resolve(model, job.numbers, unknown=[*job.rasters, *job.sweeps]))
    attrs |= {
        "scenario": toml,
        "input_checksums": json.dumps(checksums),
        "run_description": _description(job, found, allocations),
    }
    store = result_store(job, workspace, attrs)
    totals, seconds = solve_blocks(job, store, workspace, prices, team)
    solved = time.perf_counter()

    result = store.path if scenario.format == "zarr" else workspace.path / "result.nc"
    if result != store.path:
        store.to_netcdf(result)
    timing = {"in_blocks": seconds, "blocks": solved - started, "assembling": time.perf_counter() - solved}
    with open_result(result, job.zones) as stored:
        summary = write_products(stored, totals, workspace.products, timing)
    directory.publish(workspace, result, folder)
    return summary


def _description(job: Job, found: Survey, allocations: list[dict[str, Any]]) -> str:
    """What a report needs to know of the run, kept in the result so that `plot` has it too."""
    gaps = {key.removeprefix("gaps in "): count for key, count in found.counts.items() if key.startswith("gaps in ")}
    missing = {"outside_zones": found.counts["outside"], "not_positive": found.chlorophyll.not_positive}
    about = {
        "notes": found.notes,
        "warnings": found.warnings + budget.shortfalls(allocations),
        "synthetic": any(raster.synthetic for raster in job.rasters.values()),
        "budget": allocations,
        "missing": missing | {"layer_gaps": gaps},
    }
    return json.dumps(about)


def _allocations(
    job: Job, cap: float | str, found: Survey, team: Workers, workspace: directory.Workspace
) -> list[dict[str, Any]]:
    """Kept beside the blocks, so that a resumed run does not search again."""
    file = workspace.path / "budget.json"
    if not file.exists():
        write_atomically(file, json.dumps(budget.allocate(job, cap, found.occupied, team)).encode())
    return json.loads(file.read_text())
