"""Open a scenario's rasters and zones, and put them all on one grid."""

from dataclasses import replace
from pathlib import Path

import shapely

from planktide.errors import RunError
from planktide.execution.job import Job
from planktide.grids import dates
from planktide.grids.align import align, check_overlap
from planktide.grids.grid import Grid
from planktide.grids.opening import expand, open_stack
from planktide.grids.raster import Raster, crop
from planktide.grids.regions import describe_box, widened
from planktide.grids.zones import Zones, polygons_within, read_zones
from planktide.scenario.loading import layers_of
from planktide.scenario.options import Scenario
from planktide.scenario.values import split_layer


def open_input(scenario: Scenario) -> Raster:
    """The scenario's own raster files, as one stack."""
    options = {key: getattr(scenario, key) for key in ("variable", "depth", "flags", "units")}
    return open_stack(scenario.input, scenario.bbox or scenario.region, scenario.time, scenario.composite, **options)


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
    if zones and all(polygons_within(shape, grid).is_empty for shape in shapes):
        raise RunError(
            f"The zones ({describe_box(zones.box)}) miss the data ({describe_box(lead.grid.box)}). Choose others."
        )

    rasters[lead_name] = lead.placed(grid)
    for name, layer in layers:
        check_overlap(layer, grid)
        rasters[name] = align(_on_the_dates_of(lead, layer), grid, scenario.resampling)

    files = [*job.files, *(file for raster in rasters.values() for file in raster.files)]
    if zones:
        files += zones.files
    return replace(
        job,
        problem=replace(job.problem, cell_dims=grid.dims),
        files=tuple(dict.fromkeys(files)),
        rasters=rasters,
        grid=grid,
        times=lead.times if lead.dated or len(lead.times) > 1 else (),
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
        rasters[name] = open_stack(file, box, time, chlorophyll=False, variable=variable)
    return rasters


def _open_zones(scenario: Scenario) -> Zones | None:
    if scenario.zones is None:
        return None
    file, layer = split_layer(scenario.zones)
    return read_zones(Path(file), scenario.zone_field, scenario.zone, layer)


def _around_zones(grid: Grid, zones: Zones) -> Grid:
    """The part of the grid in the zones' box, which is widened to take in the cells that they only clip."""
    return crop(grid, widened(zones.box, *grid.cell_in_degrees)) or grid


def _on_the_dates_of(lead: Raster, layer: Raster) -> Raster:
    """A layer with one field serves every date. One with several needs each date, or a field in its month."""
    if len(layer.fields) == 1:
        return layer
    positions = []
    for time in lead.times:
        same = [i for i, own in enumerate(layer.times) if layer.dated == lead.dated and own == time]
        if not same and layer.dated and lead.dated:
            same = [i for i, own in enumerate(layer.times) if own.astype("M8[M]") == time.astype("M8[M]")]
        if len(same) != 1 or (not lead.dated and len(lead.times) != len(layer.times)):
            raise RunError(
                f"{layer.name} has several times ({dates.describe_times(layer.times)}), and no single one fits "
                f"{dates.label(time)}. Give a layer with one field, or with the same dates as {lead.name}."
            )
        positions += same
    chosen = layer.at(positions)
    return chosen.noting(f"Times used: {dates.describe_times(chosen.times)}.")
