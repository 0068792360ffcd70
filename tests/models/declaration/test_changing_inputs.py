"""Inputs that change over the steps, the time, states that are relative to a baseline, and given plans."""

import casadi
import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

import planktide
from planktide import Control, Model, Parameter, State
from planktide.models.declaration.inputs import overruled_inputs


def by_step(values, *dims):
    return xr.DataArray(np.asarray(values, float), dims=("step", *dims))


HARVEST = Model(
    "harvest",
    states={"x": State(lambda p: p.K / 2)},
    controls={"u": Control(0, lambda p: 0.02 * p.K)},
    parameters={"r": Parameter(0.4), "K": Parameter(lambda p: 250 * p.r), "price": Parameter(1), "w": Parameter(0.3)},
    step=lambda s, c, p: s.x + p.r * s.x * (1 - s.x / p.K) - 4 * c.u,
    benefit=lambda s, c, p: 4 * p.price * c.u * 0.97**p.time,
    cost=lambda c, p: p.w * c.u**2,
    terminal=lambda s, p: 0.1 * p.price * s.x,
    steps=8,
)

SEASON = {
    name: size * (1 + 0.4 * np.sin(np.arange(9) + i))
    for i, (name, size) in enumerate({"r": 0.4, "price": 1, "w": 0.9}.items())
}


def harvest_by_ipopt(floor):
    r, price, w = SEASON.values()
    problem = casadi.Opti()
    u, x, value = problem.variable(8), 125 * r[0], 0
    for k in range(8):
        value += 4 * price[k] * u[k] * 0.97**k - w[k] * u[k] ** 2
        x = x + r[k] * x * (1 - x / (250 * r[k])) - 4 * u[k]
        problem.subject_to([problem.bounded(0, u[k], 5 * r[k]), x >= floor])
    problem.minimize(-(value := value + 0.1 * price[8] * x))
    problem.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-11})
    solution = problem.solve()
    return solution.value(value), solution.value(u)


@pytest.mark.parametrize(("method", "floor"), [("fbsm", 0), ("fbsm", 56), ("sqp", 56)])
def test_changing_parameters_bounds_and_defaults_agree_with_ipopt(method, floor):
    found = planktide.solve(HARVEST, method=method, x_floor=floor, **{name: by_step(v) for name, v in SEASON.items()})
    objective, controls = harvest_by_ipopt(floor)
    assert found["objective_controlled"] == pytest.approx(objective, rel=1e-6)
    assert found["u"].values == pytest.approx(controls, abs=1e-3)
    assert (found["x_floor_price"] > 0) == (floor > 0)


def test_each_cell_has_its_own_series_lazily_too():
    rates = by_step(np.outer(SEASON["r"], np.linspace(0.8, 1.2, 21)), "cell")
    rates[4, 2] = np.nan
    others = {"price": by_step(SEASON["price"]), "w": by_step(SEASON["w"])}
    found = planktide.solve(HARVEST, r=rates.T, **others)
    assert np.flatnonzero(found["status"]).tolist() == [2]
    assert found["objective_controlled"][10] == pytest.approx(harvest_by_ipopt(0)[0], rel=1e-6)
    lazy = planktide.solve(HARVEST, r=rates.chunk(step=2, cell=5), **others)
    assert lazy["u"].chunks
    xr.testing.assert_identical(lazy.compute(), found)


def seasonal_rate(state, control, p):
    growth = 1 + 0.5 * np.sin(2 * p.time) + np.where(p.time < 1.5, 0.3, 0)
    return growth * state.x * (1 - state.x) + control.u


def test_an_ode_reads_the_time_at_every_stage_and_follows_its_reference():
    model = Model(
        "seasonal",
        states={"x": State(3, relative_to=lambda p: p.usual)},
        controls={"u": Control(0, 1)},
        parameters={"usual": Parameter(10)},
        ode=seasonal_rate,
        benefit=lambda s, c, p: s.x,
        cost=lambda c, p: 20 * c.u**2,
        steps=5,
    )
    lengths, usual = np.array([0.5, 1, 0.7, 1, 1, 1]), np.array([10, 14, 9, 6, 8, 11.0])
    inputs = {"usual": by_step(usual), "dt": by_step(lengths)}

    def integrated(controls):
        ratios, edges = [0.3], np.append(0, np.cumsum(lengths))
        for k, u in enumerate(controls):
            early = 0.3 * (edges[k] < 1.5)

            def rate(t, x, u=u, early=early):
                return (1 + 0.5 * np.sin(2 * t) + early) * x * (1 - x) + u

            ratios.append(solve_ivp(rate, edges[k : k + 2], ratios[-1:], rtol=1e-11, atol=1e-13).y[0, -1])
        return usual * ratios

    def objective(controls):
        return integrated(controls)[:-1].sum() - 20 * (controls**2).sum()

    found = planktide.solve(model, **inputs)
    best = found["u"].values
    assert not found["status"]  # or the integrator would never end
    assert found["x_controlled"].values == pytest.approx(integrated(best), rel=1e-6)
    gradient = [(objective(best + nudge) - objective(best - nudge)) / 2e-4 for nudge in 1e-4 * np.eye(5)[:4]]
    assert gradient == pytest.approx(np.zeros(4), abs=1e-3)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"r": by_step(np.ones(8))}, "8 steps need 9.*steps=7"),
        ({"x": by_step(np.ones(9))}, "x is an initial state"),
        ({"x_floor": by_step(np.ones(9))}, "x_floor is a floor"),
        ({"u_min": by_step([0] * 5 + [9] * 4)}, "u_min = 9 is above u_max = 2"),
        ({"r": by_step(np.ones(9)).assign_coords(step=np.arange(9)[::-1])}, "does not ascend"),
    ],
)
def test_an_input_that_cannot_change_so_is_refused(inputs, message):
    with pytest.raises(ValueError, match=message):
        planktide.solve(HARVEST, **inputs)


@pytest.mark.parametrize("model", ["plankton", "plankton-ode"])
def test_simulating_the_optimum_gives_the_optimum(model):
    chlorophyll = xr.DataArray([0.3, np.nan, 4], dims="site")
    best = planktide.solve(model, chlorophyll=chlorophyll)
    for plan in (best, best.chunk(site=2)):
        replayed = planktide.simulate(model, chlorophyll=chlorophyll, u=plan["u"], v=plan["v"])
        names = ["zooplankton_controlled", "objective_controlled", "objective_uncontrolled", "cost", "u", "status"]
        xr.testing.assert_allclose(replayed[names], best[names], rtol=1e-6)


def test_a_plan_is_followed_and_not_improved():
    found = planktide.simulate(HARVEST, u=xr.DataArray([2, 0, 1], dims="interval"), steps=3)
    x = [50]
    for u in (2, 0, 1):
        x.append(x[-1] + 0.4 * x[-1] * (1 - x[-1] / 100) - 4 * u)
    assert found["x_controlled"].values == pytest.approx(x)
    assert found["cost"] == pytest.approx(1.5)
    assert found["objective_controlled"] == pytest.approx(8 + 4 * 0.97**2 + 0.1 * x[-1] - 1.5)
    assert planktide.simulate(HARVEST)["cost"] == 0


def test_a_plan_that_breaks_a_floor_or_a_bound_says_so():
    found = planktide.simulate(HARVEST, u=2, x_floor=53)
    assert (found["status"], found["failed_step"]) == (3, 1)
    with pytest.raises(ValueError, match="u = 3, which is above u_max = 2"):
        planktide.simulate(HARVEST, u=3)


@pytest.mark.parametrize(
    ("given", "overruled"),
    [
        ({"days"}, {}),
        ({"rate"}, {"days": ["rate"], "half_life": ["rate"]}),  # `size` still makes the start
        ({"half_life"}, {"days": ["half_life"]}),
        ({"rate", "half_life", "x"}, {"days": ["rate"], "half_life": ["rate"], "size": ["rate", "x"]}),
    ],
)
def test_an_input_is_overruled_once_every_default_that_follows_it_is_given(given, overruled):
    model = Model(
        "chain",
        states={"x": State(lambda p: p.size)},
        controls={"u": Control(0, 1)},
        parameters={
            "size": Parameter(2),
            "days": Parameter(60),
            "half_life": Parameter(lambda p: p.days / 30),
            "rate": Parameter(lambda p: p.size / p.half_life),
        },
        step=lambda state, control, p: state.x / (1 + p.rate) + control.u,
    )
    assert overruled_inputs(model, given) == overruled
