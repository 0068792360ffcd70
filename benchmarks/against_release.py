"""This code beside a release: each solver alone, and whole runs from the command's start to its finished report.

Usage: python benchmarks/against_release.py [GLOBAL_RASTER [CURRENTS SOURCES[:COLUMN]]]. Without files, the globe and
the rivers are synthetic. So is the bay, unless the environment's BAY names its chlorophyll and its loads. The release
is taken from this repository's history, so it needs git. It runs with the same libraries.
"""

import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

from coupled import synthetic_morocco
from scale import PLANKTIDE, measured, write_synthetic_globe

RELEASE = "077aa3e"
ROUNDS = 5
OUTFALLS = "plankton-outfalls"  # named, since the two versions choose different models for loads of a nutrient


def unpack_the_release(folder: Path) -> None:
    """As it installs, under the name planktide."""
    for source, target in {"pipeline": "", "models": "models", "grids": "grids"}.items():
        command = ["git", "-C", Path(__file__).parents[1], "archive", f"{RELEASE}:{source}"]
        with tarfile.open(
            fileobj=io.BytesIO(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
        ) as tar:
            tar.extractall(folder / "planktide" / target, filter="data")


def time_the_solvers(folder: Path, rivers: list[str]) -> dict[str, float]:
    """On one core, through what both versions make public. Each is the median of five runs, after a first."""
    if hasattr(os, "sched_setaffinity"):  # before any library starts its threads
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    import numpy as np
    import xarray as xr

    import planktide

    random, place = np.random.default_rng(0), {"lat": np.arange(120) / 10 + 20, "lon": np.arange(128) / 10 - 50}
    levels = xr.DataArray(np.exp(random.normal(0, 0.7, 131_072)), dims="cell")
    sea = xr.DataArray(np.exp(random.normal(0, 0.3, (120, 128))), place)
    eastward = planktide.Transport(0.05)

    def solving(model: str, **inputs: Any) -> float:
        started = time.perf_counter()
        planktide.solve(model, **inputs)
        return time.perf_counter() - started

    def solving_the_rivers() -> float:
        sea = {"currents": rivers[1], "sources": rivers[2], "region": "morocco", "model": OUTFALLS}
        planktide.run(rivers[0], folder, **sea, figures=False, overwrite=True)
        seconds = json.loads((folder / "summary.json").read_text())["seconds"]["in_blocks"]
        return seconds["reading"] + seconds["solving"]

    works = {
        "Cells of plankton": partial(solving, "plankton", chlorophyll=levels),
        "Cells of competition": partial(solving, "competition", A1=4 * levels**0.3),
        "Cells of predator-prey-b": partial(solving, "predator-prey-b", delta1=0.4 * levels**0.1),
        "A sea with controls in its cells": partial(solving, "plankton-anchored", chlorophyll=sea, transport=eastward),
        "A sea with rivers": solving_the_rivers,
    }
    return {label: statistics.median([work() for _ in range(6)][1:]) for label, work in works.items()}


def synthetic_bay(folder: Path) -> list[Path]:
    """The chlorophyll of 27 years, and the loads of five sectors."""
    import numpy as np
    import pandas as pd

    random, dates = np.random.default_rng(0), pd.date_range("1995-01", periods=324, freq="MS").strftime("%Y-%m")
    loads = pd.DataFrame(random.lognormal(3, 0.5, (324, 5)), dates.rename("date"), pd.Index(list("ABCDE"), name="name"))
    loads.stack().rename("TN (t/month)").to_csv(folder / "loads.csv")
    (loads.sum(axis=1) / 9 * random.lognormal(0, 0.2, 324)).rename("chlorophyll (ug/L)").to_csv(folder / "bay.csv")
    return [folder / "bay.csv", folder / "loads.csv"]


def report(label: str, pairs: list[list[float]]) -> None:
    ratios = sorted(own / other for own, other in pairs)
    own, other = map(statistics.median, zip(*pairs, strict=True))
    print(
        f"{label}: {own:.2f} s against the release's {other:.2f} s, {statistics.median(ratios):.2f} times as long "
        f"({ratios[0]:.2f} to {ratios[-1]:.2f} in {ROUNDS} pairs)",
        flush=True,
    )


def main(scratch: Path, raster: Path, rivers: list[Any]) -> None:
    unpack_the_release(scratch / "release")
    # Both keep their bytecode, as an installed package does.
    usual = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    environments = {"ours": usual, "released": usual | {"PYTHONPATH": str(scratch / "release")}}

    def run(version: str, arguments: list[Any], is_cold: bool = False) -> float:
        command = [*PLANKTIDE, *arguments, "-o", scratch / f"{version}-{arguments[0]}", "--overwrite"]
        cache = {"PLANKTIDE_CACHE": tempfile.mkdtemp(dir=scratch)} if is_cold else {}
        return measured(command, environments[version] | cache)[0]

    def refusal(version: str, arguments: list[Any]) -> float:
        started = time.perf_counter()
        done = subprocess.run([*PLANKTIDE, *arguments], env=environments[version], capture_output=True, cwd=scratch)
        if done.returncode != 2:
            sys.exit(f"{arguments} was not refused.")
        return time.perf_counter() - started

    def solvers(version: str) -> dict[str, float]:
        command = [sys.executable, __file__, "--solvers", scratch / f"{version}-rivers", *rivers]
        return json.loads(subprocess.run(command, env=environments[version], check=True, capture_output=True).stdout)

    where = [sys.executable, "-c", "import planktide; print(planktide.__file__)"]
    if not subprocess.check_output(where, env=environments["released"], text=True).startswith(str(scratch)):
        sys.exit("The release is not the planktide that would run.")
    rounds = [[solvers(version) for version in environments] for _ in range(ROUNDS)]
    for label in rounds[0][0]:
        report(label, [[seconds[label] for seconds in pair] for pair in rounds])

    series, loads = os.environ.get("BAY", "").split() or synthetic_bay(scratch)
    plan, calibration = ["run", series, "--loads", loads, "--target", "90%"], ["calibrate", series, "--loads", loads]
    transport = ["--currents", rivers[1], "--sources", rivers[2], "--model", OUTFALLS]
    runs = {
        "Morocco": ["run", raster, "--region", "morocco"],
        "Morocco's rivers": ["run", rivers[0], "--region", "morocco", *transport],
        "The globe": ["run", raster],
        "A bay's plan": plan,
    }
    for label, arguments in runs.items():
        for version in environments:  # so that compiling, and the first reading of the libraries, are not timed
            run(version, arguments)
        pairs = [[run(version, arguments) for version in environments] for _ in range(ROUNDS)]
        ours, released = ({path.name for path in scratch.glob(f"{version}-run/figures/*")} for version in environments)
        if released - ours:
            sys.exit("The release wrote more figures.")
        report(f"{label}, with a report of {(scratch / 'ours-run/report.html').stat().st_size / 1e6:.1f} MB", pairs)
    for label, arguments in {"A bay's plan": plan, "A bay's calibration": calibration}.items():
        pairs = [[run(version, arguments, is_cold=True) for version in environments] for _ in range(ROUNDS)]
        report(f"{label}, from a cold cache", pairs)

    (scratch / "wrong.csv").write_text("name,date,TN (t/month)\nA,2019-01,5\nA,2019-02,much\nA,2019-03,more\n")
    mistakes = {
        "A mistake in an option": ["run", raster.absolute(), "--set", "delta9=1"],
        "A mistake in a table": ["run", Path(series).absolute(), "--loads", "wrong.csv", "--target", "90%"],
    }
    for label, arguments in mistakes.items():
        report(label, [[refusal(version, arguments) for version in environments] for _ in range(ROUNDS)])


if __name__ == "__main__":
    if sys.argv[1:2] == ["--solvers"]:
        print(json.dumps(time_the_solvers(Path(sys.argv[2]), sys.argv[3:])))
        sys.exit()
    with tempfile.TemporaryDirectory() as temporary:
        globe = Path(sys.argv[1] if sys.argv[1:] else Path(temporary, "globe.nc"))
        if not sys.argv[1:]:
            write_synthetic_globe(globe, 1800)
        main(Path(temporary), globe, sys.argv[1:] if sys.argv[3:] else synthetic_morocco(Path(temporary)))
