"""`planktide.plot`."""

import io

import numpy as np
import pytest
import xarray as xr
from PIL import Image
from samples import field, mapped

import planktide

RUNS = ("controlled", "uncontrolled")


def picture(figure):
    return np.asarray(Image.open(io.BytesIO(figure._repr_png_())))


def test_a_folder_a_dataset_and_a_solved_array_give_the_same_map():
    result = planktide.run(mapped(), "out", figures=False)
    solved = planktide.solve("plankton", chlorophyll=planktide.open_raster("chl.nc")[::-1].T)
    drawn = [picture(planktide.plot(given, "cost")).astype(int) for given in ("out", result, solved)]
    assert all(abs(other - drawn[0]).max() <= 3 for other in drawn[1:])


def test_one_date_and_a_part_of_its_map_can_be_drawn():
    result = planktide.run([mapped("a_2019-05.nc"), mapped("b_2020-05.nc", 2 * field())], "out", figures=False)
    part = result.isel(time=1).sel(lon=slice(-13, -12))
    line = planktide.plot(part, "time_series").axes[0].lines[0]
    means = [part[f"phytoplankton_{run}"].weighted(part["cell_area"]).mean(["lat", "lon"]) for run in RUNS]
    assert any(np.allclose(line.get_ydata(), mean) for mean in means)


def test_a_single_cell_and_a_sweep_are_drawn_from_solve():
    cell = planktide.solve("competition")
    curves = [line.get_ydata() for axes in planktide.plot(cell).axes for line in axes.lines]
    state = next(name for name in cell.data_vars if name.endswith("_controlled"))
    assert any(np.array_equal(curve, cell[state]) for curve in curves)

    swept = planktide.solve("plankton", delta1=xr.DataArray([0.0, 1, 2], {"delta1": [0.0, 1, 2]}))
    np.testing.assert_allclose(planktide.plot(swept, "cost").axes[0].lines[0].get_ydata(), swept["cost"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda result: planktide.plot(result, "zooplankten"), "Did you mean 'zooplankton'"),
        (lambda result: planktide.plot(result, step=13), "has 0 to 12"),
        (lambda result: planktide.plot(result["cost"]), "Give the whole result"),
        (lambda result: planktide.plot(result.drop_vars("status")), "lacks its variable status"),
        (lambda result: planktide.plot(result.isel(step=3)), "choose one with step="),
        (lambda _: planktide.plot(xr.Dataset()), "not a result"),
    ],
)
def test_what_cannot_be_drawn_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(planktide.run(mapped(), "out", figures=False))


def test_a_nearly_flat_curve_is_drawn_whole():
    result = planktide.solve("plankton-anchored", chlorophyll=1.0, delta1=1e-4, delta2=1e-4)
    (panel,) = planktide.plot(result, "phytoplankton").axes
    assert panel.get_ylim() == pytest.approx((0, 1.05 * float(result["phytoplankton_controlled"].max())), rel=1e-3)
