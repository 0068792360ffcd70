"""The names that `codegen` defines in a model's kernel file. This file is only read by people and by mypy.

x, u, c and a are the states, the controls, the cell's constants and the adjoints.

A table of constants has a row for each constant. If some change over the steps, a block of just those follows for
each step from 0 to N, and their own rows hold a summary. The widths of rounded corners, if any, are the last rows.
"""

from collections.abc import Callable

import numpy as np

from planktide.models.compiler.lanes import Rows
from planktide.models.compiler.matrices import Matrix

KERNELS: dict[str, tuple[object, ...]]  # each program adds its entry points, with their arguments' types
CONTINUOUS: bool

# How many there are of each
STATES: int  # in `advection.py`, those that move together
CONTROLS: int
STEADY: int  # the first controls, which have one value for all steps
POINT: int  # the states and the controls together
CONSTANTS: int
CORNERS: int  # that are rounded; at least 1
CHANGING: int  # constants that change over the steps
CHANGING_ROWS: list[int]  # which those are

# Where each section begins in a table of constants
INITIAL: int
LOWER: int
UPPER: int
CURVATURE: int  # of the cost in each control, at the middle of its bounds
SUBSTEP: int  # the length of a step
WEIGHT: int  # multiplies the cost

# (table, k, cell): what holds during step k
constants_at: Callable[[np.ndarray, int, int], Rows]
bounds_at: Callable[[np.ndarray, int, int], tuple[Rows, Rows]]
length_at: Callable[[np.ndarray, int, int], Rows]
later: Callable[[Rows, Rows], Rows]  # (c, time): the constants of an ODE, that much further into the step

dynamics: Callable[[Rows, Rows, Rows], Rows]  # (x, u, c): the next states, or their rates of change
dynamics_adjoint: Callable[[Rows, Rows, Rows, Rows], tuple[Rows, Rows]]  # (x, u, c, a): a times each Jacobian
payoff: Callable[[Rows, Rows, Rows], tuple[Rows, Rows]]  # (x, u, c): the benefit and the cost
payoff_gradients: Callable[[Rows, Rows, Rows], tuple[Rows, Rows]]  # (x, u, c): of benefit - weight * cost, in x and u
terminal: Callable[[Rows, Rows], Rows]  # (x, c)
terminal_gradient: Callable[[Rows, Rows], Rows]  # (x, c)
corner_sizes: Callable[[Rows, Rows, Rows], Rows]  # (x, u, c)

# Derivatives in the point, for `second_order.py`. Each is followed by the matrices that it writes.
fill_jacobian: Callable[[Rows, Rows, Rows, Matrix], None]  # (x, u, c): transposed
add_dynamics_curvature: Callable[[Rows, Rows, Rows, Rows, Matrix], None]  # (x, u, c, a): of a . dynamics
add_payoff_derivatives: Callable[[Rows, Rows, Rows, Matrix, Matrix], None]  # (x, u, c): the gradient and the curvature
add_terminal_derivatives: Callable[[Rows, Rows, Matrix, Matrix], None]  # (x, c)
