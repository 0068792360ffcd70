"""What a calibration says of itself: how many cells were fitted, what its tests show, and some example series."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import partial, reduce
from operator import add
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from planktide.execution.workers import Workers
from planktide.grids.tally import Tally
from planktide.grids.text import agreeing
from planktide.inputs.observations import CalibrationInputs, Observations
from planktide.models.estimation.baseline import LEAST_MONTHS
from planktide.models.estimation.hindcast import Scores
from planktide.result import calibration, files
from planktide.result.calibration import CalibrationDescription, CellCounts, Example, HindcastDescription
from planktide.workflows.calibration.blocks import CANDIDATES, BlockFit
from planktide.workflows.calibration.response import describe_response
from planktide.workflows.calibration.scores import describe_hindcast, example_series

if TYPE_CHECKING:  # Numba is slow to import, and only loads need it
    from planktide.workflows.calibration.rivers import Rivers

_EXAMPLES = {"Among the best cells": 0.9, "A middling cell": 0.5, "Among the worst cells": 0.1}


def describe(
    inputs: CalibrationInputs, rivers: Rivers | None, fits: Sequence[BlockFit], workers: Workers
) -> CalibrationDescription:
    observations, months, loaded = inputs.observations, inputs.observations.months, inputs.provenance.description
    notes, warnings, is_synthetic = loaded["notes"], loaded["warnings"], loaded["synthetic"]
    if not isinstance(observations.series, xr.Variable):
        from planktide.grids.removals import count_removals  # a bay needs no geographic library

        removals = count_removals(observations.series, partial(workers.each, doing="Checking"))
        raster = removals.told_of(observations.series)
        notes, warnings, is_synthetic = [*raster.notes, *notes], [*raster.warnings, *warnings], raster.synthetic

    total = math.prod(observations.shape)
    fitted = sum(fit.fitted for fit in fits)
    too_few = sum(fit.too_few_months for fit in fits)
    warnings = [*warnings, *(rivers.warnings if rivers else ()), *_gaps(observations, fits, fitted, too_few)]
    tested = _hindcast(inputs, fits)
    if inputs.held_out and not tested:
        warnings.append(
            f"There is no hindcast: no cell has both {LEAST_MONTHS} observed months before the held-out ones and "
            "observations among them. Try a smaller --holdout."
        )
    description = CalibrationDescription(
        period=months.period(),
        months_with_data=len(np.unique(months.positions)),
        months_lacking=[months.label(month) for month in np.setdiff1d(range(months.count), months.positions).tolist()],
        cells=CellCounts(total=total, fitted=fitted, too_few_months=too_few, never_observed=total - fitted - too_few),
        hindcast=tested,
        synthetic=is_synthetic,
        notes=notes,
        warnings=warnings,
    )
    if "network" in loaded:
        description["network"] = loaded["network"]
    if rivers:
        description["response"] = describe_response(
            rivers, months, reduce(add, (fit.zones for fit in fits if fit.zones))
        )
    return description


def _hindcast(inputs: CalibrationInputs, fits: Sequence[BlockFit]) -> HindcastDescription | None:
    months, parts = inputs.observations.months, [fit.hindcast for fit in fits]
    scores = sum((part.scores for part in parts), Scores.empty(months.count, inputs.held_out))
    scored = sum(part.scored_cells for part in parts)
    passing = sum(part.passing_cells for part in parts)
    return describe_hindcast(scores, months, inputs.held_out, scored, passing) if scores.cases.any() else None


def _gaps(observations: Observations, fits: Sequence[BlockFit], fitted: int, too_few: int) -> Iterator[str]:
    """Warnings, of the months and the cells that have no data, or doubtful data."""
    months, tally = observations.months, sum((fit.tally for fit in fits), Tally())
    if absent := months.count - len(np.unique(months.positions)):
        gaps = "cloud" if observations.grid else "gaps"
        yield agreeing(
            absent,
            f"{absent:,} of the series' {months.count:,} months [has|have] no data, and [counts|count] as {gaps}.",
        )
    if too_few:
        yield agreeing(
            too_few,
            f"{too_few:,} [cell is|cells are] observed in fewer than {LEAST_MONTHS} months, and [is not|are not] "
            "fitted.",
        )
    if partly_seen := sum(fit.cells_with_unobserved for fit in fits):
        never = calibration.describe_unobserved(np.sum([fit.unobserved for fit in fits], axis=0))
        yield (
            f"In {partly_seen:,} of the {fitted:,} fitted cells, some calendar months are never observed, as under "
            f"polar night, ice or lasting cloud: {never}. The baseline of those months is "
            f"interpolated, not fitted, and {files.CALIBRATION} marks them as {calibration.UNOBSERVED}."
        )
    if tally.not_positive:
        yield f"{tally.not_positive:,} monthly values are at or below zero, and count as no data."
    if observations.grid and (doubt := tally.doubt()):
        yield doubt


def examples(inputs: CalibrationInputs, fits: Sequence[BlockFit]) -> list[Example]:
    """Cells from the whole range of skill, among those of an even sample that are seen most often."""
    observations, candidates = inputs.observations, [cell for fit in fits for cell in fit.hindcast.candidates]
    if not (candidates and observations.grid):
        return []
    candidates = sorted(candidates, key=lambda candidate: candidate.lot)[:CANDIDATES]
    usual = np.median([candidate.cases for candidate in candidates])
    ranked = sorted(candidate for candidate in candidates if candidate.cases >= usual)
    chosen = {ranked[round(share * (len(ranked) - 1))]: role for role, share in _EXAMPLES.items()}
    series = []
    for cell, role in chosen.items():
        row, column = divmod(int(cell.position), observations.shape[1])
        window = slice(row, row + 1), slice(column, column + 1)
        box = observations.grid.window(*window).box
        series.append(example_series(role, box, observations.read(window), observations.months, inputs.held_out))
    return series
