"""Sources, from tables and from files of points, and their places in the sea."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pyogrio
import pyproj
import pytest
import shapely
from samples import table

from planktide.grids.errors import GridError
from planktide.grids.readers.sources.files import read_points
from planktide.grids.readers.sources.rows import SourceColumns
from planktide.grids.space.grid import LONLAT, Axis, Grid, transformer
from planktide.grids.space.mouths import place

pytestmark = pytest.mark.quick

ONE_LOAD = SourceColumns(["load"], {"price": "price"}, steps=12)


def read(path, column=None):
    points = read_points(Path(path), column, ONE_LOAD)
    return points.names, *(values.round(6).tolist() for values in (points.lon, points.lat, points.loads["load"]))


EXPECTED = (("Oued Tensift", "Aït"), [-9.5, -10.25], [32.0, 30.5], [4000.0, 0.0])


@pytest.mark.parametrize(
    ("text", "encoding", "column"),
    [
        ("name,lon,lat,load\nOued Tensift,-9.5,32,4000\nAït,-10.25,30.5,0\n", "utf-8", None),
        ("Latitude;Longitude;River;Load\r\n32;-9,5;Oued Tensift;4000\r\n30,5;-10,25;Aït;0\r\n", "cp1252", None),
        ("id,basinname,mouth_lon,mouth_lat,N,P\n1,Oued Tensift,-9.5,32,4000,1\n2,Aït,-10.25,30.5,0,1", "utf-16", "N"),
        ("X,Y,site,fid,N (kt/yr)\n-9.5,32,Oued Tensift,1,4\n-10.25,30.5,Aït,2,0\n", "utf-8-sig", None),
    ],
)
def test_sources_from_tables(text, encoding, column):
    Path("s.csv").write_bytes(text.encode(encoding))
    assert read("s.csv", column) == EXPECTED
    assert bool(read_points(Path("s.csv"), column, ONE_LOAD).warnings) == (encoding == "cp1252")


def test_sources_from_point_files():
    names, lon, lat, loads = map(np.array, EXPECTED)
    features = [
        {
            "type": "Feature",
            "properties": {"name": name, "load": load},
            "geometry": {"type": "Point", "coordinates": [x, y]},
        }
        for name, x, y, load in zip(*EXPECTED, strict=True)
    ]
    Path("s.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    shapes = shapely.to_wkb(shapely.points(*transformer(LONLAT, "EPSG:32629").transform(lon, lat)))
    for file in ("s.shp", "s.gpkg"):
        pyogrio.raw.write(
            file, shapes, [names.astype(object), loads], ["name", "load"], geometry_type="Point", crs="EPSG:32629"
        )
    with zipfile.ZipFile("s.zip", "w") as archive:
        for suffix in ("shp", "shx", "dbf", "prj", "cpg"):
            archive.write(f"s.{suffix}")
    for file in ("s.geojson", "s.shp", "s.gpkg", "s.zip"):
        assert read(file) == EXPECTED


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,lon,lat,load\na,-9,32,-4\n", "no source has a load of 0 or more, in line 2"),
        ("name,lon,lat,load\na,-9,32,4\nb,-9,32,much\nc,-9,32,more\n", "line 3 has 'much'"),
        ("name,x,y,load\na,450000,3500000,4\n", "a longitude in degrees"),
        ("name,lon,lat,N,P\na,-9,32,4,5\n", "but N, P. Name the loads as FILE:COLUMN"),
        ("name,lon,lat\na,-9,32\n", "no column of loads"),
        ("name,load\na,4\n", "no line names its longitude"),
        ("name,lon,lat,load (mg/l)\na,-9,32,4\n", "no rate such as t/yr"),
    ],
)
def test_bad_sources_are_refused(text, message):
    Path("s.csv").write_text(text)
    with pytest.raises(GridError, match=message):
        read("s.csv")


def test_a_source_on_land_moves_to_the_nearest_sea_across_the_antimeridian():
    grid, sea = Grid(Axis(0, 1, 3), Axis(178.5, 1, 4), pyproj.CRS(LONLAT)), np.ones((3, 4), bool)
    sea[:, 2:] = False
    table("s.csv", "lon,lat,load", [(-179.5, 0, 1), (179.3, 2.2, 1), (170, 0, 1)])
    placed = place(read_points(Path("s.csv"), None, ONE_LOAD), grid, sea)
    assert placed.cells.tolist() == [1, 9, -1]
    assert placed.moved_km == pytest.approx([111.32, 0, np.inf], abs=0.01)
