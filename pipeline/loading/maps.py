"""Open a scenario's rasters and zones, and put them all on one grid."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import shapely

from planktide.errors import RunError
from planktide.grids.alignment import by_step, check_overlap, coarsened, filled, fitted, in_unit
from planktide.grids.origins import Origin
from planktide.grids.raster import Raster, crop
from planktide.grids.readers.files import open_stack
from planktide.grids.readers.vectors.zones import read_zones
from planktide.grids.space.grid import BLOCK, Axis, Grid
from planktide.grids.space.regions import as_box, describe_box, widened
from planktide.grids.space.zones import Zones, polygons_within
from planktide.grids.stacks import selected
from planktide.grids.text import first_few
from planktide.grids.time import dates
from planktide.grids.time.dates import Date, Index
from planktide.inputs.cells import Layers
from planktide.inputs.parameters import unit_to_give
from planktide.inputs.reference import Record
from planktide.inputs.runs import GriddedZones, Provenance
from planktide.inputs.waters import FineGrid
from planktide.loading.calibrations import baseline_to_be_observed, calibrated_inputs
from planktide.loading.reference.period import (
    PeriodRule,
    ReferencePeriod,
    calendar_groups,
    reference_period,
    unobserved_warnings,
)
from planktide.loading.timeline import Groups, Timeline
from planktide.models.builtin import NUTRIENTS_MODEL
from planktide.models.declaration.estimands import BASELINE
from planktide.result.calibration import BY_MONTH, RECORD, UNOBSERVED, Calibration, describe_unobserved
from planktide.scenario.loading import forcing_rasters_of, layers_of
from planktide.scenario.options import Scenario
from planktide.scenario.values import origin_of

SIMULATED_MARGIN_KM = 1000  # a current of 0.1 m/s crosses it in four months
_MOSTLY_INSIDE = 0.9  # of a zone's area
_FEW_ZONES = 8  # that a warning can name


class UsualImages(NamedTuple):
    """Those that give a periodic year its chlorophyll."""

    images: Raster  # with one field to a month at most
    period: ReferencePeriod

    @classmethod
    def of(cls, images: Raster, rule: PeriodRule) -> "UsualImages":
        period = reference_period(images.times, rule)
        if images.dated and any(len(month) > 1 for year in period.positions for month in year):
            images = selected(images, composite="month")
            period = reference_period(images.times, rule)
        return cls(images, period)

    @property
    def is_a_series(self) -> bool:
        return len(self.images.times) > 1

    def record_on(self, grid: Grid, resampling: str) -> Record:
        def field(positions: list[int]) -> Raster | None:
            return by_step(self.images, [[positions]], grid, resampling)[0] if positions else None

        months = [list(map(field, year)) for year in self.period.positions]
        return Record(self.period.years if self.period.has_whole_years else (), months)


class OpenedMaps(NamedTuple):
    timeline: Timeline  # which starts at each of their dates
    layers: Layers
    fine: FineGrid | None  # of a sea, with --coarsen
    lead: Raster  # the one that gives the grid and the dates
    zones: GriddedZones
    boundary: shapely.Geometry | None
    usual: UsualImages | None  # of a periodic year


def open_input(scenario: Scenario) -> Raster:
    """The scenario's own images, as one stack."""
    own = {key: getattr(scenario, key) for key in ("variable", "depth", "flags", "units")}
    return open_stack(
        scenario.input, scenario.box, scenario.time, scenario.composite, **own, **reader_options(scenario)
    )


def reader_options(scenario: Scenario) -> dict[str, Any]:
    """Those that apply to layers and currents too."""
    switches = {key: bool(getattr(scenario, key)) for key in ("ignore_valid_range", "only_declared_fills")}
    return {"dates": scenario.dates, **switches}


def open_maps(
    scenario: Scenario,
    timeline: Timeline,
    provenance: Provenance,
    currents: Sequence[Raster] = (),
    rule: PeriodRule | None = None,
) -> OpenedMaps:
    """The grid is that of the images or, with none, that of the first layer or forcing, or of the `currents`.

    A periodic year has a `rule` for its reference period.
    """
    parameters, model = timeline.parameters, timeline.parameters.model
    is_sea, usual = parameters.problem.coupled, None
    if rule and scenario.composite not in ("day", "month"):  # its months are averaged anyway, each with its like
        scenario = replace(scenario, composite=None)
    rasters, series = _open_rasters(scenario, timeline)
    if rule and (images := rasters.get(parameters.observed)):
        usual = _usual_images(scenario, images, rule)
        if usual and usual.is_a_series and (baseline := baseline_to_be_observed(scenario, model)):
            series[baseline], parameters = usual.images, replace(parameters, varying=parameters.varying | {baseline})
        if usual and len(images.times) > 1:
            images = usual.images.at(usual.period.used) if usual.period.used else images
        rasters[parameters.observed] = _as_one_field(images, usual)

    own_lead = next(iter(rasters.values()), None) or _first_dates([*series.values(), *currents][0], scenario)
    factor = scenario.coarsen or 1
    lead = coarsened(own_lead, factor, joins_the_rest=is_sea) if factor > 1 else own_lead
    grid = lead.grid
    if calibrated := calibrated_inputs(scenario, model):
        grid = _part_that_is_calibrated(lead, (rasters | series)[next(iter(calibrated))], needs_date=not model.repeats)
    grid, zones = _grid_and_zones(scenario, grid, is_sea, provenance)

    parameters = replace(parameters, problem=replace(parameters.problem, cell_dims=grid.dims))
    timeline = replace(timeline, parameters=parameters)
    if lead.has_times and not model.repeats:
        timeline = replace(timeline, starts=lead.times)
    elif parameters.observed in rasters and not model.repeats:
        timeline = replace(timeline, starts=(Index(0),))

    period = usual.period if usual else None
    layers, fine = _aligned(scenario, timeline, rasters, series, lead, grid, period), None
    if is_sea and factor > 1:
        fine_grid = _fine_cells(own_lead.grid, lead.grid, grid, factor)
        averaged = list(rasters)[:1] if scenario.resampling == "nearest" else [*rasters, *series]
        fine_layers = _aligned(scenario, timeline, rasters, series, own_lead, fine_grid, period)
        fine = FineGrid(fine_layers, frozenset(averaged), {})
    provenance.add(files=[file for raster in (*rasters.values(), *series.values()) for file in raster.files])
    if any(by_step[0].times[0].month is not None for by_step in layers.forcings.values()):
        provenance.description["follows_calendar"] = True
    boundary = shapely.union_all(zones.shapes) if scenario.only_zones else None
    return OpenedMaps(timeline, layers, fine, lead, zones, boundary, usual)


def _usual_images(scenario: Scenario, images: Raster, rule: PeriodRule) -> UsualImages | None:
    """Beside a calibration, one image gives only the grid. There are none where a calibration gives the level."""
    calibration = scenario.chlorophyll_calibration
    if calibration and calibration.gives_the_level:
        return None
    if calibration and RECORD in calibration.variables and scenario.input and len(images.times) == 1:
        images = _recorded_images(scenario, calibration)
    return UsualImages.of(images, rule)


def _recorded_images(scenario: Scenario, calibration: Calibration) -> Raster:
    """The months that the calibration's series had."""
    record = open_stack([calibration.origin], scenario.box, scenario.time, variable=RECORD)
    lacking = calibration.description["months_lacking"] if calibration.description else []
    return record.at([at for at, time in enumerate(record.times) if dates.label(time)[:7] not in lacking] or [0])


def _open_rasters(scenario: Scenario, timeline: Timeline) -> tuple[dict[str, Raster], dict[str, Raster]]:
    """By input, those that hold for all steps, and those that change. The box and the dates select from the first."""
    parameters, calibration = timeline.parameters, scenario.chlorophyll_calibration
    steady = {name: origin_of(reference) for name, reference in layers_of(scenario).items()}
    changing: dict[str, tuple[Origin, str | None]] = {}
    rasters = {parameters.observed: open_input(scenario)} if scenario.input else {}
    if calibration:
        if calibration.is_of_a_bay:
            raise RunError(
                f"The calibration is of one site, so it goes with {NUTRIENTS_MODEL} and that site's series, or none. "
                "For a map, calibrate a series of images."
            )
        if not scenario.input and not calibration.gives_the_level:
            rasters[parameters.observed] = _recorded_images(scenario, calibration)
        elif not scenario.input:
            options = reader_options(scenario)
            rasters[parameters.observed] = open_stack([calibration.origin], scenario.box, variable=BASELINE, **options)
        for name, estimand in calibrated_inputs(scenario, parameters.model).items():
            (changing if estimand in BY_MONTH else steady)[name] = calibration.origin, estimand
    changing |= {name: origin_of(reference) for name, reference in forcing_rasters_of(scenario).items()}

    def opened(name: str, origin: Origin, variable: str | None, selects: bool = False) -> Raster:
        box, time = (scenario.box, scenario.time) if selects else (None, None)
        layer = open_stack([origin], box, time, chlorophyll=False, variable=variable, **reader_options(scenario))
        return in_unit(layer, unit_to_give(parameters.model, name))

    for name, source in steady.items():
        rasters[name] = opened(name, *source, selects=not rasters)
    series = {name: opened(name, *source) for name, source in changing.items()}
    for name, layer in series.items():
        if len(layer.fields) == 1:
            raise RunError(f"{layer.name} has one field, so it cannot change over the steps. Use --set {name}=FILE.")
    return rasters, series


def _aligned(
    scenario: Scenario,
    timeline: Timeline,
    steady: dict[str, Raster],
    series: dict[str, Raster],
    lead: Raster,
    grid: Grid,
    period: ReferencePeriod | None,
) -> Layers:
    """On the `grid` and the steps. Any first of the `steady` rasters is the `lead`."""
    model, resampling = timeline.parameters.model, scenario.resampling
    rasters: dict[str, Raster] = {}
    unfilled = {}
    for name, layer in steady.items():
        if not rasters:
            unfilled[name] = lead.placed(grid)
            rasters[name] = filled(unfilled[name], scenario.fill.get(name))
            continue
        check_overlap(layer, grid)
        unfilled[name] = fitted(layer, lead, grid, resampling)
        rasters[name] = fitted(layer, lead, grid, resampling, scenario.fill.get(name))

    forcings, calibrated = {}, calibrated_inputs(scenario, model)
    for name, layer in series.items():
        check_overlap(layer, grid)
        lead.check_date_is_clear()
        if period and name == baseline_to_be_observed(scenario, model):
            groups = [[group] for group in calendar_groups(period, len(layer.times))]
            note = (
                "The usual chlorophyll of each calendar month is that month's arithmetic mean in the reference period."
            )
            warnings = unobserved_warnings(period, "the series")
        else:
            groups = timeline.match(name, layer.name, layer.times)
            note, warnings = timeline.describe(layer.times, groups)
        if scenario.calibration and calibrated.get(name) == BASELINE:
            warnings += _unobserved_months(scenario.calibration, groups, grid, model.repeats)
        layer = reduce(Raster.warning, warnings, layer.noting(note))
        forcings[name] = by_step(layer, groups, grid, resampling, scenario.fill.get(name))
        unfilled[name] = by_step(layer, groups[:1], grid, resampling)[0]
    unfilled = {name: unfilled[name] for name in scenario.fill}
    return Layers(grid, lead.times if lead.has_times else (), rasters, forcings, unfilled, frozenset(calibrated))


def _unobserved_months(calibration: Calibration, groups: Groups, grid: Grid, is_periodic: bool) -> list[str]:
    """A warning, if a run on the `grid` uses the baseline of a month that was never observed."""
    if UNOBSERVED not in calibration.variables:
        return [
            "It is from an earlier planktide, which did not mark months that were never observed, and could put "
            "their baseline far too high. If this sea has polar night, ice or lasting cloud, calibrate it again."
        ]
    marks = open_stack([calibration.origin], chlorophyll=False, variable=UNOBSERVED)
    marks = marks.placed(crop(marks.grid, grid.box) or marks.grid)
    used = sorted({position for step in groups for group in step for position in group})
    cells, by_month = 0, np.zeros(12, int)  # the positions are the months, from January on
    for window in marks.grid.windows(BLOCK):
        unobserved = np.array([marks.fields[position].read(*window).ravel() == 1 for position in used])
        cells += int(np.count_nonzero(unobserved.any(axis=0)))
        by_month[used] += unobserved.sum(axis=1)
    if not cells:
        return []
    if is_periodic:
        return [
            f"In {cells:,} of the calibrated cells, some months were never observed: {describe_unobserved(by_month)}. "
            "Their baseline is interpolated, so the levels there rest on no observation."
        ]
    starts = {position + 1 for group in groups[0] for position in group if by_month[position] > by_month.max() / 2}
    start = f"starts in {dates.describe_months(starts)} and " if starts else ""
    return [
        f"The run {start}passes through months that were never observed in {cells:,} of the calibrated cells: "
        f"{describe_unobserved(by_month)}. The baseline there is interpolated, not fitted, so gains in those months "
        "rest on no observation. To leave them out, choose another start or fewer --steps."
    ]


def _fine_cells(fine: Grid, coarse: Grid, part: Grid, factor: int) -> Grid:
    """Those that make up a `part` of the coarse grid. Any that are left over go with its last row and column."""
    axes = []
    for own, kept, positions in zip((fine.y, fine.x), (part.y, part.x), coarse.positions_of(part), strict=True):
        left_over = own.size % factor if positions[-1] == own.size // factor - 1 else 0
        axes.append(Axis(kept.span[0] + own.step / 2, own.step, kept.size * factor + left_over))
    return fine if part == coarse else Grid(axes[0], axes[1], fine.crs)


def _first_dates(forcing: Raster, scenario: Scenario) -> Raster:
    """A forcing or current that is the only raster gives the grid, and the starts: its first, or those of --time."""
    starts = forcing.at(dates.pick(forcing.times, scenario.time) if scenario.time else [0])
    if forcing.elapsed:
        starts = starts.retimed(dates.numbered(len(starts.times)))
    elif all(isinstance(time, Date) and time.climatological and time.span == "month" for time in starts.times):
        starts = starts.retimed([Index.of_month(place, time.month) for place, time in enumerate(starts.times)])
    return starts.cropped(as_box(scenario.box)) if scenario.box else starts


def _part_that_is_calibrated(image: Raster, calibrated: Raster, needs_date: bool) -> Grid:
    if needs_date and image.times[0].month is None:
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


def _grid_and_zones(scenario: Scenario, grid: Grid, is_sea: bool, provenance: Provenance) -> tuple[Grid, GriddedZones]:
    """Any zones, and the part of the grid that they leave to be solved. If all lie off it, they are refused."""
    if scenario.zones is None:
        return grid, GriddedZones()
    origin, layer = origin_of(scenario.zones)
    zones = read_zones(origin, scenario.zone_field, scenario.zone, layer)
    if scenario.only_zones and not is_sea:
        grid = _around_zones(grid, zones)
    elif scenario.only_zones and not scenario.box:
        grid, zones = _sea_around_zones(grid, zones)
    shapes = tuple(zones.on(grid))

    parts = [polygons_within(shape, grid) for shape in shapes]
    off = [name for name, part in zip(zones.names, parts, strict=True) if part.is_empty]
    if len(off) == len(shapes):
        raise RunError(
            f"The zones ({describe_box(zones.box)}) miss the data ({describe_box(grid.box)}). Choose others."
        )
    notes, warnings = list(zones.notes), [*zones.about_repairs(off), *zones.warnings]
    if off:
        outcome = (
            "Each has a row with nothing observed." if scenario.zone else "Each has no row, unless --zone names it."
        )
        named = first_few(off, _FEW_ZONES)
        is_of_a_wider_region = len(off) > max(len(shapes) / 2, _FEW_ZONES) and not scenario.zone  # as the world's seas
        (notes if is_of_a_wider_region else warnings).append(
            f"Zones that lie outside the data ({len(off):,} of {len(shapes):,}): {named}. {outcome}"
        )
    in_degrees = zip(zones.names, parts, zones.shapes, strict=True) if grid.crs.is_geographic else ()
    inside = {name: part.area / whole.area for name, part, whole in in_degrees if part.area}
    if cut_off := [f"{name} ({1 - share:.0%})" for name, share in inside.items() if share < _MOSTLY_INSIDE]:
        is_asked_for = scenario.only_zones and not scenario.box
        (warnings if is_asked_for else notes).append(
            "These zones reach beyond the edge of the data, and that part is in no total: "
            f"{first_few(cut_off, _FEW_ZONES)}."
        )
    provenance.add(files=zones.files, notes=notes, warnings=warnings)
    return grid, GriddedZones(zones, shapes)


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


def _as_one_field(series: Raster, usual: UsualImages | None) -> Raster:
    """The mean of all its dates, with no date of its own."""
    mean = selected(series, composite="all") if len(series.times) > 1 else series
    if usual is None or (usual.is_a_series and len(series.times) == 1):
        mean = mean.noting("It gives only the grid: the usual chlorophyll is the calibration's.")
    elif len(series.times) == 1 and series.has_times:
        mean = mean.warning(
            f"its one image, of {dates.label(series.times[0])}, stands for the usual chlorophyll of every month. Give "
            "a series of whole years, or a calibration, for levels that can be set against a legal target."
        )
    return replace(mean, times=(Index(0),), averaged=(), removed=(), unclear_date=None)
