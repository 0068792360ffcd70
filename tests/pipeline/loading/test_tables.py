"""Tables in a run: dated loads on the steps, gaps in a forcing, choices after a file's name, and `inspect`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import gridded, summary, table

import planktide
from planktide import Control, Model, Parameter, State

PLACE = {"lat": 30.125 + np.arange(4) / 4, "lon": -39.875 + np.arange(4) / 4}
# Its state adds up what it has seen.
TANK = Model(
    "tank",
    states={"held": State(0)},
    controls={"u": Control(0, 1)},
    parameters={"seen": Parameter(0, "degC")},
    step=lambda s, c, p: s.held + p.seen,
    cost=lambda c, p: c.u**2,
    steps=3,
    time_unit="month",
)
MONTHLY = [("a", -39.4, 30.4, f"{2019 + n // 12}-{n % 12 + 1:02}", 1000 * (n + 1)) for n in range(24)]


def mean_loads(*files, picks="", **options):
    for file in files:
        gridded(file, np.ones((4, 4)), **PLACE)
    table("loads.csv", "name,lon,lat,date,N (kg/month)", MONTHLY)
    options |= {"model": "plankton-outfalls", "steps": 3, "figures": False, "overwrite": True}
    return planktide.run(list(files), "out", sources=f"loads.csv{picks}", **options)["source_load"].values.ravel()


def test_each_start_has_the_loads_of_its_own_months():
    assert mean_loads("chl_2019-02.nc", "chl_2019-12.nc") == pytest.approx([12 * 3, 12 * 13])
    assert not any("do not cover" in warning for warning in summary("out")["warnings"])


@pytest.mark.parametrize(
    ("file", "months", "lacking"),
    [("chl_2010-05.nc", [11, 12, 13], 3), ("chl_2020-11.nc", [23, 24, 7], 1), ("chl.nc", [12.5], 3)],
)
def test_steps_beyond_the_loads_take_their_usual_ones(file, months, lacking):
    assert mean_loads(file) == pytest.approx(12 * np.mean(months))
    assert any(f"do not cover {lacking} of the run's 3 steps" in warning for warning in summary("out")["warnings"])


def test_choices_are_stored_with_the_scenario_and_rerun():
    assert mean_loads("chl_2019-02.nc", picks=":N (kg/month):unit=t/month:name=a") == pytest.approx(36_000)
    assert planktide.run("out/scenario.toml", "again")["source_load"].item() == pytest.approx(36_000)


def test_solve_takes_a_long_table_from_its_first_date():
    frame = pd.DataFrame(MONTHLY, columns=["name", "lon", "lat", "date", "load (kg/month)"]).astype({"date": "M8[s]"})
    by_step = pd.DataFrame({"lon": -39.4, "lat": 30.4, "step": range(12), "load": 12.0 * np.arange(1, 13)})
    sea = xr.DataArray(np.ones((4, 4)), PLACE)
    dated, stepped = (planktide.solve("plankton-outfalls", chlorophyll=sea, sources=own) for own in (frame, by_step))
    xr.testing.assert_allclose(dated["objective_controlled"], stepped["objective_controlled"])


def forced(rows, option="forcing", name="seen"):
    table("f.csv", "date,f", rows)
    return planktide.run({}, "out", model=TANK, figures=False, overwrite=True, **{option: {name: "f.csv"}})


def test_a_short_gap_in_a_forcing_is_bridged_and_a_long_one_refused():
    rows = [("2020-01", 10), ("2020-02", -999), ("2020-03", 50), ("2020-04", 0)]
    assert np.diff(forced(rows)["held_uncontrolled"]) == pytest.approx([10, 30, 50])
    assert "less than half of the steps 1." in " ".join(summary("out")["warnings"])
    with pytest.raises(ValueError, match="nothing for step 1"):
        forced([rows[0], ("2020-07", 1), ("2020-08", 1), ("2020-09", 1)])


def test_a_plan_has_no_gaps():
    with pytest.raises(ValueError, match=r"Line 3 of .*f.csv has no f"):
        forced([("2020-01", 1), ("2020-02", ""), ("2020-03", 0)], "plan", "u")


@pytest.mark.quick
def test_inspect_shows_first_rows_in_our_units_and_every_guess(cli):
    Path("s.csv").write_text("Outfalls\nSite;Lat;Lon;TN_kg_yr\nTampa;27,7;-82,6;400.000\nMobile;30,4;-88;\n")
    shown = cli("inspect", "s.csv")
    assert shown.code == 0
    assert ["Tampa", "-82.6", "27.7", "400"] in [line.split() for line in shown.out.splitlines()]
    for guess in ("header is line 2", "semicolons", "from kilogram/year", "'400.000' in TN_kg_yr is read as 400000"):
        assert guess in shown.out
    assert "Warning: no load of 0 or more is given for Mobile" in shown.out
    assert "Choose from: Tampa, Mobile" in cli("inspect", "s.csv:Site=Pearl").err


def test_a_run_prints_how_its_tables_were_read(cli):
    gridded("chl_2019-02.nc", np.ones((4, 4)), **PLACE)
    table("loads.csv", "name,lon,lat,date,N (kg/month)", MONTHLY)
    printed = cli("run", "chl_2019-02.nc", "--sources", "loads.csv", "--no-figures", "--verbose").err
    assert "loads are the column N, converted from kilogram/month" in printed


def test_every_real_table_of_loads_and_counts_is_read(cli, real):
    files = [file for folder in ("rivers", "counts") for file in (real.folder / ".." / folder).glob("*.csv")]
    if not files:
        pytest.skip("the folders of real loads and counts are not beside that of the real files")
    for file in files:
        shown = cli("inspect", file)
        assert shown.code == 0, shown.err
        assert any(words in shown.out for words in ("as loads:", "as a series:", "Sources:", "By month:")), file


def test_a_lone_column_that_is_named_for_another_input_is_warned_of(cli):
    Path("plan.csv").write_text("step,v\n0,0.1\n1,0.2")
    done = cli("run", "--model", "plankton", "--steps", 2, "--plan", "u=plan.csv", "--no-figures", "-o", "out")
    assert "v is named for another input, but is used for u" in done.err
