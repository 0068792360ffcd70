"""Solve an array of independent cells, from the values that a user gave to the arrays of a result."""

import math
from dataclasses import dataclass

import numpy as np

from planktide.models.declaration import Model
from planktide.models.inputs import Value, Values, has_data, resolve
from planktide.models.solvers.cells import Cells
from planktide.models.solvers.kernels.lanes import LANES
from planktide.models.solvers.problem import Problem, Status
from planktide.models.solvers.search import search
from planktide.models.solvers.tables import table
from planktide.result.variables import RUNS, Variable, of_run, solved_variables

# Cells times steps in one call of a kernel. Measured: with fewer, the Python between calls shows, and threads
# wait for the interpreter; more gains nothing.
TILE_STEPS = 262_144

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class CellsWithData:
    shape: tuple[int, ...]  # of all the cells
    index: np.ndarray  # the flat positions of those that have data

    @classmethod
    def of(cls, model: Model, given: Values) -> "CellsWithData":
        present = has_data(model, given)
        return cls(present.shape, np.flatnonzero(present))

    @property
    def mask(self) -> np.ndarray:
        present = np.zeros(self.shape, bool)
        present.flat[self.index] = True
        return present

    def spread(self, picked: Value) -> Value:
        """The reverse of `pick`, with NaN in the cells that have no data."""
        if not np.ndim(picked):
            return picked
        whole = np.full(self.shape, np.nan)
        whole.flat[self.index] = picked
        return whole

    def pick(self, value: Value) -> Value:
        """A value for each of these cells. A number stays a number, unless there is no cell to check it for."""
        if not np.ndim(value) and len(self.index):
            return float(value)
        flat = np.broadcast_to(value, self.shape).reshape(-1)
        return np.asarray(flat if len(self.index) == len(flat) else flat[self.index], float)

    def resolve(self, model: Model, given: Values) -> Values:
        """Every input of the model in these cells, checked."""
        return resolve(model, {name: self.pick(value) for name, value in given.items()})


def solve_cells(
    problem: Problem,
    given: Values,
    *,
    dtype: str = "float64",
    price: Value = 0.0,
    held: np.ndarray | None = None,
    left_out: np.ndarray | None = None,
) -> Arrays:
    """The arrays of the problem's `solved_variables`.

    A shadow `price` makes the solver weigh cost 1 + price times, while the results keep the true weights.
    With `held`, which broadcasts to (steps, controls, *cells), the controls are not optimised but are those.
    Cells that are `left_out` are marked as not converged.
    """
    variables = solved_variables(problem)
    chosen = CellsWithData.of(problem.model, given)
    count, size = len(chosen.index), math.prod(chosen.shape)
    # Cells with data are packed together. If there are others, one more column stands for them all.
    packed, state_tables = _allocate(problem, variables, min(count + 1, size), dtype)

    values = chosen.resolve(problem.model, given) if count else {}
    weight = 1 + chosen.pick(price)
    if held is not None:
        held = np.broadcast_to(held, (*held.shape[:2], *chosen.shape)).reshape(*held.shape[:2], -1)[..., chosen.index]
    for tile in _tiles(count, problem.steps):
        part = {name: _cut(value, tile) for name, value in values.items()}
        cells = Cells.of(problem.model, part, tile.stop - tile.start, problem.steps, _cut(weight, tile))
        room = {run: whole[:, tile] for run, whole in state_tables.items()}
        solution = search(problem, cells, None if held is None else held[..., tile], room)
        if left_out is not None:
            status = solution.controlled.status
            status[left_out.ravel()[chosen.index[tile]] & (status == Status.CONVERGED)] = Status.NOT_CONVERGED
        # All are taken before any is stored, since the solution's states may be the very memory of the result's.
        taken = {name: variable.take(solution) for name, variable in variables.items() if variable.take}
        for name, array in taken.items():
            packed[name][..., tile] = array

    if count < size:
        columns = np.full(size, count)
        columns[chosen.index] = np.arange(count)
        for name, variable in variables.items():
            packed[name][..., count] = variable.empty
            packed[name] = packed[name].take(columns, axis=-1)
    return {name: packed[name].reshape(variable.shape(problem, chosen.shape)) for name, variable in variables.items()}


def _tiles(count: int, steps: int) -> list[slice]:
    """Stretches of cells to solve in one call. All but the last are whole batches of lanes."""
    width = max(TILE_STEPS // steps // LANES, 1) * LANES
    return [slice(start, min(start + width, count)) for start in range(0, count, width)]


def _cut(value: Value, tile: slice) -> Value:
    return value[tile] if isinstance(value, np.ndarray) and value.ndim else value


def _allocate(problem: Problem, variables: dict[str, Variable], width: int, dtype: str) -> tuple[Arrays, Arrays]:
    """Empty arrays for the variables, and a table of states for each run that the kernel can write directly.

    There are such tables only where the result keeps every step in float64. Its states are then views of them.
    """
    packed = {name: np.empty(v.shape(problem, (width,)), v.dtype or dtype) for name, v in variables.items()}
    if problem.save != "all" or dtype != "float64":
        return packed, {}
    states = problem.model.states
    state_tables = {run: table((problem.steps + 1) * len(states), width) for run in RUNS}
    for run, whole in state_tables.items():
        for position, state in enumerate(states):
            packed[of_run(state, run)] = whole[position :: len(states)]
    return packed, state_tables
