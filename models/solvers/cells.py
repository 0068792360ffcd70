"""Some cells of one model, and all that a solver can ask of them.

`Cells` is the safe interface to the compiled kernels, which check no index: it sizes every table that they touch.
A solver uses whole trajectories (`simulate`, `sweep`), or one step at a time (`step_forward`, `step_adjoint`,
`step_values`). Cells that exchange water are driven by `transport/sea.py`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from types import ModuleType
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from planktide.models.compiler.cache import compiled
from planktide.models.compiler.derivatives import needed_ahead
from planktide.models.compiler.tables import is_table, lane_table, padded, table
from planktide.models.declaration.inputs import Value, Values, floor_of
from planktide.models.declaration.model import Model
from planktide.models.declaration.tracing import TIME

TOLERANCE = 1e-6  # on the optimality residual
FLOOR_TOLERANCE = 1e-9  # the share of a floor by which a state may miss it through rounding

Which = np.ndarray | slice  # some of the cells, by position
Step = int | np.ndarray  # one for all cells, or one for each
Record = TypeVar("Record")


@dataclass(frozen=True)
class Trajectory:
    """What given controls lead to. The last dimension of each array is the cells'."""

    states: np.ndarray  # (steps + 1, states, cells)
    benefit: np.ndarray
    cost: np.ndarray
    feasible: np.ndarray
    gradient: np.ndarray  # of benefit - weight * cost, shaped like the controls; empty unless asked for


@dataclass(frozen=True)
class Optimum:
    """A solver's answer. The last dimension of each array is the cells'."""

    controls: np.ndarray  # (steps * controls, cells)
    converged: np.ndarray
    residual: np.ndarray
    iterations: np.ndarray
    floor_prices: np.ndarray  # (states, cells): the objective that is lost for each unit by which a floor is raised


@dataclass(frozen=True)
class Answer:
    optimum: Optimum
    path: Trajectory  # under its controls


class Solver(Protocol):
    """What a method provides. It may treat the cells one by one, side by side, or as one coupled problem."""

    def __call__(self, cells: Cells, start: np.ndarray, into: np.ndarray | None = None) -> Answer:
        """Improve the controls `start`, a `Cells.schedule` that may be overwritten, and judge the answer.

        Its states may be written `into` a table, as in `Cells.simulate`.
        """


class Findings(NamedTuple):
    """What the exact curvature says of some controls. The first three are in units of the objective."""

    promise: np.ndarray  # the slope along a Newton step; infinite where the objective is not concave
    scale: np.ndarray  # benefit plus cost
    energy: np.ndarray  # the curvature times the controls squared, against which `promise` measures their error
    untouched: np.ndarray  # whether some control is unused at every step, with a slope that vanishes
    lowest: np.ndarray  # (states, cells): the least of each state from step 1 on


class StepValues(NamedTuple):
    """What one step adds to the objective, and its slopes. The terminal value is that of ending at these states."""

    benefit: np.ndarray
    cost: np.ndarray
    terminal: np.ndarray
    terminal_slope: np.ndarray
    slope_in_states: np.ndarray  # of benefit - weight * cost
    slope_in_controls: np.ndarray


@dataclass(frozen=True)
class Cells:
    """Some cells of one model, ready to be simulated or optimised."""

    model: Model
    constants: np.ndarray  # a table of all that the equations need, laid out as `kernels/equations.py` says
    floors: np.ndarray  # (states, cells): the least that each state may be, from step 1 on
    steps: int
    substeps: int = 1  # of Runge-Kutta in each step of an ODE
    changing: frozenset[str] = frozenset()  # the inputs that change over the steps
    program: str = "fbsm"  # that `kernel` is

    @classmethod
    def of(
        cls,
        model: Model,
        values: Values,
        count: int,
        steps: int,
        weight: Value = 1.0,
        program: str = "fbsm",
        replacing: Cells | None = None,
    ) -> Cells:
        """`values` holds every input, as `resolve` gives them with `steps`. `weight` multiplies the cost.

        These cells take the memory of those that they are `replacing`, which must be at least as many, and must have
        the same values of all inputs that are plain numbers. What follows from those alone is then not written again.
        """
        changing = frozenset(name for name, value in values.items() if np.ndim(value) == 2)
        kernel = compiled(model, program, changing)
        inputs = [*(values[name] for name in model.inputs), values[TIME] if model.reads_time else 0.0, weight]
        for name in needed_ahead(model, changing):
            by_step = np.asarray(values[name])
            inputs.append(np.concatenate([by_step[1:], by_step[-1:]]))
        with np.errstate(all="ignore"):
            by_row = dict(enumerate(kernel.cell_constants(*(np.asarray(value, float) for value in inputs))))
            if replacing is None:
                constants = table(kernel.CONSTANTS + (steps + 1) * kernel.CHANGING, count)
            else:
                constants = replacing.constants[:, :count]
                by_row = {row: value for row, value in by_row.items() if np.ndim(value)}
            _write_constants(kernel, by_row, constants, steps)
        floors = np.array(np.broadcast_arrays(*(np.atleast_1d(floor_of(model, s, values)) for s in model.states)))
        floors = np.broadcast_to(floors.astype(float), (len(floors), count))
        return cls(model, constants, floors, steps, 1, changing, program)

    def __len__(self) -> int:
        return self.constants.shape[1]

    def take(self, which: Which) -> Cells:
        return replace(self, constants=padded(self.constants[:, which]), floors=self.floors[:, which])

    @property
    def kernel(self) -> ModuleType:
        return self._program(self.program)

    @property
    def initial(self) -> np.ndarray:
        return self.constants[self.kernel.INITIAL :][: len(self.model.states)]

    @property
    def lower(self) -> np.ndarray:
        """The lower bounds, of shape (steps, controls, cells), or with 1 for the steps if they do not change."""
        return self._bounds(self.kernel.LOWER)

    @property
    def upper(self) -> np.ndarray:
        return self._bounds(self.kernel.UPPER)

    @property
    def idle(self) -> np.ndarray:
        """The controls that are nearest to doing nothing."""
        return np.clip(0.0, self.lower, self.upper)

    @property
    def weight(self) -> np.ndarray:
        return self.constants[self.kernel.WEIGHT]

    @property
    def unknowns(self) -> int:
        """How many numbers are chosen in each cell."""
        return self.steps * len(self.model.controls)

    def schedule(self, controls: Value, into: np.ndarray | None = None) -> np.ndarray:
        """A table of controls, new or `into` a given one, from what broadcasts to (steps, controls, cells)."""
        schedule = table(self.unknowns, len(self)) if into is None else into
        schedule.reshape(self.steps, -1, len(self))[...] = controls
        return schedule

    def simulate(
        self, controls: np.ndarray | None, gradient: bool = False, into: np.ndarray | None = None
    ) -> Trajectory:
        """Run the model under a schedule of `controls`, or with every control at zero if that is None.

        To save a copy, the states can be written `into` some columns of a larger `table`. The kernel writes whole
        batches, so those columns must either be a multiple of `LANES` in number or be the table's last.
        """
        controls = self._no_control() if controls is None else self._as_table(controls, self.unknowns)
        states, totals = self._room_for_a_run(into)
        slopes = table(self.unknowns if gradient else 0, len(self))
        self.kernel.simulate(self.constants, controls, states, totals, slopes, self._path(), self.substeps)
        return self._trajectory(states, totals, slopes)

    def sweep(self, start: np.ndarray, limit: int, strictness: float = 1.0) -> Optimum:
        """Make at most `limit` forward-backward sweeps from `start`, which is overwritten.

        They stop at a residual of `TOLERANCE` / `strictness`. That makes the answer a candidate: see `examine`.
        """
        controls, report = self._as_table(start, self.unknowns), table(3, len(self))
        schedules = [lane_table(self.unknowns) for _ in range(4)]
        work = [lane_table(len(self.constants)), *schedules, self._path(), lane_table(self.kernel.RECORD)]
        self.kernel.optimise(self.constants, controls, report, *work, self.substeps, TOLERANCE / strictness, limit)
        converged, residual, sweeps = report
        return Optimum(controls, converged > 0, residual, sweeps, np.zeros(self.floors.shape))

    def examine(self, controls: np.ndarray, into: np.ndarray | None = None) -> tuple[Findings, Trajectory]:
        """Test whether `controls` are a maximum. That also gives the run under them, as `simulate` would."""
        findings, (states, totals) = table(4 + len(self.model.states), len(self)), self._room_for_a_run(into)
        controls = self._as_table(controls, self.unknowns)
        self.kernel.examine(self.constants, controls, states, totals, findings, self._path(), self.substeps)
        path = self._trajectory(states, totals, table(0, len(self)))
        return Findings(findings[0], findings[1], findings[2], findings[3] > 0, findings[4:]), path

    def sweep_inside(
        self, start: np.ndarray, sizes: np.ndarray, reach: np.ndarray, first_weight: float, limit: int
    ) -> Optimum:
        """Make at most `limit` second-order sweeps from `start`, which must lie strictly inside its bounds.

        `sizes` is how large each state is, and `reach` how far each control can move before that matters much.
        At first, the barriers are worth `first_weight` of the objective.
        """
        kernel = self._program("barrier")
        controls, report = padded(start), table(kernel.BARRIER, len(self))
        # Floors are eased by a few roundings, so that a state which stays exactly on one is still inside.
        given = padded(np.vstack([self.floors * (1 - 1e-12), sizes, reach, np.full(len(self), first_weight)]))
        plans = [lane_table(self.steps * kernel.POINT + len(self._path())) for _ in range(2)]
        work = [lane_table(len(self.constants) + kernel.CORNERS), lane_table(kernel.RECORD), *plans]
        responses = lane_table(self.unknowns * kernel.RESPONSE)
        kernel.optimise_inside(self.constants, controls, given, report, *work, responses, self.substeps, limit)
        converged, residual, sweeps = report[[kernel.CONVERGED, kernel.RESIDUAL, kernel.ITERATIONS]]
        return Optimum(controls, converged > 0, residual, sweeps, report[kernel.PRICE :])

    def below_floors(self, states: np.ndarray) -> np.ndarray:
        """Where `states`, whose last dimensions are the states and the cells, are below their floors or not finite."""
        return ~(states >= self.floors * (1 - FLOOR_TOLERANCE)) | (states == np.inf)

    @property
    def has_floors(self) -> bool:
        """Whether any floor is above zero."""
        shared = self.floors.strides[-1] == 0  # one column, broadcast
        return bool((self.floors[:, :1] if shared else self.floors).any())

    def step_forward(self, states: np.ndarray, controls: np.ndarray, step: Step = 0) -> np.ndarray:
        """The states after `step`, from `states` of shape (states, cells) and `controls` (controls, cells)."""
        following = table(len(self.model.states), len(self))
        self._program("one_step").step_forward(*self._one_step(states, controls, step), following, self.substeps)
        return following

    def step_adjoint(
        self, states: np.ndarray, controls: np.ndarray, adjoints: np.ndarray, step: Step = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Carry the `adjoints` of the next states back through `step_forward`: to the states, and to the controls."""
        count = len(self.model.states)
        slopes = table(count + len(self.model.controls), len(self))
        arguments = (*self._one_step(states, controls, step), self._as_table(adjoints, count), slopes)
        self._program("one_step").step_adjoint(*arguments, lane_table(self.substeps * count), self.substeps)
        return slopes[:count], slopes[count:]

    def step_values(self, states: np.ndarray, controls: np.ndarray, step: Step = 0) -> StepValues:
        count = len(self.model.states)
        values = table(3 + 2 * count + len(self.model.controls), len(self))
        self._program("one_step").step_values(*self._one_step(states, controls, step), values)
        return StepValues(*values[:3], *np.split(values[3:], [count, 2 * count]))

    def _one_step(self, states: np.ndarray, controls: np.ndarray, step: Step) -> tuple[np.ndarray, ...]:
        constants = self.constants
        if self.kernel.CHANGING:
            block = self._by_step()[step, :, np.arange(len(self))].T
            constants = padded(np.vstack([constants[: self.kernel.CONSTANTS], block]))
        model = self.model
        return constants, self._as_table(states, len(model.states)), self._as_table(controls, len(model.controls))

    def _room_for_a_run(self, into: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        states = table((self.steps + 1) * len(self.model.states), len(self)) if into is None else into
        return states, table(3, len(self))

    def _trajectory(self, states: np.ndarray, totals: np.ndarray, slopes: np.ndarray) -> Trajectory:
        benefit, cost, feasible = totals
        return Trajectory(states.reshape(self.steps + 1, -1, len(self)), benefit, cost, feasible > 0, slopes)

    def _program(self, name: str) -> ModuleType:
        return compiled(self.model, name, self.changing)

    def _by_step(self) -> np.ndarray:
        """The constants that change, of shape (steps + 1, constants, cells)."""
        return self.constants[self.kernel.CONSTANTS :].reshape(self.steps + 1, -1, len(self))

    def _bounds(self, first: int) -> np.ndarray:
        rows, changing = range(first, first + len(self.model.controls)), self.kernel.CHANGING_ROWS
        if not set(rows) & set(changing):
            return self.constants[None, first : rows.stop]
        own = [self._by_step()[:-1, changing.index(row)] if row in changing else self.constants[row] for row in rows]
        return np.stack(np.broadcast_arrays(*own), axis=1)

    def _no_control(self) -> np.ndarray:
        """Zero at every step, as one row of memory."""
        zeros = table(1, len(self))
        zeros[...] = 0
        return np.lib.stride_tricks.as_strided(zeros, (self.unknowns, len(self)), (0, zeros.itemsize))

    def _path(self) -> np.ndarray:
        """Room for one batch's states at every sub-step."""
        return lane_table((self.steps * self.substeps + 1) * len(self.model.states))

    def _as_table(self, values: np.ndarray, rows: int) -> np.ndarray:
        """`values` itself if it is already a padded table, else a copy that is."""
        if values.shape != (rows, len(self)):
            raise ValueError(f"an array of shape {values.shape} does not fit {rows} rows of {len(self)} cells")
        return values if is_table(values) else padded(values)


def _write_constants(kernel: ModuleType, by_row: Mapping[int, np.ndarray], constants: np.ndarray, steps: int) -> None:
    """A constant that changes is summed up in its own row: a bound by its extreme, and any other by its mean."""
    for row, value in by_row.items():
        if row not in kernel.CHANGING_ROWS:
            constants[row] = value
            continue
        constants[kernel.CONSTANTS + kernel.CHANGING_ROWS.index(row) :: kernel.CHANGING] = value
        if row < kernel.CURVATURE:
            constants[row] = value[:-1].min(axis=0) if row < kernel.UPPER else value[:-1].max(axis=0)
        else:  # Python's sum, whose rounding does not depend on the number of cells; only the curvature's is used
            constants[row] = sum(value[:-1]) / steps if row < kernel.INITIAL else 0


def part_of(record: Record, columns: Which) -> Record:
    """Some cells of a dataclass whose fields are all arrays."""
    return type(record)(**{name: array[..., columns] for name, array in vars(record).items()})


def copy_cells(target: Any, columns: Which, source: Any, source_columns: Which = slice(None)) -> None:
    """Copy some cells from one array to another, or between all the arrays of two records of one kind."""
    if not is_dataclass(target):
        target[..., columns] = source[..., source_columns]
        return
    for field in fields(target):
        copy_cells(getattr(target, field.name), columns, getattr(source, field.name), source_columns)
