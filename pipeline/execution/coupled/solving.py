"""Solve one coupled sea: with and without control, within any budget, on sub-steps that are fine enough to trust."""

from dataclasses import dataclass, replace

import numpy as np

from planktide.execution.budget import allocate
from planktide.execution.coupled.progress import Progress
from planktide.execution.coupled.trials import SeaTrials
from planktide.inputs.sea import SeaInputs
from planktide.models.plans import planned_controls
from planktide.models.solvers.search import MOST_SUBSTEPS
from planktide.models.transport.choices import Choices, Outcome
from planktide.models.transport.sea import ODE_PARTS, Ledger
from planktide.models.transport.sweep import SeaOptimum, Sweep
from planktide.result.description import Allocation


@dataclass(frozen=True)
class Followed:
    """A run under some controls."""

    outcome: Outcome
    ledger: Ledger
    trusted: bool  # its controls have converged, and its sub-steps are fine enough
    value_of_a_tonne: np.ndarray | None = None  # by step and source, if it was asked for

    @property
    def has_result(self) -> bool:
        return self.trusted and self.outcome.path.feasible


@dataclass(frozen=True)
class SolvedSea:
    choices: Choices
    ode_substeps: int
    optimum: SeaOptimum
    controlled: Followed
    uncontrolled: Followed
    value_per_tonne: np.ndarray  # by column, in a model with sources
    spread: float  # the best less the worst total objective among the starts that converged
    allocation: Allocation | None


def solve_sea(inputs: SeaInputs, budget: float | str | None, progress: Progress) -> SolvedSea:
    substeps = ODE_PARTS
    while True:
        choices = Choices(inputs.sea(ode_substeps=substeps))
        is_last = substeps >= MOST_SUBSTEPS
        if choices.sea.is_accurate(None) or is_last:
            solved = _solve(inputs, choices, substeps, budget, progress)
            if is_last or not solved.optimum.converged or solved.controlled.trusted:
                return solved
            progress.forget_trials()
        substeps *= 2


def _solve(
    inputs: SeaInputs, choices: Choices, substeps: int, budget: float | str | None, progress: Progress
) -> SolvedSea:
    allocation, spread, value_per_tonne = None, 0.0, np.full(inputs.mesh.width, np.nan)
    uncontrolled = follow(choices, None)
    if choices.sea.sources and uncontrolled.has_result:
        value_per_tonne = choices.values_everywhere(uncontrolled.outcome)
        uncontrolled = _with_values(choices, None, uncontrolled)
    if inputs.problem.follows_plan:
        optimum = SeaOptimum(plan_of(inputs, choices), True, 0.0, 0)
    else:
        trials = SeaTrials(choices, Sweep(choices, progress.watch), inputs.problem.starts, progress)
        if budget is not None:
            (allocation,) = allocate(trials, budget)
        optimum, spread = trials.solve(allocation["shadow_price"] if allocation else 0.0)
        optimum = replace(optimum, converged=optimum.converged and not trials.has_failed)
        del trials  # with its sweep's arrays
    controlled = follow(choices, optimum.controls, optimum.converged, with_values=True)
    return SolvedSea(choices, substeps, optimum, controlled, uncontrolled, value_per_tonne, spread, allocation)


def follow(
    choices: Choices, controls: np.ndarray | None, converged: bool = True, with_values: bool = False
) -> Followed:
    ledger = choices.sea.new_ledger()
    trusted = converged and choices.sea.is_accurate(controls)
    followed = Followed(choices.follow(controls, ledger), ledger, trusted)
    return _with_values(choices, controls, followed) if with_values else followed


def _with_values(choices: Choices, controls: np.ndarray | None, latest: Followed) -> Followed:
    if not (choices.sea.sources and latest.has_result):
        return latest
    values = choices.values_at_sources(choices.schedule(0.0) if controls is None else controls, latest.outcome)
    return replace(latest, value_of_a_tonne=values)


def plan_of(inputs: SeaInputs, choices: Choices) -> np.ndarray:
    """The controls among the inputs, as a schedule. A source's own upper bound caps them there."""
    model, steps = choices.model, inputs.problem.steps
    plan = {name: choices.at_sites(inputs.given[name]) for name in model.controls if name in inputs.given}
    shared = {name: choices.at_sites(value) for name, value in choices.sea.values.items()}
    return choices.schedule(np.clip(planned_controls(model, shared, plan, steps), choices.lower, choices.upper))
