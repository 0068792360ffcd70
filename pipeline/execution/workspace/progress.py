"""How far each long ascent has come: shown while it runs, and kept so that it can resume.

A kernel settles a block of cells in one call, so only a sea has anything to tell. It all goes through files in the
run's workspace, which a cluster's workers share with the process that was started.
"""

from __future__ import annotations

import io
import logging
import threading
import time
import zipfile
from collections.abc import Iterator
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


@dataclass(frozen=True)
class Progress:
    """That of one block. With no `folder`, it is only logged."""

    folder: Path | None = None
    label: str = ""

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

    def _say(self, kind: str, text: str) -> None:
        line = f"{self.label}: {text}" if self.label else text[0].upper() + text[1:]
        if self.folder is None:
            log.info("%s", line)
            return
        with (self.folder / kind).open("a", encoding="utf-8") as file:
            file.write(f"{line}\n")


@contextmanager
def shown(folder: Path) -> Iterator[None]:
    """Meanwhile, log the latest line of each block whose `Progress` is kept in a subfolder of `folder`."""
    for earlier in (*folder.glob("*/notices"), *folder.glob("*/sweeps")):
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

    thread = threading.Thread(target=keep_showing, daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()
        show("notices")
