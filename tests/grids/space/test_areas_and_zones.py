"""The areas of cells, the cells that a zone covers, and where the land is."""

from pathlib import Path

import numpy as np
import pyogrio
import pyproj
import pytest
import shapely
from samples import geojson

from planktide.grids.readers.vectors.zones import read_zones
from planktide.grids.space.coastlines import land
from planktide.grids.space.grid import LONLAT, Axis, Grid
from planktide.grids.space.zones import coverage

pytestmark = pytest.mark.quick


def grid(west, south, step, rows, columns, crs=LONLAT):
    return Grid(Axis(south + step / 2, step, rows), Axis(west + step / 2, step, columns), pyproj.CRS(crs))


def test_cell_areas_are_true_in_any_projection():
    assert grid(-180, -90, 1, 180, 360).areas().sum() == pytest.approx(510_065_621.7, rel=1e-9)
    mercator = grid(0, 8.4e6, 1e4, 20, 20, "EPSG:3857")
    west, south, east, north = mercator.box
    same = Grid(Axis((south + north) / 2, north - south, 1), Axis(0, east - west, 1), pyproj.CRS(LONLAT))
    assert mercator.areas().sum() == pytest.approx(same.areas().sum(), rel=1e-5)


def covered_area(zones, on):
    return {zones.names[zone]: on.areas().ravel()[cells] @ shares for zone, cells, shares in coverage(zones.on(on), on)}


def test_zones_cover_their_true_area_and_the_right_cells():
    shapes = {"a": shapely.box(-13.9, 30.2, -12.3, 31.1), "b": shapely.Polygon([(-12, 31), (-10.5, 31.5), (-11, 32.9)])}
    zones, on = read_zones(geojson("z.json", shapes)), grid(-14, 30, 0.1, 30, 40)
    assert list(covered_area(zones, on).values()) == pytest.approx(zones.areas(), rel=1e-4)
    assert zones.areas()[0] == pytest.approx(grid(-13.9, 30.2, 0.1, 9, 16).areas().sum())
    _, cells, _ = next(coverage(zones.on(on), on))
    assert (cells.min(), cells.max()) == (2 * 40 + 1, 10 * 40 + 16)


@pytest.mark.parametrize("name", ["z.shp", "z.gpkg"])
def test_zones_in_another_crs(name):
    square = shapely.box(400e3, 3400e3, 500e3, 3500e3)
    pyogrio.raw.write(
        name, shapely.to_wkb([square]), [np.array(["é"], object)], ["label"], crs="EPSG:32629", geometry_type="Polygon"
    )
    zones = read_zones(Path(name))
    assert covered_area(zones, grid(-14, 30, 0.1, 30, 60)) == {"é": pytest.approx(10_007.6, rel=1e-4)}
    assert covered_area(zones, grid(350e3, 3350e3, 1e4, 30, 30, "EPSG:32629")) == {
        "é": pytest.approx(10_007.6, rel=1e-4)
    }


@pytest.mark.parametrize(
    "shape",
    [
        shapely.Polygon([(178, 0), (-178, 0), (-178, 2), (178, 2)]),
        shapely.box(178, 0, 180, 2) | shapely.box(-180, 0, -178, 2),
    ],
)
def test_a_zone_across_the_antimeridian(shape):
    zones, true = read_zones(geojson("z.json", {"a": shape})), grid(0, 0, 1, 2, 4).areas().sum()
    assert zones.box == (178, 0, 182, 2)
    assert zones.areas()[0] == pytest.approx(true)
    for on in (grid(170, -5, 1, 10, 20), grid(-180, -90, 1, 180, 360)):
        assert covered_area(zones, on)["a"] == pytest.approx(true)


def test_bad_polygons_are_repaired_or_reported_by_name():
    shapes = {
        "bow tie": shapely.Polygon([(0, 0), (2, 2), (2, 0), (0, 2)]),
        "nothing": None,
        "band": shapely.box(-180, 60, 180, 70),
    }
    zones = read_zones(geojson("z.json", shapes))
    assert [shape.area for shape in zones.shapes] == [2, 3600]
    assert zones.about_repairs() == [
        "Zones with invalid polygons, repaired: bow tie.",
        "Zones with no polygon, left out: nothing.",
    ]
    assert read_zones(zones.files[0], keep=["BOW*"]).names == ("bow tie",)
    with pytest.raises(ValueError, match=r"no zone 'bow'.*bow tie"):
        read_zones(zones.files[0], keep=["bow"])
    with pytest.raises(ValueError, match=r"no field 'title'.*name"):
        read_zones(zones.files[0], "title")


def test_land_is_where_it_should_be():
    assert shapely.contains_xy(land(grid(-20, 20, 1, 17, 19)), [-8, -12], [31.6, 32]).tolist() == [True, False]
    assert shapely.contains_xy(land(grid(170, 55, 1, 15, 40)), [205, 185], [64, 58]).tolist() == [True, False]


@pytest.mark.parametrize(
    "on",
    [
        grid(-18.2e6, -9.2e6, 1e5, 184, 364, "ESRI:54009"),
        grid(-18.2e6, -9.2e6, 1e5, 184, 364, "+proj=moll +lon_0=150 +datum=WGS84"),
        grid(-5e6, -5e6, 5e4, 200, 200, "EPSG:3413"),
    ],
)
def test_zones_at_the_seam_of_a_world_or_polar_projection(on):
    zones = read_zones(geojson("z.json", {"a": shapely.box(100, 50, 180, 70), "b": shapely.box(-180, 50, -20, 70)}))
    assert list(covered_area(zones, on).values()) == pytest.approx(zones.areas(), rel=0.03)
