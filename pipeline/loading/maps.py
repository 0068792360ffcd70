"""Open a scenario's rasters and zones, and put them all on one grid."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from pathlib import Path

import shapely

from planktide.errors import RunError
from planktide.grids.alignment import by_step, check_overlap, coarsened, filled, fitted, in_unit
from planktide.grids.raster import Raster, crop
from planktide.grids.readers.currents import open_currents
from planktide.grids.readers.files import expand, open_stack
from planktide.grids.readers.vectors.zones import read_zones
from planktide.grids.space.grid import Axis, Grid
from planktide.grids.space.regions import as_box, describe_box, widened
from planktide.grids.space.zones import Zones, polygons_within
from planktide.grids.stacks import selected
from planktide.grids.time import dates
from planktide.grids.time.dates import Date, Index
from planktide.inputs.calibration import unobserved_months
from planktide.inputs.forcing import describe_matching, match_steps
from planktide.inputs.job import Job
from planktide.inputs.planning.baseline import (
    calendar_groups,
    is_the_calibration,
    takes_its_baseline_from_the_input,
    years_among,
)
from planktide.result.calibration import BASELINE, BY_MONTH, RECOVERY, calibration_file
from planktide.scenario.loading import forcing_rasters_of, layers_of
from planktide.scenario.options import Scenario
from planktide.scenario.values import split_layer

SIMULATED_MARGIN_KM = 1000  # a current of 0.1 m/s crosses it in four months
_FEW_ZONES = 8  # that a warning can name


def open_input(scenario: Scenario) -> Raster:
    """The scenario's own raster files, as one stack."""
    own = {key: getattr(scenario, key) for key in ("variable", "depth", "flags", "units")}
    box = scenario.bbox or scenario.region
    return open_stack(scenario.input, box, scenario.time, scenario.composite, **own, **_for_every_file(scenario))


def _for_every_file(scenario: Scenario) -> dict[str, object]:
    """The options of the reader that apply to layers too."""
    switches = {key: bool(getattr(scenario, key)) for key in ("ignore_valid_range", "only_declared_fills")}
    return {"dates": scenario.dates, **switches}


def with_wildcards_filled(scenario: Scenario) -> Scenario:
    """The scenario with each input file named, so that a rerun reads the same files."""
    named = {key: getattr(scenario, key) for key in ("input", "currents")}
    return replace(scenario, **{key: list(map(str, expand(paths))) for key, paths in named.items() if paths})  # type: ignore[arg-type]


def with_rasters(job: Job, scenario: Scenario) -> Job:
    """The job on its grid: that of the input files or, with none, of the first layer, forcing or current."""
    rasters, series = _open_rasters(job, scenario), _open_forcings(job, scenario)
    if job.problem.model.repeats and job.observed in rasters:
        if len(rasters[job.observed].times) > 1 and takes_its_baseline_from_the_input(job, scenario):
            series[BASELINE], job = rasters[job.observed], replace(job, varying=job.varying | {BASELINE})
        job = replace(job, observed_years=years_among(rasters[job.observed].times))
        rasters[job.observed] = _as_one_field(rasters[job.observed], job)
    currents = open_currents(scenario.currents, None, None, **_for_every_file(scenario)) if scenario.currents else None
    lead = next(iter(rasters.values()), None)
    if lead is None:
        lead = _first_dates([*series.values(), *([currents.east] if currents else [])][0], scenario)
    fine_lead, factor = lead, scenario.coarsen or 1
    if factor > 1:
        lead = coarsened(lead, factor, joins_the_rest=bool(job.coupling))
    grid = lead.grid
    if job.calibration:
        grid = _part_that_is_calibrated(job, lead, series.get(BASELINE) or rasters[RECOVERY])
    zones = _open_zones(scenario)
    if zones and scenario.only_zones and not job.coupling:
        grid = _around_zones(grid, zones)
    elif zones and scenario.only_zones and not (scenario.bbox or scenario.region):
        grid, zones = _sea_around_zones(grid, zones)
    shapes = tuple(zones.on(grid)) if zones else ()
    if zones:
        zones = _with_misses_told(zones, shapes, grid, chosen=bool(scenario.zone))

    job = _with_layers(job, scenario, rasters, series, lead, grid)
    files = [*job.files, *(file for raster in (*job.rasters.values(), *series.values()) for file in raster.files)]
    if zones:
        files += zones.files
    if job.coupling:
        from planktide.inputs.currents import with_currents_and_sources  # SciPy's solvers are slow to import

        if factor > 1:
            fine_grid = _fine_cells(fine_lead.grid, lead.grid, grid, factor)
            fine = _with_layers(job, scenario, rasters, series, fine_lead, fine_grid)
            averaged = list(rasters)[:1] if scenario.resampling == "nearest" else [*rasters, *series]
            job = replace(job, coupling=replace(job.coupling, fine=fine, averaged=frozenset(averaged)))
        job = with_currents_and_sources(job, scenario, currents, lead)
        files += job.files
    return replace(
        job,
        problem=replace(job.problem, cell_dims=grid.dims),
        files=tuple(dict.fromkeys(files)),
        zones=zones,
        zone_shapes=shapes,
        boundary=shapely.union_all(shapes) if scenario.only_zones else None,
    )


def _with_layers(
    job: Job, scenario: Scenario, layers: dict[str, Raster], series: dict[str, Raster], lead: Raster, grid: Grid
) -> Job:
    """The job with its `layers`, of which any first is the `lead`, and its forcings on the `grid`."""
    rasters: dict[str, Raster] = {}
    unfilled = {}
    for name, layer in layers.items():
        if not rasters:
            unfilled[name] = lead.placed(grid)
            rasters[name] = filled(unfilled[name], scenario.fill.get(name))
            continue
        check_overlap(layer, grid)
        unfilled[name] = fitted(layer, lead, grid, scenario.resampling)
        rasters[name] = fitted(layer, lead, grid, scenario.resampling, scenario.fill.get(name))
    job = replace(job, rasters=rasters, grid=grid, times=lead.times if lead.has_times else ())

    forcings = {}
    for name, layer in series.items():
        check_overlap(layer, grid)
        lead.check_date_is_clear()
        if name == BASELINE and takes_its_baseline_from_the_input(job, scenario):
            by_month, note, warnings = calendar_groups(list(map(dates.month_of, layer.times)), "the series")
            groups = [[group] for group in by_month]
        else:
            groups = match_steps(job, name, layer.name, layer.times, job.starts)
            note, warnings = describe_matching(job, layer.times, groups)
        if name == BASELINE and name in job.calibrated:
            warnings += unobserved_months(layer, groups, grid, job.problem.model.repeats)
        layer = reduce(Raster.warning, warnings, layer.noting(note))
        forcings[name] = by_step(layer, groups, grid, scenario.resampling, scenario.fill.get(name))
        unfilled[name] = by_step(layer, groups[:1], grid, scenario.resampling)[0]
    return replace(job, forcings=forcings, unfilled={name: unfilled[name] for name in scenario.fill})


def _fine_cells(fine: Grid, coarse: Grid, part: Grid, factor: int) -> Grid:
    """Those that make up a `part` of the coarse grid. Any that are left over go with its last row and column."""
    axes = []
    for own, kept, positions in zip((fine.y, fine.x), (part.y, part.x), coarse.positions_of(part), strict=True):
        left_over = own.size % factor if positions[-1] == own.size // factor - 1 else 0
        axes.append(Axis(kept.span[0] + own.step / 2, own.step, kept.size * factor + left_over))
    return fine if part == coarse else Grid(axes[0], axes[1], fine.crs)


def _open_rasters(job: Job, scenario: Scenario) -> dict[str, Raster]:
    """Each raster by the input that it supplies. The box and the dates select from the first."""
    own = replace(scenario, variable=BASELINE) if is_the_calibration(scenario) else scenario
    rasters = {job.observed: open_input(own)} if scenario.input else {}
    for name, reference in (layers_of(scenario) | _calibrated(job, scenario, by_month=False)).items():
        box, time = (None, None) if rasters else (scenario.bbox or scenario.region, scenario.time)
        rasters[name] = _open_layer(job, scenario, name, reference, box, time)
    return rasters


def _open_forcings(job: Job, scenario: Scenario) -> dict[str, Raster]:
    forcings = {}
    for name, reference in (_calibrated(job, scenario, by_month=True) | forcing_rasters_of(scenario)).items():
        forcings[name] = layer = _open_layer(job, scenario, name, reference)
        if len(layer.fields) == 1:
            raise RunError(f"{layer.name} has one field, so it cannot change over the steps. Use --set {name}=FILE.")
    return forcings


def _open_layer(
    job: Job,
    scenario: Scenario,
    name: str,
    reference: str,
    box: str | Sequence[float] | None = None,
    time: object = None,
) -> Raster:
    file, variable = split_layer(reference)
    layer = open_stack(file, box, time, None, chlorophyll=False, variable=variable, **_for_every_file(scenario))
    return in_unit(layer, job.unit_of(name))


def _calibrated(job: Job, scenario: Scenario, by_month: bool) -> dict[str, str]:
    """The layers that the calibration is to supply: those with a field for each month, or the others."""
    names = [name for name in job.calibrated if (name in BY_MONTH) == by_month]
    return {name: f"{calibration_file(Path(str(scenario.calibration)))}:{name}" for name in names}


def _first_dates(forcing: Raster, scenario: Scenario) -> Raster:
    """A forcing or current that is the only raster gives the grid, and the starts: its first, or those of --time."""
    starts = forcing.at(dates.pick(forcing.times, scenario.time) if scenario.time else [0])
    if forcing.elapsed:
        starts = starts.retimed(dates.numbered(len(starts.times)))
    elif all(isinstance(time, Date) and time.climatological and time.span == "month" for time in starts.times):
        starts = starts.retimed([Index.of_month(place, time.month) for place, time in enumerate(starts.times)])
    box = scenario.bbox or scenario.region
    return starts.cropped(as_box(box)) if box else starts


def _part_that_is_calibrated(job: Job, image: Raster, calibrated: Raster) -> Grid:
    if image.times[0].month is None and not job.problem.model.repeats:
        image.check_date_is_clear()
        raise RunError(
            f"{image.name} has no date, and a calibrated run starts from its month. Put one in its name, as in "
            "chl_2019-05.tif."
        )
    if (grid := crop(image.grid, calibrated.grid.box)) is None:
        raise RunError(
            f"The calibration ({describe_box(calibrated.grid.box)}) does not cover {image.name} "
            f"({describe_box(image.grid.box)}). Calibrate a series of the same sea."
        )
    return grid


def _open_zones(scenario: Scenario) -> Zones | None:
    if scenario.zones is None:
        return None
    file, layer = split_layer(scenario.zones)
    return read_zones(Path(file), scenario.zone_field, scenario.zone, layer)


def _with_misses_told(zones: Zones, shapes: Sequence[shapely.MultiPolygon], grid: Grid, chosen: bool) -> Zones:
    """The zones, with all that is to be said of them on this grid. If all lie off it, they are refused."""
    off = [name for name, shape in zip(zones.names, shapes, strict=True) if polygons_within(shape, grid).is_empty]
    if len(off) == len(shapes):
        raise RunError(
            f"The zones ({describe_box(zones.box)}) miss the data ({describe_box(grid.box)}). Choose others."
        )
    zones = replace(zones, warnings=(*zones.about_repairs(off), *zones.warnings))
    if not off:
        return zones
    outcome = "Each has a row with nothing observed." if chosen else "Each has no row, unless --zone names it."
    named = "; ".join(off[:_FEW_ZONES]) + ("; and others" if len(off) > _FEW_ZONES else "")
    warning = f"Zones that lie outside the data ({len(off):,} of {len(shapes):,}): {named}. {outcome}"
    if len(off) > max(len(shapes) / 2, _FEW_ZONES) and not chosen:  # a file of a wider region, as of the world's seas
        return replace(zones, notes=(warning,))
    return replace(zones, warnings=(*zones.warnings, warning))


def _around_zones(grid: Grid, zones: Zones) -> Grid:
    """The part of the grid in the zones' box, which is widened to take in the cells that they only clip."""
    return crop(grid, widened(zones.box, *grid.cell_in_degrees)) or grid


def _sea_around_zones(grid: Grid, zones: Zones) -> tuple[Grid, Zones]:
    """What to simulate when no box is given: the whole grid, unless it is far larger than the zones with a margin."""
    _, south, _, north = zones.box
    degrees = SIMULATED_MARGIN_KM / 111
    narrowing = max(math.cos(math.radians(max(abs(south), abs(north)))), 0.1)
    part = crop(grid, widened(zones.box, degrees / narrowing, degrees))
    if part is None or part.size > grid.size / 4:
        return grid, zones
    warning = (
        f"No box is given, so the water is simulated up to {SIMULATED_MARGIN_KM:,} km around the zones "
        f"({describe_box(part.box)}). --bbox chooses another."
    )
    return part, replace(zones, warnings=(*zones.warnings, warning))


def _as_one_field(series: Raster, job: Job) -> Raster:
    """The mean of all its dates, with no date of its own."""
    mean = selected(series, composite="all") if len(series.times) > 1 else series
    if BASELINE in job.calibrated:
        mean = mean.noting("It gives only the grid: the usual chlorophyll is the calibration's.")
    elif len(series.times) == 1 and series.has_times:
        mean = mean.warning(
            f"its one image, of {dates.label(series.times[0])}, stands for the usual chlorophyll of every month. Give "
            "a series of whole years, or a calibration, for levels that can be set against a legal target."
        )
    return replace(mean, times=(Index(0),), averaged=(), removed=(), unclear_date=None)
