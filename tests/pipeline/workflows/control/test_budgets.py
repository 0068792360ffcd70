"""--budget: the cap is kept, and is spent where it gains most."""

import casadi
import numpy as np
import pytest
from ipopt import Ipopt, solver
from samples import field, geotiff, gridded, mapped, stored, summary, table, total

import planktide
from planktide.inputs import blocks
from planktide.models.declaration.inputs import resolve
from planktide.models.registry import find_model


def run(source, folder="out", **options):
    return planktide.run(source, folder, figures=False, **options).load()


def test_the_budget_matches_one_joint_ipopt_solve():
    chlorophyll = np.array([[0.3, 1.0, 2.5], [0.6, 4.0, 9.0]])
    result = run(geotiff("a.tif", chlorophyll, north=70, size=10), budget="25%")
    model, (budget,) = find_model("plankton"), summary("out")["budget"]
    cell, controls, benefit, cost = Ipopt("plankton", model.inputs, 12), casadi.SX.sym("u", 24, 6), 0, 0
    for i, (value, area) in enumerate(zip(chlorophyll.flat, result["cell_area"].values.flat, strict=True)):
        own = cell.totals(controls[:, i], cell.arguments(resolve(model, {"chlorophyll": value}))["p"])
        benefit, cost = benefit + float(area) / 1e6 * own[0], cost + float(area) / 1e6 * own[1]
    joint = solver({"x": casadi.vec(controls), "f": cost - benefit, "g": cost}, 1e-10)(
        x0=0.1, lbx=0, ubx=1, ubg=budget["spent"] / 1e6
    )
    assert total(result, "objective_controlled") == pytest.approx(-1e6 * float(joint["f"]), rel=1e-6)
    assert budget["shadow_price"] == pytest.approx(float(joint["lam_g"]), rel=1e-4)
    assert result["u"].values.reshape(12, 6) == pytest.approx(joint["x"].full().reshape(6, 12, 2)[..., 0].T, abs=1e-4)


@pytest.mark.parametrize("cap", ["25%", "0.01%", "99.99%", 2e6])
def test_each_date_spends_just_under_its_cap(monkeypatch, cap):
    monkeypatch.setattr(blocks, "SIDE", 4)
    files = [mapped("a_2019-05-01.nc"), mapped("a_2020-05-01.nc", field() * 3)]
    caps = total(run(files, "free"), "cost") * float(cap[:-1]) / 100 if isinstance(cap, str) else cap
    result = run(files, budget=cap)
    spent = total(result, "cost") / caps
    assert ((spent >= 0.999) & (spent <= 1)).all()
    np.testing.assert_allclose(
        result["cost"], (215 / 2 * result["u"] ** 2 + 420 / 2 * result["v"] ** 2).sum("interval"), rtol=1e-5
    )


@pytest.mark.quick
def test_the_uniform_control_costs_the_same_and_gains_less():
    run(mapped(), budget="25%")
    (budget,) = summary("out")["budget"]
    uniform = run("chl.nc", "same", set=dict.fromkeys(("u_min", "u_max", "v_min", "v_max"), budget["uniform_level"]))
    assert total(uniform, "cost") == pytest.approx(budget["spent"], rel=1e-5)
    assert summary("same")["results"][0]["gain"] == pytest.approx(budget["uniform_gain"], rel=1e-5)
    assert budget["uniform_gain"] < budget["gain"]
    assert (np.diff(budget["curve"], axis=0) > 0).all()


def test_identical_cells_with_a_linear_cost_share_out_the_budget():
    start = geotiff("a.tif", np.full((50, 50), 0.2), size=0.01)
    result = run("predator-prey-a", steps=1, set={"prey": start, "M1": 0}, budget="37%")
    assert 0.999 <= total(result, "cost") / summary("out")["budget"][0]["cap"] <= 1


def test_caps_at_the_extremes():
    free = run(mapped(), "free")
    for cap in ("100%", 1e15):
        assert run("chl.nc", budget=cap, overwrite=True).equals(free)
        assert summary("out")["budget"][0]["shadow_price"] == 0
    assert total(run("chl.nc", budget=0, overwrite=True), "cost") == 0
    with pytest.raises(ValueError, match="lower bounds alone cost"):
        run("chl.nc", "other", budget=1, set={"u_min": 0.2})


def test_a_budget_follows_costs_and_bounds_that_change(cli):
    table("season.csv", "W1,v_max", [(215 * (1 + np.sin(k) / 2), 0.5 * (k % 3)) for k in range(13)])
    run = ("run", gridded(), "--forcing", "W1=season.csv", "--forcing", "v_max=season.csv", "--no-figures")
    assert cli(*run, "--budget", "30%", "-o", "out").code == 0
    found, (budget,) = stored("out"), summary("out")["budget"]
    assert 0.999 <= (found["cost"] * found["cell_area"]).sum() / budget["cap"] <= 1
    assert (found["v"][::3] == 0).all()

    plans = [
        f"u={budget['uniform_level']}",
        "v=" + ",".join(str(budget["uniform_level"] * 0.5 * (k % 3)) for k in range(12)),
    ]
    assert cli(*run, "--plan", plans[0], "--plan", plans[1], "-o", "uniform").code == 0
    plan = summary("uniform")["results"][0]["plan"]
    assert (plan["cost"], plan["gain"]) == pytest.approx((budget["spent"], budget["uniform_gain"]), rel=1e-4)
