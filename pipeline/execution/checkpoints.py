"""A run's work in progress, from which it resumes.

It lives in a hidden folder that is named by a fingerprint of all that decides the numbers, so that the blocks of
different runs cannot mix.
"""

import hashlib
import json
import logging
import math
import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from planktide.grids.writers.store import write_atomically
from planktide.inputs.blocks import Block
from planktide.result import files
from planktide.result.totals import Sums, Totals

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Record:
    """Written after a block's last chunk, as the proof that it is finished."""

    checksums: dict[str, int]  # of its chunks' files
    totals: Totals
    seconds: dict[str, float]  # spent on each stage
    members: Sums | None = None  # the totals of an ensemble


@dataclass(frozen=True)
class Workspace:
    path: Path

    @property
    def store(self) -> Path:
        return self.path / files.ZARR

    @property
    def outputs(self) -> Path:
        """Where tables, figures and the report wait until all of them are whole."""
        return self.path / "outputs"

    def finish(self, block: Block, record: Record) -> None:
        text = json.dumps(asdict(record), default=lambda array: array.tolist())
        write_atomically(self._record_file(block), text.encode())

    def record(self, block: Block) -> Record | None:
        """A block's record, or None if it is unfinished. A record that cannot be read counts as none."""
        with suppress(OSError, ValueError, KeyError, TypeError):
            saved = json.loads(self._record_file(block).read_bytes())
            members = saved["members"] and Sums.from_json(saved["members"])
            return Record(saved["checksums"], Totals.from_json(saved["totals"]), saved["seconds"], members)
        return None

    def left_out(self, block: Block, shape: tuple[int, ...]) -> np.ndarray:
        """The cells of a block that have failed in some trial of a budget's search."""
        file = self._left_out_file(block)
        if not file.exists():
            return np.zeros(shape, bool)
        return np.unpackbits(np.fromfile(file, "u1"), count=math.prod(shape)).reshape(shape) > 0

    def leave_out(self, block: Block, cells: np.ndarray) -> None:
        write_atomically(self._left_out_file(block), np.packbits(cells).tobytes())

    def forget_left_out(self) -> None:
        for file in self.path.glob("left-out*"):
            file.unlink()

    def forget_blocks(self) -> None:
        shutil.rmtree(self.store, ignore_errors=True)

    def discard(self) -> None:
        shutil.rmtree(self.path, ignore_errors=True)

    def overview_file(self, block: Block) -> Path:
        return self.path / "-".join(map(str, ("overview", *block)))

    def _left_out_file(self, block: Block) -> Path:
        return self.path / "-".join(map(str, ("left-out", *block)))

    def _record_file(self, block: Block) -> Path:
        return self.path / "finished" / "-".join(map(str, ("block", *block)))


def open_workspace(folder: Path, decisive: Sequence[object]) -> Workspace:
    """The unfinished work of a run with the same `decisive` facts, or a new folder for it."""
    fingerprint = hashlib.sha256(json.dumps(decisive).encode()).hexdigest()[:20]
    workspace = Workspace(folder / f".partial-{fingerprint}")
    for other in folder.glob(".partial-*"):
        if other != workspace.path:
            log.warning("Discarding the unfinished blocks of a run with other inputs or settings.")
            shutil.rmtree(other, ignore_errors=True)
    shutil.rmtree(workspace.outputs, ignore_errors=True)
    for needed in (workspace.outputs, workspace.path / "finished"):
        needed.mkdir(parents=True, exist_ok=True)
    return workspace


def checksum(path: Path) -> str:
    """The SHA-256 of a file, or of a folder's file names and checksums."""
    if path.is_dir():
        members = [file for file in sorted(path.rglob("*")) if file.is_file()]
        listing = [(file.relative_to(path).as_posix(), checksum(file)) for file in members]
        return hashlib.sha256(json.dumps(listing).encode()).hexdigest()
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
