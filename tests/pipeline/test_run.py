import csv
import hashlib
import json
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import rasterio
import shapely
import xarray as xr
from samples import LAT, LON, REFERENCE, ROOT, field, geojson, geotiff, is_cf_clean, mapped, summary

import planktide
from planktide.inputs import blocks
from planktide.models.registry import BUILT_IN, find_model
from planktide.result.reader import open_result

BARE = ("-o", "out", "--no-figures")


def stored(folder="out"):
    with open_result(Path(folder)) as result:
        return result.data.load()


def cloudy(name="chl.nc", scale=1):
    return mapped(name, np.where(field() < 0.7, np.nan, field() * scale))


def test_a_run_stores_what_solve_gives_and_says_what_it_did(cli):
    done = cli("run", cloudy(), *BARE, "--set", "delta1=0.25")
    expected, found = (planktide.solve("plankton", chlorophyll=planktide.open_raster("chl.nc"), delta1=0.25), stored())
    xr.testing.assert_allclose(found.drop_vars("cell_area"), expected, rtol=1e-7)
    biomass = (expected["phytoplankton_controlled"] + expected["zooplankton_controlled"])[-1]
    mean = biomass.weighted(np.cos(np.radians(biomass["lat"]))).mean()
    assert summary("out")["results"][0]["biomass_controlled"] == pytest.approx(float(mean), rel=1e-4)
    assert done.code == 0
    assert "36 solved, 12 missing, 0 failed" in done.out
    assert "Solving" in done.err
    assert list(json.loads(found.attrs["input_checksums"]).values()) == [
        hashlib.sha256(Path("chl.nc").read_bytes()).hexdigest()
    ]


@pytest.mark.parametrize("form", ["netcdf", "zarr"])
def test_blocks_workers_and_format_change_no_number(cli, monkeypatch, form):
    inputs = (cloudy("a_2019-05-01.nc"), cloudy("a_2020-05-01.nc", 2), "--sweep", "W1=100:300:3", "--no-figures")
    cli("run", *inputs, "-o", "whole", "--workers", 1)
    monkeypatch.setattr(blocks, "SIDE", 1 if form == "zarr" else 4)
    monkeypatch.setattr("planktide.execution.blocks._LARGEST_CHUNK", 16)
    cli("run", *inputs, "-o", "out", "--workers", 3, "--format", form, "--bbox", -14, 30, -12.5, 33)
    xr.testing.assert_equal(stored(), stored("whole").sel(lon=slice(-14, -12.5)))
    assert stored()["u"].dims == ("interval", "W1", "time", "lat", "lon")
    with open_result(Path("out")) as result:
        again = result.totals().cells.of["cost"].ravel()
    assert again == pytest.approx([outcome["cost"] for outcome in summary("out")["results"]], rel=1e-12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.nc"], "does not exist"),
        (["competition-baselin"], "Did you mean 'competition-baseline'"),
        (["chl.nc", "--bbox", 40, 0, 50, 10], "misses chl.nc"),
        (["chl.nc", "--bbox", -14, 30, -10, 30.5], "No cell has valid data"),
        (["chl.nc", "--region", "moroco"], "morocco"),
        (["chl.nc", "--set", "detla1=0.1"], "Did you mean 'delta1'"),
        (["chl.nc", "--set", "u_max=2"], "at most 1"),
        (["chl.nc", "--set", "delta1=0,2"], "point for decimals"),
        (["chl.nc", "--set", "delta1=nan"], "finite"),
        (["chl.nc", "--set", "delta1=negative.tif"], "must be at least 0"),
        (["chl.nc", "--set", "delta1=far.tif"], "does not overlap"),
        (["chl.nc", "--set", "chlorophyll=1"], "given twice"),
        (["chl.nc", "--model", "plancton"], "Did you mean 'plankton'"),
        (["chl.nc", "--steps", 10**6], "from 1 to 10,000"),
        (["chl.nc", "--steps", "x"], "invalid int"),
        (["chl.nc", "--only-zones"], "needs --zones"),
        (["plankton-reference", "--set", "chlorophyll=-1"], "above 0"),
        (["plankton-reference", "--sweep", "r1=1:0:5"], "LOW:HIGH:COUNT"),
        (["plankton-reference", "--sweep", "r1=-1:1:5"], "at least 0"),
        (["plankton-reference", "--sweep", "r1=0:1:1e6", "--sweep", "r2=0:1:1e6"], "GB; the limit is"),
        (["plankton-reference", "--budget", "25%"], "needs a raster"),
        (["plankton-reference", "--order", "grow,decay,augment,prey-on"], "predator-prey"),
        (["--model", "none.py:M"], "does not exist"),
        ([], "Say what to run"),
    ],
)
def test_bad_input_gives_one_message_before_any_work(cli, arguments, message):
    cloudy(), geotiff("negative.tif", -field()), geotiff("far.tif", field(), west=100)
    done = cli("run", *arguments, "-o", "out")
    assert (done.code, len(done.err.splitlines()), Path("out").exists()) == (2, 1, False)
    assert message in done.err


def test_a_run_that_cannot_fit_is_refused_with_its_estimate(cli, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=10**7))
    done = cli("run", cloudy(), "--sweep", "r1=0:1:10000", *BARE)
    assert done.code == 2
    assert "needs at least 0.12 GB" in done.err


def test_only_overwrite_replaces_a_result_and_it_spares_other_files(cli):
    cli("run", cloudy(), *BARE, "--format", "geotiff")
    before = Path("out/result.nc").read_bytes()
    Path("out/geotiff/mine.tif").touch()
    assert cli("run", "plankton-reference", *BARE).code == 2
    assert cli("run", "missing.nc", *BARE, "--overwrite").code == 2
    assert Path("out/result.nc").read_bytes() == before
    assert cli("run", "plankton-reference", *BARE, "--overwrite", "--format", "zarr").code == 0
    assert [path.name for path in Path("out/geotiff").iterdir()] == ["mine.tif"]
    assert not Path("out/result.nc").exists()
    assert stored()["objective_controlled"] == pytest.approx(6158.615398)


def test_failed_cells_exit_3_and_stay_out_of_the_totals(cli):
    done = cli(
        "run",
        mapped(),
        *BARE,
        "--set",
        f"delta1={geotiff('d.tif', np.where(field() > 2.1, 5, 0.2))}",
        "--set",
        "u_max=0.5",
    )
    assert (done.code, summary("out")["cells"]["infeasible"]) == (3, 8)
    assert stored()["cost"].isnull().sum() == 8
    assert summary("out")["results"][0]["area_km2"] == pytest.approx(float(stored()["cell_area"][:5].sum()))


def test_table_1_as_printed_is_infeasible(cli):
    done = cli("run", "plankton-table1")
    assert done.code == 3
    assert "phytoplankton went negative or not finite at step 1" in done.out


def test_a_layer_keeps_zero_and_negative_values_and_its_gaps_are_counted(cli):
    geotiff("value.tif", np.tile([-1.0, 0], (3, 1)), size=1)
    done = cli("run", mapped(), *BARE, "--set", "Gamma1=value.tif", "--resampling", "nearest")
    assert "no value for Gamma1 in 24 cells" in done.err
    assert any("Resampled (nearest)" in note for note in summary("out")["notes"])
    for column, value in ((0, -1), (3, 0)):
        alone = planktide.solve("plankton", chlorophyll=field()[5, column], Gamma1=value)
        assert float(stored()["objective_controlled"][5, column]) == pytest.approx(float(alone["objective_controlled"]))


def test_a_layer_with_dates_follows_the_chlorophylls(cli):
    geotiff(
        "d.tif", [0 * field() + value for value in (0.1, 0.2, 0.3)], names=["2019-04-16", "2019-05-16", "2020-05-16"]
    )
    cli("run", mapped("a_2019-05-01.nc"), mapped("a_2020-05-01.nc"), *BARE, "--set", "delta1=d.tif")
    alone = planktide.solve("plankton", chlorophyll=0.2, delta1=xr.DataArray([0.2, 0.3], dims="time"))
    np.testing.assert_allclose(stored()["cost"][:, 0, 0], alone["cost"], rtol=1e-6)
    assert "no single one fits" in cli("run", mapped("a_2021-05-01.nc"), "--set", "delta1=d.tif").err


@pytest.mark.parametrize("name", [name for name in BUILT_IN if name not in ("plankton-printed", "plankton-outfalls")])
def test_every_model_runs_on_a_grid(name):
    state = find_model(name).states[0]
    result = planktide.run(name, "out", set={state: geotiff("start.tif", field() / 5)}, figures=False)
    alone = planktide.solve(name, **{state: field()[2, 3] / 5})
    assert float(result["objective_controlled"][2, 3]) == pytest.approx(float(alone["objective_controlled"]))


def test_a_single_cell_gives_its_trajectories(cli):
    cli("run", "predator-prey-a-baseline", *BARE, "--order", "augment,grow,prey-on,decay")
    rows, known = (
        list(csv.DictReader(Path("out/trajectories.csv").read_text().splitlines())),
        REFERENCE["augmentation"]["predator-prey-b-baseline"],
    )
    assert [float(row["h"]) for row in rows[:-1]] == pytest.approx(known["h"], abs=1e-5)
    assert float(rows[-1]["prey_controlled"]) == pytest.approx(known["final_state"][0], abs=1e-5)
    assert json.loads(stored().attrs["model_description"])["thresholds"] == {"prey": 0.125, "reserve": 0.2}


def test_a_sweep_of_stocking_gives_its_regimes(cli):
    cli("run", "stocking-exclusion", *BARE, "--sweep", "c1=0.3:1.5:2", "--sweep", "c2=0.05:1.2:2")
    regimes = [row["regime"] for row in csv.DictReader(Path("out/sweep.csv").read_text().splitlines())]
    assert regimes == ["coexistence", "exclusion", "extinction", "bistable"]


def test_the_example_model_settles_near_the_harvest_that_theory_gives(cli):
    assert cli("run", "--model", f"{ROOT}/examples/fishery.py:FISHERY", *BARE, "--set", "W=0").code == 0
    left = np.linspace(1, 100, 100_000)  # with no cost, the best escapement is that of the greatest surplus
    best = left[np.argmax(left * np.exp(0.6 * (1 - left / 100)) - left)]
    result = stored().sel(step=10, interval=10)
    assert float(result["fish_controlled"] * (1 - result["harvest"])) == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize(
    "arguments",
    [
        ["a_2019-05-01.nc"],
        ["a_2019-05-01.nc", "a_2020-05-01.nc", "--starts", 2],
        ["utm.tif", "--save", "final"],
        ["stocking-optimal"],
        ["a_2019-05-01.nc", "--set", "zooplankton_floor=30", "--sweep", "W1=100,400"],
        ["plankton", "--sweep", "r1=0.3:0.4:2"],
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_results_pass_the_cf_checker(cli, arguments):
    (cloudy("a_2019-05-01.nc"), cloudy("a_2020-05-01.nc"), geotiff("utm.tif", field(), 4e5, 3.5e6, 300, "EPSG:32629"))
    cli("run", *arguments, *BARE)
    assert is_cf_clean("out/result.nc")


@pytest.mark.parametrize(
    ("place", "point"),
    [
        ((-14, 33, 0.5, "EPSG:4326"), (LON[3], LAT[1])),
        ((179, 33, 0.5, "EPSG:4326"), (180.75, LAT[1])),
        ((4e5, 3.5e6, 100, "EPSG:32629"), (400_350, 3_499_550)),
    ],
)
def test_gdal_finds_a_known_cell_in_both_formats(cli, place, point):
    cli("run", geotiff("a.tif", field(), *place), *BARE, "--format", "geotiff")
    expected = planktide.solve("plankton", chlorophyll=field()[1, 3])["zooplankton_controlled"].values
    for path in ("netcdf:out/result.nc:zooplankton_controlled", "out/geotiff/zooplankton_controlled.tif"):
        with rasterio.open(path) as file:
            assert next(file.sample([point])) == pytest.approx(expected)
            assert (file.crs.to_string(), file.units[0], np.isnan(file.nodata)) == (place[3], "mg m-3", True)
    with rasterio.open(path) as file:
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert file.descriptions[12] == "zooplankton_controlled step 12"


def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "planktide", "run", "--help"], capture_output=True, text=True
    )
    assert "--budget" in done.stdout
    assert not {"numpy", "xarray", "dask", "numba", "sympy"} & set(done.stderr.split())


def test_reproduce_computes_each_verdict(cli):
    rows = {line.split()[0]: line for line in cli("reproduce").out.splitlines()[1:]}
    for name, known in REFERENCE["augmentation"].items():
        assert [float(word) for word in rows[name].split()[5:7]] == pytest.approx(
            [known["controlled"], known["printed"]], abs=6e-5
        )
    counts = [
        sum(verdict in row for row in rows.values())
        for verdict in ("reproduced", "ours is higher", "within", "miss", "bound")
    ]
    assert counts == [7, 11, 1, 2, 1]
    assert all(row in (ROOT / "docs/models.md").read_text() for row in rows.values())


def test_orders_are_compared_best_first(cli):
    lines = cli(
        "orders", "--order", "augment,grow,prey-on,decay", "--order", "grow,prey-on,decay,augment"
    ).out.splitlines()
    assert [(line.split()[2], line[-1]) for line in lines[1:]] == [("0.509583", "A"), ("0.482465", "B")]


def test_list_and_inspect(cli):
    listing = cli("list").out
    assert all(
        text in listing for text in ("pollution mortality of phytoplankton", "month-1", "stocking-threshold", "morocco")
    )
    seen = cli("inspect", cloudy("a_2019-05-01.nc")).out
    for fact in (
        "chlor_a",
        "longitude -14 to -10",
        "0.5 x 0.5 degrees",
        "2019-05-01",
        "36 of 48",
        "0.72 to 2.41",
        "Rows reversed",
    ):
        assert fact in seen


def test_a_run_never_replaces_a_users_own_file(cli):
    Path("scenario.toml").write_text('case = "plankton-reference"')
    assert "would be lost" in cli("run", "scenario.toml", "-o", ".", "--overwrite").err
    cli("run", cloudy(), *BARE)
    zones = geojson("out/zones.geojson", {"a": shapely.box(-14, 30, -12, 33)})
    assert "is an input" in cli("run", "chl.nc", *BARE, "--overwrite", "--zones", zones).err
