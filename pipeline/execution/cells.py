"""Solve an array of independent cells, from the values that a user gave to the arrays of a result."""

import math
from dataclasses import dataclass

import numpy as np

from planktide.models.compiler.lanes import LANES
from planktide.models.compiler.tables import table
from planktide.models.declaration.inputs import ByStep, Given, Value, Values, has_data, resolve
from planktide.models.declaration.model import Model
from planktide.models.plans import planned_controls
from planktide.models.solvers.cells import Cells
from planktide.models.solvers.problem import Problem, Status
from planktide.models.solvers.search import CONTROLS, search
from planktide.result.variables import RUNS, Variable, control_name, of_run, schedule_variables, solved_variables

# Cells times steps in one call of a kernel. Measured: with fewer, the Python between calls shows, and threads
# wait for the interpreter; more gains nothing.
TILE_STEPS = 262_144

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class CellsWithData:
    shape: tuple[int, ...]  # of all the cells
    index: np.ndarray  # the flat positions of those that have data

    @classmethod
    def of(cls, model: Model, given: Given) -> "CellsWithData":
        present = has_data(model, given)
        return cls(present.shape, np.flatnonzero(present))

    @property
    def mask(self) -> np.ndarray:
        present = np.zeros(self.shape, bool)
        present.flat[self.index] = True
        return present

    def pick(self, value: Value | ByStep) -> Value:
        """A value for each of these cells, after any steps. A number stays a number, unless there is no cell."""
        if not isinstance(value, ByStep):
            return float(value) if not np.ndim(value) and len(self.index) else self._pick(value, ())
        by_step, steps = value.values, value.values.shape[:1]
        if by_step[0].size == 1 and len(self.index):
            return by_step.reshape(-1, 1).astype(float)
        return self._pick(
            by_step.reshape(steps + (1,) * (len(self.shape) + 1 - by_step.ndim) + by_step.shape[1:]), steps
        )

    def _pick(self, value: Value, steps: tuple[int, ...]) -> np.ndarray:
        flat = np.broadcast_to(value, steps + self.shape).reshape(*steps, -1)
        return np.asarray(flat if len(self.index) == flat.shape[-1] else flat[..., self.index], float)

    def spread(self, picked: Value) -> np.ndarray:
        """The reverse of `pick`, with NaN in the cells that have no data."""
        steps = np.shape(picked)[:-1]
        whole = self.unpack(np.broadcast_to(np.asarray(picked, float), (*steps, len(self.index))), np.nan)
        return whole.reshape(steps + self.shape)

    def unpack(self, packed: np.ndarray, empty: float) -> np.ndarray:
        """With all the cells along the last dimension, in place of those that have data."""
        whole = np.full((*packed.shape[:-1], math.prod(self.shape)), empty, packed.dtype)
        for row in np.ndindex(packed.shape[:-1]):  # NumPy is twice as quick with one dimension
            whole[row][self.index] = packed[row]
        return whole

    def resolve(self, problem: Problem, given: Given) -> Values:
        """Every input of the model in these cells, checked."""
        picked = {name: self.pick(value) for name, value in given.items() if name not in problem.model.controls}
        return resolve(problem.model, picked, steps=problem.steps)

    def plan(self, problem: Problem, given: Given, values: Values, bounded: bool = True) -> np.ndarray:
        """The controls among `given`, as `planned_controls` gives them."""
        plan = {name: self.pick(given[name]) for name in problem.model.controls if name in given}
        return planned_controls(problem.model, values, plan, problem.steps, bounded)


def solve_cells(
    problem: Problem,
    given: Given,
    *,
    dtype: str = "float64",
    price: Value = 0.0,
    left_out: np.ndarray | None = None,
    with_schedules: bool = False,
    bounded: bool = True,
) -> Arrays:
    """The arrays of the problem's `solved_variables`, and if asked those of its `schedule_variables`.

    A shadow `price` makes the solver weigh cost 1 + price times, while the results keep the true weights.
    Cells that are `left_out` are marked as not converged. A plan that is `bounded` must lie within the bounds.
    """
    variables = solved_variables(problem) | (schedule_variables(problem) if with_schedules else {})
    chosen = CellsWithData.of(problem.model, given)
    count, size = len(chosen.index), math.prod(chosen.shape)
    packed, tables = _allocate(problem, variables, count, dtype)  # the cells with data, side by side

    values = chosen.resolve(problem, given) if count else {}
    weight = 1 + chosen.pick(price)
    held = chosen.plan(problem, given, values, bounded) if problem.follows_plan and count else None
    cells = None
    for tile in _tiles(count, problem.steps):
        part = {name: _cut(value, tile) for name, value in values.items()}
        cells = Cells.of(
            problem.model, part, tile.stop - tile.start, problem.steps, _cut(weight, tile), replacing=cells
        )
        room = {run: whole[:, tile] for run, whole in tables.items()}
        solution = search(problem, cells, None if held is None else cells.schedule(_cut(held, tile)), room)
        if left_out is not None:
            status = solution.controlled.status
            status[left_out.ravel()[chosen.index[tile]] & (status == Status.CONVERGED)] = Status.NOT_CONVERGED
        # All are taken before any is stored, since the solution's states may be the very memory of the result's.
        taken = {name: variable.take(solution) for name, variable in variables.items() if variable.take}
        for name, array in taken.items():
            packed[name][..., tile] = array

    if count < size:
        packed = {name: chosen.unpack(packed[name], variable.empty) for name, variable in variables.items()}
    return {name: packed[name].reshape(variable.shape(problem, chosen.shape)) for name, variable in variables.items()}


def _tiles(count: int, steps: int) -> list[slice]:
    """Stretches of cells to solve in one call. All but the last are whole batches of lanes."""
    width = max(TILE_STEPS // steps // LANES, 1) * LANES
    return [slice(start, min(start + width, count)) for start in range(0, count, width)]


def _cut(value: Value, tile: slice) -> Value:
    """A tile's part of a value. One that all cells share stays as it is."""
    return value[..., tile] if isinstance(value, np.ndarray) and value.ndim and value.shape[-1] > 1 else value


def _allocate(problem: Problem, variables: dict[str, Variable], width: int, dtype: str) -> tuple[Arrays, Arrays]:
    """Empty arrays for the variables, and tables that the kernels can write directly: see `search`.

    There are such tables only where the result keeps every step in float64. Its variables are then views of them.
    """
    model, tables = problem.model, {}
    packed: Arrays = {}
    if problem.save == "all" and dtype == "float64":
        tables = {run: table((problem.steps + 1) * len(model.states), width) for run in RUNS}
        tables[CONTROLS] = table(problem.steps * len(model.controls), width)
        names = {run: [of_run(state, run) for state in model.states] for run in RUNS}
        names[CONTROLS] = [control_name(control, variables) for control in model.controls]
        for key, own in names.items():
            packed |= {name: tables[key][position :: len(own)] for position, name in enumerate(own)}
    # The system maps one large array far more quickly than several small ones.
    flat = [name for name, variable in variables.items() if not variable.dimension and not variable.dtype]
    packed |= dict(zip(flat, np.empty((len(flat), width), dtype), strict=True))
    rest = {name: variable for name, variable in variables.items() if name not in packed}
    return packed | {name: np.empty(v.shape(problem, (width,)), v.dtype or dtype) for name, v in rest.items()}, tables
