"""Unpack zip, tar, gzip, bzip2 and xz files, one inside another too, within limits."""

import atexit
import bz2
import gzip
import lzma
import shutil
import tarfile
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import IO

from planktide.grids.errors import GridError

MOST_DEPTH = 4  # of archives inside archives; a .tar.gz counts as two
MOST_MEMBERS = 100_000
MOST_RATIO = 200  # of all that is unpacked to the archive's own size,
ALWAYS_ALLOWED = 2**30  # unless it comes to no more than this many bytes

Stream = IO[bytes] | gzip.GzipFile

_STREAMS: dict[bytes, Callable[[Path], Stream]] = {
    b"\x1f\x8b\x08": gzip.GzipFile,
    b"BZh": bz2.BZ2File,
    b"\xfd7zXZ\0": lzma.LZMAFile,
}
_ZIP = b"PK\x03\x04"
_LEFT_PACKED = (".xlsx", ".docx", ".pptx", ".ods", ".odt", ".qgz")  # documents, which are zip files too
_ADVICE = "If you trust it, unpack it yourself and name the file inside."


def is_archive(path: Path) -> bool:
    if not path.is_file():
        return False
    head = _head(path)
    return head.startswith((_ZIP, *_STREAMS)) or head[257:] == b"ustar"


def unpack(archive: Path) -> Path:
    """A temporary folder with the archive's files, which lasts as long as this process."""
    folder = Path(tempfile.mkdtemp(prefix="planktide-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    try:
        _Unpacker(max(MOST_RATIO * archive.stat().st_size, ALWAYS_ALLOWED)).unpack(archive, folder, 1)
    except Exception as error:  # each archive library has its own
        shutil.rmtree(folder, ignore_errors=True)
        if isinstance(error, GridError):
            raise
        raise GridError(f"the archive is damaged or cut short ({error}). Download it again.") from error
    return folder


class _Unpacker:
    def __init__(self, limit: int) -> None:
        self.limit, self.size, self.members = limit, 0, 0

    def unpack(self, archive: Path, folder: Path, depth: int) -> None:
        if depth > MOST_DEPTH:
            raise GridError(
                f"it has archives more than {MOST_DEPTH} deep inside each other, which is the limit. {_ADVICE}"
            )
        written = []
        for name, stream in self._members(archive):
            parts = [
                part.replace(":", "_")
                for part in PurePosixPath(name.replace("\\", "/")).parts
                if part not in ("/", "..")
            ]
            if parts and not _is_clutter(parts):
                written.append(folder.joinpath(*parts))
                self._copy(stream, written[-1])
        for file in dict.fromkeys(written):
            if is_archive(file) and file.suffix.lower() not in _LEFT_PACKED and not _in_a_store(file, folder):
                packed = file.rename(file.with_name(f".packed-{depth}-{file.name}"))
                # A lone compressed file stays beside its sidecars, and anything else gets a folder.
                self.unpack(packed, file.parent if _stream_opener(packed) else file, depth + 1)
                packed.unlink()

    def _members(self, archive: Path) -> Iterator[tuple[str, Stream]]:
        if opener := _stream_opener(archive):
            with opener(archive) as stream:
                name = Path(archive.name.split("-", 2)[2] if archive.name.startswith(".packed-") else archive.name)
                yield name.stem, stream
        elif _head(archive).startswith(_ZIP):
            with zipfile.ZipFile(archive) as file:
                members = [member for member in file.infolist() if not member.is_dir()]
                self._check(self.size + sum(member.file_size for member in members))  # before anything is written
                for member in members:
                    with file.open(member) as stream:
                        yield member.filename, stream
        else:
            with tarfile.open(archive, "r:") as tar:
                for entry in tar:
                    if entry.isfile() and (content := tar.extractfile(entry)):  # never a link or a device
                        yield entry.name, content

    def _copy(self, stream: Stream, target: Path) -> None:
        self.members += 1
        target.parent.mkdir(parents=True, exist_ok=True)
        with target.open("wb") as file:
            while chunk := stream.read(2**22):
                self.size += len(chunk)
                self._check(self.size)
                file.write(chunk)
        self._check(self.size)

    def _check(self, size: int) -> None:
        if size > self.limit:
            raise GridError(f"it unpacks to more than {self.limit / 2**30:,.3g} GiB, the limit for its size. {_ADVICE}")
        if self.members > MOST_MEMBERS:
            raise GridError(f"it holds more than {MOST_MEMBERS:,} files, which is the limit. {_ADVICE}")


def _stream_opener(path: Path) -> Callable[[Path], Stream] | None:
    return next((opener for mark, opener in _STREAMS.items() if _head(path).startswith(mark)), None)


def _head(path: Path) -> bytes:
    """The first bytes, as far as those that mark a tar file."""
    with path.open("rb") as file:
        return file.read(262)


def _is_clutter(parts: list[str]) -> bool:
    """What Macs and Windows add to a folder."""
    return "__MACOSX" in parts or parts[-1].startswith("._") or parts[-1] in (".DS_Store", "Thumbs.db", "desktop.ini")


def is_zarr(folder: Path) -> bool:
    return any((folder / name).exists() for name in (".zgroup", "zarr.json"))


def _in_a_store(file: Path, root: Path) -> bool:
    """A Zarr store's chunks may be gzip files, and must stay so."""
    return any(is_zarr(parent) for parent in file.parents if parent.is_relative_to(root))
