"""A process that makes the figures and the report for the command.

Its libraries take as long to import as a small run takes to solve. So the command starts it first of all, while a
second core is idle. If it fails, nothing is lost: the command then does the work itself, and reports any error.

This module imports no scientific library.
"""

import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, cast

DONE = b"done"

_MOST_PROCESSES = 6  # that draw at once
_START = """
import pickle, sys
sys.path[:], processes = pickle.load(sys.stdin.buffer)
from planktide.outputs.serving import serve
serve(processes)
"""

_waiting: list[subprocess.Popen[bytes]] = []  # one at most


@contextmanager
def started(workers: int | None) -> Iterator[None]:
    """Have the helper wait for its task, unless there is only one core or one of the `workers`."""
    processes = min(workers or _MOST_PROCESSES, _cores(), _MOST_PROCESSES)
    try:
        if processes > 1:
            with suppress(OSError):
                pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
                _waiting.append(subprocess.Popen([sys.executable, "-P", "-c", _START], **pipes, start_new_session=True))  # type: ignore[call-overload]
                _send((sys.path, processes))
        yield
    finally:
        _stop()


def is_waiting() -> bool:
    return bool(_waiting)


def carry_out(task: object) -> bool:
    """Give the helper its one task, and say whether it was done. The helper then ends, and lets go of its files."""
    try:
        _send(task)
        return cast(IO[bytes], _waiting[0].stdout).read(len(DONE)) == DONE
    except (OSError, pickle.PicklingError, TypeError, AttributeError):  # the last two are pickle's too
        return False
    finally:
        _stop()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _send(message: object) -> None:
    pipe = cast(IO[bytes], _waiting[0].stdin)
    pickle.dump(message, pipe, pickle.HIGHEST_PROTOCOL)
    pipe.flush()


def _stop() -> None:
    while _waiting:
        helper = _waiting.pop()
        if hasattr(os, "killpg"):  # with any processes that it has forked
            with suppress(OSError):
                os.killpg(helper.pid, signal.SIGKILL)
        helper.kill()
        helper.wait()
