"""What `planktide inspect` prints."""

import re
from collections.abc import Iterable
from contextlib import suppress
from functools import partial

import numpy as np

from planktide.cli.table_inspection import inspect_table, is_surely_a_table, may_be_a_table
from planktide.execution.workers import Workers, workers
from planktide.grids.errors import GridError
from planktide.grids.raster import Raster
from planktide.grids.readers.components import EAST, NORTH
from planktide.grids.readers.currents import Currents, check_speeds, hold_velocities, open_currents
from planktide.grids.removals import count_removals
from planktide.grids.space.grid import name_of
from planktide.grids.space.regions import describe_box
from planktide.grids.tally import Tally
from planktide.grids.time import dates
from planktide.loading.maps import open_input
from planktide.outputs.notation import printable
from planktide.outputs.tables import causes_of_missing
from planktide.result.description import Missing
from planktide.scenario.options import Scenario


def inspection(scenario: Scenario) -> str:
    """Of the scenario's input files, as a table, as chlorophyll or, if they hold none, as currents."""
    if is_surely_a_table(scenario):
        return _of_table(scenario)
    try:
        return _of_chlorophyll(open_input(scenario))
    except GridError as error:
        if may_be_a_table(scenario) and re.search(
            "these are points|no line names|polygons|holds no raster", str(error)
        ):
            with suppress(GridError):
                return _of_table(scenario)
        if scenario.variable or scenario.units or not hold_velocities(scenario.input):
            raise
    options = {key: getattr(scenario, key) for key in ("depth", "dates", "ignore_valid_range", "only_declared_fills")}
    return _of_currents(open_currents(scenario.input, scenario.box, scenario.time, **options))


def _of_table(scenario: Scenario) -> str:
    facts, rows, notes, warnings = inspect_table(scenario)
    return _listing(facts, notes, warnings, rows)


def _of_currents(currents: Currents) -> str:
    east, north = (count_removals(raster).told_of(raster) for raster in (currents.east, currents.north))
    currents = Currents(east, north)
    first = [raster.fields[0].read(slice(None), slice(None)) for raster in (east, north)]
    check_speeds(first[0], first[1], east.name)
    speeds = np.hypot(*first)
    known = speeds[~np.isnan(speeds)]
    at = ""
    if len(east.times) > 1:
        at = " in the first field" if east.elapsed else f" {'on' if east.dated else 'in'} {dates.label(east.times[0])}"
    ways = ("along the grid's x", "along its y") if east.turned else (EAST, NORTH)
    facts = {
        "Currents": f"{east.variable} ({ways[0]}) and {north.variable} ({ways[1]})",
        **_where_and_when(east),
        "Valid": f"{len(known):,} of {speeds.size:,} cells ({len(known) / speeds.size:.1%}){at}",
        "Speeds": f"{known.min():.3g} to {known.max():.3g}, median {np.median(known):.2g}{at}"
        if len(known)
        else "none",
    }
    return _listing(facts, currents.notes, currents.warnings)


def _where_and_when(raster: Raster) -> dict[str, str]:
    grid = raster.grid
    return {
        "Units": raster.units,
        "Extent": describe_box(grid.box),
        "Grid": f"{grid.y.size:,} rows x {grid.x.size:,} columns, in {name_of(grid.crs)}",
        "Resolution": grid.resolution,
        "Dates": _dates(raster),
    }


def _dates(raster: Raster) -> str:
    if raster.elapsed:
        return f"none; {dates.describe_duration(raster.times)}" if len(raster.times) > 1 else "none"
    return dates.describe_times(raster.times) if raster.has_times else "none"


def _listing(
    facts: dict[str, str], notes: Iterable[str], warnings: Iterable[str | None], rows: Iterable[str] = ()
) -> str:
    lines = [f"{name + ':':13}{fact}" for name, fact in facts.items()]
    lines += [*rows, "Decisions:", *(f"  {note}" for note in notes)]
    lines += [f"Warning: {warning}" for warning in warnings if warning]
    return "\n".join(map(printable, lines))


def _of_chlorophyll(raster: Raster) -> str:
    with workers(None, None) as pool:
        tally = _tally(raster, pool)
        removals = count_removals(raster, partial(pool.each, doing="Checking"))
    raster = removals.told_of(raster)
    missing = Missing(
        no_value=max(tally.cells - tally.valid - tally.not_positive - removals.out_of_range, 0),
        out_of_range=removals.out_of_range,
        not_positive=tally.not_positive,
        flagged_pixels=raster.flagged,
        outside_zones=0,
        layer_gaps={},
    )
    facts = {
        "Variable": raster.variable,
        **_where_and_when(raster),
        "Valid": f"{tally.valid:,} of {tally.cells:,} cells ({tally.valid / tally.cells:.1%})",
        "Missing": "; ".join(f"{count:,} {cause}" for count, cause in causes_of_missing(missing)) or "none",
        "Values": "none",
    }
    if tally.valid:
        facts["Values"] = f"{tally.lowest:.4g} to {tally.highest:.4g}, median about {tally.median:.2g}"
    return _listing(facts, raster.notes, (*raster.warnings, tally.doubt()))


def _tally(raster: Raster, pool: Workers) -> Tally:
    pieces = [(index, window) for index in range(len(raster.fields)) for window in raster.grid.windows()]
    return sum(pool.each(partial(_tally_piece, raster), pieces, "Reading"), Tally())


def _tally_piece(raster: Raster, piece: tuple[int, tuple[slice, slice]]) -> Tally:
    index, window = piece
    return Tally.of(raster.fields[index].read(*window))
