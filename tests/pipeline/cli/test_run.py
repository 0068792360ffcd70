"""`planktide run`: what it stores, says and exits with."""

import csv
import hashlib
import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from samples import REFERENCE, ROOT, cloudy, field, geotiff, mapped, summary

import planktide
from planktide import open_result
from planktide.execution import workers
from planktide.inputs import blocks
from planktide.models.registry import BUILT_IN, find_model
from planktide.result import reader

BARE = ("-o", "out", "--no-figures")


@pytest.mark.quick
def test_a_run_stores_what_solve_gives_and_says_what_it_did(cli):
    done = cli("run", cloudy(), *BARE, "--set", "delta1=0.25")
    expected, found = (
        planktide.solve("plankton", chlorophyll=planktide.open_raster("chl.nc"), delta1=0.25),
        open_result("out"),
    )
    xr.testing.assert_allclose(
        found.drop_vars(["cell_area", "biomass_controlled", "biomass_uncontrolled"]), expected, rtol=1e-7
    )
    biomass = (expected["phytoplankton_controlled"] + expected["zooplankton_controlled"])[-1]
    mean = biomass.weighted(np.cos(np.radians(biomass["lat"]))).mean()
    assert summary("out")["results"][0]["biomass_controlled"] == pytest.approx(float(mean), rel=1e-4)
    assert done.code == 0
    assert "36 solved, 12 missing, 0 failed" in done.out
    assert list(json.loads(found.attrs["input_checksums"]).values()) == [
        hashlib.sha256(Path("chl.nc").read_bytes()).hexdigest()
    ]


def test_a_solve_that_keeps_the_user_waiting_shows_a_bar(cli, monkeypatch):
    monkeypatch.setattr(workers, "_PATIENCE", 0)
    assert "Solving" in cli("run", cloudy(), *BARE).err


@pytest.mark.parametrize("form", ["netcdf", "zarr"])
def test_blocks_workers_and_format_change_no_number(cli, monkeypatch, form):
    inputs = (cloudy("a_2019-05-01.nc"), cloudy("a_2020-05-01.nc", 2), "--sweep", "W1=100:300:3", "--no-figures")
    cli("run", *inputs, "-o", "whole", "--workers", 1)
    monkeypatch.setattr(blocks, "SIDE", 1 if form == "zarr" else 4)
    monkeypatch.setattr("planktide.execution.blocks._LARGEST_CHUNK", 16)
    cli("run", *inputs, "-o", "out", "--workers", 3, "--format", form, "--bbox", -14, 30, -12.5, 33)
    xr.testing.assert_equal(open_result("out"), open_result("whole").sel(lon=slice(-14, -12.5)))
    assert open_result("out")["u"].dims == ("interval", "W1", "time", "lat", "lon")
    with reader.open_result(Path("out")) as result:
        again = result.totals().cells.of["cost"].ravel()
    assert again == pytest.approx([outcome["cost"] for outcome in summary("out")["results"]], rel=1e-12)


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
    assert open_result("out")["cost"].isnull().sum() == 8
    assert summary("out")["results"][0]["area_km2"] == pytest.approx(float(open_result("out")["cell_area"][:5].sum()))


def test_table_1_as_printed_is_infeasible(cli):
    done = cli("run", "plankton-table1")
    assert done.code == 3
    assert "phytoplankton went negative or not finite at step 1" in done.out


@pytest.mark.parametrize(
    "name", [name for name in BUILT_IN if name != "plankton-printed" and not find_model(name).source]
)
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
    assert json.loads(open_result("out").attrs["model_description"])["thresholds"] == {"prey": 0.125, "reserve": 0.2}


def test_a_sweep_of_stocking_gives_its_regimes(cli):
    cli("run", "stocking-exclusion", *BARE, "--sweep", "c1=0.3:1.5:2", "--sweep", "c2=0.05:1.2:2")
    regimes = [row["regime"] for row in csv.DictReader(Path("out/sweep.csv").read_text().splitlines())]
    assert regimes == ["coexistence", "exclusion", "extinction", "bistable"]


def test_the_example_model_settles_near_the_harvest_that_theory_gives(cli):
    assert cli("run", "--model", f"{ROOT}/examples/fishery.py:FISHERY", *BARE, "--set", "W=0").code == 0
    left = np.linspace(1, 100, 100_000)  # with no cost, the best escapement is that of the greatest surplus
    best = left[np.argmax(left * np.exp(0.6 * (1 - left / 100)) - left)]
    result = open_result("out").sel(step=10, interval=10)
    assert float(result["fish_controlled"] * (1 - result["harvest"])) == pytest.approx(best, rel=1e-3)
