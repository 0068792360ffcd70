"""A current's quality flags, in each convention."""

import numpy as np
import pytest
from samples import LAT, LON, netcdf

from planktide.grids.readers.currents import open_currents

pytestmark = pytest.mark.quick

OCEANSITES = (
    "no_qc_performed good_data probably_good_data bad_data_that_are_potentially_correctable bad_data value_changed"
)


def flagged(flags, attributes, name="QCflag", listed=True, **others):
    """Two times and two levels. The `flags` are those of the first cells of the second time, at the surface."""
    shape, dims = (2, 2, len(LAT), len(LON)), "time depth lat lon"
    words = np.full(shape, flags[0], "int8")
    words[1, 0, 0, : len(flags)] = flags
    words[:, 1] = flags[-1]
    own = {"units": "m/s"} | ({"ancillary_variables": name} if listed else {})
    variables = {
        "time": ("time", [0.0, 1], {"units": "hours since 2019-01-01"}),
        "depth": ("depth", [0.0, 10], {"units": "m"}),
        "lat": ("lat", LAT),
        "lon": ("lon", LON),
        name: (dims, words, attributes),
        "u": (dims, np.full(shape, 0.3), own),
        "v": (dims, np.full(shape, 0.1), own),
    }
    return netcdf("a.nc", variables | {key: (dims, np.zeros(shape), value) for key, value in others.items()})


def left_out(path):
    found = open_currents(path)
    east, north = (
        np.array([own.read(slice(None), slice(None)) for own in r.fields]) for r in (found.east, found.north)
    )
    assert np.array_equal(np.isnan(east), np.isnan(north))
    assert east[~np.isnan(east)] == pytest.approx(0.3)
    assert np.isnan(east).sum() == np.isnan(east[1, 0]).sum()
    return np.flatnonzero(np.isnan(east[1, 0])).tolist()


@pytest.mark.parametrize(
    ("flags", "attributes", "bad"),
    [
        ([1, 0, 2, 3, 5, 4], {"flag_values": np.int8(range(6)), "flag_meanings": OCEANSITES}, [3, 5]),
        ([1, 2, 3, 4], {"flag_values": "1, 2, 3, 4", "flag_meanings": "PASS, NOT EVALUATED, SUSPECT, FAIL"}, [2, 3]),
        ([0, 1], {"flag_values": [1, 0], "flag_meanings": "invalid valid"}, [1]),
        ([4, 1], {"flag_values": [1, 4], "flag_meanings": "low_quality best_quality"}, [1]),
        (
            [0, 1, 2, 3, -128],
            {"flag_masks": np.int8([1, 2, -128]), "flag_meanings": "interpolated gdop_fail spike"},
            [2, 3, 4],
        ),
        ([0, 1, 6, 3], {"flag_masks": [3, 3, 3], "flag_values": [1, 2, 3], "flag_meanings": "good bad ok"}, [2]),
        ([0, 1], {"flag_values": [0, 1], "flag_meanings": "no_failure failure"}, [1]),
        ([1, 3, 2, 0], {"flag_masks": [1, 2], "flag_meanings": "valid interpolated"}, [2, 3]),
        ([1, 2, 4], {"conventions": "OceanSITES reference table 2"}, [2]),
    ],
)
@pytest.mark.parametrize("listed", [True, False])
def test_bad_values_are_left_out_and_counted(flags, attributes, bad, listed, cli):
    assert left_out(flagged(flags, attributes, listed=listed)) == bad
    assert (
        f"{len(bad)} {'values are' if bad[1:] else 'value is'} bad by the file's own quality"
        in cli("inspect", "a.nc").out
    )


def test_a_flag_that_is_described_like_the_current_is_not_taken_for_it():
    own = {
        "standard_name": "eastward_sea_water_velocity status_flag",
        "flag_values": [1, 4],
        "flag_meanings": "good bad",
    }
    assert left_out(flagged([1, 4], own, "UCUR_quality_control")) == [1]


def test_the_flags_of_another_variable_are_not_applied():
    assert (
        left_out(flagged([1, 4], {"flag_values": [1, 4], "flag_meanings": "good bad"}, "sst_qc", False, sst={})) == []
    )


@pytest.mark.parametrize(
    ("attributes", "warning"),
    [
        ({}, "does not say what each of its flags means"),
        ({"flag_values": [1, 4], "flag_meanings": "good B"}, "B are kept"),
    ],
)
def test_flags_that_are_not_understood_are_named(attributes, warning):
    assert left_out(flagged([1, 4], attributes)) == []
    assert warning in " ".join(open_currents("a.nc").warnings)
