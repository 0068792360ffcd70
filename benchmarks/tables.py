"""The time to read synthetic tables, beside pandas reading their cells alone: long ones, and a wide export."""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from planktide.grids.readers.monitoring.months import monthly_levels
from planktide.grids.readers.monitoring.samples import samples_in
from planktide.grids.readers.sources.files import read_points
from planktide.grids.readers.sources.rows import SourceColumns
from planktide.grids.readers.tables.files import open_table
from planktide.grids.readers.tables.table import TableOptions

DAYS = 1000


def write_loads(path: Path, rows: int) -> None:
    """A row for each source and day."""
    numbers = np.arange(rows) // DAYS
    columns = {
        "name": [f"outfall {number}" for number in numbers],
        "lon": -90 + numbers / 1000,
        "lat": 29.5,
        "date": np.tile(pd.date_range("2018-01-01", periods=DAYS).strftime("%m/%d/%Y"), rows // DAYS),
        "TN (lb/day)": np.random.default_rng(0).lognormal(5, 1, rows).round(4),
    }
    pd.DataFrame(columns).to_csv(path, index=False)


def write_export(path: Path, rows: int) -> None:
    """As the Water Quality Portal's: 63 columns of identifiers, remarks, codes and blanks, of 40 stations."""
    random, days = np.random.default_rng(0), pd.date_range("1995-01-01", "2024-12-31").strftime("%Y-%m-%d")
    columns = {
        "ActivityIdentifier": [f"21FLHILL-{number:07}" for number in range(rows)],
        "ActivityStartDate": random.choice(days, rows),
        "ActivityDepthHeightMeasure/MeasureValue": random.choice([0.5, 4], rows),
        "MonitoringLocationIdentifier": [f"station {number}" for number in random.integers(40, size=rows)],
        "CharacteristicName": random.choice(["Chlorophyll a", "Pheophytin a"], rows),
        "ResultMeasureValue": random.lognormal(2, 0.5, rows).round(2),
        "ResultMeasure/MeasureUnitCode": "ug/l",
        "MeasureQualifierCode": random.choice(["", "", "J", "U"], rows),
    }
    fillers = [
        lambda: "",
        lambda: random.choice(["Grab sample, at the surface", "Pump", "Van Dorn bottle"], rows),
        lambda: "",
        lambda: random.uniform(0, 30, rows).round(1),
        lambda: [f"STORET-{number}" for number in random.integers(10**8, size=rows)],
        lambda: "Final",
    ]
    columns |= {f"Field{number}Text": fillers[number % len(fillers)]() for number in range(63 - len(columns))}
    pd.DataFrame(columns).to_csv(path, index=False)


def read_loads(path: Path) -> object:
    return read_points(path, None, SourceColumns(["load"], {}, 12))


def read_export(path: Path) -> object:
    return monthly_levels(samples_in(open_table(path, TableOptions())))


def seconds(work: Callable[[], object]) -> float:
    """The least of three."""
    taken = []
    for _ in range(3):
        started = time.perf_counter()
        work()
        taken.append(time.perf_counter() - started)
    return min(taken)


if __name__ == "__main__":
    tables = [("loads", write_loads, read_loads, rows) for rows in (10_000, 100_000, 1_000_000)]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for kind, write, read, rows in [*tables, ("a wide export", write_export, read_export, 100_000)]:
            write(path, rows)
            own, peer = seconds(partial(read, path)), seconds(partial(pd.read_csv, path))
            print(f"{rows:,} rows of {kind}: {own:.2f} s, {own / peer:.0f} times pandas.read_csv", flush=True)
