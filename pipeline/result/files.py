"""The names of the files in a run's folder, and the checksums of those that it read."""

import hashlib
import json
import os
import re
from pathlib import Path

NETCDF, ZARR = "result.nc", "result.zarr"
RESULTS = (NETCDF, ZARR)

CALIBRATION = "calibration.nc"
CALIBRATIONS = (CALIBRATION,)

SCENARIO = "scenario.toml"
SCENARIO_AS_RUN = "scenario-as-run.toml"  # in its place, where the user has edited that file and run it
SUMMARY = "summary.json"
REPORT = "report.html"
ZONE_TABLE = "zones.csv"
ZONE_SHAPES = "zones.geojson"
TRAJECTORIES = "trajectories.csv"
SWEEP_TABLE = "sweep.csv"
DATE_TABLE = "dates.csv"
YEAR_TABLE = "years.csv"
RISK_TABLE = "risk.csv"
SOURCE_TABLE = "sources.csv"
CONTRIBUTIONS = "contributions.csv"
RESPONSE = "response.csv"
MEASURE_TABLE, EXCHANGE_TABLE, WORKBOOK = "measures.csv", "exchange.csv", "allocation.xlsx"
ESTIMATES, FITTED_COUNTS = "estimates.csv", "fitted.csv"
OUTPUTS = (
    *(SCENARIO, SCENARIO_AS_RUN, SUMMARY, REPORT, ZONE_SHAPES, DATE_TABLE, YEAR_TABLE, RISK_TABLE),
    *(ZONE_TABLE, TRAJECTORIES, SWEEP_TABLE, SOURCE_TABLE, CONTRIBUTIONS, RESPONSE, ESTIMATES, FITTED_COUNTS),
    *(MEASURE_TABLE, EXCHANGE_TABLE, WORKBOOK),
)

FIGURES, GEOTIFFS = "figures", "geotiff"
INPUTS = "inputs"  # for copies of the objects that were given in Python
SAVED_OBJECT = re.compile(r"(array|table|zones)-[0-9a-f]{16}\.(nc|csv|geojson)")
SUBFOLDERS = (FIGURES, GEOTIFFS, INPUTS)


def result_in(path: Path) -> Path:
    """The result in a run's folder, or `path` itself if it holds none."""
    return next((path / name for name in RESULTS if (path / name).exists()), path)


def relative_path(file: Path, folder: Path) -> str:
    """As a `folder` stores it, so that a study can be moved, copied or mailed."""
    if file.anchor != folder.anchor:  # on Windows, no relative path leads to another drive
        return file.as_posix()
    return Path(os.path.relpath(file, folder)).as_posix()


def checksum(path: Path) -> str:
    """The SHA-256 of a file, or of a folder's file names and checksums."""
    if path.is_dir():
        members = [file for file in sorted(path.rglob("*")) if file.is_file()]
        listing = [(file.relative_to(path).as_posix(), checksum(file)) for file in members]
        return hashlib.sha256(json.dumps(listing).encode()).hexdigest()
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
