"""One known field, written in many seeded forms, must read back the same."""

import gzip
import shutil
import warnings
from pathlib import Path

import cftime
import numpy as np
import pytest
import xarray as xr
from samples import days, geotiff, netcdf, table

from planktide import open_raster

DATES = [(2019, 5, 16), (2019, 6, 16), (2020, 3, 1)]
UNITS = {"mg m-3": 1, "mg/m^3": 1, "ug L-1": 1, "kg m-3": 1e-6, "g/m3": 1e-3, "ng ml-1": 1, "1e-6 kg m-3": 1}
CALENDARS = ["standard", "proleptic_gregorian", "julian", "noleap", "all_leap", "360_day"]
COUNT = 0.002  # mg m-3 in one step of a packed value, of which the field is a multiple


def known_field(random):
    """Its latitudes, its longitudes, which run on across any seam, and its values by date."""
    step = random.choice([0.25, 0.5, 1.0])
    lat = random.choice([-60, -2, 31]) + step * (np.arange(random.integers(4, 9)) + 0.5)
    lon = random.choice([-170, -20, -1, 100, 179]) + step * (np.arange(random.integers(4, 11)) + 0.5)
    values = COUNT * random.integers(10, 15_000, (len(DATES), len(lat), len(lon)))
    values[random.random(values.shape) < 0.1] = np.nan
    return lat, lon, values


def renumbered(lon, random):
    return [lon, lon % 360, (lon + 180) % 360 - 180][random.integers(3)]


def encoded(values, random):
    """The values as stored, and the attributes that say how."""
    unit = random.choice(list(UNITS))
    scale = COUNT * UNITS[unit]
    counts = np.round(np.nan_to_num(values) / COUNT)
    missing = np.isnan(values)
    forms = [
        (values * UNITS[unit], {}),
        (np.float32(np.where(missing, -999, values * UNITS[unit])), {"missing_value": np.float32(-999)}),
        (np.int16(np.where(missing, -1, counts)), {"_FillValue": np.int16(-1), "scale_factor": scale}),
        (
            np.int16(np.where(missing, 32767, counts - 7000)),
            {"_FillValue": np.int16(32767), "scale_factor": scale, "add_offset": 7000 * scale},
        ),
        (
            np.uint16(np.where(missing, 65535, 4 * counts)).view("i2"),
            {"_FillValue": np.int16(-1), "_Unsigned": "true", "scale_factor": scale / 4},
        ),
        (np.log10(values), {"units": "log10(mg m-3)"}),
    ]
    stored, attributes = forms[random.integers(len(forms))]
    return stored, {"units": unit} | attributes


def cf_variables(lat, lon, values, random):
    calendar = random.choice(CALENDARS)
    since = f"{random.choice(['days', 'hours', 'seconds'])} since {random.choice(['1900-01-01', '2019-1-1 00:00:00'])}"
    times = cftime.date2num([cftime.datetime(*date, calendar=calendar) for date in DATES], since, calendar)
    y, x = [("lat", "lon"), ("latitude", "longitude"), ("y", "x")][random.integers(3)]
    axes = {"time": np.float64(times), y: lat, x: renumbered(lon, random)}
    stored, attributes = encoded(values, random)
    for position, name in enumerate(axes):
        if random.random() < 0.5:
            axes[name], stored = axes[name][::-1], np.flip(stored, position)
    order = random.permutation(3)
    return {
        "time": ("time", axes["time"], {"units": since, "calendar": calendar}),
        y: (y, axes[y], {"units": "degrees_north"}),
        x: (x, axes[x], {"units": "degrees_east"}),
        "chlor_a": (" ".join(np.array(list(axes))[order]), stored.transpose(order), attributes),
    }


def as_netcdf(name, lat, lon, values, random):
    form = random.choice(["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET"])
    return netcdf(f"{name}.nc", cf_variables(lat, lon, values, random), form=form)


def as_gzip(name, *known):
    path = as_netcdf(name, *known)
    Path(f"{path}.gz").write_bytes(gzip.compress(path.read_bytes()))
    path.unlink()


def as_zarr(name, lat, lon, values, random):
    variables = {key: (dims.split(), *rest) for key, (dims, *rest) in cf_variables(lat, lon, values, random).items()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        xr.Dataset(variables).to_zarr(f"{name}.zarr", zarr_format=2)


def as_geotiff(name, lat, lon, values, random):
    step = lat[1] - lat[0]
    place = {"west": renumbered(lon, random)[0] - step / 2, "north": lat[-1] + step / 2, "size": step}
    form = random.choice(["{}-{:02}-{:02}", "{}{:02}{:02}", "{}_{}_{}", "X{}.{:02}.{:02}"])
    written = [form.format(*date) for date in DATES]
    if random.random() < 0.5:
        geotiff(f"{name}.tif", values, names=[f"chlor_a_{date}" for date in written], **place)
        return
    for date, one in zip(written, values, strict=True):
        geotiff(f"{name}_{date}.tif", np.nan_to_num(one, nan=-1), nodata=-1, **place)


def as_table(name, lat, lon, values, random):
    header, form = [("time", "{}-{:02}-{:02}T00:00:00Z"), ("year,month,day", "{},{},{}")][random.integers(2)]
    lon = renumbered(lon, random)
    rows = [(form.format(*DATES[t]), lat[j], lon[i], value) for (t, j, i), value in np.ndenumerate(values)]
    table(f"{name}.csv", f"{header},latitude,longitude,chlor_a", [rows[i] for i in random.permutation(len(rows))])


@pytest.mark.filterwarnings("ignore:.*mosaic")
@pytest.mark.parametrize("write", [as_netcdf, as_gzip, as_zarr, as_geotiff, as_table])
@pytest.mark.parametrize("seed", range(24))
def test_every_form_reads_back_the_same(write, seed):
    random = np.random.default_rng([seed, *write.__name__.encode()])
    lat, lon, values = known_field(random)
    rows, columns = ([slice(None)] if random.random() < 0.6 else [slice(2), slice(2, None)] for _ in range(2))
    Path("files").mkdir()
    for i, (down, across) in enumerate((down, across) for down in rows for across in columns):
        write(f"files/chl_{'abcd'[i]}", lat[down], lon[across], values[:, down, across], random)
    archive = random.choice(["", "", "zip", "gztar"])

    found = open_raster(shutil.make_archive("order", archive, ".", "files") if archive else "files/*")
    assert days(found) == ["{}-{:02}-{:02}".format(*date) for date in DATES]
    assert (found["lat"].values, found["lon"].values) == (pytest.approx(lat), pytest.approx(lon))
    assert found.values == pytest.approx(values, rel=1e-5, nan_ok=True)
