"""Zones as GIS programs and portals save them."""

import csv
import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pyogrio.raw
import pyproj
import pytest
import shapely
from samples import geojson, gridded

from planktide.grids.readers.vectors.zones import read_zones

pytestmark = pytest.mark.quick

BOXES = [shapely.box(-14, 32, -12, 33), shapely.box(-12, 30, -10, 31)]


def shapefile(path, columns, shapes=BOXES, crs="EPSG:4326"):
    values = [np.array(column, object) for column in columns.values()]
    Path(path).parent.mkdir(exist_ok=True)
    pyogrio.raw.write(path, shapely.to_wkb(shapes), values, list(columns), crs=crs, geometry_type="Polygon")
    return Path(path)


def test_the_field_that_tells_zones_apart_names_them():
    path = shapefile("sites.shp", {"ISO3": ["MAR", "MAR"], "SITE": ["North Bank", "South Bank"]})
    assert read_zones(path).names == ("North Bank", "South Bank")
    merged = read_zones(path, "ISO3")
    assert (merged.names, "MAR" in merged.about_repairs()[0], "--zone-field" in merged.about_repairs()[0]) == (
        ("MAR",),
        True,
        True,
    )


def test_a_field_with_name_in_it_comes_before_the_features_id():
    features = [
        {"type": "Feature", "id": f"mpa.{i}", "properties": {"GAR_ID": i, "GAR_Name": name}, "geometry": shape}
        for i, (name, shape) in enumerate(zip("AB", map(shapely.geometry.mapping, BOXES), strict=True))
    ]
    Path("mpa.json").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    assert read_zones(Path("mpa.json")).names == ("A", "B")


def test_utf8_names_in_a_shapefile_that_does_not_say_so():
    names = ["Baía São João", "المغرب"]
    path = shapefile("sites.shp", {"name": names})
    path.with_suffix(".cpg").unlink()
    assert read_zones(path).names == tuple(names)


def test_a_chosen_zone_outside_the_data_has_a_row_and_a_warning(cli):
    geojson("zones.geojson", {"A": BOXES[0], "Far": shapely.box(50, 0, 51, 1)})
    done = cli(
        "run", gridded(), "--zones", "zones.geojson", "--zone", "A", "--zone", "Far", "--no-figures", "-o", "out"
    )
    assert "Zones that lie outside the data (1 of 2): Far." in done.err
    with Path("out/zones.csv").open(encoding="utf-8-sig") as file:
        rows = {row["zone"]: row for row in csv.DictReader(file)}
    assert [float(rows[name]["share_observed"]) > 0 for name in ("A", "Far")] == [True, False]


def test_a_shapefile_in_a_folder_in_a_zip_in_a_zip():
    shapefile("pack/sites.shp", {"name": ["A", "B"]})
    inner = Path(shutil.make_archive("inner", "zip", ".", "pack"))
    with zipfile.ZipFile("outer.zip", "w") as outer:
        outer.write(inner, "download/inner.zip")
        outer.writestr("__MACOSX/pack/._sites.shp", b"\0\5\26\7")
        outer.writestr("notes.txt", "About the data.")
    assert read_zones(inner).names == read_zones(Path("outer.zip")).names == ("A", "B")


def test_the_folders_of_a_kml_file_are_read_together():
    folders = "".join(
        f"<Folder><name>Group {name}</name><Placemark><name>{name}</name><Polygon><outerBoundaryIs><LinearRing>"
        f"<coordinates>{' '.join(f'{x},{y}' for x, y in box.exterior.coords)}</coordinates>"
        "</LinearRing></outerBoundaryIs></Polygon></Placemark></Folder>"
        for name, box in zip("AB", BOXES, strict=True)
    )
    Path("sites.kml").write_text(f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{folders}</Document></kml>')
    assert read_zones(Path("sites.kml")).names == ("A", "B")


def test_a_prj_that_gdal_cannot_use_is_known_by_the_code_that_it_names():
    square = shapely.box(1e6, 1e6, 1.1e6, 1.1e6)
    path = shapefile("polar.shp", {"name": ["A"]}, [square], "EPSG:6932")
    base = pyproj.CRS("EPSG:4326").to_wkt("WKT1_ESRI")
    path.with_suffix(".prj").write_text(
        f'PROJCS["EASE-Grid 2.0 South",{base},PROJECTION["Unheard_Of"],UNIT["m",1.0],AUTHORITY["EPSG","6932"]]'
    )
    assert read_zones(path).areas()[0] == pytest.approx(10_000, rel=1e-3)
