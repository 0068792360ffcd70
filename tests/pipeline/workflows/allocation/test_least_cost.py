"""Plans for targets on a map: their optimum, what stands beside it, and the promises that they keep."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import random_targets
import shapely
import xarray as xr
from rivers import BAYS, LAT, LON, RIVERS, SEA, by_name, months, simulated, write_sea, write_series, zone_mean
from samples import ROOT, csv_rows, currents, geojson, mapped, stored, summary, table

import planktide
from planktide.errors import BrokenPromiseError
from planktide.workflows import allocation


def plan(cli, more, code=0):
    done = cli("run", *f"{SEA} --overwrite {more}".split())
    assert done.code == code, done.err
    done.zones, done.decision = by_name("out/zones.csv", "zone"), summary("out")["decision"]
    done.sources = by_name("out/sources.csv", "name")
    return done


def column(rows, name):
    return [row[name] for row in rows.values()]


def test_the_reference_problem(cli):
    lat, lon = 28.05 + np.arange(40) / 10, -39.95 + np.arange(60) / 10
    mapped("chl.nc", np.outer(0.2 * 10 ** ((lat - 28) / 4), np.ones(60)), lat=lat, lon=lon)
    currents("uv.nc", 0.05, lat=lat, lon=lon)
    rivers = [
        ("A", -38.95, 30.05, 60000, 3000, 20000, 0.8),
        ("B", -37.95, 30.45, 20000, 1000, 30000, 0.8),
        ("C", -38.45, 29.05, 30000, 3000, 12000, 0.5),
        ("D", -35.45, 31.45, 40000, 3000, 20000, 0.8),
    ]
    table("rivers.csv", "name,lon,lat,load,first_price,price,treatment_max", rivers)
    rows = [
        (name, f"2020-{month:02}", load / 12 * (1 + 0.6 * np.cos(np.pi * (month - peak) / 6)))
        for (name, _, _, load, *_), peak in zip(rivers, (3, 10, 5, 3), strict=True)
        for month in range(1, 13)
    ]
    table("loads.csv", "name,date,N (t/month)", rows)
    boxes = {"Inner": (-38.5, 29.7, -37, 30.8), "South": (-38, 28.6, -36.5, 29.6), "Wide": (-39.5, 28.5, -34.5, 31.8)}
    geojson("bays.geojson", {name: shapely.box(*box) for name, box in boxes.items()})

    done = plan(cli, "--loads loads.csv --season 3:9 --target Inner=80% --target South=88% --target Wide=97%")
    assert column(done.sources, "treatment_mean") == pytest.approx([0.60333, 0.3975, 0.19845, 0], abs=0.02)
    assert column(done.sources, "cost") == pytest.approx([294.25e6, 53.772e6, 23.177e6, 0], rel=0.02)
    for name, expected in {
        "chlorophyll_uncontrolled": [0.74208, 0.38172, 0.79383],
        "chlorophyll_controlled": [0.59366, 0.33592, 0.74432],
        "lowest_reachable": [0.52473, 0.29281, 0.6979],
    }.items():
        assert column(done.zones, name) == pytest.approx(expected, rel=0.002)
    assert column(done.zones, "shadow_price") == pytest.approx([3.7347e9, 1.0381e9, 0], rel=0.02)
    falls = [0.20192, 0.037192, 0.062131, 0.067187, 0.0011033, 0.017427, 0.0060173, 0.11705, 0.02723, 0, 0, 0.023656]
    assert [float(row["chlorophyll"]) for row in csv_rows("out/contributions.csv")] == pytest.approx(
        falls, rel=0.05, abs=2e-6
    )


@pytest.mark.parametrize("seed", range(4))
def test_random_problems_match_ipopt_and_a_simulation_meets_their_targets(seed):
    problem = random_targets.random_problem(seed)
    peer = random_targets.by_ipopt(problem)
    ours = random_targets.by_planktide(problem, peer["targets"], Path())
    zones = summary("result")["decision"]["zones"]
    assert float(ours["source_cost"].sum()) == pytest.approx(peer["cost"], rel=1e-3)
    assert ours["treatment_mean"].values == pytest.approx(peer["treatment"], abs=2e-3)
    assert [zone["lowest_reachable"] for zone in zones] == pytest.approx(peer["lowest"], rel=1e-5)
    assert [zone["shadow_price"] for zone in zones] == pytest.approx(
        peer["prices"], rel=5e-3, abs=1e-5 * peer["prices"].max()
    )

    treatment = ours["treatment_mean"].reset_coords(drop=True)
    again = random_targets.simulated(problem, problem["loads"], treatment=treatment)
    levels = again["chlorophyll_controlled"].values[random_targets.season_of(problem)].mean(axis=0)
    for zone, target in zip(problem["zones"], peer["targets"], strict=True):
        assert np.average(levels[zone], weights=again["cell_area"].values[zone]) <= target


def test_targets_that_are_met_cost_nothing(cli):
    write_sea()
    done = plan(cli, "--target Inner=100% --target Outer=130%")
    assert column(done.sources, "treatment_mean") == column(done.sources, "cost") == [0, 0, 0]
    assert column(done.zones, "shadow_price") == [0, 0]
    assert "already met" in done.out


def test_a_shadow_price_is_the_cost_of_a_stricter_target(cli):
    write_sea()
    first, second = plan(cli, "--target Inner=86%"), plan(cli, "--target Inner=85.9%")
    lowered = first.zones["Inner"]["target"] - second.zones["Inner"]["target"]
    price = (first.zones["Inner"]["shadow_price"] + second.zones["Inner"]["shadow_price"]) / 2
    assert (second.decision["cost"] - first.decision["cost"]) / lowered == pytest.approx(price, rel=2e-3)
    # At a source that is treated in part, a tonne is worth just what the next one costs.
    west = first.sources["West"]
    assert west["value_per_tonne"] == pytest.approx(3000 + 17000 * west["treatment_mean"], rel=1e-3)


def test_the_same_cut_everywhere_just_meets_the_target_and_costs_more(cli):
    write_sea()
    done = plan(cli, "--target Inner=85%")
    uniform = done.decision["uniform"]
    result = simulated(treatment=uniform["level"])
    assert zone_mean(result, result["level_controlled"], "Inner") == pytest.approx(
        done.zones["Inner"]["target"], rel=1e-5
    )
    assert float(result["source_cost"].sum()) == pytest.approx(uniform["cost"])
    assert uniform["cost"] > 1.3 * done.decision["cost"]


def test_a_target_beyond_reach_gives_the_lowest_level_the_closest_plan_and_status_3(cli):
    write_sea()
    done = plan(cli, "--target Inner=20% --target Outer=90% --set treatment_max=0.6", code=3)
    inner, outer = done.zones.values()
    most = simulated(treatment=0.6)
    assert inner["lowest_reachable"] == pytest.approx(zone_mean(most, most["level_controlled"], "Inner"), rel=1e-6)
    assert inner["chlorophyll_controlled"] == pytest.approx(inner["lowest_reachable"], rel=1e-3)
    assert (inner["met"], inner["shadow_price"], outer["met"]) == ("False", "", "True")
    assert "cannot be reached" in done.out
    assert "write 85%" in done.err
    assert "cannot be reached" in Path("out/report.html").read_text(encoding="utf-8")


def test_a_budget_buys_the_plan_that_comes_closest(cli):
    write_sea()
    needed = plan(cli, "--target 85%").decision["cost"]
    assert plan(cli, f"--target 85% --budget {2 * needed}").decision["cost"] == pytest.approx(needed)
    done = plan(cli, "--target 85% --budget 40%", code=3)
    assert 0.999 * 0.4 * needed <= done.decision["cost"] <= 0.4 * needed
    assert "too small" in done.out

    def squared_misses(treatment):
        result = simulated(treatment=xr.DataArray(treatment, dims="source"))
        levels = (
            zone_mean(result, result["level_controlled"], name) / row["chlorophyll_uncontrolled"]
            for name, row in done.zones.items()
        )
        return sum(max(level - 0.85, 0) ** 2 for level in levels)

    # Moving a tenth of the money from one treated river to the other does worse, either way.
    loads, costs = (np.array(column(done.sources, name)) for name in ("load", "cost"))
    for way in (1, -1):
        moved = costs + way * 0.1 * costs.sum() * np.array([1, 0, -1])
        other = (np.sqrt(3000**2 + 2 * 17000 * moved / loads) - 3000) / 17000
        assert squared_misses(other) > squared_misses(column(done.sources, "treatment_mean"))
    assert plan(cli, "--target 85% --budget 0", code=3).decision["cost"] == 0


def test_with_no_target_it_shows_contributions_and_a_cost_curve_that_plans_bear_out(cli):
    write_sea()
    done = plan(cli, "--model plankton-nutrients")
    assert done.decision["cost"] == 0
    without = simulated(treatment=xr.DataArray([1.0, 0, 0], dims="source"))
    fall = zone_mean(without, without["level_uncontrolled"] - without["level_controlled"], "Inner")
    assert float(csv_rows("out/contributions.csv")[0]["chlorophyll"]) == pytest.approx(fall, rel=1e-6)
    share = fall / zone_mean(without, without["level_uncontrolled"], "Inner")
    assert f"West contributes most: without it, the level would be {share:.0%} lower." in done.out
    level, cost = done.decision["zones"][0]["curve"][5]
    assert plan(cli, f"--target Inner={level}").decision["cost"] == pytest.approx(cost, rel=2e-3)
    assert 0.999e8 <= plan(cli, "--model plankton-nutrients --budget 1e8").decision["cost"] <= 1e8


def test_a_season_crosses_the_new_year_and_a_series_gives_each_month_its_mean(cli):
    write_sea()
    by_month = np.tile(np.arange(1.0, 13), 2) * np.repeat([0.5, 1.5], 12)
    write_series("chl.nc", by_month[:, None, None] * np.ones((8, 12)), months(2))
    done, one_winter = plan(cli, "--target Inner=95% --season 11:2"), by_month[10:14].mean()
    assert done.zones["Inner"]["chlorophyll_uncontrolled"] == pytest.approx(one_winter, rel=1e-6)
    assert "from November to February" in done.out


def test_hundreds_of_sources_and_dozens_of_zones_meet_the_conditions_for_an_optimum(cli):
    random = np.random.default_rng(0)
    places = zip(random.uniform(-40, -37, 400), random.uniform(28, 30, 400), strict=True)
    rivers = [
        (f"r{n}", *place, random.lognormal(5, 2), *np.sort(random.choice([0, 2000, 9000], 2) + 1))
        for n, place in enumerate(places)
    ]
    write_sea(rivers, "name,lon,lat,load,first_price,price")
    geojson("bays.geojson", {f"{x} {y}": shapely.box(x, y, x + 0.4, y + 0.4) for x in LON[::2] for y in LAT[::2]})
    done = plan(cli, "--target 92%")
    sources, zones = pd.read_csv("out/sources.csv"), pd.read_csv("out/zones.csv")
    first, last, w = *np.array([river[-2:] for river in rivers]).T, sources["treatment_mean"]
    balance = sources["value_per_tonne"] / (first + (last - first) * w)
    assert balance[w > 0].min() > 0.995
    assert balance[w < 1].max() < 1.005
    slack = 1 - zones["chlorophyll_controlled"] / zones["target"]
    assert slack.min() >= 0
    assert slack[zones["shadow_price"] > 0].max() < 1e-5
    assert (zones["shadow_price"] > 0).sum() > 3
    methods = pd.read_csv("out/contributions.csv").groupby("method")["name"].nunique()
    assert methods.to_dict() == {"exact": 12, "first-order": 388}
    assert done.decision["converged"]


def test_ranges_give_the_chance_of_each_target_and_the_choices_that_hold(cli):
    write_sea()
    done = plan(
        cli, "--target Inner=85% --target Outer=110% --vary share_deviation=-1:3 --vary price_factor=1:3 --members 16"
    )
    inner, outer = done.zones.values()
    assert (inner["chance_met"], outer["chance_met"]) == (0.75, 1)  # a larger share makes the same cut do more
    assert inner["chlorophyll_p10"] < inner["target"] < inner["chlorophyll_p90"]
    assert np.divide(done.decision["ranges"]["cost"], done.decision["cost"]) == pytest.approx([1.2, 2.8], abs=0.15)
    west, east = done.sources["West"], done.sources["East"]
    assert west["treatment_p10"] < west["treatment_mean"] < west["treatment_p90"]
    assert (west["share_treated"], east["share_treated"]) == (1, 0)
    usual = plan(cli, "--target Inner=85% --members 8 --vary").decision["ranges"]["varied"]
    assert set(usual) == {"decay", "diffusivity", "price_factor", "share_deviation"}


def test_a_stored_plan_reruns_and_redraws(cli):
    write_sea()
    done = plan(cli, "--target 90% --season 3:9 --plan treatment=0.5")
    assert all(words in done.out for words in ("Your own plan meets", "your own costs"))
    assert done.zones["Inner"]["chlorophyll_planned"] < done.zones["Inner"]["chlorophyll_controlled"]
    assert cli("run", "out/scenario.toml", "-o", "again", "--format", "zarr").code == 0
    assert summary("again")["decision"] == done.decision
    assert cli("plot", "again").code == 0
    assert {path.stem for path in Path("again/figures").iterdir()} == {"contributions", "cost_curve", "levels"}
    assert planktide.plot(planktide.open_result("out"), "levels").axes


@pytest.mark.parametrize(
    ("claim", "promise"),
    [
        ({"zone_level_controlled": [0.1, 0.1]}, "the level of Inner"),
        ({"zone_target": [0.1, 0.1]}, "must meet its target"),
        ({"allocation_cost": 5.0}, "costs"),
        ({"allocation_budget": 5.0}, "within"),
    ],
)
def test_a_false_claim_is_neither_published_nor_returned(monkeypatch, claim, promise):
    write_sea()
    true = allocation.zone_arrays
    monkeypatch.setattr(allocation, "zone_arrays", lambda *arguments: true(*arguments) | claim)
    asked = {"sources": "rivers.csv", "zones": "bays.geojson", "target": "90%"}
    with pytest.raises(BrokenPromiseError, match=promise):
        planktide.run("chl.nc", "out", **asked, figures=False)
    assert not Path("out/result.nc").exists()
    with pytest.raises(BrokenPromiseError, match=promise):
        planktide.allocate("chl.nc", **asked)


def test_the_report_opens_with_the_decision_and_keeps_names_as_text(cli):
    write_sea([("<b>=West", *RIVERS[0][1:]), *RIVERS[1:]])
    plan(cli, "--target Inner=85%")
    page = Path("out/report.html").read_text(encoding="utf-8")
    first_screen = page[page.index("<h1>") : page.index("</section>")]
    for words in ("tonnes of nitrogen a year", "&lt;b&gt;=West", "uniform reduction", "is assumed", "illustrative"):
        assert words in first_screen
    assert "illustrative" not in plan(cli, "--target Inner=85% --set first_price=10 --set price=90").out


class TestAnyModel:
    def test_the_cheaper_nutrient_is_cut_even_where_it_is_not_yet_the_scarcer(self, cli):
        model = f"--model {ROOT / 'examples/two_nutrients.py'} --target Inner=90%"
        write_sea([("West", -39.6, 29.1, 7200, 1100)], "name,lon,lat,nitrogen_load,phosphorus_load")
        west = plan(cli, model).sources["West"]
        assert (west["denitrifying_mean"], west["precipitating_mean"]) == pytest.approx(
            (0, 1 - (1 - 0.1 / 0.35) / 1.1), abs=1e-4
        )
        west = plan(cli, f"{model} --set phosphorus_price=1e6").sources["West"]
        assert (west["denitrifying_mean"], west["precipitating_mean"]) == pytest.approx((0.1 / 0.35, 0), abs=1e-4)

    def test_a_model_from_python_keeps_its_tracers_and_level_in_its_scenario(self, cli):
        write_sea([("West", -39.6, 29.1, 7200, 1100)], "name,lon,lat,nitrogen_load,phosphorus_load")
        model = planktide.models.registry.find_model(str(ROOT / "examples/two_nutrients.py"))
        planktide.run("chl.nc", "out", model=model, sources="rivers.csv", target="95%", figures=False)
        assert cli("run", "out/scenario.toml", "-o", "again").code == 0
        assert summary("again")["decision"]["cost"] == summary("out")["decision"]["cost"] > 0

    def test_a_pollutant_is_capped_at_the_cost_that_its_own_simulations_give(self, cli):
        write_sea()
        done = plan(cli, "--model plankton-outfalls --steps 2 --target Inner=80%")
        treatment = stored("out")["treatment"].reset_coords(drop=True)

        def level(schedule):
            result = simulated("plankton-outfalls", steps=2, treatment=schedule)
            return zone_mean(result, result["pollutant_controlled"][1:].mean("step"), "Inner")

        assert level(treatment) == pytest.approx(done.zones["Inner"]["target"], rel=1e-5)
        for step in (0, 1):  # its marginal cost is the shadow price times what it does for the zone
            nudged = treatment.copy()
            nudged[step, 0] += 0.01
            worth = done.zones["Inner"]["shadow_price"] * (level(treatment) - level(nudged)) / 0.01
            assert worth == pytest.approx(1000 * 50_000 / 12 * float(treatment[step, 0]), rel=1e-3)

    def test_cells_that_are_controlled_alone_share_their_zones_target(self):
        weed = planktide.Model(
            "weed",
            states={"weed": planktide.State(lambda p: p.chlorophyll, "t")},
            controls={"cleared": planktide.Control(0, 1)},
            parameters={"chlorophyll": planktide.Parameter(1)},
            step=lambda state, control, p: state.weed * (1 - control.cleared) ** 2,
            cost=lambda control, p: control.cleared**2,
            steps=1,
        )
        write_sea()
        result = planktide.run(
            "chl.nc", "out", model=weed, zones="bays.geojson", target={"Inner": "40%"}, figures=False
        )
        (inner, _), area = summary("out")["decision"]["zones"], float(csv_rows("out/zones.csv")[0]["area_km2"])
        assert inner["level"] == pytest.approx(0.4 * inner["today"], rel=1e-5)
        worth = inner["shadow_price"] / area * result["chlorophyll"]
        inside = shapely.contains_xy(BAYS["Inner"], *np.meshgrid(LON, LAT))
        assert result["cleared"].values[0] == pytest.approx(np.where(inside, worth / (1 + worth), 0), abs=1e-3)


def test_the_demo_is_labelled_synthetic_and_meets_its_targets(cli):
    done = cli("demo", "rivers")
    assert done.code == 0
    assert "synthetic" in done.out
    assert all(zone["met"] for zone in json.loads(Path("demo-rivers-result/summary.json").read_text())["zones"])
    assert len(list(Path("demo-rivers-result/figures").iterdir())) == 4


def test_the_report_says_how_much_of_a_zone_was_never_observed(cli):
    write_sea()
    assert "was never observed" not in plan(cli, "--target Inner=95%").out
    mapped("chl.nc", np.where(LON < -39, np.nan, 1.0) * np.ones((len(LAT), 1)), lat=LAT, lon=LON)
    assert "In 50% of Inner, chlorophyll was never observed" in plan(cli, "--target Inner=95%").out


def test_sources_of_one_name_keep_their_own_sectors(cli):
    sectors = ["farms", "sewage", "farms"]
    rivers = [("Rio Grande", *river[1:], sector) for river, sector in zip(RIVERS, sectors, strict=True)]
    write_sea(rivers, "name,lon,lat,load,sector")
    plan(cli, "--target Inner=90%")
    assert [row["sector"] for row in csv_rows("out/sources.csv")] == sectors
    totals = pd.read_excel("out/allocation.xlsx", "Sectors", index_col=0, engine="openpyxl").iloc[:, 0]
    assert totals.to_dict() == pytest.approx({"farms": 80_000, "sewage": 20_000, "All sources": 100_000})
    in_memory = planktide.allocate("chl.nc", currents="uv.nc", sources="rivers.csv", target="99%")
    assert in_memory["sector"].values.tolist() == sectors
