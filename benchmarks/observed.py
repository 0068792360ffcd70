"""What the observed sea costs: `plankton-anchored` beside `plankton`, and calibration at two sizes, each in one run.

Usage: python benchmarks/observed.py. It needs Linux or macOS, and about 1 GB of temporary disk.
"""

import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from scale import PLANKTIDE, measured

CELLS, ROUNDS = 2**18, 9
YEARS, SIDES = 11, ((252, 204), (797, 645))  # as the series off Oman, but all of it sea; and ten times its cells


def write_series(folder: Path, rows: int, columns: int) -> None:
    """A file for each month, as NASA gives them."""
    from synthetic_sea import save, synthetic_sea

    folder.mkdir()
    series, _ = synthetic_sea(YEARS, (rows, columns))
    series.encoding = {"zlib": True, "complevel": 1}
    for position, month in enumerate(series["time"].dt.strftime("%Y-%m").values):
        save(series[position : position + 1], folder / f"synthetic_{month}.nc")


def compare_models() -> None:
    """Cells per CPU second. Every cell has its own chlorophyll and pollution, and its own season and recovery."""
    import numpy as np
    import xarray as xr

    import planktide

    random = np.random.default_rng(0)

    def between(low: float, high: float) -> xr.DataArray:
        return xr.DataArray(np.exp(random.uniform(np.log(low), np.log(high), CELLS)), dims="cell")

    shared = {"chlorophyll": between(0.03, 20), "delta1": between(0.1, 0.3), "delta2": between(0.2, 0.4)}
    season = np.exp(0.6 * np.cos(2 * np.pi * xr.DataArray(np.arange(13), dims="step") / 12 + np.log(between(1, 535))))
    fitted = {"baseline": season * shared["chlorophyll"] * between(0.5, 2), "recovery": between(0.3, 3)}
    solves = [
        partial(planktide.solve, "plankton", **shared),
        partial(planktide.solve, "plankton-anchored", **shared, **fitted),
    ]
    if any(solve()["status"].any() for solve in solves):
        sys.exit("A cell failed.")

    def speed(solve: partial) -> float:
        started = time.process_time()
        solve()
        return CELLS / (time.process_time() - started)

    paper, anchored = np.median([[speed(solve) for solve in solves] for _ in range(ROUNDS)], axis=0)
    print(f"plankton-anchored: {anchored:,.0f} cells a second, {anchored / paper:.2f} times plankton's {paper:,.0f}")


def compare_calibrations(scratch: Path) -> None:
    measures = []
    for rows, columns in SIDES:
        folder = scratch / f"{rows}x{columns}"
        measured([sys.executable, __file__, "--write", folder, str(rows), str(columns)])
        command = [*PLANKTIDE, "calibrate", folder, "-o", scratch / "calibration", "--overwrite"]
        if not measures:
            measured(command)  # so that compiling is not timed
        measures.append(measured(command))
        print("Calibrating {:,} cells: {:.1f} s, {:.2f} GiB peak".format(rows * columns, *measures[-1]), flush=True)
    print(f"Ten times the cells: {measures[1][0] / measures[0][0]:.1f} times the time")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--write"]:
        write_series(Path(sys.argv[2]), *map(int, sys.argv[3:]))
    else:
        with tempfile.TemporaryDirectory() as temporary:
            compare_calibrations(Path(temporary))  # first, since a child's peak memory starts from its parent's
        compare_models()
