"""An object gives what the same data give from a file: one that the user saved, and the one that `save` writes."""

import json
import pickle
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import dask.array
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from samples import LAT, LON, currents, geotiff

import planktide
from planktide.grids.errors import GridError
from planktide.grids.origins import InMemory
from planktide.grids.readers.counts import read_counts
from planktide.grids.readers.currents import open_currents
from planktide.grids.readers.files import open_stack
from planktide.grids.readers.sources.files import read_points
from planktide.grids.readers.sources.rows import SourceColumns
from planktide.grids.readers.tables.series import read_series
from planktide.grids.readers.tables.table import TableOptions
from planktide.grids.readers.telling import is_series
from planktide.grids.readers.vectors.zones import read_zones
from planktide.grids.space.grid import LONLAT, transformer
from planktide.grids.writers import origins
from planktide.grids.writers.origins import file_name, save

MONTHS = pd.date_range("2019-01-01", periods=6, freq="MS")
VALUES = np.array([1 / 3, 1.234, 950, np.nan, 2e-7, 0.1 + 0.2])
LOADS = SourceColumns(["load"], {"price": "price"}, None, positions=False)


def beside_its_file(data):
    """The object under its file's name, so that notes can be compared, and that file."""
    path = save(InMemory(data, "data"), Path("saved"))
    assert path.name == file_name(InMemory(data, "any other name"))
    return InMemory(data, path.name), path


def about_values(notes):
    return [note.replace(" line", " row") for note in notes if "its header is" not in note]


def values_of(raster):
    return np.array([field.read(slice(None), slice(None)) for field in raster.fields])


def assert_same_raster(one, other):
    np.testing.assert_array_equal(values_of(one), values_of(other))
    for part in ("grid", "times", "units", "name", "notes", "warnings"):
        assert getattr(one, part) == getattr(other, part), part


def maps(time=MONTHS):
    values = np.random.default_rng(0).lognormal(size=(len(time), len(LAT), len(LON)))
    values[0, 1, 2] = np.nan
    return xr.DataArray(values, {"time": time, "lat": LAT, "lon": LON}, name="chl", attrs={"units": "ug/L"})


def with_bounds():
    starts = pd.date_range("2019-01-01", periods=3, freq="8D")
    bounds = np.stack([starts, starts + pd.Timedelta(days=8)], axis=1)
    data = maps(starts + pd.Timedelta(days=4)).to_dataset().assign(time_bnds=(("time", "nv"), bounds))
    data["time"].attrs["bounds"] = "time_bnds"
    return data


def curved():
    lat, lon = np.meshgrid(LAT, LON, indexing="ij")
    coordinates = {"lat": (("j", "i"), lat + 0.1 * (lon - lon.min())), "lon": (("j", "i"), lon)}
    return xr.DataArray(maps().values[1], coordinates, ("j", "i"), "chl")


RASTERS = {
    "dated": maps,
    "dask": lambda: maps().chunk(time=2, lat=3),
    "one date": lambda: maps().isel(time=2),
    "no name, turned round": lambda: maps().rename(None).transpose("lon", "time", "lat").sortby("lat", False),
    "float32": lambda: maps().astype("float32"),
    "360 days": lambda: maps(xr.date_range("2019-02-29", periods=3, calendar="360_day", use_cftime=True)),
    "climatology": lambda: maps(np.arange(1, 13)).rename(time="month"),
    "dataset": lambda: xr.Dataset({"sst": maps().assign_attrs(units="K"), "chl": maps(), "land": maps() > 1}),
    "bounds": with_bounds,
    "curved": curved,
}


@pytest.mark.filterwarnings("ignore:Variable time has datetime type and a bounds")
@pytest.mark.parametrize("kind", RASTERS)
def test_an_array_is_read_as_its_file_is(kind):
    origin, path = beside_its_file(data := RASTERS[kind]())
    raster = open_stack(origin)
    assert (raster.files, raster.name, path.suffix) == ((), origin.name, ".nc")
    assert_same_raster(raster, open_stack(path))
    data.to_netcdf("own.nc", encoding={"time": {"units": "days since 2000-01-01"}} if kind == "bounds" else None)
    own = open_stack("own.nc")
    np.testing.assert_array_equal(values_of(raster), values_of(own))
    assert [vars(time) for time in raster.times] == [vars(time) for time in own.times]


def test_an_opened_raster_keeps_its_projection_and_its_date():
    geotiff("chl_2019-05-16.tif", maps().values[1], 400_000, 3_500_000, 1000, "EPSG:32629")
    origin, path = beside_its_file(planktide.open_raster("chl_2019-05-16.tif"))
    raster, own = open_stack(origin), open_stack("chl_2019-05-16.tif")
    assert_same_raster(raster, open_stack(path))
    assert (raster.grid, raster.times) == (own.grid, own.times)
    np.testing.assert_array_equal(values_of(raster), values_of(own))


def test_packing_and_a_valid_range_are_not_applied_again():
    packing = {"chl": {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -1}}
    maps().assign_attrs(valid_max=1.0).to_netcdf("packed.nc", encoding=packing)
    with xr.open_dataset("packed.nc") as data:
        raster = pickle.loads(pickle.dumps(open_stack(InMemory(data, "chlorophyll"))))
        assert not data["chl"].variable._in_memory
        assert data["chl"].attrs == {"units": "ug/L", "valid_max": 1.0}
        np.testing.assert_array_equal(np.sort(values_of(raster), None), np.sort(data["chl"].values, None))


def test_a_dask_array_is_computed_only_where_it_is_read():
    computed = []

    def block(values):
        computed.append(values.shape)
        return values

    data = maps().chunk(time=1)
    data.data = dask.array.map_blocks(block, data.data, meta=np.empty((0, 0, 0)))
    raster = open_stack(InMemory(data, "chlorophyll"))
    assert computed == []
    raster.fields[3].read(slice(2), slice(2))
    assert len(computed) == 1


def test_several_arrays_are_one_stack_and_a_variable_is_picked():
    parts = [InMemory(maps().isel(time=times), "chlorophyll") for times in (slice(3, 6), slice(3))]
    np.testing.assert_array_equal(values_of(open_stack(parts)), values_of(open_stack(InMemory(maps(), "whole"))))
    both = InMemory(xr.Dataset({"a": maps(), "b": 2 * maps()}), "layers")
    assert np.nanmax(values_of(open_stack(both, chlorophyll=False, variable="b"))) == 2 * maps().max()
    assert list(Path().iterdir()) == []


def test_a_frame_with_a_row_for_each_cell_is_a_raster():
    origin, path = beside_its_file(maps().to_dataframe())
    assert not is_series(origin)
    assert_same_raster(open_stack(origin), open_stack(path))
    np.testing.assert_array_equal(values_of(open_stack(origin)), values_of(open_stack(InMemory(maps(), "array"))))


def test_currents_come_in_one_dataset_or_in_two_arrays():
    currents("uv.nc", 5, -2, days=[0, 31], units="cm/s")
    data, own = xr.load_dataset("uv.nc"), open_currents("uv.nc")
    for given in (InMemory(data, "uv.nc"), [InMemory(data[name], "uv.nc") for name in ("vo", "uo")]):
        found = open_currents(given)
        assert_same_raster(found.east, own.east)
        assert_same_raster(found.north, own.north)
    with pytest.raises(GridError, match="no file has the northward one"):
        open_currents(InMemory(data["uo"], "currents"))
    with pytest.raises(GridError, match="Currents take no variable"):
        open_currents(InMemory(data, "currents"), variable="uo")


SAMPLES = pd.Series(VALUES, MONTHS, name="chl")
SERIES = {
    "series": SAMPLES,
    "no name": SAMPLES.rename(None),
    "east of Greenwich": SAMPLES.tz_localize("Pacific/Auckland"),
    "periods": SAMPLES.to_period("M"),
    "nullable": SAMPLES.astype("Float64").to_frame(),
    "index kept as a column": SAMPLES.rename_axis("date").reset_index().set_index("date", drop=False),
    "categories": pd.DataFrame({"date": pd.Categorical(MONTHS), "site": pd.Categorical(["a; b"] * 6), "chl": VALUES}),
    "one place": SAMPLES.to_frame().assign(lon=-82.5, lat=27.9, depth="0,5"),
    "year and month": SAMPLES.set_axis(pd.MultiIndex.from_product([[2019], range(1, 7)], names=["year", "month"])),
    "array": SAMPLES.rename_axis("time").to_xarray().rename(None).assign_coords(lat=27.9, lon=-82.5, spatial_ref=0),
    "dataset": SAMPLES.rename_axis("time").to_frame().assign(salinity=30.0).to_xarray(),
}


@pytest.mark.parametrize("kind", SERIES)
def test_a_series_keeps_its_dates_and_every_bit(kind):
    origin, path = beside_its_file(SERIES[kind])
    assert is_series(origin) and is_series(path)
    series, stored = (read_series(own, "missing=none", "chl", "mg m-3") for own in (origin, path))
    for found in (series, stored):
        np.testing.assert_array_equal(found.values, VALUES)
        assert [(time.year, time.month, time.day, time.second) for time in found.times] == [
            (2019, month, 1, 0) for month in range(1, 7)
        ]
    assert about_values(series.notes + series.warnings) == about_values(stored.notes + stored.warnings)


@pytest.mark.parametrize(
    ("data", "times"),
    [
        (pd.Series([np.nan, 1.5, np.nan, 2.5, np.nan]), "0 1 2 3 4"),
        (pd.Series([1.5, 2.5], [2019, 2021]), "2019 2021"),
        (pd.Series([1.5, 2.5], pd.period_range("2019", periods=2, freq="Y")), "2019 2020"),
        (pd.Series([1.5, 2.5], pd.period_range("2019", periods=2, freq="Y-SEP")), "2018 2019"),
    ],
)
def test_steps_and_years(data, times):
    for origin in beside_its_file(data):
        series = read_series(origin, None, "chl")
        np.testing.assert_array_equal(series.values, data)
        assert [str(time.year if hasattr(time, "year") else int(time)) for time in series.times] == times.split()


def test_an_arrays_unit_is_converted_and_its_codes_are_gaps():
    data = xr.DataArray([0.002, -999, 0.004], {"month": [1, 2, 3]}, attrs={"units": "mg/L"})
    for origin in beside_its_file(data):
        series = read_series(origin, None, "chl", "mg m-3")
        np.testing.assert_array_equal(series.values, [2, np.nan, 4])
        assert [time.month for time in series.times] == [1, 2, 3]
        assert len(series.warnings) == 2


RIVERS = xr.DataArray(
    np.random.default_rng(1).lognormal(size=(2, 6)), {"name": ["Alafia", "Río, 2"], "time": MONTHS}, name="load"
).assign_attrs(units="t/yr")
LONG = RIVERS.to_dataframe().rename(columns={"load": "load (t/yr)"})
TABLES_OF_LOADS = {
    "name and date as the index": LONG,
    "series": LONG["load (t/yr)"],
    "time zone": LONG.tz_localize("America/New_York", level="time"),
    "nullable and categorical": LONG.reset_index().convert_dtypes().astype({"name": "category"}),
    "array": RIVERS.T,
    "dataset": RIVERS.rename(name="source")
    .drop_vars("source")
    .to_dataset()
    .assign(name=("source", RIVERS["name"].data)),
}


@pytest.mark.parametrize("kind", TABLES_OF_LOADS)
def test_loads_over_sources_and_time(kind):
    origin, path = beside_its_file(TABLES_OF_LOADS[kind])
    LONG.to_csv("own.csv")
    points, stored, own = (read_points(one, None, LOADS) for one in (origin, path, Path("own.csv")))
    for found in (points, stored):
        np.testing.assert_array_equal(found.loads["load"], RIVERS.T)
        assert (found.names, found.times) == (own.names, own.times)
    assert (points.files, stored.files) == ((), (path,))
    assert about_values(points.notes + points.warnings) == about_values(stored.notes + stored.warnings)


def test_sources_that_are_only_numbered_are_kept_apart():
    data = RIVERS.rename(name="source").drop_vars("source")
    assert not is_series(InMemory(data, "loads"))
    for origin in beside_its_file(data):
        np.testing.assert_array_equal(read_points(origin, None, LOADS).loads["load"], RIVERS.T)


def test_a_column_for_each_source_is_added_up_or_refused_as_in_a_file():
    wide = RIVERS.T.to_pandas().add_suffix(" (t/yr)")
    wide.to_csv("own.csv")
    for origin in (*beside_its_file(wide), Path("own.csv")):
        np.testing.assert_array_equal(read_points(origin, "B+C", LOADS).loads["load"][:, 0], RIVERS.sum("name"))
        with pytest.raises(GridError, match=r"it has no column 'load', but Alafia \(t/yr\), Río, 2 \(t/yr\)"):
            read_points(origin, None, LOADS)


def test_sources_with_a_column_of_points():
    frame = pd.DataFrame({"load": pd.array([4, None, 6], "Int64"), "at": shapely.points([1 / 3, 2, 3], 30)})
    for origin in beside_its_file(frame.set_axis(pd.Index(["a", "b", "c"], name="name"))):
        points = read_points(origin, None, LOADS._replace(positions=True))
        assert (points.names, points.lon.tolist(), points.loads["load"].tolist()) == (("a", "c"), [1 / 3, 3], [4, 6])


def test_counts_by_year_and_species():
    index = pd.MultiIndex.from_product([[2001, 2002, 2004], ["hare", "lynx"]], names=["year", "species"])
    long = pd.Series([30.5, 4, 47, 6, 70, 9], index, name="count")
    for data in (long, long.unstack(), long.unstack().to_xarray()):
        for origin in beside_its_file(data):
            table = read_counts(origin, TableOptions(), {"hare": "", "lynx": ""}, {}, ["hare", "lynx"], [])
            hares = table.columns["hare"]
            assert (table.numbers.tolist(), hares[~np.isnan(hares)].tolist()) == ([2001, 2002, 2004], [30.5, 47, 70])


BOXES = {"north": shapely.box(-10, 32, -9 - 1 / 3, 33), "south": shapely.box(-10, 30, -9, 31)}
COLLECTION = {
    "type": "FeatureCollection",
    "features": [
        {"type": "Feature", "properties": {"name": name}, "geometry": shapely.geometry.mapping(box)}
        for name, box in BOXES.items()
    ],
}


@pytest.mark.parametrize(
    "data",
    [
        COLLECTION,
        SimpleNamespace(__geo_interface__=COLLECTION),
        pd.DataFrame({"name": BOXES.keys(), "crs": np.nan, "surveyed": MONTHS[:2], "shape": BOXES.values()}),
        pd.Series(BOXES),
    ],
)
def test_zones_are_those_of_their_geojson(data):
    Path("own.geojson").write_text(json.dumps(COLLECTION))
    origin, path = beside_its_file(data)
    for keep in ([], ["s*"]):
        own = replace(read_zones(Path("own.geojson"), keep=keep), files=())
        assert read_zones(origin, keep=keep) == replace(read_zones(path, keep=keep), files=()) == own


@pytest.mark.parametrize("crs", ["EPSG:32629", "+proj=laea +lat_0=31 +lon_0=-9"])
def test_zones_have_their_crs(crs):
    shape = shapely.transform(BOXES["south"], transformer(LONLAT, crs).transform, interleaved=False)
    origin, path = beside_its_file(SimpleNamespace(__geo_interface__=shape.__geo_interface__, crs=crs))
    assert read_zones(origin).shapes == read_zones(path).shapes
    assert read_zones(origin).shapes[0].bounds == pytest.approx(BOXES["south"].bounds, abs=0.01)


@pytest.mark.parametrize(
    ("read", "data", "message"),
    [
        (open_stack, np.ones((3, 3)), "it is a ndarray, but a raster must be"),
        (open_stack, SAMPLES, "lack a latitude or a longitude"),
        (open_stack, SERIES["array"], "it holds no gridded variable"),
        (open_stack, maps().drop_vars(["lat", "lon"]), "have no latitude and longitude"),
        (open_currents, [1, 2], "it is a list, but a raster must be"),
        (read_zones, LONG, "it is a DataFrame with no geometries"),
        (read_zones, {"north": 1}, "it is a dict with no geometries"),
        (read_zones, shapely.Point(1, 2), "has no polygons"),
        (lambda origin: read_points(origin, None, LOADS), maps(), "a table lies along time"),
        (lambda origin: read_series(origin, None, "chl"), {"chl": [1]}, "it is a dict, but a table must be"),
        (lambda origin: read_series(origin, None, "chl"), SAMPLES[:0], "it is empty"),
        (lambda origin: save(origin, Path()), 3, "it is a int, but a table must be"),
    ],
)
def test_an_object_of_the_wrong_kind_is_named(read, data, message):
    with pytest.raises(GridError, match=f"my data.*{message}"):
        read(InMemory(data, "my data"))


def test_a_calibration_is_saved_whole():
    variables = {"estimate": ("parameter", [1 / 3, 2]), "verdict": ("parameter", ["determined", "at a bound"])}
    fit = xr.Dataset(variables, {"parameter": ["r", "κ"], "time": MONTHS}, {"calibration_version": np.int32(2)})
    xr.testing.assert_identical(xr.load_dataset(save(InMemory(fit, "calibration"), Path())), fit)


def test_a_name_follows_the_content_alone(monkeypatch):
    def name(data):
        return file_name(InMemory(data, "data"))

    maps().to_netcdf("chl.nc")
    script = (
        "import planktide; from planktide.grids.writers.origins import InMemory, file_name;"
        "print(file_name(InMemory(planktide.open_raster('chl.nc'), 'other')))"
    )
    elsewhere = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert elsewhere.stdout.strip() == name(planktide.open_raster("chl.nc").load())
    whole = name(maps())
    changed = [maps().assign_attrs(units="mg/L"), maps(MONTHS.shift(1)), maps().copy(data=np.nextafter(maps().data, 9))]
    assert len({whole, *map(name, changed)}) == 4
    monkeypatch.setattr(origins, "_HASHED_AT_ONCE", 25)
    assert name(maps().chunk(time=4)) == whole
