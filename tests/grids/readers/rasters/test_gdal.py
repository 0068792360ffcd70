from pathlib import Path

import numpy as np
import pytest
import rasterio
from samples import LAT, LON, field, geotiff

from planktide import open_raster

pytestmark = pytest.mark.quick


def test_an_undeclared_fill_of_99999_is_no_data():
    found = open_raster(geotiff("MY1_2015-01-01.FLOAT.TIFF", np.float32(np.where(field() > 2, 99999, field()))))
    np.testing.assert_allclose(found, np.where(field() > 2, np.nan, field()), rtol=1e-6)
    assert (found["lat"].values.tolist(), found["lon"].values.tolist()) == (LAT.tolist(), LON.tolist())
    assert found["time"] == np.datetime64("2015-01-01")


@pytest.mark.parametrize("stated", ["scale", "tag", "both", "stale"])
def test_scale_is_applied_once_wherever_it_is_stated(stated):
    def edit(file):
        if stated in ("scale", "both"):
            file.scales = [0.01]
        if stated != "scale":
            file.update_tags(1, scale_factor=0.01)

    values = field() if stated == "stale" else np.int16(np.rint(field() * 100))
    np.testing.assert_allclose(open_raster(geotiff("a.tif", values, edit=edit)), field())


def test_bands_are_dates_or_variables():
    bands = [field() * 2, field()]
    np.testing.assert_allclose(open_raster(geotiff("a.tif", bands, names=["2019-06-01", "2019-05-01"])), bands[::-1])
    np.testing.assert_allclose(open_raster(geotiff("b.tif", bands, names=["sst", "chlor_a"])), field())
    with pytest.raises(ValueError, match="band_1, band_2"):
        open_raster(geotiff("c.tif", bands))
    np.testing.assert_allclose(open_raster("c.tif", "band_2"), field())


def test_bands_of_several_variables_on_several_dates_give_the_chlorophyll():
    names = ["20190501_sst", "20190501_chlor_a", "20190601_sst", "20190601_chlor_a"]
    found = open_raster(geotiff("a.tif", [field() * k for k in (1, 2, 3, 4)], names=names))
    np.testing.assert_allclose(found, [field() * 2, field() * 4])
    with pytest.raises(ValueError, match="nothing in it is marked as chlorophyll"):
        open_raster(geotiff("b.tif", [field(), field()], names=names[::2]))


def test_a_mask_band_hides_cells():
    path = geotiff("a.tif", field(), edit=lambda file: file.write_mask(field()[::-1] < 2))
    np.testing.assert_allclose(open_raster(path), np.where(field() < 2, field(), np.nan))


def test_a_rotated_raster_is_set_upright():
    transform = rasterio.Affine(0.08, 0.06, -14, 0.06, -0.08, 33)
    values = np.ones((30, 30))
    values[20:25, 5:10] = 7  # rows 5 to 9 in the file
    lon, lat = rasterio.transform.xy(transform, 7, 7)
    assert open_raster(geotiff("a.tif", values, transform=transform)).sel(lon=lon, lat=lat, method="nearest") == 7


def test_a_projected_raster_is_cropped_by_a_box_in_degrees():
    path = geotiff("a.tif", np.ones((100, 100)), 450_000, 3_600_000, 1000, "EPSG:32629")
    found = open_raster(path, bbox=(-9, 31, -5, 35))
    assert (found.dims, found.shape, float(found["x"][0])) == (("y", "x"), (100, 50), 500_500)


@pytest.mark.parametrize("driver", ["GTiff", "ENVI"])
def test_a_truncated_raster_is_refused(driver):
    path = geotiff("a.img", np.ones((200, 200)), size=0.01, driver=driver)
    path.write_bytes(path.read_bytes()[:200_000])
    with pytest.raises(ValueError, match="cut short"):
        open_raster(path)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_pictures_and_unplaced_rasters_are_refused():
    shades = np.uint8(field() * 100)
    geotiff("palette.tif", shades, edit=lambda file: file.write_colormap(1, {0: (0, 0, 0, 255)}))
    geotiff("grey.tif", shades)
    geotiff("nowhere.tif", field(), crs=None, transform=None)
    for name, cause in {"palette": "colour indices", "grey": "shades", "nowhere": "where it is"}.items():
        with pytest.raises(ValueError, match=cause):
            open_raster(Path(f"{name}.tif"))
