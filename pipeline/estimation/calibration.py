"""Calibrate a series of rasters block by block, score its hindcast, and publish the folder."""

import json
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import rasterio
import xarray as xr

from planktide.errors import RunError
from planktide.estimation.scores import describe_hindcast, example_series
from planktide.estimation.series import Months, check_length, months_of, side_of_a_block
from planktide.execution.input_checks import count_removals_on
from planktide.execution.workers import Workers, workers
from planktide.execution.workspace.checkpoints import open_workspace
from planktide.execution.workspace.folder import check_free, locked, publish
from planktide.grids.raster import Raster
from planktide.grids.stacks import selected
from planktide.grids.tally import Tally
from planktide.grids.time.dates import Date
from planktide.grids.writers.store import Array, Store
from planktide.inputs.blocks import Block, Blocks
from planktide.inputs.rasters import GDAL_CACHE_BYTES, open_input
from planktide.models.estimation.baseline import LEAST_MONTHS, fit
from planktide.models.estimation.hindcast import Scores, hindcast
from planktide.models.estimation.skill import LEVEL
from planktide.result import calibration, files
from planktide.result.calibration import CalibrationDescription, CellCounts, Example
from planktide.result.files import checksum
from planktide.scenario.options import Scenario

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

    raster: Raster  # with a field for each month that has data
    months: Months
    held_out: int  # months
    blocks: Blocks

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        """Of shape (months, cells), with NaN for a month that has no field."""
        series = np.full((self.months.count, (rows.stop - rows.start) * (columns.stop - columns.start)), np.nan)
        for position, field in zip(self.months.positions, self.raster.fields, strict=True):
            series[position] = field.read(rows, columns).ravel()
        return series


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


def carry_out_calibration(
    scenario: Scenario, holdout: int | None, folder: Path, write_outputs: WriteOutputs
) -> tuple[CalibrationDescription, list[str]]:
    """Give the calibration's description, and the names of the files in `folder`."""
    check_free(folder, scenario.overwrite, files.CALIBRATIONS)
    task = _plan(scenario, holdout)
    with workers(scenario.workers, scenario.scheduler) as pool, rasterio.Env(GDAL_CACHEMAX=GDAL_CACHE_BYTES):
        pool.check_sees(task.raster.files)
        try:
            with locked(folder):
                return _fit_and_publish(task, pool, folder, write_outputs)
        except OSError as error:
            raise RunError(
                f"Cannot write to {folder}: {error.strerror or error}. Put that right and run again."
            ) from error


def _plan(scenario: Scenario, holdout: int | None) -> _Task:
    if scenario.composite not in (None, "day", "month"):
        raise RunError(f"--composite {scenario.composite} leaves no months to fit. Use --composite day or month.")
    raster = open_input(scenario)
    raster.check_date_is_clear()
    months_of(raster.times, raster.name)  # refuses a series that has no dates, or is coarser than monthly
    if len({time.middle.start_of("month") for time in raster.times if isinstance(time, Date)}) < len(raster.times):
        raster = selected(raster, composite="month")
    months = months_of(raster.times, raster.name)

    years = int(np.clip((months.count - LEAST_MONTHS) // 12 - 1, 1, USUAL_HOLDOUT)) if holdout is None else holdout
    check_length(months, years)
    if holdout is None and years < USUAL_HOLDOUT:
        raster = replace(
            raster,
            warnings=(
                *raster.warnings,
                f"The series is short, so the hindcast holds out only its last {12 * years} months.",
            ),
        )
    side = side_of_a_block(months.count)
    shape = raster.grid.shape
    return _Task(raster, months, 12 * years, Blocks(shape, (min(side, shape[0]), min(side, shape[1]))))


def _fit_and_publish(
    task: _Task, pool: Workers, folder: Path, write_outputs: WriteOutputs
) -> tuple[CalibrationDescription, list[str]]:
    checksums = {str(file): checksum(file) for file in task.raster.files}
    workspace = open_workspace(folder, ["calibration"])
    pool.check_sees([workspace.path])
    store = _store(task, workspace.store)
    workspace.forget_blocks()
    store.prepare()
    reports = list(pool.each(partial(_calibrate_block, task, store), task.blocks.all(), "Calibrating"))
    try:
        description = _describe(task, reports, count_removals_on(pool, task.raster).told_of(task.raster))
    except RunError:
        workspace.discard()
        raise
    for warning in description["warnings"]:
        log.warning("%s", warning)

    attributes = calibration.calibration_attributes(description) | {"input_checksums": json.dumps(checksums)}
    stored = replace(store, attrs=attributes).to_netcdf(workspace.path / files.CALIBRATION)
    examples = _examples(task, [candidate for report in reports for candidate in report.candidates])
    written = write_outputs(stored, description, examples, checksums, workspace.outputs)
    publish(workspace, stored, folder, task.raster.files)
    return description, written


def _store(task: _Task, path: Path) -> Store:
    grid, variables = task.raster.grid, dict(calibration.FITTED_VARIABLES)
    if task.held_out:
        variables |= calibration.HINDCAST_VARIABLES
    coordinates: dict[str, xr.Variable] = {}
    arrays = {}
    for name, variable in variables.items():
        dims = variable.dims(grid.dims)
        shape, chunks = grid.shape, task.blocks.block_shape
        if variable.dimension:
            coordinates[variable.dimension] = calibration.AXES[variable.dimension]
        ahead = tuple(calibration.AXES[dim].size for dim in dims[:-2])
        attributes = variable.attributes | {"grid_mapping": "spatial_ref", "coordinates": "spatial_ref"}
        arrays[name] = Array(dims, ahead + shape, (1,) * len(ahead) + chunks, variable.dtype or "float32", attributes)
    return Store(path, arrays, coordinates | grid.coordinates(), {})


def _calibrate_block(task: _Task, store: Store, block: Block) -> _BlockReport:
    rows, columns = task.blocks.window(block)
    series = task.read(rows, columns)
    tally = Tally.of(series)
    seen = np.flatnonzero((series > 0).any(axis=0))
    series, size = series[:, seen], series.shape[1]
    fitted = fit(series, task.months.first.month)
    values = dict(zip(calibration.FITTED_VARIABLES, fitted, strict=True))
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
    )

    if task.held_out:
        tested = hindcast(series, task.months.first.month, task.held_out)
        own = tested.skill, tested.skill_over_baseline, tested.p_value
        values |= dict(zip(calibration.HINDCAST_VARIABLES, own, strict=True))
        scored = np.flatnonzero(~np.isnan(tested.skill[0] + tested.skill_over_baseline[0]))
        down, across = np.unravel_index(seen, task.blocks.shape_of(block))
        down, across = down + rows.start, across + columns.start
        lots = (down * task.raster.grid.shape[1] + across) * _GOLDEN_RATIO % 1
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
        return whole.reshape(*array.shape[:-1], *task.blocks.shape_of(block))

    store.write(block, {name: on_the_block(array) for name, array in values.items()})
    return report


def _describe(task: _Task, reports: Sequence[_BlockReport], raster: Raster) -> CalibrationDescription:
    fitted, too_few = sum(report.fitted for report in reports), sum(report.too_few_months for report in reports)
    if not fitted:
        raise RunError(
            f"No cell is observed in {LEAST_MONTHS} months, which a fit needs. Give a longer series, or another box."
        )
    total = raster.grid.size
    cells = CellCounts(total=total, fitted=fitted, too_few_months=too_few, never_observed=total - fitted - too_few)
    warnings, tally = list(raster.warnings), sum((report.tally for report in reports), Tally())
    if absent := task.months.count - len(task.months.positions):
        warnings.append(f"{absent:,} of the series' {task.months.count:,} months have no data, and count as cloud.")
    if too_few:
        warnings.append(f"{too_few:,} cells are observed in fewer than {LEAST_MONTHS} months, and are not fitted.")
    if partly_seen := sum(report.cells_with_unobserved for report in reports):
        never = calibration.describe_unobserved(np.sum([report.unobserved for report in reports], axis=0))
        warnings.append(
            f"In {partly_seen:,} of the {fitted:,} fitted cells, some calendar months are never observed, as under "
            f"polar night, ice or lasting cloud: {never}. The baseline of those months is "
            f"interpolated, not fitted, and {files.CALIBRATION} marks them as {calibration.UNOBSERVED}."
        )
    if tally.not_positive:
        warnings.append(f"{tally.not_positive:,} monthly values are at or below zero, and count as no data.")
    if doubt := tally.doubt():
        warnings.append(doubt)

    scores = sum((report.scores for report in reports), Scores.empty(task.months.count, task.held_out))
    scored, passing = sum(report.scored_cells for report in reports), sum(report.passing_cells for report in reports)
    tested = describe_hindcast(scores, task.months, task.held_out, scored, passing) if scores.cases.any() else None
    if task.held_out and not tested:
        warnings.append(
            f"There is no hindcast: no cell has both {LEAST_MONTHS} observed months before the held-out ones and "
            "observations among them. Try a smaller --holdout."
        )
    return CalibrationDescription(
        period=task.months.period(),
        months_with_data=len(task.months.positions),
        cells=cells,
        hindcast=tested,
        synthetic=raster.synthetic,
        notes=list(raster.notes),
        warnings=warnings,
    )


def _examples(task: _Task, candidates: list[_Candidate]) -> list[Example]:
    """Cells from the whole range of skill, among those of an even sample that are seen most often."""
    if not candidates:
        return []
    candidates = sorted(candidates, key=lambda candidate: candidate.lot)[:_CANDIDATES]
    usual = np.median([candidate.cases for candidate in candidates])
    ranked = sorted(candidate for candidate in candidates if candidate.cases >= usual)
    chosen = {ranked[round(share * (len(ranked) - 1))]: role for role, share in _EXAMPLES.items()}
    examples = []
    for cell, role in chosen.items():
        window = slice(cell.row, cell.row + 1), slice(cell.column, cell.column + 1)
        box = task.raster.grid.window(*window).box
        examples.append(example_series(role, box, task.read(*window), task.months, task.held_out))
    return examples
