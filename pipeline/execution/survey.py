"""Before any solving: refuse a run that is too large, then read every input once, to check it and count its cells."""

from __future__ import annotations

import math
import shutil
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from planktide.errors import RunError
from planktide.execution.regions import CellRegion
from planktide.execution.workers import Workers
from planktide.grids.tally import Tally
from planktide.grids.text import agreeing
from planktide.inputs.blocks import Block, values_per_cell
from planktide.inputs.job import Job
from planktide.models.declaration.inputs import ByStep
from planktide.result.calibration import RECOVERY
from planktide.result.description import Missing

if TYPE_CHECKING:
    from planktide.grids.raster import Raster
    from planktide.grids.removals import Removals

MAX_CELLS = 100_000_000_000  # over all dates and swept values; a global 1 km grid has 933 million
MAX_SWEEP = 10_000_000_000
MAX_MAPS = 100_000  # dates times swept values, on a geographic grid
MAX_MEMBER_TOTALS = 20_000_000

_BEST_COMPRESSION = 0.5  # of solved values, which are mostly noise to a compressor
_COPIES_ON_DISK = {"zarr": 1, "netcdf": 2, "geotiff": 3}  # of the result, at the end of a run
_SAMPLED_BLOCKS = 24
_HOW_TO_SHRINK = "Use --save final, a smaller box, fewer dates or a coarser sweep"


@dataclass
class InputCounts:
    """How many cells can be solved, and why the others cannot."""

    cells: int = 0
    to_solve: int = 0
    without_area: int = 0  # outside the zones, or beyond the edge of the projection
    unobserved: int = 0  # with no value of the observed input
    from_baseline: int = 0  # cells with no observation that start from a calibration's baseline
    layer_gaps: Counter[str] = field(default_factory=Counter)
    filled: Counter[str] = field(default_factory=Counter)
    observed: Tally = field(default_factory=Tally)

    def add(self, other: InputCounts) -> None:
        self.cells += other.cells
        self.to_solve += other.to_solve
        self.without_area += other.without_area
        self.unobserved += other.unobserved
        self.from_baseline += other.from_baseline
        self.layer_gaps.update(other.layer_gaps)
        self.filled.update(other.filled)
        self.observed += other.observed


@dataclass(frozen=True)
class InputReport:
    occupied: list[Block]  # the blocks that have something to solve
    missing: Missing
    from_baseline: int
    notes: list[str]
    warnings: list[str]


def check_size(job: Job, folder: Path, result_format: str) -> None:
    cells = math.prod(job.shape)
    size = cells * values_per_cell(job.problem) * np.dtype(job.dtype).itemsize
    limits = {
        "sweep points": (math.prod(map(len, job.sweeps.values())), MAX_SWEEP),
        "cells": (cells, MAX_CELLS),
        "maps (dates times swept values)": (math.prod(job.maps), MAX_MAPS),
    }
    for what, (count, most) in limits.items():
        if count > most:
            raise RunError(
                f"This run has {count:,} {what}, up to {size / 1e9:,.0f} GB; the limit is {most:,}. {_HOW_TO_SHRINK}."
            )

    if (totals := job.member_count * math.prod(job.maps) * (1 + len(job.zone_shapes))) > MAX_MEMBER_TOTALS:
        raise RunError(
            f"This run has {totals:,} totals, one for each member, map and zone; the limit is {MAX_MEMBER_TOTALS:,}. "
            "Use fewer members, dates or zones."
        )

    free = _free_space(folder)
    needed = size * _BEST_COMPRESSION * _COPIES_ON_DISK[result_format]
    if needed > free and job.grid:  # cells with no data take no room
        needed *= _estimate_share_with_data(job)
    if needed > free:
        raise RunError(
            f"This run needs at least {needed / 1e9:,.2f} GB in {folder}, where {free / 1e9:,.2f} GB is free. "
            f"{_HOW_TO_SHRINK}, or another disk."
        )


def check_inputs(job: Job, workers: Workers) -> InputReport:
    blocks = job.blocks.all()
    counts, occupied = InputCounts(), []
    for block, part in zip(blocks, workers.each(partial(_check_block, job), blocks, "Checking"), strict=True):
        counts.add(part)
        if part.to_solve:
            occupied.append(block)

    removals = {name: count_removals_on(workers, raster) for name, raster in job.rasters_read.items()}
    rasters = {name: removals[name].told_of(raster) for name, raster in job.rasters_read.items()}
    notes, warnings = _describe(job, rasters, counts)
    if not occupied:
        names = ", ".join(raster.name for raster in rasters.values())
        reasons = " ".join(warnings) or "It is all land, cloud or fill there."
        raise RunError(
            f"No cell has valid data in {names} for this box and these dates. "
            f"{reasons} Choose another box, date or file."
        )
    out_of_range = removals[job.observed].out_of_range if job.observed in removals else 0
    missing = Missing(
        outside_zones=counts.without_area if job.boundary else 0,
        not_positive=counts.observed.not_positive,
        layer_gaps=dict(counts.layer_gaps),
        out_of_range=out_of_range,
        no_value=max(counts.unobserved - out_of_range, 0),
        flagged_pixels=sum(raster.flagged for raster in rasters.values()),
    )
    return InputReport(occupied, missing, counts.from_baseline, notes, warnings)


def count_removals_on(workers: Workers, raster: Raster) -> Removals:
    from planktide.grids.removals import Removals, count_piece, pieces  # a single cell needs no geographic library

    return sum(workers.each(count_piece, list(pieces(raster)), "Checking"), Removals())


def _free_space(folder: Path) -> int:
    """In bytes, counting as free what an unfinished try at this run has already written."""
    existing = next(parent for parent in (folder, *folder.parents) if parent.exists())
    return shutil.disk_usage(existing).free + sum(file.stat().st_size for file in folder.glob(".partial-*/**/*"))


def _estimate_share_with_data(job: Job) -> float:
    counts = InputCounts()
    for block in np.random.default_rng(0).integers(job.blocks.counts, size=(_SAMPLED_BLOCKS, len(job.shape))):
        counts.add(_check_block(job, tuple(block.tolist())))
    return counts.to_solve / counts.cells


def _check_block(job: Job, block: Block) -> InputCounts:
    job = replace(job, boundary=None) if job.coupling else job  # the water outside the zones is simulated too
    given, area = job.read(block)
    cells = CellRegion(job.problem, given)
    if cells.values and job.planned and cells.width:  # each refuses a value that is out of its range
        cells.given_plan()

    shape = job.blocks.shape_of(block)

    def count(where: np.ndarray) -> int:
        return int(np.count_nonzero(np.broadcast_to(where, shape)))

    counts = InputCounts(math.prod(shape), count(cells.present), count(area == 0))
    sea = area > 0
    if job.observed in job.rasters:
        observations = job.observations(block, given, area)
        sea = np.asarray(given[job.observed]) > 0
        from_baseline = sea & ~(observations > 0)
        counts.observed = Tally.of(np.where(from_baseline, np.nan, observations) if job.fills_start else observations)
        counts.unobserved = count(np.isnan(observations) & ~sea & (area > 0))
        counts.from_baseline = count(from_baseline & cells.present) if job.fills_start else 0
    if job.coupling:  # a coupled sea fills its gaps, and counts them itself
        return counts
    for name in job.rasters_read:
        if name != job.observed and not (name == RECOVERY and job.fills_start and name in job.calibrated):
            value = given[name]  # a calibration's two layers have the same gaps, which are counted once
            gaps = np.isnan(value.values).any(axis=0) if isinstance(value, ByStep) else np.isnan(value)
            counts.layer_gaps[name] = count(sea & gaps)
    for name, raster in job.unfilled.items():
        counts.filled[name] = count(sea & np.isnan(job.read_raster(raster, block, area)))
    return counts


def _describe(job: Job, rasters: dict[str, Raster], counts: InputCounts) -> tuple[list[str], list[str]]:
    """Notes on how the inputs were read, and warnings."""
    notes: list[str] = []
    warnings = list(job.warnings)
    for position, (name, raster) in enumerate(rasters.items()):
        notes += [f"{name}: {note}" for note in raster.notes]
        warnings += raster.warnings
        if (gaps := counts.layer_gaps[name]) and name in job.calibrated:
            warnings.append(
                agreeing(
                    gaps,
                    f"{gaps:,} [cell has|cells have] an observation but no calibration, and [counts|count] as no "
                    "data. Calibrate a longer series, or a larger box.",
                )
            )
        elif gaps:
            # The first raster gives the grid, so its gaps are the land and cloud that any map has.
            messages = notes if position == 0 else warnings
            messages.append(
                agreeing(
                    gaps,
                    f"{raster.name} has no value for {name} in {gaps:,} [cell|cells], which [counts|count] as no "
                    f"data. If no value means none, as with fishing effort, pass --fill {name}=0.",
                )
            )
        if filled := counts.filled[name]:
            notes.append(
                agreeing(
                    filled,
                    f"{raster.name} has no value for {name} in {filled:,} [cell|cells], which [takes|take] that of "
                    "--fill.",
                )
            )
        elif job.coupling and name in job.unfilled:
            notes.append(f"Where {raster.name} has no value for {name}, the sea takes that of --fill. Land stays land.")
    notes += job.notes_on_tables
    for sequence in job.sequences.values():
        warnings += sequence.warnings
    if counts.without_area and not job.boundary:
        warnings.append(
            agreeing(
                counts.without_area,
                f"{counts.without_area:,} [cell reaches|cells reach] beyond the edge of the projection, and "
                "[counts|count] as no data.",
            )
        )

    tally, model = counts.observed, job.problem.model
    if tally.not_positive:
        fate = "unobserved" if job.coupling else "no data"
        warnings.append(
            agreeing(
                tally.not_positive,
                f"{tally.not_positive:,} [cell has|cells have] {job.observed} at or below zero, and [counts|count] as "
                f"{fate}.",
            )
        )
    if doubt := tally.doubt():
        median = f" The median is {tally.median:.3g} {model.traits.observed.unit}." if tally.valid else ""
        warnings.append(doubt + median)
    if job.observed in job.rasters and job.observed not in model.inputs:
        warnings.append(f"Model '{model.name}' does not use {job.observed}; the file gives only the grid and its gaps.")
    if job.zones:
        notes += job.zones.notes
        warnings += job.zones.warnings
    if job.coupling and job.coupling.points:
        warnings += job.coupling.points.warnings
    return notes, list(dict.fromkeys(warnings))
