"""The forward-backward sweep method, the default `Solver`. Its compiled code is `kernels/fbsm.py`."""

import numpy as np

from planktide.models.solvers.cells import Cells, Optimum

MAX_SWEEPS = 20_000


def fbsm(cells: Cells, start: np.ndarray) -> Optimum:
    return cells.sweep(start, MAX_SWEEPS)
