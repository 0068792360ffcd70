"""Synthetic rivers, bays and loads, for plans for targets and for fits of the river share."""

from pathlib import Path

import numpy as np
import shapely
import xarray as xr
from samples import csv_rows, currents, geojson, mapped, table

import planktide
from planktide.cli.demo_estuary import write_estuary

LAT, LON = 28.125 + np.arange(8) / 4, -39.875 + np.arange(12) / 4
RIVERS = [("West", -39.6, 29.1, 50_000), ("Middle", -38.6, 28.6, 20_000), ("East", -37.4, 29.6, 30_000)]
BAYS = {"Inner": shapely.box(-39.5, 28.75, -38.5, 29.5), "Outer": shapely.box(-38, 29, -37, 30)}
SEA = "chl.nc --currents uv.nc --sources rivers.csv --zones bays.geojson --no-figures -o out"


def write_sea(rivers=RIVERS, header="name,lon,lat,load"):
    """The files that `SEA` names."""
    mapped("chl.nc", 0.5 + np.add.outer(np.arange(8) / 8, np.arange(12) / 24), lat=LAT, lon=LON)
    currents("uv.nc", 0.02, lat=LAT, lon=LON)
    table("rivers.csv", header, rivers)
    geojson("bays.geojson", BAYS)


def by_name(path, key):
    """A table's rows, with numbers where they are numbers."""

    def value(text):
        try:
            return float(text)
        except ValueError:
            return text

    return {row[key]: {name: value(text) for name, text in row.items()} for row in csv_rows(path)}


def simulated(model="plankton-nutrients", **given):
    """A plan on the sea of `write_sea`."""
    import pandas as pd

    sources, transport = pd.read_csv("rivers.csv"), planktide.Transport(0.02)
    return planktide.simulate(
        model, chlorophyll=planktide.open_raster("chl.nc"), sources=sources, transport=transport, **given
    )


def zone_mean(result, values, zone):
    west, south, east, north = BAYS[zone].bounds
    inside = {"lon": slice(west, east), "lat": slice(south, north)}
    return float(values.sel(inside).weighted(result["cell_area"].sel(inside)).mean())


def months(years, first=2001):
    return np.datetime64(f"{first}-01") + np.arange(12 * years)


def wandering(random, count, size):
    """The logarithm of a flow or of a concentration, whose anomalies last some months."""
    values = random.normal(0, size, count)
    for month in range(1, count):
        values[month] = 0.7 * values[month - 1] + 0.714 * values[month]
    return values


def bay_under(loads, share, cut=0.0):
    """Each month's chlorophyll over its baseline, by the model's own equations for a bay, written out again."""

    def monthly_means(rates):
        level, means = rates[:12].mean(), []
        for rate in rates:
            means.append(rate + (level - rate) * -np.expm1(-1))
            level = rate + (level - rate) * np.exp(-1)
        return np.array(means)

    usual = np.tile(loads.reshape(-1, 12).mean(axis=0), 10)  # the years before
    nitrogen = (1 - cut) * monthly_means(np.append(usual, loads))
    return reacting(1 + share * (nitrogen / np.resize(monthly_means(usual)[-12:], len(nitrogen)) - 1))[len(usual) :]


def reacting(capacities, recovery=1.0):
    x, y, found = 1.0, 1.0, []
    big_p, big_q = np.expm1(recovery) / recovery, np.expm1(0.25) / 0.25
    for capacity in capacities:
        x = x * (1 + big_p * (recovery + 0.105)) / (1 + big_p * (recovery * x / capacity + 0.105 * y))
        y = y * (1 + big_q * (0.25 + 0.105 * x)) / (1 + big_q * (0.25 * y + 0.105))
        found.append(x)
    return np.array(found)


def write_bay(years=24, share=0.5, driver="load", noise=0.15, seed=0):
    """bay.csv and loads.csv. Chlorophyll follows the "load", the "flow" alone, or "nothing"."""
    random, dates = np.random.default_rng(seed), months(years)
    flow = np.exp(wandering(random, len(dates), 0.4) + 0.4 * np.cos(np.pi * np.arange(len(dates)) / 6))
    loads = 100 * flow * np.exp(wandering(random, len(dates), 0.3))
    cycle = 10 * np.exp(0.4 * np.sin(np.pi * np.arange(len(dates)) / 6))
    response = {"load": bay_under(loads, share), "flow": bay_under(flow, share), "nothing": 1.0}[driver]
    chlorophyll = cycle * response * np.exp(random.normal(0, noise, len(dates)))
    table("bay.csv", "date,chlorophyll (ug/L)", zip(dates, chlorophyll, strict=True))
    table("loads.csv", "date,TN (t/month),flow (m3/s)", zip(dates, loads, flow, strict=True))
    return chlorophyll, loads


def write_series(path, values, dates):
    place = {"lat": ("lat", LAT, {"units": "degrees_north"}), "lon": ("lon", LON, {"units": "degrees_east"})}
    series = xr.DataArray(values, {"time": dates.astype("M8[ns]"), **place}, attrs={"units": "mg m-3"})
    series.to_dataset(name="chlor_a").to_netcdf(path)


def estuary():
    """Write the demo's tables here, and give them as keywords of `allocate`."""
    files = write_estuary(Path.cwd())
    return {"chlorophyll": files["input"][0]} | {key: files[key] for key in ("loads", "segments", "flows", "measures")}
