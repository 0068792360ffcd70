"""A Zarr store that many processes fill block by block, and its conversion to one NetCDF file.

Chunks are deflated, which Zarr (format 2) and NetCDF-4 store as the very same bytes. So
workers compress each chunk once, in parallel, and the NetCDF file is made by copying. Writing through the
two libraries instead would compress everything twice, the second time on one core.
"""

import math
import uuid
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from isal import isal_zlib

from planktide.grids.errors import failed_writes_explained

LEVEL = 1


@dataclass(frozen=True)
class Array:
    """How one variable is stored."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: str
    attrs: Mapping[str, Any]

    @property
    def has_gaps(self) -> bool:
        """Floats are NaN where no chunk was written. Integers have no fill, so that readers keep them whole."""
        return np.dtype(self.dtype).kind == "f"


def encode(chunk: np.ndarray) -> bytes:
    """Deflate a chunk by ISA-L, which is several times as fast as zlib for much the same size.

    There is no byte shuffle, which on maps speckled with cloud is larger and slower.
    """
    return isal_zlib.compress(chunk.reshape(-1).view("u1").data, LEVEL)


def write_atomically(path: Path, content: bytes) -> None:
    draft = path.with_name(f".{uuid.uuid4().hex}.draft")
    draft.write_bytes(content)
    draft.replace(path)


@dataclass(frozen=True)
class ChunkFiles:
    path: Path
    arrays: Mapping[str, Array]
    coordinates: Mapping[str, xr.Variable]
    attrs: Mapping[str, Any]
    small: Mapping[str, xr.Variable] = field(default_factory=dict)  # further variables, which are written whole

    def with_table(self, table: xr.Dataset) -> "ChunkFiles":
        """With a small Dataset's variables too."""
        axes = {str(name): table[name].variable for name in table.coords if name in table.dims}
        labels = [str(name) for name in table.coords if name not in axes]
        small = {str(name): table[name].variable.copy() for name in (*labels, *table.data_vars)}
        for name in table.data_vars:
            if own := [label for label in labels if label in table[name].coords]:
                small[str(name)].attrs["coordinates"] = " ".join(own)
        return replace(self, coordinates={**self.coordinates, **axes}, small=small)

    def prepare(self) -> None:
        """Make a folder for each array's chunks. Chunks that are already there stay."""
        for name in self.arrays:
            (self.path / name).mkdir(parents=True, exist_ok=True)

    def write(self, block: tuple[int, ...], values: Mapping[str, np.ndarray]) -> dict[str, int]:
        """Store one block of each array. Gives each new file's checksum, for `holds`."""
        checksums = {}
        for name, data in values.items():
            for position, chunk in _chunks(self.arrays[name], block, data):
                file = f"{name}/{'.'.join(map(str, position)) or 0}"
                content = encode(chunk)
                write_atomically(self.path / file, content)
                checksums[file] = isal_zlib.crc32(content)
        return checksums

    def holds(self, checksums: Mapping[str, int]) -> bool:
        files = {self.path / file: checksum for file, checksum in checksums.items()}
        return all(file.exists() and isal_zlib.crc32(file.read_bytes()) == crc for file, crc in files.items())

    def tidy(self) -> None:
        """Remove what killed writers left behind."""
        for draft in self.path.glob("*/.*.draft"):
            draft.unlink(missing_ok=True)

    def to_zarr(self) -> Path:
        """Complete the store with its metadata and coordinates, and give its path."""
        import numcodecs
        import zarr  # slow to import, and a NetCDF result has no use for it

        for earlier in [*self.path.glob(".z*"), *self.path.glob("*/.z*")]:  # from a try that was interrupted
            earlier.unlink()
        group = zarr.open_group(self.path, mode="a", zarr_format=2, attributes=_as_json(self.attrs))

        def create(name: str, array: Array, fill: float | None) -> zarr.Array:
            return group.create_array(
                name,
                shape=array.shape,
                chunks=array.chunks,
                dtype=array.dtype,
                fill_value=fill,
                compressors=numcodecs.Zlib(LEVEL),
                attributes=_as_json({**array.attrs, "_ARRAY_DIMENSIONS": list(array.dims)}),
                config={"write_empty_chunks": True},
            )

        for name, array in self.arrays.items():
            create(name, array, np.nan if array.has_gaps else None)
        for name, whole in {**self.coordinates, **self.small}.items():
            array = Array(tuple(map(str, whole.dims)), whole.shape, whole.shape, whole.dtype.str, whole.attrs)
            create(name, array, np.nan if name in self.small and array.has_gaps else None)[...] = whole.values
        zarr.consolidate_metadata(self.path, zarr_format=2)
        return self.path

    def to_netcdf(self, path: Path) -> Path:
        """Copy the store into a NetCDF file, and give its path."""
        import h5py

        with failed_writes_explained():
            self._describe_in(path)
            # Through a Python file, so that a full disk is an OSError and not a crash inside HDF5.
            with path.open("r+b") as stream, h5py.File(stream, "r+") as file:
                for name, array in self.arrays.items():
                    if not array.dims:
                        continue
                    target = file[name]
                    for chunk in sorted((self.path / name).glob("[0-9]*")):
                        corner = [int(i) * size for i, size in zip(chunk.name.split("."), array.chunks, strict=True)]
                        target.id.write_direct_chunk(corner, chunk.read_bytes())
        return path

    def _describe_in(self, path: Path) -> None:
        """Write the dimensions, attributes and coordinates, and declare each variable."""
        import netCDF4

        with netCDF4.Dataset(path, "w") as file:
            file.setncatts(dict(self.attrs))
            contents = {}  # are written last, since the library stores all its declarations before each write
            for name, whole in {**self.coordinates, **self.small}.items():
                if whole.dims == (name,):
                    file.createDimension(name, whole.size)
                has_gaps = name in self.small and whole.dtype.kind == "f"
                dims, values, attributes = tuple(map(str, whole.dims)), whole.values, whole.attrs
                if whole.dtype.kind == "U":
                    # As characters: with strings of any length, HDF5 can crash a process that opens the file twice.
                    values = np.char.encode(values, "utf-8")[..., None].view("S1")
                    dims, attributes = (*dims, f"{name}_strlen"), attributes | {"_Encoding": "utf-8"}
                    file.createDimension(dims[-1], values.shape[-1])
                variable = file.createVariable(name, values.dtype, dims, fill_value=np.nan if has_gaps else None)
                variable.setncatts(attributes)
                contents[name] = values
            for name, array in self.arrays.items():
                packing: dict[str, Any] = {
                    "zlib": True,
                    "complevel": LEVEL,
                    "shuffle": False,
                    "chunksizes": array.chunks,
                }
                fill = np.nan if array.has_gaps else False
                variable = file.createVariable(
                    name, array.dtype, array.dims, fill_value=fill, **packing if array.dims else {}
                )
                variable.setncatts(dict(array.attrs))
                # HDF5 has no chunks for a lone number.
                if not array.dims and (chunk := self.path / name / "0").exists():
                    contents[name] = np.frombuffer(isal_zlib.decompress(chunk.read_bytes()), array.dtype)[0]
            file.set_auto_maskandscale(False)
            for name, values in contents.items():
                file.variables[name][...] = values


def _as_json(attributes: Mapping[str, Any]) -> dict[str, Any]:
    return {key: v.tolist() if isinstance(v, np.ndarray | np.generic) else v for key, v in attributes.items()}


def _chunks(array: Array, block: tuple[int, ...], data: np.ndarray) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
    """A block as whole chunks. An array may have one dimension ahead of the block's."""
    if len(array.dims) == len(block):
        parts = {block: data}
    else:
        depth = array.chunks[0]
        parts = {(i, *block): data[i * depth :][:depth] for i in range(math.ceil(len(data) / depth))}
    for position, part in parts.items():
        chunk = np.asarray(part, array.dtype, order="C")
        if chunk.shape != array.chunks:
            margins = [(0, full - size) for full, size in zip(array.chunks, chunk.shape, strict=True)]
            chunk = np.pad(chunk, margins, constant_values=np.nan if array.has_gaps else 0)
        yield position, chunk
