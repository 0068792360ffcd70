"""A synthetic monthly series of chlorophyll with known parameters, for tests and benchmarks."""

import numpy as np
import xarray as xr


def synthetic_sea(
    years: int, shape: tuple[int, int], recovery: float = 0.7, spread: float = 0.3, cloud: float = 0.2, seed: int = 0
) -> tuple[xr.DataArray, np.ndarray]:
    """The series, from March 2001 on, and its true baseline, of shape (12, *shape) from January on."""
    random = np.random.default_rng(seed)
    lat, lon = 20 + np.arange(shape[0]) / 24, -40 + np.arange(shape[1]) / 24
    peak = np.linspace(2, 5, shape[1])
    level = np.linspace(-1, 1, shape[0])[:, None]
    cycle = level + 0.6 * np.cos(2 * np.pi * (np.arange(12)[:, None, None] - peak) / 12)

    times = xr.date_range("2001-03", periods=12 * years, freq="MS")
    memory, anomaly = np.exp(-recovery), random.normal(0, spread, shape)
    values = np.empty((len(times), *shape), "float32")
    for position, month in enumerate(times.month):
        values[position] = np.where(random.random(shape) < cloud, np.nan, np.exp(cycle[month - 1] + anomaly))
        anomaly = memory * anomaly + random.normal(0, spread * np.sqrt(1 - memory**2), shape)
    coordinates = {
        "time": times,
        "lat": ("lat", lat, {"units": "degrees_north"}),
        "lon": ("lon", lon, {"units": "degrees_east"}),
    }
    return xr.DataArray(values, coordinates, name="chlor_a", attrs={"units": "mg m-3"}), np.exp(cycle)


def save(series: xr.DataArray, path: object) -> None:
    series.to_dataset().assign_attrs(title="Synthetic chlorophyll, not an observation").to_netcdf(str(path))
