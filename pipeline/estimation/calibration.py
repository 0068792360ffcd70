"""Calibrate a series block by block, score its hindcast and its response to any loads, and publish the folder."""

from __future__ import annotations

import json
import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from planktide.errors import RunError
from planktide.estimation.observations import Observations, open_observations
from planktide.estimation.response import ZoneSums, describe_response
from planktide.estimation.rivers import Loads, Rivers, carried, has_loads, read_loads
from planktide.estimation.scores import describe_hindcast, example_series
from planktide.estimation.series import Months, check_length, side_of_a_block
from planktide.execution.input_checks import count_removals_on
from planktide.execution.workers import Workers, workers
from planktide.execution.workspace.checkpoints import Workspace, open_workspace
from planktide.execution.workspace.folder import check_free, locked, publish
from planktide.execution.workspace.progress import shown
from planktide.grids.tally import Tally
from planktide.grids.text import agreeing, level_of
from planktide.grids.writers.store import Array, Store
from planktide.inputs.blocks import Block, Blocks, bounded_reading
from planktide.inputs.planning.bay import Samples, is_bay
from planktide.models.declaration.model import Model
from planktide.models.estimation.baseline import LEAST_MONTHS, fit, mean_ratios
from planktide.models.estimation.hindcast import Scores, hindcast
from planktide.models.estimation.response import fit_response
from planktide.models.estimation.skill import LEVEL
from planktide.result import calibration, files
from planktide.result.calibration import (
    BASELINE,
    MEAN_RATIO,
    RECOVERY,
    RIVER_SHARE,
    SHARE_ERROR,
    SPREAD,
    CalibrationDescription,
    CellCounts,
    Example,
)
from planktide.result.files import checksum
from planktide.result.variables import Variable
from planktide.scenario.calibrated import FITTED_WITH
from planktide.scenario.options import OPTIONS, Scenario

if TYPE_CHECKING:  # the geographic libraries are slow to import, and a bay needs none
    from planktide.grids.raster import Raster

log = logging.getLogger(__name__)

# Fills a folder from a stored calibration, its description, example series and the inputs' checksums
WriteOutputs = Callable[[Path, CalibrationDescription, list[Example], dict[str, str], Path], list[str]]

USUAL_HOLDOUT = 3  # years
_CANDIDATES = 200  # cells, from which the report's examples are chosen
_GOLDEN_RATIO = (1 + 5**0.5) / 2  # the fractions of whose multiples sample a grid evenly, however it is cut into blocks
_EXAMPLES = {"Among the best cells": 0.9, "A middling cell": 0.5, "Among the worst cells": 0.1}


@dataclass(frozen=True)
class _Task:
    """What a worker needs to calibrate any block."""

    observed: Observations
    held_out: int  # months
    blocks: Blocks
    warnings: tuple[str, ...]
    loads: Loads | None
    rivers: Rivers | None = None  # once the sea has carried those

    @property
    def months(self) -> Months:
        return self.observed.months


class _Candidate(NamedTuple):
    skill: float
    cases: int
    lot: float  # the lowest are drawn
    row: int
    column: int


class _BlockReport(NamedTuple):
    tally: Tally
    fitted: int
    too_few_months: int
    scores: Scores
    scored_cells: int
    passing_cells: int
    unobserved: np.ndarray  # for each calendar month, the fitted cells in which it was never observed
    cells_with_unobserved: int
    candidates: list[_Candidate]
    zones: ZoneSums | None = None


def carry_out_calibration(
    scenario: Scenario, holdout: int | None, folder: Path, write_outputs: WriteOutputs
) -> tuple[CalibrationDescription, list[str]]:
    """Give the calibration's description, and the names of the files in `folder`."""
    check_free(folder, scenario.overwrite, files.CALIBRATIONS)
    with workers(scenario.workers, scenario.scheduler) as pool, bounded_reading(not is_bay(scenario)):
        task = _plan(scenario, holdout)
        pool.check_sees(task.observed.files)
        try:
            with locked(folder):
                return _fit_and_publish(scenario, task, pool, folder, write_outputs)
        except OSError as error:
            raise RunError(
                f"Cannot write to {folder}: {error.strerror or error}. Put that right and run again."
            ) from error


def _plan(scenario: Scenario, holdout: int | None) -> _Task:
    observed = open_observations(scenario)
    months, warnings = observed.months, []
    years = int(np.clip((months.count - LEAST_MONTHS) // 12 - 1, 1, USUAL_HOLDOUT)) if holdout is None else holdout
    check_length(months, years)
    if holdout is None and years < USUAL_HOLDOUT:
        warnings.append(f"The series is short, so the hindcast holds out only its last {12 * years} months.")
    loads = read_loads(scenario, observed) if has_loads(scenario) else None
    side, shape = side_of_a_block(months.count * (4 if loads else 1)), observed.shape
    return _Task(
        observed, 12 * years, Blocks(shape, (min(side, shape[0]), min(side, shape[1]))), tuple(warnings), loads
    )


def _with_rivers(task: _Task, loads: Loads, workspace: Workspace, pool: Workers) -> _Task:
    """Workers are then sent the concentrations, and not the loads."""
    with shown(workspace.progress_folder()):
        rivers = carried(loads, task.months, workspace.progress_folder((0, 0)), pool)
    return replace(task, loads=None, rivers=rivers, warnings=(*task.warnings, *rivers.warnings))


def _fit_and_publish(
    scenario: Scenario, task: _Task, pool: Workers, folder: Path, write_outputs: WriteOutputs
) -> tuple[CalibrationDescription, list[str]]:
    loads = task.loads
    inputs = tuple(dict.fromkeys([*task.observed.files, *(loads.job.files if loads else ())]))
    checksums = {str(file): checksum(file) for file in inputs}
    settings = {key: repr(value) for key, value in vars(scenario).items() if OPTIONS[key].stored}
    workspace = open_workspace(folder, ["calibration", settings, checksums])
    pool.check_sees([workspace.path])
    if loads:
        task = _with_rivers(task, loads, workspace, pool)
    store = _store(task, workspace.store)
    workspace.forget_blocks()
    store.prepare()
    reports = list(pool.each(partial(_calibrate_block, task, store), task.blocks.all(), "Calibrating"))
    try:
        source = task.observed.source
        told = source if isinstance(source, Samples) else count_removals_on(pool, source).told_of(source)
        description = _describe(task, reports, told)
    except RunError:
        workspace.discard()
        raise
    for note in description["notes"]:
        log.log(level_of(note), "%s", note)
    for warning in description["warnings"]:
        log.warning("%s", warning)

    attributes = calibration.calibration_attributes(description) | {"input_checksums": json.dumps(checksums)}
    if loads:
        attributes[FITTED_WITH] = json.dumps(loads.settings)
    stored = replace(store, attrs=attributes).to_netcdf(workspace.path / files.CALIBRATION)
    examples = _examples(task, [candidate for report in reports for candidate in report.candidates])
    written = write_outputs(stored, description, examples, checksums, workspace.outputs)
    publish(workspace, stored, folder, inputs)
    return description, written


def _store(task: _Task, path: Path) -> Store:
    grid, variables = task.observed.grid, calibration.FITTED_VARIABLES | calibration.MEAN_VARIABLES
    if task.rivers:
        variables |= _response_variables(task.rivers.forcing.model)
    if task.held_out:
        variables |= calibration.HINDCAST_VARIABLES
    coordinates: dict[str, xr.Variable] = {}
    arrays = {}
    for name, variable in variables.items():
        dims = variable.dims(grid.dims if grid else ())
        shape, chunks = (grid.shape, task.blocks.block_shape) if grid else ((), ())
        if variable.dimension:
            coordinates[variable.dimension] = calibration.axis(variable.dimension)
        ahead = tuple(coordinates[dim].size for dim in variable.dims(()))
        attributes = variable.attributes | (
            {"grid_mapping": "spatial_ref", "coordinates": "spatial_ref"} if grid else {}
        )
        arrays[name] = Array(dims, ahead + shape, (1,) * len(ahead) + chunks, variable.dtype or "float32", attributes)
    return Store(path, arrays, coordinates | (grid.coordinates() if grid else {}), {})


def _response_variables(model: Model) -> dict[str, Variable]:
    """A river share under a name of the model's own is stored with that parameter's meaning and unit."""
    if (name := model.calibrated[RIVER_SHARE]) == RIVER_SHARE:
        return calibration.RESPONSE_VARIABLES
    rule = model.inputs[name]
    return {
        RIVER_SHARE: Variable(rule.meaning or name, rule.unit),
        SHARE_ERROR: Variable(f"standard error of {name}", rule.unit),
    }


def _calibrate_block(task: _Task, store: Store, block: Block) -> _BlockReport:
    rows, columns = task.blocks.window(block)
    series = task.observed.read(rows, columns)
    tally = Tally.of(series)
    seen = np.flatnonzero((series > 0).any(axis=0))
    series, size = series[:, seen], series.shape[1]
    fitted = fit(series, task.months.first.month)
    values = dict(zip(calibration.FITTED_VARIABLES, fitted, strict=True))
    down, across = np.unravel_index(seen, task.blocks.shape_of(block))
    down, across = down + rows.start, across + columns.start
    on_the_grid, under_usual_loads, zones = down * task.observed.shape[1] + across, series, None
    if task.rivers:
        under_usual_loads, zones = _fit_rivers(task.rivers, series, task.months.first.month, on_the_grid, values)
    values[MEAN_RATIO] = mean_ratios(under_usual_loads, task.months.first.month, values[BASELINE])
    enough = int(np.count_nonzero(fitted.observations >= LEAST_MONTHS))
    unobserved = fitted.unobserved == 1
    report = _BlockReport(
        tally=tally,
        fitted=enough,
        too_few_months=len(seen) - enough,
        scores=Scores.empty(task.months.count, task.held_out),
        scored_cells=0,
        passing_cells=0,
        unobserved=unobserved.sum(axis=1),
        cells_with_unobserved=int(unobserved.any(axis=0).sum()),
        candidates=[],
        zones=zones,
    )

    if task.held_out:
        tested = hindcast(series, task.months.first.month, task.held_out)
        own = tested.skill, tested.skill_over_baseline, tested.p_value
        values |= dict(zip(calibration.HINDCAST_VARIABLES, own, strict=True))
        scored = np.flatnonzero(~np.isnan(tested.skill[0] + tested.skill_over_baseline[0]))
        lots = on_the_grid * _GOLDEN_RATIO % 1
        report = report._replace(
            scores=tested.scores,
            scored_cells=len(scored),
            passing_cells=int(np.count_nonzero(tested.p_value <= LEVEL)),
            candidates=[
                _Candidate(
                    tested.skill_over_baseline[0, at], tested.cases[at], lots[at], int(down[at]), int(across[at])
                )
                for at in scored[np.argsort(lots[scored])[:_CANDIDATES]]
            ],
        )

    def on_the_block(array: np.ndarray) -> np.ndarray:
        whole = np.full((*array.shape[:-1], size), np.nan if array.dtype.kind == "f" else 0, array.dtype)
        whole[..., seen] = array
        return whole.reshape(array.shape[:-1] + (task.blocks.shape_of(block) if task.observed.grid else ()))

    store.write(block if task.observed.grid else (), {name: on_the_block(array) for name, array in values.items()})
    return report


def _fit_rivers(
    rivers: Rivers, series: np.ndarray, first_month: int, cells: np.ndarray, values: dict[str, np.ndarray]
) -> tuple[np.ndarray, ZoneSums]:
    """Add the river share to `values`, and fit their baseline again. Gives the series under the usual loads."""
    is_fitted = ~np.isnan(values[RECOVERY])
    response = fit_response(series[:, is_fitted], first_month, rivers.has_loads, rivers.forcing.of(cells[is_fitted]))
    for name, own in ((RIVER_SHARE, response.share), (SHARE_ERROR, response.error)):
        values[name] = np.full(len(cells), np.nan)
        values[name][is_fitted] = own
    values[RECOVERY][is_fitted] = np.where(np.isnan(response.recovery), values[RECOVERY][is_fitted], response.recovery)
    under_usual_loads = series.copy()
    under_usual_loads[:, is_fitted] /= np.exp(response.departure)
    again = fit(under_usual_loads, first_month)
    values |= {BASELINE: again.baseline, SPREAD: again.spread}
    return under_usual_loads, ZoneSums.of(response, rivers.areas[:, cells[is_fitted]])


def _describe(task: _Task, reports: Sequence[_BlockReport], source: Raster | Samples) -> CalibrationDescription:
    fitted, too_few = sum(report.fitted for report in reports), sum(report.too_few_months for report in reports)
    if not fitted:
        raise RunError(
            f"No cell is observed in {LEAST_MONTHS} months, which a fit needs. Give a longer series, or another box."
        )
    total = math.prod(task.observed.shape)
    cells = CellCounts(total=total, fitted=fitted, too_few_months=too_few, never_observed=total - fitted - too_few)
    warnings, tally = [*source.warnings, *task.warnings], sum((report.tally for report in reports), Tally())
    if absent := task.months.count - task.observed.months_with_data:
        gaps = "cloud" if task.observed.grid else "gaps"
        warnings.append(
            agreeing(
                absent,
                f"{absent:,} of the series' {task.months.count:,} months [has|have] no data, and [counts|count] as "
                f"{gaps}.",
            )
        )
    if too_few:
        warnings.append(
            agreeing(
                too_few,
                f"{too_few:,} [cell is|cells are] observed in fewer than {LEAST_MONTHS} months, and [is not|are not] "
                "fitted.",
            )
        )
    if partly_seen := sum(report.cells_with_unobserved for report in reports):
        never = calibration.describe_unobserved(np.sum([report.unobserved for report in reports], axis=0))
        warnings.append(
            f"In {partly_seen:,} of the {fitted:,} fitted cells, some calendar months are never observed, as under "
            f"polar night, ice or lasting cloud: {never}. The baseline of those months is "
            f"interpolated, not fitted, and {files.CALIBRATION} marks them as {calibration.UNOBSERVED}."
        )
    if tally.not_positive:
        warnings.append(f"{tally.not_positive:,} monthly values are at or below zero, and count as no data.")
    if task.observed.grid and (doubt := tally.doubt()):
        warnings.append(doubt)

    scores = sum((report.scores for report in reports), Scores.empty(task.months.count, task.held_out))
    scored, passing = sum(report.scored_cells for report in reports), sum(report.passing_cells for report in reports)
    tested = describe_hindcast(scores, task.months, task.held_out, scored, passing) if scores.cases.any() else None
    if task.held_out and not tested:
        warnings.append(
            f"There is no hindcast: no cell has both {LEAST_MONTHS} observed months before the held-out ones and "
            "observations among them. Try a smaller --holdout."
        )
    description = CalibrationDescription(
        period=task.months.period(),
        months_with_data=task.observed.months_with_data,
        cells=cells,
        hindcast=tested,
        synthetic=not isinstance(source, Samples) and source.synthetic,
        notes=[*source.notes, *(task.rivers.notes if task.rivers else ())],
        warnings=warnings,
    )
    if task.rivers:
        sums = reduce(add, (report.zones for report in reports if report.zones))
        description["response"] = describe_response(task.rivers, task.months, sums)
    return description


def _examples(task: _Task, candidates: list[_Candidate]) -> list[Example]:
    """Cells from the whole range of skill, among those of an even sample that are seen most often."""
    if not (candidates and task.observed.grid):
        return []
    candidates = sorted(candidates, key=lambda candidate: candidate.lot)[:_CANDIDATES]
    usual = np.median([candidate.cases for candidate in candidates])
    ranked = sorted(candidate for candidate in candidates if candidate.cases >= usual)
    chosen = {ranked[round(share * (len(ranked) - 1))]: role for role, share in _EXAMPLES.items()}
    examples = []
    for cell, role in chosen.items():
        window = slice(cell.row, cell.row + 1), slice(cell.column, cell.column + 1)
        box = task.observed.grid.window(*window).box
        examples.append(example_series(role, box, task.observed.read(*window), task.months, task.held_out))
    return examples
