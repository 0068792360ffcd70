"""Open, solve, verify and store each block of a plan's cells, and put the result together."""

from __future__ import annotations

import json
import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from planktide.execution.domains import AnyRegion, Regions
from planktide.execution.mapped import DerivedMap, mapped_variables
from planktide.execution.regions import Arrays, Region, Schedules, Solved, solve_region
from planktide.execution.stores import Layout, Store
from planktide.execution.verification import verify_block
from planktide.execution.workers import Workers
from planktide.grids.writers.store import Array
from planktide.inputs.blocks import Block
from planktide.inputs.cells import CellInputs, MapInputs
from planktide.inputs.runs import GriddedZones
from planktide.inputs.waters import Bay, SeaMaps
from planktide.models.solvers.problem import Status
from planktide.result import variables
from planktide.result.description import Missing, RunDescription, model_attributes
from planktide.result.sea import SeaDescription, empty_sea
from planktide.result.sources import SOURCE, source_dataset, zones_that_pay
from planktide.result.totals import ZoneCells, zone_cells
from planktide.result.variables import AXES, CELL_AREA, COST, FILLED, STATUS, Variable

_LARGEST_CHUNK = 2**18  # values; beyond this, each step gets its own chunk, to be read without the others


Solve = Callable[[Block, AnyRegion, Workers], Solved]  # of a region that has data


def result_variables(cells: CellInputs, has_own_plan: bool = False) -> dict[str, Variable]:
    """Those that any plan for these cells has."""
    problem, observed = cells.problem, cells.parameters.observed
    found = variables.solved_variables(problem)
    if observed in cells.parameters.numbers or (isinstance(cells, MapInputs) and observed in cells.layers.rasters):
        found[observed] = variables.input_variable(problem.model, observed)
    if isinstance(cells, MapInputs) and cells.calibrated_baseline:
        found.setdefault(FILLED, variables.FILLED_VARIABLE)
    if has_own_plan:
        found |= {name: variable for name, (_, variable) in variables.planned_variables(problem).items()}
    return found | {CELL_AREA: variables.AREA_VARIABLE} if cells.has_areas else found


def result_layout(cells: CellInputs, stored: Mapping[str, Variable], dtype: str) -> Layout:
    problem, arrays = cells.problem, {}
    for name, variable in stored.items():
        chunks = variable.shape(problem, cells.chunks.block_shape)
        if variable.dimension and math.prod(chunks) > _LARGEST_CHUNK:
            chunks = (1, *cells.chunks.block_shape)
        dims, shape = variable.dims(cells.dims), variable.shape(problem, cells.shape)
        arrays[name] = Array(dims, shape, chunks, variable.dtype or dtype, variable.attributes)
    axes = {name: xr.Variable(name, values, AXES[name].attributes) for name, values in variables.axes(problem).items()}
    return Layout(arrays, {**cells.coordinates, **axes}, cells.blocks, cells.chunks)


def solve_blocks(
    regions: Regions[AnyRegion],
    solve: Solve[AnyRegion],
    own: Mapping[str, Variable],
    dtype: str,
    store: Store,
    workers: Workers,
    is_verified: bool = True,
) -> Iterable[Solved]:
    """Fill the `store` with the variables that `solve` gives as its `own`, and with what a map holds beside those."""
    cells, mapped = regions.cells, {}
    if isinstance(cells, MapInputs):
        mapped = mapped_variables(cells, taken={*own, *cells.dims, *AXES, SOURCE, "time"})
    layout = result_layout(cells, {**own, **{name: more.variable for name, more in mapped.items()}}, dtype)
    is_one_sea = cells.problem.coupled and math.prod(cells.maps) == 1  # which tells its own progress
    doing = "Solving" if cells.shape and not (is_one_sea or isinstance(cells, Bay)) else None
    work = partial(_finish_block, regions, solve, own, mapped, dtype, is_verified)
    return store.fill(replace(layout, derived=frozenset(mapped)), work, workers, doing)


def _finish_block(
    regions: Regions[AnyRegion],
    solve: Solve[AnyRegion],
    own: Mapping[str, Variable],
    mapped: Mapping[str, DerivedMap],
    dtype: str,
    is_verified: bool,
    block: Block,
    workers: Workers,
) -> tuple[Arrays, Solved]:
    cells, seconds = regions.cells, dict[str, float]()
    with timed(seconds, "reading"):
        region = regions.open(block, workers)
    with timed(seconds, "solving"):
        solved = solve(block, region, workers) if region.width else _without_data(own, region)
        if cells.has_areas and region.width:
            solved.values[CELL_AREA] = region.areas
        _add_observations(cells, region, own, solved)
        values = {name: array.astype(own[name].dtype or dtype, copy=False) for name, array in solved.values.items()}
        solved.values = values
    with timed(seconds, "verifying"):
        if is_verified:
            verify_block(region, solved)
    for name, more in mapped.items():
        if region.width:
            values[name] = more.values(region, values).astype(more.variable.dtype or dtype, copy=False)
        elif more.variable.dtype:
            values[name] = np.full(region.shape, more.variable.empty, more.variable.dtype)
    return values, replace(solved, values={}, plan=(), seconds=seconds)


def _without_data(own: Mapping[str, Variable], region: Region) -> Solved:
    """Only the integers need writing, since floats that are not written read as NaN."""
    whole = {name: variable for name, variable in own.items() if variable.dtype}
    return Solved({name: np.full(region.shape, variable.empty, variable.dtype) for name, variable in whole.items()})


def _add_observations(cells: CellInputs, region: Region, own: Mapping[str, Variable], solved: Solved) -> None:
    """The observed input as it was given, and where a start was filled in for want of it."""
    values, observed = solved.values, cells.parameters.observed
    if observed in own:
        observations = np.broadcast_to(region.observations, region.shape)
        values[observed] = np.where(observations > 0, observations, np.nan)
        if FILLED in own:
            values[FILLED] = np.where(values[STATUS] == Status.NO_DATA, np.nan, np.isnan(values[observed]))
    if solved.sea and cells.grid:
        solved.sea["cells_filled"] = int(np.nansum(values[FILLED]))


def zones_in(cells: CellInputs, zones: GriddedZones, block: Block, areas: np.ndarray) -> list[ZoneCells]:
    """The cells of a block that each zone covers. `areas` has the km2 that each cell counts for."""
    if not (cells.grid and zones):
        return []
    is_coarse_sea = isinstance(cells, SeaMaps) and cells.fine  # whose cells are partly land
    part = cells.grid.window(*cells.blocks.window(block)[-2:])
    return zone_cells(part, zones.shapes, areas if is_coarse_sea else None)


def add_own_plan(region: Region, plan: Schedules, solved: Solved, dtype: str) -> None:
    """What a `plan` of the user's own gives, beside the one that was `solved`."""
    followed = solve_region(region.problem, region, plan, dtype=dtype)
    for name, (as_controlled, _) in variables.planned_variables(region.problem).items():
        solved.values[name] = followed.values[as_controlled]
    if solved.sources:
        solved.sources["plan_cost"] = followed.sources[COST]


def add_paying_zones(cells: CellInputs, zones: GriddedZones, block: Block, region: Region, solved: Solved) -> None:
    """Which zones pay for each source."""
    if solved.sources and cells.grid and zones:
        places = cells.grid.from_degrees(solved.sources["lon"], solved.sources["lat"])
        covered = {zone.zone: region.covered_at_sources(zone) for zone in zones_in(cells, zones, block, region.areas)}
        solved.sources["zones"] = zones_that_pay(covered, zones.shapes, *places)


def result_dataset(
    cells: CellInputs, reports: Sequence[Solved], tables: xr.Dataset, description: RunDescription, store: Store
) -> xr.Dataset:
    """The filled `store`, with the `tables`, the variables of any sources, and all that is to be said of the run."""
    description = description.copy()
    if cells.problem.coupled or cells.sources:
        _describe_seas(description, cells, [report.sea for report in reports])
    of_seas = [text for sea in description.get("transport", []) for text in sea["warnings"]]
    of_blocks = [text for report in reports for text in report.warnings]
    description["warnings"] = [*description["warnings"], *dict.fromkeys([*of_seas, *of_blocks])]
    if cells.sources:
        maps = dict(zip(cells.dims, cells.maps, strict=False))
        sources = source_dataset(cells.problem.model, maps, [report.sources for report in reports])
        tables = xr.merge([sources, tables], compat="equals", join="exact")
    attributes = model_attributes(cells.problem, cells.parameters.uniform)
    return store.dataset(tables, attributes | {"run_description": json.dumps(description)})


def _describe_seas(description: RunDescription, cells: CellInputs, by_map: Sequence[SeaDescription | None]) -> None:
    empty = empty_sea(cells.diffusivity, cells.has_currents) if isinstance(cells, SeaMaps) else empty_sea(0, False)
    seas = [sea or empty for sea in by_map]
    unknown_coast = math.prod(cells.shape[-2:]) * sum(not sea["cells"] for sea in seas)  # of the maps with no data
    water = sum(sea.get("cells_without_data", 0) for sea in seas)
    description["transport"] = seas
    description["missing"] = Missing(
        outside_zones=sum(sea["cells_outside_zones"] for sea in seas),
        not_positive=0,
        layer_gaps={},
        land=math.prod(cells.shape) - sum(sea["cells"] for sea in seas) - water - unknown_coast,
        water_without_data=water,
        no_value=unknown_coast,
    )
    if "calibration" in description:
        filled = sum(sea["cells_filled"] for sea in seas)
        description["calibration"] = description["calibration"] | {"cells_from_baseline": filled}


@contextmanager
def timed(seconds: dict[str, float], stage: str) -> Iterator[None]:
    started = time.perf_counter()
    yield
    seconds[stage] = time.perf_counter() - started
