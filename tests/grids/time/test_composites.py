"""A composite of some days counts in the month of its middle, wherever months are made."""

import re
import warnings

import numpy as np
import pytest
import xarray as xr

import planktide
from planktide.grids.readers.files import open_stack
from planktide.grids.time import dates
from planktide.grids.time.dates import Date
from planktide.grids.time.steps import Clock, as_a_year, positions_by_step

pytestmark = pytest.mark.quick

DAY = np.timedelta64(1, "D")


def periods(days, years):
    """The first days, and the days after the last, of composites that begin anew each 1 January."""
    firsts = np.concatenate([np.arange(f"{year}-01-01", f"{year + 1}-01-01", days, "M8[D]") for year in years])
    return firsts, np.append(firsts[1:], np.datetime64(f"{years[-1] + 1}-01-01"))


def write(days=8, stamp=0, bounds=True, years=(2015, 2016)):
    """Each field's value is the month of its middle, so a month's mean is its own number only if it has its own."""
    firsts, ends = periods(days, years)
    months = (firsts.astype("M8[h]") + (ends - firsts).astype("m8[h]") // 2).astype("M8[M]").astype(int) % 12 + 1
    times = ends if stamp == "end" else firsts + stamp * DAY
    data = xr.Dataset(
        {"chlor_a": (("time", "lat", "lon"), months[:, None, None] * np.ones((2, 2)), {"units": "mg m-3"})},
        {"time": times.astype("M8[ns]"), "lat": [27.0, 27.1], "lon": [-20.0, -19.9]},
    )
    if bounds:
        data["time_bnds"] = ("time", "ends"), np.transpose([firsts, ends]).astype("M8[ns]")
        data["time"].attrs["bounds"] = "time_bnds"
    data.to_netcdf("chl.nc", encoding={"time": {"units": "days since 2000-01-01"}})
    return months


def values(raster):
    return [field.read(slice(0, 1), slice(0, 1)).item() for field in raster.fields]


@pytest.mark.parametrize(
    ("days", "stamp", "bounds"),
    [(8, 0, True), (8, 4, True), (8, "end", True), (8, 0, False), (8, 4, False), (5, 0, True), (16, 0, True)],
)
def test_every_monthly_mean_has_the_same_composites(days, stamp, bounds):
    months = write(days, stamp, bounds)
    raster = open_stack("chl.nc")
    assert any("no period is stated" in warning for warning in raster.warnings) == (not bounds and stamp == 0)
    assert values(open_stack("chl.nc", composite="month")) == [*range(1, 13)] * 2
    for month in range(1, 13):
        own = np.flatnonzero(months == month).tolist()
        assert dates.pick(raster.times, dates.MONTH_NAMES[month - 1]) == as_a_year(raster.times)[month - 1] == own
        first_year = own[: np.count_nonzero(months[: len(months) // 2] == month)]
        assert dates.matching(Date(2015, month, span="month"), raster.times) == first_year
        assert positions_by_step(raster.times, Date(2015, month), Clock(1, 1, "month"), False)[0] == first_year
        mean = open_stack("chl.nc", time=f"2015-{month:02}", composite="all")
        assert (values(mean), mean.times[0].month) == ([month], month)

    monthly = xr.DataArray([*range(1, 13)] * 2, {"time": xr.date_range("2015-01", periods=24, freq="MS")})
    with warnings.catch_warnings(action="ignore"):
        fitted = planktide.calibrate(planktide.open_raster("chl.nc"))
    assert fitted["baseline"][:, 0, 0].values == pytest.approx(planktide.calibrate(monthly)["baseline"].values)


def test_files_that_state_their_period_count_in_the_month_of_its_middle():
    write(bounds=False)
    data = xr.load_dataset("chl.nc")
    for position in (6, 7, 8):  # 18 February, 26 February and 6 March
        first = data["time"].values[position].astype("M8[D]")
        period = {"time_coverage_start": f"{first}T00:20:00Z", "time_coverage_end": f"{first + 8}T02:40:00Z"}
        data.isel(time=position, drop=True).assign_attrs(period).to_netcdf(f"part{position}.nc")
    raster = open_stack("part*.nc", composite="month")
    assert (values(raster), [len(group) for group in raster.averaged], raster.warnings) == ([2, 3], [1, 2], ())


def test_a_composite_is_still_picked_by_its_own_date():
    write()
    assert open_stack("chl.nc", time="2015-02-26").times == (Date(2015, 2, 26),)


def test_one_composite_from_python_keeps_its_date_in_a_run():
    write()
    result = planktide.run(planktide.open_raster("chl.nc")[7], "out", figures=False)
    assert result["time"].values == np.datetime64("2015-02-26")


def test_middles_that_no_longer_match_their_dates_are_refused():
    write()
    series = planktide.open_raster("chl.nc")
    with pytest.raises(ValueError, match="time_middle does not match"):
        planktide.calibrate(series.assign_coords(time=series["time"] + 100 * DAY))


def test_a_layer_with_a_repeated_date_is_given_advice_that_works_for_a_layer():
    write(bounds=False)
    xr.load_dataset("chl.nc").isel(time=[0, 0, 1]).to_netcdf("twice.nc")
    with pytest.raises(ValueError, match=re.escape("drop_duplicates('time')")) as refusal:
        open_stack("twice.nc", chlorophyll=False)
    assert "--composite" not in str(refusal.value)
    xr.load_dataset("twice.nc").drop_duplicates("time").to_netcdf("once.nc")
    assert len(open_stack("once.nc", chlorophyll=False).times) == 2


@pytest.mark.parametrize(
    ("months", "text"),
    [([7], "July"), ([1, 2, 7, 11, 12], "July, November to February"), (range(1, 13), "January to December")],
)
def test_months_are_named_in_runs(months, text):
    assert dates.describe_months(months) == text
