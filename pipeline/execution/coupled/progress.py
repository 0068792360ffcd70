"""How far each coupled solve has come: shown while it runs, and kept so that it can resume.

It all goes through files in the run's workspace, which a cluster's workers share with the process that was started.
"""

import io
import json
import logging
import threading
import time
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from planktide.execution.workers import stop_if_asked
from planktide.grids.writers.store import write_atomically

log = logging.getLogger(__name__)

SHOWN_EVERY = 3.0  # seconds
SAVED_EVERY = 5.0


class Progress:
    """That of one sea. With no `folder`, it is only logged."""

    def __init__(self, folder: Path | None = None, label: str = "") -> None:
        self._folder, self._label, self._price = folder, label, 0.0
        self._shown = self._saved = time.monotonic()
        self._trials: dict[str, list[float]] = {}
        if folder:
            folder.mkdir(parents=True, exist_ok=True)
            with suppress(OSError, ValueError):
                self._trials = json.loads((folder / "trials.json").read_bytes())

    def begin(self, price: float) -> np.ndarray | None:
        """Start on a shadow price. Gives the controls that an interrupted try had reached there."""
        self._price = price
        if self._folder:
            with (
                suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile),
                np.load(self._saved_file) as saved,
            ):
                if saved["price"] == price:
                    self._say(f"resuming after sweep {int(saved['sweeps'])}.", at_once=True)
                    return saved["controls"]
        return None

    def watch(self, sweeps: int, residual: float, controls: np.ndarray) -> None:
        priced = f" at a shadow price of {self._price:.4g}" if self._price else ""
        self._say(f"sweep {sweeps}{priced}, residual {residual:.1e}.")
        if self._folder and sweeps and time.monotonic() - self._saved >= SAVED_EVERY:
            content = io.BytesIO()
            np.savez(content, price=self._price, sweeps=sweeps, controls=controls)
            write_atomically(self._saved_file, content.getvalue())
            self._saved = time.monotonic()
        stop_if_asked()

    @property
    def _saved_file(self) -> Path:
        assert self._folder is not None
        return self._folder / "controls.npz"

    def _say(self, text: str, at_once: bool = False) -> None:
        line = f"{self._label}: {text}" if self._label else text[0].upper() + text[1:]
        if self._folder:
            with (self._folder / ("notices" if at_once else "sweeps")).open("a", encoding="utf-8") as file:
                file.write(f"{line}\n")
        elif time.monotonic() - self._shown >= SHOWN_EVERY:
            log.info("%s", line)
            self._shown = time.monotonic()

    def trial(self, price: float) -> list[float] | None:
        return self._trials.get(repr(price))

    def keep_trial(self, price: float, sums: list[float]) -> None:
        self._trials[repr(price)] = sums
        self._save_trials()

    def forget_trials(self) -> None:
        self._trials = {}
        self._save_trials()

    def _save_trials(self) -> None:
        if self._folder:
            write_atomically(self._folder / "trials.json", json.dumps(self._trials).encode())


@contextmanager
def shown(folder: Path) -> Iterator[None]:
    """Meanwhile, log the latest line of each sea whose `Progress` is kept in a subfolder of `folder`."""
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
