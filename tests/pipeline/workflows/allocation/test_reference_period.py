"""Observations give today's level and its variability, and the model only the change that a plan makes."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from compliance import is_taken_for_a_step, true_chance
from rivers import LAT, LON, SEA, by_name, months, write_sea, write_series
from samples import summary
from scipy import stats

import planktide
from planktide.models.loads.history import extreme_years
from planktide.models.loads.monthly import MonthlyLoads

RIVER = pd.DataFrame({"name": ["river"], "load": [1000]})
MONTHS = pd.date_range("2001-01", "2024-12", freq="MS")


def series(seed=0, trend=0.0):
    random = np.random.default_rng(seed)
    logs = random.normal(0, 0.15, 24).repeat(12) + random.normal(0, 0.2, len(MONTHS)) + trend * (MONTHS.year - 2024)
    return pd.Series(10 * np.exp(logs + 0.3 * np.sin(MONTHS.month)), MONTHS, name="chlorophyll (ug/L)")


def yearly(values, years=slice("2015", "2024")):
    return values[years].groupby(lambda date: date.year).mean()


def loads(**sources):
    """Each is a function of the year, which gives tonnes a month, or NaN for no row."""
    noise = np.random.default_rng(1).lognormal(0, 0.05, len(MONTHS))
    tables = [
        pd.DataFrame({"name": name, "date": MONTHS, "TN (t/month)": of_year(MONTHS.year) * noise})
        for name, of_year in sources.items()
    ]
    return pd.concat(tables).dropna()


def zone(plan):
    return {name: array.item() for name, array in plan.items() if array.dims == ("zone",)}


@pytest.mark.parametrize("seed", range(12))
def test_with_no_cut_the_years_held_are_those_observed(seed):
    """Whatever the gaps, the season and the target; as a spreadsheet would find it."""
    random = np.random.default_rng(seed)
    values = series(seed, trend=-0.02)[random.random(len(MONTHS)) > 0.12]
    first, length = int(random.integers(1, 13)), int(random.integers(4, 13))
    season = [(first - 1 + later) % 12 + 1 for later in range(length)]
    table = values.to_frame("value").assign(month=values.index.month, year=values.index.year)
    table["year"] += (season[0] > season[-1]) & (table["month"] >= season[0])
    table = table.pivot(index="year", columns="month", values="value")[season]
    table = table[table.count(axis=1) >= 0.75 * length].tail(10)
    levels = table.fillna(table.mean()).mean(axis=1)
    target = levels.mean() * random.uniform(1.001, 1.2)

    plan = planktide.allocate(values, sources=RIVER, target=target, season=f"{season[0]}:{season[-1]}")
    found, logs = zone(plan), np.log(levels)
    assert plan["tonnes_removed"].item() == 0
    assert found["chlorophyll_uncontrolled"] == pytest.approx(levels.mean(), rel=1e-9)
    assert plan["year_level_observed"][0].to_series().to_dict() == pytest.approx(levels.to_dict(), rel=1e-9)
    assert found["years_held"] == found["years_met"] == (levels <= target).sum()
    assert (found["first_year"], found["last_year"], found["years_observed"]) == (*levels.index[[0, -1]], 10)
    assert found["chance_met"] == pytest.approx(stats.t.cdf(np.log(target), 9, logs.mean(), logs.std() * 1.1**0.5))


def test_the_chance_with_a_cut_allows_for_the_error_of_the_response():
    levels = yearly(series())
    found = zone(planktide.allocate(series(), sources=RIVER, target="85%"))
    change, logs = np.log(0.85), np.log(levels)
    year = stats.t(9, logs.mean() + change, np.hypot(logs.std() * 1.1**0.5, (1 / 0.85 - 1) / 3))
    assert found["chance_met"] == pytest.approx(year.cdf(np.log(found["target"])), abs=1e-5)
    assert [found["chlorophyll_p10"], found["chlorophyll_p90"]] == pytest.approx(np.exp(year.ppf([0.1, 0.9])), rel=1e-5)
    assert found["years_held"] == (0.85 * levels <= found["target"]).sum() > found["years_met"]


def test_a_reliability_is_met_by_a_margin_and_costs_what_the_plain_plan_says():
    asked = {"sources": RIVER, "target": 11, "set": {"river_share": 0.7}}
    plain, sure = planktide.allocate(series(), **asked), planktide.allocate(series(), **asked, reliability="90%")
    found = zone(sure)
    assert (found["chance_met"], found["met"]) == (pytest.approx(0.9, abs=1e-4), 1)
    assert found["margin_of_safety"] == pytest.approx(11 - found["chlorophyll_controlled"], rel=1e-4)
    assert plain["option_cost"][-1] == pytest.approx(sure["total_cost"].item(), rel=1e-5)
    assert plain["option_tonnes"][-1].item() == pytest.approx(sure["tonnes_removed"].item(), rel=1e-5)
    assert sure["allowed_load"] + sure["tonnes_removed"] == pytest.approx(1000)
    xr.testing.assert_equal(planktide.allocate(series(), **asked, reliability="mean"), plain)

    doubted = planktide.allocate(series(), **asked, reliability="90%", vary={"river_share": (0.05, 0.95)}, members=16)
    assert zone(doubted)["chance_met"] == pytest.approx(0.9, abs=1e-4)
    assert doubted["total_cost"] > sure["total_cost"]


def test_a_reliability_out_of_reach_gives_the_best_chance_and_status_3(cli):
    series().rename_axis("date").to_csv("bay.csv"), RIVER.assign(treatment_max=0.1).to_csv("s.csv", index=False)
    done = cli("run", "bay.csv", "--sources", "s.csv", "--target", "102%", "--reliability", "95%", "-o", "out")
    row = by_name("out/zones.csv", "zone")["bay"]
    assert (done.code, row["met"]) == (3, "False")
    assert f"the best that any plan gives is {row['chance_met']:.0%}" in done.out
    assert pd.read_csv("out/years.csv")["observed"].tolist() == pytest.approx(yearly(series()).tolist())
    assert Path("out/figures/years.png").exists()


def test_four_years_give_no_chance():
    found = zone(planktide.allocate(series()["2021":], sources=RIVER, target=20, vary=True, members=8))
    assert (found["years_observed"], found["years_met"], np.isnan(found["chance_met"])) == (4, 4, True)
    with pytest.raises(ValueError, match="needs 5 observed years"):
        planktide.allocate(series()["2021":], sources=RIVER, target=20, reliability="90%")


def test_time_and_a_series_take_effect_beside_a_calibration():
    values, table = series(trend=-0.03), loads(river=lambda year: 100 + 10 * (year % 3))
    fitted = planktide.calibrate(values[:"2020"], loads=table, holdout=0)

    def today(*given, **options):
        return planktide.allocate(*given, calibration=fitted, **options)["chlorophyll_uncontrolled"].item()

    assert today() == pytest.approx(values["2011":"2020"].mean(), rel=1e-7)
    assert today(time="2001/2020") == pytest.approx(values[:"2020"].mean(), rel=1e-7)
    assert today(values) == pytest.approx(values["2015":].mean(), rel=1e-7)


def test_the_usual_loads_are_of_the_same_years_or_else_their_own_last_ten(cli):
    table = loads(river=lambda year: 200 - 3.0 * (year - 2001))
    monthly = table.set_index("date")["TN (t/month)"]
    for last, years in (("2020", slice("2015", "2020")), ("2016", slice("2007", "2016"))):
        plan = planktide.allocate(series(), loads=table[table["date"] <= f"{last}-12"])
        assert plan["load"].item() == pytest.approx(12 * monthly[years].mean())


@pytest.mark.parametrize("after", [np.nan, 0.0], ids=["no rows", "zeros"])
def test_a_plant_that_closed_is_never_treated(after):
    table = loads(river=lambda year: 100 + 0 * year, plant=lambda year: np.where(year < 2012, 50, after))
    plan = planktide.allocate(series(), loads=table, target="85%")
    assert plan.sel(source="plant")[["load", "treatment_mean", "cost"]].to_array().values.tolist() == [0, 0, 0]
    assert zone(plan)["first_year"] == 2015


@pytest.mark.parametrize(
    ("before", "after"), [(60, np.nan), (np.nan, 60), (60, 20)], ids=["closes", "opens", "upgraded"]
)
def test_a_step_starts_the_period_or_is_carried(before, after):
    def plan_for(step):
        table = loads(river=lambda year: 100 + 0 * year, plant=lambda year: np.where(year < step, before, after))
        plan = planktide.allocate(series(), loads=table)
        assert plan["load"].sel(source="plant") == pytest.approx(12 * np.nan_to_num(after), rel=0.03)
        return zone(plan)

    early, late = plan_for(2019), plan_for(2023)
    assert (early["first_year"], early["chlorophyll_uncontrolled"]) == (2019, pytest.approx(series()["2019":].mean()))
    then, now = 100 + np.nan_to_num([before, after]) @ [0.8, 0.2], 100 + np.nan_to_num(after)
    assert late["chlorophyll_observed"] == pytest.approx(series()["2015":].mean())
    assert late["chlorophyll_uncontrolled"] / late["chlorophyll_observed"] - 1 == pytest.approx(
        0.35 * (now / then - 1), rel=0.1
    )


def test_wet_and_dry_years_are_no_step():
    assert np.mean([is_taken_for_a_step(seed, 0.5) for seed in range(200)]) < 0.05


@pytest.mark.parametrize("written", ["+30%", 0.3])
def test_growth_raises_the_level_and_holding_the_line_takes_it_off_again(written):
    plan = planktide.allocate(series(), sources=RIVER.assign(load_change=written), target="100%")
    found = zone(plan)
    assert found["chlorophyll_uncontrolled"] / found["chlorophyll_observed"] == pytest.approx(1.105, abs=0.005)
    assert (plan["load"].item(), plan["allowed_load"].item()) == pytest.approx((1300, 1000), rel=1e-4)
    with pytest.raises(ValueError, match="a factor or a percentage"):
        planktide.allocate(series(), sources=RIVER.assign(load_change=30))


def test_a_share_that_was_fitted_under_larger_loads_is_smaller_today():
    """The bay is in proportion to 0.4 + 0.6 (load / its mean), and its load has fallen."""
    table = loads(river=lambda year: (200 - 6.0 * (year - 2001)) * (1 + 0.2 * np.sin(2.0 * year)))
    ratio = table["TN (t/month)"].to_numpy() / table["TN (t/month)"].mean()
    values = pd.Series(10 * (0.4 + 0.6 * pd.Series(ratio).ewm(alpha=0.5).mean().to_numpy()), MONTHS)
    found = zone(planktide.allocate(calibration=planktide.calibrate(values, loads=table, holdout=0)))
    assert found["chlorophyll_uncontrolled"] == pytest.approx(values["2015":].mean(), rel=1e-7)
    assert found["lowest_reachable"] == pytest.approx(4, rel=0.12)  # with the fitted share of today's level, 3.2


def test_plans_for_90_per_cent_hold_so_often():
    assert 0.85 <= np.mean([true_chance(seed) for seed in range(24)]) <= 0.95


def test_a_map_has_the_years_and_the_chance_of_each_zone(cli):
    write_sea()
    random = np.random.default_rng(0)
    values = random.lognormal(0, 0.2, (14, 1, 1, len(LON))) * random.lognormal(0, 0.2, (14, 12, len(LAT), len(LON)))
    values[random.random(values.shape) < 0.2] = np.nan
    write_series("chl.nc", values.reshape(-1, *values.shape[2:]), months(14))
    done = cli("run", *SEA.split(), "--target", "Inner=1.1", "--season", "4:9", "--reliability", "90%")
    assert done.code == 0

    inner = values[4:, 3:9, 3:6, 2:6]
    weights = np.cos(np.radians(LAT[3:6]))[:, None] + np.zeros(4)
    filled = np.where(np.isnan(inner), np.nanmean(inner, axis=0), inner)
    levels = np.average(filled.mean(axis=1), (1, 2), weights)
    years, row = pd.read_csv("out/years.csv").query("zone == 'Inner'"), by_name("out/zones.csv", "zone")["Inner"]
    assert (years["year"].tolist(), years["observed"].values) == (
        list(range(2005, 2015)),
        pytest.approx(levels, rel=1e-4),
    )
    assert (row["chlorophyll_uncontrolled"], row["chance_met"]) == pytest.approx((levels.mean(), 0.9), rel=1e-4)
    assert years["with_plan"].mean() == pytest.approx(row["chlorophyll_controlled"])
    assert summary("out")["decision"]["reliability"] == 0.9


TAMPA = {
    "Old": (9.3, 8.86, 6, 0.63),
    "Hillsborough": (15, 10.1, 10, 0.97),
    "Middle": (8.5, 5.6, 10, 0.95),
    "Lower": (5.1, 3.56, 10, 0.95),
}


@pytest.mark.parametrize("segment", TAMPA)
def test_tampa_bay_with_no_cut(real, segment):
    if not (estuary := real.folder.parent / "estuary").exists():
        pytest.skip("there is no folder `estuary` beside PLANKTIDE_TEST_DATA")
    samples, table = (pd.read_csv(estuary / f"tampa_{name}.csv") for name in ("samples", "loads"))
    samples, table = (own[own["segment"].str.startswith(segment)] for own in (samples, table))
    monthly = samples.groupby(samples["date"].str[:7])["chlorophyll (ug/L)"].mean()
    threshold, today, years, chance = TAMPA[segment]
    found = zone(planktide.allocate(monthly, loads=table, target=threshold))
    by_calendar_month = monthly["2015":].groupby(lambda month: month[5:]).mean()
    assert found["chlorophyll_controlled"] == pytest.approx(by_calendar_month.mean())
    assert found["chlorophyll_controlled"] == pytest.approx(today, abs=0.005)
    assert (found["years_met"], found["years_held"], found["chance_met"]) == (
        years,
        years,
        pytest.approx(chance, abs=0.01),
    )


def test_quarterly_samples_give_each_year_its_own_mean():
    """Whether the programme always was quarterly, or became so while the water grew greener."""
    values = series() * np.where(MONTHS.year > 2016, 1.4, 1)
    is_quarterly = MONTHS.month % 3 == 2
    for kept in (is_quarterly, is_quarterly | (MONTHS.year < 2017)):
        plan = planktide.allocate(values[kept], sources=RIVER, target=20)
        assert plan["year_level_observed"][0].values == pytest.approx(yearly(values[kept]).to_numpy())
        assert zone(plan)["chlorophyll_uncontrolled"] == pytest.approx(yearly(values[kept]).mean())


def test_a_programme_that_dropped_its_winters_is_not_planned_from_earlier_years():
    values = series()[(MONTHS.year < 2017) | MONTHS.month.isin(range(4, 12))]
    with pytest.raises(ValueError, match=r"2017 to 2024 has under three quarters.*--season.*--time 2007/2016"):
        planktide.allocate(values, sources=RIVER, target=20)
    assert zone(planktide.allocate(values, sources=RIVER, target=20, season="4:11"))["last_year"] == 2024
    assert zone(planktide.allocate(values, sources=RIVER, target=20, time="2007/2016"))["last_year"] == 2016


@pytest.mark.parametrize("after", [0, 5, 75])
@pytest.mark.parametrize("since", ["2022-07", "2023-07", "2023-10", "2024-01"])
def test_a_recent_step_is_found_in_the_months(since, after):
    table = loads(river=lambda year: 100 + 0 * year, plant=lambda year: np.where(since > MONTHS, 25, after))
    plan = planktide.allocate(series(), loads=table)
    assert plan["load"].sel(source="plant") == pytest.approx(12 * after, rel=0.03)
    assert np.sign(zone(plan)["chlorophyll_uncontrolled"] - zone(plan)["chlorophyll_observed"]) == np.sign(after - 25)


def test_a_small_source_has_its_load_since_its_step_and_leaves_the_level_alone():
    table = loads(river=lambda year: 100 + 0 * year, mill=lambda year: np.where(year < 2021, 8, 2))
    plan = planktide.allocate(series(), loads=table)
    assert plan["load"].sel(source="mill") == pytest.approx(24, rel=0.03)
    assert zone(plan)["chlorophyll_uncontrolled"] == pytest.approx(series()["2015":].mean())


@pytest.mark.parametrize("step", [2019, 2023])
@pytest.mark.parametrize("after", [5, 150])
@pytest.mark.parametrize("is_dated", [True, False])
def test_a_step_in_the_background_counts_as_if_its_source_were_listed(step, after, is_dated):
    table = loads(river=lambda year: 100 + 0 * year, plant=lambda year: np.where(year < step, 50, after))
    fitted = planktide.calibrate(series(), loads=table.groupby("date")[["TN (t/month)"]].sum(), holdout=0)
    whole, river = planktide.allocate(calibration=fitted, loads=table), table[table["name"] == "river"]
    listed = {"loads": river} if is_dated else {"sources": RIVER.assign(load=whole["load"].sel(source="river").item())}
    part = planktide.allocate(calibration=fitted, **listed)
    assert zone(part)["first_year"] == zone(whole)["first_year"] == (2019 if step == 2019 else 2015)
    assert zone(part)["chlorophyll_uncontrolled"] == pytest.approx(zone(whole)["chlorophyll_uncontrolled"], rel=1e-3)


def test_a_cell_that_lacks_one_month_keeps_its_others(cli):
    """The west is twice as green as the east, July is thrice any other month, and the west is never seen then."""
    write_sea()
    values = np.ones((6, 12, len(LAT), len(LON)))
    values[:, 6] *= 3
    values[..., :5] *= 2
    true = values[0, :, 3:6, 2:6].mean(axis=(1, 2))
    values[:, 6, :, :5] = np.nan
    write_series("chl.nc", values.reshape(-1, *values.shape[2:]), months(6))
    for season, level, share_filled in (("1:3", true[:3].mean(), 0), ("1:12", true.mean(), 0.75)):
        assert cli("run", *SEA.split(), "--target", "Inner=5", "--season", season, "--overwrite").code == 0
        row = by_name("out/zones.csv", "zone")["Inner"]
        assert (row["chlorophyll_uncontrolled"], row["share_filled"]) == pytest.approx((level, share_filled), rel=1e-4)

    values[:, 0] = values[..., 0, 0] = np.nan  # polar night, and a cell that is never seen
    write_series("chl.nc", values.reshape(-1, *values.shape[2:]), months(6))
    assert cli("run", *SEA.split(), "--target", "Inner=5", "--season", "4:9", "--overwrite").code == 0
    assert by_name("out/zones.csv", "zone")["Inner"]["chlorophyll_uncontrolled"] == pytest.approx(
        true[3:9].mean(), 1e-4
    )


def with_a_plant(of_year, **options):
    table = loads(river=lambda year: 100 + 0 * year, plant=of_year)
    return planktide.allocate(series(), loads=table, target="95%", **options)["load"].sel(source="plant").item()


def test_a_spill_or_a_slip_of_the_unit_is_no_load_to_cut_again():
    def spill(year):
        return np.where((year == 2024) & (MONTHS.month == 4), 20, 0.5)

    assert with_a_plant(spill) == pytest.approx(6, rel=0.02)
    assert with_a_plant(spill, outliers="keep") == pytest.approx(6 + 19.5 / 10, rel=0.03)
    assert with_a_plant(lambda year: np.where(year == 2019, 240, 20)) == pytest.approx(240, rel=0.02)
    assert with_a_plant(lambda year: np.where(year == 2024, 240, 20)) == pytest.approx(2880, rel=0.03)  # it lasts


@pytest.mark.parametrize(("spread", "most"), [(0.3, 0), (0.6, 0.01), (1.0, 0.04)])
def test_wet_years_are_seldom_taken_for_extreme_ones(spread, most):
    values = np.random.default_rng(0).lognormal(0, spread, (10, 1, 1, 1000)).repeat(12, axis=1)
    rivers = MonthlyLoads(("river",) * 1000, *np.zeros((2, 1000)), np.arange(2015, 2025), values)
    assert len(extreme_years(rivers)) <= most * 1000


def test_an_ensemble_tests_the_target_itself_and_never_makes_a_plan_surer():
    asked = {"sources": RIVER, "target": 10, "reliability": "75%"}
    plain = planktide.allocate(series(), **asked)
    varied = planktide.allocate(series(), **asked, vary={"river_share": (0.34, 0.36)}, members=8)
    assert (varied["member_level"] < 10).all() and varied["member_met"].all()
    assert varied["total_cost"] >= plain["total_cost"] * (1 - 1e-9) > 0
