"""The data of the report's map, which explorer.js draws in the browser with BokehJS.

A map's arrays have a row for each step and a column for each *place*: its pixels that have data, then the whole map,
and then each zone.
"""

import base64
import math
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.metadata import distribution
from pathlib import Path
from typing import Any, TypedDict

import numpy as np
import shapely
from isal import isal_zlib

from planktide.grids.fields import block_means
from planktide.grids.space.grid import Grid
from planktide.grids.space.zones import polygons_within
from planktide.outputs.figures import style
from planktide.outputs.figures.maps.atlas import Atlas, stretch_of
from planktide.outputs.report.layers import arrays_of, layers_of
from planktide.result.overview import SHARE_WITH_DATA, Arrays, evenly_spread
from planktide.result.reader import Map, Result
from planktide.result.sources import SourceRow
from planktide.result.summary import Summary
from planktide.result.totals import ZoneCells, zone_cells
from planktide.result.variables import OBJECTIVE, RUNS, mean_name, of_run

MOST_BYTES = 10_000_000  # of the maps' arrays; with the scripts and figures, a report then stays under 15 MB

_MOST_POINTS = 120_000  # of the shoreline, and of the zones' outlines
_LATTICE = 65  # points along each side of a projected grid, between which the browser finds degrees

Json = dict[str, Any]

VALUE_BITS = 15  # of the mantissa, which leaves an error of at most 1.6e-5 of a value; the report shows four digits
_ALL_BITS = 23


class Packed(TypedDict):
    rows: int
    columns: int
    dropped: int  # bits
    text: str


@dataclass(frozen=True)
class Explorer:
    data: Json
    scripts: list[str]  # BokehJS
    factor: int  # cells along the side of a pixel
    labels: list[str]  # of its maps
    steps: int


def explorer_of(atlas: Atlas, summary: Summary) -> Explorer:
    """The data of the map, at the finest resolution that fits in `MOST_BYTES`."""
    result, source = atlas.result, atlas.grid
    positions, factor = _maps_to_show(atlas, summary), result.detail.explorer
    cubes = [result.overview(position).cubes for position in positions]
    while True:
        grid = source.coarsened(factor)
        zones = zone_cells(grid, result.zone_shapes)
        tables = [_by_place(result, own, grid, zones) for own in cubes]
        maps = [_map(atlas, position, *table) for position, table in zip(positions, tables, strict=True)]
        if sum(len(packed["text"]) for one in maps for packed in one["arrays"].values()) <= MOST_BYTES:
            break
        factor, cubes = 2 * factor, [_halved(own) for own in cubes]

    steps = result.steps[list(result.detail.steps)]
    times, time_unit = result.elapsed(steps)
    data = {
        "grid": _describe_grid(source, grid),
        "factor": factor,
        "times": times.tolist(),
        "timeUnit": time_unit,
        "firstStep": int(abs(steps - atlas.step).argmin()),
        "maps": maps,
        "sourceControls": [control.label for control in atlas.terms.controls],
        "layers": layers_of(atlas, [_pixels_alone(*table) for table in tables]),
        "land": _outline(polygons_within(atlas.land, source), source),
        "zones": _zones(result, source, zones),
        "colours": {"land": style.LAND, "noData": style.NO_DATA, "failed": style.FAILED, "series": style.SERIES},
    }
    return Explorer(data, _bokeh_scripts(), factor, [one["label"] for one in maps], len(steps))


def _maps_to_show(atlas: Atlas, summary: Summary) -> list[Map]:
    """Those of the figures, and as many of the solved ones between them as there is room for."""
    result, first, last = atlas.result, atlas.shown[0], atlas.shown[-1]
    outcomes = zip(result.maps(), summary["results"], strict=True)
    solved = [position for position, outcome in outcomes if outcome["solved"] and first <= position <= last] or [first]
    return [solved[place] for place in evenly_spread(len(solved), result.detail.maps)]


def _halved(cubes: Arrays) -> Arrays:
    shares = np.nan_to_num(cubes[SHARE_WITH_DATA][0])

    def mean(field: np.ndarray) -> np.ndarray:
        return block_means(field * shares, 2) / block_means(np.where(np.isnan(field), np.nan, shares), 2)

    halved = {name: np.array([mean(field) for field in cube]) for name, cube in cubes.items()}
    coarse = block_means(np.pad(shares, [(0, size % 2) for size in shares.shape]), 2)
    return halved | {SHARE_WITH_DATA: np.where(coarse > 0, coarse, np.nan)[None]}


def _by_place(result: Result, cubes: Arrays, grid: Grid, zones: Sequence[ZoneCells]) -> tuple[np.ndarray, Arrays]:
    """Which pixels have data, and the arrays by place.

    Those of the whole map and the zones are area-weighted means. As in the summary, they are over the pixels that have
    a result in both runs or, if there are none, over those that control rescues.
    """
    shares = np.nan_to_num(cubes[SHARE_WITH_DATA].ravel())
    has_data = shares > 0
    pixels, cell_at = np.flatnonzero(has_data), has_data.cumsum() - 1
    by_pixel = {name: cube.reshape(len(cube), -1).take(pixels, axis=1) for name, cube in cubes.items()}
    is_compared, is_solved = (~np.isnan(by_pixel[of_run(OBJECTIVE, run)][0]) for run in RUNS)

    whole = grid.areas().ravel()
    if result.scenario["only_zones"]:  # a cell then counts only for its part inside them
        whole = np.minimum(sum(np.bincount(zone.cells, zone.areas, grid.size) for zone in zones), whole)
    regions = [(np.arange(len(pixels)), (whole * shares)[pixels])]  # columns, weights
    for zone in zones:
        wet = has_data[zone.cells]
        regions.append((cell_at[zone.cells[wet]], (zone.areas * shares[zone.cells])[wet]))

    def counted(columns: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        among = is_compared[columns] if is_compared[columns].any() else is_solved[columns]
        return columns[among], weights[among] / weights[among].sum()

    regions = [counted(*region) for region in regions]

    def with_means(values: np.ndarray) -> np.ndarray:
        means = [values[:, own] @ weights if len(own) else np.full(len(values), np.nan) for own, weights in regions]
        return np.column_stack([values, *(mean.astype(values.dtype) for mean in means)])

    return has_data, arrays_of(result, {name: with_means(values) for name, values in by_pixel.items()})


def _pixels_alone(has_data: np.ndarray, arrays: Arrays) -> Arrays:
    """Without the columns of the whole map and the zones."""
    return {name: values[:, : has_data.sum()] for name, values in arrays.items()}


def _map(atlas: Atlas, position: Map, has_data: np.ndarray, arrays: Arrays) -> Json:
    result = atlas.result
    steps = result.steps[list(result.detail.steps)].tolist()
    rows = sea["sources"] if (sea := result.sea_at(position)) else []
    lon = np.array([row["sea_lon"] for row in rows], float)
    lat = np.array([row["sea_lat"] for row in rows], float)
    x, y = atlas.grid.from_degrees(lon, lat)
    sources = [
        {key: row[key] for key in ("name", "rank", "load", "value_per_tonne")}
        | {"x": float(x[place]), "y": float(y[place])}
        | {"schedules": [_schedule(row, control, steps) for control in result.model["source"]["controls"]]}
        for place, row in enumerate(rows)
    ]
    return {
        "label": result.label(position),
        "when": [result.when(step, position) for step in steps],
        "hasData": pack(has_data, 0),
        "arrays": {name: pack(values) for name, values in arrays.items()},
        "sources": sources,
    }


def _schedule(row: SourceRow, control: str, steps: Sequence[int]) -> list[float]:
    """A source's control from each of the `steps` to the next. Between only the two ends, that is its mean."""
    if row[control] is None:
        return []
    values = [row[mean_name(control)]] if len(steps) == 2 else [row[control][step] for step in steps[:-1]]
    return [float(f"{value:.5g}") for value in values]


def _describe_grid(source: Grid, grid: Grid) -> Json:
    west, south, east, north = source.bounds
    described: Json = {"west": west, "south": south, "east": east, "north": north, "stretch": stretch_of(source)}
    described |= {"dx": grid.x.step, "dy": grid.y.step, "columns": grid.x.size, "rows": grid.y.size}
    if not source.geographic:
        across, up = np.meshgrid(np.linspace(west, east, _LATTICE), np.linspace(south, north, _LATTICE))
        with np.errstate(invalid="ignore"):
            lon, lat = np.radians(source.to_degrees(across.ravel(), up.ravel()))
            on_the_globe = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        described |= {"lattice": pack_exactly(np.array(on_the_globe)), "unit": source.crs.axis_info[0].unit_name}
    return described


def _outline(shape: shapely.Geometry, grid: Grid, most_points: int = _MOST_POINTS) -> dict[str, Packed]:
    """The outer rings and the holes, each as a row of x and a row of y with NaN between the rings."""
    tolerance = min(grid.x.step, grid.y.step) / 10
    parts = shapely.simplify(shapely.get_parts(shape), tolerance, preserve_topology=False)
    while shapely.get_num_coordinates(parts).sum() > most_points:
        tolerance *= 2
        parts = shapely.simplify(parts, tolerance, preserve_topology=False)
    rings, owners = shapely.get_rings(shapely.get_parts(parts), return_index=True)
    is_outer = np.diff(owners, prepend=-1) > 0

    def joined(chosen: np.ndarray) -> Packed:
        points, ring = shapely.get_coordinates(chosen, return_index=True)
        return pack_exactly(np.insert(points, np.flatnonzero(np.diff(ring)) + 1, math.nan, axis=0).T)

    return {"outer": joined(rings[is_outer]), "holes": joined(rings[~is_outer])}


def _zones(result: Result, grid: Grid, zones: Sequence[ZoneCells]) -> list[Json]:
    names = result.zones.names if result.zones else ()
    most_points = max(_MOST_POINTS // (len(zones) or 1), 50)
    shapes = (polygons_within(result.zone_shapes[zone.zone], grid) for zone in zones)
    return [
        {"name": names[zone.zone], **_outline(shape, grid, most_points)}
        for zone, shape in zip(zones, shapes, strict=True)
    ]


def _bokeh_scripts() -> list[str]:
    """From Bokeh's files, without importing it, which is slow."""
    folder = Path(str(distribution("bokeh").locate_file("bokeh/server/static/js")))
    return [(folder / name).read_text(encoding="utf-8") for name in ("bokeh.min.js", "bokeh-api.min.js")]


def pack(values: np.ndarray, bits: int = VALUE_BITS) -> Packed:
    """A table of floats as compact text, rounded to `bits` of mantissa. `unpack` in data.js is the reverse.

    Each is stored as its residual from a prediction by its neighbours above and before it.
    """
    floats, dropped = np.atleast_2d(values).astype("<f4"), _ALL_BITS - bits
    floats[np.isnan(floats)] = np.nan  # one pattern of bits for all
    half_a_unit = (1 << dropped) >> 1
    rounded = ((floats.view("<u4") + half_a_unit) >> dropped).view("<i4")
    residuals = np.diff(np.diff(rounded, axis=0, prepend=np.int32(0)), axis=1, prepend=np.int32(0))
    zigzag = np.ascontiguousarray((residuals << 1) ^ (residuals >> 31), "<i4")  # a small negative number stays small
    byte_planes = np.ascontiguousarray(zigzag.reshape(-1, 1).view("u1").T)
    text = base64.b64encode(isal_zlib.compress(byte_planes.reshape(-1).data, 2)).decode()
    return Packed(rows=floats.shape[0], columns=floats.shape[1], dropped=dropped, text=text)


def pack_exactly(values: np.ndarray) -> Packed:
    """In single precision."""
    return pack(values, _ALL_BITS)
