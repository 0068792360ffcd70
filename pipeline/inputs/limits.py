"""How large a coupled sea may be. Its inputs and results are held in one machine's memory, whoever runs its tiles."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import psutil

from planktide.errors import RunError
from planktide.inputs.blocks import values_per_cell
from planktide.models.memory import memory_at_hand
from planktide.models.solvers.problem import Problem
from planktide.models.transport.dynamics import KEPT_BYTES, ODE_PARTS
from planktide.models.transport.flow import MOST_FACTORISED

MAX_SEA_CELLS = 100_000_000  # the memory at hand is nearly always the lower limit
MAX_GRID_CELLS = 400_000_000  # with the land
MAX_UPDATES = 5_000_000_000_000  # cells times the water's sub-steps, in one pass over all the steps
MOST_REFINED_UPDATES = 50_000_000_000  # likewise; no sub-steps are halved to beyond this
MAX_SOURCE_ROWS = 200_000  # sources times maps

USUAL_PASSES = 35  # over the sea, forward or back, in one solve

_UPDATES_A_SECOND = 1e9  # of one core


# In bytes, from measured peaks
_LIBRARIES, _FIGURES, _THREAD = 250e6, 150e6, 100e6
_MESH = 420  # for each cell of sea, with its tiles
_FACTORS = 1050  # for each cell of a sea that is small enough to have them, to remove the currents' divergence
_FLOW = 130  # for each cell of sea and each distinct field of currents
_GROUPS = 250e6  # of the cells that react together, in a large sea's periodic steady state
_GEOMETRY = 120  # for each cell of the grid
_COAST = 70  # for each cell of the input's own grid, with --coarsen
_DIRECTIONS, _MOST_FOR_DIRECTIONS = 120, 400e6  # the schedules that the test for a maximum keeps, and their cap


@dataclass(frozen=True)
class Size:
    """What decides the memory that a run's seas need."""

    problem: Problem
    sea_cells: float
    grid_cells: int
    fine_cells: int = 0  # of the input's own grid, with --coarsen
    layers: int = 1  # fields that are read; a forcing has one for each step
    flows: int = 1  # distinct fields of currents
    has_dated_loads: bool = False
    members: int = 0
    maps_held: int = 0  # further results that stay in memory
    figures: bool = False

    def of_a_sea(self) -> float:
        """Bytes at the peak of one."""
        model, steps, cells = self.problem.model, self.problem.steps + 1, self.sea_cells
        states, controls = len(model.states), len(model.cell_controls)
        if model.repeats:  # two runs, and the monthly means of any loads or currents that change
            changes = self.flows > 1 or self.has_dated_loads
            trajectories = 8 * steps * (2 * states + 12 * controls + 6 * changes)
        else:  # the best, the trials and their gradients, and the tiles' own
            trajectories = 8 * steps * (6 * states + 12 * controls)
        solving = cells * (trajectories + _MESH + _FLOW * self.flows + 24 * self.layers)
        solving += _FACTORS * min(cells, MOST_FACTORISED)
        if model.repeats:
            solving += _GROUPS * min(cells / MOST_FACTORISED, 1)
        else:
            parts = ODE_PARTS if model.source or model.continuous else 1
            before_each_part = 8 * parts * (states + 1) * cells
            solving += min(steps * before_each_part, KEPT_BYTES) + 3 * before_each_part  # a finer sea has two more
        solving *= 2 if self.members else 1  # an ensemble member is replayed beside the plan
        solving += min(8 * steps * controls * _DIRECTIONS * cells, _MOST_FOR_DIRECTIONS)
        on_the_grid = _GEOMETRY + 16 * (self.layers + self.flows) + 40 * self.members
        return solving + self._result + self.grid_cells * on_the_grid + self.fine_cells * _COAST

    @property
    def _result(self) -> float:
        return 8 * values_per_cell(self.problem) * self.grid_cells

    @property
    def besides(self) -> float:
        """Bytes that are needed however many seas are solved at once."""
        return (
            _LIBRARIES
            + _FIGURES * self.figures
            + self.maps_held * (1.5 * self._result + 16 * self.grid_cells * self.layers)
        )

    def needed(self) -> float:
        return self.besides + self.of_a_sea()


def check_sea(size: Size, is_solved_here: bool = True) -> int:
    """Refuse a sea that is too large before any of it is read, and give how many can be solved at once."""
    room, cause = memory_at_hand()
    _check(size, room if is_solved_here else math.inf, cause)
    return max(int((0.9 * room - size.besides) // (size.of_a_sea() + _THREAD)), 1)


def check_open_sea(size: Size) -> None:
    """Likewise once its cells are known, where it is to be solved. This process may be holding other seas."""
    room, cause = memory_at_hand()
    _check(size, room + psutil.Process().memory_info().rss + size.besides, cause)


def _check(size: Size, room: float, cause: str) -> None:
    about = f"This sea has about {size.sea_cells:,.0f} cells on a grid of {size.grid_cells:,}"
    excess = max(size.sea_cells / MAX_SEA_CELLS, size.grid_cells / MAX_GRID_CELLS)
    if excess > 1:
        raise RunError(
            f"{about}, and would need about {_gib(size.needed())}. The limit for a coupled sea "
            f"is {MAX_SEA_CELLS:,} cells on a grid of {MAX_GRID_CELLS:,}. {_way_out(size, room, excess)}"
        )
    if size.needed() > room:
        raise RunError(
            f"{about}, and its {size.problem.steps:,} steps would need about {_gib(size.needed())} of memory, but "
            f"{_gib(room)} is {cause}. {_way_out(size, room, excess)}"
        )


def _way_out(size: Size, room: float, excess: float) -> str:
    """The least coarsening after which it fits, if any does."""
    for factor in range(max(math.ceil(math.sqrt(excess)), 2), math.isqrt(size.grid_cells) // 2):
        sea_cells, grid_cells = size.sea_cells / factor**2, size.grid_cells // factor**2
        fine_cells = size.fine_cells or size.grid_cells
        if replace(size, sea_cells=sea_cells, grid_cells=grid_cells, fine_cells=fine_cells).needed() < 0.9 * room:
            return f"{_coarser(factor)} Fewer {'steps or members' if size.members else 'steps'} need less too."
    return "Use a smaller box, or give it more memory: coarser cells alone would not be enough."


def _gib(size: float) -> str:
    return f"{size / 2**30:,.2f} GiB"


def check_work(cells: int, substeps: Sequence[int]) -> None:
    if (updates := cells * int(np.sum(substeps))) > MAX_UPDATES:
        hours = updates * USUAL_PASSES / _UPDATES_A_SECOND / 3600
        raise RunError(
            f"Cells this small need {max(substeps):,} sub-steps in a step, so a pass over the {cells:,} of them makes "
            f"{updates:.2g} updates, and a solve would take about {hours:,.1f} hours of one core. The limit is "
            f"{MAX_UPDATES:.2g}. "
            f"{_coarser((updates / MAX_UPDATES) ** (1 / 3))}"
        )


def _coarser(factor: float) -> str:
    return f"Use a smaller box, or cells that are {math.ceil(factor)} times as wide: --coarsen does that."
