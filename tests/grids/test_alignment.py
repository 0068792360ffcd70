"""A layer is put on another grid: averaged or interpolated, across seams and projections."""

import numpy as np
import pyproj
import pytest
from samples import field, geotiff

from planktide.grids import alignment
from planktide.grids.readers.files import open_stack
from planktide.grids.space.grid import LONLAT, Axis, Grid, transformer

pytestmark = pytest.mark.quick


def grid(west, south, step, rows, columns, crs=LONLAT):
    return Grid(Axis(south + step / 2, step, rows), Axis(west + step / 2, step, columns), pyproj.CRS(crs))


def aligned(path, target, method="auto"):
    return alignment.align(open_stack(path, chlorophyll=False), target, method).fields[0].read(slice(None), slice(None))


def test_a_finer_layer_is_averaged_and_keeps_zero_and_negative_values(monkeypatch):
    values = np.arange(-6.0, 42).reshape(6, 8)
    expected = values.reshape(3, 2, 4, 2).mean(axis=(1, 3))
    np.testing.assert_allclose(aligned(geotiff("a.tif", values), grid(-14, 30, 1, 3, 4)), expected)
    np.testing.assert_array_equal(aligned("a.tif", grid(-14, 30, 0.5, 6, 8)), values)
    monkeypatch.setattr(alignment, "_LARGEST_READ", 10)
    np.testing.assert_allclose(aligned("a.tif", grid(-14, 30, 1, 3, 4)), expected)


def test_cells_beyond_a_layer_are_no_data():
    found = aligned(geotiff("a.tif", field()), grid(-15, 30, 0.2, 15, 25))
    assert np.isnan(found[:, :5]).all()
    assert np.isfinite(found[:, 5:]).all()


def smooth(lon, lat):
    return 100 * np.sin(np.radians(lon)) + lat


@pytest.mark.parametrize(
    ("source", "target"),
    [
        (grid(0, -90, 1, 180, 360), grid(-3, 30, 0.3, 10, 20)),
        (grid(-180, -90, 1, 180, 360), grid(177, 50, 0.3, 10, 20)),
        (grid(-180.5, -60, 1, 120, 360), grid(-180, -30, 0.75, 10, 480)),
        (grid(-180, -90, 1, 180, 360), grid(6e5, 5.6e6, 1e4, 20, 30, "EPSG:32660")),
        (grid(3e5, 5.4e6, 5e3, 120, 140, "EPSG:32660"), grid(178, 50, 0.2, 10, 20)),
        (grid(-2e6, 3e6, 2e4, 80, 80, "EPSG:3857"), grid(-14, 30, 0.1, 30, 40)),
    ],
)
def test_layers_land_in_the_right_place_across_seams_and_projections(source, target):
    def exact(on):
        return smooth(*transformer(on.crs, LONLAT).transform(*np.meshgrid(on.x.values, on.y.values)))

    path = geotiff("a.tif", exact(source), source.bounds[0], source.bounds[3], source.x.step, source.crs.to_wkt())
    np.testing.assert_allclose(aligned(path, target), exact(target), atol=0.05)
