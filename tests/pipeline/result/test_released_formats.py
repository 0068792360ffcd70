"""What a release stored still opens, is drawn and reruns. The samples in `released` are synthetic."""

import json
import shutil
from pathlib import Path

import netCDF4
import pytest
import xarray as xr
from samples import RELEASED, summary

import planktide


def test_a_stored_calibration_of_version_1_still_runs(cli):
    shutil.copytree(RELEASED / "calibration-1", "cal")
    run = ("run", "cal/image.nc", "--calibration", "cal", "--no-figures", "--overwrite", "-o", "out")
    assert cli(*run).code == 0
    expected = json.loads(Path("cal/expected.json").read_text())
    assert {key: summary("out")["results"][0][key] for key in expected} == pytest.approx(expected, rel=1e-6)

    with netCDF4.Dataset("cal/calibration.nc", "a") as file:
        file.calibration_version = 2
    assert "written by a newer planktide" in cli(*run).err


def test_a_result_of_the_first_format_is_drawn_with_its_own_numbers():
    result = planktide.open_result(RELEASED / "format-1")
    curves = [line.get_ydata() for axes in planktide.plot(result, "time_series").axes for line in axes.lines]
    mean = result["zooplankton_controlled"].weighted(result["cell_area"].fillna(0)).mean(["lat", "lon"])
    assert any(list(curve) == pytest.approx(mean.values.tolist(), rel=1e-6) for curve in curves)


def test_format_1_results_and_scenarios_still_open(cli):
    old = shutil.copytree(RELEASED / "format-1", "old")
    assert cli("plot", old).code == 0
    assert "Synthetic bay" in Path("old/report.html").read_text(encoding="utf-8")
    again = planktide.run("old/scenario.toml", "new")
    xr.testing.assert_allclose(
        again[["cost", "u_mean"]], xr.load_dataset("old/result.nc")[["cost", "u_mean"]], rtol=2e-3
    )
    assert summary("new")["cells"]["solved"] == 12
