"""A block of independent cells as a `Domain`. Each question is answered by one vector kernel.

`Cells` is the safe interface to those kernels, which check no index: it sizes every table that they touch.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from types import ModuleType

import numpy as np

from planktide.models.compiler.cache import compiled
from planktide.models.compiler.constants import changing_among, table_of_constants
from planktide.models.compiler.tables import is_table, lane_table, padded, table, zeros
from planktide.models.control_space import ControlSpace
from planktide.models.controls import Sites
from planktide.models.declaration.inputs import Value, Values, floor_of, of_cells
from planktide.models.declaration.model import Model
from planktide.models.solvers.domain import TOLERANCE, Answer, Domain, Findings, Optimum, Trajectory, Which
from planktide.models.solvers.sweep import Pass, usable_curvature


@dataclass(frozen=True)
class Cells(Domain[Trajectory]):
    model: Model
    constants: np.ndarray  # a table of all that the equations need
    cell_floors: np.ndarray
    steps: int
    values: Values  # from which those were made, for the cells that `of` was given
    positions: np.ndarray  # of these cells among those
    substeps: int = 1
    changing: frozenset[str] = frozenset()  # the inputs that change over the steps

    @classmethod
    def of(
        cls, model: Model, values: Values, count: int, steps: int, weight: Value = 1.0, replacing: Cells | None = None
    ) -> Cells:
        """`values` holds every input, as `resolve` gives them with `steps`. `weight` multiplies the cost.

        These cells reuse the memory of those that they are `replacing`, as `table_of_constants` allows.
        """
        changing = changing_among(values)
        reused = None if replacing is None else replacing.constants
        constants = table_of_constants(compiled(model, "fbsm", changing), model, values, count, steps, weight, reused)
        floors = np.array(np.broadcast_arrays(*(np.atleast_1d(floor_of(model, s, values)) for s in model.states)))
        floors = np.broadcast_to(floors.astype(float), (len(floors), count))
        return cls(model, constants, floors, steps, values, np.arange(count), 1, changing)

    def __len__(self) -> int:
        return self.constants.shape[1]

    def take(self, which: Which) -> Cells:
        constants, floors = padded(self.constants[:, which]), self.floors[:, which]
        return replace(self, constants=constants, cell_floors=floors, positions=self.positions[which])

    def with_substeps(self, substeps: int) -> Cells:
        return replace(self, substeps=substeps)

    @property
    def kernel(self) -> ModuleType:
        return self._program("fbsm")

    @property
    def declared(self) -> np.ndarray:
        return np.arange(len(self.model.controls))

    @property
    def lower(self) -> np.ndarray:
        return self._bounds(self.kernel.LOWER)

    @property
    def upper(self) -> np.ndarray:
        return self._bounds(self.kernel.UPPER)

    @property
    def floors(self) -> np.ndarray:
        return self.cell_floors

    @cached_property
    def control_space(self) -> ControlSpace:
        (position,), model = self.positions, self.model
        values = {name: of_cells(value, slice(position, position + 1)) for name, value in self.values.items()}
        cell = Sites.in_cells(model, values, np.ones(1), self.steps)
        weights = self.constants[self.kernel.WEIGHT], np.ones(1)
        return ControlSpace(cell, Sites.at_sources(model, {}, np.empty(0), self.steps), weights)

    def forward_and_back(self, controls: np.ndarray) -> Pass:
        path, control_space = self.simulate(self.schedule(controls[..., None]), gradient=True), self.control_space
        benefit, charge = float(path.benefit[0]), float(self.charge(path)[0])
        scale = abs(benefit) + abs(charge)
        width = (control_space.upper - control_space.lower).max(axis=0)
        curvature = usable_curvature(control_space.cost_curvature(controls), scale, width, self.steps)
        gradient = path.gradient.reshape(controls.shape)
        return Pass(controls, gradient, curvature, benefit - charge, scale, bool(path.feasible[0]))

    def charge(self, path: Trajectory) -> np.ndarray:
        return self.constants[self.kernel.WEIGHT] * path.cost

    def simulate(
        self, controls: np.ndarray | None, gradient: bool = False, into: np.ndarray | None = None
    ) -> Trajectory:
        """The kernel writes whole batches, so cells to write `into` are a multiple of `LANES`, or a table's last."""
        controls = self._no_control() if controls is None else self._as_table(controls, self.unknowns)
        states, totals = self._room_for_a_run(into)
        gradients = table(self.unknowns if gradient else 0, len(self))
        self.kernel.simulate(self.constants, controls, states, totals, gradients, self._path(), self.substeps)
        return self._trajectory(states, totals, gradients)

    def sweep(
        self, start: np.ndarray, limit: int, strictness: float = 1.0, into: np.ndarray | None = None
    ) -> tuple[Answer, Findings]:
        controls, report = self._as_table(start, self.unknowns), table(3, len(self))
        findings = table(4 + len(self.model.states), len(self))
        states, totals = self._room_for_a_run(into)
        schedules = [lane_table(self.unknowns) for _ in range(4)]
        work = [lane_table(len(self.constants)), *schedules, self._path(), lane_table(self.kernel.RECORD)]
        filled = controls, report, states, totals, findings
        self.kernel.optimise(self.constants, *filled, *work, self.substeps, TOLERANCE / strictness, limit)
        converged, residual, sweeps = report
        optimum = Optimum(controls, converged > 0, residual, sweeps, np.zeros(self.floors.shape))
        promise, scale, energy, untouched = findings[:4]
        path = self._trajectory(states, totals, table(0, len(self)))
        return Answer(optimum, path), Findings(promise, scale, energy, untouched > 0, findings[4:])

    def sweep_inside(
        self, start: np.ndarray, sizes: np.ndarray, reach: np.ndarray, first_weight: float, limit: int
    ) -> Optimum:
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

    def step_adjoint(
        self, states: np.ndarray, controls: np.ndarray, adjoints: np.ndarray, step: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Carry the `adjoints` of the next states back through each cell's `step`: to its states, and its controls."""
        count, constants = len(self.model.states), self.constants
        if self.kernel.CHANGING:
            block = self._by_step()[step, :, np.arange(len(self))].T
            constants = padded(np.vstack([constants[: self.kernel.CONSTANTS], block]))
        gradients = table(count + len(self.model.controls), len(self))
        point = self._as_table(states, count), self._as_table(controls, len(self.model.controls))
        work = lane_table(self.substeps * count)
        self._program("jacobian").step_adjoint(
            constants, *point, self._as_table(adjoints, count), gradients, work, self.substeps
        )
        return gradients[:count], gradients[count:]

    def _room_for_a_run(self, into: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        states = table((self.steps + 1) * len(self.model.states), len(self)) if into is None else into
        return states, table(3, len(self))

    def _trajectory(self, states: np.ndarray, totals: np.ndarray, gradients: np.ndarray) -> Trajectory:
        benefit, cost, feasible = totals
        return Trajectory(states.reshape(self.steps + 1, -1, len(self)), benefit, cost, feasible > 0, gradients)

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
        row = zeros(1, len(self))
        return np.lib.stride_tricks.as_strided(row, (self.unknowns, len(self)), (0, row.itemsize))

    def _path(self) -> np.ndarray:
        """Room for one batch's states at every sub-step."""
        return lane_table((self.steps * self.substeps + 1) * len(self.model.states))

    def _as_table(self, values: np.ndarray, rows: int) -> np.ndarray:
        """`values` itself if it is already a padded table, else a copy that is."""
        if values.shape != (rows, len(self)):
            raise ValueError(f"an array of shape {values.shape} does not fit {rows} rows of {len(self)} cells")
        return values if is_table(values) else padded(values)
