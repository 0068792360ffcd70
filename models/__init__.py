"""The mathematics, on plain arrays: declarations, model families, equilibria and solvers."""
