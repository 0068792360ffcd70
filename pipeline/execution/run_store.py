"""Average a large map down block by block, as it is solved, so that its figures need not read the result back."""

import io
import math
import zipfile
from collections.abc import Mapping

import numpy as np

from planktide.execution.workspace.checkpoints import Workspace
from planktide.grids.writers.store import Store, write_atomically
from planktide.inputs.blocks import Block
from planktide.inputs.job import Job
from planktide.result.overview import Detail, Overview
from planktide.result.reader import Map
from planktide.result.variables import COST, INTERVAL, STEP, axes

_MOST_MAPS = 2  # of more, it is not known beforehand which will be shown


def detail_to_keep(job: Job, store: Store) -> Detail | None:
    """None where the result is small enough to read back, or its blocks do not fit the pixels."""
    if job.grid is None or job.coupling or math.prod(job.maps) > _MOST_MAPS:
        return None
    lengths = [math.prod(array.shape) // math.prod(job.shape) for array in store.arrays.values()]
    detail = Detail.of(job.grid.shape, math.prod(job.maps), len(axes(job.problem)[STEP]), lengths)
    *maps, rows, columns = job.blocks.block_shape
    fits = math.prod(maps) == 1 and rows % detail.explorer == columns % detail.explorer == 0
    return detail if fits and detail.explorer > 1 else None


def keep_overview(
    workspace: Workspace, store: Store, detail: Detail, block: Block, values: Mapping[str, np.ndarray]
) -> None:
    one_map = {name: array.reshape(*array.shape[: -len(block)], *array.shape[-2:]) for name, array in values.items()}
    schedules = [name for name, array in store.arrays.items() if INTERVAL in array.dims]
    overview = Overview.of_block(one_map, schedules, detail)
    arrays = {f"{kind}:{name}": array for kind, own in vars(overview).items() for name, array in own.items()}
    content = io.BytesIO()
    np.savez(content, **arrays)  # type: ignore[arg-type]
    write_atomically(workspace.overview_file(block), content.getvalue())


def kept_overviews(job: Job, workspace: Workspace, detail: Detail | None) -> dict[Map, Overview]:
    """Those of the maps whose blocks are all there, and have some data."""
    if detail is None or job.grid is None:
        return {}
    overviews = {}
    for position in np.ndindex(job.maps):
        blocks = [block for block in job.blocks.all() if block[:-2] == position]
        parts = (((*job.blocks.window(block)[-2:],), _load(workspace, block)) for block in blocks)
        try:
            overview = Overview.of_blocks(job.grid.shape, detail, parts)  # type: ignore[arg-type]
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):  # an earlier try drew no figures, or was cut short
            continue
        if COST in overview.pictures:
            overviews[position] = overview
    return overviews


def _load(workspace: Workspace, block: Block) -> Overview:
    overview = Overview({}, {})
    with np.load(workspace.overview_file(block)) as saved:
        for key, array in saved.items():
            kind, _, name = key.partition(":")
            getattr(overview, kind)[name] = array
    return overview
