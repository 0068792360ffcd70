"""Results as other programs read them: the CF checker and GDAL."""

import numpy as np
import pytest
import rasterio
from samples import LAT, LON, cloudy, field, geotiff, is_cf_clean

import planktide

BARE = ("-o", "out", "--no-figures")


@pytest.mark.parametrize(
    "arguments",
    [
        ["a_2019-05-01.nc"],
        ["a_2019-05-01.nc", "a_2020-05-01.nc", "--starts", 2],
        ["utm.tif", "--save", "final"],
        ["stocking-optimal"],
        ["a_2019-05-01.nc", "--set", "zooplankton_floor=30", "--sweep", "W1=100,400"],
        ["plankton", "--sweep", "r1=0.3:0.4:2"],
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_results_pass_the_cf_checker(cli, arguments):
    (cloudy("a_2019-05-01.nc"), cloudy("a_2020-05-01.nc"), geotiff("utm.tif", field(), 4e5, 3.5e6, 300, "EPSG:32629"))
    cli("run", *arguments, *BARE)
    assert is_cf_clean("out/result.nc")


@pytest.mark.quick
@pytest.mark.parametrize(
    ("place", "point"),
    [
        ((-14, 33, 0.5, "EPSG:4326"), (LON[3], LAT[1])),
        ((179, 33, 0.5, "EPSG:4326"), (180.75, LAT[1])),
        ((4e5, 3.5e6, 100, "EPSG:32629"), (400_350, 3_499_550)),
    ],
)
def test_gdal_finds_a_known_cell_in_both_formats(cli, place, point):
    cli("run", geotiff("a.tif", field(), *place), *BARE, "--format", "geotiff")
    expected = planktide.solve("plankton", chlorophyll=field()[1, 3])["zooplankton_controlled"].values
    for path in ("netcdf:out/result.nc:zooplankton_controlled", "out/geotiff/zooplankton_controlled.tif"):
        with rasterio.open(path) as file:
            assert next(file.sample([point])) == pytest.approx(expected)
            assert (file.crs.to_string(), file.units[0], np.isnan(file.nodata)) == (place[3], "mg m-3", True)
    with rasterio.open(path) as file:
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert file.descriptions[12] == "zooplankton_controlled step 12"
