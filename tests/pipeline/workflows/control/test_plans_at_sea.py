"""Plans where harm saturates or decay is fast: on one plain sea, and as properties of seeded random ones."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from random_seas import CORNERS, net_gain, random_sea
from samples import geojson, gridded, summary
from stored_optima import SEAS, stored_gains

import planktide
from planktide import Control, Model, Parameter, Source, State, Transport

PLACE = {"lat": 30.125 + np.arange(12) / 4, "lon": -39.875 + np.arange(16) / 4}
SEEDS = pytest.mark.parametrize("seed", SEAS)


def uniform(level):
    return xr.DataArray(np.full((12, 16), float(level)), PLACE)


def outfalls(*loads, lon=-38.1):
    return pd.DataFrame({"lon": lon, "lat": 31.4, "load": loads})


def solve(level, table, call=planktide.solve, **inputs):
    return call("plankton-outfalls", chlorophyll=uniform(level), sources=table, **inputs)


def run(level, table, **options):
    table.to_csv("s.csv", index=False)
    if not Path("chl.nc").exists():
        gridded("chl.nc", uniform(level).values, **PLACE)
    return planktide.run("chl.nc", "out", sources="s.csv", overwrite=True, **{"figures": False} | options)


def benefit(result):
    return float(((result["objective_controlled"] + result["cost"]) * result["cell_area"]).sum())


@pytest.mark.parametrize(("price", "best"), [(270, 7.96e6), (300, 4.258e6)])
def test_the_default_finds_the_better_of_little_and_full_treatment(price, best):
    assert net_gain(solve(1, outfalls(4e5), treatment_price=price)) == pytest.approx(best, rel=1e-3)


def test_sources_that_share_a_plume_are_switched_together_and_a_dear_one_is_left():
    table = outfalls(2e5, 2e5, 4e5, lon=[-39.1, -39.1, -36.9]).assign(price=[220, 220, 330])
    found = solve(1, table)
    assert (found["treatment"][3] > 0.99).values.tolist() == [True, True, False]
    assert net_gain(found) >= 0.999 * net_gain(solve(1, table, starts=8))


def test_a_budget_that_no_price_meets_is_spent_on_the_best_plan_within_it():
    result = run(10, outfalls(4e5), budget="10%")
    (budget,), cost = summary("out")["budget"], float(result["source_cost"].sum())
    assert 0.999 * budget["cap"] <= cost == pytest.approx(budget["spent"])
    assert budget["left_over"] == pytest.approx(budget["cap"] - cost, abs=1e-3)
    assert budget["gain"] > 1.1 * budget["uniform_gain"]
    run(10, outfalls(4e5), budget=1.01 * budget["cap"])
    more = summary("out")["budget"][0]
    assert (more["gain"] - budget["gain"]) / (0.01 * cost) - 1 == pytest.approx(budget["shadow_price"], rel=0.02)


def test_money_that_would_not_pay_is_left_over_and_said_to_be(cli):
    run(1, outfalls(4e5), set={"treatment_price": 300})
    done = cli("run", "out/scenario.toml", "--budget", "50%", "-o", "half")
    (budget,) = summary("half")["budget"]
    assert (done.code, budget["gain"] - budget["spent"]) == (0, pytest.approx(3.727e6, rel=1e-3))
    assert budget["left_over"] == pytest.approx(budget["cap"] - budget["spent"])
    assert budget["left_over"] > 0.5 * budget["cap"]
    for text in (done.out, done.err, Path("half/report.html").read_text(encoding="utf-8")):
        assert "left over" in text


def test_the_cell_whose_cost_jumps_gets_what_a_budget_has_left():
    """Each cell is all or nothing at any price, and the budget is for one and a half of them."""
    model = Model(
        "convex",
        states={"x": State(0)},
        controls={"u": Control(0, 1)},
        parameters={"chlorophyll": Parameter(1)},
        step=lambda x, u, p: x.x,
        benefit=lambda x, u, p: p.chlorophyll * (u.u + u.u**2),
        cost=lambda u, p: u.u,
        steps=1,
    )
    files = gridded("chl.nc", np.array([[2.0, 9], [20, 2]]), lat=[-0.5, 0.5], lon=[-30.5, -29.5])
    result = planktide.run(files, "out", model=model, budget="37.5%", starts=4, figures=False)
    assert result["u"].values.ravel() == pytest.approx([0, 0.5, 1, 0], abs=1e-5)
    assert summary("out")["budget"][0]["shadow_price"] == pytest.approx(9 * 2 - 1, rel=1e-4)


def pond(cost):
    """A tonne that is held back for the one step is worth 1, wherever it is."""
    source = Source(
        loads={"dye": "load"},
        controls={"w": Control(0, 1, steady=True)},
        parameters={"price": Parameter(1)},
        discharge=lambda u, p: (1 - u.w) * p.load,
        cost=lambda u, p: p.price * p.load * cost(u.w) / 2,
    )
    equations = {
        "step": lambda x, u, p: x.dye,
        "terminal": lambda x, p: -x.dye,
        "parameters": {"chlorophyll": Parameter(1)},
    }
    states = {"dye": State(0, "t km-2", drifts=True)}
    return Model("pond", states=states, sources=source, **equations, time_unit="year", dt=0.5, steps=2)


@pytest.mark.parametrize("cost", [np.sqrt, lambda w: np.where(w > 0, 0.5, 0) + w**2 / 2], ids=["a root", "a charge"])
def test_a_source_whose_cost_has_a_threshold_is_left_alone_unless_it_pays(cost):
    table = outfalls(100, 100, 100, lon=[-39, -38, -37]).assign(price=[0.5, 1.2, 0.9])
    result = planktide.solve(pond(cost), chlorophyll=uniform(1), sources=table, transport=Transport(0, 0, 10))
    assert result["w_mean"].values == pytest.approx([1, 0, 1], abs=1e-6)


def test_a_steady_control_with_a_linear_cost_spends_its_budget():
    result = run(1, outfalls(100).assign(price=0.5), model=pond(lambda w: w), diffusivity=10, budget="45%")
    assert float(result["w_mean"][0]) == pytest.approx(0.45, rel=1e-3)


def test_two_coarse_runs_that_agree_by_chance_do_not_end_the_refinement():
    small = {"chlorophyll": uniform(1)[4:8, 5:10], "sources": outfalls(3e6), "steps": 4, "decay": 50}
    usual, finest = (planktide.simulate("plankton-outfalls", **small, substeps=parts) for parts in (8, 1024))
    np.testing.assert_allclose(usual["source_value_per_tonne"], finest["source_value_per_tonne"], rtol=0.02)


@pytest.mark.parametrize("asked", [{}, {"substeps": 1}])
def test_steps_follow_a_fast_decay(asked):
    result = run(2, outfalls(3000), set={"decay": 30} | asked)
    assert float(result["source_value_per_tonne"][0]) == pytest.approx(40.25, rel=0.015)
    (sea,) = summary("out")["transport"]
    assert (sea["parts"] > sea["parts_at_first"], sea["change_on_halving"] < 0.02) == (True, True)
    assert "to follow the fastest process" in Path("out/report.html").read_text(encoding="utf-8")


def test_the_parts_of_an_ode_follow_a_fast_decay_too():
    source = Source(loads={"dye": "load"}, controls={"cut": Control(0, 0)}, discharge=lambda u, p: p.load)
    equations = {"ode": lambda x, u, p: -20 * x.dye, "terminal": lambda x, p: -x.dye}
    states = {"dye": State(0, "t km-2", drifts=True)}
    model = Model("fast", states=states, sources=source, **equations, time_unit="year", steps=1)
    result = planktide.solve(model, dye=uniform(0), sources=outfalls(1))
    assert float(result["source_value_per_tonne"][0]) == pytest.approx(1 / 20, rel=0.015)


@pytest.mark.parametrize(
    ("inputs", "warning"),
    [
        ({"decay": 3000, "steps": 1}, "too coarse for the fastest process, even in 1,024 parts"),
        ({"transport": Transport(0.1, 0, 20)}, "too wide for a diffusivity of 20 m2/s"),
        ({"transport": Transport(0.01, 0, 500)}, ""),
    ],
)
def test_what_could_not_be_had_is_said(caplog, inputs, warning):
    solve(2, outfalls(3000), **inputs)
    said = [record.message for record in caplog.records if record.levelname == "WARNING"]
    assert [warning in text for text in said if "Compiling" not in text] == [True] * bool(warning)


def test_each_sources_gain_is_what_a_second_run_without_it_loses():
    random = np.random.default_rng(0)
    table = outfalls(*np.geomspace(3, 2e5, 24), lon=random.uniform(-39.5, -37, 24))
    inputs = {"transport": Transport(0.01), "treatment_price": 150}
    best = solve(1, table, **inputs)
    for source in range(len(table)):
        plan = best["treatment"].where(best["source"] != source, 0)
        lost = benefit(best) - benefit(solve(1, table, planktide.simulate, treatment=plan, **inputs))
        assert float(best["source_gain"][source]) == pytest.approx(lost, rel=0.01)
    assert float(best["source_gain"].sum()) > 1.2 * (net_gain(best) + float(best["source_cost"].sum()))


def solved(sea, call=planktide.solve, **inputs):
    transport = Transport(sea.currents["uo"], sea.currents["vo"], sea.diffusivity)
    given = {"chlorophyll": sea.chlorophyll, "sources": sea.sources, "transport": transport, "steps": 6}
    return call("plankton-outfalls", **given | sea.parameters | inputs)


@SEEDS
def test_each_budgets_plan_keeps_its_promises_gains_no_less_than_a_smaller_one_and_is_as_good_as_ipopts(seed):
    sea = random_sea(seed)
    options, middle = sea.write(Path()), float(sea.sources["lon"][0])
    halves = {"west": shapely.box(middle - 9, 0, middle, 50), "east": shapely.box(middle, 0, middle + 9, 50)}
    gains = {}
    # A run tries several budgets for its curve. A sea with one optimum and one with several are run at others too.
    for share in (sea.budget, *[sea.budget / 2, 1.2 * sea.budget] * (seed in (0, 11))):
        stored = planktide.run(
            "chl.nc", "out", budget=f"{share}%", zones=geojson("z.json", halves), overwrite=True, **options
        )
        told, again = summary("out"), solved(sea, planktide.simulate, treatment=stored["treatment"])
        (budget,), cost = told["budget"], float(again["source_cost"].sum())
        assert cost <= budget["cap"]
        assert (budget["spent"], sum(zone["cost"] for zone in told["zones"])) == pytest.approx((cost, cost), rel=1e-6)
        gain = gains[share] = net_gain(again) + cost
        assert (budget["gain"], sum(zone["gain"] for zone in told["zones"])) == pytest.approx([gain] * 2, rel=1e-5)
        assert (np.diff([own for _, own in budget["curve"]]) >= -1e-6 * budget["unconstrained_gain"]).all()
        if share == sea.budget:
            assert net_gain(stored) > 0.99 * stored_gains(seed)[1]
    assert (np.diff([gains[share] for share in sorted(gains)]) >= -1e-6 * max(gains.values())).all()


@SEEDS
def test_no_other_plan_is_a_hundredth_better_and_halving_the_steps_moves_no_value_by_a_twentieth(seed):
    sea = random_sea(seed)
    result = planktide.run("chl.nc", "out", **sea.write(Path()))
    assert net_gain(result) > 0.99 * stored_gains(seed)[0]
    assert net_gain(result) > 0.99 * net_gain(solved(sea, starts=6))
    for parts in (2 * summary("out")["transport"][0]["parts"], 512):
        finer = solved(sea, planktide.simulate, substeps=min(parts, 1024))
        np.testing.assert_allclose(finer["source_value_per_tonne"], result["source_value_per_tonne"], rtol=0.05)


@SEEDS
@pytest.mark.parametrize("change", ["mirrored", "turned"])
def test_turning_or_mirroring_the_map_changes_nothing(seed, change):
    """In the open Pacific, across the equator, where half a turn leaves every cell its size."""
    sea = random_sea(seed, CORNERS[0])
    rows, columns = sea.chlorophyll.shape
    place = {"lat": (np.arange(rows) - (rows - 1) / 2) / 4, "lon": -130 + (np.arange(columns) - (columns - 1) / 2) / 4}
    moved = {key: sea.sources[key] + place[key][0] - float(sea.chlorophyll[key][0]) for key in place}
    sea = sea._replace(
        chlorophyll=sea.chlorophyll.assign_coords(place),
        currents=sea.currents.assign_coords(place),
        sources=sea.sources.assign(**moved),
    )
    north = -1 if change == "turned" else 1

    def flipped(data):
        return data.isel(lon=slice(None, None, -1), lat=slice(None, None, north)).assign_coords(place)

    other = sea._replace(
        chlorophyll=flipped(sea.chlorophyll),
        currents=xr.Dataset({"uo": -flipped(sea.currents["uo"]), "vo": north * flipped(sea.currents["vo"])}),
        sources=sea.sources.assign(lon=-260 - sea.sources["lon"], lat=north * sea.sources["lat"]),
    )
    one, two = solved(sea), solved(other)
    for name in ("treatment", "source_value_per_tonne", "source_gain", "source_cost"):
        np.testing.assert_allclose(two[name], one[name], rtol=1e-4, atol=1e-5, err_msg=name)
    np.testing.assert_allclose(flipped(two["pollutant_uncontrolled"]), one["pollutant_uncontrolled"], 1e-6, 1e-6)
