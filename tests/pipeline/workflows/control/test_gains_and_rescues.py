"""Gains and budgets where costs are unusual, floors bind, or cells fail or last only with control."""

from pathlib import Path

import numpy as np
import pytest
import shapely
import xarray as xr
from PIL import Image
from samples import field, geojson, geotiff, mapped, summary, total

import planktide
from planktide import Control, Model, Parameter, State
from planktide.workflows.control import trials


def run(source, folder="out", **options):
    return planktide.run(source, folder, figures=False, overwrite=True, **options)


POND = Model(
    "pond",
    states={"x": State(5)},
    controls={"u": Control(np.int64(0), np.int32(2))},
    parameters={"loss": Parameter(np.float32(0)), "fixed": Parameter(0), "centre": Parameter(0), "b": Parameter(1)},
    step=lambda s, c, p: s.x - p.loss + p.b * c.u,
    benefit=lambda s, c, p: s.x,
    cost=lambda c, p: p.fixed + 3 * (c.u - p.centre) ** 2,
    steps=np.int64(10),
)


def test_gain_is_the_extra_benefit_whatever_doing_nothing_costs():
    zones = geojson("z.json", {"a": shapely.box(-14, 30, -10, 33)})
    gains = []
    for fixed in (0, 10):
        result = run(POND, set={"x": geotiff("x.tif", field()), "fixed": fixed}, zones=zones, budget=1e12)
        found = summary("out")
        gains.append([part[0]["gain"] for part in (found["results"], found["zones"], found["budget"])])
    extra = (result["x_controlled"] - result["x_uncontrolled"])[:10].sum("step")
    assert np.ravel(gains) == pytest.approx(total(result.assign(extra=extra), "extra").item(), rel=1e-5)


@pytest.mark.parametrize("values", [{"u_min": -2}, {"u_min": -2, "b": -1}, {"u_min": -2, "centre": 0.4}])
def test_a_budget_finds_the_cheapest_control_wherever_it_lies(values):
    result = run(POND, set={"x": geotiff("x.tif", field()), **values}, budget="25%")
    (budget,) = summary("out")["budget"]
    assert 0.999 <= total(result, "cost") / budget["cap"] <= 1
    assert budget["uniform_cost"] == pytest.approx(budget["spent"], rel=1e-5)
    assert 0 < budget["uniform_gain"] < budget["gain"] < budget["unconstrained_gain"]


@pytest.mark.parametrize("cheap", [{}, {"E2": 0.05}])
def test_a_budget_over_cells_that_can_be_emptied(cheap):
    costs = geotiff("e.tif", field() * (0.05 if cheap else 5))
    result = run("competition-running", set={"E1": costs, **cheap}, budget="25%")
    (budget,) = summary("out")["budget"]
    assert not result["status"].any()
    assert total(result, "cost") == pytest.approx(budget["spent"], rel=1e-6)
    assert 0 < budget["uniform_gain"] < budget["gain"] < budget["unconstrained_gain"]


def test_a_cell_that_fails_in_one_trial_is_left_out_of_all(monkeypatch):
    solve = trials.solve_region

    def failing_at_one_price(*arguments, **options):
        found = solve(*arguments, **options)
        if "budget" in options and np.isclose(np.mean(options["budget"].price), 6, rtol=1e-3):
            found.values["status"][0], found.values["cost"][0] = 2, np.nan
        return found

    expected = run(mapped(values=np.where(field() < 0.5, np.nan, field())), "expected", budget="25%")
    monkeypatch.setattr(trials, "solve_region", failing_at_one_price)
    result = run(mapped(), budget="25%")
    (budget,), (plain,) = summary("out")["budget"], summary("expected")["budget"]
    assert (budget["left_out"], summary("out")["cells"]["not_converged"]) == (8, 8)
    for key in ("cap", "unconstrained_gain", "gain", "uniform_gain"):
        assert budget[key] == pytest.approx(plain[key], rel=1e-3)
    assert total(result, "cost") == pytest.approx(total(expected, "cost"), rel=1e-3)


def test_rescued_cells_are_shown_and_paid_for_but_not_compared(cli):
    zones = geojson("z.json", {"a": shapely.box(-14, 30, -10, 33)})
    start = geotiff("x.tif", np.where(field() < 1, 2.5, 12))
    result = planktide.run(POND, "out", set={"x": start, "loss": 1}, zones=zones, budget="80%")
    found, compared = summary("out"), result.where(result["status_uncontrolled"] == 0)
    assert (found["cells"]["solved"], found["cells"]["rescued"], found["cells"]["failed"]) == (48, 16, 0)
    assert "16 cells have a result only with control: without it, x falls below zero" in found["warnings"][-1]
    for row in (found["results"][0], found["zones"][0]):
        assert row["cost"] == pytest.approx(found["budget"][0]["spent"], rel=1e-6)
        assert row["rescued_cost"] == pytest.approx(total(result, "cost") - total(compared, "cost"), rel=1e-6)
        assert row["biomass_uncontrolled"] == pytest.approx(2)
        assert row["biomass_controlled"] == pytest.approx(float(compared["x_controlled"][-1].mean()), rel=1e-4)
    assert (np.asarray(Image.open("out/figures/x.png").convert("RGB")) == (0x4D, 0x26, 0)).all(axis=2).mean() > 0.01
    with pytest.raises(ValueError, match="cheapest plan costs"):
        run(POND, set={"x": start, "loss": 1}, budget="1%")


def test_a_single_rescue_is_reported_with_its_plan(cli):
    run(POND, set={"loss": 1})
    done = cli("run", "out/scenario.toml", "-o", "again")
    assert (done.code, "with control, and no result without" in done.out) == (0, True)
    assert "x falls below zero or is not finite at step 6" in done.err
    assert "does not last that long" in Path("again/report.html").read_text(encoding="utf-8")


def test_a_floor_can_be_a_raster_and_is_priced_and_drawn(cli):
    floors = np.where(field() > 2.3, 1.2, field() / 2.6)
    done = cli("run", "competition-running", "--set", f"reserve_x_floor={geotiff('f.tif', floors)}", "-o", "out")
    result = xr.load_dataset("out/result.nc")
    assert done.code == 3
    assert "4 infeasible: reserve_x cannot be kept at its floor at step 1" in done.out
    assert "The minimum population of reserve_x" in done.out
    assert not (result["reserve_x_controlled"][1:] < np.float32(floors)).any()
    assert (result["reserve_x_floor_price"] > 0).values.tolist() == ((floors > 0.69) & (floors < 1)).tolist()
    assert Path("out/figures/floor_price.png").exists()
