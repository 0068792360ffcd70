"""Rasters given with --set: their dates and their gaps."""

import numpy as np
import pytest
import xarray as xr
from samples import (
    cells,
    field,
    geotiff,
    gridded,
    mapped,
    multiples,
    stored,
    summary,
    table,
)

import planktide
from planktide import open_result

MAY_AND_JUNE = {"time": ([15, 45], {"units": "days since 2019-05-01"})}


def as_used(layer, **options):
    """The layer on a run's grid and dates. It is given as an initial state, which the result holds."""
    result = planktide.run("chl.nc", set={"zooplankton": layer}, figures=False, output="out", overwrite=True, **options)
    return result["zooplankton_uncontrolled"].isel(step=0)


@pytest.mark.parametrize(
    "axis",
    [
        {"month": (np.arange(1, 13), {})},
        {"time": (15 + 30 * np.arange(12), {"units": "days since 0001-01-01", "calendar": "360_day"})},
        {"time": (np.arange(12), {"units": "months since 2019-01-01"})},
    ],
)
def test_each_date_takes_its_own_month_and_a_composite_their_mean(axis):
    gridded(before=MAY_AND_JUNE)
    gridded("effort.nc", multiples(12) / 100, axis, name="effort", units="1")
    assert as_used("effort.nc").values == pytest.approx(multiples(12)[4:6] / 100)
    assert as_used("effort.nc", composite="year").values == pytest.approx(5.5 * field() / 100)


def test_a_variable_named_like_a_time_is_a_map():
    gridded()
    gridded("stay.nc", field() / 10, name="residence_time", units="days")
    assert as_used("stay.nc").values == pytest.approx(field() / 10)


def test_fill_solves_the_cells_that_a_table_does_not_list(cli):
    gridded()
    listed = [(y, x, value / 10) for y, x, value in cells() if y > 31.5 and x < -12]
    table("effort.csv", "Lat,Lon,Apparent Fishing Hours", listed)
    run = ("run", "chl.nc", "--set", "E2=effort.csv", "--no-figures", "--overwrite", "-o", "out")
    assert "no value for E2 in 36 cells, which count as no data" in (told := cli(*run).err)
    assert ("--fill E2=0" in told, summary("out")["cells"]["solved"]) == (True, 12)

    assert "Warning" not in cli(*run, "--fill", "E2=0").err
    assert summary("out")["cells"]["solved"] == 48
    expected = np.zeros((6, 8))
    expected[3:, :4] = field()[3:, :4] / 10
    whole = planktide.run("chl.nc", set={"E2": geotiff("whole.tif", expected)}, figures=False, output="whole")
    assert stored("out")["objective_controlled"].values == pytest.approx(whole["objective_controlled"].values)
    assert cli("run", "out/scenario.toml", "--no-figures", "-o", "again").code == 0
    assert summary("again")["results"] == summary("out")["results"]


def test_filled_gaps_count_in_the_mean_of_a_finer_layer():
    gridded()
    fine = np.full((12, 16), np.nan)
    fine[::2, ::2] = 0.4
    geotiff("effort.tif", fine, size=0.25)
    assert as_used("effort.tif").values == pytest.approx(0.4)
    assert as_used("effort.tif", fill={"zooplankton": 0}).values == pytest.approx(0.1)


BARE = ("-o", "out", "--no-figures")


@pytest.mark.quick
def test_a_layer_keeps_zero_and_negative_values_and_its_gaps_are_counted(cli):
    geotiff("value.tif", np.tile([-1.0, 0], (3, 1)), size=1)
    done = cli("run", mapped(), *BARE, "--set", "Gamma1=value.tif", "--resampling", "nearest")
    assert "no value for Gamma1 in 24 cells" in done.err
    assert any("Resampled (nearest)" in note for note in summary("out")["notes"])
    for column, value in ((0, -1), (3, 0)):
        alone = planktide.solve("plankton", chlorophyll=field()[5, column], Gamma1=value)
        assert float(open_result("out")["objective_controlled"][5, column]) == pytest.approx(
            float(alone["objective_controlled"])
        )


def test_a_layer_with_dates_follows_the_chlorophylls(cli):
    geotiff(
        "d.tif", [0 * field() + value for value in (0.1, 0.2, 0.3)], names=["2019-04-16", "2019-05-16", "2020-05-16"]
    )
    cli("run", mapped("a_2019-05-01.nc"), mapped("a_2020-05-01.nc"), *BARE, "--set", "delta1=d.tif")
    alone = planktide.solve("plankton", chlorophyll=0.2, delta1=xr.DataArray([0.2, 0.3], dims="time"))
    np.testing.assert_allclose(open_result("out")["cost"][:, 0, 0], alone["cost"], rtol=1e-6)
    assert "no single one fits" in cli("run", mapped("a_2021-05-01.nc"), "--set", "delta1=d.tif").err
