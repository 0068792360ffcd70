"""The names that `codegen` appends to a model's kernel file. This file is only read by people and by mypy.

x, u, c and a are the states, the controls, the cell's constants and the adjoints.
"""

from collections.abc import Callable

from planktide.models.solvers.kernels.lanes import Rows

CONTINUOUS: bool

# How many there are of each
STATES: int
CONTROLS: int
CONSTANTS: int

# Where each section begins in a table of constants
INITIAL: int
LOWER: int
UPPER: int
CURVATURE: int  # of the cost in each control, at the middle of its bounds
SUBSTEP: int  # the length of a step
WEIGHT: int  # multiplies the cost

dynamics: Callable[[Rows, Rows, Rows], Rows]  # (x, u, c): the next states, or their rates of change
dynamics_adjoint: Callable[[Rows, Rows, Rows, Rows], tuple[Rows, Rows]]  # (x, u, c, a): a times each Jacobian
payoff: Callable[[Rows, Rows, Rows], tuple[Rows, Rows]]  # (x, u, c): the benefit and the cost
payoff_slopes: Callable[[Rows, Rows, Rows], tuple[Rows, Rows]]  # (x, u, c): of benefit - weight * cost, in x and u
terminal: Callable[[Rows, Rows], Rows]  # (x, c)
terminal_slope: Callable[[Rows, Rows], Rows]  # (x, c)
