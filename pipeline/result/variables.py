"""The one definition of a result's variables: their names, dimensions, attributes and where their values come from.

`planktide.solve` and a stored result are both built from `solved_variables`. All other code takes the names from here.
"""

from __future__ import annotations

from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from planktide.models.controls import has_fixed_cost
from planktide.models.declaration.model import Model
from planktide.models.declaration.traits import Observed
from planktide.models.solvers.problem import Problem, Status

if TYPE_CHECKING:  # reading a result needs no solver
    from planktide.models.solvers.search import Run, Solution

STEP, INTERVAL = "step", "interval"
CONTROLLED, UNCONTROLLED = "controlled", "uncontrolled"
RUNS = {UNCONTROLLED: "without control", CONTROLLED: "with control"}

OBJECTIVE = "objective"  # like a state, it has a variable for each run
LEVEL = "level"  # likewise, in a result that is judged by levels
COST = "cost"
FIXED_COST = "cost_uncontrolled"  # only where doing nothing costs something
STATUS = "status"  # of the controlled run
UNCONTROLLED_STATUS = "status_uncontrolled"
RESIDUAL = "residual"
ITERATIONS = "iterations"
FAILED_STATE = "failed_state"
FAILED_STEP = "failed_step"
SPREAD = "objective_spread"
STARTS_DISAGREE = "starts_disagree"
CELL_AREA = "cell_area"
BIOMASS = "biomass"  # on a stored map, the sum of the states that share the first one's unit; it has one for each run
REGIME = "regime"

FILLED = "filled"  # where the start is the baseline or a neighbour's, for want of an observation
CURRENTS = ("current_east", "current_north")
DIFFUSIVITY = "diffusivity_actual"
VALUE_PER_TONNE = "value_per_tonne"
PLANNED = "planned"  # a third run, under a plan that the user gave
PLANNED_COST = "cost_planned"
PLANNED_STATUS = "status_planned"
PERCENTILES = {"gain_p10": 10, "gain_p50": 50, "gain_p90": 90}  # among the members of an ensemble
SHARE_PAYING = "share_paying"
NOT_SUMMED = (RESIDUAL, SPREAD, CELL_AREA)  # the floating-point variables whose totals would mean nothing
DISAGREEMENT = 1e-6  # the relative spread of objectives beyond which starts have found different optima

Attributes = dict[str, Any]
Take = Callable[["Solution"], np.ndarray]
Quantity = TypeVar("Quantity", float, np.ndarray)


def of_run(name: str, run: str) -> str:
    """The variable that holds a state, or the objective, in one of the two runs."""
    return f"{name}_{run}"


def mean_name(control: str) -> str:
    """The variable that holds a control's mean over the steps."""
    return f"{control}_mean"


def control_name(control: str, available: Container[object]) -> str:
    """The variable that stands for a control: its schedule or, where only the ends were saved, its mean."""
    return next(name for name in (control, _schedule_name(control), mean_name(control)) if name in available)


def _schedule_name(control: str) -> str:
    """For a control whose own name is that of a dimension, such as x on a projected grid."""
    return f"{control}_schedule"


def threshold_name(state: str) -> str:
    return f"{state}_threshold"


def floor_level_name(state: str) -> str:
    return f"{state}_floor_level"


def floor_price_name(state: str) -> str:
    return f"{state}_floor_price"


def net_gain(values: Mapping[str, Quantity]) -> Quantity:
    """How much higher the objective is with control. `values` holds variables, or their sums, by name."""
    return values[of_run(OBJECTIVE, CONTROLLED)] - values[of_run(OBJECTIVE, UNCONTROLLED)]


def gain(values: Mapping[str, Quantity]) -> Quantity:
    """The extra benefit that control brings, before its cost."""
    return net_gain(values) + values[COST] - values.get(FIXED_COST, 0.0)


def gain_variables(available: Container[object]) -> list[str]:
    """The variables that `gain` reads."""
    names = (of_run(OBJECTIVE, CONTROLLED), of_run(OBJECTIVE, UNCONTROLLED), COST, FIXED_COST)
    return [name for name in names if name in available]


@dataclass(frozen=True)
class Variable:
    long_name: str
    units: str | None = "1"
    take: Take | None = None  # its values for some cells; None if they come from elsewhere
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
        if self.dimension is None:
            return cell_shape
        return (problem.steps if self.dimension == INTERVAL else len(axes(problem)[STEP]), *cell_shape)


AXES = {STEP: Variable("steps since the start"), INTERVAL: Variable("step at whose start the control is chosen")}
AREA_VARIABLE = Variable("area that the cell counts for in totals", "km2")
FILLED_VARIABLE = Variable("1 where the run starts from the baseline, because there is no observation")
SEA_VARIABLES = {
    FILLED: Variable(
        "1 where the run starts from the baseline or from the nearest cell, because there is no observation"
    ),
    CURRENTS[0]: Variable("eastward current, without divergence, mean over the steps", "m s-1"),
    CURRENTS[1]: Variable("northward current, without divergence, mean over the steps", "m s-1"),
    DIFFUSIVITY: Variable("diffusivity with what the grid itself adds, the most over the steps", "m2 s-1"),
}
ENSEMBLE_VARIABLES = {
    **{name: Variable(f"{level}th percentile of gain among the members") for name, level in PERCENTILES.items()},
    SHARE_PAYING: Variable("share of the members in which the plan gains more than it costs"),
}


def has_ensemble(available: Container[object]) -> bool:
    return all(name in available for name in ENSEMBLE_VARIABLES)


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
    return Variable(model.rule(name).meaning or name, model.rule(name).unit)


def solved_variables(problem: Problem) -> dict[str, Variable]:
    """All that solving `problem` gives, in the order in which it is stored."""
    own = _state_variables(problem) | _control_variables(problem)
    general = {
        of_run(OBJECTIVE, run): Variable(f"benefit minus cost, {RUNS[run]}", take=partial(_objective, run))
        for run in (CONTROLLED, UNCONTROLLED)
    }
    general[COST] = Variable("cost of control over all steps", take=partial(_cost, CONTROLLED))
    if has_fixed_cost(problem.model):
        general[FIXED_COST] = Variable(
            "cost over all steps with every control at zero", take=partial(_cost, UNCONTROLLED)
        )
    general |= _floor_variables(problem) | _health_variables(problem)
    if problem.coupled:
        general |= SEA_VARIABLES | {CELL_AREA: AREA_VARIABLE}
    if source := problem.model.source:
        general |= _source_maps(problem, list(source.loads))
    if problem.has_levels:
        general |= _level_variables(problem)
    return own | {name: variable for name, variable in general.items() if name not in own}


def value_name(model_loads: Sequence[str], state: str) -> str:
    """The map of what a tonne of one load is worth. With only one load, it need not be named."""
    return VALUE_PER_TONNE if len(model_loads) == 1 else f"{VALUE_PER_TONNE}_{state}"


def at_sources_name(cost: str) -> str:
    """The part of a cost that is the sources', in a model whose cells have a cost of their own too."""
    return f"{cost}_at_sources"


def level_labels(model: Model) -> tuple[str, str]:
    """The name and the unit of what a model's targets cap."""
    observed, state = model.traits.observed, model.level_state
    return (state, model.inputs[state].unit) if state else (observed.name, observed.unit)


def _level_variables(problem: Problem) -> dict[str, Variable]:
    """The mean over the season and, where the level is no state, its value in each step."""
    (name, unit), variables = level_labels(problem.model), {}
    for run, words in RUNS.items():
        variables[of_run(LEVEL, run)] = Variable(f"{name}, mean over the season, {words}", unit)
        if problem.save == "all" and not problem.model.level_state:
            variables[of_run(name, run)] = Variable(f"{name} of the step, {words}", unit, dimension=INTERVAL)
    return variables


def _source_maps(problem: Problem, loads: Sequence[str]) -> dict[str, Variable]:
    model, variables = problem.model, {}
    if not problem.has_levels:
        for state in loads:
            which = f" of {state}" if len(loads) > 1 else ""
            long_name = f"benefit of discharging one tonne less{which} here"
            variables[value_name(loads, state)] = Variable(
                f"{long_name}, evenly over the steps, with no treatment", "t-1"
            )
    for cost in (COST, FIXED_COST) if has_fixed_cost(model) else (COST,):
        if model.cost != 0:
            variables[at_sources_name(cost)] = Variable(f"the part of {cost} that is paid at sources")
    return variables


def planned_variables(problem: Problem) -> dict[str, tuple[str, Variable]]:
    """What is kept of the run under a user's plan. Each comes with the name that it has as a controlled run."""
    kept = [*problem.reported_states, OBJECTIVE]
    if problem.has_levels:
        kept.append(LEVEL)
    sources = {of_run(name, PLANNED): of_run(name, CONTROLLED) for name in kept}
    sources |= {PLANNED_COST: COST, PLANNED_STATUS: STATUS}
    solved = solved_variables(problem)
    if at_sources_name(COST) in solved:
        sources[at_sources_name(PLANNED_COST)] = at_sources_name(COST)

    def renamed(variable: Variable) -> Variable:
        return replace(variable, long_name=f"{variable.long_name.removesuffix(', with control')}, under the given plan")

    return {name: (source, renamed(solved[source])) for name, source in sources.items()}


def _state_variables(problem: Problem) -> dict[str, Variable]:
    saved = slice(None, None, problem.steps if problem.save == "final" else 1)
    steps = axes(problem)[STEP][:, None]

    def path(run: str, position: int, solution: Solution) -> np.ndarray:
        states = getattr(solution, run).path.states[saved, position]
        if run == UNCONTROLLED and solution.uncontrolled.status.any():  # shown up to the step at which it dies out
            lasted = (solution.uncontrolled.status == Status.CONVERGED) | (steps < solution.uncontrolled.failed_step)
            states = np.where(lasted, states, np.nan)
        return _if_solved(solution, states)

    variables = {}
    for state in problem.reported_states:
        position = problem.model.states.index(state)
        declared = input_variable(problem.model, state)
        for run in (CONTROLLED, UNCONTROLLED):
            long_name = f"{declared.long_name}, {RUNS[run]}"
            variables[of_run(state, run)] = Variable(long_name, declared.units, partial(path, run, position), STEP)
    return variables


def _schedule(problem: Problem, position: int, solution: Solution) -> np.ndarray:
    return _if_solved(solution, solution.optimum.controls[position :: len(problem.model.cell_controls)])


def _control_variables(problem: Problem) -> dict[str, Variable]:
    def mean(position: int, solution: Solution) -> np.ndarray:
        # Python's sum goes row by row. NumPy's changes its order, and so its rounding, with the number of cells.
        return np.divide(sum(_schedule(problem, position, solution)), problem.steps)

    variables = {}
    for position, control in enumerate(problem.model.cell_controls):
        unit, meaning = problem.model.control_labels[control]
        if problem.save == "all":
            name = _schedule_name(control) if control in problem.cell_dims else control
            variables[name] = Variable(meaning or control, unit, partial(_schedule, problem, position), INTERVAL)
        else:
            long_name = f"{meaning or control}, mean over the steps"
            variables[mean_name(control)] = Variable(long_name, unit, partial(mean, position))
    return variables


def _floor_variables(problem: Problem) -> dict[str, Variable]:
    def level(position: int, solution: Solution) -> np.ndarray:
        return _if_solved(solution, solution.floors[position])

    def price(position: int, solution: Solution) -> np.ndarray:
        return _if_solved(solution, solution.optimum.floor_prices[position])

    variables = {}
    for state in problem.floors:
        position, unit = problem.model.states.index(state), problem.model.inputs[state].unit
        variables[floor_level_name(state)] = Variable(f"floor of {state}", unit, partial(level, position))
        variables[floor_price_name(state)] = Variable(
            f"objective lost for each unit by which the floor of {state} is raised",
            "1" if unit == "1" else f"({unit})-1",
            partial(price, position),
        )
    return variables


def _health_variables(problem: Problem) -> dict[str, Variable]:
    def whole_number(long_name: str, take: Take, dtype: str, empty: int) -> Variable:
        return Variable(long_name, take=take, dtype=dtype, empty=empty)

    variables = {
        RESIDUAL: Variable("optimality residual", take=_residual),
        STATUS: _status_variable("outcome of the solver, with control", lambda s: s.controlled.status),
        UNCONTROLLED_STATUS: _status_variable("outcome of the run without control", lambda s: s.uncontrolled.status),
        ITERATIONS: whole_number("iterations of the solver", lambda s: s.optimum.iterations, "int32", 0),
        FAILED_STATE: whole_number(
            "position among the states of the first to fail, from 0; -1 if none",
            partial(_of_failed_run, lambda run: run.failed_state),
            "int8",
            -1,
        ),
        FAILED_STEP: whole_number(
            "step at which a state first failed; -1 if none",
            partial(_of_failed_run, lambda run: run.failed_step),
            "int16",
            -1,
        ),
    }
    if problem.starts > 1:
        variables[SPREAD] = Variable(
            "best minus worst objective among the starts that converged", take=lambda s: _if_solved(s, s.spread)
        )
        variables[STARTS_DISAGREE] = whole_number(
            "1 where starts reached different optima", _starts_disagree, "int8", 0
        )
    return variables


def _status_variable(long_name: str, take: Take) -> Variable:
    flags = {
        "flag_values": np.array(list(Status), "int8"),
        "flag_meanings": " ".join(status.name.lower() for status in Status),
    }
    return Variable(long_name, None, take, dtype="int8", empty=Status.NO_DATA, more_attributes=flags)


def _unless_failed(run: Run, values: np.ndarray) -> np.ndarray:
    return np.where(run.status, np.nan, values) if run.status.any() else values


def _if_solved(solution: Solution, values: np.ndarray) -> np.ndarray:
    """A failed cell is never shown as a result."""
    return _unless_failed(solution.controlled, values)


def _objective(name: str, solution: Solution) -> np.ndarray:
    run = getattr(solution, name)
    with np.errstate(invalid="ignore", over="ignore"):
        return _if_solved(solution, _unless_failed(run, run.path.benefit - run.path.cost))


def _cost(name: str, solution: Solution) -> np.ndarray:
    return _if_solved(solution, getattr(solution, name).path.cost)


def _of_failed_run(take: Callable[[Run], np.ndarray], solution: Solution) -> np.ndarray:
    """From the controlled run where that failed, and otherwise from the uncontrolled one."""
    if not solution.controlled.status.any():
        return take(solution.uncontrolled)
    return np.where(solution.controlled.status, take(solution.controlled), take(solution.uncontrolled))


def _residual(solution: Solution) -> np.ndarray:
    infeasible = solution.controlled.status == Status.INFEASIBLE.value
    return np.where(infeasible, np.nan, solution.optimum.residual) if infeasible.any() else solution.optimum.residual


def _starts_disagree(solution: Solution) -> np.ndarray:
    return solution.spread > DISAGREEMENT * abs(_objective(CONTROLLED, solution))
