"""--vary: the plan replayed under other assumptions."""

import csv
from pathlib import Path

import numpy as np
import pytest
import shapely
import xarray as xr
from samples import cloudy, field, geojson, gridded, mapped, stored, summary

import planktide
from planktide.inputs import blocks
from planktide.models.ensemble import sobol_draws

RANGES = {"delta2": (0.02, 0.35), "Gamma1": (0.9, 1.1)}
VARY = [word for name, (low, high) in RANGES.items() for word in ("--vary", f"{name}={low}:{high}")]


def test_members_are_seeded_and_fill_their_ranges_evenly():
    members = sobol_draws(RANGES, 64)
    assert np.histogram(members["delta2"], 8, RANGES["delta2"])[0].tolist() == [8] * 8
    assert abs(np.corrcoef(*members.values())[0, 1]) < 0.05
    np.testing.assert_array_equal(members["delta2"], sobol_draws(dict(reversed(RANGES.items())), 64)["delta2"])


@pytest.mark.parametrize("options", [("--budget", "60%"), ("--save", "final", "--no-figures")])
def test_maps_and_zones_are_those_of_every_member_replayed(cli, monkeypatch, options):
    monkeypatch.setattr(blocks, "SIDE", 4)
    geojson("zones.geojson", {"West": shapely.box(-14, 30, -12, 33), "East": shapely.box(-12, 30, -10, 31)})
    done = cli("run", gridded(), "--zones", "zones.geojson", *VARY, "--members", "40", *options, "-o", "out")
    assert (done.code, "delta2 matters most" in done.out) == (0, True)

    found = stored("out").drop_vars("spatial_ref")
    plan = found if "u" in found else planktide.solve("plankton", chlorophyll=found["chlorophyll"])
    members = {name: xr.DataArray(values, dims="member") for name, values in sobol_draws(RANGES, 40).items()}
    runs = planktide.simulate("plankton", chlorophyll=found["chlorophyll"], u=plan["u"], v=plan["v"], **members)
    net = runs["objective_controlled"] - runs["objective_uncontrolled"]
    gains = net + runs["cost"]
    for level in (10, 50, 90):
        assert found[f"gain_p{level}"].values == pytest.approx(gains.quantile(level / 100, "member").values, rel=1e-4)
    assert found["share_paying"].values == pytest.approx((net > 0).mean("member").values)

    with Path("out/zones.csv").open() as file:
        west, _ = csv.DictReader(file)
    for row, area in ((summary("out")["results"][0]["ranges"], 1), (west, found["lon"] < -12)):
        totals, net_totals = ((values * found["cell_area"] * area).sum(["lat", "lon"]) for values in (gains, net))
        levels = [float(row[f"gain_p{level}"]) for level in (10, 50, 90)]
        assert levels == pytest.approx(np.percentile(totals, [10, 50, 90]), rel=1e-4)
        assert 0 < float(row["share_paying"]) == pytest.approx((net_totals > 0).mean()) and (net_totals < 0).any()
    if "--no-figures" in options:
        assert cli("plot", "out").code == 0
    assert all(f'id="figure-{name}"' in Path("out/report.html").read_text() for name in ("sensitivity", "gain_ranges"))


@pytest.mark.quick
def test_influences_are_shares_of_variance():
    # Net gain is linear in both weights, so each one's share follows from the plan's squared controls.
    result = planktide.run("plankton", "out", vary={"W1": (15, 415), "W2": (320, 520)}, figures=False)
    variances = np.array([(width * (result[name] ** 2).sum()) ** 2 for name, width in (("u", 400), ("v", 200))])
    found = {one["name"]: one for one in summary("out")["results"][0]["ranges"]["influences"]}
    assert [found[name]["share"] for name in ("W1", "W2")] == pytest.approx(variances / variances.sum(), abs=0.02)
    assert not found["W1"]["raises"]


def test_cells_in_which_a_member_fails_are_left_out_and_counted(cli):
    gridded(), gridded("effort.nc", np.where(field() > 2, 1.0, 0.0), name="effort", units="1")
    done = cli("run", "chl.nc", "--set", "E2=effort.nc", "--vary", "q2=0.1:2", "--no-figures", "-o", "out")
    assert f"In {(field() > 2).sum()} cells, some member" in done.err
    assert (stored("out")["gain_p50"].isnull() == (field() > 2)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--vary", "delta1=0.3:0.1"), "LOW below HIGH"),
        (("--vary", "delta1=-1:1"), "must be at least 0"),
        (("--vary", "delta=0:1"), "no parameter 'delta'"),
        (("--vary", "u_max=0.5:1"), "which u_max cannot change. Try each value with --set or --sweep"),
        (("--vary", "W1=1:2", "--sweep", "W1=1:2:3"), "also swept"),
        (("--members", "64"), "--members needs --vary"),
        (("--vary", "W1=1:2", "--members", "2"), "from 8 to 10,000"),
    ],
)
def test_a_range_that_cannot_be_replayed_is_refused(cli, options, message):
    done = cli("run", "plankton", *options)
    assert (done.code, message in done.err) == (2, True), done.err


def test_each_of_several_dates_has_the_ranges_that_it_has_alone():
    files = [cloudy("a_2019-05-01.nc"), mapped("b_2020-05-01.nc")]
    options = {"vary": {"delta1": (0.1, 0.3)}, "members": 8, "figures": False}
    planktide.run(files, "both", **options)
    for file, together in zip(files, summary("both")["results"], strict=True):
        planktide.run(file, "alone", overwrite=True, **options)
        alone = summary("alone")["results"][0]["ranges"]
        assert together["ranges"]["gain_p10"] == pytest.approx(alone["gain_p10"], rel=1e-6)


def test_a_cost_that_varies_has_its_range_beside_the_budget(cli):
    asked = "--budget", "50%", "--vary", "W1=100:400", "--members", 16, "--no-figures"
    done = cli("run", gridded(), *asked, "-o", "out")
    ranges, (budget,) = summary("out")["results"][0]["ranges"], summary("out")["budget"]
    found, draws = stored("out"), xr.DataArray(sobol_draws({"W1": (100, 400)}, 16)["W1"], dims="draw")
    runs = planktide.simulate("plankton", chlorophyll=found["chlorophyll"], u=found["u"], v=found["v"], W1=draws)
    costs = (runs["cost"] * found["cell_area"]).sum(["lat", "lon"])
    assert [ranges["cost_p10"], ranges["cost_p90"]] == pytest.approx(np.percentile(costs, [10, 90]), rel=1e-4)
    assert ranges["cost_p90"] > budget["cap"]
    assert "The budget holds at the run's own values, and may be exceeded at others." in done.out
