"""Arrays laid out as the kernels need them: aligned, and padded to a whole number of lanes."""

import math

import numpy as np

from planktide.models.compiler.lanes import LANES

_LINE = 8  # numbers in one line of the processor's cache


def table(rows: int, cells: int) -> np.ndarray:
    """An uninitialised table with a column for each cell. A kernel may run past its last column to a whole batch."""
    batches = -(-cells // LANES)
    # The extra line keeps the rows from competing for one place in the cache.
    return _aligned(rows, batches * LANES + _LINE)[:, :cells]


def stacked_table(*shape: int) -> np.ndarray:
    """A `table` whose rows lie along several axes, such as steps and states. The last axis has the cells."""
    return table(math.prod(shape[:-1]), shape[-1]).reshape(shape)


def zeros(rows: int, cells: int) -> np.ndarray:
    """A `table` of zeros."""
    values = table(rows, cells)
    values[...] = 0
    return values


def lane_table(rows: int) -> np.ndarray:
    """A table of zeros for a kernel to work in, one batch wide."""
    work = _aligned(rows, LANES)
    work[...] = 0
    return work


def padded(values: np.ndarray) -> np.ndarray:
    """A copy of a two-dimensional array, as a `table`."""
    copy = table(*values.shape)
    copy[...] = values
    return copy


def aligned_copy(values: np.ndarray) -> np.ndarray:
    """A copy of any array, which is as fit for a kernel as it was."""
    if values.dtype != float or values.ndim < 2 or not values.size:
        return values.copy()
    rows, width = values.size // values.shape[-1], values.shape[-1]
    copy = (_aligned(rows, width) if width == LANES else table(rows, width)).reshape(values.shape)
    copy[...] = values
    return copy


def is_table(values: np.ndarray) -> bool:
    """Whether an array is some columns of a `table`, so that a kernel can read whole batches of it."""
    memory, line = values.base, _LINE * values.itemsize
    if not isinstance(memory, np.ndarray) or values.dtype != float or values.strides[1] != values.itemsize:
        return False
    first, last = np.lib.array_utils.byte_bounds(values)
    in_lines = first % line == 0 and values.strides[0] % line == 0
    return in_lines and last + LANES * values.itemsize <= np.lib.array_utils.byte_bounds(memory)[1]


def _aligned(rows: int, width: int) -> np.ndarray:
    memory = np.empty(rows * width + _LINE)
    start = -memory.__array_interface__["data"][0] // memory.itemsize % _LINE
    return memory[start : start + rows * width].reshape(rows, width)
