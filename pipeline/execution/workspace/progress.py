"""How far each long ascent has come: shown while it runs, and kept so that it can resume.

A kernel settles a block of cells in one call, so only a sea has anything to tell. It all goes through files in the
run's workspace, which a cluster's workers share with the process that was started.
"""

from __future__ import annotations

import hashlib
import io
import logging
import threading
import time
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from planktide.execution.workers import stop_if_asked
from planktide.grids.writers.store import write_atomically

if TYPE_CHECKING:  # SciPy's solvers are slow to import
    from planktide.models.solvers.sweep import Watcher
    from planktide.models.transport.sea import Monitor

log = logging.getLogger(__name__)

SHOWN_EVERY = 3.0  # seconds
SAVED_EVERY = 5.0
WORTH_KEEPING = 2.0  # seconds, that a piece of work took

_BYTES_A_SECOND = 100e6  # of that work, at most, so that keeping it costs little beside it


@dataclass(frozen=True)
class Progress:
    """That of one block. With no `folder`, it is only logged."""

    folder: Path | None = None
    label: str = ""
    passes: float | None = None  # over a large sea, if the work is not a solve

    def monitor(self, price: float) -> Monitor:
        return partial(self._following, f" at a shadow price of {price:.4g}" if price else "")

    @contextmanager
    def _following(self, priced: str, ascent: str) -> Iterator[tuple[np.ndarray | None, Watcher]]:
        file, reached = self.folder and self.folder / f"{ascent}.npz", None
        if file:
            file.parent.mkdir(parents=True, exist_ok=True)
            with suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile), np.load(file) as saved:
                reached = saved["controls"]
                self._say("notices", f"resuming after sweep {int(saved['sweeps'])}.")
        shown_at = saved_at = time.monotonic()

        def watch(sweeps: int, residual: float, controls: np.ndarray) -> None:
            nonlocal shown_at, saved_at
            if file or time.monotonic() - shown_at >= SHOWN_EVERY:
                self._say("sweeps", f"sweep {sweeps}{priced}, residual {residual:.1e}.")
                shown_at = time.monotonic()
            if file and sweeps and time.monotonic() - saved_at >= SAVED_EVERY:
                content = io.BytesIO()
                np.savez(content, sweeps=sweeps, controls=controls)
                write_atomically(file, content.getvalue())
                saved_at = time.monotonic()
            stop_if_asked()

        yield reached, watch
        if file:
            file.unlink(missing_ok=True)

    def pace(self, in_a_solve: float) -> Pace:
        return Pace(partial(self._say, "pace"), self.passes or in_a_solve)

    def checkpointed(self, facts: Sequence[object], work: Callable[[], Sequence[np.ndarray]]) -> Sequence[np.ndarray]:
        """What `work` gives, or gave in an interrupted try. Within one block, the `facts` are all that decide it."""
        if self.folder is None:
            return work()
        digests = [
            hashlib.sha256(np.ascontiguousarray(fact).data).hexdigest() if isinstance(fact, np.ndarray) else fact
            for fact in facts
        ]
        file = self.folder / f"{hashlib.sha256(repr(digests).encode()).hexdigest()}.pass"
        with suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile), np.load(file) as saved:
            return [saved[name] for name in saved.files]
        started = time.monotonic()
        arrays, seconds = work(), time.monotonic() - started
        if seconds >= WORTH_KEEPING and sum(array.nbytes for array in arrays) <= _BYTES_A_SECOND * max(seconds, 1):
            self.folder.mkdir(parents=True, exist_ok=True)
            with (draft := file.with_suffix(".draft")).open("wb") as stream:
                np.savez(stream, *arrays)
            draft.replace(file)
        return arrays

    def _say(self, kind: str, text: str) -> None:
        line = f"{self.label}: {text}" if self.label else text[0].upper() + text[1:]
        if self.folder is None:
            log.info("%s", line)
            return
        self.folder.mkdir(parents=True, exist_ok=True)
        with (self.folder / kind).open("a", encoding="utf-8") as file:
            file.write(f"{line}\n")


class Pace:
    """Says now and then how far a large sea has come. A *pass* is transport through all the steps, one way."""

    def __init__(self, say: Callable[[str], None], usual_passes: float) -> None:
        self._say, self._usual_passes, self._passes = say, usual_passes, 0.0
        self._started = self._shown_at = time.monotonic()

    def __call__(self, passes: float) -> None:
        self._passes += passes
        stop_if_asked()
        if (now := time.monotonic()) - self._shown_at < 5 * SHOWN_EVERY or not self._passes:
            return
        each, left, self._shown_at = (now - self._started) / self._passes, self._usual_passes - self._passes, now
        outlook = f"About {_roughly(each * left)} left, if it takes the usual {self._usual_passes:g}."
        if left < 1:
            outlook = f"It needs more than the usual {self._usual_passes:g}, and each takes {_roughly(each)}."
        self._say(f"{self._passes:.1f} passes over the sea so far. {outlook}")


def _roughly(seconds: float) -> str:
    for unit, length in (("hours", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"


@contextmanager
def shown(folder: Path) -> Iterator[None]:
    """Meanwhile, log the latest line of each block whose `Progress` is kept in a subfolder of `folder`."""
    for earlier in (*folder.glob("*/notices"), *folder.glob("*/sweeps"), *folder.glob("*/pace")):
        earlier.unlink()
    sizes: dict[Path, int] = {}
    finished = threading.Event()

    def show(name: str) -> None:
        for file in sorted(folder.glob(f"*/{name}")):
            if (size := file.stat().st_size) > sizes.get(file, 0):
                sizes[file] = size
                log.info("%s", file.read_text(encoding="utf-8", errors="replace").splitlines()[-1])

    def keep_showing() -> None:
        while not finished.wait(SHOWN_EVERY):
            with suppress(OSError):
                show("notices")
                show("sweeps")
                show("pace")

    thread = threading.Thread(target=keep_showing, daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()
        show("notices")
