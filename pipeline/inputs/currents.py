"""Put a run's currents on its grid and its steps, read its sources, and refuse at once a sea that cannot be solved."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from planktide.errors import RunError
from planktide.grids.alignment import by_step
from planktide.grids.errors import GridError
from planktide.grids.raster import Raster, crop
from planktide.grids.readers.currents import Currents, check_speeds
from planktide.grids.readers.options import ReadOptions
from planktide.grids.readers.points import place, read_points
from planktide.grids.readers.tables.source_loads import Points
from planktide.grids.space.grid import Grid
from planktide.grids.space.regions import describe_box
from planktide.grids.time import dates
from planktide.grids.time.dates import Date
from planktide.grids.time.steps import as_a_year, lies_within_a_step, positions_by_step
from planktide.inputs import limits
from planktide.inputs.forcing import clock_of, describe_matching, match_steps
from planktide.inputs.job import Job
from planktide.inputs.sea import step_seconds
from planktide.inputs.sources import check_own_values, columns_wanted, matched_to_steps
from planktide.models.declaration.inputs import resolve
from planktide.scenario.options import Scenario
from planktide.scenario.values import split_layer

Groups = list[list[list[int]]]  # for each step and each start, the positions of the times to average


def with_currents_and_sources(job: Job, scenario: Scenario, currents: Currents | None, lead: Raster) -> Job:
    assert job.coupling is not None
    assert job.grid is not None
    model, grid = job.problem.model, job.grid
    own_grid = (job.coupling.fine or job).grid or grid
    if "dt" not in job.sweeps:
        step_seconds(model, resolve(model, job.input_numbers, unknown=job.varying))
    steps = job.problem.steps
    size = limits.Size(
        job.problem,
        limits.sea_cells_on(grid),
        grid.size,
        fine_cells=own_grid.size if job.coupling.fine else 0,
        layers=len(job.rasters) + (steps + 1) * len({*job.forcings, *scenario.forcing, *job.planned}),
        flows=min(steps, len(currents.east.times)) if currents else 1,
        members=job.member_count,
        maps_held=bool(job.planned),
        figures=scenario.figures,
    )
    at_once = limits.check_sea(size, is_solved_here=not scenario.scheduler)
    coupling, files = replace(job.coupling, at_once=at_once), list(job.files)
    if currents:
        if len(currents.east.times) > 1:
            lead.check_date_is_clear()
        coupling = replace(coupling, currents=_on_the_grid_and_steps(job, grid, currents))
        if (fine := coupling.fine) and fine.grid and not fine.rasters_read:  # only the currents show where the sea is
            own = replace(coupling, fine=None, currents=_on_the_grid_and_steps(job, fine.grid, currents))
            coupling = replace(coupling, fine=replace(fine, coupling=own))
        files += [*currents.east.files, *currents.north.files]
    if scenario.sources:
        points, load_times = matched_to_steps(
            _read_sources(job, own_grid, scenario), job.starts, partial(clock_of, job)
        )
        coupling = replace(coupling, points=points, load_times=load_times)
        files += points.files
    return replace(job, coupling=coupling, files=tuple(dict.fromkeys(files)))


def _on_the_grid_and_steps(job: Job, grid: Grid, currents: Currents) -> tuple[tuple[Raster, Raster], ...]:
    east = currents.east
    if crop(east.grid, grid.box) is None and crop(grid, east.grid.box) is None:
        raise RunError(
            f"The currents in {east.name} ({describe_box(east.grid.box)}) miss the run's box "
            f"({describe_box(grid.box)}). Give currents that cover it, or choose another box."
        )
    groups, note, warnings = _times_of_each_step(job, east)
    east = replace(east.noting(note), warnings=(*east.warnings, *(f"{east.name}: {text}" for text in warnings)))
    by_component = [by_step(raster, groups, grid, "auto") for raster in (east, currents.north)]
    first_east, first_north = (steps[0].fields[0].read(slice(None), slice(None)) for steps in by_component)
    check_speeds(first_east, first_north, east.name)
    return tuple(zip(*by_component, strict=True))


def _times_of_each_step(job: Job, east: Raster) -> tuple[Groups, str, list[str]]:
    """Which times each step takes, a note that says so, and any warnings."""
    times, steps, starts = east.times, job.problem.steps, job.starts
    if len(times) == 1:
        dated = f", of {dates.label(times[0])}," if east.has_times else ""
        return [[[0]] * len(starts)] * steps, f"Its one field{dated} holds at every step.", []
    clock, span = clock_of(job, times), dates.describe_times(times)
    if all(lies_within_a_step(times, start, clock) for start in starts):
        warning = f"Its dates ({span}) span less than a step, so their mean holds at every step."
        return [[list(range(len(times)))] * len(starts)] * steps, "It is steady.", [warning]
    try:
        groups = match_steps(job, "the currents", east.name, times, starts)[:steps]
        return groups, *describe_matching(job, times, groups)
    except RunError:
        if (months := as_a_year(times)) is None:
            raise
    year = [Date(2001, month, span="month", climatological=True) for month in range(1, 13)]
    try:
        by_start = [
            positions_by_step(year, start if start and start.month else year[0], clock, False) for start in starts
        ]
    except GridError as error:
        raise RunError(f"Cannot use {east.name} for the currents: {error}") from error
    groups = [[[i for month in own[step] for i in months[month]] for own in by_start] for step in range(steps)]
    warning = (
        f"Its dates ({span}) do not cover the run's, so each step takes the mean of its calendar month. For the "
        "currents of the run's own time, download those."
    )
    return groups, "It is used as a climatology.", [warning]


def _read_sources(job: Job, grid: Grid, scenario: Scenario) -> Points:
    assert scenario.sources is not None
    file, picks = split_layer(scenario.sources)
    points = read_points(Path(file), picks, columns_wanted(job.problem), ReadOptions(dates=scenario.dates).day_order)
    check_own_values(job.problem.model, points, file)
    for name in sorted({*job.sweeps, *job.members, *job.forcings} & set(points.own)):
        if not np.isnan(points.own[name]).any():
            warning = f"Every source has its own {name}, so changing the model's has no effect on them."
            points = replace(points, warnings=(*points.warnings, warning))
    on_grid = int((place(points, grid, np.ones(grid.shape, bool)).cells >= 0).sum())
    if not on_grid:
        raise RunError(
            f"None of the {len(points.names):,} sources in {file} lies in the run's box ({describe_box(grid.box)}). "
            "Check that their longitudes and latitudes are not swapped, or choose another box."
        )
    if (rows := on_grid * int(np.prod(job.maps))) > limits.MAX_SOURCE_ROWS:
        raise RunError(
            f"This run has {rows:,} rows of sources, one for each source and map; the limit is "
            f"{limits.MAX_SOURCE_ROWS:,}. Use fewer sources, dates or swept values."
        )
    return points
