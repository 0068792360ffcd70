"""Run one function over many blocks with dask: on threads, or on a cluster."""

from __future__ import annotations

import logging
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import dask.threaded
from dask.system import CPU_COUNT
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from planktide.errors import RunError
from planktide.execution.clusters import check_versions, wait_for, wait_for_a_worker

if TYPE_CHECKING:  # slow to import, and threads have no use for it
    from distributed import Client

log = logging.getLogger(__name__)

Item = TypeVar("Item")
Answer = TypeVar("Answer")
_PATIENCE = 2  # seconds before a progress bar is shown
_WAVE = 2048  # tasks in one graph, which keeps the graph and its answers small on any grid
_CONNECT_SECONDS = 5
_this_thread = threading.local()


def say_progress(line: str) -> None:
    """Log a line in the process that was started, from any task."""
    _progress_sink.get()(line)


def _log_progress(line: str) -> None:
    log.info("%s", line)


_progress_sink: ContextVar[Callable[[str], None]] = ContextVar("progress_sink", default=_log_progress)


def _call_on_a_worker(topic: str, work: Callable[[Item], Answer], item: Item) -> Answer:
    """What it says of its progress goes to the client, as the cluster's events."""
    from distributed import get_worker

    token = _progress_sink.set(partial(get_worker().log_event, topic))
    try:
        return work(item)
    finally:
        _progress_sink.reset(token)


@dataclass(frozen=True)
class Workers:
    threads: int
    client: Client | None = None
    at_once: int = sys.maxsize  # how many blocks, or members, the memory holds
    leads: bool = False  # this process takes each sea, and only its tiles go to the cluster
    checked: set[str] = field(default_factory=set, compare=False)  # the cluster's workers that have this version

    def each(
        self, work: Callable[[Item], Answer], items: Sequence[Item], doing: str | None = None, unit: str = "block"
    ) -> Iterator[Answer]:
        """The answers, in the order of `items`. `doing` labels a progress bar."""
        quiet = doing is None or not items
        interval = 0.2 if sys.stderr.isatty() else 10  # seconds between updates; a log file wants few
        options = {"disable": quiet, "mininterval": interval, "delay": _PATIENCE, "leave": False}
        with tqdm(total=len(items), desc=doing, unit=unit, **options) as bar:
            for start in range(0, len(items), _WAVE):
                wave = items[start : start + _WAVE]
                if self.client and not self.leads:
                    yield from _on_cluster(self.client, work, wave, bar, self.checked)
                else:
                    yield from _on_threads(min(self.threads, self.at_once), work, wave, bar)

    def for_seas(self, maps: int, cells: float, at_once: int) -> Workers:
        """A cluster takes whole seas if they are small, or if there are enough of them to keep it busy."""
        from planktide.models.transport import tiles  # Numba is slow to import

        leads = self.client is not None and cells >= 2 * tiles.LEAST_CELLS and maps < self.all_threads()
        return replace(self, at_once=at_once, leads=leads)

    def all_threads(self) -> int:
        """This process's own, or a cluster's. For those, it waits for a first worker."""
        if self.client is None:
            return self.threads
        if self.checked:
            wait_for_a_worker(self.client)
        self.client.wait_for_workers(1)
        return sum(self.client.nthreads().values())

    def within_each(self, tasks: int) -> Workers:
        """Those that each of so many tasks can use for work of its own, without crowding the others."""
        if self.client and not self.leads:
            return Workers(1)
        side_by_side = max(min(tasks, self.at_once), 1)
        threads, at_once = (max(count // side_by_side, 1) for count in (self.threads, self.at_once))
        return replace(self, threads=threads, at_once=at_once)

    def check_sees(self, paths: Sequence[Path]) -> None:
        """Refuse paths that a cluster cannot see, since its workers read the inputs and write the blocks."""
        if self.client and (unseen := self.client.submit(_unseen, paths, pure=False).result()):
            raise RunError(f"The cluster's workers cannot see {unseen[0]}. Keep inputs and output on shared storage.")


def _on_threads(threads: int, work: Callable[[Item], Answer], items: Sequence[Item], bar: tqdm) -> Sequence[Answer]:
    # dask's threaded scheduler by name: `dask.compute` would import all of distributed to look for a client.
    asked = getattr(_this_thread, "stopping", None)  # of the task that this is part of, if any
    graph = {("block", -number): (partial(_unless_stopped, asked, work, item),) for number, item in enumerate(items)}
    progress = [(None, None, None, lambda *_: bar.update(), None)]
    # Leaving the pool waits for running tasks, so that none writes on after an error or Ctrl-C.
    stopping = threading.Event()
    with ThreadPoolExecutor(threads, initializer=_start_thread, initargs=(stopping, _progress_sink.get())) as pool:
        try:
            return dask.threaded.get(graph, list(graph), pool=pool, callbacks=progress)
        finally:
            stopping.set()


def _start_thread(stopping: threading.Event, sink: Callable[[str], None]) -> None:
    _this_thread.stopping = stopping
    _progress_sink.set(sink)


def _unless_stopped(stopping: threading.Event | None, work: Callable[[Item], Answer], item: Item) -> Answer:
    if stopping and stopping.is_set():
        raise CancelledError
    return work(item)


def stop_if_asked() -> None:
    """For a long task to call now and then. It ends the task if its run has failed or was interrupted."""
    if hasattr(_this_thread, "stopping") and _this_thread.stopping.is_set():
        raise CancelledError


def _on_cluster(
    client: Client, work: Callable[[Item], Answer], items: Sequence[Item], bar: tqdm, checked: set[str]
) -> Sequence[Answer]:
    from distributed import KilledWorker

    shared = dask.delayed(work, traverse=False)  # one copy in the graph, however many tasks use it
    topic = f"planktide-progress-{client.id}"
    client.subscribe_topic(topic, lambda event: _log_progress(event[1]))
    futures = client.compute([dask.delayed(_call_on_a_worker)(topic, shared, item) for item in items])
    try:
        wait_for(client, futures, checked, bar.update)
        return client.gather(futures)
    except (KilledWorker, CancelledError) as error:
        raise RunError(
            f"The cluster lost a block ({type(error).__name__}). Check its workers' memory and its scheduler, "
            "then run the same command again to finish."
        ) from error
    finally:
        if client.status == "running":
            client.cancel(futures)
            client.unsubscribe_topic(topic)


def _unseen(paths: Sequence[Path]) -> list[Path]:
    return [path for path in paths if not path.exists()]


@contextmanager
def workers(count: int | None, address: str | None) -> Iterator[Workers]:
    """A cluster if there is an address or an active client; else `count` threads, by default one per core.

    Meanwhile BLAS keeps to one thread. Its own would compete with dask's, and on a busy machine make a sea ten times
    as slow. A cluster's workers are started that way already.
    """
    with _thread_pools().limit(limits=1, user_api="blas"), _connected(count, address) as pool:
        if pool.client:
            check_versions(pool.client, pool.checked)
        yield pool


@cache
def _thread_pools() -> ThreadpoolController:
    """Those of the libraries that are loaded, which take longer to find than a small model takes to solve."""
    import_module("scipy.linalg")  # which has a BLAS of its own, beside NumPy's
    return ThreadpoolController()


@contextmanager
def _connected(count: int | None, address: str | None) -> Iterator[Workers]:
    if address is None:
        yield Workers(count or CPU_COUNT, _active_client())
        return
    from distributed import Client

    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise RunError(
            f"No dask scheduler answers at {address}. Check that it is running, and that the address reads "
            "like tcp://HOST:8786."
        ) from error
    with client:
        if not client.nthreads():
            log.warning("The scheduler at %s has no workers yet; waiting for one.", address, extra={"progress": True})
        yield Workers(count or CPU_COUNT, client)


def _active_client() -> Client | None:
    try:  # if nothing has imported distributed there is no client, and no need to import it
        return sys.modules["distributed"].default_client()
    except (KeyError, ValueError):
        return None
