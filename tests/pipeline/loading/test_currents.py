"""Which of a file's currents each step of a run takes."""

import numpy as np
import pytest
from samples import LAT, LON, gridded, netcdf, stored

BARE = ("--no-figures", "-o", "out")
MONTHS = np.arange(1, 13) / 100


@pytest.fixture
def run(cli):
    def mean_current(axis, values, speeds, attributes=None, steps=2, others=None):
        """Of a run from March, with what it printed. The flow is uniform, and the box is open sea."""
        lon, dims = LON - 20, f"{axis} lat lon"
        flow = np.reshape(speeds, (-1, 1, 1)) * np.ones((len(LAT), len(lon)))
        variables = {"lat": ("lat", LAT), "lon": ("lon", lon), axis: (axis, values, attributes or {})}
        variables |= {"u": (dims, flow, {"units": "m/s"}), "v": (dims, 0 * flow, {"units": "m/s"})}
        files = gridded("chl_2019-03.nc", lon=lon), "--currents", netcdf("uv.nc", variables | (others or {}))
        done = cli("run", *files, "--model", "plankton-anchored", "--steps", steps, *BARE)
        return (float(stored("out")["current_east"].mean()) if done.code == 0 else None), done.err

    return mean_current


@pytest.mark.parametrize(
    ("units", "first", "hour"),
    [
        ("second", 0, 3600),
        ("seconds", 2e7, 3600),
        ("hours since start", 2019, 1),
        ("seconds since 0001-01-01", 1e8, 3600),
    ],
)
def test_hours_from_a_models_start_give_their_mean(run, units, first, hour):
    speeds = 0.05 + 0.3 * np.cos(2 * np.pi * np.arange(12) / 12)
    found, said = run("time", first + hour * np.arange(12.0), speeds, {"units": units})
    assert found == pytest.approx(0.05)
    assert "span less than a step" in said
    assert "tide may not average out" in said


def test_a_longer_series_with_no_dates_begins_with_the_run(run, cli):
    days = np.arange(100.0, 170)
    found, said = run("time", 86400 * days, np.where(days < 131, 0.02, 0.04), {"units": "second"})
    assert (found, "first is taken as the run's start" in said) == (pytest.approx(0.03), True)
    assert "none; 70 fields over 69 days" in cli("inspect", "uv.nc").out


def test_a_series_with_no_dates_must_cover_the_run(run):
    assert "do not cover the run's 6 steps" in run("time", np.arange(70.0), np.zeros(70), {"units": "days"}, 6)[1]


def test_an_origin_may_be_an_attribute(run):
    own = {"units": "days", "time_origin": "01-FEB-2019 00:00:00"}
    assert run("time", 14 + 30.0 * np.arange(4), MONTHS[1:5], own)[0] == pytest.approx(0.035)


@pytest.mark.parametrize(
    ("axis", "values", "attributes", "warning"),
    [
        ("ClimatologicalMonth", np.arange(12), {}, "count from 0"),
        ("ClimatologicalMonth", np.arange(1, 13), {}, ""),
        ("month", np.arange(12), {}, "count from 0"),
        ("time", np.arange(1, 13), {"units": "months"}, ""),
        ("time", np.arange(15.0, 360, 30), {"units": "days", "cycle_length": 360.0}, ""),
        ("time", np.arange(15.0, 360, 30) * 86400, {"units": "second"}, "taken as 1 January"),
    ],
)
def test_a_monthly_climatology_follows_the_calendar(run, axis, values, attributes, warning):
    found, said = run(axis, values, MONTHS, attributes)
    assert (found, warning in said) == (pytest.approx(0.035), True)


CLIMATOLOGY = {"units": "days since 2001-01-01", "climatology": "bounds"}


@pytest.mark.parametrize(
    ("axis", "values", "attributes", "bounds", "expected"),
    [
        ("season", ["DJF", "JJA", "MAM", "SON"], {}, None, [3, 3, 3, 2]),
        ("season", ["Jan-Mar", "Apr-Jun", "Jul-Sep", "Oct-Dec"], {}, None, [1, 2, 2, 2]),
        ("season", ["winter", "spring", "summer", "autumn"], {}, None, [2, 2, 2, 3]),
        ("season", [1, 2, 3, 4], {"flag_values": [1, 2, 3, 4], "flag_meanings": "JFM AMJ JAS OND"}, None, [1, 2, 2, 2]),
        ("time", [14.0, 104, 195, 287], {"units": "days since 0001-01-01"}, None, [2, 2, 2, 3]),
        ("time", [45.0, 135, 226, 318], CLIMATOLOGY, [[0, 455], [90, 546], [181, 638], [273, 730]], [1, 2, 2, 2]),
    ],
)
def test_each_season_holds_in_its_own_months(run, axis, values, attributes, bounds, expected):
    others = bounds and {"bounds": ("time ends", bounds)}
    assert run(axis, values, MONTHS[:4], attributes, 4, others)[0] == pytest.approx(np.mean(expected) / 100)


SINCE_MARCH = {"units": "days since 2019-03-01"}


def test_means_of_seasons_hold_within_their_bounds_and_are_doubted_without(run):
    edges = np.array([-90.0, 0, 92, 184])
    middles, bounds = (edges[:-1] + edges[1:]) / 2, {"bounds": ("time ends", np.column_stack([edges[:-1], edges[1:]]))}
    found, said = run("time", middles, MONTHS[:3], SINCE_MARCH | {"bounds": "bounds"}, 4, bounds)
    assert (found, "days apart" in said) == (pytest.approx((3 * 0.02 + 0.03) / 4), False)


def test_dates_a_season_apart_with_no_bounds_are_warned_of(run):
    assert "taken as the first day of its period" in run("time", [-45.0, 46, 138], MONTHS[:3], SINCE_MARCH)[1]


@pytest.mark.parametrize("dense_days", [1, 2, 10, 20])
def test_fields_of_uneven_spacing_count_by_their_time(run, dense_days):
    days = np.r_[np.arange(0, dense_days, 1 / 8), np.arange(dense_days, 36)]
    found, _ = run("time", days, np.where(days < dense_days, 0.2, -0.1), SINCE_MARCH, 1)
    assert found == pytest.approx((0.2 * dense_days - 0.1 * (31 - dense_days)) / 31)


def test_periods_of_uneven_length_count_by_their_bounds(run):
    edges = np.r_[np.arange(21.0), 31]
    bounds = {"bounds": ("time ends", np.column_stack([edges[:-1], edges[1:]]))}
    middles = (edges[:-1] + edges[1:]) / 2
    found, said = run("time", middles, np.where(middles < 20, 0.2, -0.1), SINCE_MARCH | {"bounds": "bounds"}, 1, bounds)
    assert (found, "less than a step" in said) == (pytest.approx((0.2 * 20 - 0.1 * 11) / 31), False)


def test_numbered_seasons_are_refused(run):
    assert "do not say which months" in run("season", [1, 2, 3, 4], MONTHS[:4])[1]


def test_fields_with_no_times_are_taken_one_to_a_step_aloud(run):
    found, said = run("time", np.arange(12), MONTHS)
    assert (found, "each step takes the next" in said) == (pytest.approx(0.015), True)
