"""Currents, in the forms in which their producers give them."""

import numpy as np
import pyproj
import pytest
from samples import LAT, LON, currents, geotiff, netcdf, table

from planktide.grids.errors import GridError
from planktide.grids.readers.currents import open_currents
from planktide.grids.space.grid import LONLAT, Axis, Grid, transformer
from planktide.grids.space.sea import Geometry
from planktide.grids.units import metres_a_second_in

pytestmark = pytest.mark.quick

EVERYWHERE = slice(None), slice(None)
AXES = {"lat": ("lat", LAT, {"units": "degrees_north"}), "lon": ("lon", LON, {"units": "degrees_east"})}


def first(paths):
    found = open_currents(paths)
    return [raster.fields[0].read(*EVERYWHERE) for raster in (found.east, found.north)]


def filled(value, dims="lat lon", **attributes):
    return (
        dims,
        np.full([len(LAT) if d == "lat" else len(LON) if d == "lon" else 1 for d in dims.split()], value),
        attributes,
    )


PRODUCTS = {
    "Copernicus model": {
        "thetao": filled(18.0, units="degrees_C"),
        "usi": filled(9.0, units="m s-1", standard_name="eastward_sea_ice_velocity"),
        "vsi": filled(9.0, units="m s-1", standard_name="northward_sea_ice_velocity"),
        "uo": filled(0.3, units="m s-1", standard_name="eastward_sea_water_velocity"),
        "vo": filled(-0.1, units="m s-1", standard_name="northward_sea_water_velocity"),
    },
    "Copernicus merged": {
        "uo": filled(9.0, units="m s-1", long_name="Eastward Eulerian velocity (Navier-Stokes current)"),
        "vo": filled(9.0, units="m s-1", long_name="Northward Eulerian velocity (Navier-Stokes current)"),
        "utide": filled(9.0, units="m s-1", long_name="Eastward tide-induced velocity (Tide current)"),
        "utotal": filled(0.3, units="m s-1", long_name="Eastward total velocity (Eulerian + Waves + Tide)"),
        "vtotal": filled(-0.1, units="m s-1", long_name="Northward total velocity (Eulerian + Waves + Tide)"),
    },
    "altimetry": {
        "err_ugosa": filled(9.0, units="m/s", long_name="Formal mapping error on zonal geostrophic velocity anomalies"),
        "ugosa": filled(9.0, units="m/s", long_name="Geostrophic velocity anomalies: zonal component"),
        "vgosa": filled(9.0, units="m/s", long_name="Geostrophic velocity anomalies: meridian component"),
        "ugos": filled(0.3, units="m/s", long_name="Absolute geostrophic velocity: zonal component"),
        "vgos": filled(-0.1, units="m/s", long_name="Absolute geostrophic velocity: meridian component"),
    },
    "GlobCurrent": {
        "eastward_eulerian_current_velocity_error": filled(9.0, Unit="m s-1"),
        "eastward_eulerian_current_velocity": filled(0.3, Unit="m s-1"),
        "northward_eulerian_current_velocity": filled(-0.1, Unit="m s-1"),
    },
    "OSCAR 2": {
        "ug": filled(9.0, "lon lat", units="m s-1", long_name="zonal geostrophic surface current"),
        "vg": filled(9.0, "lon lat", units="m s-1", long_name="meridional geostrophic surface current"),
        "u": filled(0.3, "lon lat", units="m s-1", long_name="zonal total surface current"),
        "v": filled(-0.1, "lon lat", units="m s-1", long_name="meridional total surface current"),
    },
    "HYCOM": {
        "depth": ("depth", [0.0], {"units": "m"}),
        "water_u_bottom": filled(9.0, units="m/s", standard_name="eastward_sea_water_velocity_at_bottom"),
        "water_v_bottom": filled(9.0, units="m/s", standard_name="northward_sea_water_velocity_at_bottom"),
        "water_u": filled(np.int16(300), "depth lat lon", units="m/s", scale_factor=0.001, _FillValue=-30000),
        "water_v": filled(np.int16(-100), "depth lat lon", units="m/s", scale_factor=0.001, _FillValue=-30000),
    },
    "drifters in cm/s": {"U": filled(30.0, units="cm/s"), "V": filled(-10.0, units="centimeter s^-1")},
    "with winds beside": {
        "u10": filled(9.0, units="m s**-1", long_name="10 metre U wind component"),
        "u": filled(0.3, units="m s**-1"),
        "v": filled(-0.1, units="m s**-1"),
    },
}


@pytest.mark.parametrize("variables", PRODUCTS.values(), ids=PRODUCTS)
def test_each_product_gives_its_total_surface_current(variables):
    east, north = first(netcdf("a.nc", AXES | variables))
    assert east.shape == (len(LAT), len(LON))
    assert (east, north) == (pytest.approx(0.3), pytest.approx(-0.1))


def test_the_first_oscar_repeats_forty_degrees():
    lon, lat = 20 + np.arange(1201) / 3, np.arange(3, -3.1, -1 / 3)
    east = np.broadcast_to(np.sin(np.radians(lon)), (2, 1, len(lat), len(lon)))
    names = {"u": "Ocean Surface Zonal Currents", "v": "Ocean Surface Meridional Currents"}
    variables = {
        "time": ("time", [10680, 10685], {"units": "day since 1992-10-05 00:00:00"}),
        "year": ("year", [2022.0, 2022.01], {"units": "time in years"}),
        "depth": ("depth", [15.0], {"units": "meter"}),
        "latitude": ("latitude", lat, {"units": "degrees-north"}),
        "longitude": ("longitude", lon, {"units": "degrees-east"}),
    }
    for suffix, factor, more in (("m", 9, " Maximum Mask"), ("", 1, "")):
        for name, text in names.items():
            attributes = {"units": "meter/sec", "long_name": text + more}
            variables[name + suffix] = ("time depth latitude longitude", factor * east, attributes)
    found = open_currents(netcdf("oscar_vel2022.nc", variables))
    assert (found.east.grid.x.size, len(found.east.times), found.warnings) == (1080, 2, [])
    assert found.east.fields[1].read(*EVERYWHERE)[0] == pytest.approx(np.sin(np.radians(found.east.grid.x.values)))


def test_components_can_have_files_of_their_own_of_any_kind():
    halves = [currents("u.nc", names=("uo", None)), currents("v.nc", north=0.2, names=(None, "vo"))]
    rows = [(y, x, 5, 20) for y in LAT for x in LON]
    bands = geotiff("a.tif", [np.full((6, 8), 0.05), np.full((6, 8), 0.2)], names=["u", "v"])
    for paths in (halves, table("a.csv", "latitude,longitude,u (cm/s),v (cm/s)", rows), bands):
        assert first(paths) == [pytest.approx(0.05), pytest.approx(0.2)]


def test_components_along_a_projection_are_turned_to_the_compass():
    x, y = np.arange(1.0e6, 1.05e6, 1e4), np.arange(-2e4, 3e4, 1e4)
    variables = {
        "x": ("x", x, {"units": "m"}),
        "y": ("y", y, {"units": "m"}),
        "crs": ("", np.int32(0), pyproj.CRS("EPSG:3413").to_cf()),
    }
    for name, speed in (("x", 0.4), ("y", 0.1)):
        attributes = {"units": "m s-1", "standard_name": f"sea_water_{name}_velocity", "grid_mapping": "crs"}
        variables[f"v{name}o"] = ("y x", np.full((5, 5), speed), attributes)
    east, north = first(netcdf("arctic.nc", variables))
    assert (east[2], north[2]) == (pytest.approx(0.1, abs=1e-4), pytest.approx(-0.4, abs=1e-4))  # x leads off the pole


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"u10": filled(5.0, units="m s**-1"), "v10": filled(5.0, units="m s**-1")}, "winds"),
        ({"u": filled(5.0, standard_name="eastward_wind"), "v": filled(5.0, standard_name="northward_wind")}, "winds"),
        ({"uo": filled(0.1, units="m s-1")}, "no file has the northward one"),
        ({"chlor_a": filled(0.1, units="mg m-3")}, "no eastward current, but chlor_a"),
        ({"u": filled(0.1, units="N m-2"), "v": filled(0.1, units="N m-2")}, "not a speed"),
        ({"u": filled(0.1, long_name="westward current"), "v": filled(0.1)}, "described as westward"),
        ({"u": filled(1.0, "z lat lon"), "v": filled(1.0, "z lat lon"), "z": ("z", [850], {"units": "hPa"})}, "winds"),
    ],
)
def test_what_is_no_current_is_refused(variables, message, cli):
    with pytest.raises(GridError, match=message):
        open_currents(netcdf("a.nc", AXES | variables))
    if "chlor_a" not in variables:
        assert message in cli("inspect", "a.nc").err


def pair(names, value=0.3, **attributes):
    """Both components, with {} in an attribute standing for the direction."""
    return {
        name: filled(value, units="m/s", **{key: text.format(way) for key, text in attributes.items()})
        for name, way in zip(names.split(), ("eastward", "northward"), strict=True)
    }


PARTS = {
    "tidal part": pair("utide vtide", 0.02),
    "tidal part ": pair("u v", 0.02, standard_name="{}_sea_water_velocity_due_to_tides"),
    "Stokes drift": pair("VSDX VSDY", 0.02),
    "Stokes drift ": pair("a b", 0.02, long_name="{} wave-induced velocity"),
    "depth-mean": pair("ubar vbar", 0.02),
    "depth-mean ": pair("a b", 0.02, long_name="Depth-averaged {} velocity"),
    " depth-mean": pair("u v", 0.02, cell_methods="time: mean depth: mean"),
    "Ekman": pair("ue ve", 0.02, long_name="{} Ekman current"),
    "sea floor": pair("uob vob", 0.02, standard_name="{}_sea_water_velocity_at_sea_floor"),
    "baroclinic": pair("u v", 0.02, standard_name="baroclinic_{}_sea_water_velocity"),
    "anomaly": pair("u v", 0.02, standard_name="surface_geostrophic_{}_velocity_assuming_sea_level_for_geoid"),
    "eddies": pair("a b", 0.02, standard_name="{}_sea_water_velocity_due_to_parameterized_mesoscale_eddies"),
}


@pytest.mark.parametrize(("part", "variables"), PARTS.items())
def test_a_part_of_the_current_is_named_and_yields_to_the_whole(part, variables, cli):
    seen = cli("inspect", netcdf("part.nc", AXES | variables))
    is_refused = part.strip() not in ("depth-mean", "Ekman")
    assert (seen.code != 0) == is_refused
    assert part.strip() in (seen.err if is_refused else seen.out.partition("Warning")[2])
    whole = pair("uo vo")
    for paths in (netcdf("both.nc", AXES | variables | whole), ["part.nc", netcdf("whole.nc", AXES | whole)]):
        assert first(paths) == [pytest.approx(0.3)] * 2


@pytest.mark.parametrize(
    "long_name",
    [
        "{} velocity without tides",
        "De-tided {} current",
        "Long-term mean of the quality-controlled {} current",
        "{} current (tides removed)",
        "{} current including tides and waves",
        "Absolute geostrophic velocity + depth Ekman velocity + tide velocity: {} component",
    ],
)
def test_a_current_that_mentions_a_part_is_whole(long_name):
    assert open_currents(netcdf("a.nc", AXES | pair("uo vo", long_name=long_name))).warnings == []


def test_the_two_components_must_be_the_same_part():
    with pytest.raises(GridError, match="uo is the whole current, but vbar is the depth-mean"):
        open_currents(netcdf("a.nc", AXES | pair("uo vbar")))


def test_a_spread_over_time_is_no_current():
    with pytest.raises(GridError, match="no eastward current"):
        open_currents(netcdf("a.nc", AXES | pair("uo vo", cell_methods="time: standard_deviation")))


def layered(speeds, values, attributes, dim="level", others=None):
    flow = (f"{dim} lat lon", np.reshape(speeds, (-1, 1, 1)) * np.ones((len(LAT), len(LON))), {"units": "m/s"})
    return netcdf("a.nc", AXES | {"uo": flow, "vo": flow, dim: (dim, values, attributes)} | (others or {}))


DEPTHS = {"depth": ("level lat lon", np.reshape([500.0, 50, 1], (3, 1, 1)) * np.ones((len(LAT), len(LON))))}


@pytest.mark.parametrize(
    ("values", "attributes", "others"),
    [
        ([1, 2, 3], {}, DEPTHS),
        ([0.05, 0.5, 0.95], {"positive": "up"}, None),
        ([1.0, 20, 90], {"positive": "up", "units": "m", "standard_name": "height_above_sea_floor"}, None),
        ([-90.0, -20, -1], {"positive": "up", "units": "m"}, None),
    ],
)
def test_the_surface_is_found_where_the_levels_run_upwards(values, attributes, others):
    path = layered([0.01, 0.05, 0.3], values, attributes, others=others)
    assert (first(path), open_currents(path).warnings) == ([pytest.approx(0.3)] * 2, [])


@pytest.mark.parametrize(
    ("dim", "values", "attributes", "doubt"),
    [
        ("depth", [1000.0], {"units": "m"}, "no level above 1000 m"),
        ("s_rho", [-0.83], {}, "deep in the water column"),
        ("level", [1, 2, 3], {}, "only numbered"),
        ("depth", [1.0, 20], {"units": "m", "positive": "up"}, "are taken as depths"),
    ],
)
def test_a_level_that_may_not_be_the_surface_is_warned_of(dim, values, attributes, doubt):
    assert doubt in " ".join(open_currents(layered(np.ones(len(values)), values, attributes, dim)).warnings)


def test_a_deep_level_is_warned_of_when_its_dimension_was_dropped():
    variables = pair("uo vo", coordinates="depth") | {"depth": ("", 500.0, {"units": "m"})}
    assert "no level above 500 m" in " ".join(open_currents(netcdf("a.nc", AXES | variables)).warnings)


@pytest.mark.parametrize(
    ("stored", "unit", "expected"),
    [(-999, "cm/s", np.nan), (999, "cm/s", np.nan), (-9.99, "m/s", np.nan), (-99, "cm/s", -0.99)],
)
def test_nines_are_no_data_where_no_current_is_so_fast(stored, unit, expected):
    variables = {name: filled(np.float32(stored), units=unit) for name in ("uo", "vo")}
    np.testing.assert_allclose(first(netcdf("a.nc", AXES | variables)), expected)


def test_inspect_reads_currents(cli):
    seen = cli("inspect", currents(east=30, north=40, units="cm s-1", days=[0, 1])).out
    assert all(
        text in seen for text in ("uo (eastward) and vo", "0.5 to 0.5", "2019-01-01, 2019-01-02", "cm s-1 to m/s")
    )


def test_units_of_speeds():
    speeds = {"m/s": 1, "ms-1": 1, "m.s-1": 1, "meters per second": 1, "cm s⁻¹": 0.01, "knots": 1852 / 3600, "m": None}
    assert {unit: metres_a_second_in(unit) for unit in speeds} == pytest.approx(speeds)


@pytest.mark.parametrize("crs", ["EPSG:32629", "EPSG:3413", "ESRI:54009"])
def test_a_current_crosses_a_projected_grid_in_its_true_direction(crs):
    x, y = transformer(LONLAT, crs).transform(-13, 55)
    grid = Grid(Axis(y, 2e3, 3), Axis(x, 2e3, 3), pyproj.CRS(crs))
    geometry = Geometry.of(grid)
    fluxes = geometry.fluxes(np.full((3, 3), 0.3), np.full((3, 3), -0.4))
    lon, lat = grid.to_degrees(grid.x.values[1], grid.y.values[1])
    later = transformer(LONLAT, crs).transform(
        *pyproj.Geod(ellps="WGS84").fwd(lon, lat, np.degrees(np.arctan2(3, -4)), 0.5)[:2]
    )
    cells_a_second = (np.array(later) - (grid.x.values[1], grid.y.values[1])) / 2e3
    assert fluxes[[5, 16]] / (1e6 * grid.areas()[1, 1]) == pytest.approx(cells_a_second, rel=2e-3)
    assert [part[1, 1] for part in geometry.velocities(fluxes)] == pytest.approx([0.3, -0.4], rel=2e-3)
