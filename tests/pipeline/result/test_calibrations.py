"""A calibration is opened once, from a folder, a file or a Dataset."""

import json
import pickle
import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from samples import RELEASED, csv_rows, is_cf_clean

from planktide.errors import RunError
from planktide.grids.origins import InMemory
from planktide.result.calibration import open_calibration

STUDY = RELEASED / "format-2"


def test_a_bays_calibration_is_the_same_from_its_folder_its_file_and_its_dataset():
    file = STUDY / "bay-calibration" / "calibration.nc"
    data = xr.load_dataset(file)
    for origin in (file.parent, file, InMemory(data, "calibration")):
        opened = pickle.loads(pickle.dumps(open_calibration(origin)))
        assert (opened.is_of_a_bay, opened.fit, opened.fitted_model) == (True, None, "plankton-nutrients")
        np.testing.assert_array_equal(opened.values["baseline"], data["baseline"])
        stored = json.loads(data.attrs["calibration_description"])
        stored["response"] |= {"model": "plankton-nutrients", "declaration": None}  # which that release left unsaid
        assert opened.description == stored | {"months_lacking": []}
        assert opened.settings == {"loads": "/study/bay_loads.csv"}
        assert opened.use_of({"share": "river_share"})["response"] == opened.description["response"]
        assert "response" not in opened.use_of({"baseline": "baseline"})
    assert open_calibration(file.parent).origin == file


def test_a_map_is_left_in_its_file():
    opened = open_calibration(STUDY / "sea-calibration")
    assert (opened.is_of_a_bay, opened.values) == (False, {})
    assert opened.variables >= {"baseline", "recovery", "mean_ratio", "river_share"}


def test_a_fit_gives_its_model_and_its_draws():
    opened, data = (
        open_calibration(RELEASED / "calibration-2"),
        xr.load_dataset(RELEASED / "calibration-2/calibration.nc"),
    )
    about = json.loads(data.attrs["fit_description"])
    assert opened.fitted_model == (about["declaration"] or about["model"])
    for name, draws in opened.fit.draws.items():
        np.testing.assert_array_equal(draws, data["plan_draws"].sel(input=name))


def test_relative_paths_are_those_of_the_calibrations_own_folder():
    shutil.copytree(STUDY / "sea-calibration", "moved/cal")
    settings = {"loads": "../loads.csv:unit=t/../yr", "currents": ["uv.nc", "/data/uv.nc"], "zone_field": "name"}
    with netCDF4.Dataset("moved/cal/calibration.nc", "a") as file:
        file.fitted_with = json.dumps(settings)
    moved = Path("moved").absolute()
    assert open_calibration(Path("moved/cal")).settings == {
        "loads": f"{moved / 'loads.csv'}:unit=t/../yr",
        "currents": [str(moved / "cal" / "uv.nc"), "/data/uv.nc"],
        "zone_field": "name",
    }


@pytest.mark.parametrize(
    ("origin", "message"),
    [
        (Path("nowhere"), "nowhere holds no readable calibration"),
        (STUDY / "chl.nc", "chl.nc is not a calibration"),
        (InMemory(xr.DataArray(1), "the array"), "the array is not a calibration"),
    ],
)
def test_what_is_no_calibration_is_refused(origin, message):
    with pytest.raises(RunError, match=message):
        open_calibration(origin)


@pytest.mark.filterwarnings("ignore")
def test_a_calibration_with_loads_holds_its_response_along_zones_and_years(cli):
    bay = (STUDY / "bay.csv", "--loads", STUDY / "bay_loads.csv")
    assert cli("calibrate", *bay, "--holdout", 0, "-o", "cal").code == 0
    data, rows = xr.load_dataset("cal/calibration.nc"), csv_rows("cal/response.csv")
    names = {"zone": "zone_name", "river_share": "zone_river_share", "river_share_error": "zone_river_share_error"}
    for column in rows[0]:
        found = data[names.get(column, column)].values.tolist()
        assert ["" if value != value else str(value) for value in found] == [row[column] for row in rows], column
    years = open_calibration(Path("cal")).description["response"]["zones"][0]["years"]
    assert data["year_predicted"][0].to_series().to_dict() == {own["year"]: own["predicted"] for own in years}
    assert data["river_share"].dims == ()
    assert is_cf_clean("cal/calibration.nc")
