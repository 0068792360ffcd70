"""The stages of a run, from a scenario to a finished folder."""

import logging
import math
import time
import tomllib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, cast

from planktide.errors import BrokenPromiseError, RunError
from planktide.execution.blocks import result_store, solve_blocks, stored_arrays
from planktide.execution.budget import allocate, budget_warnings
from planktide.execution.ensemble import describe_ensemble, ensemble_warnings
from planktide.execution.input_checks import InputReport, check_inputs, check_size
from planktide.execution.trials import Pricing, Trials
from planktide.execution.verification import verify_summary
from planktide.execution.workers import Workers, workers
from planktide.execution.workspace.checkpoints import Workspace, discard_unfinished, open_workspace
from planktide.execution.workspace.folder import (
    check_free,
    check_nothing_is_lost,
    holds_edited_scenario,
    locked,
    publish,
)
from planktide.execution.workspace.overviews import detail_to_keep, kept_overviews
from planktide.grids.text import level_of
from planktide.inputs.blocks import bounded_reading
from planktide.inputs.job import Job
from planktide.models.compiler.cache import compiled, equations_hash
from planktide.models.declaration.inputs import changing_inputs, resolve
from planktide.models.transport.stepping import Program
from planktide.result import files
from planktide.result.description import Allocation, Missing, RunDescription, model_attributes, run_attributes
from planktide.result.files import checksum
from planktide.result.reader import Result, open_result
from planktide.result.sea import SeaDescription
from planktide.result.sources import source_dataset
from planktide.result.summary import Seconds, Summary, summarise
from planktide.result.totals import Totals
from planktide.scenario.loading import to_toml
from planktide.scenario.options import OPTIONS, Scenario

log = logging.getLogger(__name__)

WriteOutputs = Callable[[Result, Totals, Summary, Path, Seconds], None]  # fills a folder from a stored result


class _Destination(NamedTuple):
    folder: Path
    scenario_name: str  # of the stored scenario's file
    inputs: tuple[Path, ...]  # which must be left as they are


def carry_out(
    scenario: Scenario, job: Job, scenario_file: Path | None, folder: Path, write_outputs: WriteOutputs
) -> Summary:
    """Check and solve a scenario's job, then put its result and what `write_outputs` makes of it into `folder`."""
    destination = _Destination(folder, files.SCENARIO, job.files)
    if scenario_file and holds_edited_scenario(folder, scenario_file):
        destination = _Destination(folder, files.SCENARIO_AS_RUN, (*job.files, scenario_file))
        kept = f"{files.SCENARIO} has been edited, so it is kept. {files.SCENARIO_AS_RUN} is what reruns this result."
        job = replace(job, warnings=(*job.warnings, kept))
    check_nothing_is_lost(folder, _expected_files(job, destination), destination.inputs)
    check_size(job, folder, scenario.format)
    with workers(scenario.workers, scenario.scheduler) as pool, bounded_reading(job.grid is not None):
        if job.coupling:
            pool = pool.for_seas(math.prod(job.maps), job.coupling.sea_cells, job.coupling.at_once)
        pool.check_sees(job.files)
        report = check_inputs(job, pool)
        for note in report.notes:
            if scenario.verbose:  # as a warning, the only level that Python shows unasked
                log.warning("%s", note, extra={"progress": True})
            else:
                log.log(level_of(note), "%s", note)
        for warning in report.warnings:
            log.warning("%s", warning)
        _compile(job)
        try:
            with locked(folder):
                check_free(folder, scenario.overwrite)
                return _solve_and_publish(scenario, job, report, pool, destination, write_outputs)
        except BrokenPromiseError:
            discard_unfinished(folder)  # so that a second try does not build on the same blocks
            raise
        except OSError as error:
            raise RunError(
                f"Cannot write to {folder}: {error.strerror or error}. Put that right and run the same command "
                "again; finished blocks are kept."
            ) from error


def _compile(job: Job) -> None:
    """Ahead of the workers, so that they find the kernels in the cache."""
    model, by_step = job.problem.model, {*job.forcings, *job.sequences} - set(job.planned)
    by_step |= set(model.source.usual.values() if model.source else ())
    changing = changing_inputs(model, by_step, {*job.numbers, *job.varying})
    if job.coupling:
        Program(model.reaction, changing).compiled()
    else:
        compiled(model, "fbsm", changing)


def _expected_files(job: Job, destination: _Destination) -> list[str]:
    """The files that are known, before any solving, to be replaced. Publishing checks the rest."""
    names = [*files.RESULTS, destination.scenario_name, files.REPORT]
    if job.zones:
        names += [files.ZONE_TABLE, files.ZONE_SHAPES]
    if job.coupling and job.coupling.points:
        names.append(files.SOURCE_TABLE)
    if len(job.times) > 1:
        names.append(files.DATE_TABLE)
    if job.targets:
        names += [files.ZONE_TABLE, files.CONTRIBUTIONS]
    elif not job.grid:
        names.append(files.SWEEP_TABLE if job.sweeps else files.TRAJECTORIES)
    return names


def _solve_and_publish(
    scenario: Scenario,
    job: Job,
    report: InputReport,
    pool: Workers,
    destination: _Destination,
    write_outputs: WriteOutputs,
) -> Summary:
    started = time.perf_counter()
    toml = _stored_scenario(scenario, job)
    checksums = {str(file): checksum(file) for file in job.files}
    workspace = open_workspace(destination.folder, _decisive_facts(job, toml, checksums))
    pool.check_sees([workspace.path])

    store = result_store(job, workspace)
    detail = detail_to_keep(job, store) if scenario.figures else None
    pricing, allocations = _meet_budget(scenario, job, report, pool, workspace)
    totals, members, in_blocks, seas, sources = solve_blocks(job, store, workspace, pricing, detail, pool)
    solved = time.perf_counter()

    warnings = [*budget_warnings(allocations), *dict.fromkeys(text for sea in seas for text in sea["warnings"])]
    for warning in warnings:
        log.warning("%s", warning)
    description = _describe_run(job, report, allocations, warnings, seas)
    if job.ranges_gain:
        description["uncertainty"] = describe_ensemble(job, members)
        for warning in ensemble_warnings(description["uncertainty"]):
            log.warning("%s", warning)
            description["warnings"].append(warning)
    uniform = resolve(job.problem.model, job.input_numbers, unknown=job.varying)
    store = replace(store, attrs=model_attributes(job.problem, uniform) | run_attributes(toml, checksums, description))
    if job.problem.model.source:
        store = store.with_table(source_dataset(job.problem.model, dict(list(job.sizes.items())[:-2]), sources))
    result = store.to_zarr() if scenario.format == "zarr" else store.to_netcdf(workspace.path / files.NETCDF)
    seconds: Seconds = {"in_blocks": in_blocks, "blocks": solved - started, "assembling": time.perf_counter() - solved}
    (workspace.outputs / destination.scenario_name).write_text(toml, encoding="utf-8")
    with open_result(result, job.zones) as stored:
        stored.overviews.update(kept_overviews(job, workspace, detail))
        summary = summarise(stored, totals)
        verify_summary(stored, totals, summary)
        write_outputs(stored, totals, summary, workspace.outputs, seconds)
    for warning in summary["warnings"][len(description["warnings"]) :]:  # those that only the result shows
        log.warning("%s", warning)
    publish(workspace, result, destination.folder, destination.inputs)
    return summary


def _describe_run(
    job: Job, report: InputReport, allocations: list[Allocation], warnings: list[str], seas: list[SeaDescription]
) -> RunDescription:
    description = RunDescription(
        notes=report.notes,
        warnings=report.warnings + warnings,
        synthetic=any(raster.synthetic for raster in job.rasters_read.values()),
        budget=allocations,
        missing=report.missing,
    )
    dated = [by_step[0].times[0].month is not None for by_step in job.forcings.values()]
    if job.coupling and job.coupling.currents:
        first, last = job.coupling.currents[0][0], job.coupling.currents[-1][0]
        dated.append(first is not last and first.times[0].month is not None)
    if any(dated) or any(sequence.is_dated for sequence in job.sequences.values()):
        description["follows_calendar"] = True
    if job.calibration:
        description["calibration"] = job.calibration | {"cells_from_baseline": report.from_baseline}
    if job.fit:
        description["fit"] = job.fit
    if seas:
        # A source's values are variables of the result.
        description["transport"] = [
            cast(SeaDescription, {k: v for k, v in sea.items() if k != "sources"}) for sea in seas
        ]
        outside = sum(sea["cells_outside_zones"] for sea in seas)
        empty = math.prod(job.shape[-2:]) * sum(not sea["cells"] for sea in seas)  # maps whose coast is not known
        water = sum(sea.get("cells_without_data", 0) for sea in seas)
        land = math.prod(job.shape) - sum(sea["cells"] for sea in seas) - water - empty
        description["missing"] = Missing(
            outside_zones=outside, not_positive=0, layer_gaps={}, land=land, water_without_data=water, no_value=empty
        )
        if job.calibration:
            description["calibration"]["cells_from_baseline"] = sum(sea["cells_filled"] for sea in seas)
    return description


def _stored_scenario(scenario: Scenario, job: Job) -> str:
    if job.grid:
        from planktide.inputs.rasters import with_wildcards_filled

        scenario = with_wildcards_filled(scenario)
    return to_toml(scenario, job.problem.model, {*job.varying, *job.numbers}, on_a_map=not job.is_bay)


def _decisive_facts(job: Job, toml: str, checksums: dict[str, str]) -> list[object]:
    """All that must be the same for a run to carry on from another's blocks."""
    settings = {key: value for key, value in tomllib.loads(toml).items() if OPTIONS[key].decides_numbers}
    chunks = {name: array.chunks for name, array in stored_arrays(job).items()}
    return [equations_hash(job.problem.model), settings, checksums, chunks]


def _meet_budget(
    scenario: Scenario, job: Job, report: InputReport, pool: Workers, workspace: Workspace
) -> tuple[Pricing | None, list[Allocation]]:
    if scenario.budget is None or job.targets:  # a plan for targets keeps its own budget
        return None, []
    log.debug("Searching for the shadow price that meets the budget.")
    return allocate(Trials(job, report.occupied, workspace, pool), scenario.budget)
