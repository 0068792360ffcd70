"""Open a scenario's rasters and zones, and put them all on one grid."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import shapely

from planktide.errors import RunError
from planktide.execution.job import Job
from planktide.grids.align import check_overlap
from planktide.grids.grid import Grid
from planktide.grids.layers import filled, fitted, in_unit
from planktide.grids.opening import expand, open_stack
from planktide.grids.raster import Raster, crop
from planktide.grids.regions import describe_box, widened
from planktide.grids.zone_files import read_zones
from planktide.grids.zones import Zones, polygons_within
from planktide.scenario.loading import layers_of
from planktide.scenario.options import Scenario
from planktide.scenario.values import split_layer


def open_input(scenario: Scenario) -> Raster:
    """The scenario's own raster files, as one stack."""
    options = {key: getattr(scenario, key) for key in ("variable", "depth", "flags", "units")} | _for_every_file(
        scenario
    )
    return open_stack(scenario.input, scenario.bbox or scenario.region, scenario.time, scenario.composite, **options)


def _for_every_file(scenario: Scenario) -> dict[str, object]:
    """The options of the reader that apply to layers too."""
    switches = {key: bool(getattr(scenario, key)) for key in ("ignore_valid_range", "only_declared_fills")}
    return {"dates": scenario.dates, **switches}


def with_wildcards_filled(scenario: Scenario) -> Scenario:
    """The scenario with each input file named, so that a rerun reads the same files."""
    return replace(scenario, input=[str(path) for path in expand(scenario.input)]) if scenario.input else scenario


def with_rasters(job: Job, scenario: Scenario) -> Job:
    """The job on its grid, which is that of the input files or, with none, of the first layer."""
    rasters = _open_rasters(job, scenario)
    (lead_name, lead), *layers = rasters.items()
    zones = _open_zones(scenario)
    grid = _around_zones(lead.grid, zones) if zones and scenario.only_zones else lead.grid
    shapes = tuple(zones.on(grid)) if zones else ()
    if zones:
        zones = _with_misses_told(zones, shapes, grid, chosen=bool(scenario.zone))

    unfilled = {lead_name: lead.placed(grid)}
    rasters[lead_name] = filled(unfilled[lead_name], scenario.fill.get(lead_name))
    for name, layer in layers:
        check_overlap(layer, grid)
        unfilled[name] = fitted(layer, lead, grid, scenario.resampling)
        rasters[name] = fitted(layer, lead, grid, scenario.resampling, scenario.fill.get(name))

    files = [*job.files, *(file for raster in rasters.values() for file in raster.files)]
    if zones:
        files += zones.files
    return replace(
        job,
        problem=replace(job.problem, cell_dims=grid.dims),
        files=tuple(dict.fromkeys(files)),
        rasters=rasters,
        unfilled={name: unfilled[name] for name in scenario.fill},
        grid=grid,
        times=lead.times if lead.has_times else (),
        zones=zones,
        zone_shapes=shapes,
        boundary=shapely.union_all(shapes) if scenario.only_zones else None,
    )


def _open_rasters(job: Job, scenario: Scenario) -> dict[str, Raster]:
    """Each raster by the input that it supplies. The box and the dates select from the first."""
    rasters = {job.observed: open_input(scenario)} if scenario.input else {}
    for name, reference in layers_of(scenario).items():
        file, variable = split_layer(reference)
        box, time = (None, None) if rasters else (scenario.bbox or scenario.region, scenario.time)
        layer = open_stack(file, box, time, None, chlorophyll=False, variable=variable, **_for_every_file(scenario))
        rasters[name] = in_unit(layer, job.problem.model.rule(name).unit)
    return rasters


def _open_zones(scenario: Scenario) -> Zones | None:
    if scenario.zones is None:
        return None
    file, layer = split_layer(scenario.zones)
    return read_zones(Path(file), scenario.zone_field, scenario.zone, layer)


def _with_misses_told(zones: Zones, shapes: Sequence[shapely.MultiPolygon], grid: Grid, chosen: bool) -> Zones:
    """The zones, with a warning of those that lie off the grid. If all do, they are refused."""
    off = [name for name, shape in zip(zones.names, shapes, strict=True) if polygons_within(shape, grid).is_empty]
    if len(off) == len(shapes):
        raise RunError(
            f"The zones ({describe_box(zones.box)}) miss the data ({describe_box(grid.box)}). Choose others."
        )
    if not off:
        return zones
    outcome = "Each has a row with nothing observed." if chosen else "Each has no row, unless --zone names it."
    named = "; ".join(off[:8]) + ("; and others" if len(off) > 8 else "")
    warning = f"Zones that lie outside the data ({len(off):,} of {len(shapes):,}): {named}. {outcome}"
    return replace(zones, warnings=(*zones.warnings, warning))


def _around_zones(grid: Grid, zones: Zones) -> Grid:
    """The part of the grid in the zones' box, which is widened to take in the cells that they only clip."""
    return crop(grid, widened(zones.box, *grid.cell_in_degrees)) or grid
