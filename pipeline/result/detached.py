"""A stored result as a Dataset for a user to keep, which a later run in the same folder cannot change."""

import os
from pathlib import Path

import numpy as np
import xarray as xr
from xarray.core import indexing

from planktide.errors import RunError
from planktide.result import files
from planktide.result.reader import open_result

LOADED_BYTES = 256 * 2**20  # a result up to this size is read into memory


def open_detached(path: Path) -> xr.Dataset:
    """A small result in memory, and a large one lazily.

    Where an open file keeps its content after it is replaced, a large result is that open file. Elsewhere, which is
    for Zarr and on Windows, it holds nothing open, and each read first checks that the result is still the same.
    """
    file = files.result_in(path).absolute()
    data = open_result(file).whole
    if data.nbytes > LOADED_BYTES and _keeps_content_when_replaced(file):
        return data
    with data:
        if data.nbytes <= LOADED_BYTES:
            return data.load()
        identity = _identity(file)
        lazy = {name: _Checked(file, identity, str(name), array.variable) for name, array in data.data_vars.items()}
        detached = data.coords.to_dataset().load().assign_attrs(data.attrs)
        for name, values in lazy.items():
            stored = data[name].variable
            detached[name] = xr.Variable(
                stored.dims, indexing.LazilyIndexedArray(values), stored.attrs, stored.encoding
            )
        detached.encoding = data.encoding
        return detached


def _keeps_content_when_replaced(file: Path) -> bool:
    return os.name == "posix" and file.is_file()


def _identity(file: Path) -> tuple[int, int] | None:
    """What changes whenever a result is written anew."""
    try:
        status = (file / ".zmetadata" if file.is_dir() else file).stat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns


class _Checked(xr.backends.BackendArray):
    """One variable of a result, which is opened for each read."""

    def __init__(self, file: Path, identity: tuple[int, int] | None, name: str, stored: xr.Variable) -> None:
        self.file, self.identity, self.name = file, identity, name
        self.shape, self.dtype = stored.shape, stored.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple[slice | int | np.ndarray, ...]) -> np.ndarray:
        self._check()
        with open_result(self.file) as result:
            values = result.whole[self.name].variable[key].values
        self._check()
        return values

    def _check(self) -> None:
        if _identity(self.file) != self.identity:
            raise RunError(
                f"{self.file} has been replaced or removed since this Dataset was opened. To keep a result, call "
                ".load() on it before running into the same folder again, or give each run its own output."
            )
