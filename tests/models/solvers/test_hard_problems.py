"""Models outside the papers' family: steep costs, stationary points that are no maxima, corners, rescues and floors.

Each is solved as cells, and as a sea whose water barely moves, by the sea's own sweeps.
"""

from collections import Counter
from types import SimpleNamespace

import casadi
import numpy as np
import pytest
import xarray as xr
from agreement import NOT_FEASIBLE, WORSE, compare, share_converged
from ipopt import solver
from random_models import as_model, random_design, random_problems
from samples import REFERENCE
from seas import BARELY_MOVING, drifting, on_a_grid, solve_as_seas
from stored_optima import stored_trial
from textbook import runge_kutta

import planktide
from planktide import Control, Model, Parameter, State
from planktide.models.solvers.problem import Status

METHODS = pytest.mark.parametrize("method", ["fbsm", "sqp", "sea"])
DOMAINS = pytest.mark.parametrize("method", ["fbsm", "sea"])


def solve(model, method, **inputs):
    return solve_as_seas(model, **inputs) if method == "sea" else planktide.solve(model, method=method, **inputs)


def one_state(step, cost, upper=5, **more):
    parts = {"states": {"x": State(5)}, "controls": {"u": Control(0, upper)}, "steps": 10}
    return Model("own", **parts | {"step": step, "benefit": lambda s, c, p: s.x, "cost": cost} | more)


def smooth(upper=5, **switches):
    """One model for many problems, so that they share its compiled programs. Each switches on the terms that it has."""

    def step(state, control, p):
        x, u = state.x, control.u / p.unit
        sigmoid = p.square * u**2 / (0.1 + u**2) + p.fourth * u**4 / (0.1 + u**4)
        return x * (p.keep + p.r * (1 - x / 100) + p.boost * u + sigmoid) + p.stocking * u - p.taking * u - p.drain

    def cost(control, p):
        u = control.u / p.unit
        return p.w * u**2 + p.quartic * u**4 + p.steep * (np.exp(u) - 1) + p.fixed

    terms = ["r", "boost", "square", "fourth", "stocking", "taking", "drain", "price", "w", "quartic", "steep", "fixed"]
    defaults = dict.fromkeys(terms, 0) | {"unit": 1, "keep": 1, "value": 1} | switches
    parameters = {name: Parameter(value) for name, value in defaults.items()}
    return one_state(step, cost, upper, benefit=lambda s, c, p: p.value * s.x + p.price * c.u, parameters=parameters)


def cornered(keep, stocking=0, capped=0, charge=0):
    """Likewise, with a corner in the step and one in the cost."""
    return one_state(
        lambda s, c, p: p.keep * s.x + p.stocking * c.u + p.capped * np.minimum(c.u, 0.1 * s.x + 0.3),
        lambda c, p: p.charge * abs(c.u) + c.u**2,
        parameters={
            "keep": Parameter(keep),
            "stocking": Parameter(stocking),
            "capped": Parameter(capped),
            "charge": Parameter(charge),
        },
    )


def along(*values):
    return xr.DataArray(np.array(values, float), dims="cell")


@METHODS
def test_convergence_depends_on_no_idle_bound_and_no_unit(method):
    unit, fixed = along(1, 1, 1, 1e-9, 1e9, 1), along(0, 0, 0, 0, 0, 1e3)
    inputs = {"unit": unit, "fixed": fixed, "u_max": unit * along(5, 50, 600, 50, 50, 50)}
    for steep, optimum in ((1, 278.188615), (0, 255.454876)):
        result = solve(smooth(r=0.3, stocking=1), method, steep=steep, quartic=1 - steep, **inputs)
        assert (result["objective_controlled"] + 10 * fixed).values == pytest.approx(optimum, rel=1e-7)
        early = (result["u"] / unit)[:9]  # the last control changes nothing, and a quartic cost hardly holds it
        assert abs(early - early[:, 0]).max() < 1e-3


@METHODS
@pytest.mark.parametrize("power", ["square", "fourth"])
def test_a_point_where_the_gradient_merely_vanishes_is_probed(method, power):
    model = smooth(upper=1, keep=0.9, w=1, **{power: 0.5})
    assert float(solve(model, method)["objective_controlled"]) == pytest.approx(270.144664)


@METHODS
def test_a_saddle_that_symmetry_leads_to_is_left(method):
    model = Model(
        "rivals",
        states={"x": State(1)},
        controls={"a": Control(0, 1), "b": Control(0, 1)},
        step=lambda s, c, p: s.x,
        benefit=lambda s, c, p: c.a + c.b - 3 * c.a * c.b,
        cost=lambda c, p: c.a**2 + c.b**2,
        steps=1,
    )
    assert float(solve(model, method)["objective_controlled"]) == pytest.approx(0.25)  # not 0.2


@METHODS
def test_a_square_root_may_start_at_zero(method):
    result = solve(one_state(lambda s, c, p: 0.9 * s.x + np.sqrt(c.u), lambda c, p: c.u), method)
    worth = (1 - 0.9 ** np.arange(9, -1, -1)) / 0.1  # of one more x at the end of each step
    assert result["u"].values == pytest.approx(np.minimum((worth / 2) ** 2, 5), abs=1e-4)


@DOMAINS
def test_an_optimum_on_a_corner_is_reached(method):
    model = cornered(keep=0.9, stocking=1, charge=4)
    worth = (1 - 0.9 ** np.arange(9, -1, -1)) / 0.1
    assert solve(model, method, u_min=-2)["u"].values == pytest.approx(np.maximum(worth - 4, 0) / 2, abs=1e-4)


def liebig(state, control, p):
    algae, nutrient = state
    uptake = p.r * algae * np.minimum(nutrient / (0.5 + nutrient), p.light / (1 + 0.3 * algae))
    return uptake - 0.2 * algae, control.u - 0.5 * uptake - 0.1 * nutrient


@DOMAINS
def test_an_ode_with_liebigs_law_converges_to_what_an_integrator_confirms(method):
    from scipy.integrate import solve_ivp

    model = Model(
        "liebig",
        states={"algae": State(1), "nutrient": State(2)},
        controls={"u": Control(0, 2)},
        parameters={"r": Parameter(1), "light": Parameter(1)},
        ode=liebig,
        benefit=lambda s, c, p: s.algae,
        cost=lambda c, p: 2 * c.u**2,
        steps=10,
    )
    rates, lights = xr.DataArray([0.5, 1, 1.5, 2], dims="a"), xr.DataArray([0.6, 1.2], dims="b")
    if method == "sea":  # all eight in one
        place = on_a_grid(1, (4, 2), side=5)
        inputs = {"r": place * rates.values[:, None], "light": place * lights.values}
        result = planktide.solve(drifting(model), **inputs, transport=BARELY_MOVING).rename(lat="a", lon="b")
    else:
        result = planktide.solve(model, r=rates, light=lights)
    assert not result["status"].any()

    def objective(controls):
        z, total, p = [1, 2], 0, SimpleNamespace(r=1.5, light=1.2)
        for u in controls:
            total += z[0] - 2 * u**2
            control = SimpleNamespace(u=u)
            z = solve_ivp(lambda t, y, c=control: liebig(y, c, p), (0, 1), z, rtol=1e-10, atol=1e-12).y[:, -1]
        return total

    cell = result.isel(a=2, b=1)
    assert objective(cell["u"].values) == pytest.approx(float(cell["objective_controlled"]), rel=1e-6)
    for nudge in np.random.default_rng(0).normal(0, 0.01, (4, 10)):
        assert objective(np.maximum(cell["u"].values + nudge, 0)) < float(cell["objective_controlled"])


@METHODS
@pytest.mark.parametrize("form", ["step", "ode"])
def test_a_rescue_has_a_status_for_each_run(method, form):
    ode = one_state(None, lambda c, p: 30 * c.u**2, ode=lambda s, c, p: c.u - 1)
    model = smooth(drain=1, stocking=1, w=30) if form == "step" else ode
    result = solve(model, method, x=5.5, u_max=along(5, 0.2))
    assert result["status"].values.tolist() == [Status.CONVERGED, Status.INFEASIBLE]
    assert result["status_uncontrolled"].values.tolist() == [Status.INFEASIBLE] * 2
    assert result["failed_step"].values.tolist() == [6, 7]
    rescued = result.isel(cell=0)
    assert rescued["u"].values == pytest.approx((np.arange(9, -1, -1) + 22.5) / 60, abs=1e-6)  # the end is just at 0
    assert rescued["x_controlled"].min() >= 0
    assert rescued["x_uncontrolled"].notnull().values.tolist() == [True] * 6 + [False] * 5
    assert rescued["objective_uncontrolled"].isnull()


@METHODS
@pytest.mark.parametrize(("name", "known"), REFERENCE["floors"].items())
def test_floors_match_the_reference(method, name, known):
    result = solve("competition-running", method, **known["set"])
    if name == "impossible":
        assert [int(result[key]) for key in ("status", "failed_state", "failed_step")] == [Status.INFEASIBLE, 2, 1]
        return
    assert float(result["objective_controlled"]) == pytest.approx(known["controlled"], rel=1e-6)
    assert np.ravel([result["u1"], result["u2"]]) == pytest.approx(known["u1"] + known["u2"], abs=2e-4)
    for state in ("target_x", "target_y", "reserve_x", "reserve_y"):
        assert result[f"{state}_controlled"][1:].min() >= known["set"].get(f"{state}_floor", 0)


@METHODS
def test_a_floors_price_is_what_raising_it_costs(method):
    floors = along(0.3, 0.8499, 0.85, 0.8501)
    result = solve("competition-running", method, reserve_x_floor=floors)
    objective, price = result["objective_controlled"].values, result["reserve_x_floor_price"].values
    assert price[2] == pytest.approx((objective[1] - objective[3]) / 2e-4, rel=1e-3)
    assert (price[0], objective[0]) == (0, pytest.approx(7.8630, abs=1e-4))


@DOMAINS
def test_a_floor_that_can_only_just_be_kept_and_an_absent_population(method):
    model = smooth(upper=0.5, keep=0.5, boost=1, w=90)
    result = solve(model, method, x=along(5, 5, 0), x_floor=along(5, 5.001, 0))
    assert result["status"].values.tolist() == [0, Status.INFEASIBLE, 0]
    assert result["u"].values[:, [0, 2]] == pytest.approx(np.tile([0.5, 0], (10, 1)))


@DOMAINS
def test_a_models_own_parameter_wins_over_a_floor_of_that_name(method):
    model = one_state(lambda s, c, p: p.x_floor, lambda c, p: c.u**2, parameters={"x_floor": Parameter(1)})
    assert float(solve(model, method, x_floor=3)["x_controlled"][-1]) == pytest.approx(3, rel=1e-12)


def test_cells_that_need_the_second_order_do_not_depend_on_their_batch():
    costs = xr.DataArray(np.geomspace(0.05, 5, 19), dims="cell")
    together = planktide.solve("competition-running", E1=costs, reserve_y_floor=0.5)
    for cell in (0, 9, 18):
        alone = planktide.solve("competition-running", E1=float(costs[cell]), reserve_y_floor=0.5)
        xr.testing.assert_equal(alone, together.isel(cell=cell))


@pytest.mark.parametrize("seeds", [(0, 1, 2, 3), (4, 5, 6, 7)])
def test_random_models_agree_with_ipopt(seeds):
    outcomes = sum((compare(*stored_trial(f"random model {seed}")) for seed in seeds), Counter())
    assert (outcomes[WORSE], outcomes[NOT_FEASIBLE]) == (0, 0)
    assert share_converged(outcomes) >= 0.99


@pytest.mark.parametrize("seed", range(8))
def test_random_models_give_the_same_as_seas(seed):
    design = random_design(seed)
    inputs = {name: along(*values[:3]) for name, values in random_problems(design, 30, seed).scaled.items()}
    cells, seas = (solve(as_model(design), method, **inputs) for method in ("fbsm", "sea"))
    assert seas["status"].values.tolist() == cells["status"].values.tolist()
    np.testing.assert_allclose(seas["objective_controlled"], cells["objective_controlled"], rtol=1e-6)


LEVELS = on_a_grid([[1, 2, 3], [4, 5, 9]], side=5)
UNLIKE = {
    "a corner of minimum": (cornered(keep=0.8, capped=1), {"x": LEVELS}),
    "a stock that runs out": (smooth(keep=1.05, taking=1, w=0.1, value=0, price=1), {"x": LEVELS}),
    "floors that bind in some cells": ("competition-running", {"E1": LEVELS / 4, "reserve_x_floor": LEVELS / 20}),
    "a flat start that pays in some cells": (
        smooth(upper=1, keep=0.9, fourth=0.5),
        {"w": on_a_grid([[1, 1e4, 1e4], [1e4, 1e4, 1e4]], side=5)},
    ),
}


@pytest.mark.parametrize(("model", "inputs"), UNLIKE.values(), ids=UNLIKE)
def test_unlike_cells_in_one_sea_each_get_their_own_answer(model, inputs):
    alone, together = (
        planktide.solve(drifting(model), **inputs, **more) for more in ({}, {"transport": BARELY_MOVING})
    )
    assert not together["status"].any()
    xr.testing.assert_allclose(together["objective_controlled"], alone["objective_controlled"], rtol=1e-6)
    for name in (name for name in alone.data_vars if name.endswith("_floor_price")):
        assert 0 < int((alone[name] > 0).sum()) < 6
        xr.testing.assert_allclose(together[name], alone[name], rtol=1e-3)


def pond_change(x, catch, stock):
    return 0.3 * x * (1 - x / 10) + stock - catch * x


PONDS = {
    "step": {"step": lambda s, c, p: s.x + pond_change(s.x, c.catch, c.stock)},
    "ode": {"ode": lambda s, c, p: pond_change(s.x, c.catch, c.stock)},
}


def best_pond_by_ipopt(form, floor, near):
    """The objective and the stocking, which is one unknown for all steps. Pulses of catch give several optima."""
    catches, stock = casadi.SX.sym("catch", 6), casadi.SX.sym("stock")
    x, objective, path = 5, 0, []
    for catch in casadi.vertsplit(catches):
        objective += catch * x - 2 * catch**2 - 0.8 * stock**2
        if form == "step":
            x += pond_change(x, catch, stock)
        else:
            (x,) = runge_kutta(lambda z, u, p: [pond_change(*z, *u)])([x], [catch, stock], SimpleNamespace(dt=1))
        path.append(x)
    problem = {"x": casadi.vertcat(catches, stock), "f": -objective, "g": casadi.vertcat(*path)}
    found = solver(problem, 1e-10, mu_init=1e-4)(x0=near, lbx=0, ubx=[0.6] * 6 + [3], lbg=floor)
    return -float(found["f"]), float(found["x"][-1])


@DOMAINS
@pytest.mark.parametrize("floor", [0, 4.5])
@pytest.mark.parametrize("form", PONDS)
def test_a_steady_control_is_the_best_of_the_levels_that_it_could_be_held_at(method, form, floor):
    pond = Model(
        "pond",
        states={"x": State(5)},
        controls={"catch": Control(0, 0.6), "stock": Control(0, 3, steady=True)},
        benefit=lambda s, c, p: c.catch * s.x,
        cost=lambda c, p: 2 * c.catch**2 + 0.8 * c.stock**2,
        steps=6,
        **PONDS[form],
    )
    result = solve(drifting(pond), method, x_floor=floor)  # so that its cells share the programs of its sea's
    objective, stock = best_pond_by_ipopt(form, floor, [*result["catch"].values, 0.9 * float(result["stock"][0])])
    assert len(set(result["stock"].values)) == 1
    assert float(result["stock"][0]) == pytest.approx(stock, abs=1e-3)
    assert float(result["objective_controlled"]) == pytest.approx(objective, rel=1e-6)
    assert 0.1 < stock < 2.9
    assert bool(result["x_floor_price"] > 0) == (floor > 0)


def test_equilibria_with_no_closed_form_are_found():
    def rates(state, control, p):
        x, y = state
        eaten = x**2 / (1 + x**2)
        return x * (1 - x / 3) - eaten * y, y * (eaten - 0.2 - 0.1 * y)

    model = Model("holling", states={"x": State(1), "y": State(1)}, controls={"u": Control(0, 1)}, ode=rates)
    found = {tuple(np.round(point.state, 3)): point.stability for point in planktide.analyze(model).equilibria}
    assert found == {(0, 0): "saddle", (0.745, 1.569): "stable focus", (3, 0): "saddle"}
