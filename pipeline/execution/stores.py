"""Where a workflow keeps its cells' variables as their blocks are finished: in memory, or on disk.

A workflow calls `fill` and then `dataset`, and does not ask which store it has.
"""

import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import xarray as xr

from planktide.execution.workers import Workers
from planktide.execution.workspace.checkpoints import Checkpoints, Workspace
from planktide.grids.writers.store import Array, ChunkFiles
from planktide.inputs.blocks import Block, Blocks, Window
from planktide.result import files
from planktide.result.reader import open_stored
from planktide.result.variables import Attributes

Report = TypeVar("Report")
Arrays = dict[str, np.ndarray]
# Gives a block's variables, and whatever else is to be said of it. It may use the workers. Floats left out are NaN.
Work = Callable[[Block, Workers], tuple[Arrays, Report]]

_GRID_MAPPING = "spatial_ref"


@dataclass(frozen=True)
class Layout:
    arrays: Mapping[str, Array]
    coordinates: Mapping[str, xr.Variable]
    blocks: Blocks  # what is worked on at once
    chunks: Blocks  # what is stored at once; a block is one chunk, or several
    derived: frozenset[str] = frozenset()  # the arrays that follow from the others and the inputs, and need no totals

    def dataset(self, values: Mapping[str, Any]) -> xr.Dataset:
        """From NumPy's arrays, or dask's."""
        encoding = {"grid_mapping": _GRID_MAPPING} if _GRID_MAPPING in self.coordinates else {}
        variables = {
            name: xr.Variable(array.dims, values[name], dict(array.attrs), dict(encoding))
            for name, array in self.arrays.items()
        }
        return xr.Dataset(variables, self.coordinates)


class MemoryStore:
    def __init__(self) -> None:
        self.checkpoints = Checkpoints()
        self._data = xr.Dataset()

    def fill(self, layout: Layout, work: Work[Report], workers: Workers, doing: str | None) -> Iterable[Report]:
        """Gives each block's report. `doing` labels a progress bar."""
        blocks, reports = layout.blocks.all(), []
        within = workers.within_each(len(blocks))
        if len(blocks) == 1:  # its own arrays serve, with no copy
            values, report = work(blocks[0], within)
            whole = {name: values[name] if name in values else _blank(own) for name, own in layout.arrays.items()}
            reports.append(report)
        else:
            whole = {name: _blank(array) for name, array in layout.arrays.items()}
            answers = workers.each(partial(_work_on, work, within), blocks, doing)
            for block, (values, report) in zip(blocks, answers, strict=True):
                for name, part in values.items():
                    whole[name][_cells(layout.blocks.window(block))] = part
                reports.append(report)
        self._data = layout.dataset(whole)
        return reports

    def dataset(self, tables: xr.Dataset, attributes: Attributes) -> xr.Dataset:
        """The cells' variables, with `tables` along other dimensions."""
        data = self._data.merge(tables, compat="override", join="override") if tables else self._data
        data.attrs = attributes
        return data


def _work_on(work: Work[Report], workers: Workers, block: Block) -> tuple[Arrays, Report]:
    return work(block, workers)


def _cells(window: Window) -> Any:
    """The index of a window in an array that may have other dimensions first."""
    return (..., *window)


def _blank(array: Array) -> np.ndarray:
    return np.full(array.shape, np.nan if array.has_gaps else 0, array.dtype)


class BlockWriter(NamedTuple):
    """It can be sent to any worker."""

    layout: Layout
    store: ChunkFiles

    def write(self, block: Block, values: Arrays) -> dict[str, int]:
        """Gives the checksum of each file."""
        checksums: dict[str, int] = {}
        for chunk, window in self.layout.chunks.within(self.layout.blocks.window(block)):
            checksums |= self.store.write(chunk, {name: array[_cells(window)] for name, array in values.items()})
        return checksums


class DiskStore:
    """In a `workspace`, under the name of the `file`. Its Dataset is lazy, and has the further `attributes`."""

    _writer: BlockWriter

    def __init__(self, workspace: Workspace, file: str, attributes: Attributes) -> None:
        self.checkpoints, self.file, self._attributes = workspace, workspace.path / file, attributes
        self.seconds_assembling = 0.0

    def fill(self, layout: Layout, work: Work[Report], workers: Workers, doing: str | None) -> Iterable[Report]:
        self.checkpoints.forget_blocks()
        workers.check_sees([self.checkpoints.path])
        writer, blocks = self._prepare(layout), layout.blocks.all()
        return list(workers.each(partial(_write, writer, work, workers.within_each(len(blocks))), blocks, doing))

    def dataset(self, tables: xr.Dataset, attributes: Attributes) -> xr.Dataset:
        started = time.perf_counter()
        store = replace(self._writer.store.with_table(tables), attrs=attributes | self._attributes)
        file: Path = store.to_zarr() if self.file.name == files.ZARR else store.to_netcdf(self.file)
        self.seconds_assembling = time.perf_counter() - started
        return open_stored(file)

    def _prepare(self, layout: Layout) -> BlockWriter:
        arrays = layout.arrays
        if _GRID_MAPPING in layout.coordinates:
            scalars = sorted(name for name, values in layout.coordinates.items() if not values.dims)
            links = {"grid_mapping": _GRID_MAPPING, "coordinates": " ".join(scalars)}
            arrays = {name: replace(array, attrs={**array.attrs, **links}) for name, array in arrays.items()}
        self._writer = BlockWriter(layout, ChunkFiles(self.checkpoints.store, arrays, layout.coordinates, {}))
        self._writer.store.prepare()
        return self._writer


Store = MemoryStore | DiskStore


def _write(writer: BlockWriter, work: Work[Report], workers: Workers, block: Block) -> Report:
    values, report = work(block, workers)
    writer.write(block, values)
    return report
