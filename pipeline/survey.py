"""Before any solving: refuse what is too large, then read every input once, to check it and count its cells."""

import math
import shutil
from collections import Counter
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from planktide.blocks import values_per_cell
from planktide.errors import RunError
from planktide.grids.tally import Tally
from planktide.job import Block, Job
from planktide.models.inputs import CHLOROPHYLL, resolve
from planktide.models.solvers.cells import select
from planktide.scheduling import Workers

MAX_CELLS = 100_000_000_000  # over all dates and swept values; a global 1 km grid has 933 million
MAX_SWEEP = 10_000_000_000
MAX_MAPS = 100_000  # dates times swept values, on a geographic grid
_BEST_COMPRESSION = 0.5  # of solved values; they are mostly noise to a compressor


@dataclass
class Survey:
    counts: Counter[str] = field(default_factory=Counter)
    chlorophyll: Tally = field(default_factory=Tally)
    occupied: list[Block] = field(default_factory=list)  # blocks with something to solve
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def check_size(job: Job, folder: Path, copies: int) -> None:
    """`copies` of the result are on the disk at the end of the run."""
    cells, each = math.prod(job.shape), values_per_cell(job.problem) * np.dtype(job.dtype).itemsize
    limits = {
        "sweep points": (math.prod(map(len, job.sweeps.values())), MAX_SWEEP),
        "cells": (cells, MAX_CELLS),
        "maps (dates times swept values)": (math.prod(job.maps), MAX_MAPS),
    }
    advice = "Use --save final, a smaller box, fewer dates or a coarser sweep"
    for what, (count, most) in limits.items():
        if count > most:
            raise RunError(
                f"This run has {count:,} {what}, up to {cells * each / 1e9:,.0f} GB; the limit is {most:,}. {advice}."
            )
    existing = next(parent for parent in (folder, *folder.parents) if parent.exists())
    staged = sum(file.stat().st_size for file in folder.glob(".partial-*/**/*"))
    free, needed = shutil.disk_usage(existing).free + staged, cells * each * _BEST_COMPRESSION * copies
    if needed > free and job.grid:  # cells with no data take no room, so estimate their share
        counts = job.block_counts
        sample = [
            _look(job, tuple(map(int, block)))
            for block in np.random.default_rng(0).integers(counts, size=(24, len(counts)))
        ]
        needed *= sum(found["to solve"] for found, _ in sample) / sum(found["all"] for found, _ in sample)
    if needed > free:
        raise RunError(
            f"This run needs at least {needed / 1e9:,.2f} GB in {folder}, where {free / 1e9:,.2f} GB is free. "
            f"{advice}, or another disk."
        )


def survey(job: Job, workers: Workers) -> Survey:
    found, blocks = Survey(), job.blocks()
    for block, (counts, tally) in zip(blocks, workers.each(partial(_look, job), blocks, "Checking"), strict=True):
        found.counts.update(counts)
        found.chlorophyll += tally
        found.occupied += [block] * bool(counts["to solve"])
    _describe(job, found)
    if not found.occupied:
        names = ", ".join(raster.name for raster in job.rasters.values())
        reasons = " ".join(found.warnings) or "It is all land, cloud or fill there."
        raise RunError(
            f"No cell has valid data in {names} for this box and these dates. "
            f"{reasons} Choose another box, date or file."
        )
    return found


def _look(job: Job, block: Block) -> tuple[Counter[str], Tally]:
    given, area = job.read(block)
    shape, index, values = select(given)
    resolve(job.problem.model, values)

    def count(where: np.ndarray) -> int:
        return int(np.count_nonzero(np.broadcast_to(where, shape)))

    counts = Counter(
        {
            "all": math.prod(shape),
            "to solve": len(index),
            "outside" if job.boundary else "off the globe": count(area == 0),
        }
    )
    sea = given[CHLOROPHYLL] > 0 if CHLOROPHYLL in job.rasters else area > 0
    counts.update(
        {f"gaps in {name}": count(sea & np.isnan(given[name])) for name in job.rasters if name != CHLOROPHYLL}
    )
    return counts, Tally.of(given[CHLOROPHYLL]) if CHLOROPHYLL in job.rasters else Tally()


def _describe(job: Job, found: Survey) -> None:
    for name, raster in job.rasters.items():
        found.notes += [f"{name}: {note}" for note in raster.notes]
        found.warnings += raster.warnings
        if gaps := found.counts[f"gaps in {name}"]:
            report = found.warnings if name != next(iter(job.rasters)) else found.notes
            report.append(f"{raster.name} has no value for {name} in {gaps:,} cells, which count as no data.")
    if off := found.counts["off the globe"]:
        found.warnings.append(f"{off:,} cells reach beyond the edge of the projection, and count as no data.")
    tally, model = found.chlorophyll, job.problem.model
    if tally.not_positive:
        found.notes.append(f"{tally.not_positive:,} cells have chlorophyll at or below zero, and count as no data.")
    if doubt := tally.doubt():
        found.warnings.append(f"{doubt} The median is {tally.median:.3g} mg m-3." if tally.valid else doubt)
    if CHLOROPHYLL in job.rasters and CHLOROPHYLL not in model.inputs:
        found.warnings.append(
            f"Model '{model.name}' does not use chlorophyll; the file gives only the grid and its gaps."
        )
    found.warnings += job.zones.warnings if job.zones else ()
