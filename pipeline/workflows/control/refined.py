"""Plans that the sweep only begins: for a reliability, or in whole numbers. Each cell is searched alone."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from planktide.errors import RunError
from planktide.execution.regions import CellRegion, Schedules
from planktide.inputs.runs import ControlInputs
from planktide.models.risk.decisions import ChanceConstraint, DecisionProblem
from planktide.models.risk.search import best_from
from planktide.models.solvers.budget import Budget, cap_of
from planktide.models.solvers.cells import Cells
from planktide.models.solvers.problem import Status
from planktide.models.solvers.search import search
from planktide.result.description import BudgetSpending
from planktide.workflows.control.risk import risk_aimed_at, searched_margins


class RefinedPlan(NamedTuple):
    plan: Schedules
    floor_prices: np.ndarray  # along (states, cells): those of the optimum in real numbers
    budget: list[BudgetSpending]


def refined(inputs: ControlInputs, region: CellRegion) -> RefinedPlan:
    steps, risks = region.problem.steps, inputs.risks
    cells = Cells.of(region.problem.model, region.values, region.width, steps)
    swept, plans, spendings = search(region.problem, cells, None, {}), [], []
    own_plans = (
        [np.broadcast_to(plan, region.sites[0].shape) for plan in region.given_plan()] if inputs.has_own_plan else []
    )
    for position, is_solved in enumerate(swept.controlled.status == Status.CONVERGED):
        problem = DecisionProblem(cells.take(np.array([position])).with_substeps(int(swept.substeps[position])))
        controls = swept.optimum.controls[:, position].reshape(steps, -1)
        start = problem.decision(controls if is_solved else np.zeros(1)).clip(*problem.bounds)
        if risks and risks.reliability:
            margins = searched_margins(region, risks, problem.plan(start), problem.plan(problem.bounds[1]))
            problem = replace(
                problem, chance_constraint=ChanceConstraint(margins, risk_aimed_at(region, risks.reliability))
            )
        own = [problem.decision(own_plan[..., position]) for own_plan in own_plans]
        best = best_from(problem, start, is_solved, own)
        if inputs.budget is not None:
            best, spending = _within(inputs.budget, problem, best, own)
            spendings.append(spending)
        plans.append(problem.plan(best))
    return RefinedPlan([np.array(plans).T.reshape(region.sites[0].shape)], swept.optimum.floor_prices, spendings)


def _within(
    budget: Budget, problem: DecisionProblem, free: np.ndarray, own: list[np.ndarray]
) -> tuple[np.ndarray, BudgetSpending]:
    """`free` is the best decision with no budget, of whose cost a percentage is taken."""
    free_cost, cell = problem.cost(free), problem.cell
    cap = cap_of(budget, free_cost)
    best = best_from(replace(problem, budget=cap), free, False, own) if free_cost > cap else free
    if (spent := problem.cost(best)) > cap + 1e-9 * abs(cap) or problem.rank(best).breach > problem.rank(free).breach:
        raise RunError(
            f"No plan was found within the budget ({cap:.6g}) that keeps the controls within their bounds, and the "
            "central path above zero and any floors. Raise the budget, or relax those."
        )

    def gain(decision: np.ndarray) -> float:
        return float(
            np.nan_to_num(cell.simulate(problem.plan(decision)[:, None]).benefit - cell.simulate(None).benefit)[0]
        )

    return best, BudgetSpending(
        cap=cap,
        spent=spent,
        left_over=max(cap - spent, 0.0),
        gain=gain(best),
        binding=free_cost > cap,
        unconstrained_cost=free_cost,
        unconstrained_gain=gain(free),
    )
