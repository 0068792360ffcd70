"""Put a run's currents on its grid and its steps, read its sources, and refuse at once a sea that cannot be solved."""

from dataclasses import replace
from functools import partial

import numpy as np

from planktide.errors import RunError
from planktide.grids.alignment import by_step
from planktide.grids.errors import GridError
from planktide.grids.raster import Raster, crop
from planktide.grids.readers.currents import Currents, check_speeds
from planktide.grids.readers.tables.source_loads import Points
from planktide.grids.space.grid import Grid
from planktide.grids.space.regions import describe_box
from planktide.grids.time import dates
from planktide.grids.time.dates import Date
from planktide.grids.time.steps import Clock, as_a_year, lies_within_a_step, positions_by_step
from planktide.inputs import limits
from planktide.inputs.coast import sea_cells_on
from planktide.inputs.forcing import Starts, clock_of, describe_matching, match_steps
from planktide.inputs.job import Job
from planktide.inputs.mouths import place
from planktide.inputs.planning.loads import read_sources, usual_year
from planktide.inputs.sea import step_seconds
from planktide.inputs.sources import matched_to_steps
from planktide.models.declaration.inputs import resolve
from planktide.scenario.options import Scenario
from planktide.scenario.values import split_layer

Groups = list[list[list[int]]]  # for each step and each start, the positions of the times to average

_ANY_YEAR = 2001
_FIRST_REAL_YEAR = 1000  # an earlier one counts a model's own years
_TIDAL_DAY = 23 * 3600  # seconds, from the first to the last of a day's hourly fields
_DATE_THEM = "give its time axis a unit such as 'seconds since 2019-01-01'."


def with_currents_and_sources(job: Job, scenario: Scenario, currents: Currents | None, lead: Raster) -> Job:
    assert job.coupling is not None
    assert job.grid is not None
    model, grid = job.problem.model, job.grid
    own_grid = (job.coupling.fine or job).grid or grid
    if "dt" not in job.sweeps and model.drifting:
        step_seconds(model, resolve(model, job.input_numbers, unknown=job.varying))
    steps = job.problem.steps
    size = limits.Size(
        job.problem,
        sea_cells_on(grid),
        grid.size,
        fine_cells=own_grid.size if job.coupling.fine else 0,
        layers=len(job.rasters) + (steps + 1) * len({*job.forcings, *scenario.forcing, *job.planned}),
        flows=min(steps, len(currents.east.times)) if currents else 1,
        has_dated_loads=bool(scenario.loads),
        members=job.member_count,
        maps_held=bool(job.planned),
        figures=scenario.figures,
    )
    at_once = limits.check_sea(size, is_solved_here=not scenario.scheduler)
    coupling, files = replace(job.coupling, sea_cells=size.sea_cells, at_once=at_once), list(job.files)
    if currents:
        if len(currents.east.times) > 1:
            lead.check_date_is_clear()
        coupling = replace(coupling, currents=_on_the_grid_and_steps(job, grid, currents))
        if (fine := coupling.fine) and fine.grid and not fine.rasters_read:  # only the currents show where the sea is
            own = replace(coupling, fine=None, currents=_on_the_grid_and_steps(job, fine.grid, currents))
            coupling = replace(coupling, fine=replace(fine, coupling=own))
        files += [*currents.east.files, *currents.north.files]
    if model.repeats:
        points, history = usual_year(_read_sources(job, own_grid, scenario))
        coupling = replace(coupling, points=points, history=history)
        files += points.files
    elif model.source:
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
        dated = f", of {dates.label(times[0])}," if east.has_times and not east.elapsed else ""
        return [[[0]] * len(starts)] * steps, f"Its one field{dated} holds at every step.", []
    clock = clock_of(job, times)
    span = dates.describe_duration(times) if east.elapsed else dates.describe_times(times)
    repeats = job.problem.model.repeats
    if _span_less_than_a_step(east, starts, clock, repeats):
        what = "times" if east.elapsed else "dates"
        warning = f"Its {what} ({span}) span less than a step, so their mean holds at every step."
        if dates.duration(times) < _TIDAL_DAY:
            warning += " They cover less than a day, so any tide may not average out."
        return [[list(range(len(times)))] * len(starts)] * steps, "It is steady.", [warning]
    months = as_a_year(times)
    if east.elapsed:
        if months is None:
            return _from_the_start(job, east)
        warning = (
            f"Its times ({span}) count from a start that has no date, which is taken as 1 January. Each step takes "
            f"the mean of its calendar month. To change that, {_DATE_THEM}"
        )
        return _by_calendar_month(job, east, months), "It is used as a climatology.", [warning]
    if repeats and times[0].month is not None:
        if months is None:
            raise RunError(
                f"The year repeats, and the currents in {east.name} ({span}) lack some of its months. Give a whole "
                "year of them, or their mean as one field."
            )
        return _by_calendar_month(job, east, months), "Each month takes the mean of its calendar month.", []
    try:
        groups = match_steps(job, "the currents", east.name, times, starts)[:steps]
    except RunError:
        if months is None:
            raise
        warning = (
            f"Its dates ({span}) do not cover the run's, so each step takes the mean of its calendar month. For the "
            "currents of the run's own time, download those."
        )
        return _by_calendar_month(job, east, months), "It is used as a climatology.", [warning]
    note, warnings = describe_matching(job, times, groups)
    if times[0].month is None:
        warnings.append(
            f"Its {len(times):,} fields have no times, so each step takes the next. If they are not a step apart, "
            f"{_DATE_THEM}"
        )
    return groups, note, warnings


def _span_less_than_a_step(east: Raster, starts: Starts, clock: Clock, repeats: bool) -> bool:
    """Real dates must also fall in the run's period. A model's own count, such as one from the year 1, need not."""
    first = east.times[0]
    if isinstance(first, Date) and (east.elapsed or repeats or first.year < _FIRST_REAL_YEAR):
        return dates.duration(east.times) < 0.9 * (clock.seconds or 0)
    return all(lies_within_a_step(east.times, start, clock) for start in starts)


def _from_the_start(job: Job, east: Raster) -> tuple[Groups, str, list[str]]:
    """Times that have no dates, with the first of them at the run's start."""
    span, first = dates.describe_duration(east.times), east.times[0]
    assert isinstance(first, Date)
    begins = Date(_ANY_YEAR).as_numpy()
    times = [Date.of(begins + (time.as_numpy() - first.as_numpy())) for time in east.times if isinstance(time, Date)]
    try:
        groups = positions_by_step(times, times[0], clock_of(job, times), False)[: job.problem.steps]
    except GridError:
        raise RunError(
            f"The times of {east.name} ({span}) have no dates, and do not cover the run's {job.problem.steps} steps. "
            "Give a longer series, their mean as one field, or fewer --steps."
        ) from None
    warning = (
        f"Its times ({span}) have no dates, so the first is taken as the run's start. To change that, {_DATE_THEM}"
    )
    return [[group] * len(job.starts) for group in groups], "It changes over the steps.", [warning]


def _by_calendar_month(job: Job, east: Raster, months: list[list[int]]) -> Groups:
    """`months` has the positions of the times in each month of the year."""
    year = [Date(_ANY_YEAR, month, span="month", climatological=True) for month in range(1, 13)]
    clock = clock_of(job, east.times)
    try:
        by_start = [
            positions_by_step(year, start if start and start.month else year[0], clock, False) for start in job.starts
        ]
    except GridError as error:
        raise RunError(f"Cannot use {east.name} for the currents: {error}") from error
    return [[[i for month in own[step] for i in months[month]] for own in by_start] for step in range(clock.steps)]


def _read_sources(job: Job, grid: Grid, scenario: Scenario) -> Points:
    points, (file, _) = read_sources(job.problem, scenario), split_layer(str(scenario.sources or scenario.loads))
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
