"""A run's output directory: its lock, its record of finished blocks, and the move that publishes a result.

Work in progress lives in a hidden folder named by a fingerprint of all that decides the numbers, so blocks
of different runs cannot mix. The result itself is moved into place last.
"""

import hashlib
import io
import json
import logging
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from planktide.errors import RunError
from planktide.grids.store import write_atomically
from planktide.job import Block
from planktide.totals import Totals

log = logging.getLogger(__name__)

RESULTS = ("result.nc", "result.zarr")
_PRODUCTS = (
    *RESULTS,
    "scenario.toml",
    "summary.json",
    "report.html",
    "zones.csv",
    "zones.geojson",
    "trajectories.csv",
    "sweep.csv",
)
_FOLDERS = ("figures", "geotiff")


def checksum(path: Path) -> str:
    """SHA-256 of a file, or of a folder's file names and checksums."""
    if path.is_dir():
        listing = [
            (file.relative_to(path).as_posix(), checksum(file)) for file in sorted(path.rglob("*")) if file.is_file()
        ]
        return hashlib.sha256(json.dumps(listing).encode()).hexdigest()
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@dataclass(frozen=True)
class Record:
    """Written after a block's last chunk, as the proof that it is finished."""

    checksums: dict[str, int]
    totals: Totals
    seconds: dict[str, float]


@dataclass(frozen=True)
class Workspace:
    path: Path

    @property
    def store(self) -> Path:
        return self.path / "result.zarr"

    @property
    def products(self) -> Path:
        return self.path / "products"

    def _file(self, block: Block) -> Path:
        return self.path / "finished" / "-".join(map(str, ("block", *block)))

    def finish(self, block: Block, record: Record) -> None:
        arrays: dict[str, Any] = {"about": np.array(json.dumps([record.checksums, record.seconds])), **record.totals}
        buffer = io.BytesIO()
        np.savez(buffer, **arrays)
        write_atomically(self._file(block), buffer.getvalue())

    def record(self, block: Block) -> Record | None:
        with suppress(Exception), np.load(self._file(block)) as saved:  # unreadable is as good as unfinished
            checksums, seconds = json.loads(str(saved["about"]))
            return Record(checksums, {key: saved[key] for key in saved if key != "about"}, seconds)
        return None


def check_free(folder: Path, overwrite: bool, inputs: Sequence[Path] = ()) -> None:
    if any(path.is_file() for path in (folder, *folder.parents)):
        raise RunError(f"{folder} is, or lies under, a file. Give a directory with -o.")
    taken = [name for name in (*_PRODUCTS, *_FOLDERS) if (folder / name).exists()]
    for name in taken:
        if any((folder / name).samefile(file) for file in inputs):
            raise RunError(f"{folder / name} is an input of this run, which would replace it. Choose another -o.")
    if not taken or (any(folder.glob(".partial-*/publishing")) and not set(taken) & set(RESULTS)):
        return
    if not set(taken) & {*RESULTS, "summary.json", *_FOLDERS}:
        raise RunError(f"{folder / taken[0]} is not from an earlier run, and would be lost. Choose another -o.")
    if not overwrite:
        raise RunError(f"{folder / taken[0]} already exists. Pass --overwrite to replace it, or choose another -o.")


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The operating system holds the lock, so it goes with a killed process."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / ".lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise RunError(f"Another run is writing to {folder}. Wait for it, or choose another -o.") from None
    try:
        yield
    finally:
        lock.release()


def open_workspace(folder: Path, decisive: Sequence[Any]) -> Workspace:
    """The unfinished work of a run with the same `decisive` facts, or a new folder for it."""
    fingerprint = hashlib.sha256(json.dumps(decisive).encode()).hexdigest()[:20]
    workspace = Workspace(folder / f".partial-{fingerprint}")
    for other in folder.glob(".partial-*"):
        if other != workspace.path:
            log.warning("Discarding the unfinished blocks of a run with other inputs or settings.")
            shutil.rmtree(other, ignore_errors=True)
    shutil.rmtree(workspace.products, ignore_errors=True)
    for needed in (workspace.products, workspace.path / "finished"):
        needed.mkdir(parents=True, exist_ok=True)
    return workspace


def publish(workspace: Workspace, result: Path, folder: Path) -> None:
    """Replace an earlier run's files, and no others. At no moment is a result beside another run's products."""
    (workspace.path / "publishing").touch()
    for old in (
        *(folder / name for name in _PRODUCTS[:2]),
        *_listed(folder),
        *(folder / name for name in _PRODUCTS[2:]),
    ):
        if old.is_dir():  # moved first, so that half a store is never left under a result's name
            shutil.rmtree(workspace.path / "replaced", ignore_errors=True)
            old.replace(workspace.path / "replaced")
        old.unlink(missing_ok=True)
    move_into(workspace.products, folder)
    result.replace(folder / result.name)
    shutil.rmtree(workspace.path, ignore_errors=True)


def move_into(source: Path, folder: Path) -> None:
    for file in [file for file in source.rglob("*") if file.is_file()]:
        target = folder / file.relative_to(source)
        target.parent.mkdir(exist_ok=True)
        file.replace(target)


def _listed(folder: Path) -> list[Path]:
    """The pictures and GeoTIFFs that the earlier run's summary calls its own."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        names = json.loads((folder / "summary.json").read_text(encoding="utf-8"))["files"]
        return [file for sub in _FOLDERS for file in (folder / sub).glob("*") if f"{sub}/{file.name}" in names]
    return []
