"""The compiled kernels behind a safe interface: this module sizes every table that they touch."""

from dataclasses import dataclass, replace
from types import ModuleType

import numpy as np

from planktide.models.declaration import Model
from planktide.models.inputs import Values
from planktide.models.solvers.cache import compiled
from planktide.models.solvers.lanes import LANES

TOLERANCE = 1e-6  # on the optimality residual


def table(rows: int, cells: int) -> np.ndarray:
    """An uninitialised table, padded so that kernels can run over its last column to a whole batch."""
    # An odd number of cache lines to a row keeps the rows from competing for one place in the cache.
    return _aligned(rows, -(-cells // LANES) * LANES + 8)[:, :cells]


def _aligned(rows: int, width: int) -> np.ndarray:
    memory = np.empty(rows * width + 8)
    start = -memory.__array_interface__["data"][0] // 8 % 8
    return memory[start : start + rows * width].reshape(rows, width)


def _lanes(rows: int) -> np.ndarray:
    work = _aligned(rows, LANES)
    work[...] = 0
    return work


def padded(values: np.ndarray) -> np.ndarray:
    copy = table(*values.shape)
    copy[...] = values
    return copy


@dataclass(frozen=True)
class Trajectory:
    states: np.ndarray  # (steps + 1, states, cells)
    benefit: np.ndarray
    cost: np.ndarray
    feasible: np.ndarray
    gradient: np.ndarray  # of benefit - weight * cost, shaped like the controls; empty unless asked for


@dataclass(frozen=True)
class Optimum:
    controls: np.ndarray  # (steps * controls, cells)
    converged: np.ndarray
    residual: np.ndarray
    iterations: np.ndarray


@dataclass(frozen=True)
class Cells:
    """Some cells of one model, ready to be simulated or optimised."""

    kernel: ModuleType
    constants: np.ndarray
    steps: int
    substeps: int = 1

    @classmethod
    def of(cls, model: Model, values: Values, count: int, steps: int, weight: np.ndarray | float = 1.0) -> "Cells":
        """`values` holds every input, as a number or one value per cell. `weight` multiplies the cost."""
        kernel = compiled(model)
        constants = table(kernel.CONSTANTS, count)
        with np.errstate(all="ignore"):
            inputs = (np.asarray(value, float) for value in (*(values[name] for name in model.inputs), weight))
            for row, value in zip(constants, kernel.cell_constants(*inputs), strict=True):
                row[...] = value
        return cls(kernel, constants, steps)

    def __len__(self) -> int:
        return self.constants.shape[1]

    def take(self, which: np.ndarray | slice) -> "Cells":
        return replace(self, constants=padded(self.constants[:, which]))

    def _per_control(self, first: int) -> np.ndarray:
        return self.constants[first : first + self.kernel.CONTROLS]

    @property
    def lower(self) -> np.ndarray:
        return self._per_control(self.kernel.LOWER)

    @property
    def upper(self) -> np.ndarray:
        return self._per_control(self.kernel.UPPER)

    @property
    def curvature(self) -> np.ndarray:
        return self._per_control(self.kernel.CURVATURE) * self.weight

    @property
    def weight(self) -> np.ndarray:
        return self.constants[self.kernel.WEIGHT]

    def schedule(self, controls: np.ndarray | float) -> np.ndarray:
        """A table of controls from anything that broadcasts to (steps, controls, cells)."""
        schedule = table(self.steps * self.kernel.CONTROLS, len(self))
        schedule.reshape(self.steps, -1, len(self))[...] = controls
        return schedule

    def _no_control(self) -> np.ndarray:
        """Zero at every step, as one row of memory."""
        zeros = table(1, len(self))
        zeros[...] = 0
        return np.lib.stride_tricks.as_strided(
            zeros, (self.steps * self.kernel.CONTROLS, len(self)), (0, zeros.itemsize)
        )

    def _path(self) -> np.ndarray:
        return _aligned((self.steps * self.substeps + 1) * self.kernel.STATES, LANES)

    def _checked(self, controls: np.ndarray) -> np.ndarray:
        if controls.shape != (self.steps * self.kernel.CONTROLS, len(self)):
            raise ValueError(f"controls of shape {controls.shape} do not fit these cells")
        return controls if controls.strides == self.constants.strides else padded(controls)

    def simulate(
        self, controls: np.ndarray | None, gradient: bool = False, into: np.ndarray | None = None
    ) -> Trajectory:
        """Under `controls`, or with none. The states go `into` whole batches of a `table`, or its end, if given."""
        controls = self._no_control() if controls is None else self._checked(controls)
        states = table((self.steps + 1) * self.kernel.STATES, len(self)) if into is None else into
        totals, slopes = table(3, len(self)), table(len(controls) * gradient, len(self))
        self.kernel.simulate(self.constants, controls, states, totals, slopes, self._path(), self.substeps)
        return Trajectory(states.reshape(self.steps + 1, -1, len(self)), totals[0], totals[1], totals[2] > 0, slopes)

    def sweep(self, start: np.ndarray, limit: int) -> Optimum:
        """At most `limit` forward-backward sweeps from `start`, which is overwritten. With 0, only a test."""
        controls, report = self._checked(start), table(3, len(self))
        self.kernel.optimise(
            self.constants,
            controls,
            report,
            _lanes(self.kernel.CONSTANTS),
            *(_lanes(len(controls)) for _ in range(4)),
            self._path(),
            _lanes(self.kernel.RECORD),
            self.substeps,
            TOLERANCE,
            limit,
        )
        return Optimum(controls, report[0] > 0, report[1], report[2])
