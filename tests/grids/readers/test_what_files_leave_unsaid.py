"""Flags, fill values, titles and cell formats that change what a file's numbers mean."""

from pathlib import Path

import numpy as np
import openpyxl
import pytest
import xarray as xr
import zarr
from openpyxl.utils.datetime import CALENDAR_MAC_1904

import planktide
from planktide.grids.errors import GridError
from planktide.grids.readers.currents import open_currents
from planktide.grids.readers.sources.files import read_points
from planktide.grids.readers.sources.rows import SourceColumns
from planktide.grids.time.dates import label

pytestmark = pytest.mark.quick

AXES = {"lat": np.arange(-2.0, 2), "lon": np.arange(4.0)}


def field(value, **attributes):
    return ("lat", "lon"), np.broadcast_to(value, (4, 4)), attributes


@pytest.mark.parametrize("is_a_swath", [False, True])
def test_chlorophyll_that_its_flag_calls_bad_is_missing(is_a_swath):
    flags = field(np.int8([0, 0, 4, 4]), flag_values=[0, 4], flag_meanings="good bad")
    data = xr.Dataset({"chlor_a": field([2.0, 2, 50, 50], ancillary_variables="qc"), "qc": flags}, AXES)
    if is_a_swath:
        lat, lon = (axis.values / 100 for axis in xr.broadcast(data["lat"], data["lon"]))
        data = data.drop_vars(AXES).rename(lat="y", lon="x").assign(lat=(("y", "x"), lat), lon=(("y", "x"), lon))
    data.to_netcdf("a.nc")
    with pytest.warns(UserWarning, match="8 values are bad by the file's own quality flags"):
        assert planktide.open_raster("a.nc").max() == 2
    assert planktide.open_raster("a.nc", flags="none").max() > 20


def test_a_month_is_not_averaged_with_its_own_days():
    for name, value in (("20250601_20250630.L3m.MO", 2.0), ("20250612.L3m.DAY", 9.0), ("20250613.L3m.DAY", 5.0)):
        xr.Dataset({"chlor_a": field(value)}, AXES).to_netcdf(f"PACE_OCI.{name}.nc")
    with pytest.raises(GridError, match="overlaps a shorter one"):
        planktide.open_raster("PACE*.nc", composite="month")
    assert planktide.open_raster("PACE*DAY.nc", composite="month").max() == 7


@pytest.mark.parametrize(("version", "fill"), [(3, 999), (2, 0)])
def test_zarrs_fill_value_is_of_unwritten_chunks_and_of_no_coordinate(version, fill):
    group = zarr.open_group("a.zarr", mode="w", zarr_format=version)

    def create(name, dims, **options):
        naming = {"dimension_names": dims} if version == 3 else {"attributes": {"_ARRAY_DIMENSIONS": dims}}
        return group.create_array(name, dtype="f8", shape=(4,) * len(dims), **naming, **options)

    for name, values in AXES.items():
        create(name, [name], fill_value=0)[:] = values
    create("chlor_a", ["lat", "lon"], chunks=(1, 4), fill_value=fill)[1:] = 2
    found = planktide.open_raster("a.zarr")
    assert (found.count(), found.max(), found["lat"].values.tolist()) == (12, 2, [-2, -1, 0, 1])


@pytest.mark.parametrize(
    ("title", "message"),
    [
        ("ERA5 monthly mean 10 m wind", "it holds winds"),
        ("Barotropic tidal currents (TPXO9)", "only the tidal part"),
        ("Surface currents, forced by ERA5 winds", None),
        ("Residual and tidal currents", None),
        ("Model output without tidal currents", None),
    ],
)
def test_only_the_title_may_say_what_moves(title, message):
    xr.Dataset({name: field(0.1, units="m s-1") for name in "uv"}, AXES, {"title": title}).to_netcdf("a.nc")
    if message:
        with pytest.raises(GridError, match=message):
            open_currents("a.nc")
    else:
        assert open_currents("a.nc").east.name == "a.nc"


def workbook(*rows, formats=(), epoch=None):
    book = openpyxl.Workbook()
    book.epoch = epoch or book.epoch
    for row in rows:
        book.active.append(row)
    for cell, number_format in formats:
        book.active[cell].number_format = number_format
    book.save("a.xlsx")
    return read_points(Path("a.xlsx"), None, SourceColumns(["load"], {"treatment_max": "treatment_max"}, None, False))


@pytest.mark.parametrize(("heading", "plain"), [("treatment_max (%)", 50), ("treatment_max", 0.5)])
def test_a_cell_that_is_shown_as_a_percentage_is_one(heading, plain):
    points = workbook(["name", "load", heading], ["a", 1, 0.8], ["b", 1, plain], formats=[("C2", "0%")])
    assert points.own["treatment_max"].tolist() == [0.8, 0.5]


def test_a_formula_with_no_value_is_refused_unless_it_is_a_total():
    with pytest.raises(GridError, match=r"no stored value, such as =1000\*3"):
        workbook(["name", "load"], ["a", 1], ["b", "=1000*3"])
    assert workbook(["name", "load"], ["a", 1], ["b", 2], ["Total", "=SUM(B2:B3)"]).names == ("a", "b")


def test_days_count_from_the_workbooks_own_epoch():
    points = workbook(["date", "TN (t/month)"], [42018, 1], [42049, 2], epoch=CALENDAR_MAC_1904)
    assert label(points.times[0]) == "2019-01-01"
