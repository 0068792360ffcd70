"""Users' own models and arrays through `run`: floors, rescues, budgets, stored scenarios and sweeps."""

import csv
from pathlib import Path

import numpy as np
import pytest
import shapely
import xarray as xr
from PIL import Image
from samples import field, geojson, geotiff, mapped, summary

import planktide
from planktide import Control, Model, Parameter, State
from planktide.execution import trials


def run(source, folder="out", **options):
    return planktide.run(source, folder, figures=False, overwrite=True, **options)


def total(result, name):
    return float((result[name].astype(float) * result["cell_area"]).sum())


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
    assert np.ravel(gains) == pytest.approx(total(result.assign(extra=extra), "extra"), rel=1e-5)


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
        if np.isclose(np.mean(options.get("price", 0)), 6, rtol=1e-3):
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
    assert "The floor of reserve_x" in done.out
    assert not (result["reserve_x_controlled"][1:] < np.float32(floors)).any()
    assert (result["reserve_x_floor_price"] > 0).values.tolist() == ((floors > 0.69) & (floors < 1)).tolist()
    assert Path("out/figures/floor_price.png").exists()


def test_a_python_model_is_stored_whole_and_reruns():
    def rates(s, c, p):
        limited = np.minimum(s.kelp, p["lambda"]) * np.exp(-1 / 3 * c.E) + abs(s.kelp - 0.1) ** 1.5 / 50
        return np.where((s.kelp > 1) & (p.pi != 2), limited, -s.kelp * np.tanh(c.E)) * 0.1 + c.E

    model = Model(
        'odd "name"',
        states={"kelp": State(lambda p: 2 * p.pi, "t", "kelp", threshold=lambda p: p.pi / 7)},
        controls={"E": Control(0, lambda p: p.pi, "t", "planting", limits=(0, 9))},
        parameters={"lambda": Parameter(90, above=0), "pi": Parameter(np.pi, at_most=5)},
        ode=rates,
        dt=0.25,
        cost=lambda c, p: c.E**2,
        terminal=lambda s, p: np.log(s.kelp),
        steps=3,
    )
    first = run(model)
    xr.testing.assert_identical(planktide.run("out/scenario.toml", "again"), first)

    text = Path("out/scenario.toml").read_text()
    Path("bad.toml").write_text(text.replace('cost = "', "cost = \"open('ran', 'w').write('x') + "))
    with pytest.raises(ValueError, match="is not a declared name"):
        planktide.run("bad.toml")
    assert not Path("ran").exists()


def test_arrays_run_like_files_and_rerun():
    chlorophyll = planktide.open_raster(mapped("chl_2019-05-01.nc"))
    layer = xr.DataArray(field() / 10, {"lat": chlorophyll["lat"].values, "lon": chlorophyll["lon"].values})
    expected = run("chl_2019-05-01.nc", "files", set={"delta1": geotiff("d.tif", field() / 10)})
    for _ in range(2):
        xr.testing.assert_equal(run(chlorophyll, set={"delta1": layer}, steps=np.int64(12)), expected)
    xr.testing.assert_equal(planktide.run("out/scenario.toml", "again"), expected)
    run(chlorophyll)
    assert len(list(Path("out/inputs").iterdir())) == 1
    with pytest.raises(ValueError, match="latitude and longitude"):
        run(xr.DataArray(field(), dims=("a", "b")), "refused")
    assert not Path("refused").exists()


def test_x_and_y_may_be_a_models_own_names_on_a_projected_grid():
    model = Model(
        "own",
        states={"x": State(5)},
        controls={"y": Control(0, 9)},
        parameters={"w": Parameter(1)},
        step=lambda s, c, p: s.x + c.y,
        benefit=lambda s, c, p: s.x,
        cost=lambda c, p: p.w * c.y**2,
        steps=2,
    )
    weights = geotiff("w.tif", field(), 4e5, 3.5e6, 300, "EPSG:32629")
    result = planktide.run(model, "out", set={"w": weights}, sweep={"x": "1:3:2"})
    assert result["x_controlled"][0, :, 0, 0].values.tolist() == result["x_swept"].values.tolist() == [1, 3]
    assert result["y_schedule"][0, 0].values == pytest.approx(0.5 / field(), rel=1e-6)
    assert result["x"][0] == 400_150


@pytest.mark.parametrize(
    ("written", "count", "warns"),
    [
        ("[100, 200, 30]", 30, True),
        ('"100:200:30"', 30, False),
        ('"200,100,30"', 3, False),
        ("{values = [1, 2]}", 2, False),
    ],
)
def test_sweeps_are_spans_or_lists(cli, written, count, warns):
    Path("a.toml").write_text(f'case = "plankton-reference"\nfigures = false\n[sweep]\nW1 = {written}')
    assert ("means 30 values from 100 to 200" in cli("run", "a.toml", "-o", "out").err) == warns
    assert "Warning" not in cli("run", "out/scenario.toml", "-o", "again").err
    assert len(list(csv.DictReader(Path("again/sweep.csv").read_text().splitlines()))) == count


def test_a_span_that_the_first_release_stored_as_a_list_is_no_mistake(cli):
    cli("run", "plankton-reference", "--sweep", "W1=100,200,300", "--no-figures", "-o", "out")
    assert xr.load_dataset("out/result.nc")["W1"].values.tolist() == [100, 200, 300]
    Path("old.toml").write_text(
        Path("out/scenario.toml").read_text().replace('"100.0,200.0,300.0"', "[100.0, 200.0, 4]")
    )
    done = cli("run", "old.toml")
    assert ("4 solved" in done.out, "Warning" in done.err) == (True, False)


@pytest.mark.parametrize(("unit", "value"), [("kg m-3", 2.5e-6), ("ug/L", 2.5), ("log10(mg m-3)", np.log10(2.5))])
def test_solve_converts_a_stated_unit(unit, value):
    chlorophyll = xr.DataArray([value], dims="cell", attrs={"units": unit})
    zooplankton = xr.DataArray([0.35], dims="cell", attrs={"units": "g m-3"})
    result = planktide.solve("plankton", chlorophyll=chlorophyll.chunk(), zooplankton=zooplankton)
    assert [result[name].values[0] for name in ("chlorophyll", "objective_controlled")] == pytest.approx(
        [2.5, 6158.6154]
    )
    with pytest.raises(ValueError, match="cannot be converted to mg m-3"):
        planktide.solve("plankton", chlorophyll=chlorophyll.assign_attrs(units="mmol m-3"))
