"""Before any solving: refuse a run that is too large, then read every input once, to check it and count its cells."""

from __future__ import annotations

import math
import shutil
from collections import Counter
from dataclasses import dataclass, field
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
from planktide.inputs.cells import CellInputs, MapInputs, read_raster
from planktide.inputs.runs import AllocationInputs, ControlInputs
from planktide.models.declaration.estimands import BASELINE
from planktide.models.declaration.inputs import ByStep
from planktide.result.description import Missing

if TYPE_CHECKING:
    from planktide.grids.raster import Raster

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


def check_size(inputs: ControlInputs | AllocationInputs) -> None:
    cells = inputs.cells
    swept = (
        cells.shape if not cells.grid else [n for dim, n in zip(cells.dims, cells.maps, strict=False) if dim != "time"]
    )
    limits = {
        "sweep points": (math.prod(swept), MAX_SWEEP),
        "cells": (math.prod(cells.shape), MAX_CELLS),
        "maps (dates times swept values)": (math.prod(cells.maps), MAX_MAPS),
    }
    for what, (count, most) in limits.items():
        if count > most:
            size = f"{_result_bytes(inputs) / 1e9:,.0f} GB"
            raise RunError(f"This run has {count:,} {what}, up to {size}; the limit is {most:,}. {_HOW_TO_SHRINK}.")
    if (totals := len(inputs.ensemble) * math.prod(cells.maps) * (1 + len(inputs.zones))) > MAX_MEMBER_TOTALS:
        raise RunError(
            f"This run has {totals:,} totals, one for each member, map and zone; the limit is {MAX_MEMBER_TOTALS:,}. "
            "Use fewer members, dates or zones."
        )


def check_disk(inputs: ControlInputs | AllocationInputs, folder: Path, result_format: str) -> None:
    free = _free_space(folder)
    needed = _result_bytes(inputs) * _BEST_COMPRESSION * _COPIES_ON_DISK[result_format]
    if needed > free and inputs.cells.grid:  # cells with no data take no room
        needed *= _estimate_share_with_data(inputs.cells)
    if needed > free:
        raise RunError(
            f"This run needs at least {needed / 1e9:,.2f} GB in {folder}, where {free / 1e9:,.2f} GB is free. "
            f"{_HOW_TO_SHRINK}, or another disk."
        )


def _result_bytes(inputs: ControlInputs | AllocationInputs) -> int:
    return math.prod(inputs.cells.shape) * values_per_cell(inputs.cells.problem) * np.dtype(inputs.dtype).itemsize


def survey(inputs: ControlInputs | AllocationInputs, workers: Workers) -> None:
    """Read every block, refuse a value that is out of its range, and add what is found to the inputs' provenance."""
    cells, description, counts = inputs.cells, inputs.provenance.description, InputCounts()
    workers.check_sees(inputs.provenance.files)
    for part in workers.each(partial(_count_block, cells, inputs.has_own_plan), cells.blocks.all(), "Checking"):
        counts.add(part)
    if "calibration" in description:
        description["calibration"]["cells_from_baseline"] = counts.from_baseline

    if isinstance(cells, MapInputs):
        from planktide.grids.removals import count_removals  # a single cell needs no geographic library

        read, observed = cells.rasters_read, cells.parameters.observed
        removals = {name: count_removals(own, partial(workers.each, doing="Checking")) for name, own in read.items()}
        rasters = {name: removals[name].told_of(raster) for name, raster in read.items()}
        notes, warnings = _describe(cells, rasters, counts)
        inputs.provenance.add(notes=notes, warnings=warnings)
        out_of_range = removals[observed].out_of_range if observed in removals else 0
        description["synthetic"] = any(raster.synthetic for raster in rasters.values())
        description["missing"] = Missing(
            outside_zones=counts.without_area if cells.boundary else 0,
            not_positive=counts.observed.not_positive,
            layer_gaps=dict(counts.layer_gaps),
            out_of_range=out_of_range,
            no_value=max(counts.unobserved - out_of_range, 0),
            flagged_pixels=sum(raster.flagged for raster in rasters.values()),
        )
    if not counts.to_solve:
        names = ", ".join(raster.name for raster in rasters.values())
        reasons = " ".join(description["warnings"]) or "It is all land, cloud or fill there."
        raise RunError(
            f"No cell has valid data in {names} for this box and these dates. "
            f"{reasons} Choose another box, date or file."
        )


def _free_space(folder: Path) -> int:
    """In bytes, counting as free what an unfinished try at this run has already written."""
    existing = next(parent for parent in (folder, *folder.parents) if parent.exists())
    return shutil.disk_usage(existing).free + sum(file.stat().st_size for file in folder.glob(".partial-*/**/*"))


def _estimate_share_with_data(cells: CellInputs) -> float:
    counts = InputCounts()
    for block in np.random.default_rng(0).integers(cells.blocks.counts, size=(_SAMPLED_BLOCKS, len(cells.shape))):
        counts.add(_count_block(cells, False, tuple(block.tolist())))
    return counts.to_solve / counts.cells


def _count_block(cells: CellInputs, has_own_plan: bool, block: Block) -> InputCounts:
    (given, area), model = cells.read(block), cells.problem.model
    if model.repeats and isinstance(months := given.get(name := model.calibrated.get(BASELINE, "")), ByStep):
        given[name] = ByStep(np.fmax(months.values, np.fmin.reduce(months.values)))  # the sea will fill its gaps
    region = CellRegion(cells.problem, given)
    if region.values and has_own_plan and region.width:  # each refuses a value that is out of its range
        region.given_plan()

    shape = cells.blocks.shape_of(block)

    def count(where: np.ndarray) -> int:
        return int(np.count_nonzero(np.broadcast_to(where, shape)))

    counts = InputCounts(math.prod(shape), count(region.present), count(area == 0))
    if not isinstance(cells, MapInputs):
        return counts
    layers, observed, baseline, sea = cells.layers, cells.parameters.observed, cells.calibrated_baseline, area > 0
    if observed in layers.rasters:
        observations = cells.observations(block, given, area)
        sea = np.asarray(given[observed]) > 0
        from_baseline = sea & ~(observations > 0)
        counts.observed = Tally.of(np.where(from_baseline, np.nan, observations) if baseline else observations)
        counts.unobserved = count(np.isnan(observations) & ~sea & (area > 0))
        counts.from_baseline = count(from_baseline & region.present) if baseline else 0
    if cells.problem.coupled:  # a sea fills its gaps, and counts them itself
        return counts
    same_gaps_as_the_baseline = layers.calibrated - {baseline} if baseline else set()
    for name in layers.each_once:
        if name != observed and name not in same_gaps_as_the_baseline:
            value = given[name]
            gaps = np.isnan(value.values).any(axis=0) if isinstance(value, ByStep) else np.isnan(value)
            counts.layer_gaps[name] = count(sea & gaps)
    for name, raster in layers.unfilled.items():
        counts.filled[name] = count(sea & np.isnan(read_raster(raster, cells.blocks.window(block), area)))
    return counts


def _describe(cells: MapInputs, rasters: dict[str, Raster], counts: InputCounts) -> tuple[list[str], list[str]]:
    """Notes on how the rasters were read, and warnings."""
    notes: list[str] = []
    warnings: list[str] = []
    for position, (name, raster) in enumerate(rasters.items()):
        notes += [f"{name}: {note}" for note in raster.notes]
        warnings += raster.warnings
        if (gaps := counts.layer_gaps[name]) and name in cells.layers.calibrated:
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
                    f"{{raster}} has no value for {name} in {gaps:,} [cell|cells], which [counts|count] as no "
                    f"data. If no value means none, as with fishing effort, pass --fill {name}=0.",
                    raster=raster.name,
                )
            )
        if filled := counts.filled[name]:
            notes.append(
                agreeing(
                    filled,
                    f"{{raster}} has no value for {name} in {filled:,} [cell|cells], which [takes|take] that of "
                    "--fill.",
                    raster=raster.name,
                )
            )
        elif cells.problem.coupled and name in cells.layers.unfilled:
            notes.append(f"Where {raster.name} has no value for {name}, the sea takes that of --fill. Land stays land.")
    if counts.without_area and not cells.boundary:
        warnings.append(
            agreeing(
                counts.without_area,
                f"{counts.without_area:,} [cell reaches|cells reach] beyond the edge of the projection, and "
                "[counts|count] as no data.",
            )
        )

    tally, model, observed = counts.observed, cells.problem.model, cells.parameters.observed
    if tally.not_positive:
        fate = "unobserved" if cells.problem.coupled else "no data"
        warnings.append(
            agreeing(
                tally.not_positive,
                f"{tally.not_positive:,} [cell has|cells have] {observed} at or below zero, and [counts|count] as "
                f"{fate}.",
            )
        )
    if doubt := tally.doubt():
        median = f" The median is {tally.median:.3g} {model.traits.observed.unit}." if tally.valid else ""
        warnings.append(doubt + median)
    if observed in cells.layers.rasters and observed not in model.inputs:
        warnings.append(f"Model '{model.name}' does not use {observed}; the file gives only the grid and its gaps.")
    return notes, warnings
