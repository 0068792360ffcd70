"""What `planktide inspect` prints."""

from functools import partial

from planktide.execution.checks import count_removals_on
from planktide.execution.workers import Workers, workers
from planktide.grids import dates
from planktide.grids.grid import name_of
from planktide.grids.raster import Raster
from planktide.grids.regions import describe_box
from planktide.grids.tally import Tally
from planktide.outputs.formatting import printable
from planktide.outputs.tables import causes_of_missing
from planktide.result.description import Missing


def inspection(raster: Raster) -> str:
    with workers(None, None) as pool:
        tally, removals = _tally(raster, pool), count_removals_on(pool, raster)
    raster, grid = removals.told_of(raster), raster.grid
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
        "Units": raster.units,
        "Extent": describe_box(grid.box),
        "Grid": f"{grid.y.size:,} rows x {grid.x.size:,} columns, in {name_of(grid.crs)}",
        "Resolution": grid.resolution,
        "Dates": dates.describe_times(raster.times) if raster.has_times else "none",
        "Valid": f"{tally.valid:,} of {tally.cells:,} cells ({tally.valid / tally.cells:.1%})",
        "Missing": "; ".join(f"{count:,} {cause}" for count, cause in causes_of_missing(missing)) or "none",
        "Values": "none",
    }
    if tally.valid:
        facts["Values"] = f"{tally.lowest:.4g} to {tally.highest:.4g}, median about {tally.median:.2g}"
    lines = [f"{name + ':':13}{fact}" for name, fact in facts.items()]
    lines += ["Decisions:", *(f"  {note}" for note in raster.notes)]
    lines += [f"Warning: {warning}" for warning in (*raster.warnings, tally.doubt()) if warning]
    return "\n".join(map(printable, lines))


def _tally(raster: Raster, pool: Workers) -> Tally:
    pieces = [(index, window) for index in range(len(raster.fields)) for window in raster.grid.windows()]
    return sum(pool.each(partial(_tally_piece, raster), pieces, "Reading"), Tally())


def _tally_piece(raster: Raster, piece: tuple[int, tuple[slice, slice]]) -> Tally:
    index, window = piece
    return Tally.of(raster.fields[index].read(*window))
