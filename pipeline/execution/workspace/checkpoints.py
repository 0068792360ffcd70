"""A run's work in progress, from which it resumes.

It lives in a hidden folder that is named by a fingerprint of all that decides the numbers, so that the blocks of
different runs cannot mix.
"""

import hashlib
import io
import json
import logging
import math
import shutil
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from functools import cache
from pathlib import Path

import numpy as np

from planktide import grids, models, version
from planktide.grids.writers.store import write_atomically
from planktide.inputs.blocks import Block
from planktide.result import files
from planktide.result.sea import SeaDescription
from planktide.result.sources import SourceArrays
from planktide.result.totals import Sums, Totals

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Record:
    """Written after a block's last chunk, as the proof that it is finished."""

    checksums: dict[str, int]  # of its chunks' files
    totals: Totals
    seconds: dict[str, float]  # spent on each stage
    members: Sums | None = None  # the totals of an ensemble
    sea: SeaDescription | None = None
    sources: SourceArrays = field(default_factory=dict)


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
            sources = {key: np.array(values) for key, values in saved["sources"].items()}
            totals = Totals.from_json(saved["totals"])
            return Record(saved["checksums"], totals, saved["seconds"], members, saved["sea"], sources)
        return None

    def left_out(self, block: Block, shape: tuple[int, ...]) -> np.ndarray:
        """The cells of a block that have failed in some trial of a budget's search."""
        file = self._left_out_file(block)
        if not file.exists():
            return np.zeros(shape, bool)
        return np.unpackbits(np.fromfile(file, "u1"), count=math.prod(shape)).reshape(shape) > 0

    def leave_out(self, block: Block, cells: np.ndarray) -> None:
        write_atomically(self._left_out_file(block), np.packbits(cells).tobytes())

    def trial(self, number: int, work: Callable[[], np.ndarray]) -> np.ndarray:
        """The sums of a budget's trial. A resumed search asks for the same trials, and is given those that are made."""
        file = self.path / f"trial-{number}.npy"
        with suppress(OSError, ValueError, EOFError):
            return np.load(file)
        sums, content = work(), io.BytesIO()
        np.save(content, sums)
        write_atomically(file, content.getvalue())
        return sums

    def progress_folder(self, block: Block) -> Path:
        return self.path / "progress" / "-".join(map(str, ("block", *block)))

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


def discard_unfinished(folder: Path, but: Path | None = None) -> bool:
    """Remove the work in progress in a folder, and say whether there was any."""
    others = [other for other in folder.glob(".partial-*") if other != but]
    for other in others:
        shutil.rmtree(other, ignore_errors=True)
    return bool(others)


@cache
def code_fingerprint() -> str:
    """Of planktide's own source, version included. The version alone would miss a change between two releases."""
    folders = (Path(str(module.__file__)).parent for module in (version, grids, models))
    sources = sorted({file for folder in folders for file in folder.rglob("*.py")})
    return hashlib.sha256(b"".join(file.read_bytes() for file in sources)).hexdigest()


def open_workspace(folder: Path, decisive: Sequence[object]) -> Workspace:
    """The unfinished work of a run with the same `decisive` facts and the same code, or a new folder for it."""
    fingerprint = hashlib.sha256(json.dumps([code_fingerprint(), *decisive]).encode()).hexdigest()[:20]
    workspace = Workspace(folder / f".partial-{fingerprint}")
    if discard_unfinished(folder, but=workspace.path):
        log.warning("Discarding the unfinished blocks of a run with other inputs or settings, or of another planktide.")
    shutil.rmtree(workspace.outputs, ignore_errors=True)
    for needed in (workspace.outputs, workspace.path / "finished"):
        needed.mkdir(parents=True, exist_ok=True)
    return workspace
