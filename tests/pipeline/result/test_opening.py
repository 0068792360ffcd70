"""A result as a Dataset, which outlives its folder or says that it has not."""

import os
import pickle
import shutil
from pathlib import Path

import pytest
import xarray as xr
from samples import field, geotiff, mapped

import planktide
from planktide.result import in_memory


def open_files():
    return {os.path.realpath(link) for link in Path("/proc/self/fd").glob("*")}


def test_a_large_netcdf_result_keeps_its_values_when_its_file_is_replaced(monkeypatch):
    expected = planktide.run(mapped(), "copy", figures=False)
    monkeypatch.setattr(in_memory, "LOADED_BYTES", 0)
    with planktide.run("chl.nc", "out", figures=False) as first:
        with planktide.run("chl.nc", "out", set={"W1": 50}, figures=False, overwrite=True) as second:
            assert (second["cost"] != expected["cost"]).all()
        xr.testing.assert_identical(first, expected)


@pytest.mark.parametrize("form", ["zarr", "netcdf"])
@pytest.mark.parametrize("large", [False, True])
def test_a_returned_result_keeps_its_values_or_fails_clearly(monkeypatch, form, large):
    if large:  # and as on Windows, where an open file cannot be replaced
        monkeypatch.setattr(in_memory, "LOADED_BYTES", 0)
        monkeypatch.setattr(in_memory, "_keeps_content_when_replaced", lambda _: False)
    options = {"format": form, "figures": False, "overwrite": True}
    first = planktide.run(mapped(), "out", **options)
    expected = planktide.run("chl.nc", "copy", **options).load()
    xr.testing.assert_identical(
        pickle.loads(pickle.dumps(first)).isel(lat=[0, 3], step=2), expected.isel(lat=[0, 3], step=2)
    )
    assert not any("/out/result" in path for path in open_files())
    planktide.run("chl.nc", "out", set={"W1": geotiff("w.tif", field() * 50)}, **options)
    if large:
        with pytest.raises(ValueError, match="has been replaced"):
            first["cost"].load()
    else:
        xr.testing.assert_identical(first, expected)


@pytest.mark.quick
@pytest.mark.parametrize("form", ["netcdf", "zarr"])
def test_open_result_gives_what_run_gave_and_holds_no_file(form):
    given = planktide.run(mapped(), "out", format=form, figures=False)
    opened = [planktide.open_result(path) for path in ("out", next(Path("out").glob("result.*")))]
    shutil.rmtree("out")
    for result in opened:
        xr.testing.assert_identical(result, given)
    with pytest.raises(ValueError, match="no readable result"):
        planktide.open_result("out")
