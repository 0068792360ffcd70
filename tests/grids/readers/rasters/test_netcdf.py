import gzip
import shutil
from pathlib import Path

import numpy as np
import pyproj
import pytest
import xarray as xr
from samples import LAT, LON, field, mapped, month, netcdf

from planktide import open_raster
from planktide.grids.units import concentration

pytestmark = pytest.mark.quick

AXES = {"lat": ("lat", LAT), "lon": ("lon", LON)}


def assert_is_the_field(array, rtol=1e-6):
    assert array.dims == ("lat", "lon")
    np.testing.assert_allclose(array["lat"], LAT)
    np.testing.assert_allclose(array["lon"], LON)
    np.testing.assert_allclose(array, field(), rtol=rtol)


def days(array):
    return np.atleast_1d(array["time"].values).astype("M8[D]").astype(str).tolist()


COUNTS = np.int16(np.rint((field() - 1) * 100))
PACKING = {"scale_factor": 0.01, "add_offset": 1.0}


@pytest.mark.parametrize(
    ("values", "attrs"),
    [
        (np.float32(field()), {}),
        (COUNTS, PACKING),
        (COUNTS, PACKING | {"valid_range": np.int16([-100, 3000])}),
        (COUNTS, PACKING | {"valid_min": 0.001, "valid_max": 100.0}),
        (COUNTS, PACKING | {"valid_min": np.int32(0), "valid_max": np.int32(100)}),
        (COUNTS, PACKING | {"valid_min": -32000.0, "valid_max": 32000.0}),
        (np.uint8(np.rint(field() * 100)).view("i1"), {"scale_factor": 0.01, "_Unsigned": "true"}),
        (np.log10(field()), {"units": "lg(re mg.m-3)"}),
        (np.log10(field()), {"units": "log10(mg m-3)", "valid_min": 0.01, "valid_max": 100.0}),
        (np.log10(field()), {"long_name": "Log10 of chlorophyll"}),
        (np.log(field()), {"units": "ln(mg/m3)"}),
        (field() * 1e-6, {"units": "kg m-3"}),
    ],
)
def test_packing_logarithms_and_units_are_undone_once(values, attrs):
    assert_is_the_field(open_raster(mapped(values=values, **attrs)))


@pytest.mark.parametrize("limit", [np.int16(100), 2.0])
def test_values_beyond_the_valid_range_are_no_data_in_either_unit(limit):
    found = open_raster(mapped(values=COUNTS, valid_max=limit, **PACKING))
    np.testing.assert_array_equal(found.notnull(), field() <= 2)


def test_fills_zeros_and_negatives_are_no_data():
    values = np.float32(field())
    values[0, :6] = (-32767, 99999, 0, -0.5, 9.96921e36, 7.7)
    found = open_raster(mapped(values=values, _FillValue=np.float32(-32767), missing_value=7.7))
    assert found[0, :6].isnull().all()
    assert found.count() == values.size - 6


@pytest.mark.parametrize(
    ("units", "factor"),
    {
        "mg m^-3": 1,
        "mg/m3": 1,
        "mg m**-3": 1,
        "mg·m⁻³": 1,
        "milligram m-3": 1,
        "milligrams per cubic meter": 1,
        "mg Chl/m^3": 1,
        "mg chl-a m-3": 1,
        "ug/L": 1,
        "µg l-1": 1,
        "micrograms per litre": 1,
        "mg/L": 1e3,
        "ng/L": 1e-3,
        "g m-3": 1e3,
        "kg m-3": 1e6,
    }.items(),
)
def test_spellings_of_units(units, factor):
    assert concentration(units) == (None, pytest.approx(factor))


@pytest.mark.parametrize("units", ["mg m-2", "mmol m-3", "degree_C"])
def test_other_units_are_refused_unless_overridden(units):
    with pytest.raises(ValueError, match="not a mass concentration"):
        open_raster(mapped(units=units))
    assert_is_the_field(open_raster("chl.nc", units="mg m-3"))


@pytest.mark.parametrize(
    ("values", "cause"),
    [(field() * 1e-6, "kg m-3"), (np.log10(field() / 3), "logarithms"), (field() * 1000, "scale factor")],
)
def test_implausible_values_get_their_likely_cause(values, cause):
    with pytest.warns(UserWarning, match=cause):
        open_raster(mapped(values=values)).load()


def test_any_dimension_order_and_bare_coordinates():
    cube = np.stack([field() * 9, field()])[None].transpose(3, 1, 0, 2)
    variables = {
        "Longitude": ("i", LON),
        "Latitude": ("j", LAT),
        "depth": ("depth", [50.0, 0.5]),
        "chl": ("i depth one j", cube),
    }
    assert_is_the_field(open_raster(netcdf("a.nc", variables)))
    assert_is_the_field(open_raster("a.nc", depth=40) / 9)
    assert_is_the_field(open_raster(netcdf("b.nc", {"x": ("x", LON), "y": ("y", LAT), "Band1": ("y x", field())})))


def test_float32_jitter_gives_an_exact_axis():
    lon = np.float32(-179.97917) + np.float32(1 / 24) * np.arange(8000, 8200, dtype="f4")
    found = open_raster(mapped(lon=lon))
    np.testing.assert_allclose(found["lon"], -180 + (np.arange(8000, 8200) + 0.5) / 24, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    "lon", [np.arange(0.5, 360), np.arange(-179.5, 180), np.arange(0.0, 361), np.arange(20.5, 380)[::-1]]
)
@pytest.mark.parametrize(
    ("box", "ends"),
    [
        (None, (-180, 180)),
        ((-5, 30, 5, 33), (-5, 5)),
        ((170, 30, -170, 33), (170, 190)),
        ((200, 30, 210, 33), (-160, -150)),
    ],
)
def test_any_longitudes_with_any_box(lon, box, ends):
    found = open_raster(mapped(values=np.tile(1 + lon % 360 / 100, (len(LAT), 1)), lon=lon), bbox=box)
    assert abs(found["lon"][[0, -1]] - ends).max() <= 1
    assert (np.diff(found["lon"]) == 1).all()
    np.testing.assert_allclose(found[0], 1 + found["lon"] % 360 / 100)


def test_a_region_split_at_the_antimeridian_is_joined():
    found = open_raster(mapped(lon=np.array([-179.5, -178.5, 178.5, 179.5])))
    assert found["lon"].values.tolist() == [178.5, 179.5, 180.5, 181.5]
    np.testing.assert_allclose(found, field()[:, [2, 3, 0, 1]])


def test_a_box_that_misses_shows_both_extents():
    with pytest.raises(
        ValueError, match=r"longitude 40 to 50, latitude 0 to 10.*longitude -14 to -10, latitude 30 to 33"
    ):
        open_raster(mapped(), bbox=(40, 0, 50, 10))


def test_one_row_and_a_box_inside_one_cell():
    row = open_raster(mapped(lat=LAT[:1]))
    assert (row.shape, row["lat"].attrs["cell_size"]) == ((1, 8), 0.5)
    assert open_raster(mapped("b.nc"), bbox=(-13.2, 30.6, -13.1, 30.7)).values.tolist() == [[field()[1, 1]]]


def test_uneven_rows_are_regridded_with_a_warning():
    with pytest.warns(UserWarning, match="unevenly"):
        found = open_raster(mapped(lat=np.array([30, 30.4, 31, 31.7, 32.7, 34])))
    np.testing.assert_allclose(found.sel(lat=[30, 31.7, 34], method="nearest"), field()[[0, 3, 5]])


def test_a_projected_file_keeps_its_crs():
    crs = pyproj.CRS(32629)
    variables = {"x": ("x", [400.5, 401.5], {"units": "km"}), "y": ("y", [3500.5, 3501.5], {"units": "km"})}
    variables |= {"utm": ("", 0, crs.to_cf()), "chl": ("y x", [[1.0, 2], [3, 4]], {"grid_mapping": "utm"})}
    found = open_raster(netcdf("a.nc", variables))
    assert found.sel(x=401500, y=3500500) == 2
    assert found.rio.crs.to_epsg() == 32629


@pytest.mark.parametrize(
    ("name", "attrs", "date"),
    [
        ("a.nc", month("2018-12-31T21:00:00Z", "2019-02-01T02:00:00Z"), "2019-01-01"),
        ("a.nc", month("2007-12-31T17:09:01Z", "2008-01-01T17:49:13Z"), "2008-01-01"),
        ("a.nc", month("2019-05-08T22:00:00Z", "2019-05-17T02:00:00Z"), "2019-05-09"),
        ("a.nc", month("201905010000Z", "201905312359Z"), "2019-05-01"),
        ("A20191212019151.L3m_MO_CHL.nc", {}, "2019-05-01"),
        ("ESACCI-OC-L3S-CHLOR_A-201905-fv6.0.nc", {}, "2019-05-01"),
        ("chl_2019-05-16.nc", {}, "2019-05-16"),
        ("20190516_cmems.nc", {}, "2019-05-16"),
    ],
)
def test_the_date_is_that_of_the_period_covered(name, attrs, date):
    assert days(open_raster(mapped(name, attrs=attrs))) == [date]


def test_digits_in_a_hash_are_not_a_date():
    assert "time" not in open_raster(mapped("2c1e2019051b4bc26.nc")).coords


def series(time, *attrs, **more):
    return netcdf(
        "a.nc", AXES | {"time": ("time", time, *attrs), "chl": ("time lat lon", [field() * 2, field()])} | more
    )


@pytest.mark.parametrize(
    "time",
    [
        ([31.0, 0], {"units": "days since 2019-05-01"}),
        ([30.0, 0], {"units": "days since 2019-05-01", "calendar": "360_day"}),
        ([5.0, 4], {"units": "months since 2019-01-01"}),
        (["2019-06-01", "2019-05-01"],),
        ([20190601, 20190501],),
    ],
)
def test_time_axes_are_decoded_sorted_and_picked(time):
    assert days(open_raster(series(*time))) == ["2019-05-01", "2019-06-01"]
    assert_is_the_field(open_raster("a.nc", time="2019-05"))
    assert len(days(open_raster("a.nc", time="2019-05/2019-06"))) == 2
    with pytest.raises(ValueError, match=r"No date falls in 2020.*2019-05-01, 2019-06-01"):
        open_raster("a.nc", time="2020")


def test_a_mean_stamped_at_its_end_belongs_to_its_own_month():
    path = series(
        [31.0, 59],
        {"units": "days since 2019-01-01", "bounds": "time_bnds"},
        time_bnds=("time two", [[0.0, 31], [31, 59]]),
    )
    assert days(open_raster(path)) == ["2019-01-01", "2019-02-01"]


def test_a_time_axis_that_is_an_index_stays_one():
    assert open_raster(series([0, 1]))["time"].values.tolist() == [0, 1]
    assert_is_the_field(open_raster("a.nc", time="1"))
    with pytest.raises(ValueError, match="Pick by index"):
        open_raster("a.nc", time="2019-05")


def test_files_stack_by_date_and_composite_over_clouds():
    cloudy = np.where(field() > 1, np.nan, field() * 3)
    paths = [mapped("chl_2019-05-02.nc", cloudy), mapped("chl_2019-06-01.nc"), mapped("chl_2019-05-01.nc")]
    assert days(open_raster(paths)) == ["2019-05-01", "2019-05-02", "2019-06-01"]
    monthly = open_raster("chl_*.nc", composite="month")
    np.testing.assert_allclose(monthly, [np.where(field() > 1, field(), field() * 2), field()])
    with pytest.raises(ValueError, match="Two fields have the date 2019-05-01"):
        open_raster([paths[2], mapped("other_2019-05-01.nc")])
    with pytest.raises(ValueError, match="has no date"):
        open_raster([paths[2], mapped("undated.nc")])


def test_tiles_of_one_day_are_joined():
    tiles = [
        mapped("w_2019-05-01.nc", field()[:, :3], lon=LON[:3]),
        mapped("e_2019-05-01.nc", field()[:, 3:], lon=LON[3:]),
    ]
    assert_is_the_field(open_raster(tiles, composite="day"))


def test_an_ambiguous_variable_lists_the_candidates():
    maps = {name: ("lat lon", field()) for name in ("chl_nn", "chl_oc4me", "chl_nn_err", "sst")}
    with pytest.raises(ValueError, match=r"chlorophyll: chl_nn, chl_oc4me\. Pick"):
        open_raster(netcdf("a.nc", AXES | maps))
    assert_is_the_field(open_raster("a.nc", "CHL_NN"))
    with pytest.raises(ValueError, match="nothing in it is marked as chlorophyll"):
        open_raster(netcdf("b.nc", AXES | {"poc": ("lat lon", field(), {"units": "mg m^-3"})}))


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.filterwarnings("ignore:Consolidated")
def test_zarr(version):
    data = xr.Dataset({"chl": (("lat", "lon"), field())}, {"lat": LAT, "lon": LON})
    data["chl"][0, 0] = np.nan
    data.to_zarr(
        "store", zarr_format=version, encoding={"chl": {"dtype": "i2", "scale_factor": 0.01, "_FillValue": 777}}
    )
    np.testing.assert_allclose(open_raster("store"), data["chl"])


def test_content_decides_not_the_name():
    assert_is_the_field(open_raster(shutil.copy(mapped(), "chl.tif")))
    Path("packed.gz").write_bytes(gzip.compress(Path("chl.nc").read_bytes()))
    assert_is_the_field(open_raster("packed.gz"))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"<!DOCTYPE html><html>Earthdata Login", "web page"),
        (b"Error {\n code=404;", "ERDDAP error"),
        (b"", "empty"),
        (b"hello", "not a raster"),
        (b"\x0e\x03\x13\x01", "HDF4"),
    ],
)
def test_what_is_not_a_raster_is_named(content, cause):
    Path("a.nc").write_bytes(content)
    with pytest.raises(ValueError, match=cause):
        open_raster("a.nc")


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
def test_a_truncated_file_is_refused(form):
    assert open_raster(mapped(form=form, lat=np.arange(50), lon=np.arange(100))).count() == 5000
    Path("cut.nc").write_bytes(Path("chl.nc").read_bytes()[:-16])
    with pytest.raises(ValueError, match="cut short"):
        open_raster("cut.nc")


def test_selections_on_the_lazy_array_read_the_right_cells():
    array = open_raster(series([0, 1]))
    whole = np.array([field() * 2, field()])
    for key in (np.s_[1, 2], np.s_[:, :, 3], np.s_[0, ::-2, 1::3], np.s_[1, 2, 3], np.s_[:, 2:2], np.s_[:, [0, 4]]):
        np.testing.assert_allclose(array[key], whole[key])


def test_a_lone_time_on_the_eve_of_its_month_belongs_to_the_month():
    variables = AXES | {
        "time": ("time", [21.0], {"units": "hours since 2018-12-31"}),
        "chl": ("time lat lon", [field()]),
    }
    assert days(open_raster(netcdf("a.nc", variables, month("2018-12-31T21:00", "2019-02-01T02:00")))) == ["2019-01-01"]


def test_a_finer_date_is_not_diluted_by_its_zeros():
    lat, lon = np.arange(30.125, 33, 0.25), np.arange(-13.875, -10, 0.25)
    speckled = np.where(np.random.default_rng(0).random((12, 16)) < 0.3, 0, 2.0)
    with pytest.warns(UserWarning, match="resampled"):
        found = open_raster([mapped("a_2019-05-01.nc"), mapped("a_2019-06-01.nc", speckled, lat=lat, lon=lon)])
    assert (found[1].min(), found[1].max()) == (2, 2)
