"""The store of a run that is published. It resumes, and totals each block as it is written.

A large map is also averaged down block by block, so that neither its summary nor its figures read the result back.
"""

import io
import logging
import math
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np

from planktide.execution.blocks import timed, zones_in
from planktide.execution.regions import Solved
from planktide.execution.stores import Arrays, BlockWriter, DiskStore, Layout, Work
from planktide.execution.workers import Workers
from planktide.execution.workspace.checkpoints import Workspace
from planktide.grids.writers.store import write_atomically
from planktide.inputs.blocks import Block
from planktide.inputs.cells import CellInputs
from planktide.inputs.runs import GriddedZones
from planktide.result.overview import Detail, Overview
from planktide.result.reader import Map
from planktide.result.totals import Totals
from planktide.result.variables import CELL_AREA, COST, INTERVAL, STEP, Attributes, axes

log = logging.getLogger(__name__)

_MOST_MAPS = 2  # that are averaged down; of more, it is not known beforehand which will be shown


class RunStore(DiskStore):
    def __init__(
        self, workspace: Workspace, file: str, about: Attributes, cells: CellInputs, zones: GriddedZones, is_drawn: bool
    ) -> None:
        super().__init__(workspace, file, about)
        self._cells, self._zones, self._is_drawn = cells, zones, is_drawn
        self._detail: Detail | None = None

    def fill(self, layout: Layout, work: Work[Any], workers: Workers, doing: str | None) -> Iterable[Any]:
        """Blocks that an earlier try finished are left alone. The reports are each a `Solved`."""
        workers.check_sees([self.checkpoints.path])
        writer, blocks = self._prepare(layout), layout.blocks.all()
        self._detail = _detail_to_keep(self._cells, layout) if self._is_drawn else None
        records = ((block, self.checkpoints.record(block)) for block in blocks)
        unfinished = [block for block, record in records if not (record and writer.store.holds(record["checksums"]))]
        if len(unfinished) < len(blocks):
            log.info("Resuming: %d of %d blocks are already finished.", len(blocks) - len(unfinished), len(blocks))
        recorder = _BlockRecorder(writer, self.checkpoints, self._cells, self._zones, self._detail)
        list(workers.each(partial(recorder.finish, work, workers.within_each(len(unfinished))), unfinished, doing))
        writer.store.tidy()
        return (Solved.from_json(record["report"]) for _, record in self._records())

    def totals(self) -> tuple[Totals, dict[str, float]]:
        """Of all the blocks; and the seconds that were spent on each stage within them."""
        seconds: Counter[str] = Counter()

        def parts() -> Iterator[tuple[tuple[slice, ...], Totals]]:
            for block, record in self._records():
                seconds.update(record["report"]["seconds"])
                yield self._cells.map_window(block), Totals.from_json(record["totals"])

        return Totals.of_blocks(self._cells.maps, len(self._zones), parts()), dict(seconds)

    def overviews(self) -> dict[Map, Overview]:
        """Those of the maps whose blocks are all there, and have some data."""
        cells, overviews = self._cells, dict[Map, Overview]()
        if self._detail is None or cells.grid is None:
            return overviews
        for position in np.ndindex(cells.maps):
            windows = {block: cells.blocks.window(block) for block in cells.blocks.all() if block[:-2] == position}
            parts = (((own[-2], own[-1]), _load_overview(self.checkpoints, block)) for block, own in windows.items())
            try:
                overview = Overview.of_blocks(cells.grid.shape, self._detail, parts)
            except (OSError, ValueError, EOFError, zipfile.BadZipFile):  # an earlier try drew none, or was cut short
                continue
            if COST in overview.pictures:
                overviews[position] = overview
        return overviews

    def _records(self) -> Iterator[tuple[Block, dict[str, Any]]]:
        for block in self._cells.blocks.all():
            if (record := self.checkpoints.record(block)) is None:
                raise OSError(f"block {block} has no record; is {self.checkpoints.path} on shared storage?")
            yield block, record


@dataclass(frozen=True)
class _BlockRecorder:
    """What a worker needs to store any block."""

    writer: BlockWriter
    workspace: Workspace
    cells: CellInputs
    zones: GriddedZones
    detail: Detail | None

    def finish(self, work: Work[Solved], workers: Workers, block: Block) -> None:
        values, report = work(block, workers)
        with timed(report.seconds, "totalling"):
            own = {name: array for name, array in values.items() if name not in self.writer.layout.derived}
            zones = zones_in(self.cells, self.zones, block, own[CELL_AREA]) if CELL_AREA in own else []
            totals = Totals.of_block(own, bool(self.cells.grid), zones, len(self.zones))
            if self.detail:
                self._keep_overview(self.detail, block, own)
        with timed(report.seconds, "writing"):
            checksums = self.writer.write(block, values)
        self.workspace.finish(block, {"checksums": checksums, "totals": asdict(totals), "report": asdict(report)})

    def _keep_overview(self, detail: Detail, block: Block, values: Arrays) -> None:
        one_map = {name: own.reshape(*own.shape[: -len(block)], *own.shape[-2:]) for name, own in values.items()}
        schedules = [name for name, array in self.writer.layout.arrays.items() if INTERVAL in array.dims]
        overview = Overview.of_block(one_map, schedules, detail)
        arrays = {f"{kind}:{name}": array for kind, own in vars(overview).items() for name, array in own.items()}
        content = io.BytesIO()
        np.savez(content, **arrays)
        write_atomically(self.workspace.overview_file(block), content.getvalue())


def _load_overview(workspace: Workspace, block: Block) -> Overview:
    overview = Overview({}, {})
    with np.load(workspace.overview_file(block)) as saved:
        for key, array in saved.items():
            kind, _, name = key.partition(":")
            getattr(overview, kind)[name] = array
    return overview


def _detail_to_keep(cells: CellInputs, layout: Layout) -> Detail | None:
    """None where the result is small enough to read back, or its blocks do not fit the pixels."""
    if cells.grid is None or cells.problem.coupled or math.prod(cells.maps) > _MOST_MAPS:
        return None
    lengths = [math.prod(array.shape) // math.prod(cells.shape) for array in layout.arrays.values()]
    detail = Detail.of(cells.grid.shape, math.prod(cells.maps), len(axes(cells.problem)[STEP]), lengths)
    *maps, rows, columns = cells.blocks.block_shape
    fits = math.prod(maps) == 1 and rows % detail.explorer == columns % detail.explorer == 0
    return detail if fits and detail.explorer > 1 else None
