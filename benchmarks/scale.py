"""Memory, growth with size, two workers against one, and start-up time, each from whole commands.

Usage: python benchmarks/scale.py [GLOBAL_RASTER]. It needs Linux or macOS, and about 4 GB of temporary disk.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

PLANKTIDE = [sys.executable, "-m", "planktide"]
# What a single-cell run cannot do without
LIBRARIES = "import dask, h5py, jinja2, netCDF4, numba, numpy, sympy, xarray"


def write_synthetic_globe(path: Path, rows: int) -> None:
    """Half of it ocean, in continents with ragged edges; every cell has its own value."""
    import netCDF4
    import numpy as np

    random, step = np.random.default_rng(0), 180 / rows
    lat, lon = 90 - step * (np.arange(rows) + 0.5), step * (np.arange(2 * rows) + 0.5) - 180
    with netCDF4.Dataset(path, "w") as file:
        file.title = "Synthetic chlorophyll for a benchmark"
        for name, values in (("lat", lat), ("lon", lon)):
            file.createDimension(name, len(values))
            file.createVariable(name, "f4", (name,))[:] = values
        chlorophyll = file.createVariable(
            "chlor_a", "f4", ("lat", "lon"), zlib=True, complevel=1, chunksizes=(512, 1024)
        )
        chlorophyll.units = "mg m-3"
        for start in range(0, rows, 512):
            y, x = np.meshgrid(np.radians(lat[start : start + 512]), np.radians(lon), indexing="ij")
            sea = np.sin(3 * x + 2 * np.sin(4 * y)) + 0.1 * np.sin(40 * x + 30 * y) > 0
            values = np.exp(-1.5 + 1.5 * np.sin(5 * y) * np.cos(2 * x) + 0.5 * random.normal(size=x.shape))
            chlorophyll[start : start + 512] = np.where(sea, values, np.nan)


def measured(command: list[Any], environment: dict[str, str] | None = None) -> tuple[float, float]:
    """Wall seconds and peak resident GiB."""
    started = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, env=environment)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"Failed: {command}")
    return time.perf_counter() - started, usage.ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)


def run(label: str, raster: Path, folder: Path, *options: str) -> dict[str, Any]:
    wall, memory = measured([*PLANKTIDE, "run", raster, "-o", folder, "--overwrite", *options])
    summary = json.loads((folder / "summary.json").read_text())
    seconds = summary["seconds"]
    stages = ", ".join(f"{stage} {spent:.1f}" for stage, spent in seconds["in_blocks"].items())
    print(
        f"{label}: {summary['cells']['solved']:,} cells, {wall:.1f} s, {memory:.2f} GiB peak, "
        f"{(folder / 'result.nc').stat().st_size / 1e6:,.0f} MB; blocks {seconds['blocks']:.1f} s (threads spent: "
        f"{stages}), assembling {seconds['assembling']:.1f}, figures and report {seconds['products']:.1f}",
        flush=True,
    )
    return {"wall": wall, "memory": memory, **seconds}


def two_workers_on_the_solve() -> None:
    """A lazy `planktide.solve` with no files, on one thread and on two in turn."""
    import numpy as np
    import xarray as xr

    import planktide

    cells = xr.DataArray(np.random.default_rng(0).lognormal(-1, 1.2, 2**21), dims="cell").chunk(2**18)
    total = planktide.solve("plankton", chlorophyll=cells, save="final")["objective_controlled"].sum()

    def seconds(workers: int) -> float:
        started = time.perf_counter()
        total.compute(num_workers=workers)
        return time.perf_counter() - started

    ratios = [seconds(1) / seconds(2) for _ in range(16)][1:]
    print(
        "Two workers on the solve: {1:.2f} times one (quartiles {0:.2f} and {2:.2f})".format(
            *np.percentile(ratios, [25, 50, 75])
        )
    )


def main(folder: Path, real: list[str]) -> None:
    cell = [*PLANKTIDE, "run", "competition-baseline", "--no-figures", "--overwrite", "-o", folder / "cell"]
    measured([*PLANKTIDE, "run", "plankton-reference", "--no-figures", "-o", folder / "warm"])
    rounds = [(measured(cell)[0], measured([sys.executable, "-c", LIBRARIES])[0]) for _ in range(7)]
    ours, imports = map(min, zip(*rounds, strict=True))
    print(f"Warm single cell: {ours:.2f} s, {ours / imports:.2f} times the {imports:.2f} s import of its libraries")
    print(f"--help: {min(measured([*PLANKTIDE, '--help'])[0] for _ in range(3)):.2f} s", flush=True)

    small, large, out = folder / "small.nc", folder / "large.nc", folder / "out"
    for path, rows in ((small, 1366), (large, 4320)):  # in another process, whose memory children do not inherit
        measured([sys.executable, __file__, "--write", path, str(rows)])
    for raster in map(Path, real):
        run(f"{raster.name}, --save final", raster, out, "--save", "final")
        run(f"{raster.name}, --save all", raster, out)
    tenth, whole = (run(f"{path.stem} globe, --save final", path, out, "--save", "final") for path in (small, large))
    print(
        f"Ten times the cells: {whole['wall'] / tenth['wall']:.1f} times the time "
        f"({whole['blocks'] / tenth['blocks']:.1f} in blocks), {whole['memory'] / tenth['memory']:.2f} times the memory"
    )
    bare = ("--save", "final", "--no-figures", "--workers")
    pairs = [[run(f"large globe, {n} worker(s)", large, out, *bare, n)["blocks"] for n in "12"] for _ in range(2)]
    one, two = map(min, zip(*pairs, strict=True))
    print(f"Two workers on reading, solving and writing together: {one / two:.2f} times one", flush=True)
    two_workers_on_the_solve()


if __name__ == "__main__":
    if sys.argv[1:2] == ["--write"]:
        write_synthetic_globe(Path(sys.argv[2]), int(sys.argv[3]))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            main(Path(scratch), sys.argv[1:])
