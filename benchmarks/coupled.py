"""What a coupled sea costs on one core: against jitted JAX, and at ten times the area.

Usage: python benchmarks/coupled.py [CHLOROPHYLL CURRENTS SOURCES[:COLUMN]]. Without files, the Moroccan sea is
synthetic. It needs Linux or macOS.
"""

import os
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

ROUNDS = 5


def write_open_sea(folder: Path, rows: int, columns: int) -> list[Any]:
    """A synthetic sea at a twentieth of a degree, with eddies and 50 sources. Gives the arguments of its run."""
    import numpy as np
    import xarray as xr

    folder.mkdir(exist_ok=True)
    random = np.random.default_rng(0)
    lat, lon = (np.arange(rows) - rows / 2) / 20, np.arange(columns) / 20 - 170
    y, x = np.meshgrid(lat, lon, indexing="ij")
    place = {"lat": ("lat", lat, {"units": "degrees_north"}), "lon": ("lon", lon, {"units": "degrees_east"})}
    fields = {
        "chl.nc": {"chlor_a": (np.exp(np.sin(x) * np.cos(y) - 1), "mg m-3")},
        "currents.nc": {
            "uo": (0.05 + 0.1 * np.sin(x) * np.cos(y), "m s-1"),
            "vo": (-0.1 * np.cos(x) * np.sin(y), "m s-1"),
        },
    }
    for name, variables in fields.items():
        arrays = {key: (("lat", "lon"), values, {"units": unit}) for key, (values, unit) in variables.items()}
        xr.Dataset(arrays, place, {"title": "Synthetic, for a benchmark"}).to_netcdf(folder / name)
    points = [f"{random.choice(lon)},{random.choice(lat)},{random.integers(10, 5000)}" for _ in range(50)]
    (folder / "sources.csv").write_text("\n".join(["lon,lat,load", *points]))
    return arguments_of(folder)


def arguments_of(folder: Path) -> list[Any]:
    return [folder / "chl.nc", folder / "currents.nc", folder / "sources.csv"]


def sea_of(chlorophyll: Any, currents: Any, sources: Any, threads: int = 1, **options: Any) -> Any:
    """The region of a run's one map."""
    from planktide.execution.sea.maps import read_sea
    from planktide.execution.workers import Workers
    from planktide.execution.workspace.progress import Progress
    from planktide.loading.runs import load_run
    from planktide.scenario.loading import load_scenario

    inputs = load_run(load_scenario([chlorophyll], {"currents": currents, "sources": sources, **options}))
    return read_sea(inputs.cells, (0, 0), Progress(), Workers(threads))


def solve_afresh(region: Any) -> Any:
    """From the sea's mesh and currents to its stored arrays, with nothing kept from an earlier round."""
    from planktide.execution.regions import solve_region

    return solve_region(region.problem, region.varied({}), in_detail=True)


def solve_unchecked(inputs: Any) -> None:
    """What the peer does: it settles the pollutant, and sweeps from no control. Nothing is kept from an earlier round.

    A run also checks the resolution, tests for a maximum, looks for other optima and finds each source's gain.
    """
    from planktide.models.solvers.domain import TOLERANCE
    from planktide.models.solvers.sweep import Sweep
    from planktide.models.transport.sea import Sea

    sea = Sea(inputs.dynamics_as_given(), inputs.control_space)
    start = sea.schedule(sea.idle).reshape(sea.steps, -1)
    if (
        not Sweep(sea.forward_and_back, sea.control_space.lower, sea.control_space.upper)
        .optimise(start, 100, TOLERANCE)
        .converged
    ):
        sys.exit("The sweep has not converged.")


def seconds(work: Callable[[], Any]) -> float:
    started = time.process_time()
    work()
    return time.process_time() - started


def jax_peer(inputs: Any, **settings: Any) -> Any:
    import numpy as np
    from jax_sea import JaxSea, stencil

    sea, mesh, flow = inputs.dynamics, inputs.mesh, inputs.flows[0]
    rows, columns = mesh.sea.shape

    def by_face(values: Any) -> tuple[Any, Any]:
        every = np.zeros(len(mesh.lengths))
        every[mesh.faces.position] = values
        return every[: rows * (columns + 1)].reshape(rows, -1), every[rows * (columns + 1) :].reshape(-1, columns)

    areas, substeps = 1e6 * mesh.on_the_grid(mesh.areas, 0), sea.water.substeps[0]
    mixing = by_face(flow.diffusivity * mesh.faces.conductance)
    weights = stencil(areas, *by_face(flow.fluxes), mixing, sea.water.flows[0].seconds / substeps)
    cells = np.divmod(mesh.grid_position[inputs.source_cells], columns)
    chlorophyll = mesh.on_the_grid(sea.values["chlorophyll"])
    numbers = {name: float(value) for name, value in sea.values.items() if not np.ndim(value)}
    return JaxSea(weights, substeps, areas, chlorophyll, cells, sea.outlets.untreated[0, 0], numbers, **settings)


def against_jax(files: list[Any]) -> None:
    import numpy as np

    from planktide.models.solvers.domain import TOLERANCE
    from planktide.result import variables

    region = sea_of(*files, region="morocco", model="plankton-outfalls")
    inputs, ours = region.inputs, partial(solve_afresh, region)
    solved = ours()
    gain = np.nansum(variables.gain(solved.values) * region.areas)

    peers = {}
    for unroll, checkpoint in product((1, 5), (False, True)):
        peer = jax_peer(inputs, unroll=unroll, checkpoint=checkpoint)
        peer.solve(np.inf)  # so that compiling is not timed
        peers[f"unroll {unroll}, checkpoints {checkpoint}"] = peer
    setting = min(peers, key=lambda key: seconds(partial(peers[key].solve, np.inf)))
    theirs = partial(peers[setting].solve, TOLERANCE)
    their_gain, plan, sweeps = theirs()
    apart = abs(plan - solved.sources["treatment"]).max()
    if inputs.dynamics_as_given().water.substeps != inputs.dynamics.water.substeps:
        sys.exit("This sea needs finer steps than it starts with, so the two would not take the same.")
    timed = partial(solve_unchecked, inputs), ours, theirs
    own, checked, other = np.median([[seconds(work) for work in timed] for _ in range(ROUNDS)], axis=0)
    print(
        f"Morocco, {len(inputs.mesh.sea_cells):,} cells: {own:.2f} s for {solved.values['iterations'].max()} sweeps, "
        f"against {other:.1f} s for {sweeps} in JAX ({setting}): {other / own:.1f} times its speed. The gains differ "
        f"by {abs(their_gain / gain - 1):.0e}, and the plans by {apart:.0e}. With the checks and the sources' gains, "
        f"which JAX leaves out, it takes {checked:.2f} s: {other / checked:.1f} times its speed.",
        flush=True,
    )
    if abs(their_gain / gain - 1) > 1e-5:
        sys.exit("The two do not solve the same problem.")


def ten_times_the_area(scratch: Path, *shapes: tuple[int, int]) -> None:
    import numpy as np

    from planktide.models.transport.sea import Sea

    sweeps = []
    for rows, columns in shapes:
        inputs = sea_of(*write_open_sea(scratch / str(rows), rows, columns)).inputs
        sea = Sea(inputs.dynamics, inputs.control_space)
        sweeps.append(partial(sea.forward_and_back, sea.schedule(0.3).reshape(sea.steps, -1)))
        sweeps[-1]()  # the first also makes the run with no control
    small, large = np.median([[seconds(sweep) for sweep in sweeps] for _ in range(ROUNDS + 2)], axis=0)
    cells = np.prod(shapes[0])
    print(f"Ten times {cells:,} cells: {large / small:.1f} times as long a sweep, from {small:.2f} s", flush=True)


def synthetic_morocco(folder: Path) -> list[Any]:
    from planktide.cli.demo import write_outfalls

    options: Any = write_outfalls(folder)
    return [*options["input"], *options["currents"], options["sources"]]


if __name__ == "__main__":
    if sys.argv[1:2] == ["--write"]:
        write_open_sea(Path(sys.argv[2]), *map(int, sys.argv[3:]))
        sys.exit()
    with tempfile.TemporaryDirectory() as temporary:
        if hasattr(os, "sched_setaffinity"):  # one core, before any library starts its threads
            os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
        against_jax(sys.argv[1:] or synthetic_morocco(Path(temporary)))
        ten_times_the_area(Path(temporary), (120, 128), (384, 400))  # the first nearly fits in a core's own cache
        ten_times_the_area(Path(temporary), (170, 176), (400, 748))
