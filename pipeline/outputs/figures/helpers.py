"""Processes that draw figures beside the command's own.

Drawing holds the interpreter's lock, so threads cannot share it, and a new process takes as long to import its
libraries as a small run takes to solve. So the command starts its helpers first of all, while its other cores are idle.
A helper that is late or fails costs nothing: the command draws whatever is left.

This module imports no scientific library.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from typing import IO, cast

_MOST_HELPERS = 3
_START = """
import pickle, sys
sys.path[:] = pickle.load(sys.stdin.buffer)
from planktide.outputs.figures.serving import serve
serve()
"""

Drawn = tuple[str, str]  # a figure's name, and its picture for the report

_waiting: list[subprocess.Popen[bytes]] = []


@contextmanager
def started(workers: int | None) -> Iterator[None]:
    """Have helpers wait for a `Sharing` to use them: one for each of the `workers` beyond the first."""
    cores = _cores()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    try:
        with suppress(OSError):
            for _ in range(min((workers or cores) - 1, cores - 1, _MOST_HELPERS)):
                _waiting.append(subprocess.Popen([sys.executable, "-P", "-c", _START], **pipes))  # type: ignore[call-overload]
                send(cast(IO[bytes], _waiting[-1].stdin), sys.path)
        yield
    finally:
        _stop()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _stop() -> None:
    while _waiting:
        helper = _waiting.pop()
        helper.kill()
        helper.wait()


def send(pipe: IO[bytes], message: object) -> None:
    pickle.dump(message, pipe, pickle.HIGHEST_PROTOCOL)
    pipe.flush()


class Sharing:
    """The figures of one drawing, which are taken by their numbers, each by whoever is free."""

    def __init__(self, describe: Callable[[], object]) -> None:
        """`describe` gives what a helper needs in order to list the same figures."""
        self._numbers, self._drawn = count(), dict[int, Drawn]()
        self._taken: dict[int, threading.Event] = {}  # by helpers
        self._lock, self._is_over = threading.Lock(), False
        description = describe() if _waiting else None
        for helper in _waiting:
            threading.Thread(target=self._keep_busy, args=(helper, description), daemon=True).start()

    def _keep_busy(self, helper: subprocess.Popen[bytes], description: object) -> None:
        tasks, answers = cast(IO[bytes], helper.stdin), cast(IO[bytes], helper.stdout)
        with suppress(OSError, EOFError, ValueError, pickle.UnpicklingError):
            send(tasks, description)
            total = pickle.load(answers)
            while True:
                with self._lock:
                    if self._is_over or (number := next(self._numbers)) >= total:
                        return
                    done = self._taken[number] = threading.Event()
                try:
                    send(tasks, number)
                    self._drawn[number] = pickle.load(answers)
                finally:
                    done.set()

    def finish(self, total: int, draw: Callable[[int], Drawn]) -> dict[str, str]:
        """Draw figures until none is left, and give them all by name. The helpers end, and let go of their files."""
        try:
            while True:
                with self._lock:
                    number = next(self._numbers)
                    self._is_over = number >= total
                if self._is_over:
                    break
                self._drawn[number] = draw(number)
            for done in self._taken.values():
                done.wait()
        finally:
            _stop()
        return dict(self._drawn.get(number) or draw(number) for number in range(total))
