"""What a plan for targets costs in time: from files to the report, against jitted JAX, and with ten times the sources.

Usage: python benchmarks/targets.py [CHLOROPHYLL CURRENTS SOURCES LOADS[:COLUMN] ZONES]. With those files of the Gulf of
Mexico, the target is a cut of 15% on the Louisiana shelf. Without them, the sea is that of `planktide demo rivers`.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from scale import PLANKTIDE

ROUNDS = 5


def opened(options: dict[str, Any]) -> tuple[Any, Any]:
    """A run's sea, and what it asks of it."""
    from planktide.execution.blocks import zones_in
    from planktide.execution.domains import open_water
    from planktide.execution.sea.zones import wet_zones
    from planktide.execution.workers import Workers
    from planktide.execution.workspace.progress import Progress
    from planktide.workflows.allocation.search import ZoneTargets

    inputs = loaded(options)
    cells, targets = inputs.cells, inputs.targets
    region = open_water(cells, (0, 0), Progress(), Workers(1))
    assert region.inputs.dynamics
    zones = wet_zones(cells, inputs.zones, zones_in(cells, inputs.zones, (0, 0), region.areas), region)
    wanted = ZoneTargets(zones, targets.amounts[zones.positions], targets.are_shares[zones.positions], None)
    return region.inputs, wanted


def loaded(options: dict[str, Any]) -> Any:
    from planktide.loading.runs import completed, load_run
    from planktide.scenario.loading import load_scenario

    return load_run(completed(load_scenario({}, options)))


def response_of(inputs: Any, wanted: Any) -> Any:
    return inputs.load_response(wanted.zones.areas)


def solve(inputs: Any, zones: Any) -> Any:
    """From the usual plumes to the plan, with each zone's lowest level."""
    from planktide.models.targets.plans import Planner

    return zones.allocate(Planner(response_of(inputs, zones)))[1]


def median_seconds(*works: Callable[[], Any]) -> list[float]:
    """Each is run once to warm it, and then all in turn."""
    seconds: list[list[float]] = [[] for _ in works]
    for _ in range(ROUNDS + 1):
        for own, work in zip(seconds, works, strict=True):
            started = time.perf_counter()
            work()
            own.append(time.perf_counter() - started)
    return [statistics.median(own[1:]) for own in seconds]


def against_jax(options: dict[str, Any]) -> None:
    from jax_nutrients import JaxPlan

    inputs, zones = opened(options)
    ours, found = solve(inputs, zones), {}
    peers = {
        unroll: JaxPlan(inputs, response_of(inputs, zones), zones.levels_for(response_of(inputs, zones)), unroll)
        for unroll in (1, 2)
    }
    for method in ("SLSQP", "trust-constr"):
        for unroll, peer in peers.items() if method == "SLSQP" else [(1, peers[1])]:
            # The loosest tolerance at which it has our cost to 0.1%, and meets the target to 0.01%
            for tolerance in (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8):
                cost, miss = peer.solve(method, tolerance)
                if abs(cost / ours.outcome.cost - 1) < 1e-3 and miss < 1e-4:
                    started = time.perf_counter()
                    peer.solve(method, tolerance)
                    found[method, unroll, tolerance] = time.perf_counter() - started
                    break
    method, unroll, tolerance = min(found, key=lambda key: found[key])
    own, theirs = median_seconds(lambda: solve(inputs, zones), lambda: peers[unroll].solve(method, tolerance))
    print(f"The solve takes {own:.2f} s, in {ours.solution.steps} steps, for a cost of {ours.outcome.cost:.4g}.")
    print(f"Jitted JAX with {method} at {tolerance:g} takes {theirs:.2f} s, or {theirs / own:.1f} times as long.")


def with_more_sources(options: dict[str, Any], folder: Path) -> None:
    """Random sources on the water of the same sea, with the same total load."""
    inputs, _ = opened(options)
    grid, random = loaded(options).cells.grid, np.random.default_rng(0)
    mesh, works, counts = inputs.mesh, [], (50, 500, 5000)
    near = mesh.sea_cells[inputs.dynamics.values["usual_nitrogen"][0, mesh.sea_cells] > 0.5]
    for count in counts:
        lon, lat = grid.centres(mesh.grid_position[random.choice(near, count)])
        loads = random.lognormal(0, 1.5, count)
        loads *= inputs.inflows.points.total_loads.sum() / loads.sum()
        rows = [f"{x},{y},{load}" for x, y, load in zip(lon, lat, loads, strict=True)]
        (folder / "many.csv").write_text("\n".join(["lon,lat,load", *rows]))
        plain = {key: options[key] for key in ("input", "currents", "zones", "season")}
        sea = opened({**plain, "sources": folder / "many.csv", "target": "95%"})
        works.append(lambda sea=sea: solve(*sea))
    seconds = median_seconds(*works)
    print("; ".join(f"{count:,} sources take {own:.2f} s" for count, own in zip(counts, seconds, strict=True)) + ".")

    lon, lat = grid.centres(mesh.grid_position[random.choice(near, 200, replace=False)])
    boxes = [shapely.box(x - 0.2, y - 0.2, x + 0.2, y + 0.2).__geo_interface__ for x, y in zip(lon, lat, strict=True)]
    features = [{"type": "Feature", "properties": {"name": str(n)}, "geometry": box} for n, box in enumerate(boxes)]
    (folder / "many.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    sea = opened({**plain, "sources": folder / "many.csv", "zones": folder / "many.geojson", "target": "97%"})
    started = time.perf_counter()
    found = solve(*sea).solution
    outcome = f"{found.steps} steps" if found.converged else "no answer"
    print(f"With {counts[-1]:,} sources and 200 zones: {time.perf_counter() - started:.0f} s, and {outcome}.")


def command_seconds(*arguments: Any, runs: int = 2) -> float:
    """Of its last run, when the kernels are compiled."""
    for _ in range(runs):
        started = time.perf_counter()
        subprocess.run([*PLANKTIDE, *map(str, arguments), "--overwrite"], check=True, capture_output=True)
    return time.perf_counter() - started


def main(files: list[str], folder: Path) -> None:
    from planktide.cli.demo import write_rivers

    if files:
        chlorophyll, *others = (str(Path(file).absolute()) for file in files)
        options = dict(zip(("currents", "sources", "loads", "zones"), others, strict=True))
        flags = [word for key, value in options.items() for word in (f"--{key}", value)]
        print(f"Calibrating takes {command_seconds('calibrate', chlorophyll, *flags, '-o', folder / 'fitted'):.0f} s.")
        options |= {"calibration": folder / "fitted", "target": "Louisiana shelf=85%", "season": "3:9"}
    else:
        options = write_rivers(folder)
        chlorophyll = options.pop("input")[0]
    flags = [word for key, value in options.items() for word in (f"--{key}", np.ravel(value)[0])]
    for more in ([], ["--vary"]):
        seconds = command_seconds("run", chlorophyll, *flags, "-o", folder / "plan", *more, runs=1 if more else 2)
        print(f"From the files to the report{' with --vary' * bool(more)}: {seconds:.0f} s.")

    if hasattr(os, "sched_setaffinity"):  # from here on, both sides have one core
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    against_jax(options | {"input": chlorophyll})
    with_more_sources(options | {"input": chlorophyll}, folder)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(sys.argv[1:], Path(scratch))
