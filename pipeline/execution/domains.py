"""Open a block as a region. This is the one place where independent cells, seas and bays part ways."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Generic, TypeVar

from planktide.errors import EmptyMapError
from planktide.execution.regions import CellRegion, Region
from planktide.execution.workers import Workers, workers
from planktide.execution.workspace.checkpoints import Checkpoints
from planktide.execution.workspace.progress import Progress
from planktide.inputs.blocks import Block, bounded_reading
from planktide.inputs.cells import CellInputs
from planktide.inputs.waters import Bay, SeaMaps
from planktide.models.compiler.cache import compiled
from planktide.models.declaration.inputs import changing_inputs

if TYPE_CHECKING:  # SciPy's solvers are slow to import
    from planktide.execution.sea.region import WaterRegion

AnyRegion = TypeVar("AnyRegion", bound=Region)


def open_cells(cells: CellInputs, block: Block, progress: Progress, workers: Workers) -> Region:
    if isinstance(cells, SeaMaps):
        from planktide.execution.sea.maps import read_sea  # the geographic libraries are slow to import

        return read_sea(cells, block, progress, workers)
    given, area = cells.read(block)
    region = CellRegion(cells.problem, given, area)
    region.observations = cells.observations(block, given, area)
    return region


def open_water(cells: SeaMaps | Bay, block: Block, progress: Progress, workers: Workers) -> WaterRegion:
    """For work that has no answer without a water body."""
    if isinstance(cells, Bay):
        from planktide.execution.sea.bay import read_bay  # SciPy's solvers are slow to import

        return read_bay(cells)
    from planktide.execution.sea.maps import SeaRegion, read_sea  # and so are the geographic libraries

    region = read_sea(cells, block, progress, workers)
    if not isinstance(region, SeaRegion):
        raise EmptyMapError(
            "No cell of this sea has a value of every input, in every month. Give a longer series, or another box."
        )
    return region


class Regions(Generic[AnyRegion]):
    """Those of all the blocks of some `cells`, which `opener` opens."""

    def __init__(
        self, cells: CellInputs, opener: Callable[[Block, Progress, Workers], AnyRegion], checkpoints: Checkpoints
    ) -> None:
        self.cells, self._opener, self._checkpoints = cells, opener, checkpoints
        self._kept: dict[Block, AnyRegion] = {}

    def open(self, block: Block, workers: Workers, keep: bool = False) -> AnyRegion:
        """A sea is slow to open, so it can be kept for the next call, if the memory holds all of them."""
        if not isinstance(self.cells, SeaMaps):
            return self._opener(block, Progress(), workers)
        progress = Progress(self._checkpoints.progress_folder(block), self.cells.label(block))
        region = self._kept.pop(block, None) or self._opener(block, progress, workers)
        if keep and math.prod(self.cells.maps) <= self.cells.at_once:
            self._kept[block] = region
        return region


def compile_ahead(cells: CellInputs) -> None:
    """Where several workers would each compile the kernels, so that they find them in the cache."""
    if math.prod(cells.blocks.counts) < 2:
        return
    model, parameters = cells.problem.model, cells.parameters
    by_step = cells.by_step - set(model.controls) | set(model.source.usual.values() if model.source else ())
    changing = changing_inputs(model, by_step, {*parameters.numbers, *parameters.varying})
    if cells.problem.coupled:
        from planktide.models.transport.stepping import Program  # SciPy's solvers are slow to import

        Program(model.reaction, changing).compiled()
    else:
        compiled(model, "fbsm", changing)


@contextmanager
def workers_for(cells: CellInputs, count: int | None, address: str | None) -> Iterator[Workers]:
    """As `workers` gives them, held to the memory that these cells leave."""
    with workers(count, address) as pool, bounded_reading(cells.grid is not None):
        if isinstance(cells, SeaMaps):
            pool = pool.for_seas(math.prod(cells.maps), cells.sea_cells, cells.at_once)
        yield pool
