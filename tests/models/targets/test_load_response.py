"""Load allocation for a plain linear response, with no model and no water, against optima in closed form."""

from types import SimpleNamespace

import clarabel
import numpy as np
import pytest
from scipy import sparse

from planktide.models.targets.load_response import LoadResponse, Outcome
from planktide.models.targets.plans import CLOSE_ENOUGH, Planner
from planktide.models.targets.subproblem import Subproblem

pytestmark = pytest.mark.quick

TODAY = np.array([10.0, 8.0])
EFFECTS = np.array([[3.0, 2.0, 0.5], [0.2, 1.0, 2.0]])  # the fall in each zone's level if a source is wholly removed
PRICES = np.array([400.0, 100.0, 250.0])  # a source's cost is half of this, times its reduction squared


class Linear(LoadResponse):
    kinds, ranges, is_free_of_cost = np.zeros(3, int), np.ones(3), np.zeros(3, bool)
    today = cheapest = Outcome(np.zeros(3), 0.0, TODAY)

    def at(self, decisions):
        return Outcome(decisions, self.cost(decisions), TODAY - EFFECTS @ decisions)

    def jacobian(self, outcome, zones=None):
        return sparse.csr_array(-EFFECTS if zones is None else -EFFECTS[zones])

    def cost(self, decisions):
        return float(PRICES @ decisions**2 / 2)

    def cost_derivatives(self, decisions):
        return PRICES * decisions, PRICES


def allocated(targets, **options):
    planner, targets = Planner(Linear()), np.array(targets)
    return planner.plan(targets, planner.lowest(targets), **options)


def test_two_targets_that_bind_have_the_reductions_and_shadow_prices_of_lagrange():
    falls = np.array([1.5, 1.0])
    shadow_prices = np.linalg.solve(EFFECTS / PRICES @ EFFECTS.T, falls)
    plan = allocated(TODAY - falls)
    assert plan.solution.converged
    assert plan.outcome.decisions == pytest.approx(shadow_prices @ EFFECTS / PRICES, rel=1e-5)
    assert plan.solution.prices == pytest.approx(shadow_prices, rel=1e-4)


def test_a_source_that_is_wholly_removed_leaves_the_rest_to_the_others():
    plan, others = allocated([6.0, np.inf]), np.array([0, 2])
    shadow_price = (4.0 - EFFECTS[0, 1]) / (EFFECTS[0] ** 2 / PRICES)[others].sum()
    assert plan.outcome.decisions == pytest.approx(np.minimum(shadow_price * EFFECTS[0] / PRICES, 1), rel=1e-5)
    assert plan.outcome.decisions[1] == 1


def test_a_quarter_of_the_money_buys_half_of_each_reduction():
    whole, capped = allocated([9.0, np.inf]), allocated([9.0, np.inf], budget="25%")
    assert capped.outcome.decisions == pytest.approx(whole.outcome.decisions / 2, rel=1e-3)
    assert capped.outcome.cost <= whole.outcome.cost / 4


def test_a_target_out_of_reach_stops_near_the_lowest_level():
    lowest = TODAY[0] - EFFECTS[0].sum()
    assert allocated([1.0, np.inf]).outcome.levels[0] == pytest.approx(lowest + CLOSE_ENOUGH * TODAY[0])


def test_the_uniform_reduction_and_the_cost_curve():
    planner, plan = Planner(Linear()), allocated([9.0, np.inf])
    assert planner.uniform(plan.constraints)[0] == pytest.approx(1 / EFFECTS[0].sum(), rel=1e-5)
    level, cost = planner.curve(0, 4.5)[3]
    assert cost == pytest.approx((TODAY[0] - level) ** 2 / 2 / (EFFECTS[0] ** 2 / PRICES).sum(), rel=1e-5)


@pytest.mark.parametrize("status", ["MaxIterations", "NumericalError", "InsufficientProgress"])
def test_a_step_that_the_solver_gave_up_on_is_no_step(monkeypatch, status):
    step = Subproblem(0 * PRICES, PRICES, np.zeros(3), np.ones(3), np.ones(2), sparse.csr_array(-EFFECTS), 100.0)
    assert step.solve() is not None
    solver = clarabel.DefaultSolver

    def giving_up(*problem):
        found = solver(*problem).solve()
        stopped = SimpleNamespace(x=found.x, z=found.z, s=found.s, status=getattr(clarabel.SolverStatus, status))
        return SimpleNamespace(solve=lambda: stopped)

    monkeypatch.setattr(clarabel, "DefaultSolver", giving_up)
    assert step.solve() is None
    assert not allocated([9.0, np.inf]).solution.converged


def test_a_budget_for_fixed_costs_alone_ends_where_the_plan_costs_next_to_nothing_more():
    class NearlyFree(Linear):
        is_free_of_cost = np.array([True, False, False])
        today = cheapest = Outcome(np.zeros(3), 1e13, TODAY)

        def cost(self, decisions):
            return 1e13 + float(PRICES[1:] @ decisions[1:] ** 2 / 2)

        def cost_derivatives(self, decisions):
            return PRICES * decisions * [0, 1, 1], PRICES * [0, 1, 1]

    planner, targets = Planner(NearlyFree()), np.array([6.0, np.inf])
    plan = planner.plan(targets, planner.lowest(targets), budget=1e13)
    assert (plan.outcome.cost, plan.outcome.decisions.tolist()) == (1e13, pytest.approx([1, 0, 0], abs=1e-3))
