"""Count, on all the workers, the values that a raster's reader takes for no data."""

from __future__ import annotations

from typing import TYPE_CHECKING

from planktide.execution.workers import Workers

if TYPE_CHECKING:
    from planktide.grids.raster import Raster
    from planktide.grids.removals import Removals


def count_removals_on(workers: Workers, raster: Raster) -> Removals:
    from planktide.grids.removals import Removals, count_piece, pieces  # a single cell needs no geographic library

    return sum(workers.each(count_piece, list(pieces(raster)), "Checking"), Removals())
