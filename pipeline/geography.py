"""Give a job its place: open its rasters and zones, and put them on one grid."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import shapely

from planktide.errors import RunError
from planktide.grids import dates
from planktide.grids.align import align, check_overlap
from planktide.grids.grid import Grid
from planktide.grids.opening import expand, open_stack
from planktide.grids.raster import Raster, crop
from planktide.grids.regions import describe_box
from planktide.grids.zones import Zones, polygons_within, read_zones
from planktide.job import Job
from planktide.models.inputs import CHLOROPHYLL
from planktide.scenario import Scenario
from planktide.settings import split_layer


def open_input(scenario: Scenario) -> Raster:
    options = {key: getattr(scenario, key) for key in ("variable", "depth", "flags", "units")}
    return open_stack(scenario.input, scenario.bbox or scenario.region, scenario.time, scenario.composite, **options)


def with_files_named(scenario: Scenario) -> Scenario:
    """With wildcards filled in, so that a rerun reads the same files."""
    return replace(scenario, input=[str(path) for path in expand(scenario.input)]) if scenario.input else scenario


def locate(job: Job, scenario: Scenario, layers: Mapping[str, str]) -> Job:
    """The grid is the chlorophyll's or, with none, the first layer's."""
    rasters = {CHLOROPHYLL: open_input(scenario)} if scenario.input else {}
    for name, reference in layers.items():
        file, variable = split_layer(reference)
        place = (None, None) if rasters else (scenario.bbox or scenario.region, scenario.time)
        rasters[name] = open_stack(file, *place, chlorophyll=False, variable=variable)
    (lead_name, lead), *others = rasters.items()
    zones = _open_zones(scenario)
    grid = (crop(lead.grid, _touching(zones, lead.grid)) if zones and scenario.only_zones else None) or lead.grid
    shapes = tuple(zones.on(grid)) if zones else ()
    if zones and all(polygons_within(shape, grid).is_empty for shape in shapes):
        raise RunError(
            f"The zones ({describe_box(zones.box)}) miss the data ({describe_box(lead.grid.box)}). Choose others."
        )
    rasters[lead_name] = lead.placed(grid)
    for name, layer in others:
        check_overlap(layer, grid)
        rasters[name] = align(_on_the_dates_of(lead, layer), grid, scenario.resampling)
    files = [
        *job.files,
        *(file for raster in rasters.values() for file in raster.files),
        *(zones.files if zones else ()),
    ]
    return replace(
        job,
        files=tuple(dict.fromkeys(files)),
        rasters=rasters,
        grid=grid,
        times=lead.times if lead.dated or len(lead.times) > 1 else (),
        zones=zones,
        zone_shapes=shapes,
        boundary=shapely.union_all(shapes) if scenario.only_zones else None,
    )


def _open_zones(scenario: Scenario) -> Zones | None:
    if scenario.zones is None:
        return None
    file, layer = split_layer(scenario.zones)
    return read_zones(Path(file), scenario.zone_field, scenario.zone, layer)


def _touching(zones: Zones, grid: Grid) -> tuple[float, float, float, float]:
    """The zones' box, widened to take in the cells that they only clip."""
    west, south, east, north = zones.box
    own = grid.box
    dx, dy = (own[2] - own[0]) / grid.x.size, (own[3] - own[1]) / grid.y.size
    if east - west + 2 * dx >= 360:
        return -180, south - dy, 180, north + dy
    turn = 360 if west - dx < -180 else 0
    return west - dx + turn, south - dy, east + dx + turn, north + dy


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
