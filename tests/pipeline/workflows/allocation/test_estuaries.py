"""Plans for linked segments."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from rivers import by_name, estuary
from samples import is_cf_clean, summary, table

import planktide
from planktide.cli.demo_estuary import NAMES, SEGMENTS

WATER = [f"--{kind}=synthetic_{kind}.csv" for kind in ("loads", "segments", "flows")]
RUN = ("run", "synthetic_samples.csv", *WATER, "--target", "90%", "--no-figures", "-o", "out")


def edited(name, old, new):
    path = Path(f"synthetic_{name}.csv")
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_the_demo_maps_its_segments_and_finds_their_exchange(cli):
    done = cli("demo", "estuary", "-o", "out")
    assert (done.code, done.err) == (0, "")
    assert summary("out")["synthetic"]
    assert {"figures/levels.png", "figures/abatement.png", "allocation.xlsx"} <= set(summary("out")["files"])
    found = by_name("out/exchange.csv", "segment")
    # Knudsen's relations take mean flows, and these vary by a factor of ten. With steady ones they are exact.
    assert [found[name]["exchange (m3/s)"] for name in NAMES] == pytest.approx(SEGMENTS.exchange, rel=0.07)
    assert all(row["salinity_error"] < row["climatology_error"] for row in found.values())
    assert is_cf_clean("out/result.nc", has_many_tables=True)
    assert cli("run", "out/scenario.toml", "--no-figures", "-o", "again").code == 0
    assert summary("again")["decision"] == summary("out")["decision"]
    assert cli("plot", "again", "-o", "drawn").code == 0


def test_a_calibration_keeps_the_network_and_the_ensemble_varies_its_exchange():
    given = estuary()
    fitted = planktide.calibrate(given["chlorophyll"], **{key: given[key] for key in ("loads", "segments", "flows")})
    plan = planktide.allocate(calibration=fitted, target="90%", vary={"exchange_factor": (0.5, 2)}, members=8)
    assert sorted(plan["zone"].values) == sorted(NAMES)
    assert plan["met"].all()
    assert "exchange_factor" in plan["varied"]
    share = plan["contribution"].sel(zone=NAMES[0]).to_series()
    assert share[f"{NAMES[0]} sewage"] / 350 > 3 * share[f"{NAMES[1]} sewage"] / 80 > 0
    assert np.ptp(plan["member_level"].values, axis=0).min() > 0


def test_one_segment_with_no_exchange_has_the_plan_of_one_bay():
    given = estuary()
    samples, loads = (pd.read_csv(given[key]).query(f"segment == '{NAMES[0]}'") for key in ("chlorophyll", "loads"))
    box = pd.DataFrame({"segment": NAMES[:1], "volume (m3)": 2e8, "flows_to": "sea", "exchange (m3/s)": 0})
    bay, segment = (planktide.allocate(samples, loads=loads, target="85%", **own) for own in ({}, {"segments": box}))
    assert segment["treatment_mean"].values == pytest.approx(bay["treatment_mean"].values, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "old", "new", "said"),
    [
        ("segments", ",sea", f",{NAMES[0]}", f"loop: {NAMES[0]} to {NAMES[2]} to {NAMES[0]}"),
        ("segments", ",sea", ",Atlantis", "which is no segment"),
        ("segments", f"3.0,{NAMES[2]}", "3.0,", "does not say where it flows to"),
        ("loads", f",{NAMES[1]},", ",Side bay,", "'Side bay', which is none of the segments"),
        ("flows", f"{NAMES[1]},", "Side bay,", "Side bay"),
    ],
)
def test_a_mistaken_network_gets_one_message(cli, name, old, new, said):
    estuary()
    edited(name, old, new)
    done = cli(*RUN)
    assert (done.code, done.err.count("\n")) == (2, 1)
    assert said in done.err


def test_salinity_that_falls_seaward_needs_a_given_exchange(cli):
    estuary()
    done = cli(*RUN, "--sea-salinity", "30")
    assert done.code == 2
    assert f"does not rise seaward beyond its noise, from {NAMES[2]}" in done.err
    rows = [(NAMES[0], 80, 3, NAMES[2], ""), (NAMES[1], 50, 2.5, NAMES[2], ""), (NAMES[2], 200, 5, "sea", 650)]
    table("synthetic_segments.csv", "segment,area (km2),depth (m),flows_to,exchange (m3/s)", rows)
    assert cli(*RUN, "--sea-salinity", "30").code == 0
    assert by_name("out/exchange.csv", "segment")[NAMES[2]]["exchange (m3/s)"] == 650


def test_loads_of_other_segments_are_not_taken_for_one_bays(cli):
    estuary()
    done = cli("run", "synthetic_samples.csv", "--loads", "synthetic_loads.csv", "--target", f"{NAMES[0]}=90%")
    assert done.code == 2
    assert "--segments" in done.err


@pytest.mark.parametrize(
    ("name", "row"),
    [("segments", "sea 200 1 billion"), ("flows", f"{NAMES[0]} 40"), ("measures", "farms 130 n/a 0 900,000")],
)
def test_inspect_shows_its_tables_as_a_run_reads_them(cli, name, row):
    estuary()
    assert row in " ".join(cli("inspect", f"synthetic_{name}.csv").out.split())


def test_tampa_bay(cli, real):
    shutil.copytree(real.folder.parent / "estuary", ".", dirs_exist_ok=True)
    given = "tampa_samples.csv --loads tampa_loads.csv --segments tampa_segments.csv --flows tampa_flows.csv"
    assert cli("run", *given.split(), "--time", "1995/2021", "--no-figures", "-o", "out").code == 0
    names = ["Old Tampa Bay", "Hillsborough Bay", "Middle Tampa Bay", "Lower Tampa Bay"]
    exchange = pd.read_csv("out/exchange.csv", index_col="segment").loc[names]
    assert exchange["exchange (m3/s)"].to_numpy() == pytest.approx([155, 350, 420, 1036], rel=0.05)
    assert (exchange["salinity_error"] < exchange["climatology_error"]).all()
    rows = pd.read_csv("out/contributions.csv")
    shares = rows.groupby(["zone", rows["name"].str.extract("(.* Bay)")[0]])["share"].sum().unstack().loc[names, names]
    expected = [[68, 19, 10, 3], [3, 86, 9, 3], [10, 54, 28, 8], [5, 28, 14, 53]]
    assert 100 * shares.div(shares.sum(axis=1), axis=0).to_numpy() == pytest.approx(np.array(expected), abs=3)


def test_a_plan_from_a_calibration_of_synthetic_samples_is_called_synthetic(cli):
    estuary()
    assert "is synthetic" in cli("calibrate", "synthetic_samples.csv", *WATER, "-o", "fitted").out
    assert "is synthetic" in cli("run", "--calibration", "fitted", "--target", "90%", "--no-figures").out


@pytest.mark.parametrize("name", ["allocation.xlsx", "exchange.csv"])
def test_a_file_of_the_users_own_is_protected_before_any_solving(cli, monkeypatch, name):
    estuary()
    Path("out").mkdir()
    Path("out", name).write_text("my own")
    monkeypatch.setattr("planktide.workflows.allocation.allocation", None)
    done = cli(*RUN, "--overwrite")
    assert (done.code, name in done.err, Path("out", name).read_text()) == (2, True, "my own")


def test_a_bay_has_no_geotiffs_to_give(cli):
    estuary()
    done = cli(*RUN, "--format", "geotiff")
    assert (done.code, "--format geotiff is for a map" in done.err) == (2, True)
