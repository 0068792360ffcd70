"""Currents on a model's curved and staggered grid come out eastward and northward, each in its own place."""

import pickle
from pathlib import Path

import numpy as np
import pyproj
import pytest
from samples import gridded, netcdf, stored

from planktide.grids.errors import GridError
from planktide.grids.readers.currents import open_currents

pytestmark = pytest.mark.quick

ROWS, COLUMNS, CELL = 24, 30, 2e4  # the cell in metres
SPEED = {"units": "meter second-1"}
ALONG = [{"standard_name": f"sea_water_{axis}_velocity"} for axis in "xy"]
COMPASS = [{"standard_name": f"{way}_sea_water_velocity"} for way in ("eastward", "northward")]


class Model:
    """A square grid in a stereographic plane, turned anticlockwise, and a flow that is linear in that plane."""

    def __init__(self, lon=-12, lat=30, turn=40):
        self.plane, self.turn = pyproj.Proj(proj="stere", lon_0=lon, lat_0=lat, R=6371e3), np.radians(turn)

    def angle_of_the_plane(self, lon, lat):
        """The angle from east to the plane's x."""
        here, east = (np.array(self.plane(np.add(lon, step), lat)) for step in (-1e-4, 1e-4))
        return -np.arctan2(*(east - here)[::-1])

    def flow(self, lon, lat):
        """Eastward + i northward."""
        x, y = self.plane(lon, lat)
        return (0.3 + 5e-7 * x - 2e-7 * y + 1j * (-0.1 + 4e-7 * y)) * np.exp(1j * self.angle_of_the_plane(lon, lat))

    def points(self, kind, rows=ROWS, columns=COLUMNS):
        """The longitudes, latitudes and angles of the cells' centres, or of the sides that follow them."""
        j, i = np.mgrid[:rows, :columns]
        place = (i + (kind == "u") / 2 - COLUMNS / 2 + 1j * (j + (kind == "v") / 2 - ROWS / 2) + 0.2 + 0.3j) * CELL
        place *= np.exp(1j * self.turn)
        lon, lat = self.plane(place.real, place.imag, inverse=True)
        return lon, lat, self.turn + self.angle_of_the_plane(lon, lat)

    def along(self, letter, lon, lat, angle):
        turned = self.flow(lon, lat) * np.exp(-1j * angle)
        return turned.real if letter == "u" else turned.imag

    def roms(self, described=ALONG, without=()):
        lon, lat, angle = self.points("rho")
        variables = {
            "lon_rho": ("eta_rho xi_rho", lon),
            "lat_rho": ("eta_rho xi_rho", lat),
            "angle": ("eta_rho xi_rho", angle, {"units": "radians"}),
        }
        for letter, shape, own in zip("uv", [(ROWS, COLUMNS - 1), (ROWS - 1, COLUMNS)], described, strict=True):
            points, dims = self.points(letter, *shape), f"eta_{letter} xi_{letter}"
            surface = self.along(letter, *points)
            variables |= {
                f"lon_{letter}": (dims, points[0]),
                f"lat_{letter}": (dims, points[1]),
                f"{letter}bar": (
                    dims,
                    0 * surface,
                    {"long_name": f"vertically integrated {letter}-momentum component"},
                ),
                letter: (f"s_rho {dims}", [0 * surface, surface], SPEED | own),
            }
        return {name: variable for name, variable in variables.items() if name not in without}

    def centred(self, described, follows_grid=True):
        lon, lat, angle = self.points("rho")
        variables = {"lon": ("j i", lon), "lat": ("j i", lat)}
        for letter, own in zip("uv", described, strict=True):
            variables[letter] = ("j i", self.along(letter, lon, lat, angle * follows_grid), SPEED | own)
        return variables

    def compare(self, paths):
        """The currents that are read, and their errors."""
        found = pickle.loads(pickle.dumps(open_currents(paths)))
        east, north = (raster.fields[0].read(slice(None), slice(None)) for raster in (found.east, found.north))
        grid = found.east.grid
        errors = abs(east + 1j * north - self.flow(*np.meshgrid(grid.x.values, grid.y.values)))
        return found, errors

    def check(self, paths):
        found, errors = self.compare(paths)
        area = found.east.grid.areas()[~np.isnan(errors)].sum()
        assert area == pytest.approx(ROWS * COLUMNS * (CELL / 1e3) ** 2, rel=0.1)
        # The flow changes by 0.005 m/s over half a cell, which only the outermost half cell may be off by.
        assert np.nanpercentile(errors, 75) < 1e-4
        assert np.nanmax(errors) < 0.009
        return " ".join(found.warnings)


@pytest.mark.parametrize("without", [(), ("angle",), ("lon_u", "lat_u", "lon_v", "lat_v")])
@pytest.mark.parametrize(
    "place", [(-12, 30, 40), (180, -50, -65), (20, 78, 130), (0, 90, 10)], ids=["mid", "antimeridian", "high", "pole"]
)
def test_roms_is_centred_and_turned(place, without):
    model = Model(*place)
    said = model.check(netcdf("his.nc", model.roms(without=without)))
    assert ("the angle of its coordinates" if "angle" in without else "the file's own angle") in said


@pytest.mark.parametrize(
    "long_names",
    [
        ("u-momentum component", "v-momentum component"),
        ("ocean current along i-axis", "ocean current along j-axis"),
        ("Velocity in grid-x direction", "Velocity in grid-y direction"),
        ("grid-relative eastward current", "grid-relative northward current"),
    ],
)
def test_a_long_name_can_say_that_components_follow_the_grid(long_names):
    Model().check(netcdf("a.nc", Model().centred([{"long_name": text} for text in long_names])))


def test_a_standard_name_is_believed_before_a_long_name():
    described = [
        own | {"long_name": f"{word} velocity"} for own, word in zip(ALONG, ("Zonal", "Meridional"), strict=True)
    ]
    Model().check(netcdf("along.nc", Model().centred(described)))
    assert "turned" not in Model().check(netcdf("compass.nc", Model().centred(COMPASS, follows_grid=False)))


def test_a_direction_that_is_not_stated_is_guessed_aloud_or_refused():
    model, zonal = Model(), [{"long_name": f"{word} velocity"} for word in ("Zonal", "Meridional")]
    assert "taken to run along the grid" in model.check(netcdf("a.nc", model.roms([{}, {}], ["angle"])))
    assert "taken to run to the east" in model.check(netcdf("b.nc", model.centred(zonal, follows_grid=False)))
    with pytest.raises(GridError, match=r"turned by up to 4\d degrees.*sea_water_x_velocity"):
        open_currents(netcdf("c.nc", model.centred([{}, {}])))
    with pytest.raises(GridError, match="matching pair"):
        open_currents(netcdf("d.nc", model.centred([ALONG[0], COMPASS[1]])))


def test_the_compass_pair_is_taken_where_a_file_has_both():
    model = Model()
    lon, lat, _ = model.points("rho")
    variables = model.roms()
    for letter, way in (("u", "eastward"), ("v", "northward")):
        own = {"long_name": f"{way} momentum component at RHO-points"}
        variables[f"{letter}_{way}"] = ("eta_rho xi_rho", model.along(letter, lon, lat, 0), SPEED | own)
    model.check(netcdf("his.nc", variables))
    assert open_currents("his.nc").east.variable == "u_eastward"


def test_a_folder_of_nemo_files(cli):
    model = Model(179, 65, 25)
    Path("nemo").mkdir()
    for letter, name, text in (("u", "vozocrtx", "Zonal"), ("v", "vomecrty", "Meridional"), ("t", "sowindsp", "Wind")):
        points = model.points(letter)
        variables = {
            "nav_lon": ("y x", np.float32(points[0])),
            "nav_lat": ("y x", np.float32(points[1])),
            name: ("y x", model.along(letter, *points), SPEED | {"long_name": f"{text} speed"}),
            f"{letter}tau": ("y x", points[0], {"long_name": "Wind Stress along i-axis"}),
        }
        netcdf(f"nemo/grid_{letter.upper()}.nc", variables)
    assert "not used: grid_T.nc" in model.check("nemo")
    assert "vozocrtx (along the grid's x) and vomecrty" in cli("inspect", "nemo").out


@pytest.mark.parametrize("masks", [("rho",), ("rho", "u", "v")])
def test_zeros_on_land_are_not_mixed_into_the_sea(masks):
    model = Model()
    variables, sea = model.roms(), np.ones((ROWS, COLUMNS))
    sea[8:16, 10:20] = 0
    is_open = {"rho": sea, "u": sea[:, 1:] * sea[:, :-1], "v": sea[1:] * sea[:-1]}
    for letter in "uv":
        dims, values, own = variables[letter]
        variables[letter] = (dims, values * is_open[letter], own)
    variables |= {f"mask_{kind}": (f"eta_{kind} xi_{kind}", is_open[kind]) for kind in masks}
    (found, errors), (_, whole) = (
        model.compare(netcdf(*file)) for file in (("a.nc", variables), ("b.nc", model.roms()))
    )
    assert np.nanmax(errors) < 0.02  # the change over two cells; a zero would be off by 0.3
    land = found.east.grid.areas()[np.isnan(errors) & ~np.isnan(whole)].sum()
    assert land == pytest.approx(80 * (CELL / 1e3) ** 2, rel=0.1)


def test_hourly_croco_files_drive_a_run(cli):
    model, hours = Model(-35), np.arange(24.0)
    shared = {"eta_u": "eta_rho", "xi_v": "xi_rho"}
    for part, own in enumerate(np.split(hours, 2)):
        variables = {"time": ("time", 3600 * own, {"units": "second"})}
        for name, (dims, values, *rest) in model.roms(without=("ubar", "vbar")).items():
            dims = " ".join(shared.get(dim, dim) for dim in dims.split())
            if name in "uv":
                tide = 0.5 * np.cos(2 * np.pi * own / 12).reshape(-1, 1, 1, 1) + 0.2 * (part - 0.5)
                dims, values = f"time {dims}", values + tide
            variables[name] = (dims, values, *rest)
        netcdf(f"his{'ab'[part]}.nc", variables)
    lat, lon = 29.5 + np.arange(11) / 10, -35.5 + np.arange(11) / 10
    files = gridded("chl_2019-03.nc", np.ones((11, 11)), lat=lat, lon=lon), "--currents", "hisa.nc", "hisb.nc"
    done = cli("run", *files, "--model", "plankton-anchored", "--steps", 1, "--no-figures", "-o", "out")
    assert "24 fields over 23 hours" in done.err
    centre = stored("out").isel(lat=5, lon=5)
    assert (float(centre["current_east"]), float(centre["current_north"])) == pytest.approx((0.3, -0.1), abs=1e-3)


@pytest.mark.parametrize(
    "described",
    [
        [own | {"long_name": f"{way} total velocity"} for own, way in zip(ALONG, ("East", "North"), strict=True)],
        [own | {"GRIB_uvRelativeToGrid": 1} for own in COMPASS],
    ],
)
def test_attributes_that_disagree_on_the_direction_are_warned_of(described):
    model = Model()
    assert "say otherwise" in model.check(netcdf("a.nc", model.centred(described)))


def test_an_angle_that_is_not_the_grids_is_not_used():
    variables = Model().roms()
    variables["angle"] = ("eta_rho xi_rho", np.zeros((ROWS, COLUMNS)))
    assert "angle is typically 40 degrees from" in Model().check(netcdf("a.nc", variables))


def test_dimensions_may_be_stored_in_either_order_but_a_mirrored_grid_is_refused():
    variables = Model().centred(ALONG)
    Model().check(netcdf("a.nc", {name: ("i j", own[1].T, *own[2:]) for name, own in variables.items()}))
    with pytest.raises(GridError, match="mirrored"):
        open_currents(netcdf("b.nc", {name: ("j i", own[1][::-1], *own[2:]) for name, own in variables.items()}))


@pytest.mark.parametrize(("quarters", "angle"), [(0, None), (1, None), (2, None), (3, None), (0, 30)])
def test_straight_axes_need_not_point_east(quarters, angle):
    j, i = np.mgrid[:6, :8]
    place = (i + 1j * j) * 1j**quarters / 4
    along = (0.3 - 0.1j) * np.exp(-1j * np.radians(angle or 90 * quarters))
    variables = {"lon": ("j i", place.real + 5), "lat": ("j i", place.imag + 3)}
    for letter, value, own in zip("uv", (along.real, along.imag), ALONG, strict=True):
        variables[letter] = ("j i", np.full(j.shape, value), SPEED | own)
    if angle:
        variables["angle"] = ("j i", np.full(j.shape, angle), {"units": "degrees"})
    found = open_currents(netcdf("a.nc", variables))
    for raster, expected in ((found.east, 0.3), (found.north, -0.1)):
        assert raster.fields[0].read(slice(1, 5), slice(1, 5)) == pytest.approx(expected, abs=1e-4)


def test_a_model_file_without_coordinates_names_the_grid_file(cli):
    variables = {name: Model().roms()[name] for name in "uv"}
    variables |= {"xi_u": ("xi_u", np.arange(1.5, COLUMNS), {"axis": "X"})}
    variables |= {"eta_u": ("eta_u", np.arange(1.0, ROWS + 1), {"axis": "Y"})}
    assert "the model's grid file" in cli("inspect", netcdf("his.nc", variables)).err
