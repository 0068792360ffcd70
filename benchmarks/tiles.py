"""One sea on several cores: two threads against one, the width of halos, the kernel's limits, and a cluster's traffic.

Usage: python benchmarks/tiles.py [GLOBAL_RASTER CURRENTS SOURCES[:COLUMN]]. With those files, it also plans a cut of 1%
for the whole globe, which takes about a quarter of an hour. The other seas are synthetic. It needs Linux or macOS.
"""

import pickle
import statistics
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from coupled import arguments_of, sea_of
from scale import PLANKTIDE, measured

ROUNDS = 3
COUPLED = Path(__file__).with_name("coupled.py")


def in_turn(*works: Callable[[], Any], rounds: int = ROUNDS) -> list[float]:
    """The median wall seconds of each."""
    seconds: list[list[float]] = [[] for _ in works]
    for _ in range(rounds):
        for own, work in zip(seconds, works, strict=True):
            started = time.perf_counter()
            work()
            own.append(time.perf_counter() - started)
    return list(map(statistics.median, seconds))


def written(folder: Path, rows: int, columns: int) -> list[Any]:
    """By another process, since a child's peak memory starts from its parent's."""
    measured([sys.executable, COUPLED, "--write", folder / f"{rows}", str(rows), str(columns)])
    return arguments_of(folder / f"{rows}")


def command(files: list[Any], folder: Path, *options: str) -> tuple[float, float]:
    inputs = files[0], "--currents", files[1], "--sources", files[2]
    return measured([*PLANKTIDE, "run", *inputs, "-o", folder / "out", "--overwrite", *options])


def the_globe(files: list[Any], folder: Path) -> None:
    wall, memory = command(files, folder, "--target", "99%", "--save", "final")
    print(f"The globe, from the files to the report: {wall / 60:.0f} minutes, {memory:.1f} GiB peak", flush=True)


def whole_runs(files: list[Any], folder: Path) -> None:
    command(written(folder, 40, 40), folder)  # so that compiling is not timed
    one, two = in_turn(*(partial(command, files, folder, "--workers", threads) for threads in "12"))
    print(
        f"plankton-outfalls, whole run: {one:.1f} s on one thread, {two:.1f} s on two: {one / two:.2f} times",
        flush=True,
    )


def planner(files: list[Any], threads: int = 1, executor: Any = None) -> Callable[[], Any]:
    """From the sea's mesh and currents to the plan for a cut of 0.1%, with nothing kept from an earlier round."""
    import numpy as np

    from planktide.models.targets.plans import Planner
    from planktide.models.targets.zones import ZoneLevels

    region = sea_of(*files, threads=threads, model="plankton-nutrients")

    def solve() -> None:
        inputs = replace(region.inputs, executor=executor or region.inputs.executor)
        sea = ZoneLevels(inputs.dynamics, inputs.control_space, region.zone_areas([], 0), np.full(12, 1 / 12))
        own, targets = Planner(sea), 0.999 * sea.today.levels
        if not own.plan(targets, own.lowest(targets)).solution.converged:
            sys.exit("The plan has not converged.")

    region.sites  # noqa: B018, which compiles
    return solve


def plans(files: list[Any]) -> None:
    one, two = in_turn(planner(files, 1), planner(files, 2), rounds=7)
    print(
        f"plankton-nutrients, the solve: {one:.1f} s on one thread, {two:.1f} s on two: {one / two:.2f} times",
        flush=True,
    )


def from_a_full_sea(water: Any, states: Any, substeps: int) -> None:
    from planktide.models.transport.water import groups_of

    states[...] = water.areas > 0  # a sea that is left to empty ends in subnormal numbers, which are slow
    water.advect_and_diffuse(states, groups_of(range(len(states))), water.weights(0), substeps)


def ceiling(files: list[Any]) -> None:
    """What this machine's two cores give to a year's transport in two tiles, with no dask and no exchange."""
    from concurrent.futures import ThreadPoolExecutor

    from planktide.models.compiler.tables import zeros

    (whole,), pair = (sea_of(*files, threads=n, model="plankton-nutrients").inputs.water.tiles for n in (1, 2))
    tables, legs = {water: zeros(1, water.tile.width) for water in (whole, *pair)}, 48

    def transport(count: int, water: Any) -> None:
        for _ in range(count):
            from_a_full_sea(water, tables[water], sum(water.substeps) // legs)

    with ThreadPoolExecutor(2) as pool:
        one, free, in_step = in_turn(
            partial(transport, legs, whole),
            lambda: list(pool.map(partial(transport, legs), pair)),
            lambda: [list(pool.map(partial(transport, 1), pair)) for _ in range(legs)],
            rounds=15,
        )
    print(
        f"Two tiles that exchange nothing are {one / free:.2f} times as fast as the whole sea if they never wait, and "
        f"{one / in_step:.2f} times if they wait for each other after each leg.",
        flush=True,
    )


def halos(files: list[Any]) -> None:
    from planktide.models.transport import tiles

    usual, works = tiles.WIDEST_HALO, {}
    for tiles.WIDEST_HALO in (4, 8, 16, 32, 64, 128):
        dynamics = sea_of(*files, threads=2, model="plankton-nutrients").inputs.dynamics
        works[tiles.WIDEST_HALO] = partial(dynamics.plumes[0].everywhere, dynamics.outlets.untreated[:, 0])
    tiles.WIDEST_HALO = usual
    seconds = dict(zip(works, in_turn(*works.values(), rounds=5), strict=True))
    ratios = ", ".join(f"{2 * halo}: {own / seconds[usual]:.2f}" for halo, own in seconds.items())
    print(f"A pass on two threads by its two tiles' widest halo, over that with {2 * usual}: {ratios}", flush=True)


def kernel(folder: Path, files: list[Any]) -> None:
    """Against itself in the nearest cache, and against what one sub-step at a time could get from memory."""
    import numpy as np

    from planktide.models.compiler.tables import zeros

    works, sizes = [], []
    for own, substeps in ((written(folder, 8, 48), 3200), (files, 64)):
        water = sea_of(*own).inputs.dynamics_as_given().water.whole
        for rows in (1, 3):
            works.append(partial(from_a_full_sea, water, zeros(rows, water.tile.width), substeps))
            sizes.append(rows * substeps * np.count_nonzero(water.areas))
    old, new = np.ones((2, 2**25))
    *rates, copied = np.divide([*sizes, 2 * old.nbytes], in_turn(*works, partial(np.copyto, new, old), rounds=9)) / 1e9
    for rows, nearest, large in zip((1, 3), rates[:2], rates[2:], strict=True):
        from_memory = copied / (40 / rows + 16)
        print(
            f"The kernel, {rows} at once: {large:.1f} billion updates a second. That is {large / nearest:.0%} of its "
            f"{nearest:.1f} in the nearest cache, and {large / from_memory:.1f} times what memory allows at "
            f"{copied:.0f} GB/s with no blocking.",
            flush=True,
        )


def on_a_cluster(files: list[Any]) -> None:
    """Two workers of one thread each: how long a plan takes, and then what it sends."""
    from distributed import Client, LocalCluster

    from planktide.execution.tile_tasks import DaskExecutor
    from planktide.execution.workers import Workers
    from planktide.execution.workspace.progress import Progress

    sent: Counter[str] = Counter()
    seen: dict[int, Any] = {}

    class Counting(DaskExecutor):
        def run(self, course: Any, hosts: Any, carries: Any) -> Any:
            borders = [batches for host in hosts for batches in host.tile.takes.values()]
            sent["between"] += (len(course.legs) - 1) * len(course.rows) * 64 * sum(map(len, borders))
            sent["tasks"] += len(course.legs) * (len(hosts) + len(borders))
            new = [host for host in hosts if id(host) not in seen]
            sent["leader"] += sum(len(pickle.dumps(one)) for one in (*carries, *new))
            seen.update({id(host): host for host in new})
            ended = super().run(course, hosts, carries)
            sent["leader"] += len(pickle.dumps(ended))
            return ended

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as client:
        plain, counting = (kind(Workers(2, client), Progress(), lambda _: None) for kind in (DaskExecutor, Counting))
        planner(files, executor=counting)()
        threads, processes = in_turn(planner(files, 2), planner(files, executor=plain))
    cells = len(sea_of(*files).inputs.mesh.sea_cells)
    print(
        f"That plan takes {threads:.1f} s on two threads, and {processes:.1f} s on two workers of a cluster, in "
        f"{sent['tasks']:,} tasks. For each of its {cells:,} cells, {sent['between'] / cells:,.0f} bytes pass between "
        f"tiles, and {sent['leader'] / cells:,.0f} to and from the leading process."
    )


def main(globe: list[str], folder: Path) -> None:
    if globe:
        the_globe(globe, folder)
    files = written(folder, 548, 548)
    wall, memory = command(written(folder, 1000, 1000), folder)
    print(f"A million cells of plankton-outfalls, to the report: {wall:.0f} s, {memory:.1f} GiB peak", flush=True)
    whole_runs(files, folder)

    from threadpoolctl import threadpool_limits

    with threadpool_limits(1, "blas"):  # as in a run
        plans(files)
        ceiling(files)
        halos(files)
        kernel(folder, files)
        on_a_cluster(files)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(sys.argv[1:], Path(temporary))
