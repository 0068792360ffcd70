"""Runs with transport, as a user makes them."""

import csv
import runpy
from pathlib import Path

import numpy as np
import pytest
import shapely
import xarray as xr
from samples import REFERENCE, ROOT, currents, geojson, geotiff, gridded, is_cf_clean, mapped, stored, summary, table

import planktide
from planktide import Control, Model, Parameter, State, Transport
from planktide.execution.workspace import progress
from planktide.inputs import limits
from planktide.models.solvers import fbsm
from planktide.models.solvers.problem import Problem

LAT, LON = np.arange(30.125, 33, 0.25), np.arange(-39.875, -36, 0.25)  # open ocean
CHLOROPHYLL = 0.3 + 0.1 * np.arange(len(LAT))[:, None] + 0.01 * np.arange(len(LON))
SOURCES = [("south", -39.1, 30.6, 4000), ("north", -39.1, 32.1, 4000), ("large", -38.1, 31.4, 20000)]
BARE = ("-o", "out", "--no-figures", "--overwrite")


def inputs(sources=SOURCES, header="name,lon,lat,load", chlorophyll=CHLOROPHYLL, name="chl_2019-03.nc"):
    files = gridded(name, chlorophyll, lat=LAT, lon=LON), currents(lat=LAT, lon=LON), table("s.csv", header, sources)
    return "run", files[0], "--currents", files[1], "--sources", files[2]


def rows(folder="out"):
    with Path(folder, "sources.csv").open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def column(name, folder="out"):
    return np.array([float(row[name] or "nan") for row in rows(folder)])


def on_the_grid(values=CHLOROPHYLL):
    return xr.DataArray(values, {"lat": LAT, "lon": LON})


def test_the_open_sea_meets_its_reference(cli):
    lat, lon = np.arange(28.05, 32, 0.1), np.arange(-39.95, -34, 0.1)
    gridded("chl.nc", np.outer(0.2 * 10 ** ((lat - 28) / 4), np.ones(len(lon))), lat=lat, lon=lon)
    places = [(-39.05, 28.95, 4000), (-39.05, 31.05, 4000), (-38.05, 30.05, 40000), (-34.55, 31.05, 4000)]
    flow = currents(lat=np.arange(26.0, 35), lon=np.arange(318.0, 329))
    assert (
        cli("run", "chl.nc", "--currents", flow, "--sources", table("s.csv", "lon,lat,load", places), *BARE).code == 0
    )
    known, outcome = REFERENCE["outfalls"], summary("out")["results"][0]
    for name in ("gain", "cost"):
        assert outcome[name] == pytest.approx(known[name], rel=0.03)
    assert column("cost").sum() == pytest.approx(outcome["cost"], rel=1e-9)
    for name in ("treatment_mean", "value_per_tonne"):
        assert column(name) == pytest.approx(known[name], rel=0.03)
    assert column("rank").tolist() == [2, 1, 3, 4]

    result = stored("out")
    assert float(result["value_per_tonne"].sel(lon=-39.05, lat=31.05)) == pytest.approx(column("value_per_tonne")[1])
    xr.testing.assert_allclose(result["phytoplankton_uncontrolled"][-1].drop_vars("step"), 50 * result["chlorophyll"])
    untreated, treated = summary("out")["transport"][0]["balances"]
    assert (untreated["released"], untreated["stored"]) == (pytest.approx(52_000), pytest.approx(0, abs=1e-3))
    assert treated["released"] == pytest.approx(52_000 - column("tonnes_removed").sum())
    assert treated["decayed"] + treated["left"] + treated["stored"] == pytest.approx(treated["released"], rel=1e-9)
    held = (result["pollutant_controlled"] * result["cell_area"]).sum(["lat", "lon"]) * 20 / 1e3
    assert float(held[-1] - held[0]) == pytest.approx(treated["stored"])
    assert is_cf_clean("out/result.nc")


def test_the_value_of_a_tonne_is_what_a_small_treatment_gains(cli):
    cli(*inputs(SOURCES[:1]), "--plan", "treatment=1e-4", *BARE)
    plan = summary("out")["results"][0]["plan"]
    assert plan["gain"] / (1e-4 * 4000) == pytest.approx(column("value_per_tonne")[0], rel=1e-3)
    assert plan["cost"] == pytest.approx(1000 * 4000 * 1e-8 / 2, rel=1e-5)


FISHERY = runpy.run_path(str(ROOT / "examples/dispersal.py"))["DISPERSAL"]
GROWTH = Model(
    "growth",
    states={"kelp": State(1, drifts=True, relative_to=lambda p: p.usual), "urchins": State(0.5)},
    controls={"cull": Control(0, 2)},
    parameters={"usual": Parameter(1), "transport": Parameter(0.4)},
    ode=lambda x, u, p: (3 * x.kelp * (1 - x.kelp - x.urchins), x.urchins * (p.transport - u.cull)),
    benefit=lambda x, u, p: x.kelp,
    cost=lambda u, p: u.cull**2,
    steps=4,
    time_unit="month",
)
SEASON = xr.DataArray(1.5 + np.sin(np.arange(13)), dims="step")


@pytest.mark.parametrize(
    ("model", "given"),
    [
        ("plankton-anchored", {"chlorophyll": on_the_grid(), "baseline": SEASON * on_the_grid(), "save": "final"}),
        (FISHERY, {"habitat": on_the_grid(), "harvest_max": SEASON / 10, "starts": 2}),
        (GROWTH, {"usual": SEASON[:5] * on_the_grid()}),
    ],
    ids=["anchored", "fishery", "ode"],
)
def test_still_water_gives_the_uncoupled_result(model, given):
    alone, together = planktide.solve(model, **given), planktide.solve(model, **given, transport=Transport(0, 0, 0))
    assert not together["status"].any()
    for name in set(alone.data_vars) - {"residual", "iterations", "objective_spread"}:
        xr.testing.assert_allclose(together[name], alone[name], rtol=2e-5, atol=2e-5)
    xr.testing.assert_allclose(together["objective_controlled"], alone["objective_controlled"], rtol=1e-6)


def test_a_models_own_input_named_transport_wins():
    assert planktide.solve(GROWTH, transport=0.1)["cost"] < planktide.solve(GROWTH)["cost"]


def test_solve_takes_a_grid_in_any_order_with_further_dimensions():
    east, chlorophyll = on_the_grid(CHLOROPHYLL / 10), on_the_grid()
    usual = planktide.solve("plankton-anchored", chlorophyll=chlorophyll, transport=Transport(east, -0.02))

    def turned(array):
        return array.isel(lat=slice(None, None, -1)).T.rename(lat="latitude", lon="longitude")

    in_centimetres = (100 * turned(east)).assign_attrs(units="cm/s").expand_dims(step=12)
    weights = xr.DataArray([100.0, 215.0], dims="case")
    other = planktide.solve(
        "plankton-anchored",
        chlorophyll=turned(chlorophyll).chunk(),
        W1=weights,
        transport=Transport(in_centimetres, -0.02),
    )
    found = other["u"].isel(case=1).transpose("interval", "longitude", "latitude")
    np.testing.assert_allclose(found, usual["u"].values.transpose(0, 2, 1)[..., ::-1], atol=1e-6)
    assert (other["u"].isel(case=0).mean() > found.mean()).item()
    again = planktide.simulate(
        "plankton-anchored", chlorophyll=chlorophyll, u=usual["u"], v=usual["v"], transport=Transport(east, -0.02)
    )
    xr.testing.assert_allclose(again["objective_controlled"], usual["objective_controlled"])


def test_cloud_carries_water_and_land_does_not():
    lat, lon = np.arange(30.125, 33, 0.25), np.arange(-11.875, -8, 0.25)
    dye = xr.DataArray(np.where(lon < -11, 2.0, np.nan) * np.ones((len(lat), 1)), {"lat": lat, "lon": lon})
    dye[-1, 5] = 8
    result = planktide.solve(FISHERY, fish=dye, transport=Transport(0.05))
    inland, cloud = result.sel(lat=31.125, lon=-8.375), result.sel(lat=31.125, lon=-10.375)
    assert (int(inland["status"]), int(cloud["status"]), float(cloud["filled"])) == (1, 0, 1)
    assert result["fish_controlled"][0, [4, -1], 6].values.tolist() == [2, 8]
    assert float(result["filled"][0, 0]) == 0


def test_a_control_with_no_gradient_at_zero_is_not_left_at_a_minimum():
    model = Model(
        "ridge",
        states={"x": State(1, drifts=True)},
        controls={"u": Control(0, 50)},
        step=lambda x, u, p: x.x + u.u**2,
        cost=lambda u, p: u.u**4,
        terminal=lambda x, p: x.x,
        steps=2,
        time_unit="day",
    )
    result = planktide.solve(model, x=on_the_grid(), transport=Transport())
    assert result["u"].values == pytest.approx(0.5**0.5, abs=1e-5)


def test_a_sea_that_fails_is_no_result(cli, monkeypatch):
    monkeypatch.setattr(fbsm, "MAX_SWEEPS", 1)
    done = cli(*inputs(), "-o", "out", "--budget", "50%", "--vary", "decay=0.5:2", "--members", 8, "--steps", 2)
    assert (done.code, "not converged" in done.out) == (3, True)
    assert stored("out")["pollutant_controlled"].isnull().all()
    assert np.isnan(column("treatment_mean")).all()
    sinking = Model(
        "sinking",
        states={"x": State(1, drifts=True)},
        controls={"u": Control(0, 1)},
        parameters={"loss": Parameter(0.2)},
        step=lambda x, u, p: x.x - p.loss + u.u,
        terminal=lambda x, p: x.x,
        cost=lambda u, p: u.u**2,
        time_unit="day",
    )
    monkeypatch.undo()
    result = planktide.solve(sinking, x=on_the_grid(), loss=xr.DataArray([0.2, 2], dims="case"), transport=Transport())
    corner = result.isel(lat=0, lon=0)
    assert [corner[name].values.tolist() for name in ("status", "status_uncontrolled")] == [[0, 3], [3, 3]]


def test_sources_keep_their_own_rows_prices_and_bounds(cli):
    sources = [
        ("=first", -39.1, 31.1, 3000, "", ""),
        ("same cell", -39.05, 31.15, 1000, "", ""),
        ("dear", -39.1, 31.1, 500, 4000, ""),
        ("capped", -39.1, 31.1, 500, "", 0.01),
        ("free", -39.1, 31.1, 10, 0, 0.8),
        ("clean", -39.1, 31.1, 0, "", ""),
        ("far", 10, 31.1, 77, "", ""),
    ]
    done = cli(*inputs(sources, "name,lon,lat,load,price,treatment_max"), *BARE)
    assert "Left out: 1 outside the box (77 t a year)" in done.out
    assert [row["name"] for row in rows()] == ["'=first", *(source[0] for source in sources[1:-1])]
    first, same, dear, capped, free, clean = column("treatment_0")
    assert (same, 4 * dear, capped, free, clean) == pytest.approx((first, first, 0.01, 0.8, 0), abs=1e-5)
    assert len(set(column("value_per_tonne"))) == 1
    assert rows()[-1]["rank"] == ""


def test_a_source_on_land_moves_within_its_reach(cli):
    lat, lon = np.arange(30.125, 33, 0.25), np.arange(-11.875, -7, 0.25)
    gridded("chl.nc", np.where(lon < -10, 1.0, np.nan) * np.ones((len(lat), 1)), lat=lat, lon=lon)
    job = (
        "run",
        "chl.nc",
        "--sources",
        table("s.csv", "name,lon,lat,load", [("a", -9.3, 31.125, 50), ("b", -7.2, 30.2, 9)]),
    )
    done = cli(*job, *BARE)
    assert "Left out: 1 over 100 km from the sea (9 t a year)" in done.out
    assert (column("sea_lon"), column("moved_km")) == (-9.875, pytest.approx(54.8, abs=0.1))
    cli(*job, *BARE, "--source-reach", 300)
    assert len(rows()) == 2
    assert "raise --source-reach" in cli(*job, *BARE, "--source-reach", 10).err


def test_a_budget_zones_and_ranges(cli):
    halves = {"south": shapely.box(-40, 30, -36, 31.3), "north": shapely.box(-40, 31.3, -36, 33)}
    ranges = ("--vary", "decay=0.5:2", "--vary", "diffusivity=100:1000", "--members", 16)
    done = cli(*inputs(), "--zones", geojson("z.json", halves), "--budget", "25%", *ranges, "-o", "out")
    found = summary("out")
    (budget,), (outcome,), (sea,) = found["budget"], found["results"], found["transport"]
    assert 0.999 * budget["cap"] <= column("cost").sum() <= budget["cap"] == budget["unconstrained_cost"] / 4
    assert budget["uniform_gain"] < budget["gain"] == pytest.approx(outcome["gain"])
    assert [row["zone"] for row in rows()] == ["south", "north", "north"]
    assert [zone["cost"] for zone in found["zones"]] == pytest.approx([column("cost")[0], column("cost")[1:].sum()])
    assert sum(zone["gain"] for zone in found["zones"]) == pytest.approx(outcome["gain"])
    assert outcome["ranges"]["gain_p10"] < outcome["gain"] < outcome["ranges"]["gain_p90"]
    assert (column("value_p10") < column("value_per_tonne")).all()
    assert (column("share_first").tolist(), sea["rank_agreement"] >= 0.5) == ([0, 1, 0], True)
    assert "north ranks first in 100% of the parameter draws" in done.out
    figures = {path.stem for path in Path("out/figures").iterdir()}
    assert {"plume", "biomass_gained", "harm", "sources", "mass_balance", "currents", "sensitivity"} <= figures
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert page.index('id="sources"') < page.index('id="answer"')
    assert '<tr><td>diffusivity</td><td data-label="Value">500</td>' in page

    cli("run", "out/scenario.toml", "-o", "again", "--no-figures")
    assert rows("again") == rows()
    assert cli("plot", "out", "-o", "redrawn", "--step", 3).code == 0


def test_only_zones_counts_the_zones_but_moves_all_the_water(cli):
    ring = shapely.box(-40, 30, -36, 33) - shapely.box(-38.5, 31, -37.5, 32)
    done = cli(*inputs(), "--zones", geojson("z.json", {"ring": ring}), "--only-zones", *BARE)
    assert "discharge but are not treated: large" in done.err
    assert column("treatment_mean")[2] == 0
    cli(*inputs(), "-o", "whole", "--no-figures")
    part, whole = (stored(folder)["pollutant_uncontrolled"][0] for folder in ("out", "whole"))
    assert int(part.isnull().sum()) == summary("out")["why_missing"]["outside_zones"] == 16
    xr.testing.assert_allclose(part, whole.where(part.notnull()))


def test_a_budget_on_cells_that_exchange_water(cli):
    chlorophyll = inputs()[1]
    cli("run", chlorophyll, "--model", "plankton-anchored", "--budget", "30%", "--diffusivity", 0, *BARE)
    cli("run", chlorophyll, "--model", "plankton-anchored", "--budget", "30%", "-o", "alone", "--no-figures")
    together, alone = (summary(folder)["budget"][0] for folder in ("out", "alone"))
    for key in ("spent", "gain", "shadow_price", "uniform_gain"):
        assert together[key] == pytest.approx(alone[key], rel=2e-3)


@pytest.mark.parametrize("edge", [31.375, 31.3])
def test_a_source_is_paid_for_once_by_zones_that_meet_and_by_each_that_overlaps(cli, edge):
    shapes = {"south": shapely.box(-40, 30, -36, edge), "north": shapely.box(-40, edge, -36, 33)}
    shapes["all"] = shapely.box(-40, 30, -36, 33)
    for count, expected in ((2, "north"), (3, "all")):
        zones = geojson("z.json", dict(list(shapes.items())[:count]))
        assert cli(*inputs(), "--zones", zones, *BARE).code == 0
        costs, whole = [zone["cost"] for zone in summary("out")["zones"]], column("cost").sum()
        assert rows()[2]["zone"] == expected
        assert (sum(costs) if count == 2 else costs[2]) == pytest.approx(whole)
    assert [row["zone"] for row in rows()[:2]] == ["south; all", "north; all"]


def test_a_budget_is_kept_where_the_best_plan_jumps_with_its_price(cli):
    large = inputs([("large", -38.1, 31.4, 400_000)], chlorophyll=np.full(CHLOROPHYLL.shape, 10.0))
    assert cli(*large, "--budget", "10%", *BARE).code == 0
    (budget,) = summary("out")["budget"]
    assert budget["spent"] == pytest.approx(column("cost").sum(), rel=1e-9)
    assert budget["spent"] <= budget["cap"]


def test_dates_and_swept_values_are_seas_of_their_own(cli):
    run, first, *rest = inputs()
    second = gridded("chl_2019-07.nc", 2 * CHLOROPHYLL, lat=LAT, lon=LON)
    cloud = gridded("chl_2019-09.nc", np.nan * CHLOROPHYLL, lat=LAT, lon=LON)
    assert cli(run, first, second, cloud, *rest, "--sweep", "decay=1,2", "--budget", "50%", *BARE).code == 0
    cli(run, second, *rest, "--set", "decay=2", "--budget", "50%", "-o", "alone", "--no-figures")
    assert [row["date"] for row in rows()[::3]] == [f"decay = {d}, 2019-0{m}-01" for d in "12" for m in "37"]
    assert column("cost")[-3:].tolist() == column("cost", "alone").tolist()


def mean_current(cli, days, speeds, name="chl_2019-03.nc", steps=12):
    flow = currents(east=np.reshape(speeds, (-1, 1, 1)), lat=LAT, lon=LON, days=days)
    chlorophyll = gridded(name, CHLOROPHYLL, lat=LAT, lon=LON)
    done = cli("run", chlorophyll, "--model", "plankton-anchored", "--currents", flow, "--steps", steps, *BARE)
    return (float(stored("out")["current_east"].mean()) if done.code == 0 else None), done.err


def test_currents_follow_the_calendar(cli):
    months, speeds = 14 + 30.4 * np.arange(12), np.arange(1, 13) / 100
    assert mean_current(cli, months, speeds, steps=3)[0] == pytest.approx(0.04)
    found, said = mean_current(cli, months, speeds, "chl_2023-12.nc", steps=2)
    assert (found, "do not cover the run's" in said) == (pytest.approx(0.065), True)
    found, said = mean_current(cli, [70, 71, 72], [0.01, 0.02, 0.06])
    assert (found, "span less than a step" in said) == (pytest.approx(0.03), True)
    assert "nothing for step 4, from 2019-07-01" in mean_current(cli, months[:6], speeds[:6])[1]
    assert "nothing for step 0" in mean_current(cli, [1, 2, 3], [0.1] * 3, "chl_2021-03.nc")[1]


def test_a_projected_grid_gives_the_same_plume(cli):
    geotiff("utm.tif", np.ones((30, 40)), 4.2e5, 3.63e6, 1e4, "EPSG:32624")
    gridded("degrees.nc", np.ones((28, 42)), lat=30.1 + np.arange(28) / 10, lon=-39.8 + np.arange(42) / 10)
    flow = currents(east=0.03, north=0.02, lat=np.arange(28.0, 36), lon=np.arange(-42.0, -33))
    sea = ("--currents", flow, "--sources", table("s.csv", "lon,lat,load", [(-39, 30.9, 900)]))
    assert cli("run", "utm.tif", *sea, "-o", "utm").code == 0
    assert cli("run", "degrees.nc", *sea, "-o", "deg", "--no-figures").code == 0
    assert column("value_per_tonne", "utm") == pytest.approx(column("value_per_tonne", "deg"), rel=0.03)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--currents uv.nc", "Use the model plankton-anchored"),
        ("--diffusivity 100 --model competition", "drifts=True"),
        ("--model plankton-outfalls", "needs sources"),
        ("--model plankton-anchored --sources s.csv", "takes no sources"),
        ("--sources s.csv --currents far.nc", "miss the run's box"),
        ("--sources s.csv --currents fast.nc", "may be winds, or in cm/s"),
        ("--sources s.csv --currents gaps.nc", "no value in 100% of this sea"),
        ("--sources swapped.csv", "not swapped"),
        ("--sources share.csv", "treatment_max .* must be at least 0 and at most 1"),
        ("--sources s.csv --diffusivity -1", "0 or more"),
        ("--sources s.csv --method sqp", "Use fbsm"),
        ("--sources s.csv --set pollutant=1", "cannot be set"),
        ("--sources s.csv --set substeps=2.5", "whole number"),
        ("--source-reach 5", "needs --sources"),
        ("--vary diffusivity=1:2", "a run with --currents"),
    ],
)
def test_bad_input_gets_one_clear_error(cli, arguments, message):
    chlorophyll = inputs()[1]
    currents("far.nc"), currents("fast.nc", 8, lat=LAT, lon=LON), currents("gaps.nc", np.nan, lat=LAT, lon=LON)
    table("swapped.csv", "lat,lon,load", [(-39, 31, 5)]), table("share.csv", "lon,lat,load,max", [(-39, 31, 5, 80)])
    done = cli("run", chlorophyll, *arguments.split(), *BARE)
    assert done.code == 2
    with pytest.raises(ValueError, match=message):
        raise ValueError(done.err)
    assert not Path("out/result.nc").exists()


def test_solve_says_what_transport_lacks():
    unitless = Model("a", states={"x": State(1, drifts=True)}, controls={"u": Control(0, 1)}, step=lambda x, u, p: x.x)
    for model, given, message in [
        (unitless, {"x": on_the_grid()}, 'time_unit="month"'),
        (FISHERY, {}, "needs a grid"),
        (FISHERY, {"fish": on_the_grid().isel(lat=[0, 1, 5, 6, 11])}, "evenly spaced"),
        ("plankton-outfalls", {"chlorophyll": on_the_grid()}, "needs sources"),
    ]:
        with pytest.raises(ValueError, match=message):
            planktide.solve(model, **given, transport=Transport())


def test_a_sea_beyond_the_limit_is_offered_a_coarser_grid(cli, monkeypatch):
    monkeypatch.setattr(limits, "MAX_SEA_CELLS", 50)
    refused = cli(*inputs(), *BARE)
    assert ("about 192 cells" in refused.err, "2 times as wide: --coarsen" in refused.err) == (True, True)
    assert not Path("out").exists()
    assert cli(*inputs(), *BARE, "--coarsen", 2).code == 0
    np.testing.assert_allclose(stored("out")["chlorophyll"], on_the_grid().coarsen(lat=2, lon=2).mean())
    monkeypatch.setattr(limits, "MAX_UPDATES", 1000)
    assert "hours" in cli(*inputs(), *BARE, "--coarsen", 2).err


def test_twenty_million_cells_are_limited_only_by_the_memory_at_hand(monkeypatch):
    size = limits.Size(Problem(planktide.built_in("plankton-nutrients"), 12, save="final"), 20e6, 30_000_000)
    monkeypatch.setattr(limits, "memory_at_hand", lambda: (64 * 2**30, "free"))
    assert limits.check_sea(size) == 1
    monkeypatch.setattr(limits, "memory_at_hand", lambda: (16 * 2**30, "free"))
    with pytest.raises(ValueError, match=r"16\.00 GiB is free\. .* 2 times as wide"):
        limits.check_sea(size)


def test_an_interrupted_solve_resumes_from_its_last_sweep(cli, monkeypatch):
    job = (*inputs(), "--budget", "40%", "--no-figures")
    cli(*job, "-o", "plain")
    monkeypatch.setattr(progress, "SAVED_EVERY", 0)
    monkeypatch.setattr(progress, "SHOWN_EVERY", 0.002)

    def stop_once_the_third_trial_is_under_way():
        if len(list(Path("out").glob(".partial-*/trial-*"))) == 2 and any(
            Path("out").glob(".partial-*/progress/*/*.npz")
        ):
            raise KeyboardInterrupt

    with monkeypatch.context() as patched:
        patched.setattr(progress, "stop_if_asked", stop_once_the_third_trial_is_under_way)
        assert cli(*job, "-o", "out").code == 130
    made = {file: file.stat().st_mtime_ns for file in Path("out").glob(".partial-*/trial-*")}
    untouched = []
    monkeypatch.setattr(
        progress, "stop_if_asked", lambda: untouched.append(made == {f: f.stat().st_mtime_ns for f in made})
    )
    done = cli(*job, "-o", "out")
    assert ("Resuming after sweep 1" in done.err, "residual" in done.err, set(untouched)) == (True, True, {True})
    assert column("treatment_mean") == pytest.approx(column("treatment_mean", "plain"), abs=1e-5)


def test_a_drifting_model_from_python_reruns_from_its_scenario():
    result = planktide.run(FISHERY, "out", currents=currents(lat=LAT, lon=LON), figures=False)
    xr.testing.assert_equal(planktide.run("out/scenario.toml", "again"), result)
    (untouched, fished) = summary("out")["transport"][0]["balances"]
    assert fished["decayed"] > untouched["decayed"]
    assert max(untouched["error"], fished["error"]) < 1e-10


def test_the_demo_is_called_synthetic(cli):
    done = cli("demo", "outfalls")
    assert (done.code, "synthetic" in done.out) == (0, True)
    assert "The input is synthetic" in Path("demo-outfalls-result/report.html").read_text(encoding="utf-8")
    assert len(rows("demo-outfalls-result")) == 8


def test_a_small_source_among_narrow_cells_is_named_if_its_plume_is_striped(cli):
    lat, lon = 76.125 + np.arange(30) / 4, 150.125 + np.arange(16) / 4
    mapped("arctic.nc", np.ones((30, 16)), lat=lat, lon=lon)
    for load, is_named in ((1, True), (500, False)):
        table("rivers.csv", "name,lon,lat,load", [("south", 152.1, 77.1, 9000), ("north", 152.1, 83.1, load)])
        done = cli("run", "arctic.nc", "--sources", "rivers.csv", "--steps", "1", "--diffusivity", "1000", *BARE)
        assert (done.code, "so narrow at north that" in done.err) == (0, is_named)
