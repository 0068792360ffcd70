"""A gridded sea: its currents and sources, on its grid and its steps. One that is too large is refused at once."""

from dataclasses import replace

import numpy as np

from planktide.errors import RunError
from planktide.grids.alignment import by_step
from planktide.grids.errors import GridError
from planktide.grids.raster import Raster, crop
from planktide.grids.readers.currents import Currents, check_speeds, open_currents
from planktide.grids.readers.files import open_stack
from planktide.grids.readers.sources.over_time import Points
from planktide.grids.readers.tables.table import some
from planktide.grids.space.grid import Grid
from planktide.grids.space.mouths import cells_at
from planktide.grids.space.regions import describe_box
from planktide.grids.time import dates
from planktide.grids.time.dates import Date
from planktide.grids.time.steps import as_a_year, lies_within_a_step, positions_by_step
from planktide.inputs import limits
from planktide.inputs.blocks import Blocks, block_shape
from planktide.inputs.coast import sea_cells_on
from planktide.inputs.runs import Provenance
from planktide.inputs.sea import step_seconds
from planktide.inputs.waters import EAST, NORTH, Motion, SeaMaps
from planktide.loading.maps import open_maps, reader_options
from planktide.loading.parameters import tabulate
from planktide.loading.sources import read_sources, sources_on_the_steps
from planktide.loading.timeline import Groups, Timeline
from planktide.loading.years import LoadedWater, PeriodicYear
from planktide.models.declaration.estimands import BASELINE
from planktide.models.loads.monthly import MonthlyLoads, calendar_means
from planktide.models.transport import USUAL_DIFFUSIVITY, USUAL_REACH
from planktide.result.calibration import Calibration
from planktide.scenario.loading import has_transport
from planktide.scenario.options import Scenario

_ANY_YEAR = 2001
_MOST_LEFT_OUT = 0.02  # of a calibration's load
_FIRST_REAL_YEAR = 1000  # an earlier one counts a model's own years
_TIDAL_DAY = 23 * 3600  # seconds, from the first to the last of a day's hourly fields
_DATE_THEM = "give its time axis a unit such as 'seconds since 2019-01-01'."


def load_sea(
    scenario: Scenario, timeline: Timeline, members: int, provenance: Provenance, is_for_a_fit: bool
) -> LoadedWater:
    parameters, diffusivity = timeline.parameters, scenario.diffusivity
    if not has_transport(scenario):  # only a zone's target joins its cells, in still water
        problem = replace(parameters.problem, coupled=True, season=tuple(range(timeline.steps)))
        timeline, diffusivity = replace(timeline, parameters=replace(parameters, problem=problem)), 0.0
    currents = open_currents(scenario.currents, None, None, **reader_options(scenario)) if scenario.currents else None
    table = read_sources(parameters.model, timeline.steps, scenario, with_flow=is_for_a_fit)
    year = PeriodicYear.of(scenario, parameters.model, table, provenance, is_for_a_fit)
    maps = open_maps(scenario, timeline, provenance, [currents.east] if currents else [], year.rule if year else None)
    timeline, layers, fine = maps.timeline, maps.layers, maps.fine
    parameters, problem = timeline.parameters, timeline.parameters.problem
    if "dt" not in scenario.sweep and problem.model.drifting:
        step_seconds(problem.model, parameters.uniform)

    size = limits.Size(
        problem,
        sea_cells_on(layers.grid),
        layers.grid.size,
        fine_cells=fine.layers.grid.size if fine else 0,
        layers=len(layers.rasters) + (problem.steps + 1) * len({*layers.forcings, *scenario.forcing, *scenario.plan}),
        flows=min(problem.steps, len(currents.east.times)) if currents else 1,
        has_dated_loads=bool(scenario.loads),
        members=members,
        maps_held=bool(scenario.plan),
        figures=scenario.figures,
    )
    at_once = limits.check_sea(size, is_solved_here=not scenario.scheduler)

    diffusivity = USUAL_DIFFUSIVITY if diffusivity is None else diffusivity
    motions = (Motion(0.0, 0.0, diffusivity),) * problem.steps
    if currents:
        if len(currents.east.times) > 1:
            maps.lead.check_date_is_clear()
        pairs = _on_the_grid_and_steps(timeline, layers.grid, currents)
        distinct = {id(east): Motion(east, north, diffusivity) for east, north in pairs}
        motions = tuple(distinct[id(east)] for east, _ in pairs)
        if fine and not fine.layers.each_once:
            east, north = _on_the_grid_and_steps(timeline, fine.layers.grid, currents)[0]
            fine = fine._replace(currents={EAST: east, NORTH: north})
        provenance.add(files=[*currents.east.files, *currents.north.files])
        if motions[0] is not motions[-1] and pairs[0][0].times[0].month is not None:
            provenance.description["follows_calendar"] = True

    arrays, coordinates, sizes = tabulate(scenario, timeline, provenance, layers)
    shape = tuple(sizes.values())
    if table:
        _check_sources(table, (fine.layers if fine else layers).grid, shape[:-2])
    if table and (year or scenario.target):
        _check_signs(table, (fine.layers if fine else layers).grid)
    if year and year.loads.fitted and scenario.calibration:
        _check_holds_the_fitted(year.loads.fitted, scenario.calibration, layers.grid)
    usual = maps.usual
    if usual and not usual.is_a_series and year and year.baseline:
        provenance.assume("one image gives the usual level of every month")
    sources: tuple[Points, ...]
    if year:
        sources = (year.sources(usual.period if usual else None, bool(usual and usual.is_a_series), provenance),)
    else:
        sources = sources_on_the_steps(table, timeline, provenance)
    if problem.model.drifting and (problem.model.repeats or scenario.target):
        provenance.assume(*_assumed_motion(currents, motions))
    provenance.description["is_coarse_sea"] = bool(fine)
    sea = SeaMaps(
        parameters=parameters,
        arrays=arrays,
        dims=tuple(sizes),
        coordinates=coordinates,
        chunks=Blocks(shape, (*[1] * len(shape[:-2]), *block_shape(problem, shape[-2:]))),
        sources=sources,
        layers=layers,
        boundary=maps.boundary,
        motions=motions,
        reach_km=USUAL_REACH if scenario.source_reach is None else scenario.source_reach,
        fine=fine,
        sea_cells=size.sea_cells,
        at_once=at_once,
    )
    record = usual and usual.record_on(layers.grid, scenario.resampling)
    return LoadedWater(sea, maps.zones, timeline, year, record)


def _assumed_motion(currents: Currents | None, motions: tuple[Motion, ...]) -> list[str]:
    """Which source matters to which zone rests on it."""
    if currents is None:
        return ["the water is still, and only mixes, since no currents are given"]
    if any(motion is not motions[0] for motion in motions):
        return []
    times = currents.east.times
    days = dict.fromkeys(dates.label(time)[:10] for time in (times[0], times[-1]) if time.month is not None)
    return [f"the currents of {' to '.join(days) or 'one field'} hold in every month"]


def _on_the_grid_and_steps(timeline: Timeline, grid: Grid, currents: Currents) -> tuple[tuple[Raster, Raster], ...]:
    east = currents.east
    if crop(east.grid, grid.box) is None and crop(grid, east.grid.box) is None:
        raise RunError(
            f"The currents in {east.name} ({describe_box(east.grid.box)}) miss the run's box "
            f"({describe_box(grid.box)}). Give currents that cover it, or choose another box."
        )
    groups, note, warnings = _times_of_each_step(timeline, east)
    east = replace(east.noting(note), warnings=(*east.warnings, *(f"{east.name}: {text}" for text in warnings)))
    by_component = [by_step(raster, groups, grid, "auto") for raster in (east, currents.north)]
    first_east, first_north = (steps[0].fields[0].read(slice(None), slice(None)) for steps in by_component)
    check_speeds(first_east, first_north, east.name)
    return tuple(zip(*by_component, strict=True))


def _times_of_each_step(timeline: Timeline, east: Raster) -> tuple[Groups, str, list[str]]:
    """Which times each step takes, a note that says so, and any warnings."""
    times, steps, starts = east.times, timeline.steps, timeline.starts
    if len(times) == 1:
        dated = f", of {dates.label(times[0])}," if east.has_times and not east.elapsed else ""
        return [[[0]] * len(starts)] * steps, f"Its one field{dated} holds at every step.", []
    span = dates.describe_duration(times) if east.elapsed else dates.describe_times(times)
    repeats = timeline.parameters.model.repeats
    if _span_less_than_a_step(timeline, east):
        what = "times" if east.elapsed else "dates"
        warning = f"Its {what} ({span}) span less than a step, so their mean holds at every step."
        if dates.duration(times) < _TIDAL_DAY:
            warning += " They cover less than a day, so any tide may not average out."
        return [[list(range(len(times)))] * len(starts)] * steps, "It is steady.", [warning]
    months = as_a_year(times)
    if east.elapsed:
        if months is None:
            return _from_the_start(timeline, east)
        warning = (
            f"Its times ({span}) count from a start that has no date, which is taken as 1 January. Each step takes "
            f"the mean of its calendar month. To change that, {_DATE_THEM}"
        )
        return _by_calendar_month(timeline, east, months), "It is used as a climatology.", [warning]
    if repeats and times[0].month is not None:
        if months is None:
            raise RunError(
                f"The year is periodic, and the currents in {east.name} ({span}) lack some of its months. Give a whole "
                "year of them, or their mean as one field."
            )
        return _by_calendar_month(timeline, east, months), "Each month takes the mean of its calendar month.", []
    try:
        groups = timeline.match("the currents", east.name, times)[:steps]
    except RunError:
        if months is None:
            raise
        warning = (
            f"Its dates ({span}) do not cover the run's, so each step takes the mean of its calendar month. For the "
            "currents of the run's own time, download those."
        )
        return _by_calendar_month(timeline, east, months), "It is used as a climatology.", [warning]
    note, warnings = timeline.describe(times, groups)
    if times[0].month is None:
        warnings.append(
            f"Its {len(times):,} fields have no times, so each step takes the next. If they are not a step apart, "
            f"{_DATE_THEM}"
        )
    return groups, note, warnings


def _span_less_than_a_step(timeline: Timeline, east: Raster) -> bool:
    """Real dates must also fall in the run's period. A model's own count, such as one from the year 1, need not."""
    first, clock, repeats = east.times[0], timeline.clock(east.times), timeline.parameters.model.repeats
    if isinstance(first, Date) and (east.elapsed or repeats or first.year < _FIRST_REAL_YEAR):
        return dates.duration(east.times) < 0.9 * (clock.seconds or 0)
    return all(lies_within_a_step(east.times, start, clock) for start in timeline.starts)


def _from_the_start(timeline: Timeline, east: Raster) -> tuple[Groups, str, list[str]]:
    """Times that have no dates, with the first of them at the run's start."""
    span = dates.describe_duration(east.times)
    moments = np.array([time.as_numpy() for time in east.times if isinstance(time, Date)])
    times = [Date.of(Date(_ANY_YEAR).as_numpy() + elapsed) for elapsed in moments - moments[0]]
    try:
        groups = positions_by_step(times, times[0], timeline.clock(times), False)[: timeline.steps]
    except GridError:
        raise RunError(
            f"The times of {east.name} ({span}) have no dates, and do not cover the run's {timeline.steps} steps. "
            "Give a longer series, their mean as one field, or fewer --steps."
        ) from None
    warning = (
        f"Its times ({span}) have no dates, so the first is taken as the run's start. To change that, {_DATE_THEM}"
    )
    return [[group] * len(timeline.starts) for group in groups], "It changes over the steps.", [warning]


def _by_calendar_month(timeline: Timeline, east: Raster, months: list[list[int]]) -> Groups:
    """`months` has the positions of the times in each month of the year."""
    year = [Date(_ANY_YEAR, month, span="month", climatological=True) for month in range(1, 13)]
    clock = timeline.clock(east.times)
    try:
        by_start = [
            positions_by_step(year, start if start and start.month else year[0], clock, False)
            for start in timeline.starts
        ]
    except GridError as error:
        raise RunError(f"Cannot use {east.name} for the currents: {error}") from error
    return [[[i for month in own[step] for i in months[month]] for own in by_start] for step in range(clock.steps)]


def _lie_on(grid: Grid, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    return cells_at(grid, lon, lat) >= 0


def _check_holds_the_fitted(fitted: MonthlyLoads, calibration: Calibration, grid: Grid) -> None:
    """The sources in a smaller box would inherit the river share of those that it leaves out."""
    if (inside := _lie_on(grid, fitted.lon, fitted.lat)).all():
        return
    whole = open_stack([calibration.origin], chlorophyll=False, variable=BASELINE).grid
    loads = calendar_means(fitted).sum(axis=(0, 1)) * _lie_on(whole, fitted.lon, fitted.lat)
    if (lost := loads * ~inside).sum() > _MOST_LEFT_OUT * loads.sum():
        raise RunError(
            f"The run's box leaves out {lost.sum() / loads.sum():.0%} of the load that the river share was fitted "
            f"with, most of it from {fitted.names[lost.argmax()]}. The other sources would be credited with its "
            "effect. Run the calibration's whole box, or calibrate again in this one."
        )


def _check_sources(points: Points, grid: Grid, maps: tuple[int, ...]) -> None:
    on_grid = int(_lie_on(grid, points.lon, points.lat).sum())
    if not on_grid:
        file = points.files[0] if points.files else "the table"
        raise RunError(
            f"None of the {len(points.names):,} sources in {file} lies in the run's box ({describe_box(grid.box)}). "
            "Check that their longitudes and latitudes are not swapped, or choose another box."
        )
    if (rows := on_grid * int(np.prod(maps))) > limits.MAX_SOURCE_ROWS:
        raise RunError(
            f"This run has {rows:,} rows of sources, one for each source and map; the limit is "
            f"{limits.MAX_SOURCE_ROWS:,}. Use fewer sources, dates or swept values."
        )


def _check_signs(points: Points, grid: Grid) -> None:
    """In a table of this sea's sources, one that would enter it with another sign has probably lost its minus."""
    inside = _lie_on(grid, points.lon, points.lat)
    is_mirrored = ~inside & (_lie_on(grid, -points.lon, points.lat) | _lie_on(grid, points.lon, -points.lat))
    if inside.mean() >= 0.5 and is_mirrored.any():
        raise RunError(
            f"The position of {some(np.array(points.names)[is_mirrored])} is outside the run's box, and would be in it "
            "with the other sign. Its load would be missing from the plan. Correct the sign, or remove that row."
        )
