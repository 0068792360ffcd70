"""How large a coupled sea may be. It is solved in one machine's memory, by one thread."""

import math

import numpy as np
import psutil

from planktide.errors import RunError
from planktide.models.solvers.problem import Problem
from planktide.models.transport.dynamics import KEPT_BYTES

MAX_SEA_CELLS = 2_000_000
MAX_GRID_CELLS = 10_000_000  # with the land
MAX_UPDATES = 50_000_000_000  # cells times the water's sub-steps, in one pass over all the steps
MAX_SOURCE_ROWS = 200_000  # sources times maps

_UPDATES_A_SECOND = 5e8
_USUAL_PASSES = 20
_FACTORS = 1500  # bytes for each cell, while the currents' divergence is removed


def bytes_needed(problem: Problem, cells: float, members: int = 0) -> float:
    """Roughly, at the peak."""
    model = problem.model
    schedules = 7 * len(model.cell_controls)
    by_step = 8 * (problem.steps + 1) * (3 * len(model.states) + schedules + 5)
    kept = min(8 * 8 * problem.steps * len(model.states) * cells, KEPT_BYTES) if model.source or model.continuous else 0
    return cells * max(by_step + 600, _FACTORS, 24 * members) + kept


def seas_at_once(problem: Problem, cells: float) -> int:
    return max(int(0.8 * psutil.virtual_memory().total // bytes_needed(problem, cells)), 1)


def check_size(problem: Problem, sea_cells: float, grid_cells: int, members: int = 0) -> None:
    needed, memory = bytes_needed(problem, sea_cells, members), psutil.virtual_memory().total
    excess = max(sea_cells / MAX_SEA_CELLS, grid_cells / MAX_GRID_CELLS, needed / memory)
    if excess > 1:
        raise RunError(
            f"This sea has about {sea_cells:,.0f} cells on a grid of {grid_cells:,}, and would need about "
            f"{needed / 2**30:,.1f} GiB. A coupled sea is solved on one machine: the limit is {MAX_SEA_CELLS:,} cells "
            f"on a grid of {MAX_GRID_CELLS:,}, and this machine has {memory / 2**30:,.1f} GiB. "
            f"{_coarser(math.sqrt(excess))}"
        )


def check_work(cells: int, substeps: list[int]) -> None:
    if (updates := cells * int(np.sum(substeps))) > MAX_UPDATES:
        hours = updates * _USUAL_PASSES / _UPDATES_A_SECOND / 3600
        raise RunError(
            f"Cells this small need {max(substeps):,} sub-steps in a step, so a pass over the {cells:,} of them makes "
            f"{updates:.2g} updates, and a solve would take about {hours:,.1f} hours. The limit is {MAX_UPDATES:.2g}. "
            f"{_coarser((updates / MAX_UPDATES) ** (1 / 3))}"
        )


def _coarser(factor: float) -> str:
    return f"Use a smaller box, or cells that are {math.ceil(factor)} times as wide: --coarsen does that."
