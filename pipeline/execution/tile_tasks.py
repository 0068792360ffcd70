"""Run the tiles of a sea with dask: on threads, or on a cluster.

A pass is one graph. It has a task for each tile and leg, which depends on the tile's last leg and on its neighbours'
borders. So no tile waits for any but its neighbours, and on a cluster only borders travel between workers.
"""

from __future__ import annotations

import copy
import logging
import math
import uuid
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from functools import partial
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import dask.threaded
import numpy as np

from planktide.errors import RunError
from planktide.execution.clusters import wait_for, wait_for_a_worker
from planktide.execution.workers import Workers
from planktide.execution.workspace.progress import Progress
from planktide.models.transport import tiles
from planktide.models.transport.tiles import (
    Answer,
    AnyCarry,
    Carry,
    Course,
    Handover,
    Host,
    Item,
    TileExecutor,
    take_leg,
)

if TYPE_CHECKING:  # slow to import, and threads have no use for it
    from distributed import Client, Future

log = logging.getLogger(__name__)

_MOST_TRIES = 5  # of one pass, on a cluster that keeps losing workers
_HALOS_IN_A_SIDE = 5  # of a tile on a cluster, whose scheduler takes a millisecond a task, so exchanges must be few
_MARKS = 20  # along a pass, at which a cluster tells how far it has come

TakeLeg = Callable[..., Handover]  # `take_leg`, from its host on


class DaskExecutor(TileExecutor):
    def __init__(self, workers: Workers, progress: Progress, count_passes: Callable[[float], None]) -> None:
        self._client, self._threads = workers.client, workers.threads
        self._progress, self._count_passes = progress, count_passes
        self.size = workers.all_threads()
        self._checked = workers.checked
        self.may_repeat_tasks = workers.client is not None
        self._pool = ThreadPoolExecutor(workers.threads)  # its threads start when needed, and end with it
        self._on_workers: WeakKeyDictionary[Host, Future] = WeakKeyDictionary()

    def tiles_for(self, cells: int) -> int:
        """A cluster's scheduler takes so long over each task that more than two tiles must be large to gain time."""
        count = super().tiles_for(cells)
        return min(count, max(math.ceil(cells / tiles.MOST_CELLS), 2)) if self._client else count

    def widest_halo(self, cells: int, count: int) -> int:
        """For the same reason, a cluster rather repeats work than exchanges often."""
        usual = super().widest_halo(cells, count)
        return max(usual, math.isqrt(cells // count) // _HALOS_IN_A_SIDE) if self._client else usual

    def report_progress(self, passes: float) -> None:
        self._count_passes(passes)

    def checkpointed(self, facts: Sequence[object], work: Callable[[], Sequence[np.ndarray]]) -> Sequence[np.ndarray]:
        return self._progress.checkpointed(facts, work)

    def without_checkpoints(self) -> DaskExecutor:
        other = copy.copy(self)
        other._progress = Progress()
        return other

    def each(self, work: Callable[[Item], Answer], items: Iterable[Item]) -> list[Answer]:
        graph = {("item", -number): (partial(work, item),) for number, item in enumerate(items)}
        if len(graph) < 2 or self._threads == 1:
            return [task() for (task,) in graph.values()]
        return self._on_threads(graph, list(graph), 0.0)

    def run(self, course: Course, hosts: Sequence[Host], carries: Sequence[AnyCarry]) -> list[AnyCarry]:
        if len(hosts) == 1 or (self._threads == 1 and not self._client):
            return super().run(course, hosts, carries)
        if self._client:
            return self._on_cluster(self._client, course, hosts, carries)
        graph: dict[tuple[str, int, int], tuple[Any, ...]] = {}
        for position, take in enumerate(_legs(course)):
            for number, host in enumerate(hosts):
                earlier = [("leg", position - 1, other) for other in (number, *host.tile.takes)]
                task = (partial(_after, take, host, number), *earlier)
                graph["leg", position, number] = task if position else (partial(take, host, carries[number]),)
        ended = self._on_threads(graph, list(graph)[-len(hosts) :], course.length)
        return [handover.carry for handover in ended]

    def _on_threads(self, graph: dict[Any, tuple[Any, ...]], keys: list[Any], length: float) -> list[Any]:
        progress = [(None, None, None, lambda *_: self.report_progress(length / len(graph)), None)]
        return list(dask.threaded.get(graph, keys, pool=self._pool, callbacks=progress))

    def _on_cluster(
        self, client: Client, course: Course, hosts: Sequence[Host], carries: Sequence[AnyCarry]
    ) -> list[AnyCarry]:
        """A lost worker takes its tiles with it. They are then sent to the others, and the pass starts again."""
        from distributed import KilledWorker

        for _ in range(_MOST_TRIES):
            try:
                return self._try_on_cluster(client, course, hosts, carries)
            except (KilledWorker, CancelledError, OSError) as error:
                self.report_progress(0.0)  # which ends the run, if it was that which was cancelled
                lost = error
            if client.status != "running":
                break
            log.warning("The cluster lost a tile, so one pass over the sea starts again.", extra={"progress": True})
            self._on_workers.clear()
        raise RunError(
            f"The cluster keeps losing tiles of the sea ({type(lost).__name__}). Check its workers' memory and its "
            "scheduler, then run the same command again to finish."
        ) from lost

    def _try_on_cluster(
        self, client: Client, course: Course, hosts: Sequence[Host], carries: Sequence[AnyCarry]
    ) -> list[AnyCarry]:
        wait_for_a_worker(client)
        threads = [address for address, count in sorted(client.nthreads().items()) for _ in range(count)]
        name, graph = f"tile-{uuid.uuid4().hex}", dict[Any, tuple[Any, ...]]()
        sent, latest = [], []
        for number, (host, carry) in enumerate(zip(hosts, carries, strict=True)):
            home = threads[number * len(threads) // len(hosts)]  # neighbours share a worker where they can
            if host not in self._on_workers:
                self._on_workers[host] = client.scatter(host, home, hash=False)
            sent.append(self._on_workers[host])
            latest.append(client.scatter(carry, home, hash=False))

        marks, every = [], -(-len(course.legs) // _MARKS)
        for position, take in enumerate(_legs(course)):
            earlier, latest = latest, [(f"leg-{name}", position, number) for number in range(len(hosts))]
            for number, host in enumerate(hosts):
                borders = [(f"border-{name}", position, other, number) for other in host.tile.takes if position]
                graph |= {key: (partial(_border_for, number), earlier[key[2]]) for key in borders}
                graph[latest[number]] = (partial(_on_a_copy, take), sent[number], earlier[number], *borders)
            if position % every == 0:
                marks.append((f"mark-{name}", position))
                graph[marks[-1]] = (_nothing, latest[0])

        futures = client.get(graph, [*marks, *latest], sync=False)
        try:
            for mark in futures[: len(marks)]:
                wait_for(client, [mark], self._checked)
                self.report_progress(course.length / len(marks))
            wait_for(client, futures[len(marks) :], self._checked)
            return [handover.carry for handover in client.gather(futures[len(marks) :])]
        finally:
            if client.status == "running":
                client.cancel(futures)


def _legs(course: Course) -> list[TakeLeg]:
    return [partial(take_leg, leg, course.rows, leg is course.legs[-1]) for leg in course.legs]


def _after(take: TakeLeg, host: Host, number: int, own: Handover, *neighbours: Handover) -> Handover:
    """Threads run each task once, so it may change what the last one left."""
    return take(host, own.carry, *(other.borders[number] for other in neighbours))


def _on_a_copy(take: TakeLeg, host: Host, own: Handover | Carry, *borders: np.ndarray) -> Handover:
    """A cluster may run a task twice, so it leaves its input as it was."""
    return take(host, (own.carry if isinstance(own, Handover) else own).fork(), *borders)


def _border_for(number: int, handover: Handover) -> np.ndarray:
    return handover.borders[number]


def _nothing(_: Handover) -> None:
    """It marks a place in a pass, without holding what is there."""
