"""Plans for a bay that has one monitoring series and no map."""

import numpy as np
import pytest
from rivers import by_name, months, write_bay
from samples import stored, summary, table

import planktide


def test_with_steady_loads_the_cut_is_that_of_the_equilibrium(cli):
    table("bay.csv", "date,chlorophyll (ug/L)", [(date, 20) for date in months(2)])
    table("sectors.csv", "name,load,first_price,price", [("farms", 600, 0, 1000), ("sewage", 400, 0, 4000)])
    done = cli("run", "bay.csv", "--sources", "sectors.csv", "--target", "17 ug/L", "--set", "grazing=0", "-o", "out")
    assert done.code == 0, done.err
    # With no grazing, X is C. A tonne counts alike from both, so their last tonnes cost the same.
    tonnes, sectors = 1000 * 0.15 / 0.35, by_name("out/sources.csv", "name")
    assert sectors["farms"]["treatment_mean"] == pytest.approx(tonnes / 700, rel=1e-4)
    assert sectors["sewage"]["treatment_mean"] == pytest.approx(tonnes / 2800, rel=1e-4)
    assert by_name("out/zones.csv", "zone")["bay"]["evidence"] == "assumed"
    assert "nitrogen_controlled" not in stored("out")  # its volume is not known
    assert cli("run", "out/scenario.toml", "--no-figures", "-o", "again").code == 0
    assert summary("again")["decision"] == summary("out")["decision"]


def test_a_model_whose_level_needs_a_volume_is_refused():
    toxic = planktide.Model(
        "toxic",
        states={"copper": planktide.State(0, "mg m-3", drifts=True)},
        sources=planktide.Source(
            loads={"copper": "load"},
            controls={"w": planktide.Control(0, 1, steady=True)},
            discharge=lambda control, p: (1 - control.w) * p.load,
            depth=5,
            decay={"copper": 1},
        ),
        step=lambda state, control, p: (),
        time_unit="month",
    )
    write_bay(3)
    with pytest.raises(ValueError, match="depends on the volume"):
        planktide.run("bay.csv", "out", model=toxic, loads="loads.csv", target="90%")


def bay_with(loads, first=2001, years=4):
    """Steady chlorophyll from 2001, and two sources that each have the `loads`, by month from the year `first`."""
    table("bay.csv", "date,chlorophyll (ug/L)", [(date, 10) for date in months(years)])
    dated = zip(months(len(loads) // 12, first), loads, strict=True)
    table("loads.csv", "date,name,TN (t/month)", [(date, name, load) for date, load in dated for name in "AB"])
    return "run", "bay.csv", "--loads", "loads.csv", "--no-figures", "-o", "out"


@pytest.mark.parametrize("more", [("--target", "85%", "--season", "11:4"), ("--target", "100%")])
def test_years_that_are_all_the_usual_one_all_hold(cli, more):
    assert cli(*bay_with(np.tile(50 + 5 * np.arange(12), 4)), *more).code == 0
    zone = by_name("out/zones.csv", "zone")["bay"]
    assert zone["years_held"] == zone["years_observed"] > 0


def test_the_same_cut_everywhere_is_a_share_of_the_load_and_not_of_the_bound(cli):
    done = cli(*bay_with([50] * 48), "--target", "85%", "--set", "treatment_max=0.6")
    assert done.code == 0
    assert summary("out")["decision"]["uniform"]["level"] == pytest.approx(
        by_name("out/sources.csv", "name")["A"]["treatment_mean"], rel=1e-3
    )


def test_loads_of_other_years_or_of_another_season_are_named(cli):
    assert "shares fewer than three with the chlorophyll" in cli(*bay_with([50] * 48, 1981), "--target", "85%").out
    done = cli(*bay_with(([50] * 3 + [0] * 9) * 4), "--target", "85%", "--season", "10:12", "--overwrite")
    assert "of its mean over the year" in done.err
    assert "Warning" not in cli(*bay_with([50] * 96, 1997), "--target", "85%", "--overwrite").err


def plan_for_two_sectors(cli, *tables):
    table("bay.csv", "date,chlorophyll (ug/L)", [(date, 20) for date in months(1)])
    done = cli("run", "bay.csv", *tables, "--target", "90%", "--no-figures", "-o", "out", "--overwrite")
    assert done.code == 0, done.err
    return done, by_name("out/sources.csv", "name")["farms"]["treatment_mean"]


def test_the_table_of_sources_overrules_the_prices_and_bounds_beside_dated_loads(cli):
    rows = [(name, date, 50, price, 0.4) for name, price in (("farms", 4e3), ("sewage", 9e4)) for date in months(1)]
    table("loads.csv", "name,date,TN (t/month),price,treatment_max", rows)
    table("sectors.csv", "name,load,treatment_max", [("farms", 600, 0.25), ("sewage", 600, "")])
    assert plan_for_two_sectors(cli, "--loads", "loads.csv")[1] == pytest.approx(0.4)
    done, cut = plan_for_two_sectors(cli, "--loads", "loads.csv", "--sources", "sectors.csv")
    assert (cut, "differ in treatment_max" in done.err) == (pytest.approx(0.25), True)


def test_prices_that_change_over_the_years_are_not_averaged_in_silence(cli):
    table("loads.csv", "name,date,TN (t/month),price", [("farms", d, 50, 4e3 + k) for k, d in enumerate(months(2))])
    assert "price changes over time" in plan_for_two_sectors(cli, "--loads", "loads.csv")[0].err


def test_columns_of_prices_and_bounds_are_read_in_words_or_else_named(cli):
    rows = [("farms", 600, 3000, 4000, 0.25), ("sewage", 600, 3000, 20_000, 1)]
    table("sectors.csv", "name,load,First price,Price,max treatment", rows)
    done, cut = plan_for_two_sectors(cli, "--sources", "sectors.csv")
    assert (cut, "illustrative" in done.out, "is not used" in done.err) == (pytest.approx(0.25), False, False)
    table("sectors.csv", "name,load,First price,Cost per tonne,Treatment limit", rows)
    assert (
        "Cost per tonne, Treatment limit would bear"
        in cli("run", "bay.csv", "--sources", "sectors.csv", "--target", 9).err
    )
    done, _ = plan_for_two_sectors(cli, "--sources", "sectors.csv:ignore=Cost per tonne,Treatment limit")
    assert "Give your own price " in done.out


@pytest.mark.parametrize(
    ("more", "idle"),
    [
        (("--set", "largest_share=0.5"), "largest_share"),
        (("--vary", "chlorophyll_yield=0.05:0.2", "--members", "8"), "chlorophyll_yield"),
        (("--set", "spread=0.4", "--set", "mean_ratio=1.2"), "spread"),
        (("--set", "spread=0.4"), None),
    ],
)
def test_an_input_that_only_makes_an_unused_default_is_named(cli, more, idle):
    done = cli(*bay_with([50] * 48), "--target", "85%", *more)
    assert done.code == 0
    assert f"{idle} has no effect" in done.err if idle else "Warning" not in done.err
    assert cli("run", "out/scenario.toml", "-o", "again").err.count("has no effect") == bool(idle)


def test_the_calibration_of_a_bay_names_an_assumption_that_is_for_maps(cli):
    write_bay(8)
    done = cli("calibrate", "bay.csv", "--loads", "loads.csv", "--set", "largest_share=0.5", "-o", "fitted")
    assert done.code == 0, done.err
    assert "largest_share has no effect" in done.err


@pytest.mark.parametrize(
    ("prices", "target", "is_arbitrary"),
    [((0, 0), "90%", True), ((0, 900), "90%", True), ((0, 900), "75%", False), ((0, 0), "100%", False)],
)
def test_a_plan_says_when_free_treatment_leaves_it_arbitrary(cli, prices, target, is_arbitrary):
    table("bay.csv", "date,chlorophyll (ug/L)", [(date, 20) for date in months(1)])
    table("sectors.csv", "name,load,first_price,price", [("farms", 600, 0, prices[0]), ("sewage", 400, 0, prices[1])])
    asked = "--target", target, "--set", "grazing=0", "--no-figures"
    done = cli("run", "bay.csv", "--sources", "sectors.csv", *asked, "-o", "out")
    assert done.code == 0, done.err
    assert ("costs nothing" in done.err) == is_arbitrary
    if target == "75%":  # the 600 free tonnes are not enough
        cuts = [source["tonnes_removed"] for source in by_name("out/sources.csv", "name").values()]
        assert sorted(cuts) == pytest.approx([1000 * 0.25 / 0.35 - 600, 600], rel=1e-4)


def test_a_source_with_no_load_is_not_taken_for_a_free_one(cli):
    table("sectors.csv", "name,load", [("farms", 600), ("closed", 0)])
    assert "costs nothing" not in plan_for_two_sectors(cli, "--sources", "sectors.csv")[0].err


@pytest.mark.parametrize("more", [("--budget", "0"), ("--budget", "0%"), ("--budget", "0", "--target", "70%")])
def test_a_budget_of_nothing_still_buys_what_is_free(cli, more):
    table("bay.csv", "date,chlorophyll (ug/L)", [(date, 20) for date in months(1)])
    table("sectors.csv", "name,load,first_price,price", [("farms", 600, 0, 900), ("sewage", 400, 0, 0)])
    options = "--model", "plankton-nutrients", "--set", "grazing=0", "--no-figures", "-o", "out"
    done = cli("run", "bay.csv", "--sources", "sectors.csv", *more, *options)
    assert done.code == (3 if "--target" in more else 0), done.err
    decision = summary("out")["decision"]
    assert decision["cost"] == 0
    assert decision["zones"][0]["level"] == pytest.approx(20 * (1 - 0.35 * 0.4), rel=1e-5)


@pytest.mark.parametrize("more", [("--set", "price=90000"), ("--vary", "price=10000:40000", "--members", "8")])
def test_a_price_that_every_source_overrules_is_named(cli, more):
    table("sectors.csv", "name,load,price", [("farms", 600, 5000), ("sewage", 400, 8000)])
    assert "Every source has its own price" in plan_for_two_sectors(cli, "--sources", "sectors.csv", *more)[0].err
    table("sectors.csv", "name,load,price", [("farms", 600, 5000), ("sewage", 400, "")])
    assert "has no effect" not in plan_for_two_sectors(cli, "--sources", "sectors.csv", *more)[0].err


def test_a_calibrated_plan_is_the_same_when_it_is_run_again(cli):
    write_bay(8)
    scatter = np.random.default_rng(0).lognormal(0, 0.5, 96)
    table("bay.csv", "date,chlorophyll (ug/L)", list(zip(months(8), 10 * scatter, strict=True)))
    assert cli("calibrate", "bay.csv", "--loads", "loads.csv", "-o", "fitted").code == 0
    assert cli("run", "--calibration", "fitted", "--target", "95%", "--no-figures", "-o", "out").code == 0
    again = cli("run", "out/scenario.toml", "-o", "again")
    assert summary("again")["decision"] == summary("out")["decision"]
    assert summary("again")["decision"]["zones"][0]["today"] == pytest.approx(10 * scatter.mean(), rel=0.02)
    assert "the calibration's is not used" not in again.err
    assert "chlorophyll has no effect" in cli("run", "out/scenario.toml", "--set", "chlorophyll=20", "-o", "idle").err
