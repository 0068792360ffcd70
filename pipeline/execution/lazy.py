"""A result for cells whose inputs are dask arrays, which is solved only as its parts are computed."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from planktide.inputs.blocks import Blocks, block_shape, values_per_cell
from planktide.inputs.cells import CellInputs
from planktide.result.variables import solved_variables

_LARGEST_BLOCK = 1e8  # values in the results of one of the user's chunks, beyond which it is cut up


def solve_lazily(cells: CellInputs, solve: Callable[[CellInputs], xr.Dataset]) -> dict[str, da.Array]:
    """One task calls `solve` on a chunk of the cells, and each variable takes its part from that task."""
    problem, by_step = cells.problem, cells.by_step
    dims = {name: (*array.dims[: name in by_step], *cells.dims) for name, array in cells.arrays.items()}
    lazy = {name: da.asarray(array.set_dims(dims[name]).data) for name, array in cells.arrays.items()}
    whole, *_ = da.broadcast_arrays(*(array[0] if name in by_step else array for name, array in lazy.items()))
    if np.prod(whole.chunksize) * values_per_cell(problem, len(by_step)) > _LARGEST_BLOCK:
        whole = whole.rechunk(block_shape(problem, whole.shape, len(by_step)))

    index = tuple(range(1, whole.ndim + 1))  # blockwise's labels for the cells' dimensions; the others are for steps
    indexed_arrays: list[Any] = []
    for position, (name, array) in enumerate(lazy.items()):
        steps = array.shape[: name in by_step]
        in_chunks = da.broadcast_to(array, steps + whole.shape).rechunk(steps + whole.chunks)
        indexed_arrays += [in_chunks, (-1 - position, *index) if steps else index]
    task = partial(_solve_chunk, solve, replace(cells, arrays={}, coordinates={}), dims)
    meta = np.empty((0,) * whole.ndim, object)
    chunks = da.blockwise(task, index, *indexed_arrays, token="solve", concatenate=True, meta=meta)

    solved = {}
    for name, variable in solved_variables(problem).items():
        own_axes = dict(enumerate(variable.shape(problem, ())))
        meta = np.empty((0,) * (len(own_axes) + whole.ndim), variable.dtype or float)
        solved[name] = da.blockwise(
            _variable_of_chunk, (*own_axes, *index), chunks, index, key=name, new_axes=own_axes, token=name, meta=meta
        )
    return solved


def _solve_chunk(
    solve: Callable[[CellInputs], xr.Dataset],
    cells: CellInputs,
    dims: Mapping[str, tuple[Hashable, ...]],
    *parts: np.ndarray,
) -> dict[str, np.ndarray]:
    arrays = {name: xr.Variable(own, part) for (name, own), part in zip(dims.items(), parts, strict=True)}
    shape = parts[0].shape[parts[0].ndim - len(cells.dims) :]
    solved = solve(replace(cells, arrays=arrays, chunks=Blocks.whole(shape)))
    return {str(name): variable.values for name, variable in solved.variables.items()}


def _variable_of_chunk(chunk: Mapping[str, np.ndarray], key: str) -> np.ndarray:
    return chunk[key]
