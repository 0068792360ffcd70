"""Projections, uneven and curved grids, levels and tiles: each value lands where it belongs."""

import numpy as np
import pyproj
import pytest
from samples import LAT, LON, cells, days, field, geotiff, gridded, multiples, netcdf, summary, table

from planktide import open_raster
from planktide.grids.readers.files import open_stack


def projected(y, x, unit, mapping=None, attrs=None):
    variables = {
        "y": ("y", y, {"units": unit, "standard_name": "projection_y_coordinate"}),
        "x": ("x", x, {"units": unit, "standard_name": "projection_x_coordinate"}),
        "chl": ("y x", field(y, x), {"units": "mg m-3"} | ({"grid_mapping": "crs"} if mapping else {})),
    }
    return netcdf("chl.nc", variables | ({"crs": ("", 0, mapping)} if mapping else {}), attrs)


def centre(path):
    west, south, east, north = open_stack(path).grid.box
    return (west + east) / 2, (south + north) / 2


@pytest.mark.parametrize(("crs_unit", "axis_unit", "step"), [("km", "km", 1), ("m", "km", 1), ("km", "m", 1000)])
def test_kilometres_in_the_crs_or_on_the_axes(cli, crs_unit, axis_unit, step):
    crs = pyproj.CRS(f"+proj=laea +lat_0=52 +lon_0=10 +ellps=WGS84 +units={crs_unit}")
    projected(step * np.arange(6.0), step * np.arange(8.0), axis_unit, {"crs_wkt": crs.to_wkt()})
    assert cli("run", "chl.nc", "--no-figures", "-o", "out").code == 0
    assert summary("out")["results"][0]["area_km2"] == pytest.approx(48, rel=1e-4)


def test_a_false_easting_is_in_the_unit_of_the_axes():
    mapping = {
        "grid_mapping_name": "transverse_mercator",
        "longitude_of_central_meridian": -9.0,
        "latitude_of_projection_origin": 0.0,
        "scale_factor_at_central_meridian": 0.9996,
        "false_easting": 500.0,
        "false_northing": 0.0,
    }
    found = centre(projected(3300 + np.arange(4.0), 300 + np.arange(5.0), "km", mapping))
    assert found == pytest.approx(pyproj.Proj("EPSG:32629")(302e3, 3301.5e3, inverse=True), abs=1e-3)


def test_scan_angles_of_a_geostationary_satellite():
    mapping = {
        "grid_mapping_name": "geostationary",
        "perspective_point_height": 35786023.0,
        "longitude_of_projection_origin": -75.0,
        "latitude_of_projection_origin": 0.0,
        "sweep_angle_axis": "x",
        "semi_major_axis": 6378137.0,
        "semi_minor_axis": 6356752.31414,
    }
    path = projected(0.07 + 56e-6 * np.arange(4), 0.02 + 56e-6 * np.arange(5), "rad", mapping)
    assert centre(path) == pytest.approx((-67.79, 23.75), abs=0.01)


@pytest.mark.parametrize(
    "attrs", [{"proj_crs_code": "EPSG:32629"}, {"epsg": 32629}, {"proj4": "+proj=utm +zone=29 +datum=WGS84"}]
)
def test_a_crs_among_the_global_attributes(attrs):
    found = centre(projected(3300e3 + 1e3 * np.arange(4.0), 300e3 + 1e3 * np.arange(5.0), "m", attrs=attrs))
    assert found == pytest.approx(pyproj.Proj("EPSG:32629")(302e3, 3301.5e3, inverse=True), abs=1e-3)


def test_uneven_rows_leave_no_gaps():
    lat = np.concatenate([np.arange(-20.0, -5), np.arange(-5, 5, 1 / 3), np.arange(5.0, 21)])
    gridded(values=30 + lat[:, None] + 0 * LON, lat=lat)
    with pytest.warns(UserWarning, match="unevenly spaced"):
        found = open_raster("chl.nc")
    assert abs(found - 30 - found["lat"]).max(skipna=False) <= 0.5


def curved(lat, lon, values, **others):
    variables = {
        "nav_lat": ("y x", lat, {"units": "degrees_north"}),
        "nav_lon": ("y x", lon, {"units": "degrees_east"}),
        "chl": ("y x", values, {"units": "mg m-3", "coordinates": "nav_lat nav_lon"}),
    }
    return netcdf("model.nc", variables | others)


@pytest.mark.parametrize("stand_in", [-1, 0])
@pytest.mark.filterwarnings("ignore:.*curved grid")
def test_coordinates_that_stand_for_land_are_no_data(stand_in):
    row, column = np.mgrid[:60, :50]
    lat, lon = 27 + 0.1 * row + 0.01 * column, -20 + 0.1 * column + 0.01 * row
    land = (row < 10) & (column < 10)
    found = open_raster(curved(*(np.where(land, stand_in, values) for values in (lat, lon, lat))).as_posix())
    assert (found["lat"].min() > 26.8, found["lon"].max() < -14.3) == (True, True)
    assert abs(found - found["lat"]).max() < 0.07


def test_a_curved_model_grid_keeps_its_resolution_and_its_area():
    row, column = np.mgrid[:60, :80]
    lat, lon = -29.5 + row + 3 * np.sin(column / 25), -39.5 + column + 0.1 * row
    sea = np.hypot(row - 30, column - 40) + 4 * np.sin(row / 2) < 24
    with pytest.warns(UserWarning, match="curved grid"):
        found = open_raster(curved(lat, lon, np.where(sea, 1.0, np.nan)))
    height, width = (found[axis].attrs["cell_size"] for axis in ("lat", "lon"))
    assert (height, width) == pytest.approx((1, 1), rel=0.05)
    own = np.cos(np.radians(lat)) * (1 - 0.1 * 3 * np.cos(column / 25) / 25)
    assert (found * np.cos(np.radians(found["lat"]))).sum() * height * width == pytest.approx(own[sea].sum(), rel=0.01)


@pytest.mark.parametrize(
    ("axis", "size", "attributes"),
    [
        ("z_t", 100, {"units": "centimeters", "positive": "down"}),
        ("depth", 0.001, {"units": "km"}),
        ("z", -1, {"units": "m", "positive": "up"}),
        ("pres", 1, {"units": "dbar"}),
    ],
)
def test_a_depth_is_in_metres_whatever_the_files_unit(axis, size, attributes):
    gridded(before={axis: (size * np.arange(5.0, 60, 10), attributes)})
    assert open_raster("chl.nc", depth=45).values == pytest.approx(5 * field())
    assert open_raster("chl.nc").values == pytest.approx(field())


SIGMA = (np.arange(20) + 0.5) / 20 - 1
FLOOR = 6.0 + 20 * np.arange(8) + np.zeros((6, 1))


def terrain_following(formula, terms, height, **others):
    """The values are the depths of their own levels, which `height` gives from the floor's."""
    variables = {
        "lat": ("lat", LAT, {"units": "degrees_north"}),
        "lon": ("lon", LON, {"units": "degrees_east"}),
        "s_rho": ("s_rho", SIGMA, {"standard_name": formula, "positive": "up", "formula_terms": terms}),
        "chl": ("s_rho lat lon", -height(SIGMA[:, None, None]), {"units": "mg m-3"}),
    }
    return netcdf("roms.nc", variables | others)


@pytest.mark.parametrize(
    ("formula", "terms", "height"),
    [
        ("ocean_sigma_coordinate", "sigma: s_rho eta: zeta depth: h", lambda s: s * FLOOR),
        (
            "ocean_s_coordinate_g1",
            "s: s_rho C: Cs_r eta: zeta depth: h depth_c: hc",
            lambda s: 5 * s - (FLOOR - 5) * s**2,
        ),
        (
            "ocean_s_coordinate_g2",
            "s: s_rho C: Cs_r eta: zeta depth: h depth_c: hc",
            lambda s: FLOOR * (5 * s - FLOOR * s**2) / (5 + FLOOR),
        ),
    ],
)
def test_levels_that_follow_the_floor_are_taken_at_their_true_depth(formula, terms, height):
    others = {"h": ("lat lon", FLOOR), "zeta": ("lat lon", 0 * FLOOR), "hc": ("", 5.0), "Cs_r": ("s_rho", -(SIGMA**2))}
    with pytest.warns(UserWarning, match="6 cells are shallower than 10 m"):
        found = open_raster(terrain_following(formula, terms, height, **others), depth=10)
    depths = -height(SIGMA[:, None, None])
    nearest = np.take_along_axis(depths, abs(depths - 10).argmin(0)[None], 0)[0]
    assert found.values == pytest.approx(np.where(FLOOR < 10, np.nan, nearest), nan_ok=True)


def test_levels_of_unknown_depth_are_refused_with_the_reason():
    path = terrain_following("ocean_sigma_coordinate", "sigma: s_rho eta: zeta depth: h", lambda s: s * FLOOR)
    with pytest.raises(ValueError, match="lacks h"):
        open_raster(path, depth=10)
    assert open_raster(path).values == pytest.approx(-SIGMA[-1] * FLOOR)


def test_tiles_of_each_date_make_a_mosaic():
    for factor, date in enumerate(("2019-05-01", "2019-06-01"), 1):
        geotiff(f"chl_{date}-0000000000-0000000000.tif", factor * field()[:, :5])
        geotiff(f"chl_{date}-0000000000-0000000005.tif", factor * field()[:, 5:], west=-11.5)
    with pytest.warns(UserWarning, match="4 fields of one date and different extents are joined as a mosaic"):
        found = open_raster("chl_*.tif")
    assert days(found) == ["2019-05-01", "2019-06-01"]
    assert found.values == pytest.approx(multiples(2))


def test_coordinates_that_differ_by_rounding_are_merged_and_counted():
    rows = [
        (date, y + error, x - error, factor * value)
        for factor, date, error in ((1, "2019-05-01", 0), (2, "2019-06-01", 4e-6))
        for y, x, value in cells()
    ]
    with pytest.warns(UserWarning, match="values of l.. differ by rounding alone, and are merged into [68]"):
        found = open_raster(table("chl.csv", "time,lat,lon,chl", rows))
    assert found.values == pytest.approx(multiples(2))


def test_corners_are_moved_to_centres():
    rows = [(y - 0.25, x - 0.25, value) for y, x, value in cells()]
    with pytest.warns(UserWarning, match="are cells' corners"):
        found = open_raster(table("chl.csv", "cell_ll_lat,cell_ll_lon,chl", rows))
    assert (found["lat"].values, found["lon"].values) == (pytest.approx(LAT), pytest.approx(LON))


def test_a_table_laid_out_as_a_map():
    lat, lon = np.arange(-87.5, 90, 5), np.arange(-177.5, 180, 5)
    values = field(lat, lon)
    values[0] = 99999
    rows = [(y, *row) for y, row in zip(lat[::-1], values[::-1], strict=True)]
    found = open_raster(table("chl.SS.CSV", ",".join(["A title\nlat/lon", *map(str, lon)]), rows))
    assert (found["lat"].values, found["lon"].values) == (pytest.approx(lat), pytest.approx(lon))
    assert found.values == pytest.approx(np.where(values == 99999, np.nan, values), nan_ok=True)


def test_a_map_with_two_decimal_marks_is_refused():
    with pytest.raises(ValueError, match="both points and commas"):
        open_raster(table("chl.csv", "lat/lon;0,5;1,5;2,5", [["1,5;1;2;99.999"], ["0,5;1;2;3"]]))


@pytest.mark.parametrize("first", [("", -13.75, 9), (30.25, "", 9), ("NA", "NA", 9)])
def test_a_first_row_with_no_coordinate_is_not_a_row_of_units(first):
    with pytest.raises(ValueError, match="line 2 has no l"):
        open_raster(table("chl.csv", "lat,lon,chl", [first, *cells()]))
