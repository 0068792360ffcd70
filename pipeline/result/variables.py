"""The one definition of a result's variables: their names, dimensions, attributes and where their values come from.

`planktide.solve` and a stored result are both built from `solved_variables`. All other code takes the names from here.
"""

from __future__ import annotations

from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from planktide.models.declaration import Model
from planktide.models.solvers.problem import Problem, Status
from planktide.models.traits import Observed

if TYPE_CHECKING:  # reading a result needs no solver
    from planktide.models.solvers.search import Solution

STEP, INTERVAL = "step", "interval"
CONTROLLED, UNCONTROLLED = "controlled", "uncontrolled"
RUNS = {UNCONTROLLED: "without control", CONTROLLED: "with control"}

OBJECTIVE = "objective"  # like a state, it has a variable for each run
COST = "cost"
STATUS = "status"
RESIDUAL = "residual"
ITERATIONS = "iterations"
FAILED_STATE = "failed_state"
FAILED_STEP = "failed_step"
SPREAD = "objective_spread"
STARTS_DISAGREE = "starts_disagree"
CELL_AREA = "cell_area"

NOT_SUMMED = (RESIDUAL, SPREAD, CELL_AREA)  # the floating-point variables whose totals would mean nothing
DISAGREEMENT = 1e-6  # the relative spread of objectives beyond which starts have found different optima

Attributes = dict[str, Any]
Quantity = TypeVar("Quantity", float, np.ndarray)


def of_run(name: str, run: str) -> str:
    """The variable that holds a state, or the objective, in one of the two runs."""
    return f"{name}_{run}"


def mean_name(control: str) -> str:
    """The variable that holds a control's mean over the steps."""
    return f"{control}_mean"


def control_name(control: str, available: Container[object]) -> str:
    """The variable that stands for a control: its schedule or, where only the ends were saved, its mean."""
    return control if control in available else mean_name(control)


def net_gain(values: Mapping[str, Quantity]) -> Quantity:
    """How much higher the objective is with control. `values` holds variables, or their sums, by name."""
    return values[of_run(OBJECTIVE, CONTROLLED)] - values[of_run(OBJECTIVE, UNCONTROLLED)]


def gain(values: Mapping[str, Quantity]) -> Quantity:
    """The extra benefit that control brings, before its cost."""
    return net_gain(values) + values[COST]


GAIN_VARIABLES = (of_run(OBJECTIVE, CONTROLLED), of_run(OBJECTIVE, UNCONTROLLED), COST)  # all that `gain` reads


@dataclass(frozen=True)
class Variable:
    long_name: str
    units: str | None = "1"
    take: Callable[[Solution], np.ndarray] | None = None  # its values for some cells; None if it is not solved for
    dimension: str | None = None  # STEP or INTERVAL, which stands ahead of the cells' own dimensions
    dtype: str | None = None  # None is the run's floating-point type
    empty: float = np.nan  # its value in a cell with no data
    more_attributes: Attributes = field(default_factory=dict)

    @property
    def attributes(self) -> Attributes:
        units = {} if self.units is None else {"units": self.units}
        return {"long_name": self.long_name, **units, **self.more_attributes}

    def dims(self, cell_dims: tuple[str, ...]) -> tuple[str, ...]:
        return (self.dimension, *cell_dims) if self.dimension else cell_dims

    def shape(self, problem: Problem, cell_shape: tuple[int, ...]) -> tuple[int, ...]:
        return (len(axes(problem)[self.dimension]), *cell_shape) if self.dimension else cell_shape


AXES = {STEP: Variable("steps since the start"), INTERVAL: Variable("step at whose start the control is chosen")}
AREA_VARIABLE = Variable("area that the cell counts for in totals", "km2")


def axes(problem: Problem) -> dict[str, np.ndarray]:
    """The values along the result's own dimensions."""
    if problem.save == "final":
        return {STEP: np.array([0, problem.steps], "int32")}
    return {STEP: np.arange(problem.steps + 1, dtype="int32"), INTERVAL: np.arange(problem.steps, dtype="int32")}


def observed_variable(observed: Observed) -> Variable:
    return Variable(observed.long_name, observed.unit, more_attributes={"standard_name": observed.standard_name})


def input_variable(model: Model, name: str) -> Variable:
    """An input that a result carries: the observed one, or one that is swept."""
    if name == model.traits.observed.name:
        return observed_variable(model.traits.observed)
    return Variable(model.inputs[name].meaning or name, model.inputs[name].unit)


def solved_variables(problem: Problem) -> dict[str, Variable]:
    """All that solving `problem` gives, in the order in which it is stored."""
    variables = _state_variables(problem) | _control_variables(problem)
    variables |= {
        of_run(OBJECTIVE, CONTROLLED): Variable(
            "benefit less cost, with control", take=partial(_objective, CONTROLLED)
        ),
        of_run(OBJECTIVE, UNCONTROLLED): Variable("benefit, without control", take=partial(_objective, UNCONTROLLED)),
        COST: Variable("cost of control over all steps", take=lambda s: _if_solved(s, s.controlled.cost)),
    }
    return variables | _health_variables(problem)


def _state_variables(problem: Problem) -> dict[str, Variable]:
    saved = slice(None, None, problem.steps if problem.save == "final" else 1)

    def path(run: str, position: int, solution: Solution) -> np.ndarray:
        return _if_solved(solution, getattr(solution, run).states[saved, position])

    variables = {}
    for position, state in enumerate(problem.model.states):
        declared = input_variable(problem.model, state)
        for run in (CONTROLLED, UNCONTROLLED):
            long_name = f"{declared.long_name}, {RUNS[run]}"
            variables[of_run(state, run)] = Variable(long_name, declared.units, partial(path, run, position), STEP)
    return variables


def _control_variables(problem: Problem) -> dict[str, Variable]:
    def schedule(position: int, solution: Solution) -> np.ndarray:
        return _if_solved(solution, solution.optimum.controls[position :: len(problem.model.controls)])

    def mean(position: int, solution: Solution) -> np.ndarray:
        # Python's sum goes row by row. NumPy's changes its order, and so its rounding, with the number of cells.
        return np.divide(sum(schedule(position, solution)), problem.steps)

    variables = {}
    for position, (control, (unit, meaning)) in enumerate(problem.model.control_labels.items()):
        if problem.save == "all":
            variables[control] = Variable(meaning or control, unit, partial(schedule, position), INTERVAL)
        else:
            long_name = f"{meaning or control}, mean over the steps"
            variables[mean_name(control)] = Variable(long_name, unit, partial(mean, position))
    return variables


def _health_variables(problem: Problem) -> dict[str, Variable]:
    flags = {
        "flag_values": np.array(list(Status), "int8"),
        "flag_meanings": " ".join(status.name.lower() for status in Status),
    }
    variables = {
        RESIDUAL: Variable("optimality residual", take=_residual),
        STATUS: Variable(
            "outcome of the solver", None, lambda s: s.status, dtype="int8", empty=Status.NO_DATA, more_attributes=flags
        ),
        ITERATIONS: Variable("iterations of the solver", take=lambda s: s.optimum.iterations, dtype="int32", empty=0),
        FAILED_STATE: Variable(
            "position among the states of the first to fail, from 0; -1 if none",
            take=lambda s: s.first_failure[1],
            dtype="int8",
            empty=-1,
        ),
        FAILED_STEP: Variable(
            "step at which a state first failed; -1 if none", take=lambda s: s.first_failure[0], dtype="int16", empty=-1
        ),
    }
    if problem.starts > 1:
        variables[SPREAD] = Variable(
            "best less worst objective among the starts that converged", take=lambda s: _if_solved(s, s.spread)
        )
        variables[STARTS_DISAGREE] = Variable(
            "1 where starts reached different optima", take=_starts_disagree, dtype="int8", empty=0
        )
    return variables


def _if_solved(solution: Solution, values: np.ndarray) -> np.ndarray:
    """A failed cell is never shown as a result."""
    return np.where(solution.status, np.nan, values) if solution.status.any() else values


def _objective(run: str, solution: Solution) -> np.ndarray:
    trajectory = getattr(solution, run)
    with np.errstate(invalid="ignore", over="ignore"):
        return _if_solved(solution, trajectory.benefit - trajectory.cost)


def _residual(solution: Solution) -> np.ndarray:
    return np.where(solution.status == Status.INFEASIBLE, np.nan, solution.optimum.residual)


def _starts_disagree(solution: Solution) -> np.ndarray:
    return solution.spread > DISAGREEMENT * abs(_objective(CONTROLLED, solution))
