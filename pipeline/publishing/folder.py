"""An output folder: its lock, the record of what planktide wrote there, and the move that publishes a result.

Only a file that is recorded as planktide's is ever replaced or removed; never one that has been edited since, or that
the run reads.
"""

import json
import re
import shutil
import tempfile
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from planktide.errors import RunError
from planktide.execution.workspace.checkpoints import Workspace
from planktide.grids.writers.store import write_atomically
from planktide.result import files
from planktide.result.reader import open_result

_RECORD = ".written.json"  # the files that runs and `plot` wrote, relative to the folder, with their fingerprints
_LARGEST_HASHED = 2**26  # bytes. A larger file is known by its size
_IN_A_SUBFOLDER = re.compile(rf"({'|'.join(files.SUBFOLDERS)})/[^/\\]+")


def recorded(folder: Path) -> set[str]:
    """The files in `folder` that planktide wrote, by its own record or by the list in a run's summary."""
    names: set[str] = set()
    with suppress(OSError, ValueError, TypeError):
        names.update(json.loads((folder / _RECORD).read_bytes()))
    with suppress(OSError, ValueError, TypeError, KeyError):
        summary = json.loads((folder / files.SUMMARY).read_bytes())
        if "planktide_version" in summary:
            names.update(summary["files"])
    return {name for name in names if _could_be_ours(name) and (folder / name).exists()}


def _fingerprints(folder: Path) -> dict[str, str]:
    """An earlier release recorded none."""
    with suppress(OSError, ValueError, AttributeError):
        return {name: own for name, own in json.loads((folder / _RECORD).read_bytes()).items() if own}
    return {}


def _fingerprint(path: Path) -> str:
    if path.is_dir():
        return ""
    return files.checksum(path) if (size := path.stat().st_size) <= _LARGEST_HASHED else str(size)


def check_no_edit_is_lost(folder: Path, names: Collection[str], kept: Sequence[Path] = ()) -> None:
    """Refuse to replace or remove files of these `names` that have been changed since planktide wrote them."""
    written = _fingerprints(folder)
    paths = {name: folder / name for name in sorted(names) if name in written and (folder / name).exists()}
    if edited := [
        name for name, path in paths.items() if _fingerprint(path) != written[name] and not _is_among(path, kept)
    ]:
        raise RunError(
            f"In {folder}, edits to {', '.join(edited)} would be lost. Move or delete that, or choose another -o."
        )


def _could_be_ours(name: object) -> bool:
    """A record that was tampered with must not lead outside the folder."""
    if name in (*files.RESULTS, *files.CALIBRATIONS, *files.OUTPUTS):
        return True
    return isinstance(name, str) and bool(_IN_A_SUBFOLDER.fullmatch(name)) and not name.endswith(("/.", "/.."))


def check_free(folder: Path, overwrite: bool, own: Sequence[str] = files.RESULTS) -> None:
    """Refuse a folder that holds one of the files `own`, unless it may be overwritten.

    A run and a calibration each have a report and a summary, so they cannot share a folder.
    """
    if any(path.is_file() for path in (folder, *folder.parents)):
        raise RunError(f"{folder} is, or lies under, a file. Give a directory with -o.")
    check_nothing_is_lost(folder, [*own, files.SUMMARY])
    for name in sorted(recorded(folder) & {*files.RESULTS, *files.CALIBRATIONS}):
        if name not in own:
            raise RunError(f"{folder} holds {name}, whose report would be lost. Choose another -o.")
        if not overwrite:
            raise RunError(f"{folder / name} already exists. Pass --overwrite to replace it, or choose another -o.")


def check_nothing_is_lost(folder: Path, names: Collection[str], inputs: Sequence[Path] = ()) -> None:
    """Refuse to write files of these `names` over an input, or over a file that planktide did not write."""
    ours = recorded(folder)
    for name in names:
        path = folder / name
        if not path.exists():
            continue
        if _is_among(path, inputs):
            raise RunError(f"{path} is an input of this run, which would replace it. Choose another -o.")
        if name not in ours:
            raise RunError(f"{path} is not from an earlier run, and would be lost. Move it, or choose another -o.")


def holds_edited_scenario(folder: Path, scenario_file: Path) -> bool:
    """Whether the scenario being run is the one beside an earlier result, and has been changed since."""
    stored = folder / files.SCENARIO
    if not (stored.exists() and stored.samefile(scenario_file)):
        return False
    with suppress(RunError), open_result(folder) as earlier:
        return stored.read_bytes().replace(b"\r\n", b"\n") != earlier.data.attrs["scenario"].encode()
    return False


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other runs out of the folder. The operating system holds the lock, so it goes with a killed process."""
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


def replace_files(workspace: Workspace, result: Path, folder: Path, inputs: Sequence[Path]) -> None:
    """Replace an earlier run's files. At no moment is a result beside another run's outputs."""
    new = {result.name, *_names_in(workspace.outputs)}
    check_nothing_is_lost(folder, new, inputs)
    old = recorded(folder)
    check_no_edit_is_lost(folder, old, inputs)
    kept = {name for name in old if _is_among(folder / name, inputs)}
    copies = {name for name in _names_in(folder / files.INPUTS, folder) if _is_among(folder / name, inputs)}
    _record(folder, dict.fromkeys(old | new, ""))  # first, so that a run which is stopped halfway can be finished

    for name in sorted(old - kept, key=lambda name: name not in (*files.RESULTS, *files.CALIBRATIONS)):
        path = folder / name
        if path.is_dir():  # moved first, so that half a store is never left under a result's name
            shutil.rmtree(workspace.path / "replaced", ignore_errors=True)
            path.replace(workspace.path / "replaced")
        path.unlink(missing_ok=True)
    _move_all(workspace.outputs, folder)
    result.replace(folder / result.name)
    new |= {name for name in copies if files.SAVED_OBJECT.fullmatch(Path(name).name)}
    _record(folder, {name: _fingerprint(folder / name) for name in new})
    workspace.discard()


@contextmanager
def additions_to(folder: Path) -> Iterator[Path]:
    """A draft folder. Its files are then moved into `folder` and recorded, so that they go with its result."""
    with locked(folder), tempfile.TemporaryDirectory(prefix=".plot-", dir=folder) as draft:
        yield Path(draft)
        new = _names_in(Path(draft))
        check_nothing_is_lost(folder, new)
        check_no_edit_is_lost(folder, new)
        earlier = dict.fromkeys(recorded(folder), "") | _fingerprints(folder)
        _record(folder, earlier | {name: _fingerprint(Path(draft, name)) for name in new})
        _move_all(Path(draft), folder)


def _record(folder: Path, fingerprints: dict[str, str]) -> None:
    write_atomically(folder / _RECORD, json.dumps(fingerprints, sort_keys=True).encode())


def _names_in(source: Path, root: Path | None = None) -> set[str]:
    return {file.relative_to(root or source).as_posix() for file in source.rglob("*") if file.is_file()}


def _move_all(source: Path, folder: Path) -> None:
    for name in _names_in(source):
        (folder / name).parent.mkdir(exist_ok=True)
        (source / name).replace(folder / name)


def _is_among(path: Path, inputs: Sequence[Path]) -> bool:
    """Whether `path` is an input, or a folder that holds one."""
    return any(path.samefile(file) or path.resolve() in file.resolve().parents for file in inputs if file.exists())
