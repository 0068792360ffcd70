"""A run's output folder: what may be replaced in it, its lock, and the move that publishes a result."""

import json
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from planktide.errors import RunError
from planktide.execution.checkpoints import Workspace
from planktide.result.files import OUTPUTS, RESULTS, SUBFOLDERS


def check_free(folder: Path, overwrite: bool, inputs: Sequence[Path] = ()) -> None:
    if any(path.is_file() for path in (folder, *folder.parents)):
        raise RunError(f"{folder} is, or lies under, a file. Give a directory with -o.")
    taken = [name for name in (*RESULTS, *OUTPUTS, *SUBFOLDERS) if (folder / name).exists()]
    for name in taken:
        if any((folder / name).samefile(file) for file in inputs):
            raise RunError(f"{folder / name} is an input of this run, which would replace it. Choose another -o.")
    if not taken or (any(folder.glob(".partial-*/publishing")) and not set(taken) & set(RESULTS)):
        return
    if not set(taken) & {*RESULTS, "summary.json", *SUBFOLDERS}:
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


def publish(workspace: Workspace, result: Path, folder: Path) -> None:
    """Replace an earlier run's files, and no others. At no moment is a result beside another run's products."""
    (workspace.path / "publishing").touch()
    for old in (
        *(folder / name for name in RESULTS),
        *_listed(folder),
        *(folder / name for name in OUTPUTS),
    ):
        if old.is_dir():  # moved first, so that half a store is never left under a result's name
            shutil.rmtree(workspace.path / "replaced", ignore_errors=True)
            old.replace(workspace.path / "replaced")
        old.unlink(missing_ok=True)
    move_into(workspace.outputs, folder)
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
        return [file for sub in SUBFOLDERS for file in (folder / sub).glob("*") if f"{sub}/{file.name}" in names]
    return []
