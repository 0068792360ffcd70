"""Dates in names, attributes, axes, bands and columns."""

import json
import subprocess
from pathlib import Path
from shutil import which

import numpy as np
import pytest
import xarray as xr
from samples import ROOT, cells, days, field, geotiff, gridded, month, multiples, stored, summary, table

from planktide import open_raster
from planktide.grids.time import date_text, dates

MONTHS = {"month": (np.arange(1, 13), {})}


@pytest.mark.quick
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("chl_2019_10_5", "2019-10-05"),
        ("chl_2019-1-15", "2019-01-15"),
        ("chl_2019_9", "2019-09-01"),
        ("chl_2019_10_4km", "2019-10-01"),
        ("chl_Jan_2019", "2019-01-01"),
        ("CHL-2019-SEPT", "2019-09-01"),
        ("chl_5May2019", "2019-05-05"),
        ("chl May 16, 2019", "2019-05-16"),
        ("chl_16-05-2019", "2019-05-16"),
        ("chl_05.16.2019", "2019-05-16"),
        ("chl_05-05-2019", "2019-05-05"),
        ("chl_05_2019", "2019-05-01"),
        ("chl_2019", "2019-01-01"),
        ("chl_X2003.01", "2003-01-01"),
        ("chl_X2003.01.16", "2003-01-16"),
        ("A2019136.L3m_DAY_CHL", "2019-05-16"),
        ("AQUA_MODIS.20190501_20190531.L3m.MO.CHL.chlor_a.4km", "2019-05-01"),
        ("climatology_2003-2022", None),
        ("mayotte_4320x2160", None),
        ("chl_mean-0000000000-0000002019", None),
    ],
)
def test_the_date_in_a_name(name, expected):
    found = date_text.find_date(name)
    assert (found and dates.label(found.date)) == expected


def test_a_stack_sorts_by_date_and_not_by_name():
    names = ["chl_X2003.01", "chl_Jan_2019", "chl_2019_9", "chl_2019_10_5"]
    files = [geotiff(f"{name}.tif", values) for name, values in zip(names, multiples(4), strict=True)]
    found = open_raster(sorted(files))
    assert days(found) == ["2003-01-01", "2019-01-01", "2019-09-01", "2019-10-05"]
    assert found.values == pytest.approx(multiples(4))


def test_an_open_order_of_day_and_month_is_asked_for():
    names = [geotiff(f"chl_{date}.tif", field()) for date in ("05-10-2019", "06-10-2019")]
    rows = [(date, *cell) for date in ("05/10/2019", "06/10/2019") for cell in cells()]
    for files in (names, table("chl.csv", "date,lat,lon,chl", rows)):
        with pytest.raises(ValueError, match="--dates day-first or --dates month-first"):
            open_raster(files)
        assert days(open_raster(files, dates="day-first")) == ["2019-10-05", "2019-10-06"]
        assert days(open_raster(files, dates="month-first")) == ["2019-05-10", "2019-06-10"]


def test_one_clear_date_settles_the_order_for_its_column():
    rows = [(date, *cell) for date in ("05/10/2019", "16/10/2019") for cell in cells()]
    assert days(open_raster(table("chl.csv", "date,lat,lon,chl", rows))) == ["2019-10-05", "2019-10-16"]


def test_a_name_overrules_stale_attributes_with_a_warning():
    gridded("mean_2019-05.nc", attrs=month("2023-07-01T00:00:00Z", "2023-07-31T23:59:59Z"))
    with pytest.warns(UserWarning, match="name says 2019-05-01, but its attributes say 2023-07-01.*--dates attributes"):
        assert days(open_raster("mean_2019-05.nc")) == ["2019-05-01"]
    assert days(open_raster("mean_2019-05.nc", dates="attributes")) == ["2023-07-01"]


@pytest.mark.parametrize(
    ("values", "attributes", "expected"),
    [
        ([20190501.5, 20190502.5], {"units": "day as %Y%m%d.%f"}, ["2019-05-01 12:00:00", "2019-05-02 12:00:00"]),
        ([201905, 201906], {"units": "month as %Y%m.%f"}, ["2019-05-01", "2019-06-01"]),
        ([0, 1], {"units": "weeks since 2019-05-01"}, ["2019-05-01", "2019-05-08"]),
        (np.int64([0, 86400 * 10**9]), {"units": "nanoseconds since 2019-05-01"}, ["2019-05-01", "2019-05-02"]),
        ([4, 5], {"units": "months since 2019-01-01"}, ["2019-05-01", "2019-06-01"]),
        ([15, 45], {"units": "days since 0001-01-01", "calendar": "noleap"}, ["0001-01-16", "0001-02-15"]),
        ([366, 1110], {"units": "hour since 0000-01-01 00:00:00"}, ["0000-01-16 06:00:00", "0000-02-16 06:00:00"]),
        ([59, 60], {"units": "days since 2019-01-01", "calendar": "360_day"}, ["2019-02-30", "2019-03-01"]),
        ([58, 59], {"units": "days since 2020-01-01", "calendar": "365_day"}, ["2020-02-28", "2020-03-01"]),
    ],
)
def test_a_time_axis_keeps_its_own_dates_through_a_run(cli, values, attributes, expected):
    done = cli("run", gridded(before={"time": (values, attributes)}), "--no-figures", "-o", "out")
    assert (done.code, "Warning" in done.err) == (0, False)
    assert [outcome["label"] for outcome in summary("out")["results"]] == expected
    assert stored("out")["chlorophyll"].values == pytest.approx(multiples(2))
    assert open_raster("chl.nc", time=expected[1][:10]).values == pytest.approx(2 * field())


@pytest.mark.filterwarnings("error::xarray.SerializationWarning")
@pytest.mark.parametrize(("times", "calendar"), [([15, 45], "noleap"), ([45], "proleptic_gregorian")])
def test_figures_and_geotiffs_are_made_for_the_year_one(cli, times, calendar):
    gridded(before={"time": (times, {"units": "days since 0001-01-01", "calendar": calendar})})
    assert cli("run", "chl.nc", "--format", "geotiff", "-o", "out").code == 0
    assert summary("out")["results"][-1]["label"] == "0001-02-15"
    assert len(list(Path("out/geotiff").glob("cost*"))) == len(times)
    assert list(Path("out/figures").glob("*.png"))


def test_a_month_is_picked_by_name_and_a_number_stays_an_index(cli):
    gridded(before=MONTHS)
    for written in ("May", "may", "MAY"):
        assert open_raster("chl.nc", time=written).values == pytest.approx(5 * field())
    assert open_raster("chl.nc", time="Nov/Feb").values == pytest.approx(multiples(12)[[0, 1, 10, 11]])
    done = cli("run", "chl.nc", "--time", "5", "--no-figures", "-o", "out")
    assert ("picks June" in done.err, "starting from June" in done.out) == (True, True)
    assert stored("out")["chlorophyll"].values == pytest.approx(6 * field())


def test_a_climatology_of_days_is_not_shifted_by_a_leap_day_that_it_lacks():
    assert open_raster(gridded(before={"dayofyear": ([121, 152], {})}), time="May").values == pytest.approx(field())


@pytest.mark.parametrize("dim", ["z", "Z1"])
def test_the_layers_of_a_stack_from_r_are_no_depths(dim):
    with pytest.warns(UserWarning, match="2 layers"):
        found = open_raster(gridded(before={dim: ([1, 2], {"units": "unknown"})}))
    assert found.values == pytest.approx(multiples(2))


def test_a_folder_stands_for_its_rasters():
    Path("downloads").mkdir()
    gridded("downloads/chl_2019-05.nc"), geotiff("downloads/chl_2019-06.tif", 2 * field())
    Path("downloads/README.txt").write_text("About the data.")
    assert open_raster("downloads").values == pytest.approx(multiples(2))


def test_axes_of_years_and_of_months():
    years = {"year": ([2018, 2019, 2020], {})}
    assert open_raster(gridded(before=years), time="2019").values == pytest.approx(2 * field())
    assert open_raster(gridded(before=years | MONTHS), time="2019-05").values == pytest.approx(17 * field())


@pytest.mark.parametrize(
    ("header", "written", "expected"),
    [
        ("year,month", ["2019,5", "2019,6"], ["2019-05-01", "2019-06-01"]),
        ("Month,Year", ["May,2019", "June,2019"], ["2019-05-01", "2019-06-01"]),
        ("day,month,year", ["5,10,2019", "6,10,2019"], ["2019-10-05", "2019-10-06"]),
        ("year", ["2018", "2019"], ["2018-01-01", "2019-01-01"]),
        ("time", ["2019-5", "2019-6"], ["2019-05-01", "2019-06-01"]),
        ("date", ["20190501", "20190502"], ["2019-05-01", "2019-05-02"]),
    ],
)
def test_dates_in_columns(header, written, expected):
    rows = [(date, y, x, factor * value) for factor, date in enumerate(written, 1) for y, x, value in cells()]
    found = open_raster(table("chl.csv", f"{header},lat,lon,chl", rows))
    assert days(found) == expected
    assert found.values == pytest.approx(multiples(2))


def test_terra_keeps_its_dates_and_units_in_a_sidecar():
    geotiff("terra.tif", multiples(2) / 1000, names=["CHL_1", "CHL_2"])
    sidecar = {"time": ["2019-05-01", "2019-06-01"], "timestep": "days", "unit": ["g m-3", "g m-3"]}
    Path("terra.tif.aux.json").write_text(json.dumps(sidecar))
    found = open_raster("terra.tif")
    assert days(found) == ["2019-05-01", "2019-06-01"]
    assert found.values == pytest.approx(multiples(2))


@pytest.mark.parametrize(
    "names", [["0_chlor_a", "1_chlor_a"], ["0001", "0002"], ["Chlorophyll-a concentration"] * 2, ["chl.1", "chl.2"]]
)
def test_bands_with_no_dates_are_a_series_and_say_so(names):
    with pytest.warns(UserWarning, match="2 bands have no dates"):
        found = open_raster(geotiff("stack.tif", multiples(2), names=names))
    assert found.values == pytest.approx(multiples(2))


@pytest.mark.skipif(not which("cdo"), reason="CDO is not installed")
def test_the_manuals_way_to_cdo(cli):
    gridded(before={"time": ([0, 31, 61], {"units": "days since 2019-05-01"})})
    assert cli("run", "chl.nc", "--no-figures").code == 0
    section = (ROOT / "docs/reference/results.md").read_text().split("## CDO")[1]
    exec(section.split("```python")[1].split("```")[0], {})
    command = section.split("```console")[1].split("```")[0].split()
    subprocess.run(command, check=True, capture_output=True)
    with xr.open_dataset(command[-1]) as averaged:
        for name in ("zooplankton_controlled", "u", "cost"):
            assert averaged[name].squeeze().values == pytest.approx(stored("chl-result")[name].mean("time").values)
