from pathlib import Path

import numpy as np
import pytest
from samples import netcdf

from planktide import open_raster

pytestmark = pytest.mark.quick

LINE, PIXEL = np.mgrid[:40, :40]
LAT, LON = 20 + 0.01 * LINE + 0.003 * PIXEL, (179.8 + 0.01 * PIXEL - 0.003 * LINE + 180) % 360 - 180
VALUES = 1 + 10 * (LAT - 20)


def level2():
    flags = np.int32(np.where(LINE < 25, 2, 0) | np.where(PIXEL < 4, -(2**31), 0))
    meanings = {"flag_masks": np.int32([1, 2, -(2**31)]), "flag_meanings": "LAND HIGLINT TURBIDW"}
    variables = {
        "geophysical_data/chlor_a": ("line pixel", VALUES),
        "geophysical_data/l2_flags": ("line pixel", flags, meanings),
        "navigation_data/latitude": ("line control", LAT),
        "navigation_data/longitude": ("line control", LON),
    }
    return netcdf("l2.nc", variables)


def test_default_flags_are_applied_and_counted():
    with pytest.warns(UserWarning, match=r"600 of 1,600 pixels pass.*HIGLINT 1,000.*default,-HIGLINT"):
        found = open_raster(level2())
    assert found.min() > 3.4


@pytest.mark.parametrize(("flags", "passing"), [("none", "1,600"), ("default,-higlint", "1,600"), ("TURBIDW", "1,440")])
def test_flags_are_adjustable_and_pixels_land_where_they_are(flags, passing):
    found = open_raster(level2(), flags=flags)
    assert f"{passing} of 1,600" in found.attrs["decisions"]
    assert 179.6 < found["lon"][0] < 180 < found["lon"][-1] < 180.3
    assert abs(found - 1 - 10 * (found["lat"] - 20)).max() <= 5.001 * found["lat"].attrs["cell_size"]
    assert found.sel(lat=slice(20.15, 20.35), lon=slice(179.87, 180.05)).notnull().all()


def test_an_unknown_flag_lists_the_files_own():
    with pytest.raises(ValueError, match="LAND, HIGLINT, TURBIDW"):
        open_raster(level2(), flags="GLINT")


def test_a_sentinel3_product_is_read_from_its_folder():
    Path("S3.SEN3").mkdir()
    packing = {"units": "lg(re mg.m-3)", "scale_factor": 0.02, "add_offset": -2.0, "_FillValue": np.uint8(255)}
    netcdf("S3.SEN3/chl_nn.nc", {"CHL_NN": ("rows columns", np.uint8(np.where(LINE < 9, 200, 150)), packing)})
    degrees = {"latitude": LAT, "longitude": LON}
    netcdf(
        "S3.SEN3/geo_coordinates.nc",
        {k: ("rows columns", np.int32(v * 1e6), {"scale_factor": 1e-6}) for k, v in degrees.items()},
    )
    meanings = {"flag_masks": np.uint64([2, 2**40]), "flag_meanings": "WATER OCNN_FAIL"}
    netcdf("S3.SEN3/wqsf.nc", {"WQSF": ("rows columns", np.uint64(np.where(LINE < 9, 2**40, 2)), meanings)})
    for path in ("S3.SEN3", "S3.SEN3/chl_nn.nc"):
        found = open_raster(path)
        assert [found.min(), found.max()] == pytest.approx([10, 10])


@pytest.mark.filterwarnings("ignore:.*pass the quality flags")
@pytest.mark.parametrize(("meaning", "highest"), [("CLOUD_SHADOW", 1), ("ANNOT_DROUT", 9)])
def test_olci_cloud_shadow_is_left_out_where_the_baseline_has_it(meaning, highest):
    meanings = {"flag_masks": np.uint64([2, 2**31]), "flag_meanings": f"WATER {meaning}"}
    variables = {
        "chlor_a": ("rows columns", np.where(LINE < 9, 9.0, 1.0)),
        "WQSF": ("rows columns", np.uint64(np.where(LINE < 9, 2**31 + 2, 2)), meanings),
        "latitude": ("rows columns", LAT),
        "longitude": ("rows columns", LON),
    }
    assert open_raster(netcdf("olci.nc", variables)).max() == pytest.approx(highest)
