"""What `planktide inspect` prints."""

from functools import partial

from planktide.execution.workers import workers
from planktide.grids import dates
from planktide.grids.raster import Raster
from planktide.grids.regions import describe_box
from planktide.grids.tally import Tally
from planktide.outputs.formatting import printable


def inspection(raster: Raster) -> str:
    grid, tally = raster.grid, _tally(raster)
    facts = {
        "Variable": raster.variable,
        "Units": raster.units,
        "Extent": describe_box(grid.box),
        "Grid": f"{grid.y.size:,} rows x {grid.x.size:,} columns, in {grid.crs.name}",
        "Resolution": grid.resolution,
        "Dates": dates.describe_times(raster.times) if raster.dated or len(raster.times) > 1 else "none",
        "Valid": f"{tally.valid:,} of {tally.cells:,} cells ({tally.valid / tally.cells:.1%})",
        "Not above 0": f"{tally.not_positive:,} cells",
        "Values": "none",
    }
    if tally.valid:
        facts["Values"] = f"{tally.lowest:.4g} to {tally.highest:.4g}, median about {tally.median:.2g}"
    lines = [f"{name + ':':13}{fact}" for name, fact in facts.items()]
    lines += ["Decisions:", *(f"  {note}" for note in raster.notes)]
    lines += [f"Warning: {warning}" for warning in (*raster.warnings, tally.doubt()) if warning]
    return "\n".join(map(printable, lines))


def _tally(raster: Raster) -> Tally:
    pieces = [(index, window) for index in range(len(raster.fields)) for window in raster.grid.windows()]
    with workers(None, None) as pool:
        return sum(pool.each(partial(_tally_piece, raster), pieces, "Reading"), Tally())


def _tally_piece(raster: Raster, piece: tuple[int, tuple[slice, slice]]) -> Tally:
    index, window = piece
    return Tally.of(raster.fields[index].read(*window))
