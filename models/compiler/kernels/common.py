"""What every program uses and no model shapes. It is imported, not copied, so a process compiles each helper once.

Every array is a table with one column for each cell. Nothing here checks an index.
"""

import numpy as np
from numba import float64, njit

from planktide.models.compiler.lanes import LANES, Rows, load, maximum, minimum, prefetch, store, where

Table = np.ndarray
CELL_TABLE = float64[:, :]  # in a kernel's signature: a table with a column for each cell
LANE_TABLE = float64[:, ::1]  # and a table to work in, which is `LANES` wide

inline = njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, error_model="numpy", _nrt=False)
routine = njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, error_model="numpy", _nrt=False)
kernel = njit(cache=True, nogil=True, no_cfunc_wrapper=True, error_model="numpy", _nrt=False)


@inline
def clip(u: Rows, lower: Rows, upper: Rows) -> Rows:
    return minimum(upper, maximum(lower, u))


@routine
def update(record: Table, row: int, which: Rows, value: Rows) -> None:
    """Set one row of a `record` to `value`, in the lanes in which `which` is true."""
    store(record, row, 0, where(which, value, load(record, row, 0, 1)))


@inline
def copy_cell(source: Table, cell: int, target: Table, to: int, count: int) -> None:
    for row in range(count):
        target[row, np.uintp(to)] = source[row, np.uintp(cell)]


@inline
def look_ahead(table: Table, cell: int) -> None:
    """A table has more rows than the processor can follow by itself, so ask for the coming cells early."""
    for row in range(table.shape[0]):
        prefetch(table, row, cell + 2 * LANES)
