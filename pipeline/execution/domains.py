"""Open a block as the kind of region that its run has. This is the one place where cells and seas part ways."""

import numpy as np

from planktide.execution.regions import CellRegion, Region
from planktide.execution.workers import Workers
from planktide.execution.workspace.checkpoints import Workspace
from planktide.execution.workspace.progress import Progress
from planktide.inputs.blocks import Block
from planktide.inputs.job import Job


def open_region(job: Job, workspace: Workspace, block: Block, workers: Workers, keep: bool = False) -> Region:
    """A sea is slow to open, so it can be kept for the next call."""
    if job.coupling is None:
        given, area = job.read(block)
        cells = CellRegion(job.problem, given, area)
        cells.observations = job.observations(block, given, area)
        return cells
    if job.is_bay:
        from planktide.execution.sea.bay import read_bay  # SciPy's solvers are slow to import

        return read_bay(job, block)
    from planktide.execution.sea.maps import read_sea  # and so are the geographic libraries

    region = job.kept.pop(block, None) or read_sea(
        job, block, Progress(workspace.progress_folder(block), job.label(block)), workers
    )
    if keep and np.prod(job.maps) <= job.coupling.at_once:
        job.kept[block] = region
    return region
