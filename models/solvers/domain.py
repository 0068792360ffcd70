"""A domain: what is solved in one call. It is a block of independent cells, or a connected sea.

A domain holds some *problems* that do not affect each other, and the last dimension of every array here is theirs.
A block has one problem for each cell. A sea is a single problem, whose states and controls are those of all its cells
and sources together. The search for an optimum is written once, against this interface.

A domain keeps no memory of its last call: each answer follows from the arguments alone.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, is_dataclass
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np

from planktide.models.compiler.tables import table
from planktide.models.control_space import ControlSpace
from planktide.models.declaration.inputs import Value
from planktide.models.declaration.model import Model
from planktide.models.solvers.sweep import Pass

TOLERANCE = 1e-6  # on the optimality residual
FLOOR_TOLERANCE = 1e-9  # the share of a floor by which a state may miss it through rounding

Which = np.ndarray | slice  # some of the problems, by position
Record = TypeVar("Record")


@dataclass(frozen=True)
class Trajectory:
    """What given controls lead to."""

    states: np.ndarray  # (steps + 1, states, problems)
    benefit: np.ndarray
    cost: np.ndarray
    feasible: np.ndarray  # whether every state is a population, and the objective is finite
    gradient: np.ndarray  # of the objective, shaped like the controls; empty unless asked for


AnyTrajectory = TypeVar("AnyTrajectory", bound=Trajectory)


@dataclass(frozen=True)
class Optimum:
    """A solver's answer."""

    controls: np.ndarray  # (steps * controls, problems)
    converged: np.ndarray
    residual: np.ndarray
    iterations: np.ndarray
    floor_prices: np.ndarray  # (states, problems): the objective that is lost for each unit by which a floor is raised


@dataclass(frozen=True)
class Answer:
    optimum: Optimum
    path: Trajectory  # under its controls


class Findings(NamedTuple):
    """What the objective's curvature says of some controls. The first three are in units of the objective."""

    promise: np.ndarray  # the gradient along a Newton step; infinite where the objective is not concave
    scale: np.ndarray  # benefit plus cost
    energy: np.ndarray  # the curvature times the controls squared, against which `promise` measures their error
    untouched: np.ndarray  # whether some control is unused at every step, with a gradient that vanishes
    lowest: np.ndarray  # (states, problems): the least of each state from step 1 on


class Domain(ABC, Generic[AnyTrajectory]):
    """Problems of one model, ready to be simulated or optimised. The objective is the benefit less the `charge`."""

    model: Model
    steps: int
    substeps: int  # of Runge-Kutta in each step of an ODE

    @abstractmethod
    def __len__(self) -> int:
        """The number of problems."""

    @abstractmethod
    def take(self, which: Which) -> Self:
        """Some of the problems, and at least one."""

    @property
    @abstractmethod
    def declared(self) -> np.ndarray:
        """For each of a problem's controls, its position among the model's. A sea has each of those many times."""

    @property
    @abstractmethod
    def lower(self) -> np.ndarray:
        """The lower bounds, of shape (steps, controls, problems), or with 1 for the steps if they do not change."""

    @property
    @abstractmethod
    def upper(self) -> np.ndarray: ...

    @property
    @abstractmethod
    def floors(self) -> np.ndarray:
        """The least that each state may be from step 1 on, of shape (states, problems)."""

    @abstractmethod
    def simulate(
        self, controls: np.ndarray | None, gradient: bool = False, into: np.ndarray | None = None
    ) -> AnyTrajectory:
        """Run the model under a `schedule` of controls, or with every control at zero if that is None.

        To save a copy, a domain may write the states `into` its part of a larger table.
        """

    @abstractmethod
    def charge(self, path: AnyTrajectory) -> np.ndarray:
        """The cost as the objective counts it, which under a budget is more than it is."""

    @abstractmethod
    def sweep(
        self, start: np.ndarray, limit: int, strictness: float = 1.0, into: np.ndarray | None = None
    ) -> tuple[Answer, Findings]:
        """Make at most `limit` first-order sweeps from `start`, which may be overwritten, and examine where they end.

        They stop at a residual of `TOLERANCE` / `strictness`. `sweep.py` has the method.
        """

    @abstractmethod
    def sweep_inside(
        self, start: np.ndarray, sizes: np.ndarray, reach: np.ndarray, first_weight: float, limit: int
    ) -> Optimum:
        """Make at most `limit` second-order sweeps, which keep the floors, from a `start` strictly inside its bounds.

        `sizes` is how large each state is, and `reach` how far each control can move before that matters much.
        At first, the barriers are worth `first_weight` of the objective.
        """

    @abstractmethod
    def with_substeps(self, substeps: int) -> Self:
        """The same problems, to be solved with so many sub-steps of an ODE."""

    @property
    @abstractmethod
    def control_space(self) -> ControlSpace:
        """The bounds and costs of a domain that has one problem, in plain NumPy."""

    @abstractmethod
    def forward_and_back(self, controls: np.ndarray) -> Pass:
        """One pass of the plain sweep through a domain that has one problem. `controls` are (steps, controls)."""

    @property
    def places(self) -> np.ndarray:
        """The row and the column on the grid of each source."""
        return np.empty((0, 2))

    def held_at(self, start: np.ndarray) -> Self:
        """With each control that `start` leaves below a threshold held there: see `ControlSpace.has_threshold`."""
        return self

    def finer(self) -> Self:
        """With the sub-steps of an ODE halved, and nothing else changed."""
        return self.with_substeps(2 * self.substeps)

    def uncoupled(self) -> Domain | None:
        """The same controls as problems that do not affect each other, if they are not that already and can be."""
        return None

    @property
    def idle(self) -> np.ndarray:
        """The controls that are nearest to doing nothing."""
        return np.clip(0.0, self.lower, self.upper)

    @property
    def unknowns(self) -> int:
        """How many numbers are chosen in each problem."""
        return self.steps * len(self.declared)

    @property
    def steady(self) -> np.ndarray:
        """For each of a problem's controls, whether it has one value for all steps."""
        return np.array([name in self.model.steady for name in self.model.controls])[self.declared]

    @property
    def has_floors(self) -> bool:
        """Whether any floor is above zero."""
        shared = self.floors.strides[-1] == 0  # one problem's, broadcast
        return bool((self.floors[:, :1] if shared else self.floors).any())

    def schedule(self, controls: Value, into: np.ndarray | None = None) -> np.ndarray:
        """A table of controls, new or `into` a given one, from what broadcasts to (steps, controls, problems).

        A steady control takes its value at the first step.
        """
        schedule = self._new_schedule() if into is None else into
        by_step = schedule.reshape(self.steps, -1, len(self))
        by_step[...] = controls
        if self.model.steady:
            by_step[1:, self.steady] = by_step[0, self.steady]
        return schedule

    def _new_schedule(self) -> np.ndarray:
        return table(self.unknowns, len(self))

    def below_floors(self, states: np.ndarray) -> np.ndarray:
        return below(self.floors, states)


def below(floors: Value, states: np.ndarray) -> np.ndarray:
    """Where `states` are below their `floors`, or are not finite."""
    return ~(states >= floors * (1 - FLOOR_TOLERANCE)) | (states == np.inf)


def part_of(record: Record, which: Which) -> Record:
    """Some problems of a dataclass whose fields are all arrays."""
    return type(record)(**{name: array[..., which] for name, array in vars(record).items()})


def copy_problems(target: Any, which: Which, source: Any, source_which: Which = slice(None)) -> None:
    """Copy some problems from one array to another, or between all the arrays of two records of one kind."""
    if not is_dataclass(target):
        target[..., which] = source[..., source_which]
        return
    for field in fields(target):
        copy_problems(getattr(target, field.name), which, getattr(source, field.name), source_which)
