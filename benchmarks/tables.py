"""How the time to read a synthetic table of daily loads grows with its rows, beside pandas reading its cells alone."""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from planktide.grids.readers.points import read_points
from planktide.grids.readers.tables.sources import Wanted

DAYS = 1000


def write(path: Path, sources: int) -> None:
    numbers = np.repeat(np.arange(sources), DAYS)
    columns = {
        "name": [f"outfall {number}" for number in numbers],
        "lon": -90 + numbers / 1000,
        "lat": 29.5,
        "date": np.tile(pd.date_range("2018-01-01", periods=DAYS).strftime("%m/%d/%Y"), sources),
        "TN (lb/day)": np.random.default_rng(0).lognormal(5, 1, len(numbers)).round(4),
    }
    pd.DataFrame(columns).to_csv(path, index=False)


def seconds(work: Callable[[], object]) -> float:
    """The least of three."""
    taken = []
    for _ in range(3):
        started = time.perf_counter()
        work()
        taken.append(time.perf_counter() - started)
    return min(taken)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        path, before = Path(folder, "loads.csv"), None
        for sources in (10, 100, 1000):
            write(path, sources)
            own, peer = (
                seconds(partial(read_points, path, None, Wanted(["load"], {}, 12))),
                seconds(partial(pd.read_csv, path)),
            )
            growth = f", {own / before:.1f} times as long as a tenth of them" if before else ""
            print(f"{sources * DAYS:,} rows: {own:.2f} s, {own / peer:.0f} times pandas.read_csv{growth}", flush=True)
            before = own
