"""The names of the files in a run's folder."""

from pathlib import Path

NETCDF, ZARR = "result.nc", "result.zarr"
RESULTS = (NETCDF, ZARR)

SCENARIO = "scenario.toml"
SUMMARY = "summary.json"
REPORT = "report.html"
ZONE_TABLE = "zones.csv"
ZONE_SHAPES = "zones.geojson"
TRAJECTORIES = "trajectories.csv"
SWEEP_TABLE = "sweep.csv"
OUTPUTS = (SCENARIO, SUMMARY, REPORT, ZONE_TABLE, ZONE_SHAPES, TRAJECTORIES, SWEEP_TABLE)

FIGURES, GEOTIFFS = "figures", "geotiff"
SUBFOLDERS = (FIGURES, GEOTIFFS)


def result_in(path: Path) -> Path:
    """The result in a run's folder, or `path` itself if it holds none."""
    return next((path / name for name in RESULTS if (path / name).exists()), path)
