"""How far each long ascent has come: shown while it runs, and kept so that it can resume.

A kernel settles a block of cells in one call, so only a sea has anything to tell. Its checkpoints are files in the
run's workspace, which a cluster's workers share with the process that was started.
"""

from __future__ import annotations

import hashlib
import io
import time
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from planktide.execution.workers import say_progress, stop_if_asked
from planktide.grids.writers.store import write_atomically

if TYPE_CHECKING:  # SciPy's solvers are slow to import
    from planktide.models.solvers.sweep import Watcher
    from planktide.models.transport.sea import Monitor

SHOWN_EVERY = 3.0  # seconds
SAVED_EVERY = 5.0


@dataclass
class Progress:
    """That of one block. With no `folder`, nothing is kept."""

    folder: Path | None = None
    label: str = ""
    passes: float | None = None  # over a large sea, if the work is not a solve
    _shown_at: float = field(default_factory=time.monotonic, init=False)  # of any sweep, since an ascent may be short

    def monitor(self, price: float) -> Monitor:
        return partial(self._following, f" at a shadow price of {price:.4g}" if price else "")

    @contextmanager
    def _following(self, priced: str, ascent: str) -> Iterator[tuple[np.ndarray | None, Watcher]]:
        file, reached = self.folder and self.folder / f"{ascent}.npz", None
        if file:
            file.parent.mkdir(parents=True, exist_ok=True)
            with suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile), np.load(file) as saved:
                reached = saved["controls"]
                self._say(f"resuming after sweep {int(saved['sweeps'])}.")
        saved_at = time.monotonic()

        def watch(sweeps: int, residual: float, controls: np.ndarray) -> None:
            nonlocal saved_at
            if time.monotonic() - self._shown_at >= SHOWN_EVERY:
                self._say(f"sweep {sweeps}{priced}, residual {residual:.1e}.")
                self._shown_at = time.monotonic()
            if file and sweeps and time.monotonic() - saved_at >= SAVED_EVERY:
                content = io.BytesIO()
                np.savez(content, sweeps=sweeps, controls=controls)
                write_atomically(file, content.getvalue())
                saved_at = time.monotonic()
            stop_if_asked()

        yield reached, watch
        if file:
            file.unlink(missing_ok=True)

    def pass_counter(self, in_a_solve: float) -> PassCounter:
        return PassCounter(self._say, self.passes or in_a_solve)

    def checkpointed(self, facts: Sequence[object], work: Callable[[], Sequence[np.ndarray]]) -> Sequence[np.ndarray]:
        """What `work` gives, or gave in an interrupted try. Within one block, the `facts` are all that decide it."""
        if self.folder is None:
            return work()
        import joblib  # only a large sea has checkpoints

        return joblib.Memory(self.folder, verbose=0).cache(_do, ignore=["work"])(list(map(_digest, facts)), work)

    def _say(self, text: str) -> None:
        say_progress(f"{self.label}: {text}" if self.label else text[0].upper() + text[1:])


def _digest(fact: object) -> object:
    """Measured: joblib takes three times as long to hash a large array itself."""
    return hashlib.sha256(np.ascontiguousarray(fact).data).hexdigest() if isinstance(fact, np.ndarray) else fact


def _do(facts: Sequence[object], work: Callable[[], Sequence[np.ndarray]]) -> Sequence[np.ndarray]:
    """The `facts` are only the key of its checkpoint."""
    return work()


class PassCounter:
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
