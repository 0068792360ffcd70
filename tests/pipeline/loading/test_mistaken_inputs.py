"""Inputs that would give a wrong plan get the right one, or a refusal that names what settles them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely
from rivers import LAT, LON, SEA, by_name, months, write_bay, write_sea, write_series
from samples import ROOT, geojson, mapped, summary, table

import planktide
from planktide.grids.origins import InMemory
from planktide.grids.readers.estuary.segments import flows_in
from planktide.grids.readers.sources.files import read_points
from planktide.grids.readers.sources.rows import SourceColumns
from planktide.grids.readers.tables.files import open_table
from planktide.grids.readers.tables.table import TableOptions

MONTHS = pd.date_range("2011-01", periods=120, freq="MS")
BAY = pd.Series(10 * np.random.default_rng(0).lognormal(0, 0.3, 120), MONTHS)


def plan(text, picks="", chlorophyll=BAY, option="sources", **options):
    Path("t.csv").write_text(text)
    return planktide.allocate(chlorophyll, **{option: f"t.csv{picks}", "target": "90%"} | options)


def dated(name, load=lambda month: 10 + month % 3):
    return "".join(f"{name},{date:%Y-%m},{load(month)}\n" for month, date in enumerate(MONTHS))


@pytest.mark.parametrize(
    ("heading", "picks", "tonnes"),
    [
        ("TN (t/yr)", "", 100),
        ("NO3-N (t/yr)", "", 100),
        ("Nitrate as N (t/yr)", "", 100),
        ("Nitrate as NO3 (t/yr)", "", 22.59),
        ("nitrate (t NO3/yr)", "", 22.59),
        ("NH4 (t/yr)", ":unit=t NH4/yr", 77.65),
        ("NO3 (t/yr)", ":unit=t N/yr", 100),
        ("NO3 (Mmol/yr)", "", 1400.7),
        ("TP (t/yr)", ":unit=t N/yr", 100),
    ],
)
def test_loads_are_weighed_as_nitrogen(heading, picks, tonnes):
    assert plan(f"name,{heading}\nriver,100\n", picks)["load"].item() == pytest.approx(tonnes, rel=1e-3)


@pytest.mark.parametrize(
    ("text", "picks", "message"),
    [
        ("name,TP (t/yr)\na,1", "", "TP .* is not nitrogen"),
        ("name,TN (t/yr),TSS (t/yr)\na,1,2", ":TSS", "is not nitrogen"),
        ("name,parameter,load\na,Total phosphorus,1", "", "is not nitrogen"),
        ("name,NO3 (t/yr)\na,1", "", "weighed as N or as NO3"),
        ("name,TN (t/yr),NO3-N (t/yr)\na,2,1", ":TN+NO3-N", "counts that twice"),
        ("name,nutrient,load\na,TN,2\na,NO3-N,1", ":sum=nutrient", "counts that twice"),
        ("name,nutrient,load\na,TN,2\na,TP,1", ":sum=nutrient", "different substances"),
        ("name,load,capital_cost\na,1,5000", "", "capital_cost would bear on the plan.*ignore=capital_cost"),
        ("name,load,Cost per tonne\na,1,$5000", "", "would bear on the plan"),
        ("name,load,Max reduction (t/yr)\na,1,0.5", "", "is a mass"),
        ("name,load,price ($/acre)\na,1,5000", "", "is no mass"),
        ("name,load,price (k$/t)\na,1,5000", "", "a factor"),
        ("name,load\nMississippi,\nditch,1", "", "Mississippi.*:incomplete=drop"),
    ],
)
def test_a_table_of_sources_that_is_unclear_is_refused(text, picks, message):
    with pytest.raises(ValueError, match=message):
        plan(text, picks)


def test_what_a_refusal_names_settles_it():
    assert plan("name,load,capital_cost\na,1,5000", ":ignore=capital_cost")["load"].item() == 1
    assert plan("name,load\nMississippi,\nditch,1", ":incomplete=drop")["source"].item() == "ditch"
    assert plan("name,NO3-N (t/yr),TKN (t/yr)\na,2,1", ":NO3-N+TKN")["load"].item() == 3


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("first_price ($/lb),price ($/lb),Max reduction", "2.2679618,4.5359237,0.5"),
        ("First price (USD per kg N),Price (EUR/kg),Max reduction (%)", "5,10,50"),
        ("first_price ($/t),price ($/tonne/yr),treatment_max", "$5000,$10000,50%"),
    ],
)
def test_prices_and_bounds_are_converted(header, row):
    expected = plan("name,load,first_price,price,treatment_max\na,100,5000,10000,0.5")
    found = plan(f"name,load,{header}\na,100,{row}")
    for name in ("total_cost", "lowest_reachable"):
        assert found[name].item() == pytest.approx(expected[name].item(), rel=1e-6)


def test_a_price_keeps_the_mass_of_its_heading_above_a_row_of_units():
    found = plan("name,load,first_price ($/kg),price ($/kg)\n,t/yr,$,$\na,100,5,10")
    assert found["total_cost"] == plan("name,load,first_price,price\na,100,5000,10000")["total_cost"]


def test_names_that_differ_in_case_are_one_source():
    lines = dated("River").splitlines(keepends=True)
    found = plan("".join(["name,date,TN (t/month)\n", *lines[:50], *map(str.lower, lines[50:])]), option="loads")
    assert (found["source"].values.tolist(), found["load"].item()) == (["River"], pytest.approx(132))


@pytest.mark.parametrize("header", ["date", "year,month"])
@pytest.mark.parametrize("unit", ["t/yr", "t"])
def test_a_source_with_yearly_rows_among_monthly_ones_does_not_vanish(header, unit):
    monthly = dated("river").replace("-", "," if "," in header else "-")
    yearly = "".join(f"plant,{year}{',' * header.count(',')},600\n" for year in range(2011, 2021))
    with pytest.raises(ValueError, match="plant"):
        plan(f"name,{header},TN ({unit})\n{monthly}{yearly}", option="loads")


def test_prices_need_no_loads_beside_loads_over_time():
    Path("loads.csv").write_text("name,date,TN (t/month)\n" + dated("a") + dated("b"))
    for text in ("name,load,treatment_max\na,,0\nb,130,1", "name,treatment_max\na,0\nb,1"):
        found = plan(text, loads="loads.csv")
        assert (found["load"].values, found["treatment_mean"][0]) == (pytest.approx([132, 132]), 0)
    with pytest.raises(ValueError, match="No load of 0 or more is given for c"):
        plan("name,load\na,130\nb,130\nc,", loads="loads.csv")


def test_one_month_in_kilograms_and_one_wild_sample_are_the_users_to_judge():
    slipped = "name,date,TN (t/month)\n" + dated("river", lambda month: 11_000 if month == 100 else 10 + month % 3)
    with pytest.raises(ValueError, match=r"river that is 1,000 times its median, at 2019-05.*--outliers"):
        plan(slipped, option="loads")
    found = [plan(slipped, option="loads", outliers=choice)["load"].item() for choice in ("drop", "keep")]
    assert found == pytest.approx([132, 1231], rel=1e-3)

    wild, river = BAY.where(MONTHS != "2018-07", 450), "name,load\nriver,100"
    with pytest.raises(ValueError, match=r"450 at 2018-07.*--outliers"):
        plan(river, chlorophyll=wild)
    dropped, kept = (
        plan(river, chlorophyll=wild, outliers=own)["chlorophyll_observed"].item() for own in ("drop", "keep")
    )
    assert (dropped, kept) == (pytest.approx(BAY.mean(), rel=0.01), pytest.approx(wild.mean()))


@pytest.mark.parametrize("heading", ["TP (ug/L)", "salinity", "DO (mg/L)"])
def test_a_lone_column_is_chlorophyll_only_if_nothing_says_otherwise(heading):
    with pytest.raises(ValueError, match=r"not named as chlorophyll.*--variable"):
        plan("name,load\nriver,100", chlorophyll=BAY.rename(heading))
    for name, options in (("Chl-a", {}), ("value", {}), ("HB7", {"variable": "HB7"})):
        found = plan("name,load\nriver,100", chlorophyll=BAY.rename(name), **options)
        assert found["chlorophyll_observed"].item() == pytest.approx(BAY.mean())


def test_a_level_is_not_planned_for_months_that_were_never_observed(cli):
    summer, river = BAY[MONTHS.month.isin([6, 7, 8, 9])], "name,load\nriver,100"
    with pytest.raises(ValueError, match=r"October to May.*--season"):
        plan(river, chlorophyll=summer, target=9)
    assert plan(river, chlorophyll=summer, target=9, season="6:9")["years_observed"] == 10
    assert plan(river, chlorophyll=summer, target="90%")["met"] == 1

    write_sea()
    write_series("chl.nc", np.ones((1, len(LAT), len(LON))), months(1)[9:10])
    done = cli("run", *SEA.split(), "--target", 0.95)
    assert (done.code, "November to September" in done.err) == (2, True)
    assert cli("run", *SEA.split(), "--target", 0.95, "--season", 10).code == 0


@pytest.mark.parametrize(
    ("heading", "model"), [("TN (t/yr)", "plankton-nutrients"), ("Cu (t/yr)", "plankton-outfalls")]
)
def test_sources_alone_select_the_model_of_their_substance(cli, heading, model):
    write_sea(header=f"name,lon,lat,{heading}")
    assert (cli("run", *SEA.split()).code, summary("out")["model"]) == (0, model)


def test_the_decision_names_what_it_assumes_and_keeps_default_money_out(cli):
    write_sea()

    def decision(*arguments):
        assert cli("run", *arguments, "--target", "Inner=90%", "--overwrite").code == 0
        page = Path("out/report.html").read_text(encoding="utf-8")
        return page[page.index('id="decision"') : page.index('id="evidence"')]

    still = decision(*SEA.replace("--currents uv.nc", "").split())
    for words in ("West (", "can be cut so far", "the water is still", "all there are", "on average", "not known"):
        assert words in still
    assert "at a cost" not in still
    write_sea([("West", -39.6, 29.1, 50_000, 10, 20, 0.9)], "name,lon,lat,load,first_price,price,treatment_max")
    moving = decision(*SEA.split())
    assert ("hold in every month" in moving, "at a cost" in moving, "cut so far" in moving) == (True, True, False)


@pytest.fixture
def fitted(cli):
    """A bay whose calibration has one load, of which sewage.csv is a fifth."""
    _, loads = write_bay(12)
    parts = [
        (name, date, share * load)
        for name, share in (("sewage", 0.2), ("runoff", 0.8))
        for date, load in zip(months(12), loads, strict=True)
    ]
    table("sectors.csv", "name,date,TN (t/month)", parts), table("sewage.csv", "name,date,TN (t/month)", parts[:144])
    assert (
        cli("calibrate", "bay.csv", "--loads", "loads.csv", "--set", "decay=0.5", "--holdout", 0, "-o", "fit").code == 0
    )
    return "fit"


def test_loads_that_a_run_does_not_list_stay(fitted, cli):
    table("limits.csv", "name,treatment_max", [("sewage", 1), ("runoff", 0)])
    whole = planktide.allocate(calibration=fitted, loads="sectors.csv", sources="limits.csv", target="95%")
    part = planktide.allocate(calibration=fitted, loads="sewage.csv", target="95%")
    assert part["source"].values.tolist() == ["sewage"]
    assert part["tonnes_removed"].item() == pytest.approx(whole["tonnes_removed"].sel(source="sewage").item(), rel=1e-5)
    assert part["lowest_reachable"].item() == pytest.approx(whole["lowest_reachable"].item(), rel=1e-6)
    steady = planktide.allocate(calibration=fitted, sources=pd.DataFrame({"load": part["load"].values}), target="95%")
    assert steady["tonnes_removed"].item() == pytest.approx(part["tonnes_removed"].item(), rel=0.1)

    done = cli("run", "--calibration", fitted, "--loads", "sewage.csv", "--target", "95%", "--no-figures", "-o", "out")
    totals = pd.read_excel("out/allocation.xlsx", "Sectors", index_col=0, engine="openpyxl")
    share = part["tonnes_removed"].item() / whole["load"].sum().item()
    assert totals["Cut"].to_dict() == pytest.approx({"Background, which is not listed": 0, "All sources": share}, 1e-4)
    assert f"a year ({share:.0%})" in done.out


def test_a_river_that_a_run_does_not_list_stays_on_a_map():
    write_sea()
    random, sources = np.random.default_rng(0), pd.read_csv("rivers.csv")
    write_series("chl.nc", random.lognormal(0, 0.2, (60, len(LAT), len(LON))), months(5))
    rows = [(row.name, date, row.load * random.lognormal(0, 0.2)) for row in sources.itertuples() for date in months(5)]
    given = {"loads": table("loads.csv", "name,date,TN (t/yr)", rows), "currents": "uv.nc", "zones": "bays.geojson"}
    asked = {"calibration": planktide.calibrate("chl.nc", sources=sources, **given, holdout=0), "target": "Inner=99.9%"}
    whole = planktide.allocate(**asked, sources=sources.assign(treatment_max=[0, 1, 1]))
    part = planktide.allocate(**asked, sources=sources[1:])
    assert part["tonnes_removed"].values == pytest.approx(whole["tonnes_removed"].values[1:], rel=1e-4, abs=1e-3)
    assert part["tonnes_removed"].sum() > 0


@pytest.mark.parametrize("where", ["as a flag", "in the file"])
def test_defaults_that_a_scenario_wrote_out_yield_to_a_calibration(cli, fitted, where):
    asked = ("--loads", "sectors.csv", "--target", "85%", "--no-figures")
    assert cli("run", "bay.csv", *asked, "-o", "first").code == 0
    assert cli("run", "--calibration", fitted, *asked, "-o", "direct").code == 0
    stored = Path("first/scenario.toml")
    if where == "in the file":
        stored.write_text('calibration = "../fit"\n' + stored.read_text())
    assert cli("run", stored, *(("--calibration", fitted) if where == "as a flag" else ()), "-o", "again").code == 0
    again, direct = (pd.read_csv(f"{folder}/sources.csv")["tonnes_removed"] for folder in ("again", "direct"))
    assert again.tolist() == pytest.approx(direct.tolist(), rel=1e-5)

    stored.write_text(stored.read_text().replace("recovery = 1.0", "recovery = 0.1"))
    assert cli("run", stored, "--calibration", fitted, "-o", "edited").code == 0
    assert "recovery" not in summary("edited")["calibration"]["inputs"]


@pytest.mark.parametrize("file", ["loads.csv", "bay.csv"])
def test_a_calibration_whose_input_was_edited_is_refused(fitted, file):
    edited = pd.read_csv(file)
    edited.iloc[:, 1] = edited.iloc[::-1, 1].to_numpy()
    edited.to_csv(file, index=False)
    with pytest.raises(ValueError, match=f"{file} has been edited"):
        planktide.allocate(calibration=fitted, target="90%")


def test_prices_and_later_years_can_be_added_to_a_calibrations_input(fitted):
    before = planktide.allocate(calibration=fitted, target="90%")
    pd.read_csv("loads.csv").assign(price=40_000).to_csv("loads.csv", index=False)
    with Path("loads.csv").open("a") as file:
        file.write("2013-01,100,1,40000\n")
    after = planktide.allocate(calibration=fitted, target="90%")
    assert after["evidence"] == before["evidence"] != "assumed"
    assert after["total_cost"] > 1.2 * before["total_cost"]


def test_evidence_is_only_of_what_was_tested(fitted):
    def evidence(*given, **options):
        return planktide.allocate(*given, calibration=fitted, **options)["evidence"].item()

    assert evidence() == evidence("bay.csv", loads="sectors.csv") != "assumed"
    assert evidence(BAY.set_axis(MONTHS - pd.DateOffset(years=9))) == "assumed"
    assert evidence(loads=pd.read_csv("loads.csv").set_index("date").iloc[:, 0] * 2) == "assumed"


def test_another_models_fit_is_no_evidence_and_two_nutrients_are_never_added(cli):
    write_sea()
    write_series("chl.nc", np.random.default_rng(0).lognormal(0, 0.2, (60, len(LAT), len(LON))), months(5))
    table(
        "loads.csv",
        "name,date,TN (t/yr)",
        [("West", date, 50_000 + 900 * (at % 7)) for at, date in enumerate(months(5))],
    )
    table(
        "plants.csv",
        "name,lon,lat,nitrogen_load,phosphorus_load",
        [("a", -39.6, 29.1, 900, 100), ("b", -38.6, 28.6, 500, 90)],
    )
    assert cli("calibrate", "chl.nc", "--sources", "rivers.csv", "--loads", "loads.csv", "-o", "fit").code == 0
    asked = ("--calibration", "fit", "--target", "99%", "--no-figures")
    assert cli("run", *asked, "-o", "own").code == 0
    done = cli("run", *asked, "--model", ROOT / "examples/two_nutrients.py", "--sources", "plants.csv", "-o", "two")
    assert (done.code, "with another model" in done.out) == (0, True), done.err
    own, two = (by_name(f"{folder}/zones.csv", "zone")["whole sea"] for folder in ("own", "two"))
    assert two["chlorophyll_uncontrolled"] == pytest.approx(own["chlorophyll_uncontrolled"], rel=1e-6)
    row = by_name("two/sources.csv", "name")["a"]
    assert (row["load"], row["tonnes_removed"], row["load_nitrogen"], row["load_phosphorus"]) == ("", "", 900, 100)
    assert "1,400 t of nitrogen and 190 t of phosphorus" in done.out


@pytest.mark.parametrize("file", ["zones.csv", "scenario.toml", "report.html"])
def test_overwrite_keeps_a_users_edits(cli, file):
    write_bay(5)
    arguments = ("run", "bay.csv", "--loads", "loads.csv", "--no-figures", "-o", "out", "--overwrite")
    assert cli(*arguments).code == cli(*arguments).code == 0
    with Path("out", file).open("a") as edited:
        edited.write("# mine\n")
    done = cli(*arguments)
    assert (done.code, f"edits to {file} would be lost" in done.err) == (2, True)
    assert Path("out", file).read_text(encoding="utf-8").endswith("# mine\n")


@pytest.mark.parametrize(
    ("heading", "value"),
    [
        *[(heading, 30) for heading in ("Achievable (%)", "LOT (%)", "Feasible reduction (%)", "growth (%/yr)")],
        *[("cost ($/lb)", 5), ("price_per_lb", 5)],
    ],
)
def test_a_bound_or_a_price_by_another_name_is_named_with_or_without_loads(heading, value):
    Path("loads.csv").write_text("name,date,TN (t/month)\n" + dated("a"))
    for text, options in (
        (f"name,load,{heading}\na,130,{value}", {}),
        (f"name,{heading}\na,{value}", {"loads": "loads.csv"}),
    ):
        with pytest.raises(ValueError, match="would bear on the plan"):
            plan(text, **options)


def test_a_column_that_says_what_cannot_be_cut_is_not_passed_over():
    with pytest.raises(ValueError, match="controllable would bear on the plan"):
        plan("name,load,controllable\nair,130,no\nplant,100,yes")


def test_growth_by_the_year_is_not_taken_for_the_whole_change():
    with pytest.raises(ValueError, match="is a rate"):
        plan("name,load,load_change (%/yr)\na,1,2")


def test_a_plant_that_was_renamed_is_not_counted_twice():
    old, new = (dated(name).splitlines(keepends=True) for name in ("Works", "Water Recycling Centre"))
    with pytest.raises(ValueError, match="Recycling Centre begin where those of Works end"):
        plan("".join(["name,date,TN (t/month)\n", dated("river"), *old[:108], *new[108:]]), option="loads")


def test_a_source_that_lost_its_minus_sign_is_refused(cli):
    write_sea([("West", -39.6, 29.1, 50_000), ("East", 38.6, 28.6, 20_000)])
    done = cli("run", *SEA.split(), "--target", "90%")
    assert (done.code, "East is outside the run's box" in done.err) == (2, True)


def test_stations_are_averaged_and_never_added():
    days = [MONTHS, MONTHS, MONTHS, MONTHS + pd.Timedelta(days=9)]
    samples = pd.concat(
        pd.DataFrame({"date": when, "station": f"S{number}", "chl (ug/L)": BAY.to_numpy() * (number + 1)})
        for number, when in enumerate(days)
    )
    samples.to_csv("stations.csv", index=False)
    with pytest.raises(ValueError, match="cannot be added"):
        plan("name,load\nriver,100", chlorophyll="stations.csv:sum=station")
    # With no stations, the three of one day are replicates.
    for given, factor in ((samples, 2.5), (samples.drop(columns="station"), 3)):
        found = plan("name,load\nriver,100", chlorophyll=given)
        assert found["chlorophyll_observed"].item() == pytest.approx(factor * BAY.mean())


def test_a_nutrient_beside_a_price_for_a_pound_is_still_a_nutrient(cli):
    write_sea([("West", -39.6, 29.1, 50_000, 20)], "name,lon,lat,TN (t/yr),price ($/lb)")
    assert cli("run", *SEA.split()).code == 0
    assert summary("out")["model"] == "plankton-nutrients"
    seen = cli("inspect", "rivers.csv")
    assert "not converted" not in seen.out + seen.err


def test_a_zone_that_the_image_does_not_cover_is_named(cli):
    zones = geojson("z.json", {"wide": shapely.box(-12, 30, -8, 33)})
    done = cli("run", mapped(), "--zones", zones, "--only-zones", "--no-figures")
    assert "reach beyond the edge of the data, and that part is in no total: wide (50%)" in done.err


def test_coarse_cells_take_no_level_as_a_zones_target(cli):
    write_sea()
    assert "give each --target as a share" in cli("run", *SEA.split(), "--coarsen", 2, "--target", "Inner=1").err
    assert cli("run", *SEA.split(), "--coarsen", 2, "--target", "Inner=99%").code == 0


def test_a_zone_that_reaches_far_beyond_the_box_is_named(cli):
    write_sea()
    geojson("bays.geojson", {"Long": shapely.box(-45, 28, -37, 30), "Inner": shapely.box(-39.5, 28.75, -38.5, 29.5)})
    assert "the part inside: Long." in cli("run", *SEA.split(), "--target", "99%").err


@pytest.mark.parametrize(
    ("header", "is_doubted"),
    [("TN (lb/yr),price", True), ("TN (lb/yr),price (per pound)", False), ("TN (t/yr),price", False)],
)
def test_a_bare_price_beside_pounds_is_doubted(caplog, cli, header, is_doubted):
    plan(f"name,{header}\nriver,100,9000")
    assert ("it is taken for a tonne" in caplog.text) == is_doubted
    assert "gives each source's own price" in cli("inspect", "t.csv").out


def test_a_plan_tells_names_apart_by_their_case_where_it_must():
    own = table("mine.csv", "name,treatment", [("BRAZOS", 0.5)])
    found = plan("name,load\nBRAZOS,100\nBrazos,100", plan={"treatment": own})
    assert (found["plan_cost"] > 0).values.tolist() == [True, False]


@pytest.mark.parametrize(("period", "day"), [("Q", "first"), ("Q", "last"), ("Y-SEP", "first"), ("Y-SEP", "last")])
def test_loads_and_flows_hold_throughout_their_quarter_or_water_year(period, day):
    monthly = pd.Series(
        np.random.default_rng(1).lognormal(6, 0.4, 108), pd.date_range("2011-10", periods=108, freq="MS")
    )
    coarse, spread = by_period(monthly, period, day)

    plans = [
        planktide.allocate(BAY, loads=own.rename("TN (t/yr)"), target="90%", season="6:8") for own in (coarse, spread)
    ]
    for name in ("load", "tonnes_removed", "chlorophyll_uncontrolled"):
        assert plans[0][name].item() == pytest.approx(plans[1][name].item(), rel=1e-6)
    flows = InMemory(coarse.to_frame("flow (m3/s)").assign(segment="bay"), "flows")
    assert flows_in(open_table(flows, TableOptions()), ["bay"])[0].values == pytest.approx(spread.values)


def test_a_yearly_date_that_may_begin_a_year_or_lie_within_one_is_refused():
    with pytest.raises(ValueError, match="may begin a year, end one or lie within one"):
        planktide.allocate(BAY, loads=pd.Series(500.0, MONTHS[6::12], name="TN (t/yr)"), target="90%")


def by_period(monthly, period, day):
    """Means that are dated by each period's first, middle or last day, or by its last month; and the same by month."""
    grouped = monthly.groupby(monthly.index.to_period(period))
    means = grouped.mean()
    first, last = means.index.start_time, means.index.end_time.normalize()
    days = {"first": first, "middle": (first + (last - first) / 2).normalize(), "last": last}
    return means.set_axis(days.get(day, last.to_period("M"))), grouped.transform("mean")


def monthly_loads(*parts, unit="t/yr"):
    rows = pd.concat(own.rename(f"TN ({unit})").rename_axis("date").reset_index().assign(name=n) for n, own in parts)
    return read_points(InMemory(rows, "loads"), None, SourceColumns(["load"], {}, None, positions=False))


LOAD = pd.Series(np.random.default_rng(2).lognormal(6, 0.4, 120), MONTHS)


@pytest.mark.parametrize("day", ["first", "middle", "last", "month"])
@pytest.mark.parametrize("period", ["Q", "Y"])
def test_each_source_has_its_own_schedule_of_reports_which_may_change(period, day):
    monthly = by_period(LOAD, "M", day)[0]
    coarse, spread = by_period(LOAD, period, day)
    half = len(coarse) // 2
    early, late = (
        [("a", coarse.iloc[:half]), ("a", monthly.iloc[60:])],
        [("a", monthly.iloc[:60]), ("a", coarse.iloc[half:])],
    )
    blank_between = coarse.reindex(coarse.index.union(monthly.index))
    for parts, expected in [
        ([("a", coarse)], spread),
        ([("a", coarse), ("b", monthly)], spread),
        ([("a", blank_between), ("b", monthly)], spread),
        (early, [*spread.iloc[:60], *LOAD.iloc[60:]]),
        (late, [*LOAD.iloc[:60], *spread.iloc[60:]]),
    ]:
        found = monthly_loads(*parts).loads["load"][:, 0]
        assert found.repeat(120 // len(found)) == pytest.approx(list(expected))
    for parts in (early, late):
        with pytest.raises(ValueError, match="over what time" if day == "middle" else "those of a are further"):
            monthly_loads(*parts, unit="t")


def test_a_few_missing_months_are_gaps_and_no_schedule():
    found = monthly_loads(("a", LOAD.drop(MONTHS[[13, 14, 16, 17, 41, 43, 45]])), unit="t")
    assert np.flatnonzero(np.isin(MONTHS, [time.as_numpy() for time in found.times], invert=True)).size == 7


def test_a_quarter_is_a_unit_of_time():
    for unit in ("t/quarter", "t per quarter"):
        found = monthly_loads(("a", by_period(LOAD, "Q", "first")[0]), unit=unit)
        assert found.loads["load"][0, 0] == pytest.approx(4 * LOAD.iloc[:3].mean())


@pytest.mark.parametrize("day", ["first", "last"])
def test_a_quarters_mean_chlorophyll_counts_only_in_a_season_that_holds_it(day):
    quarterly = by_period(BAY, "Q", day)[0]
    options = {"loads": LOAD.rename("TN (t/yr)"), "target": 9}
    level = planktide.allocate(quarterly, season="7:9", **options)["chlorophyll_uncontrolled"].item()
    assert level == pytest.approx(BAY[MONTHS.quarter == 3].mean(), rel=1e-4)
    with pytest.raises(ValueError, match="no observation of its own for June"):
        planktide.allocate(quarterly, season="6:9", **options)


def test_the_limit_on_loads_counts_every_month_of_a_quarter(monkeypatch):
    monkeypatch.setattr("planktide.grids.readers.sources.rows.MOST_CELLS", 100)
    with pytest.raises(ValueError, match="at 120 dates, and the limit is 100"):
        monthly_loads(("a", by_period(LOAD, "Q", "first")[0]))
