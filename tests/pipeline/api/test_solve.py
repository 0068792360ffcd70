"""`planktide.solve` on arrays, in memory and lazily."""

import time
import timeit

import dask
import numpy as np
import pytest
import xarray as xr
from samples import field, mapped

import planktide

pytestmark = pytest.mark.quick


def test_building_a_lazy_result_computes_nothing():
    def refuse(*_, **__):
        raise AssertionError("computed")

    with dask.config.set(scheduler=refuse):
        result = planktide.solve("plankton", chlorophyll=planktide.open_raster(mapped()), delta1=0.25)
        with pytest.raises(AssertionError, match="computed"):
            result["cost"].compute()
    assert all(variable.chunks for variable in result.data_vars.values())


@pytest.mark.parametrize(("chunks", "workers"), [({"lat": 1, "lon": 3}, 1), ({"lat": 4}, 3)])
def test_chunks_and_workers_change_nothing(chunks, workers):
    chlorophyll = planktide.open_raster(mapped(values=np.where(field() < 0.5, np.nan, field()))).load()
    delta = xr.DataArray(np.linspace(0.1, 0.3, 8), {"lon": chlorophyll["lon"]})
    lazy = planktide.solve("plankton", chlorophyll=chlorophyll.chunk(chunks), delta1=delta)
    xr.testing.assert_identical(
        lazy.compute(num_workers=workers), planktide.solve("plankton", chlorophyll=chlorophyll, delta1=delta)
    )


def test_all_variables_of_a_lazy_result_cost_little_more_than_one():
    result = planktide.solve(
        "plankton", chlorophyll=xr.DataArray(np.linspace(0.1, 9, 60_000), dims="cell").chunk(30_000)
    )

    def cpu_seconds(part):
        return min(
            timeit.repeat(lambda: part.compute(scheduler="synchronous"), timer=time.process_time, number=1, repeat=3)
        )

    assert len(result) > 12  # and so many times the cost, if each variable were solved by itself
    assert cpu_seconds(result) < 4 * cpu_seconds(result["cost"])


def test_lazy_results_of_different_inputs_stay_apart():
    chlorophyll = xr.DataArray([2.5], dims="cell").chunk()
    a, b = dask.compute(*(planktide.solve("plankton", chlorophyll=chlorophyll, W1=w)["cost"] for w in (215, 100)))
    expected = [float(planktide.solve("plankton", chlorophyll=2.5, W1=w)["cost"]) for w in (215, 100)]
    assert [a.item(), b.item()] == expected
    assert expected[0] != pytest.approx(expected[1])


def test_inputs_broadcast_by_name():
    inputs = {"u_max": xr.DataArray([0.1, 1], dims="a"), "zooplankton": xr.DataArray([100.0, 350, 500], dims="b")}
    result = planktide.solve("plankton", **inputs)
    assert result["u"].dims == ("interval", "a", "b")
    xr.testing.assert_equal(result.isel(a=0, b=2), planktide.solve("plankton", u_max=0.1, zooplankton=500))


def test_save_final_keeps_the_ends_and_the_mean():
    whole, ends = planktide.solve("plankton"), planktide.solve("plankton", save="final")
    xr.testing.assert_equal(ends["zooplankton_controlled"], whole["zooplankton_controlled"].sel(step=[0, 12]))
    assert [round(float(ends[name]), 2) for name in ("u_mean", "v_mean")] == [0.52, 0.73]


def test_a_solved_grid_can_be_saved_with_its_crs():
    planktide.solve("plankton", chlorophyll=planktide.open_raster(mapped("chl_2019-05-01.nc"))).to_netcdf("own.nc")
    assert xr.load_dataset("own.nc", decode_coords="all")["cost"].rio.crs.to_epsg() == 4326


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"detla1": 0.1}, "Did you mean 'delta1'"),
        ({"u": 0.5}, "u_min and u_max"),
        ({"u_min": 0.8, "u_max": 0.5}, "u_min = 0.8 is above u_max"),
        ({"delta1": xr.DataArray([0.1, -2], dims="a")}, "reaches -2, but must be at least 0"),
        ({"r1": np.inf}, "finite"),
        ({"r1": np.nan}, "finite"),
        ({"chlorophyll": 0}, "above 0"),
        ({"r1": np.ones(3)}, "DataArray"),
        ({"steps": 0}, "from 1 to 10,000"),
        ({"r1": xr.DataArray([1], {"a": [0]}), "r2": xr.DataArray([1], {"a": [1]})}, "different grids"),
    ],
)
def test_bad_input_is_refused(inputs, message):
    with pytest.raises(ValueError, match=message):
        planktide.solve("plankton", **inputs)


def test_a_result_can_start_the_next_solve():
    end = planktide.solve("plankton", chlorophyll=xr.DataArray([1.0, 2], {"cell": ["a", "b"]})).sel(step=12)
    again = planktide.solve("plankton", zooplankton=end["zooplankton_controlled"])
    xr.testing.assert_equal(
        again["zooplankton_controlled"][0].drop_vars("step"), end["zooplankton_controlled"].drop_vars("step")
    )


@pytest.mark.parametrize(("unit", "value"), [("kg m-3", 2.5e-6), ("ug/L", 2.5), ("log10(mg m-3)", np.log10(2.5))])
def test_solve_converts_a_stated_unit(unit, value):
    chlorophyll = xr.DataArray([value], dims="cell", attrs={"units": unit})
    zooplankton = xr.DataArray([0.35], dims="cell", attrs={"units": "g m-3"})
    result = planktide.solve("plankton", chlorophyll=chlorophyll.chunk(), zooplankton=zooplankton)
    assert [result[name].values[0] for name in ("chlorophyll", "objective_controlled")] == pytest.approx(
        [2.5, 6158.6154]
    )
    with pytest.raises(ValueError, match="cannot be converted to mg m-3"):
        planktide.solve("plankton", chlorophyll=chlorophyll.assign_attrs(units="mmol m-3"))


def test_no_cells_give_a_result_with_no_cells():
    result = planktide.solve("plankton", chlorophyll=xr.DataArray([], dims="site"))
    assert result["status"].sizes == {"site": 0}
