"""Find the best controls: the solvers, what they share, and their compiled kernels."""

# Here, and not beside their code, so that the command's help can list them without importing Numba.
METHODS = ("fbsm", "sqp")
SAVED_STEPS = ("all", "final")
