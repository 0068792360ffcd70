"""How counts, their times, past controls and forcings are read, and what is refused."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from samples import ROOT, csv_rows, least_squares, table

from planktide import Control, Model, Parameter, State
from planktide.grids.origins import InMemory
from planktide.result.calibration import open_calibration

BIRDS = f"{ROOT / 'examples/releases.py'}"
FREE, TRUTH = ["growth", "capacity", "survival", "birds"], [1.2, 300, 0.5, 20]
RELEASED, YEARS = np.array([0, 0, 10, 30, 0, 0, 20, 0, 0, 5, 0, 0]), np.arange(2001, 2013)


def birds():
    found = [20.0]
    for released in RELEASED[:-1]:
        found.append(1.2 * found[-1] / (1 + 0.2 * found[-1] / 300) + 0.5 * released)
    return np.array(found)


def decay(time_unit):
    return Model(
        "decay",
        states={"x": State(1)},
        controls={"added": Control(0, 1)},
        parameters={"k": Parameter(1), "heat": Parameter(1)},
        ode=lambda s, u, p: u.added - p.k * p.heat * s.x,
        time_unit=time_unit,
    )


def lines(*columns, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in zip(*columns, strict=True))


LAYOUTS = {
    "plain": "year,birds,released\n" + lines(YEARS, birds(), RELEASED),
    "newest first": "Year,Birds,Released,Observer\n" + lines(YEARS[::-1], birds()[::-1], RELEASED[::-1], "AB" * 6),
    "european": "year;birds;released\n" + lines(YEARS, birds(), RELEASED, separator=";").replace(".", ","),
    "surveys on other days": "date,birds,released\n"
    + lines([f"{y}-05-{1 + y % 4 * 7:02}" for y in YEARS], birds(), RELEASED),
    "gaps": "step,birds,released\n"
    + lines(range(12), [n if k % 4 != 2 else "NA" for k, n in enumerate(birds())], RELEASED),
    "long": "year,variable,value\n" + lines(YEARS, ["birds"] * 12, birds()) + lines(YEARS, ["released"] * 12, RELEASED),
    "total": "year,birds,released\n" + lines(YEARS, birds(), RELEASED) + "Total,999,65\n",
    "wide": lines(*zip(["species", *YEARS], ["birds", *birds()], ["released", *RELEASED], strict=True)),
    "replicates": "year,birds,released\n"
    + lines(YEARS, birds() * 1.1, RELEASED)
    + lines(YEARS, birds() / 1.1, RELEASED),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_truth(layout):
    Path("counts.csv").write_text(LAYOUTS[layout])
    assert least_squares(BIRDS, "counts.csv", FREE)["estimate"].values == pytest.approx(TRUTH, rel=1e-5)


@pytest.mark.parametrize("index", [YEARS, pd.period_range("2001", periods=12, freq="Y"), None, "column"])
def test_a_dataframe_has_its_times_in_its_index_or_in_a_column(index):
    counts = pd.DataFrame({"birds": birds()}, None if isinstance(index, str) else index)
    counts = counts.assign(year=YEARS).iloc[[0, 1, 3, 6, 8, 9, 11]] if isinstance(index, str) else counts
    fitted = least_squares(BIRDS, counts, FREE, released=RELEASED[:-1])
    assert fitted["estimate"].values == pytest.approx(TRUTH, rel=1e-5)


def test_columns_of_other_names_are_matched_and_past_releases_come_from_a_table(cli):
    table("counts.csv", "year,Kakapo adults,rainfall", zip(YEARS, birds(), YEARS % 7, strict=True))
    table("releases.csv", "year,released", zip(range(1998, 2013), [9, 9, 9, *RELEASED], strict=True))
    more = "--column", "birds=Kakapo adults", "--plan", "released=releases.csv"
    done = cli("fit", "counts.csv", "--model", BIRDS, "--free", *FREE, "--process-noise", 0, *more)
    assert done.code == 0, done.err
    assert "rainfall, among its columns, matches no state and is not used" in done.err
    assert [float(row["estimate"]) for row in csv_rows("calibration/estimates.csv")] == pytest.approx(TRUTH, rel=1e-5)


@pytest.mark.parametrize(
    ("counted", "released", "later"),
    [("-10-01", "-11-01", 0), ("-08-01", "-08-01", 0), ("-05-15", "-03-01", 1), ("-10-01", "", 0), ("", "-09-10", 0)],
)
def test_a_dated_release_counts_in_the_step_that_holds_it(counted, released, later):
    table(
        "counts.csv",
        "date,birds" if counted else "year,birds",
        zip((f"{y}{counted}" for y in YEARS), birds(), strict=True),
    )
    rows = [(f"{year + later}{released}", own) for year, own in zip(YEARS, RELEASED, strict=True)]
    table("past.csv", "date,released" if released else "year,released", rows)
    assert least_squares(BIRDS, "counts.csv", FREE, released="past.csv")["estimate"].values == pytest.approx(
        TRUTH, rel=1e-5
    )


def test_a_log_of_releases_is_never_averaged_or_filled_in():
    table("counts.csv", "year,birds", zip(YEARS, birds(), strict=True))
    table("twice.csv", "date,released", [(f"{year}-{month:02}-10", 5) for year in YEARS for month in (4, 9)])
    table("few.csv", "year,released", [(2001, 5), (2004, 30), (2011, 5)])
    for file, message in (("twice.csv", "with its total"), ("few.csv", "with 0 if there was none")):
        with pytest.raises(ValueError, match=message):
            least_squares(BIRDS, "counts.csv", FREE, released=file)


@pytest.mark.parametrize(
    ("heading", "times", "time_unit", "forced"),
    [
        (
            "date",
            ["2020-01-31", "2020-02-29", "2020-03-31", "2020-04-30"],
            "month",
            [f"2020-{m:02}" for m in range(1, 7)],
        ),
        ("time", [2001, 2002, 2003, 2004], "year", range(2000, 2006)),
        ("year", [2000.95, 2001.95, 2002.95, 2003.95], "year", range(2000, 2006)),
    ],
)
def test_a_step_takes_the_forcing_of_the_period_that_it_mostly_lies_in(heading, times, time_unit, forced):
    heat = np.array([9, 1, 3, 0.5, 2, 2])
    table("counts.csv", f"{heading},x", zip(times, 50 * np.exp(-0.1 * np.append(0, heat[1:4].cumsum())), strict=True))
    table("heat.csv", "date,heat" if time_unit == "month" else "year,heat", zip(forced, heat, strict=True))
    fitted = least_squares(decay(time_unit), "counts.csv", ["k", "x"], heat="heat.csv")
    assert fitted["estimate"].values == pytest.approx([0.1, 50], rel=2e-3)


def test_doubtful_units_and_dates_are_warned_of(caplog):
    table("counts.csv", "day,x (log10),added (per month)", [(day, 9 - day, 1) for day in range(4)])
    table("heat.csv", "date,heat", [(f"2020-01-0{day}", 1) for day in range(1, 7)])
    least_squares(decay("day"), "counts.csv", ["k", "x"], heat="heat.csv")
    for words in ("x is in 'log10'", "added is in 'per month'", "It has dates, and the counts have none"):
        assert words in caplog.text


def test_parts_of_a_population_are_added_up():
    rows = [
        (y, sex, n * share, u * share)
        for y, n, u in zip(YEARS, birds(), RELEASED, strict=True)
        for sex, share in (("f", 0.6), ("m", 0.4))
    ]
    table("counts.csv", "year,sex,birds,released", rows)
    assert least_squares(BIRDS, "counts.csv:sum=sex", FREE)["estimate"].values == pytest.approx(TRUTH, rel=1e-5)


@pytest.mark.parametrize(
    ("heading", "times", "time_unit", "elapsed"),
    [
        ("day", [3, 10, 24, 31], "week", [0, 1, 3, 4]),
        ("time (hours)", [0, 12, 48, 60], "day", [0, 0.5, 2, 2.5]),
        ("year", [2001.25, 2001.5, 2002, 2003.75], "month", [0, 3, 9, 30]),
        ("time", [20000, 20001, 20003, 20004], "day", [0, 1, 3, 4]),
        ("date", ["2020-02-27", "2020-03-01", "2020-03-02", "2020-03-09"], "day", [0, 3, 4, 11]),
        ("date", ["2020-01-01", "2020-02-01", "2020-04-16", "2021-01-01"], "month", [0, 1, 3.5, 12]),
        ("date", ["2001-06-01", "2002-06-01", "2004-06-01", "2005-06-01"], "step", [0, 1, 3, 4]),
    ],
)
def test_times_are_put_in_the_models_unit(heading, times, time_unit, elapsed):
    table("counts.csv", f"{heading},x", zip(times, 50 * np.exp(-0.1 * np.array(elapsed)), strict=True))
    assert least_squares(decay(time_unit), "counts.csv", ["k", "x"])["estimate"].values == pytest.approx([0.1, 50])


def test_in_an_ode_a_control_holds_as_a_rate_and_a_forcing_by_step():
    times, added, heat, found = [0, 0.5, 2, 2.25, 4], [3, 0, 8, 1, 0], [1, 2, 0.5, 3, 3], [10.0]
    for quarter in np.arange(16) / 4:
        rate, inflow = 0.2 * heat[int(quarter)], added[np.searchsorted(times, quarter, "right") - 1]
        found.append(inflow / rate + (found[-1] - inflow / rate) * np.exp(-rate / 4))
    counts = pd.DataFrame({"x": np.array(found)[(4 * np.array(times)).astype(int)], "added": added}, times)
    table("heat.csv", "step,heat", enumerate(heat))
    for forcing in ("heat.csv", heat):
        fitted = least_squares(decay("day"), counts, ["k", "x"], heat=forcing)
        assert fitted["estimate"].values == pytest.approx([0.2, 10], rel=1e-6)


@pytest.mark.parametrize(
    ("text", "more", "message"),
    [
        ("year,birds\n2001,4\n2002,5\n", "--free growth birds", "too few counts: 2, at 2 time(s), for 2 free"),
        ("year,bird,eggs\n2001,4,1\n2002,5,1\n2003,7,2\n", "--free growth", "among its columns, matches no state"),
        ("year,birds\n2001,4\n2002,-5\n2003,7\n", "--free growth", "birds is -5 in line 3"),
        (None, "--free grwth", "Did you mean 'growth'"),
        (None, "--free released", "is a control"),
        (None, "--free growth=2:1", "LOW below HIGH"),
        (None, "--free growth=1.2", "LOW below HIGH"),
        (None, "--free survival=2:3", "leaves nothing"),
        (None, "--free growth --plan released=3", "also given apart"),
        (None, "--free growth --set birds_floor=3", "no use for birds_floor"),
        (None, "--free growth --column birds=adults", "no column 'adults'"),
        (None, "--free recovery --model plankton-outfalls", "is fed by sources"),
        ("year,birds\n98,4\n99,5\n0,7\n1,9\n", "--free growth", "years of two digits"),
        ("birds\n4\n5\n7\n", "--free growth", "says when a row was counted"),
        ("time,birds\n0,4\n1.5,5\n3,7\n", "--free growth", "moves in steps of 1 year"),
        ("year,birds\n2001,0\n2002,0\n2003,0\n", "--free growth", "Every count of birds is 0"),
        ("year,birds,released\n2001,4,1\n2003,5,2\n2004,7,0\n", "--free growth", "not known in the step after 2001"),
        ("year,birds,released\n2001,4,1\n2002,5,\n2003,7,0\n", "--free growth", "released has no value at 2002"),
        ("year,site,birds\n2001,A,4\n2001,B,9\n2002,A,5\n2002,B,9\n", "--free growth", "differ in site"),
    ],
)
def test_bad_input_gets_one_message(cli, text, more, message):
    Path("counts.csv").write_text(text or LAYOUTS["plain"])
    done = cli("fit", "counts.csv", "--model", BIRDS, *more.split())
    assert (done.code, done.err.count("error:"), Path("calibration").exists()) == (2, 1, False)
    assert message in done.err


@pytest.mark.parametrize(
    ("heading", "in_a_year", "doubt"),
    [
        ("Months since release", 12, ""),
        ("elapsed_weeks", 365.25 / 7, ""),
        ("Years after planting", 1, ""),
        ("age", 1, "names no one unit of time"),
        ("time (moons)", 1, "is taken as 1 in the model's unit"),
        (None, 1, "it has no times"),
    ],
)
def test_a_longer_heading_gives_its_unit_of_time_or_a_warning(heading, in_a_year, doubt, caplog):
    times = np.arange(8) * (5 if heading else 1)
    counts = pd.DataFrame({"x": 9 * np.exp(-0.3 * times / in_a_year)}, pd.Index(times, name=heading))
    fitted = least_squares(decay("year"), counts, free=["k", "x"])
    assert float(fitted["estimate"].sel(parameter="k")) == pytest.approx(0.3, rel=1e-5)
    warnings = [r.getMessage() for r in caplog.records if r.levelname == "WARNING" and "time" in r.getMessage()]
    assert [doubt in warning for warning in warnings] == [True] * bool(doubt)


def test_counts_that_were_made_after_their_rows_releases(cli):
    before = np.append(99, RELEASED[:-1])
    table("counts.csv", "year,birds,released", zip(YEARS, birds(), before, strict=True))
    table("past.csv", "year,released", zip(YEARS, before, strict=True))
    alone = pd.read_csv("counts.csv")[["year", "birds"]]
    for counts, past in (("counts.csv", {}), (alone, {"released": "past.csv"})):
        fitted = least_squares(BIRDS, counts, FREE, counted_after=True, **past)
        assert fitted["estimate"].values == pytest.approx(TRUTH, rel=1e-5)

    assert (
        cli("fit", "counts.csv", "--model", BIRDS, "--free", *FREE, "--process-noise", 0, "--counted-after").code == 0
    )
    table("mine.csv", "year,released", [(year, 40 * (year == 2013)) for year in range(2010, 2025)])
    done = cli("run", "--calibration", "calibration", "--set", "price=0", "--plan", "released=mine.csv", "-o", "out")
    assert re.match(r"Release [\d.]+ in 2013, .* in 2020,", done.out)
    first = pd.read_csv("out/risk.csv").query("time == 2013").set_index("run")["median"]
    assert first["planned"] - first["uncontrolled"] == pytest.approx(20, rel=1e-4)


@pytest.mark.parametrize("layout", ["wide", "long", "with zeros", "one heading"])
def test_empty_leading_years_and_the_heading_of_the_one_series_change_nothing(layout):
    falling, years = (50 * np.exp(-0.1 * np.arange(12))).tolist(), range(1950, 2021)
    counts = ["NULL"] * 29 + falling + ["NULL"] * 30
    texts = {
        "wide": f"ID,Binomial,{','.join(map(str, years))}\n503,Avis_rara,{','.join(map(str, counts))}\n",
        "long": "year,x\n" + lines(years, counts),
        "with zeros": "year,x,added\n" + lines(years, counts, [0] * 71),
        "one heading": "Year,Breeding pairs\n" + lines(years[29:41], falling),
    }
    Path("counts.csv").write_text(texts[layout])
    fitted = least_squares(decay("year"), "counts.csv", ["k", "x"])
    assert (fitted["estimate"].values, fitted["time"][0]) == (pytest.approx([0.1, 50], rel=1e-6), 1979)


def test_a_full_disk_gets_a_message(cli, monkeypatch):
    def fail(*_, **__):
        raise RuntimeError("NetCDF: HDF error")

    monkeypatch.setattr("xarray.Dataset.to_netcdf", fail)
    done = cli("fit", ROOT / "examples/bird_counts.csv", "--model", BIRDS, "--free", *FREE, "--process-noise", 0)
    assert (done.code, "is the disk full?" in done.err, Path("calibration/calibration.nc").exists()) == (2, True, False)


def test_an_arrays_years_date_its_values():
    rows = pd.DataFrame({"birds": birds(), "released": RELEASED}, pd.Index(YEARS, name="year"))
    fitted = least_squares(BIRDS, rows["birds"], FREE, released=rows["released"].iloc[::-1].to_xarray())
    assert fitted["estimate"].values == pytest.approx(TRUTH, rel=1e-4)


def test_a_fit_is_read_by_its_labels_and_is_refused_if_edited():
    fitted = least_squares(
        BIRDS, table("c.csv", "year,birds,released", zip(YEARS, birds(), RELEASED, strict=True)), FREE
    )
    stored = open_calibration(InMemory(fitted, "fit")).fit
    turned = open_calibration(InMemory(fitted.transpose().sortby("time", ascending=False), "fit")).fit
    assert (turned.values, turned.stretch) == (stored.values, stored.stretch)
    assert turned.draws["growth"].tolist() == stored.draws["growth"].tolist()
    edits = [fitted.assign({name: 2 * fitted[name]}) for name in ("estimate", "plan_from")]
    for own in (*edits, fitted.sel(input=["growth", "capacity", "survival"]), fitted.isel(count=slice(5))):
        with pytest.raises(ValueError, match="edited or cut down"):
            open_calibration(InMemory(own, "fit"))
