"""For a calibration with loads: the nitrogen that they gave each cell in each observed month, against its usual level.

It comes from the very sea that a run of the model solves.
"""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from planktide.errors import RunError
from planktide.estimation.observations import Observations
from planktide.estimation.series import Months
from planktide.execution.regions import EmptyRegion
from planktide.execution.sea.bay import read_bay
from planktide.execution.sea.region import WaterRegion
from planktide.execution.targets.zones import zone_targets
from planktide.execution.workers import Workers
from planktide.execution.workspace.progress import Progress
from planktide.grids.readers.tables.source_loads import Points
from planktide.inputs.job import Job, LoadHistory
from planktide.inputs.planning.defaults import without_effect
from planktide.inputs.planning.loads import read_sources, usual_year
from planktide.inputs.preparation import plan
from planktide.models.builtin import NUTRIENTS_MODEL
from planktide.models.estimation.baseline import LEAST_MONTHS
from planktide.models.estimation.response import Forcing
from planktide.models.memory import memory_at_hand
from planktide.models.transport.plumes import YEARS_IN_A_PASS
from planktide.result.calibration import BASELINE, RIVER_SHARE, outline_of
from planktide.result.totals import zone_cells
from planktide.scenario.calibrated import SETTINGS
from planktide.scenario.loading import layers_of
from planktide.scenario.options import Scenario, flag_name

_LEAD_IN = 24  # months of loads before the first observation, after which earlier ones are forgotten
_MOST_SHARE, _MOST_OVER_YIELD = 0.95, 10  # a share is at most this, and so many times what the nitrogen could make
_TRACE = 1e-12  # mg m-3, below which the sources do not reach a cell
_PASSES_FOR_THE_USUAL = 3  # to find the water that the loads reach, their usual plume, and that on finer sub-steps
_BYTES_A_VALUE = 40  # at the peak, for each cell and month
_ASSUMPTIONS = ("decay", "mixed_depth", "chlorophyll_yield", "largest_share")  # that --set can change in the fit


@dataclass(frozen=True)
class Rivers:
    """Arrays are along the flat grid."""

    forcing: Forcing
    has_loads: np.ndarray  # for each month of the observations
    has_flow: np.ndarray
    areas: sparse.csc_array  # (zones, cells), in km2
    zones: list[str]
    outlines: list[list[float]]
    usual_load: float
    notes: list[str]
    warnings: list[str]


def has_loads(scenario: Scenario) -> bool:
    if scenario.loads or scenario.sources:
        return True
    for key in SETTINGS:
        if key != "dates" and getattr(scenario, key) not in (None, (), [], {}):
            raise RunError(f"{flag_name(key)} is for fitting the river share. Add --loads, or drop the option.")
    return False


@dataclass(frozen=True)
class Loads:
    """Read and checked against the observations, but not yet carried by the sea."""

    job: Job
    points: Points
    history: LoadHistory
    has_own: np.ndarray  # for each month of the observations, whether it has loads
    settings: dict[str, Any]
    warnings: list[str]


def read_loads(scenario: Scenario, observed: Observations) -> Loads:
    if others := [*layers_of(scenario), *(name for name in scenario.set if name not in _ASSUMPTIONS)]:
        raise RunError(f"The fit cannot take --set {others[0]}. It takes a number for {', '.join(_ASSUMPTIONS)}.")
    job = plan(replace(scenario, model=NUTRIENTS_MODEL))
    assert job.coupling is not None
    assert job.coupling.points is not None
    points, history = usual_year(read_sources(job.problem, scenario, on_a_map=not job.is_bay, with_flow=True))
    warnings = list(without_effect(job, scenario))
    return Loads(job, points, *_over_the_observations(history, observed), _settings(scenario), warnings)


def carried(loads: Loads, months: Months, progress_folder: Path, workers: Workers) -> Rivers:
    """The sea is in tiles as in a run, and resumes from the passes that an interrupted try kept in the folder."""
    job, points, history = loads.job, loads.points, loads.history
    assert job.coupling is not None
    (block,), years = job.blocks.all(), len(history.observed) // 12
    passes = _PASSES_FOR_THE_USUAL + (1 + (history.flow is not None)) * (1 + math.ceil(years / YEARS_IN_A_PASS))
    workers = workers.for_seas(1, job.coupling.sea_cells, 1).within_each(1)
    region: WaterRegion | EmptyRegion
    if job.is_bay:
        region = read_bay(job, block)
    else:
        from planktide.execution.sea.maps import read_sea  # the geographic libraries are slow to import

        region = read_sea(job, block, Progress(progress_folder, passes=passes), workers)
    if not region.has_water:
        raise RunError("No cell has chlorophyll in every calendar month. Give a longer series, or another box.")
    if points.dated is not None and not points.dated[region.entering].any():
        raise RunError("None of the sources that have loads over time enters this sea. Check their positions.")

    assert job.targets is not None
    question = zone_targets(job, job.targets, region, zone_cells(job.grid, job.zone_shapes))
    by_cell = question.areas.tocoo()
    areas = sparse.csc_array(
        (by_cell.data, (by_cell.row, region.flat_positions[by_cell.col])), (by_cell.shape[0], math.prod(region.shape))
    )
    forcing, has_flow = _forcing(region, history, months)
    warnings = [*loads.warnings, *points.warnings, *question.warnings]
    warnings += region.source_warnings()
    warnings += [text for raster in job.coupling.currents[:1] for text in raster[0].warnings]
    return Rivers(
        forcing,
        loads.has_own,
        has_flow,
        areas,
        question.names,
        [outline_of(job.zone_shapes[position] if job.zones else None) for position in question.positions],
        float(points.total_loads.sum()),
        list(points.notes),
        warnings + list(job.zones.warnings if job.zones else ()),
    )


def _settings(scenario: Scenario) -> dict[str, Any]:
    return {key: value for key in SETTINGS if (value := getattr(scenario, key)) not in (None, (), [], {})}


def _position_in(history: LoadHistory, months: Months) -> int:
    """Of the first observed month, among those of the loads."""
    return 12 * (months.first.year - history.first_year) + months.first.month - 1


def _aligned(values: np.ndarray, first: int, count: int, otherwise: float) -> np.ndarray:
    """`count` months from the position `first`, which may lie outside those of the `values`."""
    positions = first + np.arange(count)
    inside = (positions >= 0) & (positions < len(values))
    found = np.full((count, *values.shape[1:]), otherwise, values.dtype)
    found[inside] = values[positions[inside]]
    return found


def _over_the_observations(history: LoadHistory | None, observed: Observations) -> tuple[LoadHistory, np.ndarray]:
    """The years of loads that bear on the observations, and whether each observed month has loads of its own."""
    months = observed.months
    if history is None:
        raise RunError(
            "The river share is fitted to loads that change from year to year, and these have no years. Give --loads a "
            "table with a date for each load."
        )
    first = _position_in(history, months)
    has_own = _aligned(history.observed, first, months.count, False)
    if (shared := int(has_own[np.unique(months.positions)].sum())) < LEAST_MONTHS + 12:
        period, last = months.period(), history.first_year + len(history.observed) // 12 - 1
        raise RunError(
            f"The loads are of {history.first_year} to {last}, and the chlorophyll of {period['first']} to "
            f"{period['last']}. They share {shared} months, and the river share needs {LEAST_MONTHS + 12}. Give loads "
            "for the chlorophyll's years, or calibrate without --loads."
        )
    start, stop = max(first - _LEAD_IN, 0) // 12, -(-(first + months.count) // 12)
    kept = slice(12 * start, 12 * stop)
    loads, flow = {key: own[kept] for key, own in history.loads.items()}, history.flow
    return LoadHistory(
        history.first_year + start, loads, history.observed[kept], None if flow is None else flow[kept]
    ), has_own


def _forcing(region: WaterRegion, history: LoadHistory, months: Months) -> tuple[Forcing, np.ndarray]:
    """Also gives whether each observed month has a flow."""
    first, count = _position_in(history, months), months.count
    size, wet = math.prod(region.shape), region.flat_positions[region.wet_cells]
    if (needed := _BYTES_A_VALUE * (count + _LEAD_IN) * size) > memory_at_hand()[0]:
        raise RunError(
            f"Fitting the river share to {size:,} cells in {count} months needs about {needed / 2**30:,.1f} "
            "GiB of memory, which is more than there is. Use a smaller box, or fewer years."
        )

    def over_the_usual(discharge: np.ndarray, usual: np.ndarray) -> np.ndarray:
        (ratios,) = region.checkpointed(["ratios", discharge, usual], lambda: [followed(discharge, usual)])
        return _aligned(ratios, first - _LEAD_IN, _LEAD_IN + count, 1)

    def followed(discharge: np.ndarray, usual: np.ndarray) -> np.ndarray:
        levels = region.concentration(0, discharge, usual).reshape(-1, 12, len(wet))
        usual_levels = region.periodic_concentration(0, usual)
        ratios = np.ones((len(discharge), size), "float32")
        ratios[:, wet] = (1 + (levels - usual_levels) / (usual_levels + _TRACE)).reshape(len(discharge), -1)
        return ratios

    loads = region.observed_discharge(history.loads)[:, 0]
    nitrogen, flow = over_the_usual(loads, region.usual_discharge[:, 0]), None
    has_flow = np.zeros(count, bool)
    if history.flow is not None and (flows := history.flow[:, region.entering]).any(where=flows > 0):
        flows, is_known = _with_flows_filled(flows, loads)
        flow = over_the_usual(flows, flows.reshape(-1, 12, flows.shape[1]).mean(axis=0))
        has_flow = _aligned(is_known, first, count, False)

    def by_cell(values: np.ndarray) -> np.ndarray:
        """As a mean over the months."""
        means = np.broadcast_to(values, (13, region.width))[:12].mean(axis=0)
        return np.bincount(wet, means[region.wet_cells], size)

    values = {name: np.asarray(value) for name, value in region.sites[0].values.items()}
    could_make = by_cell(values["chlorophyll_yield"] * values["usual_nitrogen"] / values[BASELINE])
    largest = (
        np.minimum(_MOST_SHARE, _MOST_OVER_YIELD * could_make) if region.knows_its_volume else np.full(1, _MOST_SHARE)
    )
    return Forcing(nitrogen, flow, by_cell(values[RIVER_SHARE]), largest), has_flow


def _with_flows_filled(flows: np.ndarray, loads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A load with no flow comes at its source's mean concentration or, failing that, at the mean of all.

    Also gives, for each month, whether most of the flow that is ever known is known then.
    """
    is_known = flows >= 0
    water, nitrogen = (np.where(is_known, values, 0).sum(axis=0) for values in (flows, loads))
    dilution = np.where(nitrogen > 0, water / np.maximum(nitrogen, 1e-300), water.sum() / max(nitrogen.sum(), 1e-300))
    return np.where(is_known, flows, loads * dilution), is_known @ water > water.sum() / 2
