"""Small synthetic files with the quirks of real ones."""

import csv
import json
import socket
import warnings
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import rasterio
import xarray as xr

import planktide

ROOT = Path(__file__).parents[1]
REFERENCE = json.loads(Path(__file__).with_name("reference.json").read_text())
RELEASED = ROOT / "tests/pipeline/result/released"  # synthetic samples, as the releases wrote them
LAT, LON = np.arange(30.25, 33, 0.5), np.arange(-13.75, -10, 0.5)


def field(lat=LAT, lon=LON):
    """A different value in every cell, so that any flip or shift shows."""
    rows, columns = np.meshgrid(np.arange(len(lat)), np.arange(len(lon)), indexing="ij")
    return np.round(0.2 + 0.4 * rows + 0.03 * columns, 2)


def netcdf(path, variables, attrs=None, form="NETCDF4"):
    """`variables` maps a name, or group/name, to (dims, values) or (dims, values, attrs), stored as they are."""
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.setncatts(attrs or {})
        for name, (dims, values, *rest) in variables.items():
            dims, values, own = dims.split(), np.asarray(values), dict(*rest)
            for dim, size in zip(dims, values.shape, strict=True):
                if dim not in file.dimensions:
                    file.createDimension(dim, size)
            kind = str if values.dtype.kind == "U" else values.dtype
            variable = file.createVariable(name, kind, dims, fill_value=own.pop("_FillValue", None))
            variable.setncatts(own)
            variable.set_auto_maskandscale(False)
            variable[...] = values.astype(object) if kind is str else values
    return Path(path)


def mapped(path="chl.nc", values=None, attrs=None, lat=LAT, lon=LON, form="NETCDF4", **own):
    """As NASA's Level-3 mapped files are: north first, single precision, with a palette."""
    values = field(lat, lon) if values is None else values
    variables = {
        "lat": ("lat", np.float32(lat[::-1]), {"units": "degrees_north"}),
        "lon": ("lon", np.float32(lon), {"units": "degrees_east"}),
        "palette": ("rgb colour", np.zeros((3, 8), "i1")),
        "chlor_a": ("lat lon", values[::-1], {"units": "mg m^-3", **own}),
    }
    return netcdf(path, variables, attrs, form)


def cloudy(path="chl.nc", scale=1):
    """With no data in 12 of its 48 cells."""
    return mapped(path, np.where(field() < 0.7, np.nan, field() * scale))


def month(start, end):
    return {"time_coverage_start": start, "time_coverage_end": end}


def geotiff(path, values, west=-14, north=33, size=0.5, crs="EPSG:4326", names=None, edit=None, **profile):
    """`values` run from south to north."""
    bands = np.asarray(values).reshape(-1, *np.shape(values)[-2:])[:, ::-1]
    profile = {"driver": "GTiff", "transform": rasterio.Affine(size, 0, west, 0, -size, north), **profile}
    count, height, width = bands.shape
    with rasterio.open(
        path, "w", count=count, height=height, width=width, dtype=bands.dtype, crs=crs, **profile
    ) as file:
        file.write(bands)
        if names:
            file.descriptions = names
        if edit:
            edit(file)
    return Path(path)


def geojson(path, shapes, key="name"):
    features = [
        {"type": "Feature", "properties": {key: name}, "geometry": shape and shape.__geo_interface__}
        for name, shape in shapes.items()
    ]
    Path(path).write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return Path(path)


def summary(folder):
    return json.loads((Path(folder) / "summary.json").read_text())


def gridded(path="chl.nc", values=None, before=None, attrs=None, name="chlor_a", lat=LAT, lon=LON, **own):
    """A field on `lat` and `lon`, after the axes in `before`, which maps each name to (values, attrs)."""
    before = before or {}
    variables = {
        "lat": ("lat", lat, {"units": "degrees_north"}),
        "lon": ("lon", lon, {"units": "degrees_east"}),
        **{axis: (axis, *described) for axis, described in before.items()},
    }
    if values is None:
        sizes = [len(described[0]) for described in before.values()]
        values = multiples(int(np.prod(sizes)), lat, lon).reshape(*sizes, len(lat), len(lon))
    variables[name] = (" ".join([*before, "lat", "lon"]), values, {"units": "mg m-3", **own})
    return netcdf(path, variables, attrs)


def multiples(count, lat=LAT, lon=LON):
    """The field once, twice and so on."""
    return np.arange(1, count + 1)[:, None, None] * field(lat, lon)


def table(path, header, rows):
    Path(path).write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n")
    return Path(path)


def cells(lat=LAT, lon=LON):
    """The latitude, longitude and value of each cell of the field."""
    return [
        (y, x, value) for y, row in zip(lat, field(lat, lon), strict=True) for x, value in zip(lon, row, strict=True)
    ]


def days(found):
    """The dates of an opened raster, to the day."""
    return [str(time)[:10] for time in np.atleast_1d(found["time"].values)]


def csv_rows(path):
    return list(csv.DictReader(Path(path).read_text(encoding="utf-8-sig").splitlines()))


def stored(folder):
    return xr.load_dataset(Path(folder) / "result.nc", decode_times=False)


def solved(model, values=None, **options):
    """The variables of `planktide.solve` as plain arrays. An input that is an array has a value for each cell."""
    inputs = {name: xr.DataArray(v, dims="cell") if np.ndim(v) else v for name, v in (values or {}).items()}
    return {name: array.values for name, array in planktide.solve(model, **options, **inputs).items()}


def unknown_keys(keys):
    """Those that a scenario file, or `planktide.run` as a keyword, says that it does not know.

    Each is given a value that no key takes, so that nothing is run.
    """

    def is_unknown(source, **options):
        with pytest.raises(ValueError) as refusal:
            planktide.run(source, **options)
        return "There is no setting" in str(refusal.value)

    unknown = []
    for key in keys:
        Path("keys.toml").write_text(f"{key} = [[[]]]")
        if is_unknown("keys.toml") or is_unknown({}, **{key: [[[]]]}):
            unknown.append(key)
    return unknown


def total(result, name):
    """The sum over the km2 of each map."""
    return (result[name].astype(float) * result["cell_area"]).sum(("lat", "lon")).values


def is_cf_clean(path, has_many_tables=False):
    """By the strictest level of the IOOS checker, whose findings are printed.

    Its check that each map has its coordinates takes far longer where there are many tables, and is then left out.
    """
    from compliance_checker.runner import CheckSuite, ComplianceChecker  # slow to import

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        CheckSuite.load_all_available_checkers()
        skipped = ["check_grid_coordinates"] * has_many_tables
        passed, crashed = ComplianceChecker.run_checker(str(path), ["cf:1.8"], 0, "strict", skip_checks=skipped)
    return passed and not crashed


def currents(path="uv.nc", east=0.05, north=0.0, lat=LAT, lon=LON, names=("uo", "vo"), days=None, units="m s-1", **own):
    """Both components, or one if a name is None. `days` count from 1 January 2019, and come first in any array."""
    variables = {"lat": ("lat", lat, {"units": "degrees_north"}), "lon": ("lon", lon, {"units": "degrees_east"})}
    dims, shape = "lat lon", (len(lat), len(lon))
    if days is not None:
        variables["time"] = ("time", np.array(days, float), {"units": "days since 2019-01-01"})
        dims, shape = f"time {dims}", (len(days), *shape)
    for name, values in zip(names, (east, north), strict=True):
        if name:
            variables[name] = (dims, np.broadcast_to(values, shape).astype(float), {"units": units, **own})
    return netcdf(path, variables)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def least_squares(*arguments, **options):
    return planktide.fit(*arguments, process_noise=0, **options)
